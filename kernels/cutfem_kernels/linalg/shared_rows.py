"""CSR matrices in which rows may share their entries, and the relaxation of several fields.

A matrix is (templates, indptr, indices, data). Row i has the entries of templates[i], and their
indices count from i, modulo 2³². With no templates it is a plain CSR matrix, as in `csr`.

The unknowns that lie on node n are members[starts[n] … starts[n + 1] − 1]. The inverse of their
dense block follows from inverses[places[n]] on, row by row.
"""

import numpy as np

from ..jit import Array, Index, inline, kernel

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
    return float(matrix[3][entry] * x[column_of(matrix, entry, base)])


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


@inline
def _run_products(matrix: Rows, row: Index, x: Array, out: Array) -> None:
    """out = A·x, for as many rows from this one on, which share their entries."""
    first, stop, base = entries_of(matrix, row)
    count = np.uint64(out.shape[0])
    for n in range(count):
        out[n] = 0.0
    for k in range(first, stop):
        value = matrix[3][k]
        column = np.uint64(column_of(matrix, k, base))
        for n in range(count):
            out[n] += value * x[column + n]


@inline
def _are_alike(matrix: Rows, row: Index, other: Index) -> bool:
    templates = matrix[0]
    return templates.shape[0] > 0 and templates[row] == templates[other]


@kernel
def multiply(start: int, stop: int, matrix: Rows, x: Array, out: Array) -> float:
    """out = A·x on the rows start … stop − 1. Returns x·out."""
    row = np.uint64(start)
    while row < stop:
        end = row + _ONE
        while end < stop and _are_alike(matrix, row, end):
            end += _ONE
        if end == row + _ONE:
            out[row] = _row_product(matrix, row, x)
        else:
            _run_products(matrix, row, x, out[row:end])
        row = end
    total = 0.0
    for each in range(np.uint64(start), np.uint64(stop)):
        total += out[each] * x[each]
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
    """By Gauss and Jordan's elimination. work (fields, 2·fields)."""
    starts, members, places = nodes
    for node in range(start, stop):
        size = np.int64(starts[node + 1] - starts[node])
        for i in range(size):
            for j in range(size):
                work[i, j] = _entry(matrix, members[starts[node] + i], members[starts[node] + j])
        write_inverse(work, size, inverses[places[node] :])


@inline
def write_inverse(work: Array, size: Index, out: Array) -> None:
    """Row by row, of the first `size` columns of `work`. A singular matrix gets zeros."""
    for i in range(size):
        for j in range(size):
            work[i, size + j] = i == j
    is_regular = True
    for k in range(size):
        is_regular &= _eliminate(work, size, k)
    for i in range(size):
        for j in range(size):
            out[i * size + j] = work[i, size + j] if is_regular else 0.0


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
    """Gauss-Seidel, for all unknowns of one node at a time. work (fields or more,)."""
    starts, members, places = nodes
    step = -1 if backward else 1
    node = stop - 1 if backward else start
    while start <= node < stop:
        first = np.uint64(starts[np.uint64(node)])
        size = starts[np.uint64(node + 1)] - first
        place = np.uint64(places[np.uint64(node)])
        count = 1
        if size == 1:
            row = members[first]
            most = min(node - start + 1 if backward else stop - node, work.shape[0])
            count = _run_length(matrix, nodes, node, step, most)
            if count == 1:
                x[row] += inverses[place] * (b[row] - _row_product(matrix, row, x))
            else:
                _relax_run(matrix, row, step, inverses[place], b, x, work[:count])
        else:
            for i in range(size):
                row = members[first + i]
                work[i] = b[row] - _row_product(matrix, row, x)
            for i in range(size):
                change = 0.0
                for j in range(size):
                    change += inverses[place + i * size + j] * work[j]
                x[members[first + i]] += change
        node += step * count


@inline
def _run_length(matrix: Rows, nodes: Nodes, node: Index, step: Index, most: Index) -> int:
    """How many nodes from this one on have one unknown each, and share its entries."""
    starts, members, _ = nodes
    row = members[starts[np.uint64(node)]]
    count = 1
    while count < most:
        other = np.uint64(node + step * count)
        is_alone = starts[other + _ONE] - starts[other] == 1
        if not (is_alone and _are_alike(matrix, row, members[starts[other]])):
            break
        count += 1
    return count


@inline
def _relax_run(
    matrix: Rows, row: Index, step: Index, inverse: float, b: Array, x: Array, products: Array
) -> None:
    """Of all that a row of a run is coupled to, only the one before it has changed meanwhile."""
    count = products.shape[0]
    lowest = np.int64(row) - (count - 1) * (step < 0)
    _run_products(matrix, np.uint32(lowest), x, products)
    coupling = inverse * _entry(matrix, row, np.uint32(np.int64(row) - step))
    change = 0.0
    for n in range(count):
        place = np.uint64(n if step > 0 else count - 1 - n)
        own = np.uint64(lowest) + place
        change = inverse * (b[own] - products[place]) - coupling * change
        x[own] += change


@kernel
def share_runs(
    start: int, stop: int, listed: Rows, runs: tuple[Array, Array, Array], leads: Array, out: Rows
) -> None:
    """Fill the templates start … stop − 1, whose first rows are the `leads`.

    `runs` has the run of each template or −1, their columns (runs, n), and the values (n,).
    """
    of_templates, columns, values = runs
    _, indptr, indices, data = out
    for template in range(start, stop):
        row = leads[template]
        run = of_templates[template]
        first = listed[1][row]
        for k in range(np.int64(indptr[template + 1] - indptr[template])):
            column = np.int64(listed[2][first + k] if run < 0 else columns[run, k])
            indices[indptr[template] + k] = np.uint32(column - row)
            data[indptr[template] + k] = listed[3][first + k] if run < 0 else values[k]
