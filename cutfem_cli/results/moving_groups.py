"""What the file of a moving surface has for each frame: its triangles, its mesh and its past."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from cutfem_kernels.geometry import lattice
from cutfem_kernels.jit import Array

from ..fem.spaces.space import Space
from ..files.mesh_writers import VTK_CELL_TYPES
from ..stepping.scheme import Past
from .content import MovingFunctions, SurfaceFunctions
from .growing import STEPS, Record
from .header import function_names, opened
from .history import Snapshot
from .mesh_group import mesh_through, read_grid, write_grid
from .surface_groups import GEOMETRY_OFFSETS, write_names

if TYPE_CHECKING:
    import h5py

_DIFFERENCES = 2  # the most that a `Past` has


def write_groups(file: h5py.File, functions: SurfaceFunctions) -> None:
    """All that the frames share."""
    write_grid(file.create_group("mesh"), functions.space)
    write_names(file, functions.names)


def record_of(snapshot: Snapshot, lengths: Mapping[str, int]) -> Record:
    """The `lengths` are those of the datasets so far."""
    assert snapshot.surface is not None
    mesh = snapshot.surface.space.mesh
    cells = snapshot.surface.facets.cells.view(np.int32)
    points = snapshot.surface.points()
    count, corners = cells.shape
    dimension = mesh.grid.dimension
    in_plane = slice(None, None, 1 if dimension == 3 else 2)  # a node is followed by the one above
    rows = {
        "VTKHDF/Points": points,
        "VTKHDF/Connectivity": cells.reshape(-1),
        "VTKHDF/Offsets": np.arange(0, cells.size + 1, corners, dtype=np.int32),
        "VTKHDF/Types": np.full(count, VTK_CELL_TYPES[corners], np.uint8),
        "mesh/nodes": lattice.unpack(mesh.keys[in_plane])[:dimension].T.astype(np.int32, order="C"),
        "mesh/level_set": mesh.phi[in_plane],
    }
    numbers: dict[str, int | float] = {
        "VTKHDF/NumberOfPoints": len(points),
        "VTKHDF/NumberOfCells": count,
        "VTKHDF/NumberOfConnectivityIds": cells.size,
    }
    for name, counted in GEOMETRY_OFFSETS.items():
        numbers[f"{STEPS}/{name}"] = lengths.get(f"VTKHDF/{counted}", 0)

    past = snapshot.frame.past or Past((), ())
    rows["past/sizes"] = np.zeros((1, _DIFFERENCES))
    rows["past/sizes"][0, : len(past.sizes)] = past.sizes
    rows["past/differences"] = np.concatenate([snapshot.frame.state[:0], *past.differences])
    return Record(numbers, rows)


def read_functions(file: h5py.File, path: Path, summary: Mapping[str, Any]) -> MovingFunctions:
    """They stay in their file, and are read a frame at a time."""
    path = path.absolute()
    names = function_names(file)
    counts = np.array(summary["dof_counts"])
    starts = np.append(0, np.cumsum(counts))
    sizes = file["past/sizes"][: len(counts)]
    depths = np.count_nonzero(sizes, axis=1)
    past_starts = np.append(0, np.cumsum(depths * counts * len(names)))

    def rows(file: h5py.File, name: str, starts: Array, frame: int) -> Array:
        found = file[name][starts[frame] : starts[frame + 1]]
        if len(found) != starts[frame + 1] - starts[frame]:
            raise ValueError(f"{name} is too short")
        return found

    def space(file: h5py.File, frame: int) -> Space:
        nodes, phi = (rows(file, f"mesh/{name}", starts, frame) for name in ("nodes", "level_set"))
        return Space.flat(mesh_through(read_grid(file["mesh"]), nodes, phi), 1)

    def past(file: h5py.File, frame: int) -> Past | None:
        depth = depths[frame]
        if not depth:
            return None
        differences = rows(file, "past/differences", past_starts, frame).reshape(depth, -1)
        return Past(tuple(differences), tuple(sizes[frame, :depth].tolist()))

    def coefficients(name: str) -> _Stored:
        return _Stored(path, lambda file, frame: rows(file, f"coefficients/{name}", starts, frame))

    frames = {name: coefficients(name) for name in names}
    times: Sequence[float] = summary["times"]
    return MovingFunctions(_Stored(path, space), frames, times, _Stored(path, past))


class _Stored:
    def __init__(self, path: Path, read: Callable[[h5py.File, int], Any]) -> None:
        self._path = path
        self._read = read

    def __getitem__(self, frame: int) -> Any:
        with opened(self._path) as file:
            return self._read(file, frame)
