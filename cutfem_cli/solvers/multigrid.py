"""Geometric multigrid on the nested lattices, with a second hierarchy for φ_h·(smooth).

With the tangential form, φ_h times any smooth function nearly vanishes on Γ_h and costs almost
no energy. Linear interpolation P cannot make these functions, so beside the Galerkin hierarchy of
P there is one of diag(φ_h)·P, and a cycle adds the corrections of both. The first step from order
k to order 1 is a coarsening like the others, by the ratio k.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from cutfem_kernels import lattice, multigrid
from cutfem_kernels.jit import Array

from ..fem.space import Space
from ..fem.sparse import ROWS, Sparse
from ..geometry.grid import distinct, joined, slabs
from ..runtime import threads
from . import smoother
from .cholesky import Cholesky
from .lu import LU
from .ordering import Ordering

COARSEST = 12_000
"""Unknowns that are solved for directly."""
_NONE = np.empty(0)


class _Lattice:
    """The nodes of one level, and how they are interpolated from the next."""

    def __init__(self, keys: Array, ratio: int, reach: int) -> None:
        """A matrix row reaches `reach` cells of the next level, or of this one if ratio is 2."""
        self.keys, self.ratio, self.reach = keys, ratio, reach
        self.slabs = slabs(keys, ratio * max(reach, 2), min(max(len(keys) // 32, 8192), ROWS))

    @functools.cached_property
    def coarse(self) -> tuple[_Lattice, Array]:
        """The next level, and each node's parents in it."""
        parents = np.empty((len(self.keys), self.ratio), np.uint32)
        ranges = [slice(*span) for span in self.slabs]

        def wanted(own: slice) -> Array:
            out = np.empty(parents[own].shape, np.int64)
            lattice.parent_keys(self.keys[own], out)
            return out

        def find(own: slice) -> None:
            mine = wanted(own)
            low, high = np.searchsorted(keys, [mine[:, 0].min(), mine[:, -1].max() + 1])
            parents[own] = low + np.searchsorted(keys[low:high], mine.T).T

        keys = joined(threads.each(lambda own: distinct(wanted(own).ravel()), ranges))
        threads.each(find, ranges)
        return _Lattice(keys, 2, self.reach), parents

    def galerkin(self, matrix: Sparse, weights: Array) -> Sparse:
        """PᵀAP, one slab of coarse rows at a time."""
        (coarse, parents), side = self.coarse, 2 * self.reach + 1
        codes = np.array([side * side, side, 1]) @ lattice.unpack(coarse.keys)
        shift, unset = 2 * lattice.BITS, np.iinfo(np.uint32).max

        def rows(span: threads.Span) -> tuple[Array, Array, Array]:
            low, high = coarse.keys[[span[0], span[1] - 1]] >> shift
            planes = np.array([self.ratio * (low - 1) + 1, self.ratio * (high + 1)])
            start, stop = np.searchsorted(self.keys, planes << shift).tolist()
            sums = np.zeros((span[1] - span[0], side**3))
            columns = np.full(sums.shape, unset, np.uint32)
            multigrid.galerkin(
                start, stop, *matrix.arrays, parents, weights, codes, span[0], sums, columns
            )
            present = np.flatnonzero(columns != unset)
            ends = np.searchsorted(present, np.arange(len(sums) + 1) * side**3)
            return np.diff(ends), columns.take(present), sums.take(present)

        size = min(max(len(coarse.keys) // 8, 2048), 16_384)
        parts = threads.each(rows, slabs(coarse.keys, 4, size))
        lengths, indices, data = (np.concatenate(arrays) for arrays in zip(*parts, strict=True))
        return Sparse(np.append(0, np.cumsum(lengths)).astype(np.uint32), indices, data)


def _for_each(work: Callable[[int], Any], hierarchies: int) -> list[Any]:
    """A thread for each hierarchy loses less to waiting than a few threads within each."""
    if threads.count() < 2 * hierarchies:
        return threads.each(work, range(hierarchies))
    return [work(k) for k in range(hierarchies)]


class Multigrid:
    """One V-cycle: the coarse corrections, and then both Gauss-Seidel sweeps.

    It takes as many iterations as with a sweep on either side, and needs no residual between them.
    """

    def __init__(
        self,
        matrix: Sparse,
        nodes: _Lattice,
        symmetric: bool,
        weights: Array = _NONE,
        aligned: Array = _NONE,
    ) -> None:
        """`weights` start the second hierarchy, whose first level solves for `aligned` exactly."""
        self._matrix, self._weights = matrix, weights
        self._wide_slabs = slabs(nodes.keys, 2 * nodes.ratio, 2 * ROWS)
        inverse = smoother.inverse_diagonal(matrix)
        self.relaxations = [smoother.gauss_seidel(matrix, inverse, nodes.slabs)]
        if symmetric and len(weights):
            self.relaxations.append(smoother.twin_pairs(matrix, inverse))
        coarse, self._parents = nodes.coarse
        count, direct = 1 + bool(len(weights)), not COARSEST < len(coarse.keys) < 0.9 * matrix.size

        def hierarchy(k: int) -> Multigrid | Cholesky | LU:
            product = nodes.galerkin(matrix, weights if k else _NONE)
            if direct:
                factorize = Cholesky.regularized if symmetric else LU
                return factorize(product, Ordering.of(product, coarse.keys), 1e-11)
            return Multigrid(product, coarse, symmetric)

        self._below = _for_each(hierarchy, count)
        if symmetric and len(aligned) and isinstance(second := self._below[-1], Multigrid):
            patch = distinct(self._parents[aligned].ravel())
            second.relaxations.append(smoother.exact_patch(second._matrix, coarse.keys, patch))
        self._residuals, self._corrections = np.zeros((2, count, len(coarse.keys)))

    @classmethod
    def of(
        cls, matrix: Sparse, space: Space, faces: bool, symmetric: bool, second: bool
    ) -> Multigrid:
        """`faces`: the matrix couples neighbouring elements. `second`: use both hierarchies."""
        nodes, mesh = _Lattice(space.keys, max(space.order, 2), 2 if faces else 1), space.mesh
        level = nodes
        while len(level.keys) > COARSEST:  # now, on all threads: the hierarchies share the levels
            level = level.coarse[0]
        if not second:
            return cls(matrix, nodes, symmetric)
        aligned = smoother.aligned_nodes(mesh) if space.order == 1 and not faces else _NONE
        return cls(
            matrix, nodes, symmetric, space.linear(mesh.phi / np.abs(mesh.phi).max()), aligned
        )

    def solve(self, b: Array, out: Array) -> Array:
        transfer, residuals, corrections = (
            (self._parents, self._weights),
            self._residuals,
            self._corrections,
        )

        def restrict(rows: threads.Span) -> None:
            multigrid.restrict(*rows, *transfer, b, residuals[0], residuals[-1])

        def correct(k: int) -> None:
            self._below[k].solve(residuals[k], corrections[k])
            residuals[k] = 0.0

        def prolong(rows: threads.Span) -> None:
            multigrid.prolong(*rows, *transfer, corrections[0], corrections[-1], out)

        threads.alternately(restrict, self._wide_slabs)
        _for_each(correct, len(residuals))
        threads.each(prolong, self._wide_slabs)
        for relax in self.relaxations:
            relax(b, out)
        return out
