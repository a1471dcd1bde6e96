"""Matrices over several fields on the same unknowns, given block by block."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cutfem_kernels import blocks as kernels
from cutfem_kernels.jit import Array

from ..runtime import memory, threads
from ..runtime.errors import ComputationError
from .lu import LU, RELATIVE_SIZE
from .ordering import Ordering
from .sparse import Sparse


@dataclass(frozen=True)
class Block:
    """matrix·diag(factors), from the field `column` to the field `row`. Blocks add up."""

    row: int
    column: int
    matrix: Sparse
    factors: float | Array = 1.0


class BlockFactor:
    """The LU factorization of one such matrix after another. Each replaces the one before."""

    def __init__(self, keys: Array, fields: int) -> None:
        """`keys` are the positions of the unknowns."""
        self._keys = keys
        self._fields = fields
        self._ordered: tuple[Array, Ordering] | None = None
        self._factor: LU | None = None

    def factorize(self, blocks: Sequence[Block]) -> None:
        self._factor = None
        pattern = _common_pattern([block.matrix for block in blocks])
        matrix = _interleaved(blocks, pattern, self._fields)
        if self._ordered is None or not np.array_equal(self._ordered[0], pattern.indices):
            ordering = Ordering.of(matrix, np.repeat(self._keys, self._fields))
            _check_memory(RELATIVE_SIZE * ordering.bytes)
            self._ordered = pattern.indices, ordering
        self._factor = LU(matrix, self._ordered[1])

    def solve(self, b: Array) -> Array:
        """For b of shape (fields, unknowns)."""
        assert self._factor is not None
        x = b.T.flatten()
        return np.ascontiguousarray(self._factor.solve(x, x).reshape(-1, self._fields).T)


def _common_pattern(matrices: Sequence[Sparse]) -> Sparse:
    different: list[Sparse] = []
    for matrix in matrices:
        if not any(np.array_equal(matrix.indices, other.indices) for other in different):
            different.append(matrix)
    if len(different) == 1:
        return different[0]
    first, *others = (each.with_data(np.ones(each.entries)).to_scipy() for each in different)
    union = sum(others, first)
    return Sparse(union.indptr.astype(np.uint32), union.indices.astype(np.uint32), union.data)


def _interleaved(blocks: Sequence[Block], pattern: Sparse, fields: int) -> Sparse:
    entries = fields**2 * pattern.entries
    if entries >= 2**32:
        raise ComputationError("the matrix has over 2³² entries. Use fewer cells.")
    indptr = np.empty(fields * pattern.size + 1, np.uint32)
    whole = Sparse(indptr, np.empty(entries, np.uint32), np.zeros(entries))
    kernels.lay_out(pattern.indptr, pattern.indices, fields, whole.indptr, whole.indices)
    all_factors = [np.full(pattern.size, block.factors, float) for block in blocks]

    def add(rows: threads.Span) -> None:
        for block, factors in zip(blocks, all_factors, strict=True):
            place = fields, block.row, block.column
            kernels.add_block(*rows, block.matrix.arrays, factors, *place, whole.arrays)

    threads.each(add, pattern.spans)
    return whole


def _check_memory(need: float) -> None:
    room = memory.available_bytes()
    if need > room:
        raise ComputationError(
            f"the factorization of the coupled species needs about {memory.size_text(need)} of "
            f"memory, and {memory.size_text(room)} is available. Use fewer cells."
        )
