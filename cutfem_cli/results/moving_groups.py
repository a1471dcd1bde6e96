"""What the file of a moving surface has for each frame: its triangles, its mesh and its past.

It also has the nodes of each bulk, and the narrow band of a surface that the solution moves.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from cutfem_kernels.geometry import lattice
from cutfem_kernels.jit import Array

from ..fem.spaces.space import Space
from ..files.mesh_writers import VTK_CELL_TYPES
from ..stepping.scheme import Past
from .content import MovingFunctions, Places, SurfaceFunctions
from .growing import STEPS, Record
from .header import function_names, opened
from .history import Snapshot
from .mesh_group import mesh_through, read_grid, write_grid
from .surface_groups import GEOMETRY_OFFSETS, read_places, write_names, write_regions

if TYPE_CHECKING:
    import h5py

    from ..geometry.narrow_band import Moved

_DIFFERENCES = 2  # the most that a `Past` has


def write_groups(file: h5py.File, functions: SurfaceFunctions) -> None:
    """All that the frames share."""
    write_grid(file.create_group("mesh"), functions.space)
    write_names(file, functions.names)
    write_regions(file, functions)


def record_of(snapshot: Snapshot, lengths: Mapping[str, int]) -> Record:
    """The `lengths` are those of the datasets so far."""
    assert snapshot.geometry is not None
    regions, surface, shape = snapshot.geometry
    mesh = surface.space.mesh
    cells = surface.facets.cells.view(np.int32)
    points = surface.points()
    count, corners = cells.shape
    dimension = mesh.grid.dimension
    in_plane = slice(None, None, 1 if dimension == 3 else 2)  # a node is followed by the one above
    rows = {
        "VTKHDF/Points": points,
        "VTKHDF/Connectivity": cells.reshape(-1),
        "VTKHDF/Offsets": np.arange(0, cells.size + 1, corners, dtype=np.int32),
        "VTKHDF/Types": np.full(count, VTK_CELL_TYPES[corners], np.uint8),
        "mesh/nodes": _nodes(mesh.keys[in_plane], dimension),
        "mesh/level_set": mesh.phi[in_plane],
    }
    numbers: dict[str, int | float] = {
        "VTKHDF/NumberOfPoints": len(points),
        "VTKHDF/NumberOfCells": count,
        "VTKHDF/NumberOfConnectivityIds": cells.size,
    }
    for name, counted in GEOMETRY_OFFSETS.items():
        numbers[f"{STEPS}/{name}"] = lengths.get(f"VTKHDF/{counted}", 0)
    for name, bulk in regions.bulks.items():
        rows[f"bulk/{name}/nodes"] = _nodes(bulk.space.unknowns.keys, dimension)
        numbers[f"bulk/{name}/counts"] = bulk.space.size
    if shape is not None:
        rows |= {f"band/{name}": values for name, values in vars(shape).items()}
        numbers["band/counts"] = len(shape.keys)

    past = snapshot.frame.past or Past((), ())
    rows["past/sizes"] = np.zeros((1, _DIFFERENCES))
    rows["past/sizes"][0, : len(past.sizes)] = past.sizes
    rows["past/differences"] = np.concatenate([snapshot.frame.state[:0], *past.differences])
    if regions.bulks:
        numbers["past/counts"] = len(rows["past/differences"])
    return Record(numbers, rows)


def _nodes(keys: Array, dimension: int) -> Array:
    return lattice.unpack(keys)[:dimension].T.astype(np.int32, order="C")


def read_functions(file: h5py.File, path: Path, summary: Mapping[str, Any]) -> MovingFunctions:
    """They stay in their file, and are read a frame at a time."""
    path = path.absolute()
    names = function_names(file)
    counts = np.array(summary["dof_counts"])
    (surface,), sides, homes = read_places(file)

    def starts_in(group: str) -> Array:
        return np.append(0, np.cumsum(file[f"{group}/counts"][: len(counts)]))

    starts = np.append(0, np.cumsum(counts))
    of_regions = {surface: starts} | {name: starts_in(f"bulk/{name}") for name in sides}
    sizes = file["past/sizes"][: len(counts)]
    depths = np.count_nonzero(sizes, axis=1)
    past_starts = (
        starts_in("past") if sides else np.append(0, np.cumsum(depths * counts * len(names)))
    )
    band_starts = starts_in("band") if "band" in file else np.empty(0)

    def rows(file: h5py.File, name: str, starts: Array, frame: int) -> Array:
        found = file[name][starts[frame] : starts[frame + 1]]
        if len(found) != starts[frame + 1] - starts[frame]:
            raise ValueError(f"{name} is too short")
        return found

    def space(file: h5py.File, frame: int) -> Space:
        nodes, phi = (rows(file, f"mesh/{name}", starts, frame) for name in ("nodes", "level_set"))
        return Space.flat(mesh_through(read_grid(file["mesh"]), nodes, phi), 1)

    def shape(file: h5py.File, frame: int) -> Moved:
        from ..geometry.narrow_band import Moved  # slow to import

        names = [each.name for each in dataclasses.fields(Moved)]
        found = Moved(*(rows(file, f"band/{name}", band_starts, frame) for name in names))
        if not found.leads_to(space(file, frame).mesh):
            raise ValueError("the narrow band does not fit the mesh")
        return found

    def past(file: h5py.File, frame: int) -> Past | None:
        depth = depths[frame]
        if not depth:
            return None
        differences = rows(file, "past/differences", past_starts, frame).reshape(depth, -1)
        return Past(tuple(differences), tuple(sizes[frame, :depth].tolist()))

    def coefficients(name: str) -> _Stored:
        own = of_regions[homes[name]]
        return _Stored(path, lambda file, frame: rows(file, f"coefficients/{name}", own, frame))

    frames = {name: coefficients(name) for name in names}
    times: Sequence[float] = summary["times"]
    shapes = _Stored(path, shape) if len(band_starts) else None
    places, spaces = Places(surface, sides, homes), _Stored(path, space)
    functions = MovingFunctions(places, spaces, frames, times, _Stored(path, past), shapes)
    if any(functions.regions.space(name).size != np.diff(of_regions[name])[-1] for name in sides):
        raise ValueError("the coefficients do not fit the mesh")
    return functions


class _Stored:
    def __init__(self, path: Path, read: Callable[[h5py.File, int], Any]) -> None:
        self._path = path
        self._read = read

    def __getitem__(self, frame: int) -> Any:
        with opened(self._path) as file:
            return self._read(file, frame)
