"""Write values on a regular grid. A new format is a function and a line in IMAGE_WRITERS."""

import gzip
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from cutfem_kernels.jit import Array

from ..runtime.errors import InputError
from ..runtime.outputs import replacing
from .coordinates import MILLIMETRE, name_of_unit
from .failures import library, size_beyond_single_precision

_MICRON = 1e-6
_NIFTI_UNITS = {None: "unknown", 1.0: "meter", MILLIMETRE: "mm", _MICRON: "micron"}


@dataclass(frozen=True)
class Voxels:
    values: Array
    """(x, y, z, fields)"""
    origin: Array
    """(3,): the centre of the first."""
    side: float
    names: list[str]
    unit: float | None = None
    """In metres."""


def write_image(path: Path, kind: str, voxels: Voxels) -> None:
    with replacing(path) as temporary:
        IMAGE_WRITERS[kind](temporary, path, voxels)


def _nifti(temporary: Path, path: Path, voxels: Voxels) -> None:
    """Several fields are its fourth axis."""
    affine = np.diag([*[voxels.side] * 3, 1.0])
    affine[:3, 3] = voxels.origin
    unit = _NIFTI_UNITS.get(voxels.unit, "micron")
    if voxels.unit and voxels.unit not in _NIFTI_UNITS:
        affine[:3] *= voxels.unit / _MICRON
    values = voxels.values if len(voxels.names) > 1 else voxels.values[..., 0]
    nibabel = library("nibabel", path)
    image = (nibabel.Nifti1Image if max(values.shape) < 2**15 else nibabel.Nifti2Image)(
        values, affine
    )
    image.header.set_xyzt_units(unit)
    image.header["descrip"] = " ".join(voxels.names).encode()[:79]
    temporary.write_bytes(image.to_bytes())


def _zipped_nifti(temporary: Path, path: Path, voxels: Voxels) -> None:
    _nifti(temporary, path, voxels)
    temporary.write_bytes(gzip.compress(temporary.read_bytes(), compresslevel=1, mtime=0))


def _tiff(temporary: Path, path: Path, voxels: Voxels) -> None:
    """ImageJ's hyperstack, with a channel for each field."""
    if largest := size_beyond_single_precision(voxels.values):
        raise InputError(f"{path}: TIFF's single precision cannot hold {largest:.3g}. Write .nii.")
    stack = voxels.values.transpose(2, 3, 1, 0).astype(np.float32)
    unit = name_of_unit(voxels.unit) if voxels.unit else "unit"
    metadata = {"axes": "ZCYX", "spacing": voxels.side, "unit": unit}
    metadata |= {
        f"{axis}origin": -low / voxels.side for axis, low in zip("xyz", voxels.origin, strict=True)
    }
    metadata["Labels"] = voxels.names * len(stack)
    resolution = (1 / voxels.side,) * 2
    library("tifffile", path).imwrite(
        temporary, stack, imagej=True, resolution=resolution, metadata=metadata
    )


IMAGE_WRITERS: dict[str, Callable[[Path, Path, Voxels], None]] = {
    ".nii": _nifti,
    ".nii.gz": _zipped_nifti,
    ".tif": _tiff,
    ".tiff": _tiff,
}
"""Each writes to the first path, and names the second in messages."""
