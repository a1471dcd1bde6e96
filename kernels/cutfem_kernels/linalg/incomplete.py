"""ILU(0): the factors L and U of a CSR matrix, on its own pattern and in its own place.

L has a unit diagonal, which is not stored. pivots (rows,) has the place of each row's diagonal.
Each kernel works on the rows start … stop, after those that they depend on.
"""

from ..jit import Array, kernel

_LEAST_PIVOT = 1e-3  # of the diagonal entry. A smaller one is replaced by that entry


@kernel
def factorize(
    start: int, stop: int, indptr: Array, indices: Array, data: Array, pivots: Array, places: Array
) -> None:
    """Overwrite `data` with L and U. places (rows,) is work space, and is −1 before and after."""
    for row in range(start, stop):
        for k in range(indptr[row], indptr[row + 1]):
            places[indices[k]] = k
        pivot = places[row]
        pivots[row] = pivot
        diagonal = abs(data[pivot])
        for k in range(indptr[row], pivot):
            earlier = indices[k]
            data[k] /= data[pivots[earlier]]
            for m in range(pivots[earlier] + 1, indptr[earlier + 1]):
                if places[indices[m]] >= 0:
                    data[places[indices[m]]] -= data[k] * data[m]
        if not data[pivot] > _LEAST_PIVOT * diagonal:
            data[pivot] = diagonal if diagonal > 0 else 1.0
        for k in range(indptr[row], indptr[row + 1]):
            places[indices[k]] = -1


@kernel
def forward(
    start: int,
    stop: int,
    indptr: Array,
    indices: Array,
    data: Array,
    pivots: Array,
    b: Array,
    x: Array,
) -> None:
    """x = L⁻¹b"""
    for row in range(start, stop):
        total = b[row]
        for k in range(indptr[row], pivots[row]):
            total -= data[k] * x[indices[k]]
        x[row] = total


@kernel
def backward(
    start: int, stop: int, indptr: Array, indices: Array, data: Array, pivots: Array, x: Array
) -> None:
    """x ← U⁻¹x"""
    for row in range(stop - 1, start - 1, -1):
        total = x[row]
        for k in range(indptr[row + 1] - 1, pivots[row], -1):  # the newest value comes last
            total -= data[k] * x[indices[k]]
        x[row] = total * (1 / data[pivots[row]])
