"""Gauss-Seidel, and the block relaxations that help it where single unknowns are too weak."""

from collections.abc import Callable

import numpy as np

from cutfem_kernels.jit import Array
from cutfem_kernels.linalg import multigrid, stencil

from ..runtime import threads
from .cholesky import Cholesky
from .lu import LU
from .node_blocks import NodeBlocks
from .ordering import Ordering
from .sparse import Sparse
from .stencil import Stencil, empty_sums
from .system import Matrix

Relaxation = Callable[[Array, Array], None]
"""Improves x for A·x = b, given b and x."""

# a_ij²/(a_ii·a_jj) above which two unknowns are so alike that relaxing each alone stalls.
_TWIN_LIKENESS = 0.4
_PATCH_SHIFT = 1e-11  # of the diagonal, which lets a singular patch be factorized


def inverse_diagonal(matrix: Matrix) -> Array:
    return _inverse(matrix.diagonal())


def _inverse(diagonal: Array) -> Array:
    """Zero for a row of zeros."""
    sizes = np.abs(diagonal, dtype=float)
    return np.divide(1.0, sizes, out=np.zeros_like(sizes), where=sizes > 1e-300)


def gauss_seidel(matrix: Sparse | Stencil, slabs: list[threads.Span]) -> Relaxation:
    """A sweep forwards and one backwards, with the even slabs before the odd ones."""
    return _on_stencil(matrix) if isinstance(matrix, Stencil) else _on_rows(matrix, slabs)


def _on_stencil(matrix: Stencil) -> Relaxation:
    """Each of its own slabs has both sweeps at once, while it is in the cache."""

    def relax(b: Array, x: Array) -> None:
        def there_and_back(slab: stencil.Slab) -> None:
            stencil.gauss_seidel(slab, *matrix.arrays, b, x, empty_sums(slab))

        threads.alternately(there_and_back, matrix.neighbours.slabs)

    return relax


def _on_rows(matrix: Sparse, slabs: list[threads.Span]) -> Relaxation:
    inverse = inverse_diagonal(matrix)

    def sweep(rows: threads.Span, b: Array, x: Array, backward: bool) -> None:
        multigrid.gauss_seidel(*rows, *matrix.arrays, inverse, b, x, backward)

    return both_ways(sweep, slabs)


def both_ways(
    sweep: Callable[[threads.Span, Array, Array, bool], None], slabs: list[threads.Span]
) -> Relaxation:
    """`sweep` takes a slab, b and x, and whether to go backwards."""

    def relax(b: Array, x: Array) -> None:
        def there_and_back(slab: threads.Span) -> None:  # while the rows are in the cache
            sweep(slab, b, x, False)
            sweep(slab, b, x, True)

        threads.each(lambda slab: sweep(slab, b, x, False), slabs[::2])
        threads.each(there_and_back, slabs[1::2])
        threads.each(lambda slab: sweep(slab, b, x, True), slabs[::2])

    return relax


def twin_pairs(matrix: Matrix) -> Relaxation:
    """2 × 2 blocks on the pairs of unknowns whose columns are nearly equal.

    The difference of such twins has almost no energy, and relaxing one at a time cannot reduce it.
    """
    assert isinstance(matrix, Sparse | Stencil)
    pairs = _twins_of_stencil(matrix) if isinstance(matrix, Stencil) else _twins_of_rows(matrix)
    if not len(pairs):
        return lambda b, x: None
    rows = matrix.rows(pairs.ravel())

    def entries(columns: Array) -> Array:
        """(pairs, 2): the entry that each row has in a given column."""
        found = rows.indices == np.repeat(columns.ravel(), np.diff(rows.indptr))
        return rows.data[found].reshape(-1, 2)

    blocks = np.column_stack([_inverse(entries(pairs)), entries(pairs[:, ::-1])[:, 0]])
    return lambda b, x: multigrid.relax_pairs(pairs, *rows.arrays, blocks, b, x)


def _twins_of_stencil(matrix: Stencil) -> Array:
    def find(slab: stencil.Slab) -> Array:
        out = np.empty((slab.stop - slab.start, 2), np.uint32)
        return out[: stencil.find_twins(slab, *matrix.arrays, _TWIN_LIKENESS, out)].copy()

    return np.concatenate(threads.each(find, matrix.neighbours.slabs))


def _twins_of_rows(matrix: Sparse) -> Array:
    inverse = inverse_diagonal(matrix)

    def find(rows: threads.Span) -> Array:
        out = np.empty((rows[1] - rows[0], 2), np.uint32)
        count = multigrid.find_twins(*rows, *matrix.arrays, inverse, _TWIN_LIKENESS, out)
        return out[:count].copy()

    return np.concatenate(threads.each(find, matrix.spans))


def exact_patch(matrix: Matrix, keys: Array, unknowns: Array, symmetric: bool = True) -> Relaxation:
    """Solve for all of these unknowns at once."""
    assert not isinstance(matrix, NodeBlocks)
    rows = matrix.rows(unknowns)
    block = rows.columns(unknowns, matrix.size)
    factorize = Cholesky.regularized if symmetric else LU
    factor = factorize(block, Ordering.of(block, keys[unknowns]), _PATCH_SHIFT)
    if isinstance(matrix, Stencil) and isinstance(factor, Cholesky):
        factor.round_to_single()  # it is then a good part of all memory

    def relax(b: Array, x: Array) -> None:
        product = np.empty(len(unknowns))
        rows.multiply(x, product)
        x[unknowns] += factor.solve(b[unknowns] - product, product)

    return relax
