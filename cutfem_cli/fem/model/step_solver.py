"""Solve with the matrix of a time step, nearly: a `stepping.ImplicitSolver`.

The matrix M·κ − a·∂G/∂c is taken as the product of one for each subsystem of the species, and of
I − a·κ⁻¹·∂R/∂c, which is local to a node. A subsystem's factorization is kept while it serves.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence

import numpy as np

from cutfem_kernels.jit import Array

from ...config.specs import SolverSpec
from ...linalg import vectors
from ...linalg.shared_rows import SharedRows
from ...linalg.solver import LinearSolver
from ...linalg.sparse import Sparse
from ...linalg.system import Kept
from ...stepping.model import Jacobians
from ...stepping.reactions import solve_at_nodes
from ..operators.systems import time_step_system
from ..operators.transport_block import TransportBlock
from .compartment import Variable
from .coupled_solver import CoupledSolver
from .model import Model
from .pools import PoolCorrection

_GUESS = 1e-4  # the usual error of a stage's first guess

Part = tuple[float, Sparse | SharedRows]
"""A matrix with its factor."""


class StepSolver:
    def __init__(self, model: Model, spec: SolverSpec) -> None:
        self._a = 0.0
        self._layout = model.layout
        self._coupled = []
        plain = []
        for subsystem in (each for group in model.equations.groups for each in group.subsystems):
            members = model.numbers_of(subsystem.names)
            if subsystem.is_plain:
                plain += members
            else:
                self._coupled.append(CoupledSolver(model, subsystem, spec))
        self._held = {k for each in self._coupled if each.holds_rates for k in each.members}
        """The variables whose rates are in a matrix."""
        self._held |= {r.variables[0].number for r in model.reactions if not r.is_local}
        is_split = any(
            r.is_coupled and r.variables[0].number not in self._held for r in model.reactions
        )
        self.is_exact = model.is_linear and not self._coupled and not is_split
        self.lags = any(each.lags for each in self._coupled)
        self._plain = _PlainSolver(model, plain, spec, self.is_exact)
        self._pools = PoolCorrection(model.pool_slopes) if model.acting_pools else None

    def prepare(self, a: float, state: Array, time: float, frozen: bool = False) -> None:
        self._a = a
        if self._pools:
            self._pools.prepare(a, state, time)
        for each in self._coupled:
            each.prepare(a, state, time)

    def forget(self) -> None:
        for each in self._coupled:
            each.forget()

    def is_stale(self, jacobians: Jacobians) -> bool:
        return any(each.is_stale(jacobians) for each in self._coupled)

    def solve(self, b: Array, jacobians: Jacobians, state: Array | None, tolerance: float) -> int:
        """With no `jacobians`, the rates that are dealt with node by node count as given."""
        iterations = self._solve(b, jacobians, state, tolerance)
        if self._pools and jacobians():
            iterations += self._pools.correct(
                b, lambda v: self._solve(v, jacobians, None, tolerance)
            )
        return iterations

    def _solve(self, b: Array, jacobians: Jacobians, state: Array | None, tolerance: float) -> int:
        iterations = self._plain.solve(self._a, b, state, tolerance)
        iterations += sum(each.solve_for_members(b, state, tolerance) for each in self._coupled)
        for each in jacobians():
            if each.is_local and each.species[0] not in self._held:
                x = self._layout.take(b, each.species)
                slopes = np.broadcast_to(
                    each.matrix, (*each.matrix.shape[:2], len(x) // len(each.species))
                )
                solve_at_nodes(np.ascontiguousarray(slopes), self._a, x.reshape(len(slopes), -1))
                self._layout.put(b, each.species, x)
        return iterations


class _PlainSolver:
    """Solves with M·κ + a·A for plain species. It keeps the solvers of the last two a."""

    def __init__(
        self, model: Model, members: Sequence[int], spec: SolverSpec, is_exact: bool
    ) -> None:
        self._variables = [model.variables[k] for k in members]
        self._exact_tolerance = spec.tolerance / _GUESS if is_exact else np.inf
        self._conserving = {}
        self._solvers: dict[int, Callable[[float], LinearSolver]] = {}
        made: dict[object, Callable[[float], LinearSolver]] = {}
        for each in self._variables:
            if each.is_pointwise:
                continue
            k = each.number
            block = model.transport[k, k]
            held = [r for r in model.reactions if not r.is_local and r.variables == [each]]
            self._conserving[k] = block.conserving & (not held)
            kind = block, each.capacity[0], *held
            if kind not in made:
                parts: list[Part] = [(1.0, matrix) for matrix in block.fixed]
                parts += [
                    (-float(b.factors), b.matrix) for r in held for b in r.blocks(model.start, 0.0)
                ]
                # It must not refer to this object, or memory is freed late.
                solver = functools.partial(
                    _plain_solver, each, block, parts, spec, is_exact, Kept()
                )
                made[kind] = functools.lru_cache(maxsize=2)(solver)
            self._solvers[k] = made[kind]

    def solve(self, a: float, b: Array, state: Array | None, tolerance: float) -> int:
        iterations = 0
        for each in self._variables:
            load = b[each.part]
            load /= each.capacity
            if each.is_pointwise:
                load /= each.load_of_one
                continue
            solver = self._solvers[each.number](a)
            # On a surface that moves it iterates, and each digit costs.
            is_rough = each.compartment.space.moves or solver.is_rough
            x, outcome = solver.solve(
                load, min(tolerance, self._exact_tolerance) if is_rough else None
            )
            if state is not None and self._conserving[each.number].any():
                _restore_mass(each, self._conserving[each.number], load, state[each.part], x)
            load[:] = x
            iterations += outcome.iterations
        return iterations


def _plain_solver(
    each: Variable,
    block: TransportBlock,
    parts: Sequence[Part],
    spec: SolverSpec,
    is_exact: bool,
    kept: Kept,
    a: float,
) -> LinearSolver:
    """What is `kept` serves for every a, since the pattern is the same."""
    a /= each.capacity[0]
    matrix = each.mass.to_sparse()
    for factor, part in parts:
        matrix = matrix.plus(a * factor, part.to_sparse())
    system = time_step_system(block.operator, matrix, a, is_exact)
    positions = dataclasses.replace(system.positions, kept=kept)
    return LinearSolver(dataclasses.replace(system, positions=positions), spec)


def _restore_mass(each: Variable, conserving: Array, load: Array, u: Array, x: Array) -> None:
    """Give x the mass of the load on each conserving piece, at any tolerance of the solver.

    What is added is in proportion to the species u, so that none appears where there is none.
    """
    weights = each.integrals.of_basis
    pieces = each.compartment.space.pieces
    shape = np.abs(u + x)
    if pieces.count == 1:  # the same, without arrays of products
        lacking, held = np.array(
            [[load.sum() - vectors.dot(weights, x)], [vectors.dot(weights, shape)]]
        )
    else:
        lacking, held = pieces.sums(load - weights * x), pieces.sums(weights * shape)
    shape *= pieces.spread(np.divide(lacking, held, out=0 * held, where=conserving & (held > 0)))
    x += shape
