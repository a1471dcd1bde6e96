"""Matrices over several fields, given block by block. The fields' unknowns follow each other."""

import dataclasses
import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from cutfem_kernels.jit import Array
from cutfem_kernels.linalg import blocks as kernels

from ..runtime import threads
from .shared_rows import SharedRows, rows_of
from .sparse import Sparse, check_entries

_SAME = np.empty(0, np.uint32)
_ROWS = 8192  # that one thread takes at a time


@dataclass(frozen=True)
class Block:
    """matrix·diag(factors), from the field `column` to the field `row`. Blocks add up."""

    row: int
    column: int
    matrix: Sparse | SharedRows
    """Its pattern is symmetric."""
    factors: float | Array = 1.0
    row_unknowns: Array | None = None
    """If the matrix is for only some unknowns of that field, those. They may repeat."""
    column_unknowns: Array | None = None

    @property
    def is_whole(self) -> bool:
        return self.row_unknowns is None and self.column_unknowns is None

    def mirrored(self) -> "Block":
        return Block(
            self.column, self.row, self.matrix, 0.0, self.column_unknowns, self.row_unknowns
        )


def joined(blocks: Sequence[Block], sizes: Sequence[int]) -> Sparse | SharedRows:
    """One matrix with a symmetric pattern, for fields of these sizes.

    A whole block's pattern must hold those of the blocks for only some of the same unknowns.
    """
    blocks, mirrors = _with_parts_merged(blocks, sizes)
    starts = np.cumsum([0, *sizes]).tolist()
    sharing = [_shared_by_all(blocks, field) for field in range(len(sizes))]
    leads = [
        np.arange(size, dtype=np.uint32) if shared is None else shared.leads
        for size, shared in zip(sizes, sharing, strict=True)
    ]

    def placement(block: Block) -> kernels.Placement:
        sources = targets = leads[block.row]
        if not block.is_whole:
            sources = np.arange(block.matrix.size, dtype=np.uint32)
            targets = sources if block.row_unknowns is None else block.row_unknowns
        columns = _SAME if block.column_unknowns is None else block.column_unknowns
        return sources, targets + np.uint32(starts[block.row]), starts[block.column], columns

    patterns = [(block, placement(block)) for block in _patterns([*blocks, *mirrors])]
    whole = _empty(patterns, sharing, starts)
    rows = rows_of(whole)
    filled = np.zeros(starts[-1], np.uint32)
    for block, place in patterns:
        _on_all_rows(kernels.write_columns, block, place, filled, rows)
    for block in blocks:
        factors = np.array(block.factors, float, ndmin=1)
        _on_all_rows(kernels.add_block, block, placement(block), factors, rows)
    return whole


def _with_parts_merged(
    blocks: Sequence[Block], sizes: Sequence[int]
) -> tuple[list[Block], list[Block]]:
    """The blocks as the kernels can place them, and their mirror images.

    Those need unknowns that ascend, and the same ones in all blocks of a pair of fields unless one
    is whole. The parts of any other pair are summed up first.
    """
    by_pair: dict[tuple[int, ...], list[Block]] = {}
    for block in blocks:
        by_pair.setdefault(tuple(sorted([block.row, block.column])), []).append(block)
    found: list[Block] = []
    mirrors: list[Block] = []
    for (low, high), group in by_pair.items():
        parts = [each for each in group if not each.is_whole]
        ends = [(k.row_unknowns, k.column_unknowns)[:: 1 if k.row == low else -1] for k in parts]
        lists = {id(each): each for pair in ends for each in pair if each is not None}
        ascend = all((each[1:] > each[:-1]).all() for each in lists.values())
        are_alike = len({tuple(map(id, pair)) for pair in ends}) < 2 or len(parts) < len(group)
        if not (ascend and are_alike):
            group = [each for each in group if each.is_whole]
            found += _merged(parts, low, high, sizes)
        found += group
        mirrors += map(Block.mirrored, group)
    return found, mirrors


