"""Keep the part of a triangle mesh where some comparisons hold, cut along their zero lines.

Near such a line, edges are halved until the comparison's margin is nearly linear along them. Then
those that the line crosses are split where it does. So the new edge is a polygon with its corners
on the line, and the mesh stays whole. Where the margin is zero or NaN on a whole area, as that of a
mask may be, the line is the rim of that area, and is found by bisection.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from cutfem_kernels.jit import Array

from ..runtime.errors import quoted
from .keys import distinct
from .region import Margin, Region
from .triangles import PointFunction, TriangleMesh, edge_ends, side_codes, zeros_between

_AT_A_VERTEX = 1e-9  # of an edge: a line that crosses it this close to an end goes through that
_AT_A_RIM = 1e-4  # the same for the rim of an area where the margin is zero or NaN
_BISECTIONS = 30
_MOST_ROUNDS = 32  # of halving. Two of them quarter a triangle
_COARSEST = 1 / 48  # of the mesh's size: a larger triangle could hide a whole loop of the line


@dataclass(frozen=True)
class Fineness:
    """In the units of the mesh."""

    tolerance: float
    """How far the polygon may stray from the line."""
    shortest: float
    """Edges are not halved below this, as they would be for ever where the margin has a kink."""


def trim(
    mesh: TriangleMesh, region: Region, fineness: Fineness, place: Callable[[Array], Array]
) -> tuple[TriangleMesh, Array]:
    """What is left, and the old triangle of each new one.

    `place` says where in space (3, n) vertices (n, 3) are. Raises InputError if nothing is left.
    """
    sources = np.arange(len(mesh.cells))
    for margin in region.margins:
        cutter = _Cutter(mesh, sources, _at_vertices(margin, place))
        if not margin.is_a_plane:
            cutter.refine_everywhere(_COARSEST * mesh.size)
        cutter.set_far_aside(margin.is_a_plane)
        cutter.split_at_ridges()
        cutter.refine_along_line(fineness)
        cutter.split_at_ridges()
        cutter.split_at_line()
        cutter.split_at_rims(margin)
        mesh, sources = cutter.kept(margin)
        if not len(mesh.cells):
            raise margin.formula.place.error(
                f"{quoted(margin.formula.text)} leaves nothing of the surface. "
                "Check the comparison, and that 'where' says what to keep."
            )
    return mesh, sources


def _at_vertices(margin: Margin, place: Callable[[Array], Array]) -> PointFunction:
    return lambda vertices: margin(place(vertices))


class _Cutter:
    """A mesh with one margin's values at its vertices."""

    def __init__(self, mesh: TriangleMesh, sources: Array, margin: PointFunction) -> None:
        self._mesh = mesh
        self._sources = sources
        self._margin = margin
        self._values = self._evaluate(mesh.vertices)
        self._near = np.ones(len(sources), bool)
        self._aside = mesh.cells[:0], sources[:0]  # triangles that are kept, and their sources

    def _evaluate(self, vertices: Array) -> Array:
        return np.clip(self._margin(vertices), -1e305, 1e305)

    def _split(self, codes: Array, points: Array, values: Array) -> None:
        self._mesh, parents = self._mesh.split(codes, points)
        self._sources = self._sources[parents]
        self._near = self._near[parents]
        self._values = np.concatenate([self._values, values])

    def refine_everywhere(self, longest: float) -> None:
        self._mesh, parents = self._mesh.refined(longest)
        self._sources = self._sources[parents]
        added = self._evaluate(self._mesh.vertices[len(self._values) :])
        self._values = np.concatenate([self._values, added])

    def set_far_aside(self, is_linear: bool) -> None:
        """Go on with the triangles that are near the line, and their neighbours."""
        cells = self._mesh.cells
        a, b, c = self._values[cells.T]
        lowest = np.minimum(np.minimum(a, b), c)
        highest = np.maximum(np.maximum(a, b), c)
        spread = highest - lowest
        if not is_linear:  # the corners may lie alike on both sides of a strip
            at_middles = self._evaluate(self._mesh.vertices[cells].mean(axis=1))
            spread = np.fmax(spread, np.abs(at_middles - (a + b + c) / 3))
        near = np.maximum(lowest, -highest) <= 2 * spread
        near |= np.isnan(lowest) & ((a >= 0) | (b >= 0) | (c >= 0))
        touched = np.zeros(len(self._values), bool)
        touched[cells[near]] = True
        active = np.logical_or.reduce(touched[cells.T])
        self._aside = cells[~active & (lowest > 0)], self._sources[~active & (lowest > 0)]
        self._mesh = TriangleMesh(self._mesh.vertices, cells[active])
        self._sources = self._sources[active]
        self._near = near[active]

    def refine_along_line(self, fineness: Fineness) -> None:
        for _ in range(_MOST_ROUNDS):
            codes = self._edges_to_halve(fineness)
            if not len(codes):
                return
            middles = self._mesh.midpoints(codes)
            self._split(codes, middles, self._evaluate(middles))

    def _edges_to_halve(self, fineness: Fineness) -> Array:
        """The long ones of the triangles at the line in which the margin is too far from linear."""
        mesh = self._mesh
        at_corners = self._values[mesh.cells]
        near = self._near & (np.abs(at_corners).min(axis=1) <= 2 * np.ptp(at_corners, axis=1))
        at_starts = at_corners[near]
        at_ends = np.roll(at_starts, -1, axis=1)
        codes = side_codes(mesh.cells[near])
        at_middles = self._evaluate(mesh.midpoints(codes.ravel())).reshape(-1, 3)

        bends = np.abs(at_middles - (at_starts + at_ends) / 2)
        doubt = 2 * bends.max(axis=1)
        at_line = (at_starts.min(axis=1) <= doubt) & (at_starts.max(axis=1) >= -doubt)
        lengths = mesh.lengths(codes)
        slopes = (np.abs(at_ends - at_starts) / np.maximum(lengths, fineness.shortest)).max(axis=1)
        bent = at_line & (bends.max(axis=1) > fineness.tolerance * slopes)
        long = lengths > np.maximum(0.7 * lengths.max(axis=1, keepdims=True), fineness.shortest)
        return distinct(codes[bent[:, None] & long])

    def split_at_ridges(self) -> None:
        """A strip or a slit may pass between the ends of an edge, as with `abs(z) < 0.001`."""
        codes = distinct(side_codes(self._mesh.cells[self._near]).ravel())
        at_ends = self._values[np.stack(edge_ends(codes))]
        sign = np.sign(at_ends[0])
        # A margin that is convex along the edge can only change its sign twice if this holds.
        dips = 2 * sign * self._evaluate(self._mesh.midpoints(codes)) < np.abs(at_ends).max(axis=0)
        dips &= sign * at_ends[1] > 0
        if not dips.any():
            return
        codes = codes[dips]
        sign = sign[dips]
        low, high = self._mesh.vertices[np.stack(edge_ends(codes))]
        for _ in range(_BISECTIONS):  # a ternary search for the value nearest to the other sign
            left = low + (high - low) / 3
            right = high - (high - low) / 3
            falls = (sign * self._evaluate(right) < sign * self._evaluate(left))[:, None]
            low = np.where(falls, left, low)
            high = np.where(falls, high, right)
        values = self._evaluate(low)
        crossed = sign * values < 0
        if crossed.any():
            self._split(codes[crossed], low[crossed], values[crossed])

    def split_at_line(self) -> None:
        starts, ends = edge_ends(self._crossed_edges())
        change = np.abs(self._values[starts] - self._values[ends])
        for vertices in starts, ends:
            self._values[vertices[np.abs(self._values[vertices]) < _AT_A_VERTEX * change]] = 0.0

        codes = self._crossed_edges()
        if len(codes):
            starts, ends = edge_ends(codes)
            vertices = self._mesh.vertices
            values = self._values[np.stack([starts, ends])]
            zeros = zeros_between(self._evaluate, vertices[starts], vertices[ends], values)
            self._split(codes, zeros, np.zeros(len(codes)))

    def split_at_rims(self, margin: Margin) -> None:
        """Where a whole area begins in which the margin is zero or NaN. No sign changes there."""
        holds = margin.accepts(self._values)
        at_corners = holds[self._mesh.cells]
        codes = distinct(
            side_codes(self._mesh.cells)[at_corners != np.roll(at_corners, -1, axis=1)]
        )
        starts, ends = edge_ends(codes)
        inner = np.where(holds[starts], starts, ends)
        outer = np.where(holds[starts], ends, starts)
        origins = self._mesh.vertices[inner]
        steps = self._mesh.vertices[outer] - origins

        def holds_at(shares: Array | float, which: Array) -> Array:
            points = origins[which] + np.reshape(shares, (-1, 1)) * steps[which]
            return margin.accepts(self._evaluate(points))

        cut = np.flatnonzero(holds_at(_AT_A_RIM, np.arange(len(codes))))
        cut = cut[(self._values[outer[cut]] != 0) | ~holds_at(1 - _AT_A_RIM, cut)]
        if not len(cut):
            return
        shares = np.full(len(cut), _AT_A_RIM)
        for halvings in range(1, _BISECTIONS + 1):
            further = np.minimum(shares + 0.5**halvings, 1 - _AT_A_RIM)
            shares = np.where(holds_at(further, cut), further, shares)
        self._split(codes[cut], origins[cut] + shares[:, None] * steps[cut], np.zeros(len(cut)))

    def _crossed_edges(self) -> Array:
        signs = np.sign(self._values)[self._mesh.cells]
        crossed = signs * np.roll(signs, -1, axis=1) < 0
        at_line = crossed.any(axis=1)
        return distinct(side_codes(self._mesh.cells[at_line])[crossed[at_line]])

    def kept(self, margin: Margin) -> tuple[TriangleMesh, Array]:
        """No triangle has corners of both signs any more."""
        mesh = self._mesh
        at_corners = self._values[mesh.cells]
        kept = at_corners.min(axis=1) >= 0
        on_line = np.flatnonzero((at_corners == 0).all(axis=1))  # its middle decides
        at_middles = self._evaluate(mesh.vertices[mesh.cells[on_line]].mean(axis=1))
        rounding = 1e-12 * np.nanmax(np.abs(self._values), initial=0.0)
        kept[on_line] = at_middles > rounding if margin.strict else at_middles >= -rounding
        cells = np.concatenate([self._aside[0], mesh.cells[kept]])
        sources = np.concatenate([self._aside[1], self._sources[kept]])
        order = np.argsort(sources, kind="stable")  # in which neighbours are near in memory
        return TriangleMesh(mesh.vertices, cells).only(order), sources[order]
