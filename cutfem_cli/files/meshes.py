"""Get a mesh with its vertices in their order, from a file or from arrays."""

import dataclasses
from collections.abc import Callable
from pathlib import Path

import numpy as np

from ..config.specs import DataSpec
from ..runtime.errors import InputError
from . import gmsh, neuro_meshes, plain_meshes, ply, scenes, vtk_meshes
from .coordinates import moved
from .failures import damaged, reading
from .formats import FREESURFER, MESHES, kind_of
from .mesh_file import MeshFile

_LARGEST_COORDINATE = 1e100  # the volume of anything larger could overflow

MESH_READERS: dict[str, Callable[[Path], MeshFile]] = {
    ".stl": plain_meshes.read_stl,
    ".obj": plain_meshes.read_obj,
    ".ply": ply.read_ply,
    ".off": plain_meshes.read_off,
    ".vtk": vtk_meshes.read_vtk,
    ".vtp": vtk_meshes.read_vtk_xml,
    ".vtu": vtk_meshes.read_vtk_xml,
    ".msh": gmsh.read_gmsh,
    ".glb": scenes.read_glb,
    ".3mf": scenes.read_3mf,
    ".gii": neuro_meshes.read_gifti,
    ".gii.gz": neuro_meshes.read_gifti,
    FREESURFER: neuro_meshes.read_freesurfer,
}
"""A reader only parses. `read_mesh` converts and checks its arrays, and words what it raises."""


def mesh_of(spec: DataSpec, unit: float | None = None) -> MeshFile:
    """The mesh that `spec` gives as arrays, or names as its `mesh`, or else has in its `file`.

    It is in the world's coordinates, and in this `unit` if it states one of its own.
    """
    if spec.vertices is not None and spec.triangles is not None:
        vertices = np.array(spec.vertices.values, float)
        mesh = MeshFile(vertices, np.array(spec.triangles.values, np.int64))
    else:
        path = spec.mesh or spec.file
        assert path is not None
        mesh = read_mesh(path)
    placement = mesh.placement.chosen(spec.coordinates)
    vertices = moved(mesh.vertices, placement.to_world(unit))
    return dataclasses.replace(mesh, vertices=vertices, placement=placement.of_the_world)


def read_mesh(path: Path, needs_faces: bool = True) -> MeshFile:
    kind = kind_of(path, MESHES)
    with reading(path, kind):
        mesh = MESH_READERS[kind](path)
        vertices = np.asarray(mesh.vertices, float).reshape(len(mesh.vertices), 3)
        triangles = np.asarray(mesh.triangles, np.int64).reshape(-1, 3)
    if not len(vertices):
        raise damaged(path, kind, "it has no vertices and no faces")
    if needs_faces and not len(triangles):
        raise InputError(
            f"{path}: it is a point cloud, with {len(vertices):,} vertices and no faces. "
            "Give a mesh, or reconstruct a surface from the points first."
        )
    if len(triangles) and not 0 <= triangles.min() <= triangles.max() < len(vertices):
        raise damaged(path, kind, f"a face names a vertex beyond the {len(vertices):,} that it has")
    if not max(vertices.max(), -vertices.min()) < _LARGEST_COORDINATE:
        finite = (np.abs(vertices) < _LARGEST_COORDINATE).all(axis=1)
        raise InputError(
            f"{path}: vertex {finite.argmin() + 1} is not finite. Remove or repair it."
        )
    matrix = mesh.placement.to_world()
    if (
        not (np.abs(matrix) < _LARGEST_COORDINATE).all()
        or np.linalg.matrix_rank(matrix[:3, :3]) < 3
    ):
        raise damaged(path, kind, "its coordinate transform is singular")
    return dataclasses.replace(mesh, vertices=vertices, triangles=triangles)
