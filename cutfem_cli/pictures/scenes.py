"""The triangles that show a function: those of the surface, or for a bulk a cut-away."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from cutfem_kernels.jit import Array

from ..fem.diagnostics.bulk_probe import BulkProbe
from ..fem.spaces.regions import Bulk
from ..geometry.simplices import Part, part_where
from ..results.content import SurfaceFunctions
from ..results.volumes import clipped_volume

Angles = tuple[float, float]
"""Azimuth and elevation of the camera, in degrees."""

_SAMPLES = 160  # along the longest side of a section, at least
_MOST_SAMPLES = 500


@dataclass(frozen=True)
class Scene:
    points: Array
    cells: Array
    """Triangles, or the segments of a curve."""
    values: Callable[[str, int], Array]
    """At the points, of a function at a frame."""


class Scenes:
    """Each is made when it is first asked for."""

    def __init__(self, functions: SurfaceFunctions, angles: Angles) -> None:
        self._functions = functions
        self._shown = functions
        self._azimuth = math.radians(angles[0])
        self._made: dict[str, Scene] = {}

    def of(self, name: str, frame: int = -1) -> Scene:
        """Of a surface that moves, only that of the latest frame is kept."""
        functions = self._functions.on(frame)
        region = functions.region_of(name)
        if functions is not self._shown:
            self._shown = functions
            self._made = {}
        if region not in self._made:
            scene = Scene(functions.points, functions.cells, functions.values)
            if bulk := functions.bulks.get(name):
                scene = self._cut_away(bulk) if functions.dimension == 3 else self._flat(bulk)
            self._made[region] = scene
        return self._made[region]

    def _within(self, probe: BulkProbe, points: Array, cells: Array) -> Scene:
        def values(name: str, frame: int) -> Array:
            return probe.values(points.T, [self._functions.coefficients(name, frame)])[0]

        return Scene(points, cells, values)

    def _flat(self, bulk: Bulk) -> Scene:
        return self._within(BulkProbe(bulk), *clipped_volume(bulk))

    def _cut_away(self, bulk: Bulk) -> Scene:
        """The inside lacks the quarter that faces the camera. The outside is a plane behind."""
        functions = self._functions
        surface = Scene(functions.points, functions.cells, functions.values)
        extent = np.stack([surface.points.min(axis=0), surface.points.max(axis=0)], axis=1)
        centre = extent.mean(axis=1)
        towards = np.array([math.cos(self._azimuth), math.sin(self._azimuth)])
        probe = BulkProbe(bulk)
        if bulk.mesh.is_outside:
            box = np.array(bulk.space.grid.box)
            facing = int(np.abs(towards).argmax())
            box[facing] = centre[facing]
            if bulk.mesh.pieces.count > 1:  # the surface would hide a cavity
                surface = _clipped(surface, facing, centre[facing], int(np.sign(towards[facing])))
            return _joined([surface, self._section(probe, box)])

        signs = np.where(towards < 0, -1, 1)
        far, near = (_clipped(surface, 0, centre[0], side * signs[0]) for side in (1, -1))
        scenes = [far, _clipped(near, 1, centre[1], signs[1])]
        extent += np.array([-1, 1]) * bulk.space.grid.spacing
        for axis, other in (0, 1), (1, 0):
            box = extent.copy()
            box[axis] = centre[axis]
            box[other, int(signs[other] < 0)] = centre[other]
            scenes.append(self._section(probe, box))
        return _joined(scenes)

    def _section(self, probe: BulkProbe, box: Array) -> Scene:
        """What the volume has of a box (3, 2) that is flat along one axis."""
        lengths = np.ptp(box, axis=1)
        cells = lengths.max() / self._functions.space.grid.spacing
        step = lengths.max() / np.clip(2 * cells, _SAMPLES, _MOST_SAMPLES)
        axes = [np.linspace(low, high, math.ceil((high - low) / step) + 1) for low, high in box]
        points = np.stack(np.meshgrid(*axes, indexing="ij"), axis=3).reshape(-1, 3)
        rows, columns = (len(axis) for axis in axes if len(axis) > 1)
        first = np.arange(rows * columns).reshape(rows, columns)[:-1, :-1].reshape(-1, 1)
        triangles = (first + np.array([0, 1, columns + 1, 0, columns + 1, columns])).reshape(-1, 3)
        margins = probe.margins(points.T)
        part = part_where(margins <= 0, margins, triangles)
        return self._within(probe, part.of(points), part.cells)


def _clipped(scene: Scene, axis: int, at: float, sign: int) -> Scene:
    """Without what lies beyond a plane, in the direction of the sign."""
    margins = sign * (scene.points[:, axis] - at)
    part: Part = part_where(margins <= 0, margins, scene.cells)
    return Scene(part.of(scene.points), part.cells, lambda *which: part.of(scene.values(*which)))


def _joined(scenes: list[Scene]) -> Scene:
    starts = np.cumsum([0, *(len(scene.points) for scene in scenes)])
    cells = [scene.cells + start for scene, start in zip(scenes, starts, strict=False)]
    return Scene(
        np.vstack([scene.points for scene in scenes]),
        np.vstack(cells).astype(np.int32),
        lambda *which: np.concatenate([scene.values(*which) for scene in scenes]),
    )
