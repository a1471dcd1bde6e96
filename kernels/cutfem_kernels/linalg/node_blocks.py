"""Matrices of k fields on the same nodes: a CSR pattern of the nodes, with a block for each entry.

A matrix is (indptr, indices, data), with data (entries, k·k) and each block row by row. Vectors
are (nodes·k,), node by node. k is len(size), and each kernel works on the nodes start … stop.
"""

import numpy as np

from ..intrinsics import local_floats, prefetch
from ..jit import Array, Index, Size, inline, kernel
from .shared_rows import write_inverse

Blocks = tuple[Array, Array, Array]


_AHEAD = 96  # entries that are fetched before they are needed


@inline
def _add_product(k: int, matrix: Blocks, entry: Index, x: Array, out: Array) -> None:
    """out (k,) += this entry's block times its node's part of x."""
    _, indices, data = matrix
    column = np.uint64(k) * indices[np.uint64(entry)]
    for i in range(k):
        total = 0.0
        for j in range(k):
            total += data[np.uint64(entry), k * i + j] * x[column + np.uint64(j)]
        out[i] += total


@kernel
def multiply(start: int, stop: int, size: Size, matrix: Blocks, x: Array, out: Array) -> float:
    """out = A·x. Returns x·out."""
    k = len(size)
    rows = local_floats(size)
    total = 0.0
    for node in range(np.uint32(start), np.uint32(stop)):
        for i in range(k):
            rows[i] = 0.0
        for entry in range(matrix[0][node], matrix[0][node + np.uint32(1)]):
            prefetch(matrix[2], k * k * (entry + _AHEAD))
            _add_product(k, matrix, entry, x, rows)
        for i in range(k):
            row = np.uint64(k * node + i)
            out[row] = rows[i]
            total += rows[i] * x[row]
    return total


@kernel
def gauss_seidel(
    start: int,
    stop: int,
    size: Size,
    matrix: Blocks,
    diagonal: Array,
    inverses: Array,
    b: Array,
    x: Array,
    backward: bool,
) -> None:
    """For all fields of a node at once.

    diagonal (nodes,) has the entries on it, and inverses (nodes, k·k) those of their blocks. A row
    is summed from its diagonal round to the node that has just changed, which it must wait for.
    """
    step = -1 if backward else 1
    k = len(size)
    rows = local_floats(size)
    for count in range(stop - start):
        node = np.uint32(stop - 1 - count if backward else start + count)
        for i in range(k):
            rows[i] = -b[np.uint64(k * node + i)]
        first, last = np.int64(matrix[0][node]), np.int64(matrix[0][node + np.uint32(1)]) - 1
        turn, again = (first, last) if backward else (last, first)
        entry = diagonal[node]
        for _ in range(last - first + 1):
            prefetch(matrix[2], k * k * (entry + step * _AHEAD))
            _add_product(k, matrix, entry, x, rows)
            entry = again if entry == turn else entry + step
        for i in range(k):
            change = 0.0
            for j in range(k):
                change += inverses[node, k * i + j] * rows[j]
            x[np.uint64(k * node + i)] -= change


@kernel
def invert(blocks: Array, work: Array, out: Array) -> None:
    """out (count, k·k) = the inverses of blocks (count, k, k). work (k, 2·k)."""
    k = blocks.shape[1]
    for node in range(blocks.shape[0]):
        for i in range(k):
            for j in range(k):
                work[i, j] = blocks[node, i, j]
        write_inverse(work, k, out[node])


@kernel
def add_field(
    start: int, stop: int, source: Blocks, factors: Array, place: int, matrix: Blocks
) -> None:
    """Add a CSR matrix times diag(factors) at one place of the blocks, whose pattern holds its own.

    factors (nodes,), or (1,) for a number.
    """
    indptr, indices, data = matrix
    for node in range(start, stop):
        entry = np.uint64(indptr[node])
        for own in range(source[0][node], source[0][node + 1]):
            column = source[1][own]
            while indices[entry] != column:
                entry += np.uint64(1)
            data[entry, place] += source[2][own] * factors[column if factors.shape[0] > 1 else 0]


@kernel
def galerkin(
    start: int,
    stop: int,
    area: Size,
    children: tuple[Array, Array],
    parents: Array,
    weights: Array,
    fine: Blocks,
    entries: Array,
    coarse: Blocks,
) -> None:
    """Add PᵀAP to these coarse nodes' rows, with P as in `multigrid`. len(area) is k·k.

    `children` groups the fine nodes by their parents. entries (coarse nodes,) is work space.
    """
    starts, members = children
    block = local_floats(area)
    for node in range(start, stop):
        for entry in range(coarse[0][node], coarse[0][node + 1]):
            entries[coarse[1][entry]] = entry
        for child in members[starts[node] : starts[node + 1]]:
            for entry in range(np.uint64(fine[0][child]), np.uint64(fine[0][child + 1])):
                other = fine[1][entry]
                weight = weights[child] * weights[other] if weights.shape[0] else 1.0
                for place in range(len(area)):
                    block[place] = weight * fine[2][entry, place]
                for m in range(parents.shape[1]):
                    target = entries[parents[other, m]]
                    for place in range(len(area)):
                        coarse[2][target, place] += block[place]
