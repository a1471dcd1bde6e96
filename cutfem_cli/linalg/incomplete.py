"""The incomplete factorization ILU(0), for transport that multigrid's smoother cannot bear."""

import numpy as np

from cutfem_kernels.jit import Array
from cutfem_kernels.linalg import incomplete

from ..runtime import threads
from .sparse import Sparse


class IncompleteLU:
    """It follows the flow along the order of the unknowns and against it, on one thread."""

    def __init__(self, matrix: Sparse) -> None:
        self._spans = matrix.spans
        self._factors = (
            matrix.indptr,
            matrix.indices,
            matrix.data.copy(),
            np.empty_like(matrix.indptr[1:]),
        )
        places = np.full(matrix.size, -1)
        for rows in self._spans:
            threads.check_interrupt()
            incomplete.factorize(*rows, *self._factors, places)

    def solve(self, b: Array, out: Array) -> Array:
        for rows in self._spans:
            incomplete.forward(*rows, *self._factors, b, out)
        for rows in reversed(self._spans):
            incomplete.backward(*rows, *self._factors, out)
        return out
