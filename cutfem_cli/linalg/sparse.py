"""CSR matrices."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from cutfem_kernels.jit import Array
from cutfem_kernels.linalg import csr

from ..runtime import threads
from ..runtime.errors import ComputationError

if TYPE_CHECKING:
    import scipy.sparse

ROWS = 65_536
"""Rows of a matrix, or entries of a vector, that one thread takes at a time."""
_ENTRIES = 300_000  # that one thread takes at a time, where the rows are long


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
    def entries(self) -> int:
        return len(self.data)

    @property
    def arrays(self) -> tuple[Array, Array, Array]:
        """As kernels take them."""
        return self.indptr, self.indices, self.data

    @functools.cached_property
    def spans(self) -> list[threads.Span]:
        """The rows, in ranges for the threads."""
        return threads.spans(self.size, min(ROWS, 1 + _ENTRIES * self.size // self.entries))

    def multiply(self, x: Array, out: Array) -> float:
        """out = A·x. Returns x·A·x."""
        return sum(threads.each(lambda rows: csr.multiply(*rows, *self.arrays, x, out), self.spans))

    def __matmul__(self, x: Array) -> Array:
        """For x of shape (n,) or (n, columns)."""
        x = np.ascontiguousarray(x)
        out = np.empty(x.shape)
        if x.ndim == 1:
            self.multiply(x, out)
        else:
            threads.each(lambda rows: csr.multiply_block(*rows, *self.arrays, x, out), self.spans)
        return out

    def diagonal(self) -> Array:
        out = np.empty(self.size)
        threads.each(lambda rows: csr.diagonal(*rows, *self.arrays, out), self.spans)
        return out

    @functools.cached_property
    def diagonal_entries(self) -> Array:
        """(rows,): their places in `data`. Every row must have one."""
        return self.with_data(np.arange(self.entries, dtype=float)).diagonal().astype(np.intp)

    def with_data(self, data: Array) -> Sparse:
        return Sparse(self.indptr, self.indices, data)

    def plus(self, scale: float, other: Sparse) -> Sparse:
        """self + scale·other. One pattern must hold the other."""
        if self.entries == other.entries:
            return self.with_data(self.data + scale * other.data)
        if self.entries < other.entries:
            return other.with_data(scale * other.data).plus(1.0, self)
        total = self.with_data(self.data.copy())
        csr.add_within(other.arrays, float(scale), total.arrays)
        return total

    def scaled(self, factors: Array) -> Sparse:
        """diag(factors)·A·diag(factors)."""
        row_factors = np.repeat(factors, np.diff(self.indptr))
        return self.with_data(self.data * row_factors * factors[self.indices])

    def with_unit_diagonal(self) -> Sparse:
        """|D|^(−½)·A·|D|^(−½), for the diagonal D. A row of zeros becomes one of the identity."""
        diagonal = self.diagonal()
        roots = np.sqrt(np.abs(diagonal))
        scaled = self.scaled(np.divide(1.0, roots, out=np.zeros_like(roots), where=roots > 0))
        rows = np.repeat(np.arange(self.size), np.diff(self.indptr))
        scaled.data[self.indices == rows] = np.where(diagonal < 0, -1.0, 1.0)
        return scaled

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

    def to_sparse(self) -> Sparse:
        return self

    def to_scipy(self) -> scipy.sparse.csr_array:
        import scipy.sparse  # slow to import

        index = np.int32 if self.entries < 2**31 else np.int64
        arrays = self.data.copy(), self.indices.astype(index), self.indptr.astype(index)
        return scipy.sparse.csr_array(arrays, shape=(self.size, self.size))


WriteRows = Callable[[threads.Span, Array, Array, Array], int]
"""Fills the lengths, columns and values of some rows, and counts the entries: −1 if too many."""


def from_rows(size: int, usual_length: int, write: WriteRows) -> Sparse:
    """A matrix whose rows are written range by range, on all threads."""

    def rows_in(span: threads.Span) -> tuple[Array, Array, Array]:
        lengths = np.empty(span[1] - span[0], np.int64)
        room = usual_length * (len(lengths) + 64)
        while True:
            columns = np.empty(room, np.uint32)
            values = np.empty(room)
            count = write(span, lengths, columns, values)
            if count >= 0:
                return lengths, columns[:count], values[:count]
            room *= 2

    return stacked(threads.each(rows_in, threads.spans(size, min(max(size // 8, 2048), ROWS))))


def check_entries(count: int) -> None:
    """Refuse a matrix with more entries than its 32-bit `indptr` can count."""
    if count >= 2**32:
        raise ComputationError("the matrix has over 2³² entries. Use fewer cells.")


def stacked(parts: Sequence[tuple[Array, Array, Array]]) -> Sparse:
    """From the lengths, columns and values of one range of rows after the other."""
    lengths, indices, data = (np.concatenate(arrays) for arrays in zip(*parts, strict=True))
    check_entries(len(indices))
    return Sparse(np.append(0, np.cumsum(lengths)).astype(np.uint32), indices, data)
