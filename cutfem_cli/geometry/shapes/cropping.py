"""Cut an image down to the box around its shape."""

import functools
import itertools
from dataclasses import dataclass

import numpy as np

from cutfem_kernels.jit import Array

from ...config.specs import Box, GridSpec
from ...files.images import Image
from ...runtime.errors import warn
from ..extent import extent_of

MARGIN = 3  # voxels around the shape, so that the cubic spline is positive at the box's sides

Closed = tuple[bool, bool, bool]
"""For each axis, whether a shape ends at the image's edge. If not, it goes on as it is there."""
ALL_CLOSED = True, True, True


def closed_axes(grid: GridSpec) -> Closed:
    return not grid.walls, not grid.walls, not grid.walls and grid.dimension == 3


@dataclass(frozen=True)
class Contour:
    """A level set function on the voxels of a box around the shape."""

    phi: Array
    """Negative inside the shape, and positive all around it where it is closed."""
    start: Array
    """The index in the image of its first voxel."""
    cubic: bool
    """Whether it is interpolated by a cubic B-spline. If not, it is trilinear."""
    assumed_level: float | None = None
    """Of grey values, if none was given."""


@dataclass(frozen=True)
class Crop:
    """A box of voxels, which may reach beyond the image."""

    start: Array
    """The index in the image of its first voxel."""
    stop: Array
    window: tuple[slice, ...]
    """The part of the image that lies in the box."""
    padding: Array
    """(3, 2): how many voxels of the box lie before and after the image, along each axis."""
    held: Array
    """(3, 2): the range of the shape's own voxels."""
    is_cut: Array
    """(3, 2): the sides beyond which there is nothing of the shape. At the others it goes on."""

    def of(self, voxels: Array) -> Array:
        """With zeros beyond the image."""
        return np.pad(voxels[self.window], self.padding)

    @functools.cached_property
    def _bounds(self) -> Array:
        """(3, 2): in its own coordinates, and infinite at the sides that are not cut."""
        ends = np.transpose([0 * self.start, self.stop - self.start - 1])
        return np.where(self.is_cut, ends, (-np.inf, np.inf))

    def beyond(self, coordinates: Array) -> Array:
        """(3, n): how far its own coordinates lie beyond the sides that are cut."""
        return coordinates - coordinates.clip(*self._bounds.T[:, :, None])

    def reached(self, coordinates: Array) -> Array:
        """Which of the image's coordinates (3, n) lie under a voxel beyond those sides."""
        is_near = np.ones(coordinates.shape[1], bool)
        for along, (low, high) in zip(coordinates, self._bounds + self.start[:, None], strict=True):
            is_near &= (along > low - 1) & (along < high + 1)
        return np.flatnonzero(is_near)


def edge_values(voxels: Array, closed: Closed = ALL_CLOSED) -> Array:
    """The values on the sides of an image. A 2D one has four."""
    axes = [axis for axis in range(3) if closed[axis] and voxels.shape[axis] > 1]
    sides = [voxels.take([0, -1], axis).ravel() for axis in axes]
    return np.concatenate([np.empty(0, voxels.dtype), *sides])


def warn_if_at_the_edge(inside: Array, image_name: str, closed: Closed) -> None:
    if edge_values(inside, closed).any():
        warn(f"the shape touches the edge of {image_name}, and is closed there.")


def crop_around(inside: Array, margins: Array, image_name: str, closed: Closed) -> Crop:
    """The box around the voxels that are `inside`, wider by `margins` along the three axes."""
    warn_if_at_the_edge(inside, image_name, closed)
    held = np.empty((3, 2), np.int64)
    for axis in range(3):
        other_axes = tuple(other for other in range(3) if other != axis)
        used = np.flatnonzero(inside.any(axis=other_axes))
        held[axis] = used[0], used[-1] + 1
    return crop_between(held, margins, inside.shape, closed)


def crop_between(held: Array, margins: Array, shape: tuple[int, ...], closed: Closed) -> Crop:
    """The box around these ranges (3, 2) of voxels, wider by `margins` along the three axes."""
    wanted = held + margins[:, None] * (-1, 1)
    available = np.clip(wanted, 0, np.array(shape)[:, None])
    is_cut = np.array(closed)[:, None] | (wanted == available)
    wanted = np.where(is_cut, wanted, available)
    window = tuple(slice(start, stop) for start, stop in available)
    return Crop(wanted[:, 0], wanted[:, 1], window, np.abs(wanted - available), held, is_cut)


def image_box(image: Image) -> Box:
    """Around all of its voxels."""
    corners = np.array(list(itertools.product(*((-0.5, n - 0.5) for n in image.voxels.shape))))
    return extent_of(corners @ image.affine[:, :3].T + image.affine[:, 3])
