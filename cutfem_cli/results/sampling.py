"""A result at the vertices of the user's own mesh, or at points from a table."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from cutfem_kernels.jit import Array

from ..files.formats import MESHES, TABLES, kind_of
from ..files.mesh_writers import WRITERS, MeshWithValues
from ..files.meshes import read_mesh
from ..files.tables import read_points
from ..runtime.errors import warn
from ..runtime.outputs import check_suffix, check_writable
from .content import Content

_FAR = 3.0  # cells


@dataclass(frozen=True)
class Samples:
    mesh: MeshWithValues
    """The target, with the functions, the distances, and the other columns of a table."""
    distances: Array


def check_output(target: Path, output: Path) -> None:
    suffixes = tuple(WRITERS) if _is_mesh(target) else (".csv",)
    check_suffix(output, suffixes, f"samples at {target}")
    check_writable(output)


def sample_at(content: Content, target: Path, frame: int) -> Samples:
    functions = content.surface
    carried: dict[str, Array] = {}
    if _is_mesh(target):
        mesh = read_mesh(target, needs_faces=False)
        points = mesh.vertices
        triangles = mesh.triangles
    else:
        points, carried = read_points(target, functions.dimension)
        triangles = np.empty((0, 3), int)

    columns, distances = functions.sample(points, frame)
    for name, column in [("distance", distances), *carried.items()]:
        while name in columns:
            name += "_"
        columns[name] = column
    far = np.count_nonzero(distances > _FAR * functions.space.grid.spacing)
    if far:
        advice = "Check their units and coordinates."
        if "where" in content.config["surface"]:
            advice = "If 'where' has trimmed them away, the column 'distance' tells them apart."
        warn(
            f"{far:,} of {len(points):,} points lie over {_FAR:g} cells from the surface, and get "
            f"the value at its closest point. {advice}"
        )
    return Samples(MeshWithValues(points, triangles, columns), distances)


def _is_mesh(target: Path) -> bool:
    return kind_of(target, MESHES + TABLES) in MESHES
