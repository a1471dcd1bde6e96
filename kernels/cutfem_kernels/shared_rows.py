"""CSR matrices in which rows may share their entries, and the relaxation of several fields.

A matrix is (templates, indptr, indices, data). Row i has the entries of templates[i], and their
indices count from i, modulo 2³². With no templates it is a plain CSR matrix, as in `csr`.

The unknowns that lie on node n are members[starts[n] … starts[n + 1] − 1]. The inverse of their
dense block follows from inverses[places[n]] on, row by row.
"""

import numpy as np

from .jit import Array, Index, inline, kernel

Rows = tuple[Array, Array, Array, Array]
Nodes = tuple[Array, Array, Array]
"""starts, members and places."""

_ONE, _TWO, _THREE = np.uint64(1), np.uint64(2), np.uint64(3)


@inline
def entries_of(matrix: Rows, row: Index) -> tuple[Index, Index, Index]:
    """The range of a row's entries, and what their indices count from."""
    templates, indptr, _, _ = matrix
    is_shared = templates.shape[0] > 0
    template = templates[row] if is_shared else np.uint32(row)
    return indptr[template], indptr[template + np.uint32(1)], np.uint32(row * is_shared)


@inline
def column_of(matrix: Rows, entry: Index, base: Index) -> Index:
    return np.uint32(base + matrix[2][entry])


@inline
def _product(matrix: Rows, entry: Index, base: Index, x: Array) -> float:
    return matrix[3][entry] * x[column_of(matrix, entry, base)]


@inline
def _row_product(matrix: Rows, row: Index, x: Array) -> float:
    first, stop, base = entries_of(matrix, row)
    a = b = c = d = 0.0  # one sum would make each product wait for the one before
    k = np.uint64(first)
    while k + _THREE < stop:
        a += _product(matrix, k, base, x)
        b += _product(matrix, k + _ONE, base, x)
        c += _product(matrix, k + _TWO, base, x)
        d += _product(matrix, k + _THREE, base, x)
        k += _THREE + _ONE
    while k < stop:
        a += _product(matrix, k, base, x)
        k += _ONE
    return (b + c) + d + a


@kernel
def multiply(start: int, stop: int, matrix: Rows, x: Array, out: Array) -> float:
    """out = A·x on the rows start … stop − 1. Returns x·out."""
    total = 0.0
    for row in range(np.uint32(start), np.uint32(stop)):
        value = _row_product(matrix, row, x)
        out[row] = value
        total += value * x[row]
    return total


@inline
def _entry(matrix: Rows, row: Index, column: Index) -> float:
    first, stop, base = entries_of(matrix, row)
    for k in range(first, stop):
        if column_of(matrix, k, base) == column:
            return matrix[3][k]
    return 0.0


@kernel
def diagonal(start: int, stop: int, matrix: Rows, out: Array) -> None:
    for row in range(np.uint32(start), np.uint32(stop)):
        out[row] = _entry(matrix, row, row)


@kernel
def invert_nodes(
    start: int, stop: int, matrix: Rows, nodes: Nodes, work: Array, inverses: Array
) -> None:
    """By Gauss and Jordan's elimination. A singular block gets zeros. work (fields, 2·fields)."""
    starts, members, places = nodes
    for node in range(start, stop):
        size = np.int64(starts[node + 1] - starts[node])
        for i in range(size):
            for j in range(size):
                work[i, j] = _entry(matrix, members[starts[node] + i], members[starts[node] + j])
                work[i, size + j] = i == j
        is_regular = True
        for k in range(size):
            is_regular &= _eliminate(work, size, k)
        for i in range(size):
            for j in range(size):
                inverses[places[node] + i * size + j] = work[i, size + j] if is_regular else 0.0


@inline
def _eliminate(work: Array, size: Index, k: int) -> bool:
    """Make column k that of the identity. Returns False if it has no pivot."""
    pivot = k
    for i in range(k + 1, size):
        if abs(work[i, k]) > abs(work[pivot, k]):
            pivot = i
    value = work[pivot, k]
    for j in range(2 * size):
        scaled = work[pivot, j] / value
        work[pivot, j] = work[k, j]
        work[k, j] = scaled
    for i in range(size):
        factor = work[i, k] * (i != k)
        for j in range(2 * size):
            work[i, j] -= factor * work[k, j]
    return value != 0


@kernel
def relax_nodes(
    start: int,
    stop: int,
    matrix: Rows,
    nodes: Nodes,
    inverses: Array,
    b: Array,
    x: Array,
    work: Array,
    backward: bool,
) -> None:
    """Gauss-Seidel, for all unknowns of one node at a time. work (fields,)."""
    starts, members, places = nodes
    for count in range(stop - start):
        node = np.uint64(stop - 1 - count if backward else start + count)
        first = np.uint64(starts[node])
        size = starts[node + np.uint64(1)] - first
        place = np.uint64(places[node])
        if size == 1:
            row = members[first]
            x[row] += inverses[place] * (b[row] - _row_product(matrix, row, x))
            continue
        for i in range(size):
            row = members[first + i]
            work[i] = b[row] - _row_product(matrix, row, x)
        for i in range(size):
            change = 0.0
            for j in range(size):
                change += inverses[place + i * size + j] * work[j]
            x[members[first + i]] += change
