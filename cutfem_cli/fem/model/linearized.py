"""The matrix M·κ − a·∂G/∂c of some species, for G = M·R − T and the capacities κ.

It is that of an implicit step of the size a. A very long step is one of Newton's method.
"""

import dataclasses
from collections.abc import Sequence

import numpy as np

from cutfem_kernels.jit import Array

from ...config.problem import SolverSpec
from ...linalg.block_solvers import BlockFactor, BlockIteration, BlockSolver
from ...linalg.blocks import Block
from ...linalg.solver import Outcome
from .dynamics import Dynamics
from .totals import Totals

_POTENTIAL_SHIFT = 1e-7  # of the rate of diffusion over the length ℓ
_STIFF = 30.0
_FACTORIZE_UP_TO = {2: 400_000, 3: 6_000}
"""The unknowns of a system with a bulk, by its dimension."""


class Linearized:
    def __init__(
        self,
        dynamics: Dynamics,
        members: Sequence[int],
        holds_rates: bool,
        totals: Totals,
        spec: SolverSpec,
    ) -> None:
        """Its solutions change none of the `totals`. It has ∂R/∂c only if it `holds_rates`."""
        self.members = list(members)
        self.totals = totals.among(members)
        self.outcomes: list[Outcome] = []
        """Those of the solves since the matrix was made."""
        self._dynamics = dynamics
        self._holds_rates = holds_rates
        self._solver = _solver(dynamics, members, spec)
        self.is_exact = self._solver.is_exact

    def prepare(self, a: float, state: Array, time: float, lagged: bool = False) -> None:
        """If `lagged`, it leaves out how diffusions and velocities depend on the species."""
        self.outcomes = []
        blocks = blocks_of(self._dynamics, self.members, self._holds_rates, a, state, time, lagged)
        self._solver.prepare(blocks, () if self.is_exact else self._hard_to_smooth(a, state, time))

    def _hard_to_smooth(self, a: float, state: Array, time: float) -> list[int]:
        """The surface's species, if the rates of one outweigh all else in its rows.

        The matrix of a rate is blind to what vanishes on Γ_h, and no coarse grid holds that.
        """
        surface = self._dynamics.compartments[-1]
        jacobian = surface.kinetics.jacobian(surface.rows.of(state), time)
        own = [(row, k) for row, k in enumerate(surface.rows.own) if k in self.members]
        for row, _ in own if jacobian.size else ():
            diffusion = abs(surface.transport.own[row].operator.coefficients.diffusion.mean)
            others = surface.capacities[row].mean() + a * diffusion / surface.nodes.space.grid.h**2
            if a * np.abs(jacobian[row, row]).max() > _STIFF * others:
                return [self.members.index(k) for _, k in own]
        return []

    def solve(self, b: Array, tolerance: float) -> Array:
        """For the members' state. The tolerance is that of an iteration."""
        x, outcome = self._solver.solve(self.totals.balanced(b), tolerance)
        self.outcomes.append(outcome)
        self.totals.adjust(x, 0.0)  # the matrix hardly sees them
        return x


def blocks_of(
    dynamics: Dynamics,
    members: Sequence[int],
    holds_rates: bool,
    a: float,
    state: Array,
    time: float,
    lagged: bool = False,
) -> list[Block]:
    """Their fields are the members, counted from 0."""
    blocks = []
    for each in dynamics.compartments:
        if set(each.rows.species) & set(members):
            blocks += each.blocks(a, each.rows.of(state), time, members, holds_rates, lagged)
    for k in sorted(set(dynamics.potentials) & set(members)):
        operator = dynamics.movements[k].operator
        rate = operator.coefficients.diffusion.mean / operator.space.mesh.radius**2
        blocks.append(Block(k, k, dynamics.homes[k][0].mass, a * _POTENTIAL_SHIFT * rate))
    place = {species: k for k, species in enumerate(members)}
    return [
        dataclasses.replace(block, row=place[block.row], column=place[block.column])
        for block in blocks
    ]


def _solver(dynamics: Dynamics, members: Sequence[int], spec: SolverSpec) -> BlockSolver:
    operators = [dynamics.movements[k].operator for k in members]
    spaces = [operator.space for operator in operators]
    fields = [space.unknowns.keys for space in spaces]
    order = spaces[0].order
    is_small = (
        np.sum([len(keys) for keys in fields]) <= order * _FACTORIZE_UP_TO[spaces[0].grid.dimension]
    )
    factorizes = spec.kind == "direct" or (spec.kind == "auto" and is_small)
    if factorizes or not any(space.mesh.is_bulk for space in spaces):
        return BlockFactor(fields)
    smooths = not any(operator.coefficients.convection_dominated for operator in operators)
    return BlockIteration(fields, order, smooths, spec)
