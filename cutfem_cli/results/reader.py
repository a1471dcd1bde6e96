"""Read a result file."""

import json
import math
import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from cutfem_kernels import cut, lattice
from cutfem_kernels.jit import Array

from ..fem.space import Space, node_offsets
from ..geometry.grid import Grid
from ..geometry.mesh import VERTEX_OFFSETS, ActiveMesh, label_pieces
from .header import opened
from .result import Frames, Result

HISTORY = ("mass", "min", "max", "l2_error", "h1_error")
"""What is recorded of each species at each frame."""
CLOCK = ("step_counts", "step_sizes", "step_iterations", "peaks")
"""And of the stepping."""


@dataclass(frozen=True)
class Header:
    command: str
    config: dict[str, Any]
    summary: dict[str, Any]
    versions: dict[str, str]
    format_version: int


@dataclass(frozen=True)
class _StoredFrames:
    """A time series stays in its file, and is read a frame at a time."""

    path: Path
    name: str

    def __getitem__(self, frame: int) -> Array:
        with opened(self.path) as file:
            return np.array(file["coefficients"][self.name][frame])


def read_header(path: Path) -> Header:
    with opened(path) as file:
        return _header(file)


def read_result(path: str | os.PathLike[str]) -> Result:
    """Read a file that a command or `Result.save` wrote. Raises InputError."""
    with opened(Path(path)) as file:
        header = _header(file)
        if "mesh" not in file:
            return Result(header.command, header.config, header.summary)
        stored, times = file["coefficients"], header.summary.get("times")
        space, functions = _space(file["mesh"]), dict[str, Frames]()
        for name in stored.attrs["names"].split():
            if stored[name].shape[-1] != space.size:
                raise ValueError("the coefficients do not fit the mesh")
            lazy = _StoredFrames(Path(path).absolute(), name)
            functions[name] = [stored[name][()]] if times is None else lazy
        return Result(header.command, header.config, header.summary, space, functions, times)


def _header(file: h5py.File) -> Header:
    config, summary, versions = (
        json.loads(file.attrs[k]) for k in ("config", "summary", "versions")
    )
    if "history" in file:
        frames = int(file["VTKHDF/Steps"].attrs["NSteps"])

        def column(name: str) -> list[Any]:
            return [None if math.isnan(value) else value for value in file[name][:frames].tolist()]

        summary["times"] = column("VTKHDF/Steps/Values")
        summary |= {name: column(f"history/{name}") for name in CLOCK}
        summary["steps"] = summary["step_counts"][-1]
        summary["species"] = {
            name: {key: column(f"history/species/{name}/{key}") for key in HISTORY}
            for name in file["coefficients"].attrs["names"].split()
        }
    return Header(
        file.attrs["command"], config, summary, versions, int(file.attrs["format_version"])
    )


def _space(group: h5py.Group) -> Space:
    """Kernels trust their indices, so those from a file are checked."""
    attrs = group.attrs
    grid = Grid(
        tuple(attrs["origin"].tolist()), float(attrs["spacing"]), tuple(attrs["shape"].tolist())
    )
    keys, phi = group["nodes"][()] @ lattice.STEPS, group["level_set"][()].astype(float, copy=False)
    tets = group["tetrahedra"][()].astype(np.uint32, copy=False)
    steps = keys[tets] - keys[tets[:, :1]]
    kinds = (
        (steps.sum(axis=1)[:, None] == VERTEX_OFFSETS.sum(axis=1)).argmax(axis=1).astype(np.uint8)
    )
    inside = (phi <= 0)[tets].sum(axis=1)
    if len(phi) != len(keys) or (steps != VERTEX_OFFSETS[kinds]).any() or (inside % 4 == 0).any():
        raise ValueError("the active mesh is not one")
    areas, labels = np.empty(len(tets)), label_pieces(tets, len(keys))[0]
    cut.facet_areas(phi, tets, areas)
    sizes = np.bincount(labels[tets[:, 0]], areas) * grid.spacing**2
    mesh, order = ActiveMesh(grid, keys, phi, tets, kinds, labels, sizes), int(attrs["order"])
    if order == 1:
        return Space.flat(mesh, 1)
    keys, shifts = group["lagrange_nodes"][()] @ lattice.STEPS, group["shifts"][()].astype(float)
    dofs = group["lagrange_elements"][()].astype(np.uint32, copy=False)
    shapes = (len(tets), node_offsets(min(order, 4)).shape[1]), (len(keys), 3)
    if (
        not 1 < order <= 4
        or (dofs.shape, shapes[1]) != (shapes[0], shifts.shape)
        or dofs.max() >= len(keys)
    ):
        raise ValueError("the curved elements do not fit the mesh")
    return Space(mesh, order, keys, dofs, shifts)
