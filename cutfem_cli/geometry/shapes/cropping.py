"""Cut an image down to the box around its shape."""

from dataclasses import dataclass

import numpy as np

from cutfem_kernels.jit import Array

from ...runtime.errors import warn

MARGIN = 3  # voxels around the shape, so that the cubic spline is positive at the box's sides


@dataclass(frozen=True)
class Contour:
    """A level set function on the voxels of a box around the shape."""

    phi: Array
    """Negative inside the shape, and positive all around it."""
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
    window: tuple[slice, ...]
    """The part of the image that lies in the box."""
    padding: Array
    """(3, 2): how many voxels of the box lie before and after the image, along each axis."""


def edge_values(voxels: Array) -> Array:
    """The values on the six sides of an image."""
    return np.concatenate([voxels.take([0, -1], axis).ravel() for axis in range(3)])


def crop_around(inside: Array, margins: Array, image_name: str) -> Crop:
    """The box around the voxels that are `inside`, wider by `margins` along the three axes."""
    if edge_values(inside).any():
        warn(f"the shape touches the edge of {image_name}, and is closed there.")
    wanted = np.empty((3, 2), np.int64)
    for axis, margin in enumerate(margins):
        other_axes = tuple(other for other in range(3) if other != axis)
        used = np.flatnonzero(inside.any(axis=other_axes))
        wanted[axis] = used[0] - margin, used[-1] + 1 + margin
    available = np.clip(wanted, 0, np.array(inside.shape)[:, None])
    return Crop(
        start=wanted[:, 0],
        window=tuple(slice(start, stop) for start, stop in available),
        padding=np.abs(wanted - available),
    )
