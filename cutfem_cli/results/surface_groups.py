"""The groups of a result file that hold its functions: /VTKHDF, /mesh, /bulk and /coefficients."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from cutfem_kernels.jit import Array

from ..files.mesh_writers import VTK_CELL_TYPES
from ..runtime import threads
from .content import SurfaceFunctions
from .datasets import put, put_computed, put_nodes
from .mesh_group import write_space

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


def write_geometry(file: h5py.File, functions: SurfaceFunctions) -> Array:
    """Write the surface and the space, with empty groups for the functions.

    Writing keeps one thread busy. Meanwhile another finds the triangles, and then the first
    function's values at their vertices, which are returned.
    """
    mesh = file.create_group("mesh")
    _, cells = threads.together(lambda: write_space(mesh, functions.space), lambda: functions.cells)
    count, corners = cells.shape
    index = np.int32 if cells.size < 2**31 else np.int64
    root = write_names(file, functions.names)

    tessellation = functions.tessellation
    vertices = len(tessellation.facets.nodes)

    def offsets(start: int, stop: int) -> Array:
        return np.arange(corners * start, corners * stop, corners, dtype=index)

    def points(start: int, stop: int) -> Array:
        return tessellation.points(slice(start, stop))

    def write_cells() -> None:
        put(root, "Connectivity", cells.reshape(-1).astype(index, copy=False))
        put_computed(root, "Offsets", (count + 1,), index, offsets)
        put(root, "Types", np.full(count, VTK_CELL_TYPES[corners], np.uint8))

    _, first_values = threads.together(write_cells, functions.values)
    put_computed(root, "Points", (vertices, 3), float, points)
    root["NumberOfPoints"] = [vertices]
    root["NumberOfCells"] = [count]
    root["NumberOfConnectivityIds"] = [cells.size]
    for region, bulk in {each.region: each for each in functions.bulks.values()}.items():
        group = file.create_group(f"bulk/{region}")
        group.attrs["names"] = " ".join(
            name for name in functions.names if functions.region_of(name) == region
        )
        put_nodes(group, "nodes", bulk.space.unknowns.keys, functions.dimension)
    return first_values


def write_stationary(file: h5py.File, functions: SurfaceFunctions) -> None:
    first_values = write_geometry(file, functions)
    for name in functions.names:
        values = first_values if name == functions.names[0] else functions.values(name)
        put(file["coefficients"], name, functions.coefficients(name))
        put(file["VTKHDF/PointData"], name, values)
