"""A result at the vertices of the user's own mesh, or at points from a table."""

from pathlib import Path
from typing import Any

import numpy as np

from cutfem_kernels.jit import Array

from ..files.formats import MESHES, TABLES, kind_of
from ..files.meshes import read_mesh
from ..files.tables import read_points
from ..runtime.errors import warn
from ..runtime.outputs import check_suffix, check_writable
from .export import SURFACE_FORMATS, write_surface
from .result import Result

_FAR = 3.0  # cells


def sample_at(
    result: Result, target: Path, output: Path | None, frame: int
) -> tuple[Array, dict[str, Array], dict[str, Any]]:
    """The points, the columns that go beside them, and a report on their distances."""
    is_mesh = kind_of(target, MESHES + TABLES) in MESHES
    if output:
        check_suffix(
            output, tuple(SURFACE_FORMATS) if is_mesh else (".csv",), f"samples at {target}"
        )
        check_writable(output)
    if is_mesh:
        mesh = read_mesh(target, needs_faces=False)
        points, triangles, own = mesh.vertices, mesh.triangles, dict[str, Array]()
    else:
        (points, own), triangles = read_points(target), np.empty((0, 3), int)
    columns, distances = result.sample(points, frame)
    for name, column in [("distance", distances), *own.items()]:
        columns[_unused(name, columns)] = column
    spacing = result.summary["spacing"]
    if far := np.count_nonzero(distances > _FAR * spacing):
        warn(
            f"{far:,} of {len(points):,} points lie over {_FAR:g} cells from the surface, and get "
            "the value at its closest point. Check their units and coordinates."
        )
    if output:
        write_surface(output, points, triangles, columns)
    report = {
        "points": len(points),
        "mean_distance": float(distances.mean()),
        "max_distance": float(distances.max()),
    }
    return points, columns, report


def _unused(name: str, columns: dict[str, Array]) -> str:
    while name in columns:
        name += "_"
    return name
