"""Closest points on a triangle mesh, and winding numbers around it."""

from dataclasses import dataclass

import numpy as np

from cutfem_kernels import triangle_tree as kernels
from cutfem_kernels.jit import Array

from ..runtime import threads

_LEAF, _BATCH = 4, 8192


@dataclass(frozen=True)
class Hits:
    """The closest point of the mesh to each query point."""

    triangles: Array
    bary: Array
    """(n, 3)"""
    distances: Array


class TriangleTree:
    """Points are (3, n). The mesh is kept scaled into ±1 by a power of two."""

    def __init__(self, vertices: Array, triangles: Array) -> None:
        low, high = vertices.min(axis=0), vertices.max(axis=0)
        self._centre, self._scale = (
            (low + high) / 2,
            2.0 ** np.ceil(np.log2((high - low).max() or 1)),
        )
        local = (vertices - self._centre) / self._scale
        a, b, c = (local.take(triangles[:, v], axis=0) for v in range(3))
        centres = a + b + c
        self._order, leaves = np.arange(len(triangles)), 1
        while leaves * _LEAF < len(triangles):
            parts = [(*span, leaves) for span in threads.spans(leaves, max(leaves // 8, 1))]
            threads.each(lambda part: kernels.split_nodes(centres, self._order, *part), parts)
            leaves *= 2
        self._arrays = local.take(triangles[self._order], axis=0), np.empty((2 * leaves, 6))
        kernels.fit_boxes(*self._arrays)

    def _local(self, points: Array) -> Array:
        return np.ascontiguousarray((points - self._centre[:, None]) / self._scale)

    def closest(self, points: Array) -> Hits:
        def search(span: threads.Span) -> tuple[Array, Array]:
            part = self._local(points[:, slice(*span)])
            found, out = np.empty(part.shape[1], np.int64), np.empty(part.shape)
            kernels.closest(*self._arrays, part, np.empty(kernels.STACK, np.int64), found, out)
            return found, out

        parts = threads.each(search, threads.spans(points.shape[1], _BATCH) or [(0, 0)])
        found, (distances, r, s) = (np.concatenate(a, axis=-1) for a in zip(*parts, strict=True))
        return Hits(
            self._order[found], np.stack([1 - r - s, r, s], axis=1), distances * self._scale
        )

    def touches(self, lower: Array, upper: Array) -> Array:
        """False only for boxes that no triangle meets or all but meets."""
        centres, out = self._local((lower + upper) / 2), np.empty(lower.shape[1], bool)
        halves = np.ascontiguousarray((upper - lower) / (2 * self._scale) + 1e-8)
        kernels.touches(*self._arrays, centres, halves, np.empty(kernels.STACK, np.int64), out)
        return out

    def winding(self, points: Array) -> Array:
        """How often the mesh, which must be closed and oriented, winds around each point."""

        def count(span: threads.Span) -> Array:
            part, room = self._local(points[:, slice(*span)]), 256
            out, stack = np.empty(part.shape[1], np.int32), np.empty(kernels.STACK, np.int64)
            while not kernels.winding(*self._arrays, part, stack, np.empty((room, 2)), out):
                room *= 8
            return out

        return np.concatenate(
            threads.each(count, threads.spans(points.shape[1], _BATCH) or [(0, 0)])
        )
