"""The lowest eigenpairs of A·x = λ·M·x, where M is singular.

With A + σ·M = L·Lᵀ they are the largest eigenpairs of the symmetric matrix L⁻¹·M·L⁻ᵀ, whose
eigenvalues are 1/(λ + σ). The null space of M lands at zero, as far from them as can be, and no
inner product needs M.
"""

import numpy as np

from cutfem_kernels.jit import Array

from ..geometry.pieces import Pieces
from ..runtime import threads
from .cholesky import Cholesky
from .lanczos import largest_eigenpairs
from .ordering import Ordering
from .sparse import Sparse

_INFINITE = 1e-9  # a 1/(λ + σ) this far below the largest belongs to the null space of M


def lowest_nonzero(
    matrix: Sparse,
    mass: Sparse,
    keys: Array,
    pieces: Pieces,
    free: Array,
    count: int,
    shift: float,
    residual: float,
) -> tuple[Array, Array]:
    """Eigenvalues (count,) and M-orthonormal vectors (n, count).

    `keys` are the positions of the unknowns. On the pieces that are `free` the constant has the
    eigenvalue 0, and is left out. Fewer come back if fewer eigenvalues are finite.
    """
    shifted = matrix.plus(shift, mass)
    factor = Cholesky.regularized(shifted, Ordering.of(shifted, keys), 0.0)
    del shifted
    weights = mass @ np.ones(mass.size)
    weights *= pieces.spread(free / pieces.sums(weights))

    def untransformed(y: Array) -> Array:
        """L⁻ᵀy, less its mean on each free piece."""
        x = factor.backward(y)
        if pieces.count == 1:
            x -= weights @ x
        else:
            means = np.stack([pieces.sums(weights * column) for column in x.T], axis=1)
            x -= means[pieces.labels]
        return x

    def transformed_mass(y: Array) -> Array:
        return factor.forward(mass @ untransformed(y))

    with threads.serial_blas:
        values, vectors = largest_eigenpairs(transformed_mass, mass.size, count, residual)
        finite = int(np.count_nonzero(values > _INFINITE * values[0]))
        for span in threads.spans(finite, 16):
            some = slice(*span)
            vectors[:, some] = untransformed(vectors[:, some]) / np.sqrt(values[some])
    return 1 / values[:finite] - shift, vectors[:, :finite]
