"""SuperLU, for matrices that are indefinite or not symmetric."""

import numpy as np

from cutfem_kernels.jit import Array

from ..runtime import threads
from .ordering import Ordering
from .sparse import Sparse


class LU:
    """Solves with A + shift·|diag(A)|, in the nested dissection order."""

    def __init__(self, matrix: Sparse, ordering: Ordering, shift: float) -> None:
        import scipy.sparse.linalg  # slow to import, and rarely needed

        diagonal = np.abs(matrix.diagonal())
        self._order = ordering.order
        self._scale = np.where(diagonal > 0, diagonal, 1.0) ** -0.5
        shifts = scipy.sparse.diags_array(np.where(diagonal > 0, shift, 1.0))
        shifted = matrix.scaled(self._scale).to_scipy() + shifts
        permuted = shifted[self._order][:, self._order].tocsc()
        self._factor = threads.interruptible(
            lambda: scipy.sparse.linalg.splu(
                permuted,
                permc_spec="NATURAL",
                diag_pivot_thresh=1e-3,
                options={"SymmetricMode": True},
            )
        )

    def solve(self, b: Array, out: Array) -> Array:
        out[self._order] = self._factor.solve((self._scale * b)[self._order])
        out *= self._scale
        return out
