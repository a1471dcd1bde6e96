"""Geometric multigrid on the nested lattices, with a second hierarchy for a near-kernel.

Linear interpolation P makes smooth vectors only. If w·(smooth) has a low energy too, for weights w
that are not smooth, then beside the Galerkin hierarchy of P there is one of diag(w)·P, and a cycle
adds the corrections of both.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeVar

import numpy as np

from cutfem_kernels import multigrid
from cutfem_kernels.jit import Array
from cutfem_kernels.sizes import constant_size

from ..geometry.keys import distinct, split_into_slabs
from ..runtime import memory, threads
from . import smoother
from .cholesky import Cholesky
from .coarsening import NO_WEIGHTS, Level, finest_level
from .lu import LU
from .ordering import Ordering
from .sparse import ROWS
from .stencil import Stencil
from .system import Matrix, NearKernel, System

Value = TypeVar("Value")

_COARSEST = 12_000  # unknowns that are solved for directly
_LEAST_SHRINKING = 0.9  # where coarsening does less, the surface is all specks at that scale
_COARSE_SHIFT = 1e-11
_NOTHING = np.empty(0)


class Multigrid:
    """One V-cycle: the coarse corrections, and then both Gauss-Seidel sweeps.

    It takes as many iterations as with a sweep on either side, and needs no residual between them.
    """

    def __init__(
        self,
        matrix: Matrix,
        level: Level,
        symmetric: bool,
        near_kernel: NearKernel | None = None,
        is_coarse: bool = False,
        exact_for: Array = _NOTHING,
    ) -> None:
        """`exact_for` are unknowns that the smoother solves for all at once."""
        self._level = level
        self._symmetric = symmetric
        self._weights = NO_WEIGHTS if near_kernel is None else near_kernel.weights
        self._wide_slabs = split_into_slabs(level.keys, 2 * level.ratio, 2 * ROWS)

        kinds = [(NO_WEIGHTS, _NOTHING)]
        if near_kernel is not None:
            rough = distinct(level.parents[near_kernel.rough].ravel()) if symmetric else _NOTHING
            kinds.append((near_kernel.weights, rough))
        self._hierarchies = _for_each(lambda k: self._hierarchy(matrix, *kinds[k]), len(kinds))
        self._residuals = np.zeros((len(kinds), level.coarser.size))
        self._corrections = np.zeros_like(self._residuals)

        stored = level.compact(matrix) if is_coarse else matrix
        self._relaxations = [smoother.gauss_seidel(stored, level.slabs)]
        if symmetric and near_kernel is not None:
            self._relaxations.append(smoother.twin_pairs(matrix))
        if len(exact_for):
            self._relaxations.append(smoother.exact_patch(matrix, level.keys, exact_for))

    @classmethod
    def of(cls, system: System) -> Multigrid:
        finest = finest_level(system)
        # Now, on all threads: the hierarchies share the levels.
        finest.coarsen_down_to(_COARSEST, for_stencils=isinstance(system.matrix, Stencil))
        near_kernel = system.near_kernel() if system.near_kernel else None
        cycle = cls(system.matrix, finest, system.symmetric, near_kernel)
        memory.give_back()
        return cycle

    def _hierarchy(
        self, matrix: Matrix, weights: Array, exact_for: Array
    ) -> Multigrid | Cholesky | LU:
        """The solver for the Galerkin product with these weights."""
        coarse = self._level.coarser
        product = self._level.galerkin(matrix, weights)
        if _COARSEST < coarse.size < _LEAST_SHRINKING * self._level.size:
            return Multigrid(product, coarse, self._symmetric, is_coarse=True, exact_for=exact_for)
        factorize = Cholesky.regularized if self._symmetric else LU
        rows = product.to_sparse()
        return factorize(rows, Ordering.of(rows, coarse.keys), _COARSE_SHIFT)

    def level_sizes(self) -> list[int]:
        """The unknowns of each level. Those of the last are solved for directly."""
        below = self._hierarchies[0]
        if isinstance(below, Multigrid):
            return [self._level.size, *below.level_sizes()]
        return [self._level.size, self._level.coarser.size]

    def solve(self, b: Array, out: Array) -> Array:
        """out ≈ A⁻¹b. With one hierarchy, its arrays stand in for the second, and are not used."""
        transfer = constant_size(self._level.ratio), self._level.parents, self._weights
        residuals = self._residuals
        corrections = self._corrections

        def restrict(rows: threads.Span) -> None:
            multigrid.restrict(*rows, *transfer, b, residuals[0], residuals[-1])

        def correct(k: int) -> None:
            self._hierarchies[k].solve(residuals[k], corrections[k])
            residuals[k] = 0.0

        def prolong(rows: threads.Span) -> None:
            multigrid.prolong(*rows, *transfer, corrections[0], corrections[-1], out)

        threads.alternately(restrict, self._wide_slabs)
        _for_each(correct, len(self._hierarchies))
        threads.each(prolong, self._wide_slabs)
        for relax in self._relaxations:
            relax(b, out)
        return out


def _for_each(work: Callable[[int], Value], hierarchies: int) -> list[Value]:
    """A thread for each hierarchy loses less to waiting than a few threads within each."""
    if threads.count() < 2 * hierarchies:
        return threads.each(work, range(hierarchies))
    return [work(k) for k in range(hierarchies)]
