"""Matrices of k fields on the same nodes: a CSR pattern of the nodes, with a block for each entry.

A matrix is (indptr, indices, data), with data (entries, k·k) and each block row by row. Vectors
are (nodes·k,), node by node. k is len(size), and k·k is len(area). Each kernel works on the nodes
start … stop.
"""

import numpy as np

from ..intrinsics import add_block_products, local_floats, prefetch
from ..jit import Array, Size, inline, kernel
from .shared_rows import write_inverse

Blocks = tuple[Array, Array, Array]


_AHEAD = 96  # entries that are fetched before they are needed


@inline
def _row_sum(k: int, products: Array, i: int) -> float:
    """Of row i of a block, which is then cleared."""
    total = 0.0
    for j in range(k):
        total += products[k * i + j]
        products[k * i + j] = 0.0
    return total


@kernel
def multiply(
    start: int, stop: int, size: Size, area: Size, matrix: Blocks, x: Array, out: Array
) -> float:
    """out = A·x. Returns x·out."""
    indptr, indices, data = matrix
    k = len(size)
    products = local_floats(area)
    for place in range(k * k):
        products[place] = 0.0
    total = 0.0
    for node in range(np.uint32(start), np.uint32(stop)):
        for entry in range(indptr[node], indptr[node + np.uint32(1)]):
            prefetch(data, k * k * (entry + _AHEAD))
            add_block_products(size, data, entry, x, indices[entry], products)
        for i in range(k):
            row = np.uint64(k * node + i)
            out[row] = value = _row_sum(k, products, i)
            total += value * x[row]
    return total


@kernel
def gauss_seidel(
    start: int,
    stop: int,
    size: Size,
    area: Size,
    matrix: Blocks,
    diagonal: Array,
    inverses: Array,
    b: Array,
    x: Array,
    backward: bool,
) -> None:
    """One sweep of Gauss-Seidel for A·x = b, which solves for all fields of a node at once.

    diagonal (nodes,) has the entries on it, and inverses (nodes, k·k) those of their blocks. A row
    is summed from its diagonal round to the node that has just changed, which it must wait for.
    """
    indptr, indices, data = matrix
    step = -1 if backward else 1
    k = len(size)
    rows = local_floats(size)
    products = local_floats(area)
    for place in range(k * k):
        products[place] = 0.0
    for count in range(stop - start):
        node = np.uint32(stop - 1 - count if backward else start + count)
        first, last = np.int64(indptr[node]), np.int64(indptr[node + np.uint32(1)]) - 1
        turn, again = (first, last) if backward else (last, first)
        entry = diagonal[node]
        for _ in range(last - first + 1):
            prefetch(data, k * k * (entry + step * _AHEAD))
            add_block_products(size, data, entry, x, indices[np.uint64(entry)], products)
            entry = again if entry == turn else entry + step
        for i in range(k):
            rows[i] = _row_sum(k, products, i) - b[np.uint64(k * node + i)]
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
    """Add PᵀAP to these coarse nodes' rows, with P as in `multigrid`.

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
