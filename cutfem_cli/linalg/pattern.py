"""COO to CSR: where the entries of a matrix are, and how dense blocks are added to them.

This is the fast path for unknowns that each have a lattice node to themselves. A column is then its
row plus one of a few offsets, so nothing is sorted or searched.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from cutfem_kernels import coo
from cutfem_kernels.jit import Array
from cutfem_kernels.sizes import constant_size

from ..geometry.keys import require_one_per_node
from ..runtime import threads
from ..runtime.errors import ComputationError
from .sparse import Sparse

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


class Pattern:
    """The entries that the blocks of some patches cover. `cutfem_kernels.coo` has the layout."""

    def __init__(self, keys: Array, patches: Patches) -> None:
        require_one_per_node(keys)
        self._stencil = np.unique(patches.stencil())
        self._masks = self._mark_entries(len(keys), patches)

        rows, words = self._masks.shape
        starts = np.empty(rows * words + 1, np.uint32)
        entries = coo.row_starts(self._masks.ravel(), starts)
        if entries >= 2**32:
            raise ComputationError("the matrix has over 2³² entries. Use fewer cells.")
        self._starts = starts[:-1].reshape(rows, words)
        self._indptr = np.ascontiguousarray(starts[::words])
        self._indices = self._write_columns(entries, patches)

    def zeros(self) -> Sparse:
        return Sparse(self._indptr, self._indices, np.zeros(len(self._indices)))

    def adder(self, patches: Patches, matrix: Sparse, by_kind: bool = False) -> AddBlocks:
        """The blocks are (patches, n, n), or `by_kind` (kinds, n, n)."""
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

    def _mark_entries(self, rows: int, patches: Patches) -> Array:
        """(rows, words): one bit for each slot that a row uses."""
        words = (len(self._stencil) + 63) // 64
        slots = self._slots(patches)[..., None]
        bits = np.uint64(1) << (slots & 63).astype(np.uint64)
        in_words = np.where(slots >> 6 == np.arange(words), bits, np.uint64(0))
        row_masks = np.bitwise_or.reduce(in_words, axis=2)
        masks = np.zeros((rows, words), np.uint64)

        def mark(slab: threads.Span) -> None:
            part = slice(*slab)
            coo.mark_entries(patches.unknowns[part], patches.kinds[part], row_masks, masks)

        threads.alternately(mark, patches.slabs)
        return masks

    def _write_columns(self, entries: int, patches: Patches) -> Array:
        indices = np.empty(entries, np.uint32)
        size = constant_size(patches.unknowns.shape[1])
        layout = self._slots(patches), self._masks, self._starts

        def write(slab: threads.Span) -> None:
            part = slice(*slab)
            coo.write_columns(size, patches.unknowns[part], patches.kinds[part], *layout, indices)

        threads.alternately(write, patches.slabs)
        return indices
