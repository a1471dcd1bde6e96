"""GLB and 3MF: several meshes, each with its place. The surface is all of them together."""

import json
import re
import zipfile
from pathlib import Path

import numpy as np

from ..config.text import read_bytes
from ..runtime.errors import InputError, warn
from .coordinates import Placement, metres_in, moved
from .failures import check_count, check_room, library, truncated
from .mesh_file import MeshFile

_GLB_HEADER_BYTES = 20  # with that of the first chunk, which is JSON
_COMPRESSIONS = ("KHR_draco_mesh_compression", "EXT_meshopt_compression", "KHR_meshopt_compression")


def read_glb(path: Path) -> MeshFile:
    """Few programs keep to its unit, the metre, so none is assumed."""
    header = read_bytes(path, _GLB_HEADER_BYTES)
    claimed = int.from_bytes(header[8:12], "little")
    if len(header) < _GLB_HEADER_BYTES or claimed > path.stat().st_size:
        raise truncated(path, ".glb", f"its header claims {claimed:,} bytes")
    length = min(int.from_bytes(header[12:16], "little"), claimed)
    contents = json.loads(read_bytes(path, _GLB_HEADER_BYTES + length)[_GLB_HEADER_BYTES:])
    for name in set(_COMPRESSIONS) & set(contents.get("extensionsRequired", ())):
        raise InputError(f"{path}: its meshes are packed by {name}. Export it without compression.")
    for accessor in contents.get("accessors", ()):
        check_count(path, accessor["count"], "vertices or corners")
    if len(contents.get("scenes", ())) > 1:
        warn(f"{path} has {len(contents['scenes'])} scenes. The one that it opens with is taken.")
    return _whole_scene(path, "glb", Placement())


def read_3mf(path: Path) -> MeshFile:
    for module in "lxml", "networkx":
        library(module, path)
    if not zipfile.is_zipfile(path):
        raise truncated(path, ".3mf", "the list of its contents, which comes last, is missing")
    with zipfile.ZipFile(path) as archive:
        check_room(path, 15 * sum(entry.file_size for entry in archive.infolist()), "its contents")
        models = [name for name in archive.namelist() if name.lower().endswith("3dmodel.model")]
        if not models:
            raise ValueError("it has no 3D model")
        with archive.open(models[0]) as model:
            unit = re.search(rb"<model[^>]*\sunit=[\"'](\w+)", model.read(8192))
    return _whole_scene(path, "3mf", Placement(unit=metres_in(unit[1].decode() if unit else "mm")))


def _whole_scene(path: Path, kind: str, placement: Placement) -> MeshFile:
    with path.open("rb") as file:
        load = library("trimesh", path).load
        scene = load(file, file_type=kind, force="scene", process=False, skip_materials=True)
    vertices = [np.empty((0, 3))]
    triangles = [np.empty((0, 3), np.int64)]
    count = 0
    for node in sorted(scene.graph.nodes_geometry, key=lambda node: scene.graph[node][1]):
        matrix, name = scene.graph[node]
        mesh = scene.geometry[name]
        check_count(path, count + len(mesh.vertices), "vertices")
        vertices.append(moved(np.array(mesh.vertices, float), matrix))
        triangles.append(count + np.array(getattr(mesh, "faces", triangles[0]), np.int64))
        count += len(mesh.vertices)
    return MeshFile(np.concatenate(vertices), np.concatenate(triangles), placement=placement)
