"""The levels of multigrid for several coupled fields. Each field is coarsened by itself."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from cutfem_kernels.jit import Array
from cutfem_kernels.linalg import shared_rows

from ..geometry.keys import grouped, split_into_slabs
from ..runtime import threads
from . import smoother
from .coarsening import Level, listed_product
from .shared_rows import SharedRows, rows_of
from .sparse import ROWS, Sparse
from .system import Matrix

_RUN = 512  # the most rows that the smoother takes at once


@dataclass(frozen=True)
class FieldsLevel(Level):
    fields: Sequence[Array]
    """The keys of each. They follow each other in `keys`."""
    factorized: Sequence[int]
    """The fields that the smoother then solves for exactly."""

    coarsest: ClassVar[int] = 2_500  # in a volume, a factorization fills up much faster

    @functools.cached_property
    def _next(self) -> tuple[list[Array], Array, list[threads.Span]]:
        """The keys of the next level's fields, the `parents` and the `wide_slabs`."""
        levels = {id(keys): Level(keys, self.ratio, self.reach) for keys in self.fields}
        coarse: list[Array] = []
        parents = np.empty((self.size, self.ratio), np.uint32)
        slabs: list[threads.Span] = []
        start = 0
        for keys in self.fields:
            level = levels[id(keys)]
            parents[start : start + len(keys)] = level.parents + sum(map(len, coarse))
            slabs += [(start + first, start + stop) for first, stop in level.wide_slabs]
            coarse.append(level.coarser.keys)
            start += len(keys)
        return coarse, parents, slabs

    @functools.cached_property
    def coarser(self) -> FieldsLevel:
        return FieldsLevel(
            np.concatenate(self._next[0]), 2, self.reach, self._next[0], self.factorized
        )

    @functools.cached_property
    def parents(self) -> Array:
        return self._next[1]

    @functools.cached_property
    def wide_slabs(self) -> list[threads.Span]:
        return self._next[2]

    def galerkin(self, matrix: Matrix, weights: Array) -> Matrix:
        assert isinstance(matrix, Sparse | SharedRows)
        children = grouped(self.parents, self.coarser.size)
        return listed_product(matrix, children, self.parents, weights, self.reach)

    def compact(self, matrix: Matrix) -> Matrix:
        """Single precision would lose a weak exchange beside a strong diffusion."""
        return matrix

    def gauss_seidel(self, matrix: Matrix) -> smoother.Relaxation:
        """It solves for all fields of a node at once, so it holds however strong their coupling."""
        assert isinstance(matrix, Sparse | SharedRows)
        rows = rows_of(matrix)
        nodes, slabs = self._nodes()
        count = int(np.diff(nodes[0]).max())
        inverses = np.empty(nodes[2][-1])

        def invert(slab: threads.Span) -> None:
            shared_rows.invert_nodes(*slab, rows, nodes, np.empty((count, 2 * count)), inverses)

        def sweep(slab: threads.Span, b: Array, x: Array, backward: bool) -> None:
            shared_rows.relax_nodes(
                *slab, rows, nodes, inverses, b, x, np.empty(count + _RUN), backward
            )

        threads.each(invert, slabs)
        by_nodes = smoother.both_ways(sweep, slabs)
        if not self.factorized:
            return by_nodes
        of_fields = np.repeat(np.arange(len(self.fields)), [len(keys) for keys in self.fields])
        unknowns = np.flatnonzero(np.isin(of_fields, self.factorized))
        exactly = smoother.exact_patch(matrix, self.keys, unknowns, symmetric=False)

        def relax(b: Array, x: Array) -> None:
            by_nodes(b, x)
            exactly(b, x)

        return relax

    def _nodes(self) -> tuple[shared_rows.Nodes, list[threads.Span]]:
        """The unknowns grouped by their nodes, and the slabs of those nodes."""
        members = np.argsort(self.keys, kind="stable").astype(np.uint32)
        keys = self.keys[members]
        is_first = np.append(True, keys[1:] != keys[:-1])
        starts = np.append(np.flatnonzero(is_first), self.size).astype(np.uint32)
        places = np.zeros(len(starts), np.uint32)
        np.cumsum(np.diff(starts) ** 2, out=places[1:])
        each = min(max(self.size // 32, 2048), ROWS)
        return (starts, members, places), split_into_slabs(keys[is_first], 2 * self.ratio, each)
