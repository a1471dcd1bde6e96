"""The order of elimination for a matrix on a lattice, and the pattern of its Cholesky factor."""

import functools
from dataclasses import dataclass

import numpy as np

from cutfem_kernels import dissection, lattice
from cutfem_kernels.jit import Array

from ..fem.sparse import Sparse
from ..runtime import threads

_PLANES = np.array([[1, 0, 0], [0, 1, 0], [0, 0, 1], [1, -1, 0], [1, 0, -1], [0, 1, -1]])
"""The normals of the planes that the faces of the tetrahedra lie in."""


@dataclass(frozen=True)
class Ordering:
    order: Array
    rank: Array
    """The inverse of `order`."""
    depths: Array
    """Of each front in the tree."""
    tree: tuple[Array, Array, Array, Array, Array, Array]
    """As `cutfem_kernels.cholesky` describes it."""

    @classmethod
    def of(cls, matrix: Sparse, keys: Array) -> "Ordering":
        order, pivots, parents, depths = _dissected(matrix, keys)
        rank, front_of = np.empty_like(order), np.empty(len(order), np.uint32)
        rank[order] = np.arange(len(order))
        front_of[order] = np.repeat(np.arange(len(parents), dtype=np.uint32), np.diff(pivots))

        def trace(borders: Array, border: Array, relative: Array) -> Array:
            threads.check_interrupt()
            layout = borders, border, relative
            last, sizes = np.full(len(parents), -1), np.zeros(len(parents), np.int64)
            dissection.trace_borders(
                matrix.indptr, matrix.indices, order, front_of, parents, pivots, last, sizes, layout
            )
            return sizes

        sizes = trace(pivots, *np.empty((2, 0), np.uint32))
        borders, (border, relative) = (
            np.append(0, np.cumsum(sizes)),
            np.empty((2, sizes.sum()), np.uint32),
        )
        trace(borders, border, relative)
        panel_starts = np.append(0, np.cumsum(np.diff(pivots) * (np.diff(pivots) + sizes)))
        return cls(order, rank, depths, (parents, pivots, borders, panel_starts, border, relative))

    @property
    def bytes(self) -> float:
        """The factor's memory, with the updates that wait while it is made."""
        return 8.0 * (self.tree[3][-1] + 6 * float(np.diff(self.tree[2]).max()) ** 2)


def _dissected(matrix: Sparse, keys: Array) -> tuple[Array, Array, Array, Array]:
    n, heights = matrix.size, _PLANES @ lattice.unpack(keys)
    heights = np.ascontiguousarray((heights - heights.min(axis=1, keepdims=True)).T, np.uint32)
    tops, order = heights.copy(), np.arange(n, dtype=np.uint32)
    threads.each(
        lambda rows: dissection.highest_neighbours(
            *rows, matrix.indptr, matrix.indices, heights, tops
        ),
        matrix.spans,
    )
    counts = np.empty((int(heights.max()) + 1, 2), np.int64)
    stack, fronts = np.empty((n + 1, 4), np.int64), np.empty((2 * n, 3), np.int64)
    dissect = functools.partial(
        dissection.dissect, heights, tops, order, np.empty_like(order), counts, stack, fronts
    )
    count = threads.interruptible(dissect) if n > 500_000 else dissect()
    starts, parents, depths = fronts[:count][::-1].T
    return (
        order.astype(np.intp),
        np.append(starts, n),
        np.where(parents < 0, -1, count - 1 - parents),
        depths.copy(),
    )
