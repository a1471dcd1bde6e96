"""Write a mesh or points, with values on them. A new format is a function and a line in WRITERS."""

import csv
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import TextIO

import numpy as np

from cutfem_kernels.jit import Array

from ..runtime import threads
from ..runtime.outputs import replacing

VTK_CELL_TYPES = {2: 3, 3: 5}
"""VTK's numbers for lines and triangles, by their corners."""


@dataclass(frozen=True)
class MeshWithValues:
    points: Array
    """(n, 3), or (n, 2) in the plane."""
    cells: Array
    """(m, 3) triangles, or (m, 2) segments."""
    fields: Mapping[str, Array]
    """(n,) each. In a table they may be text."""

    @property
    def points_in_space(self) -> Array:
        if self.points.shape[1] == 3:
            return self.points
        return np.pad(self.points, ((0, 0), (0, 1)))


def write_mesh(path: Path, mesh: MeshWithValues) -> None:
    with replacing(path) as temporary:
        WRITERS[path.suffix.lower()](temporary, mesh)


def write_rows(file: TextIO, mesh: MeshWithValues) -> None:
    """As CSV, with a row for each point."""
    writer = csv.writer(file, lineterminator="\n")
    axes = "xyz"[: mesh.points.shape[1]]
    writer.writerow(map(_as_text_cell, [*axes, *mesh.fields]))
    for start, stop in threads.spans(len(mesh.points), 50_000):
        threads.check_interrupt()
        columns = []
        for array in (*mesh.points.T, *mesh.fields.values()):
            cells = array[start:stop].tolist()
            columns.append(map(_as_text_cell, cells) if isinstance(cells[0], str) else cells)
        writer.writerows(zip(*columns, strict=True))


def _as_text_cell(text: str) -> str:
    """Keep a spreadsheet from running a user's text as a formula."""
    try:
        float(text)
    except ValueError:
        if text.lstrip().startswith(("=", "+", "-", "@")):
            return "'" + text
    return text


def _csv(path: Path, mesh: MeshWithValues) -> None:
    with path.open("w", encoding="utf-8", newline="") as file:
        write_rows(file, mesh)


def _ply(path: Path, mesh: MeshWithValues) -> None:
    names = [
        name.encode("ascii", "backslashreplace").decode().replace("\\", "_") for name in mesh.fields
    ]
    header = ["ply", "format binary_little_endian 1.0", f"element vertex {len(mesh.points)}"]
    header += [f"property double {name}" for name in ("x", "y", "z", *names)]
    if mesh.cells.shape[1] == 2:
        header += [
            f"element edge {len(mesh.cells)}",
            "property int vertex1",
            "property int vertex2",
        ]
        cells = mesh.cells.astype("<i4")
    else:
        header += [f"element face {len(mesh.cells)}", "property list uchar int vertex_indices"]
        cells = np.empty(len(mesh.cells), [("count", "u1"), ("vertices", "<i4", 3)])
        cells["count"] = 3
        cells["vertices"] = mesh.cells
    vertices = np.column_stack([mesh.points_in_space, *mesh.fields.values()])
    with path.open("wb") as file:
        file.write("\n".join([*header, "end_header\n"]).encode())
        vertices.astype("<f8", copy=False).tofile(file)
        cells.tofile(file)


def _vtu(path: Path, mesh: MeshWithValues) -> None:
    """VTK's XML format with the arrays appended raw, which needs no copy of them as text."""
    from xml.sax.saxutils import quoteattr  # slow to import

    arrays: list[Array] = []

    def entry(name: str, kind: str, array: Array, attributes: str = "") -> str:
        offset = sum(8 + earlier.nbytes for earlier in arrays)
        arrays.append(np.ascontiguousarray(array, np.dtype(kind.lower()).newbyteorder("<")))
        where = f'format="appended" offset="{offset}"'
        return f'<DataArray type="{kind}" Name={quoteattr(name)}{attributes} {where}/>'

    count, corners = mesh.cells.shape
    lines = [
        '<?xml version="1.0" encoding="UTF-8"?>',
        '<VTKFile type="UnstructuredGrid" version="1.0" byte_order="LittleEndian"'
        ' header_type="UInt64">',
        "<UnstructuredGrid>",
        f'<Piece NumberOfPoints="{len(mesh.points)}" NumberOfCells="{count}">',
        "<Points>",
        entry("Points", "Float64", mesh.points_in_space, ' NumberOfComponents="3"'),
        "</Points><Cells>",
        entry("connectivity", "Int64", mesh.cells),
        entry("offsets", "Int64", corners * np.arange(1, count + 1)),
        entry("types", "UInt8", np.full(count, VTK_CELL_TYPES[corners])),
        f"</Cells><PointData Scalars={quoteattr(next(iter(mesh.fields)))}>",
        *(entry(name, "Float64", values) for name, values in mesh.fields.items()),
        '</PointData></Piece></UnstructuredGrid>\n<AppendedData encoding="raw">\n_',
    ]
    with path.open("wb") as file:
        file.write("\n".join(lines).encode())
        for array in arrays:
            file.write(array.nbytes.to_bytes(8, "little"))
            array.tofile(file)
        file.write(b"\n</AppendedData>\n</VTKFile>\n")


WRITERS: dict[str, Callable[[Path, MeshWithValues], None]] = {
    ".vtu": _vtu,
    ".ply": _ply,
    ".csv": _csv,
}
