"""Put the blocks of several fields into one matrix. Both are as in `shared_rows`.

Row sources[n] of the block goes to row targets[n] of the whole. Its column j goes to
first_column + columns[j], where an empty `columns` stands for j itself.
"""

import numpy as np

from ..jit import Array, Index, inline, kernel
from .shared_rows import Rows, column_of, entries_of

Placement = tuple[Array, Array, int, Array]
"""sources, targets, first_column and columns."""


@inline
def _placed(placement: Placement, column: Index) -> Index:
    _, _, first_column, columns = placement
    return np.uint32(first_column + (columns[column] if columns.shape[0] else column))


@kernel
def write_columns(
    start: int, stop: int, block: Rows, placement: Placement, filled: Array, whole: Rows
) -> None:
    """Append the block's columns to those that the rows have. filled (rows,) counts them."""
    sources, targets, _, _ = placement
    for n in range(start, stop):
        first, end, base = entries_of(block, sources[n])
        place, _, whole_base = entries_of(whole, targets[n])
        place += filled[targets[n]]
        for k in range(first, end):
            whole[2][place + k - first] = _placed(placement, column_of(block, k, base)) - whole_base
        filled[targets[n]] += end - first


@kernel
def add_block(
    start: int, stop: int, block: Rows, placement: Placement, factors: Array, whole: Rows
) -> None:
    """Add block·diag(factors), whose entries the whole has. One factor stands for all."""
    sources, targets, _, _ = placement
    for n in range(start, stop):
        first, end, base = entries_of(block, sources[n])
        place, _, whole_base = entries_of(whole, targets[n])
        for k in range(first, end):
            column = column_of(block, k, base)
            wanted = _placed(placement, column)
            while column_of(whole, place, whole_base) != wanted:
                place += np.uint32(1)
            factor = factors[column] if factors.shape[0] > 1 else factors[0]
            whole[3][place] += block[3][k] * factor
