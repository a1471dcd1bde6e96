"""Solve with the matrix of a time step, nearly: a `stepping.ImplicitSolver`.

The matrix M·κ + a·∂T/∂c − a·M·∂R/∂c is taken as the product of one for each group of species, and
of I − a·κ⁻¹·∂R/∂c, which is local to a node. A group's factorization is kept while it serves.
"""

import functools
from collections.abc import Sequence

import numpy as np

from cutfem_kernels.jit import Array

from ...config.problem import SolverSpec
from ...linalg import vectors
from ...linalg.solver import LinearSolver
from ...stepping.reactions import Jacobians, solve_at_nodes
from ..operators.movement import Movement
from ..operators.systems import time_step_system
from .coupling import Group
from .dynamics import Dynamics
from .linearized import Linearized
from .totals import Totals

_TOLERANCE = 1e-3  # of an iterative solver, within the stage's own iteration
_GUESS = 1e-4  # the usual error of a stage's first guess


class GroupSolvers:
    def __init__(self, dynamics: Dynamics, groups: Sequence[Group], spec: SolverSpec) -> None:
        self._dynamics = dynamics
        plain = [group.members[0] for group in groups if group.is_plain]
        self._plain = _PlainSolver(dynamics, plain, spec)
        self._coupled = {
            group: Linearized(dynamics, group.members, group.holds_rates, dynamics.free_means, spec)
            for group in groups
            if not group.is_plain
        }
        self._prepared_for: dict[Group, float] = {}
        self._conserved: dict[Group, Totals] = {}  # by a matrix that is not solved with exactly
        self._held = [k for group in groups if group.holds_rates for k in group.members]
        self.is_exact = not self._coupled
        self.lags = any(group.changes for group in groups)

    def prepare(self, a: float, state: Array, time: float) -> None:
        for group, linearized in self._coupled.items():
            if self._prepared_for.get(group) == a:
                continue
            linearized.prepare(a, state, time)
            self._prepared_for[group] = a
            if not linearized.is_exact and (group.changes or group not in self._conserved):
                species = [k for k in group.members if k not in self._dynamics.potentials]
                conserved = self._dynamics.totals_kept(species, [state], time)
                self._conserved[group] = conserved.among(group.members)

    def forget(self) -> None:
        kept = self._prepared_for.items()
        self._prepared_for = {group: a for group, a in kept if not group.changes}

    def solve(self, a: float, b: Array, jacobians: Jacobians) -> int:
        layout = self._dynamics.layout
        iterations = self._plain.solve(a, layout.split(b))
        for group, linearized in self._coupled.items():
            right_side = layout.take(b, group.members)
            x = linearized.solve(right_side, _TOLERANCE)
            if conserved := self._conserved.get(group):
                conserved.adjust(x, conserved.of_load(right_side))
            layout.put(b, group.members, x)
            iterations += linearized.outcomes.pop().iterations
        if len(self._held) < len(layout):
            for jacobian in jacobians():  # there is only the surface
                if self._held:
                    jacobian = jacobian.copy()
                    jacobian[self._held] = 0.0
                solve_at_nodes(jacobian, a, b.reshape(len(layout), -1))
        return iterations


class _PlainSolver:
    """Solves with M·κ + a·A for plain species. It keeps the solvers of the last two a."""

    def __init__(self, dynamics: Dynamics, species: list[int], spec: SolverSpec) -> None:
        surface = dynamics.compartments[-1]
        self._tolerance = None
        if surface.nodes.space.moves:  # there it iterates, and each digit costs
            is_inner = dynamics.rates_are_coupled
            self._tolerance = _TOLERANCE if is_inner else min(spec.tolerance / _GUESS, _TOLERANCE)
        self._integrals = surface.integrals
        self._kinds = kinds = {
            k: (surface.transport.own[k], surface.capacities[k, 0]) for k in species
        }

        def solver(movement: Movement, a: float) -> LinearSolver:
            (matrix,) = movement.fixed
            total = surface.mass.to_sparse().plus(a, matrix.to_sparse())
            system = time_step_system(movement.operator, total, a)
            return LinearSolver(system, spec)

        @functools.lru_cache(maxsize=2)
        def solvers(a: float) -> dict[tuple[Movement, float], LinearSolver]:
            return {kind: solver(kind[0], a / kind[1]) for kind in set(kinds.values())}

        self._solvers = solvers  # it must not refer to this object, or memory is freed late

    def solve(self, a: float, right_sides: Sequence[Array]) -> int:
        iterations = 0
        for species, (movement, capacity) in self._kinds.items():
            b = right_sides[species]
            b /= capacity
            x, outcome = self._solvers(a)[movement, capacity].solve(b, self._tolerance)
            np.add(x, self._mass_defect(b, x, movement.conserving), out=b)
            iterations += outcome.iterations
        return iterations

    def _mass_defect(self, b: Array, x: Array, conserving: Array) -> Array:
        """The constant on each conserving piece that gives x the mass of b, at any tolerance."""
        integrals = self._integrals
        pieces = integrals.space.pieces
        if pieces.count == 1:
            return conserving * (b.sum() - vectors.dot(integrals.of_basis, x)) / integrals.areas
        return pieces.spread(conserving * integrals.means_of_load(b - integrals.of_basis * x))
