"""M·κ·dc/dt = G(c, t) = M·R − T, for the species of all regions."""

import functools
from collections.abc import Sequence

import numpy as np

from cutfem_kernels.jit import Array

from ...stepping.reactions import Jacobians
from ..operators.movement import Movement
from .compartment import Compartment
from .totals import Pools, Sample, Totals


class Dynamics:
    """A `stages.Dynamics`."""

    def __init__(self, compartments: Sequence[Compartment], potentials: Sequence[int]) -> None:
        """The `potentials` are the algebraic species whose mean is free."""
        self.compartments = compartments
        self.potentials = potentials
        self.layout = compartments[0].rows.layout
        homes = {k: (each, row) for each in compartments for row, k in enumerate(each.rows.own)}
        self.homes = [homes[k] for k in range(len(homes))]
        """For each species, its compartment and its row there."""
        self.algebraic = np.array([not each.capacities[row].any() for each, row in self.homes])
        self.is_homogeneous = all(
            each.kinetics.inert and not each.transport.has_load for each in compartments
        )
        self.rates_are_coupled = any(each.kinetics.coupled for each in compartments)

    @property
    def movements(self) -> list[Movement]:
        """Each species' own diffusion and flow."""
        return [each.transport.own[row] for each, row in self.homes]

    def inertia(self, change: Array) -> Array:
        return self._joined(
            [
                each.times_mass(each.capacities * each.rows.own_part(change))
                if each.rows.own
                else None
                for each in self.compartments
            ]
        )

    def force(
        self, state: Array, time: float, a: float = 1.0, lag: Array | None = None
    ) -> tuple[Array, Jacobians]:
        """a·G + M·κ·lag. It may overwrite the lag."""
        forces = []
        jacobians = []
        for each in self.compartments:
            own_lag = each.rows.own_part(lag) if lag is not None and each.rows.own else None
            force, jacobian = each.force(each.rows.of(state), time, a, own_lag)
            forces.append(force)
            jacobians.append(jacobian)
        return self._joined(forces), lambda: [matrix for each in jacobians for matrix in each()]

    def _joined(self, loads: Sequence[Array | None]) -> Array:
        if len(loads) == 1 and loads[0] is not None:
            return loads[0].reshape(-1)
        whole = np.zeros(self.layout.parts[-1].stop)
        for compartment, load in zip(self.compartments, loads, strict=True):
            if load is not None:
                compartment.rows.add(load, whole)
        return whole

    def jacobians(self, state: Array, time: float) -> list[Array]:
        """As `force` gives them."""
        return [
            matrix
            for each in self.compartments
            for matrix in each.per_capacity(each.kinetics.jacobian(each.rows.of(state), time))
        ]

    @functools.cached_property
    def pools(self) -> Pools:
        capacities = [
            np.ones(1) if k in self.potentials else each.capacities[row]
            for k, (each, row) in enumerate(self.homes)
        ]
        return Pools(self.layout, [each.integrals for each, _ in self.homes], capacities)

    def conserving(self, species: Sequence[int]) -> Array:
        """(pools,): those of these species whose edge lets through the same for any state."""
        return np.concatenate(
            [movement.conserving & (k in species) for k, movement in enumerate(self.movements)]
        )

    @functools.cached_property
    def free_means(self) -> Totals:
        return Totals.of_each(self.pools, self.conserving(self.potentials))

    def totals_kept(
        self, species: Sequence[int], states: Sequence[Array], time: float, by: Sequence[int] = ()
    ) -> Totals:
        """The sums of these species whose rates depend on no species, or on none of those `by`."""
        samples = []
        for each in self.compartments:
            columns = [row for row, k in enumerate(each.rows.species) if k in by or not by]
            for state in states if each.kinetics.coupled and columns else ():
                jacobian = each.kinetics.jacobian(each.rows.of(state), time)
                pieces = each.kinetics.pieces_of_places if jacobian.shape[2] > 1 else None
                samples.append(Sample.of(jacobian[:, columns], pieces, self.pools_of(each)))
        return Totals.kept_by(self.pools, samples, self.conserving(species))

    def pools_of(self, compartment: Compartment) -> Array:
        """(rows, pieces): the pool that each row of its state belongs to."""
        pieces = compartment.nodes.space.pieces
        found = [self.pools.starts[k] + np.arange(pieces.count) for k in compartment.rows.own]
        for k, unknowns in compartment.rows.traces.items():
            of_bulk = np.empty(pieces.count, int)
            of_bulk[pieces.labels] = self.pools.integrals[k].space.pieces.labels[unknowns]
            found.append(self.pools.starts[k] + of_bulk)
        return np.array(found)
