"""COO to CSR, without sorting: on a lattice, a column is its row plus one of a few offsets.

The triplets of element e are (dofs[e, i], dofs[e, j], blocks[e, i, j]), and slots[kinds[e], i, j]
is the rank of that entry's offset among all offsets. A row's pattern is one bit for each slot,
masks (rows, words), so an entry's place in its row is the number of set bits below its own.

With n = len(size):
dofs (elements, n); kinds (elements,); slots (kinds, n, n); starts (rows, words).
"""

import numpy as np

from ..intrinsics import popcount
from ..jit import Array, Size, inline, kernel

# A word has 64 slots.
_WORD_SHIFT = 6
_BIT_IN_WORD = 63


@kernel
def mark_entries(dofs: Array, kinds: Array, row_masks: Array, masks: Array) -> None:
    """masks[dofs[e, i]] |= row_masks[kinds[e], i], the bits of that element row's slots.

    row_masks (kinds, n, words).
    """
    for e in range(dofs.shape[0]):
        for i in range(dofs.shape[1]):
            for word in range(masks.shape[1]):
                masks[dofs[e, i], word] |= row_masks[kinds[e], i, word]


@kernel
def row_starts(masks: Array, starts: Array) -> int:
    """starts[w] = the set bits before word w of the flat `masks`, for w up to their length.

    masks (rows·words,); starts (rows·words + 1,). Returns the number of entries.
    """
    total = 0
    for word in range(masks.shape[0]):
        starts[word] = total
        total += popcount(masks[word])
    starts[masks.shape[0]] = total
    return total


@inline
def _place(masks: Array, starts: Array, row: int, slot: int) -> int:
    """The index of this entry in the CSR arrays."""
    word = slot >> _WORD_SHIFT
    below = (np.uint64(1) << np.uint64(slot & _BIT_IN_WORD)) - np.uint64(1)
    return starts[row, word] + popcount(masks[row, word] & below)


@kernel
def write_columns(
    size: Size, dofs: Array, kinds: Array, slots: Array, masks: Array, starts: Array, indices: Array
) -> None:
    """indices[place of (dofs[e, i], dofs[e, j])] = dofs[e, j]. indices (entries,)."""
    for e in range(dofs.shape[0]):
        kind = kinds[e]
        for i in range(len(size)):
            row = dofs[e, i]
            for j in range(len(size)):
                indices[_place(masks, starts, row, slots[kind, i, j])] = dofs[e, j]


@kernel
def add_blocks(
    size: Size,
    dofs: Array,
    kinds: Array,
    slots: Array,
    masks: Array,
    starts: Array,
    blocks: Array,
    by_kind: bool,
    data: Array,
) -> None:
    """data[place of (dofs[e, i], dofs[e, j])] += blocks[e, i, j].

    blocks (elements, n, n), or with `by_kind` (kinds, n, n), one for each kind; data (entries,).
    """
    for e in range(dofs.shape[0]):
        kind = kinds[e]
        block = np.int64(kind) if by_kind else e
        for i in range(len(size)):
            row = dofs[e, i]
            for j in range(len(size)):
                data[_place(masks, starts, row, slots[kind, i, j])] += blocks[block, i, j]
