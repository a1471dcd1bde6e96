"""Gauss-Seidel, and the block relaxations that help it where the grid degenerates the method."""

from collections.abc import Callable

import numpy as np

from cutfem_kernels import cut, multigrid
from cutfem_kernels.jit import Array

from ..fem.sparse import Sparse
from ..geometry.mesh import ActiveMesh
from ..runtime import threads
from .cholesky import Cholesky
from .ordering import Ordering

Relaxation = Callable[[Array, Array], None]
"""Improves x for A·x = b, given b and x."""

_ALIGNED = np.cos(0.2)
_MOST_ALIGNED = 0.12


def inverse_diagonal(matrix: Sparse) -> Array:
    """Zero for a basis function that vanishes on Γ_h."""
    diagonal = np.abs(matrix.diagonal())
    return np.divide(1.0, diagonal, out=np.zeros_like(diagonal), where=diagonal > 1e-300)


def gauss_seidel(matrix: Sparse, inverse: Array, slabs: list[threads.Span]) -> Relaxation:
    """A sweep forwards and one backwards, with the even slabs before the odd ones."""

    def relax(b: Array, x: Array) -> None:
        def sweeps(part: list[threads.Span], *backward: bool) -> None:
            def sweep(rows: threads.Span) -> None:
                for direction in backward:
                    multigrid.gauss_seidel(*rows, *matrix.arrays, inverse, b, x, direction)

            threads.each(sweep, part)

        sweeps(slabs[::2], False)
        sweeps(slabs[1::2], False, True)
        sweeps(slabs[::2], True)

    return relax


def twin_pairs(matrix: Sparse, inverse: Array) -> Relaxation:
    """2 × 2 blocks on the pairs of nodes whose columns are nearly equal.

    They arise where Γ_h runs close to a plane of nodes with a normal like (1, 1, −1): the two ends
    of an edge through it then have the same trace on Γ_h, and single nodes cannot part them.
    """

    def find(rows: threads.Span) -> Array:
        out = np.empty((rows[1] - rows[0], 2), np.uint32)
        return out[: multigrid.find_pairs(*rows, *matrix.arrays, inverse, out)].copy()

    pairs = np.concatenate(threads.each(find, matrix.spans))
    return lambda b, x: multigrid.relax_pairs(pairs, *matrix.arrays, inverse, b, x)


def aligned_nodes(mesh: ActiveMesh) -> Array:
    """The nodes where Γ_h is nearly parallel to faces of the grid.

    There it crosses the planes of nodes in wide terraces, and φ_h·g costs no energy for a g that
    jumps from one terrace to the next. No coarse grid holds such a g.
    """
    cosines = np.zeros(len(mesh.keys), np.float32)
    threads.each(
        lambda s: cut.plane_alignment(mesh.phi, mesh.tets[s[0] : s[1]], cosines), mesh.slabs
    )
    sample = cosines[::37][cosines[::37] > 0]
    return np.flatnonzero(
        cosines > max(_ALIGNED, np.quantile(np.append(sample, 0), 1 - _MOST_ALIGNED))
    )


def exact_patch(matrix: Sparse, keys: Array, nodes: Array) -> Relaxation:
    """Solve for all of these nodes at once."""
    rows = matrix.rows(nodes)
    block = rows.columns(nodes, matrix.size)
    factor = Cholesky.regularized(block, Ordering.of(block, keys[nodes]), 1e-11)

    def relax(b: Array, x: Array) -> None:
        product = np.empty(len(nodes))
        rows.multiply(x, product)
        x[nodes] += factor.solve(b[nodes] - product)

    return relax
