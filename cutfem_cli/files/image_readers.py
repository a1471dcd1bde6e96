"""A reader for each image format. `IMAGE_READERS`, at the end, names them.

A reader looks at the header only, so that `read_image` can check the size before it loads voxels.
"""

import math
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from cutfem_kernels.jit import Array

from .failures import library

# The most that compression can shrink a file by. Some codecs of TIFF do far better than gzip.
_BEST_GZIP_RATIO = 1100
_BEST_TIFF_RATIO = 50 * _BEST_GZIP_RATIO
_TIFF_UNCOMPRESSED = 1


@dataclass(frozen=True)
class Stack:
    """What a header says, before any voxel is read."""

    shape: tuple[int, ...]
    """Of one frame, along x, y and z."""
    frames: int
    load_frame: Callable[[int], Array]
    affine: Array | None
    """From voxel indices to the world. None where the file does not say how large a voxel is."""
    claimed_bytes: float
    """How many bytes the voxels of all frames take."""
    room: float
    """How many bytes of voxels the file can hold at most."""


def stack_of(array: Any, affine: Array | None = None, room: float = math.inf) -> Stack:
    """The stack of an array, or of a lazy stand-in for one, with the axes x, y, z and frames."""
    shape = tuple(int(length) for length in array.shape)
    frame_shape = shape[3:]

    def load_frame(frame: int) -> Array:
        return array[:, :, :, *_frame_index(frame, frame_shape)]

    return Stack(
        shape=shape[:3],
        frames=math.prod(frame_shape),
        load_frame=load_frame,
        affine=affine,
        claimed_bytes=math.prod(shape) * array.dtype.itemsize,
        room=room,
    )


def _frame_index(frame: int, frame_shape: Sequence[int]) -> tuple[Any, ...]:
    """A frame's index along each axis that is not one of space. There may be no such axis."""
    return np.unravel_index(frame, frame_shape) if frame_shape else ()


def _nibabel(path: Path) -> Stack:
    """NIfTI and MGH. The array proxy of nibabel applies the file's value scaling."""
    image = library("nibabel", path).load(path, mmap=False)
    room = path.stat().st_size
    if path.suffix.lower() in (".gz", ".mgz"):
        room *= _BEST_GZIP_RATIO
    return stack_of(image.dataobj, image.affine, room)


def _numpy(path: Path) -> Stack:
    return stack_of(np.lib.format.open_memmap(path, mode="r"))


def _tiff(path: Path) -> Stack:
    tifffile = library("tifffile", path)
    with tifffile.TiffFile(path) as file:
        series = file.series[0]
        page = file.pages[0]
        if _has_a_series_for_each_slice(file):
            axes = "ZYX"
            shape = (len(file.series), *series.shape)
            pages = range(len(file.series))
        else:
            axes = series.axes
            shape = series.shape
            pages = None
        _check_tiff_slices(file, math.prod(shape) // math.prod(page.shape))
        voxel_size = _tiff_voxel_size(file)

    space_axes = [axes.index("X"), axes.index("Y"), *_tiff_slice_axes(axes)]
    frame_axes = [k for k in range(len(axes)) if k not in space_axes]
    frame_shape = [shape[k] for k in frame_axes]
    room = path.stat().st_size
    if page.compression != _TIFF_UNCOMPRESSED:
        room *= _BEST_TIFF_RATIO

    def load_frame(frame: int) -> Array:
        array = tifffile.imread(path, key=pages).reshape(shape)
        return array.transpose(frame_axes + space_axes)[_frame_index(frame, frame_shape)]

    return Stack(
        shape=tuple(shape[k] for k in space_axes),
        frames=math.prod(frame_shape),
        load_frame=load_frame,
        affine=None if voxel_size is None else np.diag([*voxel_size, 1.0]),
        claimed_bytes=math.prod(shape) * page.bitspersample / 8,
        room=room,
    )


def _has_a_series_for_each_slice(file: Any) -> bool:
    """A stack that was written by appending one page at a time looks like this."""
    shape = file.series[0].shape
    alike = all(series.shape == shape and series.ndim == 2 for series in file.series)
    return alike and len(file.series) > 1


def _check_tiff_slices(file: Any, found: int) -> None:
    """Of a truncated file, tifffile gives the slices that are left, and does not fail."""
    claimed = (file.imagej_metadata or {}).get("images")
    if not claimed and file.shaped_metadata:
        claimed_shape = file.shaped_metadata[0].get("shape", [0])
        claimed = math.prod(claimed_shape) // math.prod(file.pages[0].shape)
    if claimed and claimed > found:
        raise ValueError(f"its header claims {claimed:,} slices, and it has fewer")


def _tiff_slice_axes(axes: str) -> list[int]:
    """The axis that runs through the slices, or none in a 2D image.

    It is Z, or else the last that is not of colours (S) or channels (C), or else the last before Y.
    """
    if "Z" in axes:
        return [k for k, axis in enumerate(axes) if axis == "Z"]
    not_of_colours = [k for k, axis in enumerate(axes) if axis not in "XYSC"]
    before_rows = [k for k in range(axes.index("Y")) if axes[k] != "X"]
    candidates = not_of_colours or before_rows
    return candidates[-1:]


def _tiff_voxel_size(file: Any) -> list[float] | None:
    """The size in OME or ImageJ metadata. Plain TIFF resolutions say nothing about the slices."""
    if file.is_ome:
        found = [re.search(rf'PhysicalSize{axis}="([^"]+)"', file.ome_metadata) for axis in "XYZ"]
        return [float(match.group(1)) for match in found if match] if all(found) else None
    imagej = file.imagej_metadata or {}
    tags = file.pages[0].tags
    calibrated = "spacing" in imagej or imagej.get("unit", "pixel") not in ("pixel", "pixels")
    if not calibrated or "XResolution" not in tags:
        return None
    x_pixels, x_length = tags["XResolution"].value
    y_pixels, y_length = tags["YResolution"].value
    return [x_length / x_pixels, y_length / y_pixels, float(imagej.get("spacing", 1.0))]


IMAGE_READERS: dict[str, Callable[[Path], Stack]] = {
    ".nii": _nibabel,
    ".nii.gz": _nibabel,
    ".mgz": _nibabel,
    ".mgh": _nibabel,
    ".tif": _tiff,
    ".tiff": _tiff,
    ".npy": _numpy,
}
