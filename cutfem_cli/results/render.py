"""Shaded images of functions on a triangle mesh."""

from collections.abc import Callable

import numpy as np

from cutfem_kernels import raster
from cutfem_kernels.jit import Array

from ..runtime import threads

DEFAULT_VIEW = (-55.0, 25.0)
"""Azimuth and elevation of the camera, in degrees."""

_OVERSAMPLING = 2
_LIGHTS = ((-0.35, -0.5, 0.79), 0.58), ((0.7, 0.25, 0.67), 0.2)  # right, down, towards the camera


class View:
    """A mesh seen from one side, ready to be painted with any values."""

    def __init__(
        self, points: Array, triangles: Array, pixels: int, angles: tuple[float, float]
    ) -> None:
        azimuth, elevation = np.radians(angles)
        towards = np.array([np.cos(azimuth), np.sin(azimuth), np.tan(elevation)]) * np.cos(
            elevation
        )
        right = np.array([-np.sin(azimuth), np.cos(azimuth), 0.0])
        screen = (points - points[0]) @ np.stack([right, np.cross(right, towards), towards], axis=1)
        screen -= screen.min(axis=0)
        screen *= _OVERSAMPLING * pixels / screen[:, :2].max()
        screen[:, :2] += 2 * _OVERSAMPLING
        self.shape = tuple(int(screen[:, axis].max() / _OVERSAMPLING) + 3 for axis in (1, 0))
        shape = tuple(_OVERSAMPLING * side for side in self.shape)
        depth, hits, bary = np.full(shape, -1.0), np.full(shape, -1), np.zeros((*shape, 3))
        normals = np.zeros(screen.shape)
        for start, stop in threads.spans(len(triangles), 1_000_000):
            threads.check_interrupt()
            raster.rasterize(screen, triangles[start:stop], start, depth, hits, bary)
            raster.add_vertex_normals(screen, triangles[start:stop], normals)
        self._covered = hits >= 0
        self._vertices, self._bary = triangles[hits[self._covered]], bary[self._covered]
        self._light, self._shine = _lighting(self._smooth_normals(_unit(normals), triangles))
        self._light *= _occlusion(depth, self._covered)

    def _smooth_normals(self, normals: Array, triangles: Array) -> Array:
        """Slivers make vertex normals ragged, so each is averaged with its neighbours'."""
        if len(triangles) < 2_000_000:
            for _ in range(2):
                around = np.repeat(normals[triangles].sum(axis=1), 3, axis=0)
                sums = [np.bincount(triangles.ravel(), part, len(normals)) for part in around.T]
                normals = _unit(np.stack(sums, axis=1))
        return _unit(np.einsum("pv,pvc->pc", self._bary, normals[self._vertices]))

    def paint(self, values: Array, colours: Callable[[Array], Array]) -> Array:
        """An RGB image (rows, columns, 3) on white. `colours` gives RGB(A) rows for values."""
        base = colours(np.einsum("pv,pv->p", self._bary, values[self._vertices]))[:, :3]
        image = np.ones((*self._covered.shape, 3), np.float32)
        image[self._covered] = np.minimum(base * self._light[:, None] + self._shine[:, None], 1.0)
        steps = range(_OVERSAMPLING)
        return np.mean(
            [image[i::_OVERSAMPLING, j::_OVERSAMPLING] for i in steps for j in steps], axis=0
        )


def _unit(vectors: Array) -> Array:
    return vectors / np.maximum(np.linalg.norm(vectors, axis=1, keepdims=True), 1e-300)


def _lighting(normals: Array) -> tuple[Array, Array]:
    """The factor on the colour, and the white highlight. The screen's axes are left-handed."""
    light = 0.36 + sum(
        power * np.maximum(-normals @ direction, 0.0) for direction, power in _LIGHTS
    )
    halfway = _unit(np.array([_LIGHTS[0][0]]) + np.array([0, 0, 1]))[0]
    return np.asarray(light), 0.16 * np.maximum(-normals @ halfway, 0.0) ** 40


def _occlusion(depth: Array, covered: Array) -> Array:
    """Darken what lies behind its surroundings, which makes folds and holes readable."""
    from scipy.ndimage import gaussian_filter

    size = max(depth.shape) / 50
    around = gaussian_filter(np.where(covered, depth, 0.0), size, truncate=3)[covered]
    behind = (
        around / gaussian_filter(covered.astype(float), size, truncate=3)[covered] - depth[covered]
    )
    return 1 - 0.35 * np.tanh(np.maximum(behind / (4 * size) - 0.05, 0.0))
