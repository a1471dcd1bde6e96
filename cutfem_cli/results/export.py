"""A result in other programs' formats."""

import csv
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any
from xml.sax.saxutils import quoteattr

import numpy as np

from cutfem_kernels.jit import Array

from ..runtime import threads
from ..runtime.outputs import check_suffix, check_writable, replacing
from . import tables
from .result import Result

Columns = Mapping[str, Array]

TABLE_FORMATS = {".csv": tables.as_csv, ".md": tables.as_markdown, ".tex": tables.as_latex}


def export(result: Result, path: Path, frame: int = -1, tables_only: bool = False) -> None:
    found = tables.tables_of(result.command, result.summary)
    surface = () if tables_only or not result.names else (".vtkhdf", *SURFACE_FORMATS)
    suffixes = tuple(dict.fromkeys([*surface, *(TABLE_FORMATS if found or not surface else ())]))
    suffix = check_suffix(path, suffixes, f"a result of '{result.command}'")
    check_writable(path)
    if suffix == ".vtkhdf":
        result.save(path)
    elif suffix in surface:
        fields = {name: result.values(name, frame) for name in result.names}
        write_surface(path, result.points, result.triangles, fields)
    else:
        with replacing(path) as temporary:
            temporary.write_text(TABLE_FORMATS[suffix](found), encoding="utf-8")


def write_surface(path: Path, points: Array, triangles: Array, fields: Columns) -> None:
    with replacing(path) as temporary:
        SURFACE_FORMATS[path.suffix.lower()](temporary, points, triangles, fields)


def as_text_cell(text: str) -> str:
    """Keep a spreadsheet from running a user's text as a formula."""
    try:
        float(text)
    except ValueError:
        return "'" + text if text.lstrip().startswith(("=", "+", "-", "@")) else text
    return text


def write_rows(file: Any, points: Array, fields: Columns) -> None:
    writer = csv.writer(file, lineterminator="\n")
    writer.writerow(map(as_text_cell, ["x", "y", "z", *fields]))
    for start, stop in threads.spans(len(points), 50_000):
        threads.check_interrupt()
        columns = [column[start:stop].tolist() for column in (*points.T, *fields.values())]
        cells = (map(as_text_cell, c) if isinstance(c[0], str) else c for c in columns)
        writer.writerows(zip(*cells, strict=True))


def _csv(path: Path, points: Array, _: Array, fields: Columns) -> None:
    with path.open("w", encoding="utf-8", newline="") as file:
        write_rows(file, points, fields)


def _ply(path: Path, points: Array, triangles: Array, fields: Columns) -> None:
    names = [
        name.encode("ascii", "backslashreplace").decode().replace("\\", "_") for name in fields
    ]
    lines = ["ply", "format binary_little_endian 1.0", f"element vertex {len(points)}"]
    lines += [f"property double {name}" for name in ("x", "y", "z", *names)]
    lines += [
        f"element face {len(triangles)}",
        "property list uchar int vertex_indices",
        "end_header\n",
    ]
    faces = np.empty(len(triangles), [("count", "u1"), ("vertices", "<i4", 3)])
    faces["count"], faces["vertices"] = 3, triangles
    with path.open("wb") as file:
        file.write("\n".join(lines).encode())
        np.column_stack([points, *fields.values()]).astype("<f8", copy=False).tofile(file)
        faces.tofile(file)


def _vtu(path: Path, points: Array, triangles: Array, fields: Columns) -> None:
    """VTK's XML format with the arrays appended raw, which needs no copy of them as text."""
    arrays: list[Array] = []

    def entry(name: str, kind: str, array: Array, components: int = 1) -> str:
        offset = sum(8 + earlier.nbytes for earlier in arrays)
        arrays.append(np.ascontiguousarray(array, np.dtype(kind.lower()).newbyteorder("<")))
        shape = f' NumberOfComponents="{components}"' * (components > 1)
        where = f'format="appended" offset="{offset}"'
        return f'<DataArray type="{kind}" Name={quoteattr(name)}{shape} {where}/>'

    lines = [
        '<?xml version="1.0" encoding="UTF-8"?>',
        '<VTKFile type="UnstructuredGrid" version="1.0" byte_order="LittleEndian"'
        ' header_type="UInt64">',
        "<UnstructuredGrid>",
        f'<Piece NumberOfPoints="{len(points)}" NumberOfCells="{len(triangles)}">',
        f"<Points>{entry('Points', 'Float64', points, 3)}</Points><Cells>",
        entry("connectivity", "Int64", triangles),
        entry("offsets", "Int64", np.arange(3, triangles.size + 1, 3)),
        entry("types", "UInt8", np.full(len(triangles), 5)),
        f"</Cells><PointData Scalars={quoteattr(next(iter(fields)))}>",
        *(entry(name, "Float64", values) for name, values in fields.items()),
        '</PointData></Piece></UnstructuredGrid>\n<AppendedData encoding="raw">\n_',
    ]
    with path.open("wb") as file:
        file.write("\n".join(lines).encode())
        for array in arrays:
            file.write(array.nbytes.to_bytes(8, "little"))
            array.tofile(file)
        file.write(b"\n</AppendedData>\n</VTKFile>\n")


SURFACE_FORMATS: dict[str, Callable[[Path, Array, Array, Columns], None]] = {
    ".vtu": _vtu,
    ".ply": _ply,
    ".csv": _csv,
}


def write_matrices(folder: Path, arrays: Mapping[str, Any]) -> None:
    """Each matrix or vector as NAME.mtx, in Matrix Market form."""
    import scipy.io

    for name, array in arrays.items():
        if array is not None:
            with replacing(folder / f"{name}.mtx") as temporary, temporary.open("wb") as file:
                scipy.io.mmwrite(
                    file, array[:, None] if array.ndim == 1 else array, symmetry="general"
                )
