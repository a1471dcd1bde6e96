"""The smoother, the transfers and the Galerkin product of the geometric multigrid.

Prolongation is P = diag(weights)·M, where row i of M sums the coarse nodes parents[i]. An empty
`weights` stands for ones. Each kernel works on the rows start … stop.

A is a CSR matrix as in `csr`, and inverse (rows,) has 1/a_ii. parents (rows, ratio), where
the ratio is len(size) if there is a `size`.
"""

import numpy as np

from ..jit import Array, Size, kernel
from .csr import row_product

# Weakens the coupling of a pair, which keeps a singular block invertible.
_PAIR_DAMPING = 1 - 1e-6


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
    """x_i += inverse_i·(b − A·x)_i, row after row. b and x (rows,)."""
    for count in range(stop - start):
        row = np.uint32(stop - 1 - count if backward else start + count)
        x[row] += inverse[row] * (b[row] - row_product(indptr, indices, data, row, x))


@kernel
def find_twins(
    start: int,
    stop: int,
    indptr: Array,
    indices: Array,
    data: Array,
    inverse: Array,
    likeness: float,
    out: Array,
) -> int:
    """Write pairs (i, j) with i < j and a_ij·|a_ij| > likeness·a_ii·a_jj, and return the count.

    A row gives at most one pair. out (stop − start, 2).
    """
    count = 0
    for row in range(start, stop):
        for k in range(indptr[row], indptr[row + 1]):
            a = data[k]
            j = indices[k]
            if (a * inverse[row]) * (abs(a) * inverse[j]) > likeness and j > row:
                out[count, 0] = row
                out[count, 1] = j
                count += 1
                break
    return count


@kernel
def relax_pairs(
    pairs: Array, indptr: Array, indices: Array, data: Array, blocks: Array, b: Array, x: Array
) -> None:
    """(x_i, x_j) += B⁻¹·(b − A·x)_(i, j), for each of the pairs (count, 2) and its 2 × 2 block B.

    The matrix has only the rows of the pairs, in their order. blocks (count, 3) has 1/a_ii, 1/a_jj
    and a_ij.
    """
    for pair in range(pairs.shape[0]):
        i = pairs[pair, 0]
        j = pairs[pair, 1]
        r = blocks[pair, 0] * (b[i] - row_product(indptr, indices, data, 2 * pair, x))
        s = blocks[pair, 1] * (b[j] - row_product(indptr, indices, data, 2 * pair + 1, x))
        p = _PAIR_DAMPING * blocks[pair, 2] * blocks[pair, 0]
        q = _PAIR_DAMPING * blocks[pair, 2] * blocks[pair, 1]
        x[i] += (r - p * s) / (1 - p * q)
        x[j] += (s - q * r) / (1 - p * q)


@kernel
def restrict(
    start: int,
    stop: int,
    size: Size,
    parents: Array,
    weights: Array,
    r: Array,
    plain: Array,
    weighted: Array,
) -> None:
    """plain += Mᵀr and weighted += Mᵀ·diag(weights)·r. r (rows,); the others (coarse rows,)."""
    for row in range(np.uint32(start), np.uint32(stop)):
        value = r[row]
        for m in range(len(size)):
            plain[parents[row, m]] += value
        if weights.shape[0]:
            value *= weights[row]
            for m in range(len(size)):
                weighted[parents[row, m]] += value


@kernel
def prolong(
    start: int,
    stop: int,
    size: Size,
    parents: Array,
    weights: Array,
    plain: Array,
    weighted: Array,
    x: Array,
) -> None:
    """x = M·plain + diag(weights)·M·weighted. x (rows,); the others (coarse rows,)."""
    for row in range(np.uint32(start), np.uint32(stop)):
        total = 0.0
        for m in range(len(size)):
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
