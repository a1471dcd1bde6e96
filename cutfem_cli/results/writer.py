"""Write a result file. docs/results.md specifies it."""

from pathlib import Path

import h5py
import numpy as np

from cutfem_kernels import lattice
from cutfem_kernels.jit import Array

from ..fem.space import Space
from ..runtime import threads
from ..runtime.outputs import replacing
from . import tables
from .header import check_replaceable, write_header
from .result import Result

_ROWS = 1 << 18  # written at a time, so that Ctrl-C is seen and no large copy is made
_VTK_TRIANGLE = 5


def write_result(result: Result, path: Path) -> None:
    check_replaceable(path)
    if result.times is not None:
        from .series import SeriesWriter

        SeriesWriter.copy_of(result, path, len(result.times)).close()
        return
    with replacing(path) as temporary, h5py.File(temporary, "w", locking=False) as file:
        write_header(file, result.command, result.config, result.summary)
        for name, table in tables.datasets(result.command, result.summary).items():
            file.create_dataset(f"tables/{name}", data=table.records()).attrs.update(
                table.attributes
            )
        if result.names:
            first = write_geometry(file, result)
            for index, name in enumerate(result.names):
                _put(file["coefficients"], name, result.coefficients(name))
                _put(file["VTKHDF/PointData"], name, result.values(name) if index else first)


def write_geometry(file: h5py.File, result: Result) -> Array:
    """The surface and the active mesh, with empty groups for the functions.

    Writing keeps one thread busy, so another computes the first function's values to return.
    """
    space = result._needs_surface()
    triangles = result.triangles
    root = file.create_group("VTKHDF")
    root.attrs["Version"], root.attrs["Type"] = (2, 0), np.bytes_("UnstructuredGrid")
    index = np.int32 if triangles.size < 2**31 else np.int64

    def write_topology() -> None:
        _write_mesh(file.create_group("mesh"), space)
        _put(root, "Connectivity", triangles.reshape(-1).astype(index, copy=False))
        _put(root, "Offsets", np.arange(0, triangles.size + 1, 3, dtype=index))
        _put(root, "Types", np.full(len(triangles), _VTK_TRIANGLE, np.uint8))

    _, values = threads.together(write_topology, lambda: (result.points, result.values())[1])
    root["NumberOfPoints"], root["NumberOfCells"] = [len(result.points)], [len(triangles)]
    root["NumberOfConnectivityIds"] = [triangles.size]
    _put(root, "Points", result.points)
    root.create_group("PointData").attrs["Scalars"] = np.bytes_(result.names[0].encode())
    file.create_group("coefficients").attrs["names"] = " ".join(result.names)
    return values


def _write_mesh(group: h5py.Group, space: Space) -> None:
    mesh, grid = space.mesh, space.mesh.grid
    group.attrs.update(
        origin=grid.origin, spacing=grid.spacing, shape=grid.shape, order=space.order
    )
    _put_nodes(group, "nodes", mesh.keys)
    _put(group, "level_set", mesh.phi)
    _put(group, "tetrahedra", mesh.tets)
    if space.shifts is not None:
        _put_nodes(group, "lagrange_nodes", space.keys)
        _put(group, "lagrange_elements", space.dofs)
        _put(group, "shifts", space.shifts)


def _put(group: h5py.Group, name: str, array: Array) -> None:
    dataset = group.create_dataset(name, array.shape, array.dtype)
    for start, stop in threads.spans(len(array), 8 * _ROWS):
        threads.check_interrupt()
        dataset[start:stop] = array[start:stop]


def _put_nodes(group: h5py.Group, name: str, keys: Array) -> None:
    dataset = group.create_dataset(name, (len(keys), 3), np.int32)
    for start, stop in threads.spans(len(keys), _ROWS):
        dataset[start:stop] = np.ascontiguousarray(lattice.unpack(keys[start:stop]).T, np.int32)
