"""Triangle meshes: their sides, their pieces and their refinement.

Side s of triangle t has the number 3t + s, and runs from the triangle's corner s to the next. An
edge is named by its *code*, 2³²·(lower vertex) + (higher vertex).
"""

import copy
import functools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from cutfem_kernels.jit import Array

from ..runtime import threads
from .keys import contains, distinct, stable_order
from .pieces import label_pieces

_AT_A_TIME = 16_384  # triangles, whose arrays stay in the cache

PointFunction = Callable[[Array], Array]
"""Values (n,) at points (n, 3)."""


def edge_codes(starts: Array, ends: Array) -> Array:
    return np.minimum(starts, ends).astype(np.int64) << 32 | np.maximum(starts, ends)


def side_codes(cells: Array) -> Array:
    """(triangles, 3)"""
    return edge_codes(cells, np.roll(cells, -1, axis=1))


def edge_ends(codes: Array) -> tuple[Array, Array]:
    return codes >> 32, codes & 0xFFFFFFFF


def _norms(vectors: Array) -> Array:
    """Along the last axis. Scaling keeps the squares within range."""
    scale = 2.0 ** np.frexp(max(vectors.max(initial=0.0), -vectors.min(initial=0.0)))[1]
    scaled = vectors / scale
    return scale * np.sqrt(np.einsum("...c,...c->...", scaled, scaled))


