"""COO to CSR: where the entries of a matrix are, and how dense blocks are added to them.

If each unknown has a lattice node to itself, a column is its row plus one of a few offsets, so
nothing is sorted or searched. Otherwise each row is a sorted list.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from cutfem_kernels.jit import Array
from cutfem_kernels.linalg import coo, general
from cutfem_kernels.sizes import constant_size

from ..geometry.keys import grouped, has_repeats
from ..runtime import threads
from .sparse import Sparse, check_entries, from_rows

AddBlocks = Callable[[slice, Array], None]
"""Adds the blocks of a range of patches to a matrix."""


@dataclass(frozen=True)
class Patches:
    """Groups of unknowns that a dense block couples: those of an element, or around a face.

    An unknown may occur in a patch more than once.
    """

    unknowns: Array
    """(patches, n)"""
    kinds: Array
    """(patches,): patches of a kind are translates of each other."""
    offsets: Array
    """(kinds, n): the keys of the unknowns, up to a translation."""
    slabs: list[threads.Span]
    """Ranges of patches, of which only neighbours share unknowns."""

    def stencil(self) -> Array:
        """(kinds, n, n): the column's key less the row's key."""
        return self.offsets[:, None, :] - self.offsets[:, :, None]


class Pattern(Protocol):
    """The entries that the blocks of some patches cover."""

    def zeros(self) -> Sparse: ...

    def adder(self, patches: Patches, matrix: Sparse, by_kind: bool = False) -> AddBlocks:
        """For any patches within it. The blocks are (patches, n, n), or `by_kind` (kinds, n, n)."""


def pattern_of(keys: Array, groups: Sequence[Patches]) -> Pattern:
    """`keys` are those of the unknowns' nodes."""
    return (
        _ListedPattern(len(keys), groups)
        if has_repeats(keys)
        else _OffsetPattern(len(keys), groups)
    )


class _ListedPattern:
    def __init__(self, size: int, groups: Sequence[Patches]) -> None:
        unknowns = _stacked([patches.unknowns for patches in groups])
        starts, by_unknown = grouped(unknowns, size)

        def write(rows: threads.Span, lengths: Array, columns: Array, _: Array) -> int:
            seen = np.full(size, -1, np.int32)
            return general.rows_of_patches(
                *rows, starts, by_unknown, unknowns, seen, lengths, columns
            )

        matrix = from_rows(size, 4 * unknowns.shape[1], write)
        self._indptr = matrix.indptr
        self._indices = matrix.indices

    def zeros(self) -> Sparse:
        return Sparse(self._indptr, self._indices, np.zeros(len(self._indices)))

    def adder(self, patches: Patches, matrix: Sparse, by_kind: bool = False) -> AddBlocks:
        def add(part: slice, blocks: Array) -> None:
            which = patches.kinds[part].astype(np.int64) if by_kind else np.arange(len(blocks))
            places = np.empty(matrix.size, np.uint32)  # of which it touches only a short range
            general.add_blocks(patches.unknowns[part], blocks, which, *matrix.arrays, places)

        return add


def _stacked(tables: Sequence[Array]) -> Array:
    """As one table, in which the shorter rows repeat their last entry."""
    if len(tables) == 1:
        return tables[0]
    columns = np.arange(max(table.shape[1] for table in tables))
    return np.concatenate([table.take(columns, axis=1, mode="clip") for table in tables])


class _OffsetPattern:
    """The pattern of unknowns that each have a node. `cutfem_kernels.linalg.coo` has the layout."""

    def __init__(self, size: int, groups: Sequence[Patches]) -> None:
        self._stencil = np.unique(np.concatenate([patches.stencil().ravel() for patches in groups]))
        self._masks = np.zeros((size, (len(self._stencil) + 63) // 64), np.uint64)
        for patches in groups:
            self._mark_entries(patches)

        rows, words = self._masks.shape
        starts = np.empty(rows * words + 1, np.uint32)
        entries = coo.row_starts(self._masks.ravel(), starts)
        check_entries(entries)
        self._starts = starts[:-1].reshape(rows, words)
        self._indptr = np.ascontiguousarray(starts[::words])
        self._indices = np.empty(entries, np.uint32)
        for patches in groups:
            self._write_columns(patches)

    def zeros(self) -> Sparse:
        return Sparse(self._indptr, self._indices, np.zeros(len(self._indices)))

    def adder(self, patches: Patches, matrix: Sparse, by_kind: bool = False) -> AddBlocks:
        size = constant_size(patches.unknowns.shape[1])
        layout = self._slots(patches), self._masks, self._starts

        def add(part: slice, blocks: Array) -> None:
            unknowns = patches.unknowns[part]
            kinds = patches.kinds[part]
            coo.add_blocks(size, unknowns, kinds, *layout, blocks, by_kind, matrix.data)

        return add

    def _slots(self, patches: Patches) -> Array:
        """(kinds, n, n): the rank of each entry's offset among all offsets."""
        return np.searchsorted(self._stencil, patches.stencil()).astype(np.uint16)

    def _mark_entries(self, patches: Patches) -> None:
        """Set one bit for each slot that a row uses."""
        words = self._masks.shape[1]
        slots = self._slots(patches)[..., None]
        bits = np.uint64(1) << (slots & 63).astype(np.uint64)
        in_words = np.where(slots >> 6 == np.arange(words), bits, np.uint64(0))
        row_masks = np.bitwise_or.reduce(in_words, axis=2)

        def mark(slab: threads.Span) -> None:
            part = slice(*slab)
            coo.mark_entries(patches.unknowns[part], patches.kinds[part], row_masks, self._masks)

        threads.alternately(mark, patches.slabs)

    def _write_columns(self, patches: Patches) -> None:
        size = constant_size(patches.unknowns.shape[1])
        layout = self._slots(patches), self._masks, self._starts, self._indices

        def write(slab: threads.Span) -> None:
            part = slice(*slab)
            coo.write_columns(size, patches.unknowns[part], patches.kinds[part], *layout)

        threads.alternately(write, patches.slabs)
