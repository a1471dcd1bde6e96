"""A film: the frames of a 4D image or a sequence of files, with a smooth motion between them.

Each frame's surface is found as for one image, and becomes a signed distance. φ is the cubic in
time through those of the four nearest frames, so it passes each frame with no jump in speed.
"""

import dataclasses
import math

import numpy as np
from scipy import ndimage

from cutfem_kernels.jit import Array

from ...config.specs import Box, DataSpec, TimeSpec
from ...formulas.graph import Expr
from ...runtime.errors import Place
from ..extent import enclosing, extent_of
from ..surface import Surface
from ..triangle_tree import TriangleTree
from ..triangles import TriangleMesh
from .film_frames import count_frames, surfaces_of_frames
from .interpolation import interpolate

_FEWEST_CELLS, _MOST_CELLS = 48, 256  # along the longest side of the distances' lattice
_MARGIN = 4  # of its cells
_STRIDE = 3  # far from the surface, a distance is taken at only every so many nodes
_NEAR = 7.0  # cells
_OVERSHOOT = 0.15  # of the move between two frames: the most that a cubic adds
_KEPT = 6  # distances


class Film:
    """A `Motion`."""

    def __init__(self, spec: DataSpec, largest_only: bool, time: TimeSpec) -> None:
        self._spec = spec
        self._interval = spec.time_between_frames
        count = count_frames(spec)
        duration = (count - 1) * self._interval
        if time.end > duration * (1 + 1e-9):
            raise time.place.error(
                f"the {count} frames of {spec.name} last until t = {duration:.12g}. "
                "End there or earlier, or set the surface's 'frame_interval'."
            )
        self._frames, detail, self.world = surfaces_of_frames(spec, count, largest_only)
        self._extents = np.array([extent_of(frame.vertices) for frame in self._frames])

        low, high = np.transpose(self.extent(duration))
        longest = (high - low).max()
        self._spacing = float(np.clip(detail, longest / _MOST_CELLS, longest / _FEWEST_CELLS))
        self._origin = (low - _MARGIN * self._spacing)[:, None]
        strides = np.ceil(((high - low) / self._spacing + 2 * _MARGIN) / _STRIDE).astype(int)
        self._shape = _STRIDE * strides + 1
        self._distances: dict[int, _Distance] = {}

    def extent(self, end: float) -> Box:
        last = math.ceil(end / self._interval - 1e-9)
        low, high = np.transpose(enclosing(list(self._extents[: last + 1])))
        more = _OVERSHOOT * np.abs(np.diff(self._extents[: last + 2], axis=0)).max(axis=(0, 2))
        return extent_of(np.stack([low - more, high + more]))

    def at(self, time: float, spacing: float = 0.0) -> Surface:
        weights = _weights(time / self._interval, len(self._frames))
        blend = _Distance(np.zeros(self._shape, np.float32), np.zeros(3))
        for frame, weight in weights.items():
            distance = self._distance(frame)
            blend.spline[:] += weight * distance.spline
            blend.steepest[:] += abs(weight) * distance.steepest
        spec = self._spec
        return _Blend(spec.place, spec.name, blend, self._origin, self._spacing, self.extent(time))

    def visits(self, points: Array, start: float, end: float) -> bool:
        """In any frame between them."""
        first, last = start / self._interval + 1e-9, end / self._interval - 1e-9
        between = self._interval * np.arange(math.floor(first) + 1, math.ceil(last))
        if not len(between):
            return False
        inside = np.array([self.at(time).values(points) <= 0 for time in (start, *between, end)])
        return bool(((inside[0] == inside[-1]) & (inside[0] != inside)).any())

    def _distance(self, frame: int) -> "_Distance":
        kept = dict(self._distances)  # another thread may be reading them
        found = kept.pop(frame, None)
        if found is None:
            values = _signed_distance(self._frames[frame], self._origin, self._spacing, self._shape)
            found = _Distance.through(values)
        self._distances = dict([*kept.items(), (frame, found)][-_KEPT:])
        return found


def _weights(position: float, count: int) -> dict[int, float]:
    """Of the frames, in the cubic of Catmull and Rom. The ends have one-sided slopes."""
    left = min(int(position), count - 2)
    s = position - left
    weights = np.zeros(count)
    weights[left : left + 2] = (1 + 2 * s) * (1 - s) ** 2, s * s * (3 - 2 * s)
    for frame, share in (left, s * (1 - s) ** 2), (left + 1, s * s * (s - 1)):
        first = int(np.clip(frame - 1, 0, max(count - 3, 0)))
        near = np.eye(min(count, 3))
        slope = np.gradient(near, axis=0, edge_order=2 if count > 2 else 1)[frame - first]
        weights[first : first + 3] += share * slope
    return {int(frame): float(weights[frame]) for frame in np.flatnonzero(np.abs(weights) > 1e-13)}


def _signed_distance(mesh: TriangleMesh, origin: Array, spacing: float, shape: Array) -> Array:
    """At the nodes of a lattice, in its cells."""
    tree = TriangleTree(mesh.vertices, mesh.cells)

    def exact(nodes: Array) -> Array:
        points = origin + spacing * nodes
        return np.where(tree.winding(points), -1, 1) * tree.closest(points).distances / spacing

    coarse_shape = shape // _STRIDE + 1
    coarse = exact(_STRIDE * np.indices(coarse_shape).reshape(3, -1)).reshape(coarse_shape)
    values = ndimage.zoom(coarse.astype(np.float32), shape / coarse_shape, order=1, mode="nearest")
    near = np.nonzero(np.abs(values) < _NEAR)
    values[near] = exact(np.array(near))
    return values


@dataclasses.dataclass(frozen=True)
class _Distance:
    spline: Array
    """The coefficients of a cubic B-spline."""
    steepest: Array
    """(3,): a bound of its slope along each axis."""

    @classmethod
    def through(cls, values: Array) -> "_Distance":
        spline = ndimage.spline_filter(values, mode="nearest", output=np.float32)
        return cls(spline, np.array([np.abs(np.diff(spline, axis=k)).max() for k in range(3)]))


@dataclasses.dataclass
class _Blend:
    """The `Surface` at one time."""

    place: Place
    name: str
    distance: _Distance
    origin: Array
    spacing: float
    box: Box
    expr: Expr | None = None

    def jets(self, points: Array) -> Array:
        jets = interpolate(self.distance.spline, (points - self.origin) / self.spacing, cubic=True)
        jets[0] *= self.spacing
        return jets

    def values(self, points: Array) -> Array:
        return self.jets(points)[0]

    def may_cut(self, lower: Array, upper: Array) -> Array:
        largest_change = (self.distance.steepest[:, None] * (upper - lower)).sum(axis=0) / 2
        return np.abs(self.values((lower + upper) / 2)) <= 1.001 * largest_change

    def extent(self) -> Box:
        return self.box
