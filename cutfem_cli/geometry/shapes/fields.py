"""`fields`: measured data as functions in space, from an image or from a mesh's vertices."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy import ndimage

from cutfem_kernels.jit import Array

from ...config.problem import DataSpec, Problem
from ...config.text import read_bytes
from ...files.formats import CURVATURE, IMAGES, MESHES, TABLES, damaged, kind_of, library, reading
from ...files.images import Image, read_image
from ...files.meshes import MeshFile, gifti_arrays, read_mesh
from ...files.tables import read_table
from ...runtime.errors import nearest_name, point_text
from ..triangle_tree import TriangleTree
from .contouring import interpolate
from .surfaces import IMAGE_KEYS, kind_at, refuse_keys

_OUTSIDE = 0.1  # how far, for their size, the surface may stray from the data


@dataclass(frozen=True)
class ImageField:
    """Trilinear between the voxels' centres."""

    spec: DataSpec
    image: Image

    def __call__(self, points: Array) -> Array:
        coordinates, shape = (
            self.image.to_voxels(points),
            np.array(self.image.voxels.shape)[:, None],
        )
        outside = (np.abs(coordinates - (shape - 1) / 2) > (0.5 + _OUTSIDE) * shape + 1).any(axis=0)
        _check_covered(self.spec, points, outside)
        return interpolate(self.image.voxels, False, coordinates)[0]


class MeshField:
    """Linear on the mesh's triangles, and constant along the way to the closest point."""

    def __init__(self, spec: DataSpec, mesh: MeshFile, values: Array) -> None:
        self._spec, self._tree = spec, TriangleTree(mesh.vertices, mesh.triangles)
        self._values, self._size = (
            values[mesh.triangles],
            np.linalg.norm(np.ptp(mesh.vertices, axis=0)),
        )

    def __call__(self, points: Array) -> Array:
        hits = self._tree.closest(points)
        _check_covered(self._spec, points, hits.distances > 2 * _OUTSIDE * self._size)
        return np.einsum("pv,pv->p", hits.bary, self._values[hits.triangles])


def _check_covered(spec: DataSpec, points: Array, outside: Array) -> None:
    if outside.any():
        raise spec.place.error(
            f"the surface passes through {point_text(points[:, outside.argmax()])}, far from the "
            f"data in {spec.file}. Check that both have the same coordinates and units."
        )


def open_field(spec: DataSpec, problem: Problem) -> Callable[[Array], Array]:
    kind = kind_at(spec, (*MESHES, *IMAGES, *TABLES, CURVATURE))
    arrays = _lists_of_values(spec, kind)
    if arrays is None and kind in IMAGES:
        refuse_keys(spec, ("array", "mesh"), "values on a mesh")
        image = read_image(spec, kind)
        voxels = ndimage.gaussian_filter(
            image.voxels.astype(float), spec.smoothing or 0, mode="nearest"
        )
        return ImageField(spec, Image(np.ascontiguousarray(voxels), image.affine))
    refuse_keys(spec, IMAGE_KEYS, "images")
    mesh = read_mesh(spec.file if arrays is None else _mesh_path(spec, problem))
    values = _chosen(spec, mesh.arrays if arrays is None else arrays)
    if len(values) != len(mesh.vertices):
        raise spec.place.error(
            f"{spec.file} has {len(values):,} values, "
            f"and the mesh {len(mesh.vertices):,} vertices. "
            "Give one value for each vertex, in the mesh's order."
        )
    return MeshField(spec, mesh, values)


def _lists_of_values(spec: DataSpec, kind: str) -> dict[str, Array] | None:
    """The arrays of a file that has values for a mesh's vertices, but no mesh; otherwise None."""
    path = spec.file
    if kind in TABLES:
        return _columns(spec)
    with reading(path, kind):
        if kind == CURVATURE:
            if 4 * (count := int.from_bytes(read_bytes(path, 7)[3:], "big")) > path.stat().st_size:
                raise damaged(path, "FreeSurfer", f"its header claims {count:,} values")
            return {"": library("nibabel.freesurfer", path).read_morph_data(path)}
        if kind == ".gii":
            image = library("nibabel", path).load(path)
            return None if image.get_arrays_from_intent("pointset") else gifti_arrays(image)
        if kind == ".npy":
            array = np.lib.format.open_memmap(path, mode="r")
        elif kind in (".mgh", ".mgz"):
            array = library("nibabel", path).load(path).dataobj
        else:
            return None
        return {"": np.array(array).ravel()} if sum(n > 1 for n in array.shape) == 1 else None


def _columns(spec: DataSpec) -> dict[str, Array]:
    """The wanted column, or else the names of all. Without a header they are numbered from 0."""
    table = read_table(spec.file, numbers_per_row=1)
    names = table.names or [str(k) for k in range(table.width)]
    wanted = spec.array or (names[0] if table.width == 1 else None)
    column = (
        None if wanted is None else names.index(wanted) if wanted in names else table.find(wanted)
    )
    if column is None:
        return dict.fromkeys(names, np.empty(0))
    return {spec.array or "": table.numbers([column])}


def _mesh_path(spec: DataSpec, problem: Problem) -> Path:
    shape = problem.surface.shape
    if spec.mesh:
        return spec.mesh
    if isinstance(shape, DataSpec) and kind_of(shape.file, MESHES + IMAGES) in MESHES:
        return shape.file
    raise spec.place.error(
        f"{spec.file} has values for a mesh's vertices. Name that mesh with 'mesh: FILE'."
    )


def _chosen(spec: DataSpec, arrays: dict[str, Array]) -> Array:
    scalars = {name: np.ravel(a) for name, a in arrays.items() if np.size(a) == len(a)}
    if not scalars:
        raise spec.place.error(f"{spec.file} has no values on its vertices. Name a file that has.")
    if spec.array is None and len(scalars) > 1:
        raise spec.place.error(
            f"{spec.file} has the arrays {', '.join(list(scalars)[:12])}. Choose one with 'array: "
            "NAME'."
        )
    if spec.array is not None and spec.array not in scalars:
        raise spec.place.error(
            f"{spec.file} has no array '{spec.array}'. {nearest_name(spec.array, scalars)}"
        )
    return np.asarray(scalars[spec.array or next(iter(scalars))], float)
