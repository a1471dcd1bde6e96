"""The small dense systems that couple the species at each node."""

import math

from .jit import Array, kernel


@kernel
def solve_at_nodes(
    start: int, stop: int, jacobian: Array, scale: float, work: Array, x: Array
) -> float:
    """x[:, n] ← (I − scale·jacobian[:, :, n])⁻¹·x[:, n]. Returns the least determinant.

    jacobian (species, species, nodes); x (species, nodes); work (species, species).
    """
    size, least = x.shape[0], math.inf
    for n in range(start, stop):
        for i in range(size):
            for j in range(size):
                work[i, j] = (i == j) - scale * jacobian[i, j, n]
        determinant = 1.0
        for k in range(size):
            pivot = k
            for i in range(k + 1, size):
                pivot = i if abs(work[i, k]) > abs(work[pivot, k]) else pivot
            if pivot != k:
                determinant = -determinant
                x[k, n], x[pivot, n] = x[pivot, n], x[k, n]
                for j in range(k, size):
                    work[k, j], work[pivot, j] = work[pivot, j], work[k, j]
            determinant *= work[k, k]
            for i in range(k + 1, size):
                factor = work[i, k] / work[k, k]
                x[i, n] -= factor * x[k, n]
                for j in range(k + 1, size):
                    work[i, j] -= factor * work[k, j]
        for k in range(size - 1, -1, -1):
            for j in range(k + 1, size):
                x[k, n] -= work[k, j] * x[j, n]
            x[k, n] /= work[k, k]
        least = min(least, determinant)
    return least
