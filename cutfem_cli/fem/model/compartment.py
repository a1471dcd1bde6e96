"""The species of one region, whose state is (species, nodes).

That of the surface has further rows: the traces of the species in a bulk. Their rates are the
fluxes.
"""

import dataclasses
import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from cutfem_kernels.jit import Array

from ...linalg.blocks import Block
from ...linalg.shared_rows import SharedRows
from ...linalg.sparse import Sparse
from ...stepping.layout import Layout
from ...stepping.reactions import Jacobians, per_capacity
from ..assembly.integrals import Integrals
from ..forms.nodes import Nodes
from .kinetics import Kinetics
from .transport import Transport


@dataclass(frozen=True)
class Rows:
    """Where those of a compartment's state are in the whole state."""

    layout: Layout
    own: Sequence[int]
    """The numbers of its species."""
    traces: Mapping[int, Array]
    """For each species in a bulk, its unknowns on the surface's nodes."""

    @property
    def species(self) -> list[int]:
        return [*self.own, *self.traces]

    def own_part(self, state: Array) -> Array:
        return self.layout.take(state, self.own).reshape(len(self.own), -1)

    def of(self, state: Array) -> Array:
        if not self.traces:
            return self.own_part(state)
        parts = self.layout.split(state)
        return np.stack([parts[k][self.traces.get(k, slice(None))] for k in self.species])

    def add(self, loads: Array, whole: Array) -> None:
        """The `loads` may lack the rows of the traces."""
        parts = self.layout.split(whole)
        for k, load in zip(self.species, loads, strict=False):
            parts[k][self.traces.get(k, slice(None))] += load

    def placed(self, block: Block) -> Block:
        """With the numbers of the species in place of those of the rows."""
        row, column = self.species[block.row], self.species[block.column]
        unknowns = self.traces.get(row), self.traces.get(column)
        return Block(row, column, block.matrix, block.factors, *unknowns)


@dataclass(frozen=True)
class Compartment:
    rows: Rows
    nodes: Nodes
    integrals: Integrals
    mass: Sparse | SharedRows
    capacities: Array
    """κ: (own species, nodes) or (own species, 1)."""
    trace_capacities: Sequence[float]
    """What each bulk would hold for a unit of the surface's area, if it were well mixed."""
    kinetics: Kinetics
    transport: Transport

    def times_mass(self, values: Array) -> Array:
        out: Array = np.empty(values.shape)
        for row, product in zip(values, out, strict=True):
            self.mass.multiply(row, product)
        return out

    def force(
        self, state: Array, time: float, a: float, lag: Array | None
    ) -> tuple[Array, Jacobians]:
        """a·G + M·κ·lag. It may overwrite the lag, which has only its own species."""
        rates = self.kinetics(state, time)
        if lag is not None:
            lag *= self.capacities
        if rates.at_nodes is not None:
            lag = a * rates.at_nodes if lag is None else lag + a * rates.at_nodes
        force = self.transport(state, time)
        force *= -a
        if lag is not None:
            force[: len(lag)] += self.times_mass(lag)
        if rates.loads is not None:
            force += a * rates.loads
        return force, functools.cache(lambda: self.per_capacity(rates.jacobian()))

    def sources(self, state: Array, time: float) -> list[Array]:
        """The load vectors of the rates, and of what the edge lets in."""
        rates = self.kinetics(state, time)
        loads = np.zeros(state.shape) if rates.loads is None else rates.loads
        if rates.at_nodes is not None:
            loads = loads + self.times_mass(rates.at_nodes)
        return [loads, self.transport.inflow(state, time)]

    def per_capacity(self, jacobian: Array) -> list[Array]:
        """κ⁻¹·∂R/∂c. With a bulk, once for that well mixed and once for it held fixed."""
        if not jacobian.size:
            return []
        if not self.rows.traces:
            return [per_capacity(jacobian, self.capacities)]
        capacities = np.append(self.capacities.mean(axis=1), self.trace_capacities)
        mixed = per_capacity(jacobian, capacities[:, None])
        own = len(self.rows.own)
        return [mixed, np.ascontiguousarray(mixed[:own, :own])] if own else [mixed]

    def blocks(
        self,
        a: float,
        state: Array,
        time: float,
        members: Sequence[int],
        holds_rates: bool,
        lagged: bool,
    ) -> list[Block]:
        """Those of M·κ − a·∂G/∂c that couple these species."""
        own = [(row, k) for row, k in enumerate(self.rows.own) if k in members]
        inertia = [Block(k, k, self.mass, self.capacities[row]) for row, k in own]
        return inertia + self.force_blocks(-a, state, time, members, holds_rates, lagged)

    def force_blocks(
        self,
        scale: float,
        state: Array,
        time: float,
        members: Sequence[int],
        holds_rates: bool,
        lagged: bool = False,
    ) -> list[Block]:
        """The same for scale·∂G/∂c."""
        own = [row for row, k in enumerate(self.rows.own) if k in members]
        terms = [(-scale, each) for each in self.transport.jacobian(state, time, own, lagged)]
        if holds_rates and self.kinetics.coupled:
            terms += [(scale, each) for each in self.kinetics.blocks(state, time)]
        found = [
            self.rows.placed(dataclasses.replace(each, factors=factor * each.factors))
            for factor, each in terms
        ]
        return [each for each in found if each.row in members and each.column in members]