def _merged(parts: Sequence[Block], low: int, high: int, sizes: Sequence[int]) -> list[Block]:
    """Their sums from one field to the other and back, whose patterns mirror each other."""
    from scipy.sparse import coo_array  # slow to import

    lows, highs, values = [], [], []
    for part in parts:
        matrix = part.matrix.to_sparse()
        rows, columns = np.arange(matrix.size).repeat(np.diff(matrix.indptr)), matrix.indices
        data = matrix.data * np.take(part.factors, columns, mode="clip")
        rows = rows if part.row_unknowns is None else part.row_unknowns[rows]
        columns = columns if part.column_unknowns is None else part.column_unknowns[columns]
        is_forth = part.row == low
        lows.append(rows if is_forth else columns)
        highs.append(columns if is_forth else rows)
        values.append(data if is_forth else 1j * data)  # so that both ways share one pattern
    places = np.concatenate(lows), np.concatenate(highs)
    total = coo_array((np.concatenate(values) + 0j, places), (sizes[low], sizes[high])).tocsr()
    ways = [(low, high, total, np.real), (high, low, total.T.tocsr(), np.imag)]
    found = []
    for row, column, matrix, part_of in ways[: 1 + (low != high)]:
        used = np.flatnonzero(np.diff(matrix.indptr)).astype(np.uint32)
        indptr = np.append(matrix.indptr[used], matrix.nnz).astype(np.uint32)
        summed = Sparse(indptr, matrix.indices.astype(np.uint32), part_of(matrix.data).copy())
        found.append(Block(row, column, summed, 1.0, used))
    return found


def _on_all_rows(
    kernel: Callable[..., None], block: Block, placement: kernels.Placement, *more: object
) -> None:
    arguments = rows_of(block.matrix), placement, *more
    threads.each(lambda span: kernel(*span, *arguments), threads.spans(len(placement[0]), _ROWS))


def _shared_by_all(blocks: Sequence[Block], field: int) -> SharedRows | None:
    """A matrix whose rows are shared just as those of this field can be."""
    whole = [block for block in blocks if block.row == field and block.is_whole]
    if all(isinstance(each.matrix, SharedRows) and np.size(each.factors) == 1 for each in whole):
        return next((each.matrix for each in whole if isinstance(each.matrix, SharedRows)), None)
    return None


def _patterns(blocks: Sequence[Block]) -> list[Block]:
    """One block for each pair of fields that are coupled either way, in their order."""

    def pair(block: Block) -> tuple[int, int]:
        return block.row, block.column

    found = []
    for _, group in itertools.groupby(sorted(blocks, key=pair), pair):
        members = list(group)
        members = [block for block in members if block.is_whole] or members
        matrix = common_pattern([block.matrix for block in members])
        found.append(dataclasses.replace(members[0], matrix=matrix))
    return found


def common_pattern(matrices: Sequence[Sparse | SharedRows]) -> Sparse | SharedRows:
    different: list[Sparse | SharedRows] = []
    for matrix in matrices:
        indices = rows_of(matrix)[2]
        others = [rows_of(other)[2] for other in different]
        if not any(indices is other or np.array_equal(indices, other) for other in others):
            different.append(matrix)
    if len(different) == 1:
        return different[0]
    plain = [each.to_sparse() for each in different]
    first, *rest = (each.with_data(np.ones(each.entries)).to_scipy() for each in plain)
    union = sum(rest, first)
    return Sparse(union.indptr.astype(np.uint32), union.indices.astype(np.uint32), union.data)


def _empty(
    patterns: Sequence[tuple[Block, kernels.Placement]],
    sharing: Sequence[SharedRows | None],
    starts: Sequence[int],
) -> Sparse | SharedRows:
    """A matrix of zeros with room for the patterns' entries. Its columns are not yet written."""
    lengths = np.zeros(starts[-1], np.uint32)
    for block, (sources, targets, _, _) in patterns:
        templates, indptr, _, _ = rows_of(block.matrix)
        lengths[targets] += np.diff(indptr)[templates[sources] if len(templates) else sources]
    is_lead = np.ones(starts[-1], bool)
    for shared, start in zip(sharing, starts, strict=False):
        if shared is not None:
            is_lead[start : start + shared.size] = False
            is_lead[start + shared.leads] = True

    indptr = np.append(0, np.cumsum(lengths[is_lead], dtype=np.int64))
    check_entries(indptr[-1])
    rows = Sparse(indptr.astype(np.uint32), np.empty(indptr[-1], np.uint32), np.zeros(indptr[-1]))
    if is_lead.all():
        return rows
    return SharedRows(np.cumsum(is_lead, dtype=np.uint32) - np.uint32(1), rows)
