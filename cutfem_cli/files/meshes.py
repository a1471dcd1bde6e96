"""Get a mesh as it is, with its vertices in their order, from a file or from arrays."""

from pathlib import Path

import numpy as np

from ..config.problem import DataSpec
from ..runtime.errors import InputError
from .failures import damaged, reading
from .formats import MESHES, kind_of
from .mesh_readers import MESH_READERS, MeshFile

_LARGEST_COORDINATE = 1e100  # the volume of anything larger could overflow


def mesh_of(spec: DataSpec) -> MeshFile:
    """The mesh that `spec` gives as arrays, or names as its `mesh`, or else has in its `file`."""
    if spec.vertices is not None and spec.triangles is not None:
        vertices = np.array(spec.vertices.values, float)
        triangles = np.array(spec.triangles.values, np.int64)
        return MeshFile(vertices, triangles)
    path = spec.mesh or spec.file
    assert path is not None
    return read_mesh(path)


def read_mesh(path: Path, needs_faces: bool = True) -> MeshFile:
    kind = kind_of(path, MESHES)
    with reading(path, kind):
        mesh = MESH_READERS[kind](path)
        vertices = np.asarray(mesh.vertices, float).reshape(len(mesh.vertices), 3)
        triangles = np.asarray(mesh.triangles, np.int64).reshape(-1, 3)
    if not len(vertices) or (needs_faces and not len(triangles)):
        raise damaged(path, kind, f"it has {len(vertices):,} vertices and no faces")
    if len(triangles) and not 0 <= triangles.min() <= triangles.max() < len(vertices):
        raise damaged(path, kind, f"a face names a vertex beyond the {len(vertices):,} that it has")
    finite = (np.abs(vertices) < _LARGEST_COORDINATE).all(axis=1)
    if not finite.all():
        raise InputError(
            f"{path}: vertex {finite.argmin() + 1} is not finite. Remove or repair it."
        )
    return MeshFile(vertices, triangles, mesh.arrays)
