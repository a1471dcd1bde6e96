"""Read a result file, of any format version."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from cutfem_kernels.jit import Array

from ..fem.spaces.regions import Regions
from ..geometry.bulk import NoVolume
from .content import Content, Frames, SurfaceFunctions
from .header import Header, function_names, header_of, opened, with_arrays_restored
from .mesh_group import read_space
from .moving_groups import read_functions
from .surface_groups import read_places

if TYPE_CHECKING:
    import h5py


def read_header(path: Path) -> Header:
    with opened(path) as file:
        return header_of(file)


def read_content(path: Path, written: SurfaceFunctions | None = None) -> Content:
    """The functions that were just `written` to it spare building their spaces again."""
    with opened(path) as file:
        header = header_of(file)
        config = with_arrays_restored(header.config, file)
        functions = _functions(file, path, header, written) if "mesh" in file else None
        return Content(header.command, config, header.summary, functions)


def _functions(
    file: h5py.File, path: Path, header: Header, written: SurfaceFunctions | None
) -> SurfaceFunctions:
    if "past" in file:
        return read_functions(file, path, header.summary)
    regions, homes = (written.regions, written.homes) if written else _regions(file)
    times = header.summary.get("times")
    frames: dict[str, Frames] = {}
    for name in function_names(file):
        stored = file["coefficients"][name]
        if stored.shape[-1] != regions.space(homes[name]).size:
            raise ValueError("the coefficients do not fit the mesh")
        frames[name] = [stored[()]] if times is None else _StoredFrames(path.absolute(), name)
    return SurfaceFunctions(regions, frames, times, homes)


def _regions(file: h5py.File) -> tuple[Regions, dict[str, str]]:
    """The bulks follow from the surfaces. Then the region of each function."""
    (first, *others), sides, homes = read_places(file)
    groups = {first: file["mesh"]} | {name: file["surfaces"][name] for name in others}
    spaces = {name: read_space(group) for name, group in groups.items()}
    if sides and any(space.mesh.fragments is not None for space in spaces.values()):
        raise ValueError("a bulk has no level set")
    try:
        return Regions.between(spaces, sides), homes
    except NoVolume:
        raise ValueError("a bulk is empty") from None


@dataclass(frozen=True)
class _StoredFrames:
    """A time series stays in its file, and is read a frame at a time."""

    path: Path
    name: str

    def __getitem__(self, frame: int) -> Array:
        with opened(self.path) as file:
            return np.array(file["coefficients"][self.name][frame])
