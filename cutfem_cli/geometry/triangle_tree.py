"""Closest points on a triangle mesh, and winding numbers around it."""

from dataclasses import dataclass

import numpy as np

from cutfem_kernels.geometry import triangle_tree as kernels
from cutfem_kernels.jit import Array

from ..runtime import threads

_TRIANGLES_PER_LEAF = 4
_TASKS_PER_LEVEL = 8  # while the tree is built
_POINTS_PER_TASK = 8192
_ROUNDING = 1e-8  # in scaled coordinates: boxes are widened by this
_CROSSINGS = 256  # of one ray, that there is room for at first


@dataclass(frozen=True)
class Hits:
    """The closest point of the mesh to each query point."""

    triangles: Array
    bary: Array
    """(n, 3): barycentric coordinates in those triangles."""
    distances: Array


class TriangleTree:
    """A balanced binary tree of boxes around the triangles.

    Points are (3, n). The mesh is kept scaled into ±1 by a power of two.
    """

    def __init__(self, vertices: Array, triangles: Array) -> None:
        low = vertices.min(axis=0)
        high = vertices.max(axis=0)
        self._centre = (low + high) / 2
        self._scale = 2.0 ** np.ceil(np.log2((high - low).max() or 1))
        scaled = (vertices - self._centre) / self._scale

        self._order, leaves = _sort_into_leaves(scaled, triangles)
        self._corners = scaled.take(triangles[self._order], axis=0)
        self._boxes = np.empty((2 * leaves, 6))
        kernels.fit_boxes(self._corners, self._boxes)

    def _scaled(self, points: Array) -> Array:
        return np.ascontiguousarray((points - self._centre[:, None]) / self._scale)

    def closest(self, points: Array) -> Hits:
        found = np.empty(points.shape[1], np.int64)
        measures = np.empty(points.shape)

        def search(span: threads.Span) -> None:
            batch = slice(*span)
            scaled = self._scaled(points[:, batch])
            out = np.empty(scaled.shape)
            kernels.closest(self._corners, self._boxes, scaled, _new_stack(), found[batch], out)
            measures[:, batch] = out

        threads.each(search, threads.spans(points.shape[1], _POINTS_PER_TASK))
        distances, second, third = measures
        return Hits(
            triangles=self._order[found],
            bary=np.stack([1 - second - third, second, third], axis=1),
            distances=distances * self._scale,
        )

    def touches(self, lower: Array, upper: Array) -> Array:
        """False only for boxes that no triangle meets or all but meets."""
        centres = self._scaled((lower + upper) / 2)
        halves = np.ascontiguousarray((upper - lower) / (2 * self._scale) + _ROUNDING)
        out = np.empty(lower.shape[1], bool)
        kernels.touches(self._corners, self._boxes, centres, halves, _new_stack(), out)
        return out

    def winding(self, points: Array) -> Array:
        """How often the mesh, which must be closed and oriented, winds around each point."""
        numbers = np.empty(points.shape[1], np.int32)

        def count(span: threads.Span) -> None:
            batch = slice(*span)
            scaled = self._scaled(points[:, batch])
            out = numbers[batch]
            stack = _new_stack()
            crossings = np.empty((_CROSSINGS, 2))
            while not kernels.winding(self._corners, self._boxes, scaled, stack, crossings, out):
                crossings = np.empty((8 * len(crossings), 2))

        threads.each(count, threads.spans(points.shape[1], _POINTS_PER_TASK))
        return numbers


def _sort_into_leaves(vertices: Array, triangles: Array) -> tuple[Array, int]:
    """An order of the triangles in which each node of the tree is a range, and the leaves' number.

    Level by level, each range is halved across the longest side of its triangles' centres.
    """
    a, b, c = (vertices.take(corner, axis=0) for corner in triangles.T)
    centres = a + b + c  # the factor ⅓ would not change their order
    order = np.arange(len(triangles))
    leaves = 1

    def split(span: threads.Span) -> None:
        start, stop = span
        kernels.split_nodes(centres, order, start, stop, leaves)

    while leaves * _TRIANGLES_PER_LEAF < len(triangles):
        threads.each(split, threads.spans(leaves, max(leaves // _TASKS_PER_LEVEL, 1)))
        leaves *= 2
    return order, leaves


def _new_stack() -> Array:
    """Room for the nodes that a search has yet to visit."""
    return np.empty(kernels.STACK, np.int64)
