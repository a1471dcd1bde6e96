"""What holds an immobile species' slope across the band, where its rate is integrated on Γ_h.

A rule on Γ_h is blind to that slope, and no stabilization acts on a species that nothing moves. So
the slope gets the rates' own linearization, as it would with rates at the nodes:

    0.03·h/k²·(∂R_i/∂c_j·n_h·∇c_j, n_h·∇w)_Th,   for the immobile species i and j

A sum of them that the rates conserve then stays as it is at every point.
"""

from collections.abc import Sequence

import numpy as np

from cutfem_kernels.jit import Array

from ...linalg.sparse import Sparse
from ..assembly.assembler import Assembler
from ..assembly.element_matrices import add_element_matrices
from ..forms.stabilization import mass_penalty
from ..forms.terms import ElementValues
from ..spaces.measures import BAND
from ..spaces.quadrature import Batch, Points


class SlopesAcrossTheBand:
    """Its `jacobian` is ∂R/∂c, as `Reactions.slopes` gives it at the `middles`."""

    def __init__(self, pairs: Sequence[tuple[int, int]], middles: Points) -> None:
        """The `pairs` (i, j) are those where R_i depends on c_j."""
        self._pairs = pairs
        self._middles = middles
        self._space = space = middles.batch.space
        self._assembler = Assembler(space)
        self._unknowns = middles.batch.unknowns
        count = middles.batch.basis_count
        self._element_matrices = np.zeros((space.element_count, count, count))
        degree = BAND.matrix_degree(space.order, 2)
        for start in range(0, space.element_count, space.batch_size):
            part = slice(start, start + space.batch_size)
            points = BAND.rule(Batch(space, part), degree)
            add_element_matrices(mass_penalty(space), points, self._element_matrices[part])

    def add_loads(self, jacobian: Array, state: Array, loads: Array) -> None:
        products = {
            j: np.einsum("eab,eb->ea", self._element_matrices, state[j].take(self._unknowns))
            for j in {j for _, j in self._pairs}
        }
        for i, j in self._pairs:
            shares = self._by_element(jacobian[i, j])[:, None] * products[j]
            loads[i] += np.bincount(self._unknowns.ravel(), shares.ravel(), self._space.size)

    def matrices(self, jacobian: Array) -> list[tuple[int, int, Sparse, float]]:
        """The derivatives of these loads with ∂R/∂c held fixed: row, column, matrix and factor."""
        found = []
        for i, j in self._pairs:
            term = mass_penalty(self._space, ElementValues(self._by_element(jacobian[i, j])))
            found.append((i, j, self._assembler.matrix([term]), 1.0))
        return found

    def _by_element(self, slopes: Array) -> Array:
        if len(slopes) == 1:
            return np.full(self._space.element_count, slopes[0])
        return self._middles.element_sums(slopes) / np.maximum(np.diff(self._middles.first), 1)
