"""Where measured data have details: a value that its neighbours do not foretell."""

import itertools

import numpy as np

from cutfem_kernels.jit import Array

from ...files.images import Image, voxel_sides
from ..triangles import TriangleMesh

_NOTABLE = 0.05  # of the data's range
_MOST_BINS = 128  # along an axis


class Details:
    """Counts them in any box, by a table of running sums."""

    def __init__(self, places: Array, spacing: float) -> None:
        """The `places` are (3, n), and `spacing` is the distance between two values of the data."""
        self.spacing = spacing
        self._origin = places.min(axis=1, keepdims=True)
        self._bin = max(spacing, float(np.ptp(places, axis=1).max()) / _MOST_BINS)
        bins = ((places - self._origin) / self._bin).astype(np.int32)
        marks = np.zeros(bins.max(axis=1) + 2, np.int32)
        marks[tuple(bins + 1)] = 1
        self._sums = marks.cumsum(0, np.int32).cumsum(1, np.int32).cumsum(2, np.int32)

    def finer_than(self, lower: Array, upper: Array, share: float = 1.0) -> Array:
        """Whether each box (3, n) is larger than this share of a detail that it meets."""
        last = np.array(self._sums.shape)[:, None] - 1
        ends = [
            np.floor((corner - self._origin) / self._bin + shift).clip(0, last).astype(np.int32)
            for corner, shift in ((lower - self.spacing, 0), (upper + self.spacing, 1))
        ]
        counts = sum(
            (-1) ** (i + j + k + 1) * self._sums[ends[i][0], ends[j][1], ends[k][2]]
            for i, j, k in itertools.product((0, 1), repeat=3)
        )
        return (counts > 0) & ((upper - lower).max(axis=0) > share * self.spacing)


def extremes_of(values: Array) -> tuple[float, float]:
    """The least and the largest finite value, or zeros if there is none."""
    known = values[np.isfinite(values)]
    return (float(known.min()), float(known.max())) if len(known) else (0.0, 0.0)


@np.errstate(invalid="ignore", over="ignore")
def details_of_image(image: Image) -> Details | None:
    low, high = extremes_of(image.voxels)
    is_detail = np.zeros(image.voxels.shape, bool)
    for axis in range(3):
        bends = np.diff(np.moveaxis(image.voxels, axis, 0), 2, axis=0)
        np.moveaxis(is_detail, axis, 0)[1:-1] |= np.abs(bends) > 2 * _NOTABLE * (high - low)
    places = image.affine[:3, :3] @ np.nonzero(is_detail) + image.affine[:3, 3:]
    return Details(places, float(voxel_sides(image.affine).min())) if places.size else None


@np.errstate(invalid="ignore", over="ignore")
def details_of_mesh(mesh: TriangleMesh, values: Array) -> Details | None:
    low, high = extremes_of(values)
    starts, ends = mesh.cells.ravel(), np.roll(mesh.cells, -1, axis=1).ravel()
    bends = np.bincount(starts, values[ends] - values[starts], len(values))
    counts = np.bincount(starts, minlength=len(values))
    is_detail = np.abs(bends) > _NOTABLE * (high - low) * counts
    sides = mesh.vertices[ends[is_detail[starts]]] - mesh.vertices[starts[is_detail[starts]]]
    if not len(sides):
        return None
    spacing = float(np.median(np.linalg.norm(sides, axis=1)))
    return Details(mesh.vertices[is_detail].T, spacing) if spacing else None
