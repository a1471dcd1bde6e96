"""A result at the vertices of the user's own mesh, or at points from a table."""

import os
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from cutfem_kernels.jit import Array

from ..files.coordinates import Placement, moved
from ..files.formats import MESHES, TABLES, kind_of
from ..files.mesh_file import MeshFile, MeshWithValues
from ..files.mesh_writers import ONLY_VALUES, WRITERS, check_fits, format_of
from ..files.meshes import read_mesh
from ..files.tables import read_points
from ..geometry.grid import in_space
from ..runtime.errors import warn
from ..runtime.outputs import check_writable
from .columns import Frame, chosen_functions
from .content import Content, SurfaceFunctions, files_under

_FAR = 3.0  # cells from the surface, beyond which points get a warning
_FAR_BETTER = 0.2  # the ratio of mean distances below which one placement wins over another


@dataclass(frozen=True)
class Samples:
    mesh: MeshWithValues
    """The target as it was written, with the functions, the distances, and a table's columns."""
    distances: Array


def check_output(target: Path, output: Path) -> None:
    suffixes = tuple(WRITERS) if _is_mesh(target) else (".csv", ".npy")
    format_of(output, suffixes, f"samples at {target}")
    check_writable(output)


def sample_at(
    content: Content,
    target: Path,
    output: Path | None,
    frame: Frame,
    field: str | None,
    coordinates: str | None,
) -> Samples:
    """For the `output`, or else for printing. The `coordinates` are the target's, if given."""
    functions = content.surface
    wanted = chosen_functions(functions, field, frame)
    carried: dict[str, Array] = {}
    is_mesh = _is_mesh(target)
    if is_mesh:
        mesh = read_mesh(target, needs_faces=False)
    else:
        points, carried = read_points(target, functions.dimension)
        mesh = MeshFile(points, np.empty((0, 3), int))
    placement = mesh.placement.chosen(coordinates)
    if coordinates is None and is_mesh:
        last = max(frame for _, frame in wanted.values())
        placement = _placement(content, target, mesh, functions.on(last))

    sizes = [len(mesh.vertices) + functions.size_of(name) for name, _ in wanted.values()]
    check_fits(output or target, sum(sizes))
    is_its_mesh = _is_the_surface(content, target) and not functions.space.mesh.is_level_set
    in_world = moved(in_space(mesh.vertices.T).T, placement.to_world())
    values, distances, in_a_bulk = content.at(in_world.T, list(wanted.values()), is_its_mesh)
    columns = dict(zip(wanted, values, strict=True))
    has_distances = (
        output is None or format_of(output, tuple(WRITERS), "samples") not in ONLY_VALUES
    )
    if has_distances:
        for name, column in [("distance", distances), *carried.items()]:
            while name in columns:
                name += "_"
            columns[name] = column
    is_trimmed = np.isnan(values[0]) & ("where" in content.surface_keys[0])
    if is_trimmed.any():
        warn(
            f"{is_trimmed.sum():,} of {len(distances):,} points lie where the surface is trimmed "
            "away, and get NaN."
        )
    _warn_of_far_points(content, distances * ~(in_a_bulk | is_trimmed))
    sampled = MeshWithValues(mesh.vertices, mesh.triangles, columns, placement, mesh.structure)
    return Samples(sampled, distances)


def _placement(
    content: Content, target: Path, mesh: MeshFile, functions: SurfaceFunctions
) -> Placement:
    """As the problem's own file is placed, or else as the target says, unless that does not fit."""
    stated = mesh.placement
    some = mesh.vertices[:: max(len(mesh.vertices) // 1000, 1)]

    def fits_far_better(one: Placement, other: Placement) -> bool:
        near, far = (
            functions.distances(moved(some, each.to_world()).T).mean() for each in (one, other)
        )
        return near < _FAR_BETTER * far and far > _FAR_BETTER * content.surface.space.grid.spacing

    surface = content.surface_keys[0]
    in_problem = stated.chosen(surface.get("coordinates"))
    if not np.array_equal(in_problem.to_world(), stated.to_world()):
        if _is_the_surface(content, target):
            return in_problem
        if fits_far_better(stated, in_problem):
            return stated
        warn(
            f"{target} is taken with the coordinates '{surface['coordinates']}', as the "
            "problem's surface was. If it has others, name them with --coordinates."
        )
        return in_problem
    if stated.matrix is not None and fits_far_better(Placement(), stated):
        warn(
            f"{target} lies on the surface without the offset or transform that it states, and "
            "not with it. So its coordinates are taken as they are written."
        )
        return Placement()
    return stated


def _is_the_surface(content: Content, target: Path) -> bool:
    files = [path for keys in content.surface_keys for path in files_under(keys, "file")]
    return os.path.realpath(target) in map(os.path.realpath, files)


def _warn_of_far_points(content: Content, distances: Array) -> None:
    far = np.count_nonzero(distances > _FAR * content.surface.space.grid.spacing)
    if not far:
        return
    advice = "Check their units and coordinates."
    if content.surface.moves:
        advice = "The surface moves, so check the frame, and their units and coordinates."
    if content.surface.bulks:
        warn(
            f"{far:,} of {len(distances):,} points lie in no bulk, and over {_FAR:g} cells from "
            f"the surface. The functions of a bulk are NaN there. {advice}"
        )
        return
    warn(
        f"{far:,} of {len(distances):,} points lie over {_FAR:g} cells from the surface, and get "
        f"the value at its closest point. {advice}"
    )


def _is_mesh(target: Path) -> bool:
    return kind_of(target, MESHES + TABLES) in MESHES
