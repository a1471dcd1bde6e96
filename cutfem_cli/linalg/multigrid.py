"""Geometric multigrid on the nested lattices, with a second hierarchy for a near-kernel.

Linear interpolation P makes smooth vectors only. If w·(smooth) has a low energy too, for weights w
that are not smooth, then beside the Galerkin hierarchy of P there is one of diag(w)·P, and a cycle
adds the corrections of both.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TypeVar

import numpy as np

from cutfem_kernels.jit import Array
from cutfem_kernels.linalg import multigrid
from cutfem_kernels.sizes import constant_size

from ..geometry.keys import distinct
from ..runtime import memory, threads
from . import smoother
from .cholesky import Cholesky
from .coarsening import NO_WEIGHTS, Level, SheetLevel
from .field_levels import FieldsLevel
from .krylov import conjugate_gradients
from .lu import LU
from .node_blocks import NodeBlocks
from .node_levels import BlockLevel
from .ordering import Ordering
from .smoother import Relaxation
from .stencil import Stencil
from .system import Matrix, Positions, System

Value = TypeVar("Value")

_LEAST_SHRINKING = 0.9  # where coarsening does less, the surface is all specks at that scale
_COARSE_SHIFT = 1e-11
_SIDE_BY_SIDE_UP_TO = 1_000_000  # unknowns
# Where the near-kernel is rough, the iterations of a fixed cycle grow with the unknowns. From these
# numbers of them on, the cycle does more, which keeps the iterations level.
_SMOOTH_TWICE_FROM = 3_000_000
_ACCELERATE_FROM = (10_000_000, 1_000_000)  # the first coarse level, and the second
_NO_UNKNOWNS = np.empty(0, np.uint32)


@dataclass(frozen=True)
class _Plan:
    """How a hierarchy treats its levels, from one of them down."""

    symmetric: bool
    exact_for: Array = field(default_factory=lambda: _NO_UNKNOWNS)
    """Unknowns of that level that its smoother solves for all at once."""
    accelerated: tuple[bool, ...] = ()
    """Level by level, whether it takes two steps of CG in place of one cycle."""

    def below(self) -> _Plan:
        return _Plan(self.symmetric, accelerated=self.accelerated[1:])


class Multigrid:
    """One cycle: the coarse corrections, and then both Gauss-Seidel sweeps.

    It takes as many iterations as with a sweep on either side, and needs no residual between them.
    """

    def __init__(
        self,
        level: Level,
        weights: Array,
        hierarchies: list[_Solver],
        relaxations: list[Relaxation],
    ) -> None:
        """The `weights` are those of the second hierarchy, if there is one."""
        self._level = level
        self._weights = weights
        self._hierarchies = hierarchies
        self._relaxations = relaxations
        self._residuals = np.zeros((len(hierarchies), level.coarser.size))
        self._corrections = np.zeros_like(self._residuals)

    @classmethod
    def of(cls, system: System) -> Multigrid:
        matrix = system.matrix
        level = _finest_level(system)
        relaxations = [level.gauss_seidel(matrix)]
        near_kernel = system.near_kernel() if system.near_kernel else None
        kinds = [(NO_WEIGHTS, _Plan(system.symmetric))]
        if near_kernel and system.symmetric:
            rough = distinct(level.parents[near_kernel.rough].ravel())
            size = level.size if len(rough) and system.positive else 0
            accelerated = tuple(size >= least for least in _ACCELERATE_FROM)
            kinds.append((near_kernel.weights, _Plan(True, rough, accelerated)))
            if size >= _SMOOTH_TWICE_FROM:
                relaxations *= 2
            relaxations.append(smoother.twin_pairs(matrix))
        elif near_kernel:
            kinds.append((near_kernel.weights, _Plan(False)))

        level.coarsen(for_stencils=isinstance(matrix, Stencil))
        hierarchies = _for_each(lambda k: _hierarchy(level, matrix, *kinds[k]), len(kinds), level)
        memory.give_back()
        return cls(level, kinds[-1][0], hierarchies, relaxations)

    def level_sizes(self) -> list[int]:
        """The unknowns of each level. Those of the last are solved for directly."""
        below = self._hierarchies[0]
        if isinstance(below, Multigrid):
            return [self._level.size, *below.level_sizes()]
        return [self._level.size, self._level.coarser.size]

    def solve(self, b: Array, out: Array) -> Array:
        """out ≈ A⁻¹b. With one hierarchy, its arrays stand in for the second, and are not used."""
        size = constant_size(self._level.ratio)
        transfer = self._level.parents, self._weights
        residuals = self._residuals
        corrections = self._corrections

        def restrict(rows: threads.Span) -> None:
            multigrid.restrict(*rows, size, *transfer, b, residuals[0], residuals[-1])

        def correct(k: int) -> None:
            self._hierarchies[k].solve(residuals[k], corrections[k])
            residuals[k] = 0.0

        def prolong(rows: threads.Span) -> None:
            multigrid.prolong(*rows, size, *transfer, corrections[0], corrections[-1], out)

        threads.alternately(restrict, self._level.wide_slabs)
        _for_each(correct, len(self._hierarchies), self._level)
        threads.each(prolong, self._level.wide_slabs)
        for relax in self._relaxations:
            relax(b, out)
        return out


@dataclass(frozen=True)
class _TwoSteps:
    """Two steps of CG, with a cycle as the preconditioner. This is known as a K-cycle.

    The factor of the near-kernel's weights is far from smooth on coarse lattices, so plain cycles
    correct it by too little, and the more so the more levels there are.
    """

    matrix: Matrix
    cycle: Multigrid

    def solve(self, b: Array, out: Array) -> Array:
        """Overwrites b."""
        out[:] = 0.0
        for _ in itertools.islice(conjugate_gradients(self.matrix, self.cycle.solve, out, b), 2):
            pass
        return out


_Solver = Multigrid | _TwoSteps | Cholesky | LU


def _finest_level(system: System) -> Level:
    """The step from order k to order 1 is a coarsening like the others, by the ratio k."""
    positions, matrix = system.positions, system.matrix
    ratio = max(positions.subdivision, 2)
    if isinstance(matrix, NodeBlocks):
        if positions.kept.levels is None:
            keys = positions.keys[:: matrix.fields].copy()
            nodes = _level_of(keys, ratio, positions, matrix.pattern)
            positions.kept.levels = BlockLevel.of(nodes, matrix.pattern, matrix.fields)
        return positions.kept.levels
    if positions.fields:
        return FieldsLevel(
            positions.keys, ratio, positions.reach, positions.fields, positions.hard_to_smooth
        )
    return _level_of(positions.keys, ratio, positions, matrix)


def _level_of(keys: Array, ratio: int, positions: Positions, matrix: Matrix) -> Level:
    """For one field."""
    if positions.in_sheets:
        return SheetLevel(keys, ratio, positions.reach, matrix.to_sparse())
    return Level(keys, ratio, positions.reach)


def _hierarchy(above: Level, matrix: Matrix, weights: Array, plan: _Plan) -> _Solver:
    """The solver for the Galerkin product of a level's matrix with these weights."""
    level = above.coarser
    product = above.galerkin(matrix, weights)
    if not level.coarsest < level.size < _LEAST_SHRINKING * above.size:
        factorize = Cholesky.regularized if plan.symmetric else LU
        rows = product.to_sparse()
        return factorize(rows, Ordering.of(rows, level.keys), _COARSE_SHIFT)

    below = _hierarchy(level, product, NO_WEIGHTS, plan.below())
    compact = level.compact(product)
    relaxations = [level.gauss_seidel(compact)]
    if len(plan.exact_for):
        relaxations.append(smoother.exact_patch(product, level.keys, plan.exact_for))
    cycle = Multigrid(level, NO_WEIGHTS, [below], relaxations)
    return _TwoSteps(compact, cycle) if any(plan.accelerated[:1]) else cycle


def _for_each(work: Callable[[int], Value], hierarchies: int, finest: Level) -> list[Value]:
    """On small levels, a thread for each hierarchy waits less than a few threads within each."""
    if threads.count() < 2 * hierarchies and finest.size <= _SIDE_BY_SIDE_UP_TO:
        return threads.each(work, range(hierarchies))
    return [work(k) for k in range(hierarchies)]
