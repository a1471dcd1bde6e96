"""Matrices in which a run of rows has the same entries, as deep within a bulk.

`cutfem_kernels.linalg.shared_rows` has the layout.
"""

from __future__ import annotations

import functools
from dataclasses import dataclass

import numpy as np

from cutfem_kernels.jit import Array
from cutfem_kernels.linalg import shared_rows
from cutfem_kernels.linalg.shared_rows import Rows

from ..runtime import threads
from .sparse import Sparse

_NONE = np.empty(0, np.uint32)
_ROWS = 16_384  # that one thread takes at a time


@dataclass(frozen=True)
class SharedRows:
    templates: Array
    """(rows,): it starts at 0, and rises by 0 or 1."""
    relative: Sparse
    """A row for each template. Its indices count from the row that uses it."""

    @classmethod
    def of(
        cls, listed: Sparse, in_runs: Array, firsts: Array, columns: Array, values: Array
    ) -> SharedRows:
        """The rows `in_runs` are replaced. Their `firsts` have these columns (runs, n)."""
        is_lead = ~in_runs
        is_lead[firsts] = True
        leads = np.flatnonzero(is_lead)
        is_run = in_runs[leads]
        lengths = np.where(is_run, len(values), listed.indptr[leads + 1] - listed.indptr[leads])
        indptr = np.append(0, np.cumsum(lengths)).astype(np.uint32)
        relative = Sparse(indptr, np.empty(indptr[-1], np.uint32), np.empty(indptr[-1]))
        runs = np.where(is_run, np.cumsum(is_run) - 1, -1), np.ascontiguousarray(columns), values

        def fill(span: threads.Span) -> None:
            shared_rows.share_runs(*span, rows_of(listed), runs, leads, rows_of(relative))

        threads.each(fill, threads.spans(len(leads), _ROWS))
        return cls(np.cumsum(is_lead, dtype=np.uint32) - np.uint32(1), relative)

    @property
    def size(self) -> int:
        return len(self.templates)

    @property
    def data(self) -> Array:
        return self.relative.data

    @property
    def entries(self) -> int:
        """Of all rows."""
        return int(np.diff(self.relative.indptr)[self.templates].sum())

    @functools.cached_property
    def leads(self) -> Array:
        """(templates,): the first row that uses each."""
        return np.flatnonzero(np.diff(self.templates, prepend=1) != 0).astype(np.uint32)

    def multiply(self, x: Array, out: Array) -> float:
        """out = A·x. Returns x·A·x."""
        rows = rows_of(self)
        spans = threads.spans(self.size, _ROWS)
        return sum(threads.each(lambda span: shared_rows.multiply(*span, rows, x, out), spans))

    def __matmul__(self, x: Array) -> Array:
        out = np.empty(self.size)
        self.multiply(np.ascontiguousarray(x), out)
        return out

    def diagonal(self) -> Array:
        out = np.empty(self.size)
        shared_rows.diagonal(0, self.size, rows_of(self), out)
        return out

    def rows(self, wanted: Array) -> Sparse:
        rows = self.relative.rows(self.templates[wanted])
        own = np.repeat(wanted.astype(np.uint32), np.diff(rows.indptr))
        return Sparse(rows.indptr, rows.indices + own, rows.data)

    def to_sparse(self) -> Sparse:
        return self.rows(np.arange(self.size))


def rows_of(matrix: Sparse | SharedRows) -> Rows:
    """Either kind, as the kernels take it."""
    if isinstance(matrix, SharedRows):
        return matrix.templates, *matrix.relative.arrays
    return _NONE, *matrix.arrays
