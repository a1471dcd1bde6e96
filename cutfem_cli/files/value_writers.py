"""The formats of neuroimaging, and NumPy's. Most hold only the values, in the vertices' order."""

import gzip
from pathlib import Path
from typing import Any

import numpy as np

from cutfem_kernels.jit import Array

from ..runtime.errors import InputError
from .coordinates import MILLIMETRE, name_of_unit
from .failures import library, size_beyond_single_precision
from .mesh_file import MeshWithValues
from .neuro_meshes import STRUCTURE, UNIT


def write_gifti(path: Path, mesh: MeshWithValues) -> None:
    _write_gifti(path, mesh, _gifti_surface(path, mesh) + _gifti_values(path, mesh))


def write_zipped_gifti(path: Path, mesh: MeshWithValues) -> None:
    write_gifti(path, mesh)
    path.write_bytes(gzip.compress(path.read_bytes(), mtime=0))


def write_gifti_surface(path: Path, mesh: MeshWithValues) -> None:
    _write_gifti(path, mesh, _gifti_surface(path, mesh))


def write_gifti_values(path: Path, mesh: MeshWithValues) -> None:
    _write_gifti(path, mesh, _gifti_values(path, mesh))


def _write_gifti(path: Path, mesh: MeshWithValues, arrays: list[Any]) -> None:
    image = library("nibabel.gifti", path).GiftiImage(darrays=arrays)
    if mesh.structure:
        for part in image, *image.get_arrays_from_intent("pointset"):
            part.meta[STRUCTURE] = mesh.structure
    path.write_bytes(image.to_bytes())


def _gifti_surface(path: Path, mesh: MeshWithValues) -> list[Any]:
    gifti = library("nibabel.gifti", path)
    system = gifti.GiftiCoordSystem()
    if mesh.placement.matrix is not None:
        system = gifti.GiftiCoordSystem(0, 1, mesh.placement.matrix)  # from unknown to scanner
    points = gifti.GiftiDataArray(_in_single(mesh.points_in_space), "pointset", coordsys=system)
    if mesh.placement.unit and mesh.placement.unit != MILLIMETRE:
        points.meta[UNIT] = name_of_unit(mesh.placement.unit)
    return [points, gifti.GiftiDataArray(mesh.cells.astype(np.int32), "triangle")]


def _gifti_values(path: Path, mesh: MeshWithValues) -> list[Any]:
    array = library("nibabel.gifti", path).GiftiDataArray
    return [array(_in_single(values), meta={"Name": name}) for name, values in mesh.fields.items()]


def write_mgh(path: Path, mesh: MeshWithValues) -> None:
    """With a frame for each field."""
    frames = _in_single(_table(mesh))
    volume = frames.reshape(len(frames), 1, 1, *frames.shape[1:])
    path.write_bytes(library("nibabel", path).MGHImage(volume, np.eye(4)).to_bytes())


def write_mgz(path: Path, mesh: MeshWithValues) -> None:
    write_mgh(path, mesh)
    path.write_bytes(gzip.compress(path.read_bytes(), mtime=0))


def write_curvature(path: Path, mesh: MeshWithValues) -> None:
    if len(mesh.fields) > 1:
        raise InputError(
            f"a FreeSurfer curvature file holds one list of values, and there are "
            f"{len(mesh.fields)}. Choose one with --field, and only one frame, or write .mgz."
        )
    write = library("nibabel.freesurfer", path).write_morph_data
    write(str(path), _in_single(_table(mesh)), len(mesh.cells))


def write_numpy(path: Path, mesh: MeshWithValues) -> None:
    with path.open("wb") as file:
        np.save(file, _table(mesh))


def _table(mesh: MeshWithValues) -> Array:
    """(vertices,) for one field, and otherwise (vertices, fields)."""
    columns = list(mesh.fields.values())
    return columns[0] if len(columns) == 1 else np.stack(columns, axis=1)


def _in_single(values: Array) -> Array:
    """These formats have no doubles."""
    if largest := size_beyond_single_precision(values):
        raise InputError(
            f"numbers of the size {largest:.0e} do not fit this format's single precision. "
            "Write .vtp or .npy."
        )
    return values.astype(np.float32)
