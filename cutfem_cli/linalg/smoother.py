"""Gauss-Seidel, and the block relaxations that help it where single unknowns are too weak."""

from collections.abc import Callable

import numpy as np

from cutfem_kernels import multigrid
from cutfem_kernels.jit import Array

from ..runtime import threads
from .cholesky import Cholesky
from .ordering import Ordering
from .sparse import Sparse

Relaxation = Callable[[Array, Array], None]
"""Improves x for A·x = b, given b and x."""


def inverse_diagonal(matrix: Sparse) -> Array:
    """Zero for a row of zeros."""
    diagonal = np.abs(matrix.diagonal())
    return np.divide(1.0, diagonal, out=np.zeros_like(diagonal), where=diagonal > 1e-300)


def gauss_seidel(matrix: Sparse, inverse: Array, slabs: list[threads.Span]) -> Relaxation:
    """A sweep forwards and one backwards, with the even slabs before the odd ones."""
    even = slabs[::2]
    odd = slabs[1::2]

    def relax(b: Array, x: Array) -> None:
        def forwards(rows: threads.Span) -> None:
            multigrid.gauss_seidel(*rows, *matrix.arrays, inverse, b, x, False)

        def backwards(rows: threads.Span) -> None:
            multigrid.gauss_seidel(*rows, *matrix.arrays, inverse, b, x, True)

        def there_and_back(rows: threads.Span) -> None:  # while the rows are in the cache
            forwards(rows)
            backwards(rows)

        threads.each(forwards, even)
        threads.each(there_and_back, odd)
        threads.each(backwards, even)

    return relax


def twin_pairs(matrix: Sparse, inverse: Array) -> Relaxation:
    """2 × 2 blocks on the pairs of unknowns whose columns are nearly equal.

    The difference of such twins has almost no energy, and relaxing one at a time cannot reduce it.
    """

    def find(rows: threads.Span) -> Array:
        out = np.empty((rows[1] - rows[0], 2), np.uint32)
        count = multigrid.find_pairs(*rows, *matrix.arrays, inverse, out)
        return out[:count].copy()

    pairs = np.concatenate(threads.each(find, matrix.spans))
    return lambda b, x: multigrid.relax_pairs(pairs, *matrix.arrays, inverse, b, x)


def exact_patch(matrix: Sparse, keys: Array, unknowns: Array) -> Relaxation:
    """Solve for all of these unknowns at once."""
    rows = matrix.rows(unknowns)
    block = rows.columns(unknowns, matrix.size)
    factor = Cholesky.regularized(block, Ordering.of(block, keys[unknowns]), 1e-11)

    def relax(b: Array, x: Array) -> None:
        product = np.empty(len(unknowns))
        rows.multiply(x, product)
        x[unknowns] += factor.solve(b[unknowns] - product)

    return relax
