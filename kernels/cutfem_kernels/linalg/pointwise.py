"""The small dense matrices that couple the species at each node.

jacobian (species, species, nodes) is J = ∂R/∂c. Each kernel works on the nodes start … stop − 1.
"""

from ..jit import Array, inline, kernel

_SMALL_PIVOT = 0.01  # the diagonal has no unit, and is 1 for a short step


@kernel
def solve_at_nodes(
    start: int, stop: int, jacobian: Array, scale: float, work: Array, x: Array
) -> None:
    """x[:, n] ← (I − scale·J)⁻¹·x[:, n], by Gaussian elimination.

    x (species, nodes); work (species, species).
    """
    size = x.shape[0]
    for n in range(start, stop):
        for i in range(size):
            for j in range(size):
                work[i, j] = (i == j) - scale * jacobian[i, j, n]
        for k in range(size):
            _bring_up_pivot(work, x, n, k)
            for i in range(k + 1, size):
                factor = work[i, k] / work[k, k]
                x[i, n] -= factor * x[k, n]
                for j in range(k + 1, size):
                    work[i, j] -= factor * work[k, j]
        for k in range(size - 1, -1, -1):
            for j in range(k + 1, size):
                x[k, n] -= work[k, j] * x[j, n]
            x[k, n] /= work[k, k]


@inline
def _bring_up_pivot(work: Array, x: Array, n: int, k: int) -> None:
    """If the pivot is small, swap row k with the later row that is most strongly coupled to it.

    That does not depend on the species' units. Needless swaps would carry the rounding errors of
    large species into tiny ones.
    """
    size = x.shape[0]
    pivot = k
    strongest = 0.0
    if abs(work[k, k]) < _SMALL_PIVOT:
        for i in range(k + 1, size):
            strength = abs(work[i, k] * work[k, i])
            if strength > strongest:
                pivot, strongest = i, strength
    if pivot != k:
        x[k, n], x[pivot, n] = x[pivot, n], x[k, n]
        for j in range(k, size):
            work[k, j], work[pivot, j] = work[pivot, j], work[k, j]


@kernel
def find_fast_nodes(
    start: int, stop: int, jacobian: Array, growth: float, size: float, out: Array
) -> int:
    """Write the nodes where J may have an eigenvalue with Re λ > growth and |λ| > size.

    Gershgorin's discs rule the others out, by rows or by columns. Returns the count.
    """
    count = 0
    for n in range(start, stop):
        by_rows = by_columns = False
        for i in range(jacobian.shape[0]):
            row_radius = column_radius = 0.0
            for j in range(jacobian.shape[0]):
                if j != i:
                    row_radius += abs(jacobian[i, j, n])
                    column_radius += abs(jacobian[j, i, n])
            centre = jacobian[i, i, n]
            by_rows |= (centre + row_radius > growth) & (abs(centre) + row_radius > size)
            by_columns |= (centre + column_radius > growth) & (abs(centre) + column_radius > size)
        if by_rows and by_columns:
            out[count] = n
            count += 1
    return count
