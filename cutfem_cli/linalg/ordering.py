"""The order of elimination for a matrix on a lattice, and the pattern of its Cholesky factor."""

from dataclasses import dataclass

import numpy as np

from cutfem_kernels.geometry import lattice
from cutfem_kernels.jit import Array
from cutfem_kernels.linalg import dissection
from cutfem_kernels.linalg.fronts import Tree

from ..runtime import threads
from .sparse import Sparse

_PLANES = np.array([[1, 0, 0], [0, 1, 0], [0, 0, 1], [1, -1, 0], [1, 0, -1], [0, 1, -1]])
"""The normals of the planes that the faces of the tetrahedra lie in."""
_SLOW_TO_DISSECT = 500_000  # unknowns, from which Ctrl-C would have to wait


@dataclass(frozen=True)
class Ordering:
    order: Array
    """The unknowns, in the order of their elimination."""
    rank: Array
    """The inverse of `order`."""
    depths: Array
    """Of each front in the tree."""
    tree: Tree

    @classmethod
    def of(cls, matrix: Sparse, keys: Array) -> "Ordering":
        order, pivots, parents, depths = _dissected(matrix, keys)
        rank = np.empty_like(order)
        rank[order] = np.arange(len(order))
        return cls(order, rank, depths, _tree(matrix, order, pivots, parents))

    @property
    def bytes(self) -> float:
        """The factor's memory, with the updates that wait while it is made."""
        largest_border = float(np.diff(self.tree.borders).max())
        return 8.0 * (self.tree.panel_starts[-1] + 6 * largest_border**2)


def _dissected(matrix: Sparse, keys: Array) -> tuple[Array, Array, Array, Array]:
    """The order, and the fronts' pivots, parents and depths, with children before parents."""
    size = matrix.size
    heights = _PLANES @ lattice.unpack(keys)
    heights = np.ascontiguousarray((heights - heights.min(axis=1, keepdims=True)).T, np.uint32)
    tops = heights.copy()

    def find_tops(rows: threads.Span) -> None:
        dissection.highest_neighbours(*rows, matrix.indptr, matrix.indices, heights, tops)

    threads.each(find_tops, matrix.spans)
    order = np.arange(size, dtype=np.uint32)
    fronts = np.empty((2 * size, 3), np.int64)

    def dissect() -> int:
        spare = np.empty_like(order)
        counts = np.empty((int(heights.max()) + 1, 2), np.int64)
        stack = np.empty((size + 1, 4), np.int64)
        return dissection.dissect(heights, tops, order, spare, counts, stack, fronts)

    count = threads.interruptible(dissect) if size > _SLOW_TO_DISSECT else dissect()
    starts, parents, depths = fronts[:count][::-1].T
    parents = np.where(parents < 0, -1, count - 1 - parents)
    return order.astype(np.intp), np.append(starts, size), parents, depths.copy()


def _tree(matrix: Sparse, order: Array, pivots: Array, parents: Array) -> Tree:
    """The fronts' borders are traced twice: to count them, and then to write them."""
    pivot_counts = np.diff(pivots)
    front_of = np.empty(len(order), np.uint32)
    front_of[order] = np.repeat(np.arange(len(parents), dtype=np.uint32), pivot_counts)

    def trace(borders: Array, border: Array, relative: Array) -> Array:
        threads.check_interrupt()
        last = np.full(len(parents), -1)
        sizes = np.zeros(len(parents), np.int64)
        layout = borders, border, relative
        dissection.trace_borders(
            matrix.indptr, matrix.indices, order, front_of, parents, pivots, last, sizes, layout
        )
        return sizes

    nothing = np.empty(0, np.uint32)
    sizes = trace(pivots, nothing, nothing)
    borders = np.append(0, np.cumsum(sizes))
    border = np.empty(borders[-1], np.uint32)
    relative = np.empty(borders[-1], np.uint32)
    trace(borders, border, relative)
    panel_starts = np.append(0, np.cumsum(pivot_counts * (pivot_counts + sizes)))
    return Tree(parents, pivots, borders, panel_starts, border, relative)