class Sides:
    """Which sides of some triangles lie on the same edge."""

    def __init__(self, cells: Array) -> None:
        self.starts = cells.ravel()
        self.ends = np.roll(cells, -1, axis=1).ravel()
        codes = np.minimum(self.starts, self.ends) * (np.int64(1) + cells.max(initial=0))
        codes += np.maximum(self.starts, self.ends)
        order = stable_order(codes)
        same_edge = np.diff(codes[order]) == 0
        follows = np.append(False, same_edge)[: len(codes)]
        precedes = np.append(same_edge, False)[: len(codes)]

        self.links = np.stack([order[precedes], order[follows]], axis=1)
        """(count, 2): the sides of each edge, linked in a chain."""
        only_two = ~follows[precedes] & ~precedes[follows]
        self.twins = self.links[only_two, 0], self.links[only_two, 1]
        """The two sides on each edge that exactly two triangles share."""
        self.lone = np.zeros(len(codes), bool)
        """Whether a side is the only one on its edge."""
        self.lone[order[~follows & ~precedes]] = True

    def reversed(self, cells: Array, which: Array) -> "Sides":
        """For the same `cells`, of which some now run backwards. Those swap two of their sides."""
        numbers = np.arange(cells.size).reshape(-1, 3)
        numbers[:, 0] += which
        numbers[:, 1] -= which
        sides = copy.copy(self)
        sides.starts, sides.ends = cells.ravel(), np.roll(cells, -1, axis=1).ravel()
        sides.links = numbers.take(self.links)
        sides.twins = numbers.take(self.twins[0]), numbers.take(self.twins[1])
        sides.lone = self.lone.take(numbers.ravel())
        return sides

    @property
    def is_manifold(self) -> bool:
        return len(self.twins[0]) == len(self.links)

    def pieces(self) -> tuple[Array, int]:
        """The piece of each triangle, and their count. A shared vertex alone joins nothing."""
        return label_pieces((self.links // 3).astype(np.uint32), len(self.starts) // 3)


@dataclass(frozen=True)
class TriangleMesh:
    vertices: Array
    """(vertices, 3)"""
    cells: Array
    """(triangles, 3)"""

    @functools.cached_property
    def sides(self) -> Sides:
        return Sides(self.cells)

    @functools.cached_property
    def _doubled_normals(self) -> Array:
        def of(span: threads.Span) -> Array:
            a, b, c = self.vertices.take(self.cells[slice(*span)].T, axis=0)
            return np.cross(b - a, c - a)

        parts = threads.each(of, threads.spans(len(self.cells), _AT_A_TIME))
        return np.concatenate([np.empty((0, 3)), *parts])

    @functools.cached_property
    def areas(self) -> Array:
        return _norms(self._doubled_normals) / 2

    @functools.cached_property
    def normals(self) -> Array:
        """(triangles, 3), of length 1. A triangle without area gets any."""
        flat = self.areas == 0
        normals = self._doubled_normals / np.where(flat, 1.0, 2 * self.areas)[:, None]
        normals[flat] = 0.0, 0.0, 1.0
        return normals

    @property
    def size(self) -> float:
        """The longest side of its box."""
        return float(np.ptp(self.vertices, axis=0).max())

    def lengths(self, codes: Array) -> Array:
        starts, ends = edge_ends(codes)
        return _norms(self.vertices.take(ends, axis=0) - self.vertices.take(starts, axis=0))

    def only(self, kept: Array) -> "TriangleMesh":
        """The triangles that a mask or indices choose, with the vertices that they use."""
        cells = self.cells[kept]
        used = np.zeros(len(self.vertices), bool)
        used[cells] = True
        return TriangleMesh(self.vertices[used], (np.cumsum(used) - 1)[cells])

    def moved(self, vertices: Array) -> "TriangleMesh":
        """The same triangles, with what is known of their sides."""
        mesh = TriangleMesh(vertices, self.cells)
        if "sides" in vars(self):
            vars(mesh)["sides"] = self.sides
        return mesh

    def reversed(self, which: Array) -> "TriangleMesh":
        """With these triangles turned over."""
        mesh = TriangleMesh(
            self.vertices, np.where(which[:, None], self.cells[:, ::-1], self.cells)
        )
        vars(mesh)["sides"] = self.sides.reversed(mesh.cells, which)
        return mesh

    def midpoints(self, codes: Array) -> Array:
        starts, ends = edge_ends(codes)
        return (self.vertices[starts] + self.vertices[ends]) / 2

    def split(self, codes: Array, points: Array) -> tuple["TriangleMesh", Array]:
        """Split the edges with these ascending codes at these points.

        Those become the last vertices. Returns the mesh, and the old triangle of each new one.
        """
        touched = np.zeros(len(self.vertices), bool)
        touched[np.concatenate(edge_ends(codes))] = True
        a, b, c = touched[self.cells.T]
        near = a & b | b & c | c & a
        vertices = np.concatenate([self.vertices, points])
        cells = self.cells[near].astype(np.int64)
        sides = side_codes(cells)
        middles = np.where(
            contains(codes, sides), len(self.vertices) + np.searchsorted(codes, sides), -1
        )
        parts, parents = _divided(vertices, cells, middles)
        return (
            TriangleMesh(vertices, np.concatenate([self.cells[~near], parts])),
            np.concatenate([np.flatnonzero(~near), np.flatnonzero(near)[parents]]),
        )

    def refined(self, longest: float) -> tuple["TriangleMesh", Array]:
        """With edges halved until none is longer than this. Otherwise as `split`."""
        mesh = self
        sources = np.arange(len(self.cells))
        while True:
            codes = side_codes(mesh.cells)
            lengths = mesh.lengths(codes)
            # The longest go first, or else a needle would become a great many needles.
            too_long = lengths > max(longest, 0.7 * lengths.max())
            if not too_long.any():
                return mesh, sources
            codes = distinct(codes[too_long])
            mesh, parents = mesh.split(codes, mesh.midpoints(codes))
            sources = sources[parents]


def _divided(vertices: Array, cells: Array, middles: Array) -> tuple[Array, Array]:
    """The triangles with new vertices on some sides, or −1, and the old triangle of each part."""
    is_split = middles >= 0
    counts = is_split.sum(axis=1)
    # Turn each so that its only split side is its first, or its only whole side is its last.
    turn = np.where(counts == 2, is_split.argmin(axis=1) + 1, is_split.argmax(axis=1))
    order = (turn[:, None] + np.arange(3)) % 3
    a, b, c = np.take_along_axis(cells, order, axis=1).T
    ab, bc, ca = np.take_along_axis(middles, order, axis=1).T

    def length(start: Array, end: Array) -> Array:
        return np.hypot.reduce(vertices[end] - vertices[start], axis=1)

    from_a = length(a, bc) <= length(c, ab)  # the shorter diagonal of what is left of two splits
    cases = [
        (counts == 0, [(a, b, c)]),
        (counts == 1, [(a, ab, c), (ab, b, c)]),
        ((counts == 2) & from_a, [(ab, b, bc), (a, ab, bc), (a, bc, c)]),
        ((counts == 2) & ~from_a, [(ab, b, bc), (a, ab, c), (ab, bc, c)]),
        (counts == 3, [(a, ab, ca), (ab, b, bc), (ca, bc, c), (ab, bc, ca)]),
    ]
    parts = [np.stack(part, axis=1)[case] for case, shapes in cases for part in shapes]
    parents = [np.flatnonzero(case) for case, shapes in cases for _ in shapes]
    return np.concatenate(parts), np.concatenate(parents)


def zeros_between(function: PointFunction, starts: Array, ends: Array, values: Array) -> Array:
    """(n, 3): a zero on each segment, given the values (2, n) of other signs at its ends.

    The method is regula falsi, which is exact at once for a linear function.
    """
    near = starts
    far = ends
    at_near, at_far = values.astype(float)
    for _ in range(5):
        zeros = near + (at_near / (at_near - at_far))[:, None] * (far - near)
        at_zeros = np.nan_to_num(function(zeros))
        crossed = np.sign(at_zeros) != np.sign(at_near)
        crossed &= at_zeros != 0
        # Illinois's rule halves the value at an end that stays, which keeps it from staying.
        far = np.where(crossed[:, None], near, far)
        at_far = np.where(crossed, at_near, at_far / 2)
        near = zeros
        at_near = at_zeros
    return near
