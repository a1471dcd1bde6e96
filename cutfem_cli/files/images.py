"""Read one frame of a 3D image, with the map from its voxels to the world."""

import math
import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from cutfem_kernels.jit import Array

from ..config.problem import DataSpec
from ..runtime import memory
from ..runtime.errors import warn
from .formats import damaged, library, reading

_BYTES_PER_VOXEL = 24
_DEFLATE = 1100  # the most that gzip can shrink a file by


@dataclass(frozen=True)
class Image:
    voxels: Array
    affine: Array
    """(3, 4): the centre of voxel i lies at affine @ (i, 1)."""

    def to_voxels(self, points: Array) -> Array:
        """Voxel coordinates (3, n). Written out, so that a point always gives the same bits."""
        inverse, (x, y, z) = np.linalg.inv(self.affine[:, :3]), points - self.affine[:, 3:]
        return inverse[:, :1] * x + inverse[:, 1:2] * y + inverse[:, 2:] * z


@dataclass(frozen=True)
class _Stack:
    """What a header says, before any voxel is read."""

    shape: tuple[int, ...]
    frames: int
    frame: Callable[[int], Array]
    affine: Array | None
    """None where the file does not say how large a voxel is."""
    stored_bytes: float
    room: float
    """How many bytes of voxels the file can hold at most."""


def read_image(spec: DataSpec, kind: str) -> Image:
    path, reader = spec.file, {".npy": _numpy, ".tif": _tiff, ".tiff": _tiff}.get(kind, _nifti)
    with reading(path, kind):
        stack = reader(spec)
    dimensions = " × ".join(f"{n:,}" for n in stack.shape)
    if stack.stored_bytes > stack.room or min(stack.shape, default=0) < 0:
        raise damaged(path, kind, f"its header claims {dimensions} voxels, more than it can hold")
    if len(stack.shape) != 3 or min(stack.shape) < 2:
        raise spec.place.error(
            f"{path} is a {sum(n > 1 for n in stack.shape)}D image ({dimensions}), and a surface "
            "needs a 3D one. Give a stack of slices."
        )
    if (need := _BYTES_PER_VOXEL * math.prod(stack.shape)) > memory.available_bytes():
        raise spec.place.error(
            f"{path} has {dimensions} voxels, which need {memory.size_text(need)} of memory. "
            "Crop or downsample it."
        )
    if (spec.frame is None and stack.frames > 1) or (spec.frame or 0) >= stack.frames:
        raise spec.place.error(
            f"{path} has {stack.frames} frame{'s' * (stack.frames > 1)}. Choose one of "
            f"0 to {stack.frames - 1} with the key 'frame', as in 'frame: 0'."
        )
    with reading(path, kind):
        voxels = np.array(stack.frame(spec.frame or 0)).reshape(stack.shape)
    if voxels.dtype.kind not in "biuf":
        raise spec.place.error(
            f"the voxels of {path} are not real numbers. Convert it to grey values."
        )
    return Image(voxels, _affine(spec, stack.affine))


def _affine(spec: DataSpec, stated: Array | None) -> Array:
    affine = np.eye(4)[:3] if stated is None else np.array(stated[:3], float)
    sizes = np.linalg.norm(affine[:, :3], axis=0)
    if not np.isfinite(affine).all() or abs(np.linalg.det(affine[:, :3])) <= 1e-9 * sizes.prod():
        if not spec.voxel_size:
            raise spec.place.error(
                f"the affine of {spec.file} is singular. Give 'voxel_size: [x, y, z]'."
            )
        affine, sizes = np.eye(4)[:3], np.ones(3)
    if spec.voxel_size:
        affine[:, :3] *= np.array(spec.voxel_size) / sizes
    elif stated is None:
        warn(
            f"{spec.file} does not say how large a voxel is, so 1 × 1 × 1 is assumed. "
            "Set 'voxel_size: [x, y, z]'."
        )
    return affine


def _framed(array: Any, affine: Array | None, room: float) -> _Stack:
    """Of an array whose axes are x, y, z and then the frames."""
    shape = tuple(int(n) for n in array.shape)

    def frame(index: int) -> Array:
        return array[(slice(None),) * 3 + np.unravel_index(index, shape[3:] or 1)[: len(shape) - 3]]

    return _Stack(
        shape[:3],
        math.prod(shape[3:]),
        frame,
        affine,
        math.prod(shape) * array.dtype.itemsize,
        room,
    )


def _nifti(spec: DataSpec) -> _Stack:
    """nibabel's array proxy applies the file's value scaling."""
    image = library("nibabel", spec.file).load(spec.file, mmap=False)
    packed = spec.file.suffix.lower() in (".gz", ".mgz")
    return _framed(
        image.dataobj, image.affine, spec.file.stat().st_size * (_DEFLATE if packed else 1)
    )


def _numpy(spec: DataSpec) -> _Stack:
    return _framed(np.lib.format.open_memmap(spec.file, mode="r"), None, math.inf)


def _tiff(spec: DataSpec) -> _Stack:
    """The last two axes are y and x. Z, or else the last of the others, has the slices."""
    tifffile = library("tifffile", spec.file)
    with tifffile.TiffFile(spec.file) as file:
        series, page = file.series[0], file.pages[0]
        pages = (
            all(s.shape == series.shape and s.ndim == 2 for s in file.series)
            and len(file.series) > 1
        )
        axes, shape = (
            ("ZYX", (len(file.series), *series.shape)) if pages else (series.axes, series.shape)
        )
        claimed = (file.imagej_metadata or {}).get("images") or math.prod(
            (file.shaped_metadata or [{}])[0].get("shape", [0])
        ) // math.prod(page.shape)
        if claimed > math.prod(shape) // math.prod(page.shape):
            raise ValueError(f"its header claims {claimed:,} slices, and it has fewer")
        sizes, packed = _tiff_voxel_size(file), page.compression != 1
    others = [k for k, axis in enumerate(axes) if axis not in "XY"]
    slices = [k for k in others if axes[k] == "Z"] or [k for k in others if axes[k] not in "SC"][
        -1:
    ]
    slices = slices or [k for k in others if k < axes.index("Y")][-1:]
    space = [axes.index("X"), axes.index("Y"), *slices]
    rest = [k for k in others if k not in slices]

    def frame(index: int) -> Array:
        array = tifffile.imread(spec.file, key=range(shape[0]) if pages else None).reshape(shape)
        return array.transpose(rest + space)[
            np.unravel_index(index, [shape[k] for k in rest] or 1)[: len(rest)]
        ]

    return _Stack(
        tuple(shape[k] for k in space),
        math.prod(shape[k] for k in rest),
        frame,
        sizes and np.diag([*sizes, 1.0]),
        math.prod(shape) * page.bitspersample / 8,
        spec.file.stat().st_size * (50 * _DEFLATE if packed else 1),
    )


def _tiff_voxel_size(file: Any) -> Any:
    """From OME or ImageJ metadata; plain TIFF resolutions say nothing about the slices."""
    if file.is_ome:
        found = [re.search(rf'PhysicalSize{axis}="([^"]+)"', file.ome_metadata) for axis in "XYZ"]
        return [float(match[1]) for match in found if match] if all(found) else None
    imagej, tags = file.imagej_metadata or {}, file.pages[0].tags
    if "XResolution" in tags and (
        "spacing" in imagej or imagej.get("unit", "pixel") not in ("pixel", "pixels")
    ):
        (nx, dx), (ny, dy) = tags["XResolution"].value, tags["YResolution"].value
        return [dx / nx, dy / ny, float(imagej.get("spacing", 1.0))]
    return None
