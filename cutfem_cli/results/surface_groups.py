"""The groups of a result file that hold its functions: /VTKHDF, /mesh, /bulk and /coefficients."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from cutfem_kernels.jit import Array

from ..config.anatomy import INSIDE, OUTSIDE, SURFACE, Sides
from ..fem.spaces.regions import Regions
from ..files.mesh_writers import VTK_CELL_TYPES
from ..runtime import threads
from .content import SurfaceFunctions
from .datasets import put, put_computed, put_nodes
from .mesh_group import write_space
from .sparse_points import point_data, write_views

if TYPE_CHECKING:
    import h5py


GEOMETRY_OFFSETS = {
    "PartOffsets": "NumberOfPoints",
    "PointOffsets": "Points",
    "CellOffsets": "Types",
    "ConnectivityIdOffsets": "Connectivity",
}
"""Where VTK finds a frame's geometry, each in the rows of a dataset. A fixed one is at 0."""


def write_names(file: h5py.File, names: Sequence[str]) -> h5py.Group:
    """Make the groups for these functions. Returns /VTKHDF."""
    root = file.create_group("VTKHDF")
    root.attrs["Version"] = (2, 0)
    root.attrs["Type"] = np.bytes_("UnstructuredGrid")
    root.create_group("PointData").attrs["Scalars"] = np.bytes_(names[0].encode())
    file.create_group("coefficients").attrs["names"] = " ".join(names)
    return root


def write_geometry(file: h5py.File, functions: SurfaceFunctions) -> dict[str, Array]:
    """Write the surfaces and the spaces, with empty groups for the functions.

    Writing keeps one thread busy. Meanwhile another finds the triangles, and then the first
    function's `point_data`, which are returned.
    """
    _, cells = threads.together(lambda: _write_spaces(file, functions), lambda: functions.cells)
    count, corners = cells.shape
    index = np.int32 if cells.size < 2**31 else np.int64
    root = write_names(file, functions.names)
    vertices, first = functions.vertex_count, functions.names[0]

    def offsets(start: int, stop: int) -> Array:
        return np.arange(corners * start, corners * stop, corners, dtype=index)

    def points(start: int, stop: int) -> Array:
        if len(functions.spans) > 1:
            return functions.points[start:stop]
        return functions.tessellation.points(slice(start, stop))

    def write_cells() -> None:
        put(root, "Connectivity", cells.reshape(-1).astype(index, copy=False))
        put_computed(root, "Offsets", (count + 1,), index, offsets)
        put(root, "Types", np.full(count, VTK_CELL_TYPES[corners], np.uint8))

    _, of_first = threads.together(
        write_cells, lambda: point_data(functions, first, functions.coefficients())
    )
    put_computed(root, "Points", (vertices, 3), float, points)
    root["NumberOfPoints"] = [vertices]
    root["NumberOfCells"] = [count]
    root["NumberOfConnectivityIds"] = [cells.size]
    if len(functions.spans) > 1:
        counts = [len(each.facets.cells) for each in functions.tessellations.values()]
        file["mesh"].attrs["cell_counts"] = counts
    return of_first


def _write_spaces(file: h5py.File, functions: SurfaceFunctions) -> None:
    regions = functions.regions
    write_space(file.create_group("mesh"), regions.surface)
    for name, group in write_regions(file, functions).items():
        if name in regions.surfaces:
            write_space(group, regions.surfaces[name])
        else:
            put_nodes(group, "nodes", regions.space(name).unknowns.keys, functions.dimension)


def write_regions(file: h5py.File, functions: SurfaceFunctions) -> dict[str, h5py.Group]:
    """Make the groups of the bulks and of the further surfaces, with their attributes."""
    regions = functions.regions
    _, *others = regions.surfaces

    def group_for(path: str, region: str) -> h5py.Group:
        group = file.create_group(path)
        group.attrs["names"] = " ".join(k for k in functions.names if functions.homes[k] == region)
        return group

    if has_names(regions):
        file["mesh"].attrs["surfaces"] = " ".join(regions.surfaces)
    groups = {name: group_for(f"surfaces/{name}", name) for name in others}
    for name, bulk in regions.bulks.items():
        groups[name] = group = group_for(f"bulk/{name}", name)
        for key in (INSIDE, OUTSIDE) if has_names(regions) else ():
            sides = bulk.mesh.sides.items()
            group.attrs[key] = " ".join(k for k, is_out in sides if is_out == (key == OUTSIDE))
    return groups


def read_places(file: h5py.File) -> tuple[list[str], dict[str, Sides], dict[str, str]]:
    """The surfaces, the sides of each bulk, and the region of each function."""
    first, *others = surfaces = file["mesh"].attrs.get("surfaces", SURFACE).split()
    groups = {name: file["surfaces"][name] for name in others}
    sides: dict[str, Sides] = {}
    for name, group in file.get("bulk", {}).items():
        named = {key: group.attrs.get(key, "").split() for key in (INSIDE, OUTSIDE)}
        named = named if any(named.values()) else {name: [first]}
        sides[name] = {each: key == OUTSIDE for key, some in named.items() for each in some}
        groups[name] = group
    homes = dict.fromkeys(file["coefficients"].attrs["names"].split(), first)
    for region, group in groups.items():
        homes |= dict.fromkeys(group.attrs.get("names", "").split(), region)
    return surfaces, sides, homes


def has_names(regions: Regions) -> bool:
    """Whether they are other than a `surface` with its `inside` and its `outside`."""
    usual = {INSIDE: {SURFACE: False}, OUTSIDE: {SURFACE: True}}
    is_usual = all(usual.get(name) == bulk.mesh.sides for name, bulk in regions.bulks.items())
    return list(regions.surfaces) != [SURFACE] or not is_usual


def write_stationary(file: h5py.File, functions: SurfaceFunctions) -> None:
    of_first = write_geometry(file, functions)
    for name in functions.names:
        u = functions.coefficients(name)
        put(file["coefficients"], name, u)
        rows = of_first if name == functions.names[0] else point_data(functions, name, u)
        for path, values in rows.items():
            put(file, path, values)
    write_views(file, functions)
