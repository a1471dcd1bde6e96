"""The smoother, the transfers and the Galerkin product of the geometric multigrid.

Prolongation is P = diag(weights)·M, where row i of M sums the coarse nodes parents[i]. An empty
`weights` stands for ones. Each kernel works on the rows start … stop.
"""

import numpy as np

from .csr import row_product
from .jit import Array, kernel


@kernel
def gauss_seidel(
    start: int,
    stop: int,
    indptr: Array,
    indices: Array,
    data: Array,
    inverse: Array,
    b: Array,
    x: Array,
    backward: bool,
) -> None:
    """x_i += inverse_i·(b − A·x)_i, row after row."""
    for count in range(stop - start):
        row = np.uint32(stop - 1 - count if backward else start + count)
        x[row] += inverse[row] * (b[row] - row_product(indptr, indices, data, row, x))


@kernel
def find_pairs(
    start: int, stop: int, indptr: Array, indices: Array, data: Array, inverse: Array, out: Array
) -> int:
    """Write (i, place of a_ij) for i < j with a_ij > 0.8·√(a_ii·a_jj), and return the count."""
    count = 0
    for row in range(start, stop):
        for k in range(indptr[row], indptr[row + 1]):
            a, j = data[k], indices[k]
            if (a * inverse[row]) * (abs(a) * inverse[j]) > 0.64 and j > row:
                out[count, 0], out[count, 1] = row, k
                count += 1
                break
    return count


@kernel
def relax_pairs(
    pairs: Array, indptr: Array, indices: Array, data: Array, inverse: Array, b: Array, x: Array
) -> None:
    """Gauss-Seidel on the 2 × 2 blocks of `find_pairs`, damped enough for singular ones."""
    for pair in range(pairs.shape[0]):
        i, j, a = pairs[pair, 0], indices[pairs[pair, 1]], data[pairs[pair, 1]] * (1 - 1e-6)
        r = inverse[i] * (b[i] - row_product(indptr, indices, data, i, x))
        s = inverse[j] * (b[j] - row_product(indptr, indices, data, j, x))
        p, q = a * inverse[i], a * inverse[j]
        x[i] += (r - p * s) / (1 - p * q)
        x[j] += (s - q * r) / (1 - p * q)


@kernel
def restrict(
    start: int, stop: int, parents: Array, weights: Array, r: Array, plain: Array, weighted: Array
) -> None:
    """plain += Mᵀr and weighted += Mᵀ·diag(weights)·r."""
    for row in range(np.uint32(start), np.uint32(stop)):
        for m in range(parents.shape[1]):
            plain[parents[row, m]] += r[row]
            if weights.shape[0]:
                weighted[parents[row, m]] += weights[row] * r[row]


@kernel
def prolong(
    start: int, stop: int, parents: Array, weights: Array, plain: Array, weighted: Array, x: Array
) -> None:
    """x = M·plain + diag(weights)·M·weighted."""
    for row in range(np.uint32(start), np.uint32(stop)):
        total = 0.0
        for m in range(parents.shape[1]):
            total += plain[parents[row, m]]
            if weights.shape[0]:
                total += weights[row] * weighted[parents[row, m]]
        x[row] = total


@kernel
def galerkin(
    start: int,
    stop: int,
    indptr: Array,
    indices: Array,
    data: Array,
    parents: Array,
    weights: Array,
    codes: Array,
    first: int,
    sums: Array,
    columns: Array,
) -> None:
    """Add these rows' share of PᵀAP to the stencils of the coarse rows first … first + len(sums).

    The entry (I, J) goes to slot codes[J] − codes[I] + slots/2 of sums and columns (rows, slots).
    """
    middle = sums.shape[1] // 2
    for row in range(start, stop):
        for m in range(parents.shape[1]):
            parent = parents[row, m]
            local = parent - first
            if local < 0 or local >= sums.shape[0]:
                continue
            offset = middle - codes[parent]
            scale = weights[row] if weights.shape[0] else 1.0
            for k in range(indptr[row], indptr[row + 1]):
                j = indices[k]
                value = scale * data[k] * (weights[j] if weights.shape[0] else 1.0)
                for n in range(parents.shape[1]):
                    column = parents[j, n]
                    sums[local, offset + codes[column]] += value
                    columns[local, offset + codes[column]] = column
