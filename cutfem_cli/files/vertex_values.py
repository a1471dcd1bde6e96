"""Read files that list a value for each vertex of a mesh, and do not hold that mesh."""

from pathlib import Path
from typing import Any

import numpy as np

from cutfem_kernels.jit import Array

from ..config.text import read_bytes
from .failures import damaged, library, reading
from .formats import CURVATURE, TABLES
from .mesh_readers import gifti_arrays
from .tables import read_table

UNNAMED = ""
"""The key of a file's only list, if that has no name."""


def read_vertex_values(path: Path, kind: str, wanted: str | None) -> dict[str, Array] | None:
    """The file's lists by their names, or None if it turns out to hold a mesh or an image."""
    if kind in TABLES:
        return _columns(path, wanted)
    with reading(path, kind):
        if kind == CURVATURE:
            return {UNNAMED: _curvature(path)}
        if kind == ".gii":
            image = library("nibabel", path).load(path)
            return None if image.get_arrays_from_intent("pointset") else gifti_arrays(image)
        if kind == ".npy":
            return _single_row(np.lib.format.open_memmap(path, mode="r"))
        if kind in (".mgh", ".mgz"):
            return _single_row(library("nibabel", path).load(path).dataobj)
    return None


def _curvature(path: Path) -> Array:
    """The file has a signature of three bytes, a count of four, and four for each value."""
    claimed = int.from_bytes(read_bytes(path, 7)[3:], "big")
    if 4 * claimed > path.stat().st_size:
        raise damaged(path, "FreeSurfer", f"its header claims {claimed:,} values")
    return library("nibabel.freesurfer", path).read_morph_data(path)


def _single_row(array: Any) -> dict[str, Array] | None:
    long_axes = sum(length > 1 for length in array.shape)
    return {UNNAMED: np.array(array).ravel()} if long_axes == 1 else None


def _columns(path: Path, wanted: str | None) -> dict[str, Array]:
    """The wanted column, or else the names of all. Without a header they are numbered from 0.

    Only the wanted column is converted, since the others may hold text.
    """
    table = read_table(path, numbers_per_row=1)
    names = table.names or [str(k) for k in range(table.width)]
    if not wanted:
        column = 0 if table.width == 1 else None
    elif wanted in names:
        column = names.index(wanted)
    else:
        column = table.find(wanted)
    if column is None:
        return dict.fromkeys(names, np.empty(0))
    return {wanted or UNNAMED: table.values(column)}
