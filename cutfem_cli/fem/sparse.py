"""CSR matrices, and their assembly from the triplets of element matrices."""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from cutfem_kernels import coo, csr
from cutfem_kernels.jit import Array

from ..runtime import threads
from ..runtime.errors import ComputationError

if TYPE_CHECKING:
    import scipy.sparse

ROWS = 65_536
"""Rows or entries of a vector that one thread takes at a time."""


@dataclass(frozen=True)
class Sparse:
    """A CSR matrix with sorted columns. It is square, unless it is some `rows` of another."""

    indptr: Array
    indices: Array
    data: Array

    @property
    def size(self) -> int:
        return len(self.indptr) - 1

    @property
    def arrays(self) -> tuple[Array, Array, Array]:
        return self.indptr, self.indices, self.data

    @functools.cached_property
    def spans(self) -> list[threads.Span]:
        return threads.spans(self.size, min(ROWS, 1 + 300_000 * self.size // len(self.data)))

    def multiply(self, x: Array, out: Array) -> float:
        """out = A·x. Returns x·A·x."""
        return sum(threads.each(lambda rows: csr.multiply(*rows, *self.arrays, x, out), self.spans))

    def __matmul__(self, x: Array) -> Array:
        x, out = np.ascontiguousarray(x), np.empty(x.shape)
        if x.ndim == 1:
            self.multiply(x, out)
        else:
            threads.each(lambda rows: csr.multiply_block(*rows, *self.arrays, x, out), self.spans)
        return out

    def diagonal(self) -> Array:
        out = np.empty(self.size)
        threads.each(lambda rows: csr.diagonal(*rows, *self.arrays, out), self.spans)
        return out

    def with_data(self, data: Array) -> Sparse:
        return Sparse(self.indptr, self.indices, data)

    def plus(self, scale: float, other: Sparse) -> Sparse:
        """self + scale·other. One pattern must hold the other."""
        if len(self.data) == len(other.data):
            return self.with_data(self.data + scale * other.data)
        if len(self.data) < len(other.data):
            return other.with_data(scale * other.data).plus(1.0, self)
        total = self.with_data(self.data.copy())
        csr.add_within(other.arrays, float(scale), total.arrays)
        return total

    def scaled(self, factors: Array) -> Sparse:
        """diag(factors)·A·diag(factors)."""
        return self.with_data(
            self.data * np.repeat(factors, np.diff(self.indptr)) * factors[self.indices]
        )

    def rows(self, wanted: Array) -> Sparse:
        starts = self.indptr[wanted].astype(np.int64)
        lengths = self.indptr[wanted + 1] - starts
        indptr = np.append(0, np.cumsum(lengths))
        places = np.arange(indptr[-1]) + np.repeat(starts - indptr[:-1], lengths)
        return Sparse(indptr.astype(np.uint32), self.indices[places], self.data[places])

    def columns(self, wanted: Array, count: int) -> Sparse:
        """Of its `count` columns, the `wanted` ones, which ascend."""
        numbers = np.full(count, -1, np.int32)
        numbers[wanted] = np.arange(len(wanted))
        kept = np.flatnonzero(numbers[self.indices] >= 0)
        indptr = np.searchsorted(kept, self.indptr).astype(np.uint32)
        return Sparse(indptr, numbers[self.indices[kept]].astype(np.uint32), self.data[kept])

    def to_scipy(self) -> scipy.sparse.csr_array:
        import scipy.sparse

        kind = np.int32 if len(self.data) < 2**31 else np.int64
        arrays = self.data.copy(), self.indices.astype(kind), self.indptr.astype(kind)
        return scipy.sparse.csr_array(arrays, shape=(self.size, self.size))


@dataclass(frozen=True)
class Cells:
    """Elements or faces: groups of nodes that a dense block couples."""

    dofs: Array
    """(cells, n)"""
    kinds: Array
    """(cells,): cells of a kind are translates of each other."""
    offsets: Array
    """(kinds, n): the nodes' keys, up to a translation."""
    slabs: list[threads.Span]
    """Ranges of cells, of which only neighbours share nodes."""

    def stencil(self) -> Array:
        """(kinds, n, n): column's key less row's key."""
        return self.offsets[:, None, :] - self.offsets[:, :, None]


class Pattern:
    """Where the entries of a matrix are, given the cells whose blocks cover it."""

    def __init__(self, size: int, cells: Cells) -> None:
        self._stencil = np.unique(cells.stencil())
        slots, words = self._slots(cells), (len(self._stencil) + 63) // 64
        bits = np.uint64(1) << (slots & 63).astype(np.uint64)
        in_word = np.where(slots[..., None] >> 6 == np.arange(words), bits[..., None], np.uint64(0))
        row_masks = np.bitwise_or.reduce(in_word, axis=2)
        self._masks = np.zeros((size, words), np.uint64)

        def on_slabs(work: Callable[[Array, Array], None]) -> None:
            threads.alternately(
                lambda s: work(cells.dofs[s[0] : s[1]], cells.kinds[s[0] : s[1]]), cells.slabs
            )

        on_slabs(lambda dofs, kinds: coo.mark_entries(dofs, kinds, row_masks, self._masks))
        starts = np.empty(size * words + 1, np.uint32)
        entries = coo.row_starts(self._masks.ravel(), starts)
        if entries >= 2**32:
            raise ComputationError("the matrix has over 2³² entries. Use fewer cells.")
        self._starts = starts[:-1].reshape(size, words)
        self._indptr, self._indices = (
            np.ascontiguousarray(starts[::words]),
            np.empty(entries, np.uint32),
        )
        n = (0,) * cells.dofs.shape[1]
        on_slabs(
            lambda dofs, kinds: coo.write_columns(
                n, dofs, kinds, slots, self._masks, self._starts, self._indices
            )
        )

    def _slots(self, cells: Cells) -> Array:
        return np.searchsorted(self._stencil, cells.stencil()).astype(np.uint16)

    def zeros(self) -> Sparse:
        return Sparse(self._indptr, self._indices, np.zeros(len(self._indices)))

    def adder(
        self, cells: Cells, matrix: Sparse, by_kind: bool = False
    ) -> Callable[[slice, Array], None]:
        """A function that adds the blocks (cells or kinds, n, n) of some cells to `matrix`."""
        n, slots = (0,) * cells.dofs.shape[1], self._slots(cells)
        return lambda own, blocks: coo.add_blocks(
            n,
            cells.dofs[own],
            cells.kinds[own],
            slots,
            self._masks,
            self._starts,
            blocks,
            by_kind,
            matrix.data,
        )
