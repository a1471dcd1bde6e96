"""Products with the rows start … stop of a CSR matrix, and the Krylov methods' vector updates.

A is given by indptr (rows + 1,), indices (entries,) and data (entries,). Vectors are (rows,).
"""

import numpy as np

from ..jit import Array, Index, inline, kernel, reduction
from ..octets import WIDTH, less, load, store, zeros


@inline
def row_product(indptr: Array, indices: Array, data: Array, row: Index, x: Array) -> float:
    """(A·x)[row]."""
    total = 0.0
    for k in range(indptr[row], indptr[row + 1]):
        total += data[k] * x[indices[k]]
    return total


@kernel
def multiply(
    start: int, stop: int, indptr: Array, indices: Array, data: Array, x: Array, out: Array
) -> float:
    """out = A·x. Returns x·out."""
    total = 0.0
    for row in range(start, stop):
        value = row_product(indptr, indices, data, row, x)
        out[row] = value
        total += value * x[row]
    return total


@kernel
def multiply_block(
    start: int, stop: int, indptr: Array, indices: Array, data: Array, x: Array, out: Array
) -> None:
    """out = A·x, for x and out (rows, columns)."""
    for row in range(start, stop):
        if x.shape[1] == WIDTH:
            total = zeros()
            for k in range(indptr[row], indptr[row + 1]):
                total = less(total, -data[k], load(x, indices[k]))
            store(out, row, total)
            continue
        for c in range(x.shape[1]):
            out[row, c] = 0.0
        for k in range(indptr[row], indptr[row + 1]):
            value = data[k]
            column = indices[k]
            for c in range(x.shape[1]):
                out[row, c] += value * x[column, c]


@kernel
def diagonal(start: int, stop: int, indptr: Array, indices: Array, data: Array, out: Array) -> None:
    """out[i] = a_ii, which is zero if it is not stored."""
    for row in range(start, stop):
        value = 0.0
        for k in range(indptr[row], indptr[row + 1]):
            value += data[k] if indices[k] == row else 0.0
        out[row] = value


@reduction
def dot(x: Array, y: Array) -> float:
    """x·y."""
    total = 0.0
    for i in range(x.shape[0]):
        total += x[i] * y[i]
    return total


@reduction
def two_dots(x: Array, y: Array, z: Array) -> tuple[float, float]:
    """x·y and x·z."""
    first = second = 0.0
    for i in range(x.shape[0]):
        first += x[i] * y[i]
        second += x[i] * z[i]
    return first, second


@reduction
def advance(step: float, p: Array, q: Array, x: Array, r: Array) -> float:
    """x += step·p and r −= step·q. Returns r·r."""
    total = 0.0
    for i in range(x.shape[0]):
        x[i] += step * p[i]
        r[i] -= step * q[i]
        total += r[i] * r[i]
    return total


@kernel
def combine(a: float, x: Array, b: float, y: Array) -> None:
    """y = a·x + b·y."""
    for i in range(x.shape[0]):
        y[i] = a * x[i] + b * y[i]


@kernel
def add_within(
    narrow: tuple[Array, Array, Array], scale: float, wide: tuple[Array, Array, Array]
) -> None:
    """wide += scale·narrow, for sorted (indptr, indices, data) whose patterns nest."""
    narrow_indptr, narrow_indices, narrow_data = narrow
    wide_indptr, wide_indices, wide_data = wide
    for row in range(narrow_indptr.shape[0] - 1):
        place = np.int64(wide_indptr[row])
        for k in range(narrow_indptr[row], narrow_indptr[row + 1]):
            while wide_indices[place] != narrow_indices[k]:
                place += 1
            wide_data[place] += scale * narrow_data[k]


@reduction
def lanczos_step(beta: float, w: Array, current: Array, previous: Array) -> tuple[float, float]:
    """Given w = A·current, overwrite `previous` with the next Lanczos vector. Returns α and β.

    With v = w − beta·previous: α = v·current, β = |v − α·current|, next = (v − α·current)/β.
    """
    alpha = squares = 0.0
    for i in range(w.shape[0]):
        previous[i] = w[i] - beta * previous[i]
        alpha += previous[i] * current[i]
    for i in range(w.shape[0]):
        previous[i] -= alpha * current[i]
        squares += previous[i] * previous[i]
    norm = squares**0.5
    scale = 1.0 / norm if norm > 0.0 else 0.0
    for i in range(w.shape[0]):
        previous[i] *= scale
    return alpha, norm


@kernel
def equilibrate(
    start: int,
    stop: int,
    indptr: Array,
    indices: Array,
    data: Array,
    column_scales: Array,
    row_scales: Array,
    out: Array,
) -> None:
    """out = row_scales[i]·a_ij·column_scales[j], with the row_scales that make 1 the largest.

    That of a row of zeros is 0.
    """
    for row in range(start, stop):
        largest = 0.0
        for k in range(indptr[row], indptr[row + 1]):
            out[k] = data[k] * column_scales[indices[k]]
            largest = max(largest, abs(out[k]))
        row_scales[row] = 1.0 / largest if largest > 0.0 else 0.0
        for k in range(indptr[row], indptr[row + 1]):
            out[k] *= row_scales[row]
