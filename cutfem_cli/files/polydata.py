"""Legacy VTK POLYDATA, the usual form of a surface in a .vtk file, which meshio does not read."""

import re
from typing import Any

import numpy as np

from cutfem_kernels.jit import Array

_TYPES = {
    **{"float": "f4", "double": "f8", "char": "i1", "signed_char": "i1", "unsigned_char": "u1"},
    **{"short": "i2", "unsigned_short": "u2", "int": "i4", "unsigned_int": "u4", "vtkidtype": "i4"},
    **{"long": "i8", "unsigned_long": "u8", "vtktypeint32": "i4", "vtktypeint64": "i8"},
}
_WIDTHS = {"VECTORS": 3, "NORMALS": 3, "TENSORS": 9, "GLOBAL_IDS": 1, "PEDIGREE_IDS": 1}
_LINE = re.compile(rb"\s*([^\n]*)\n?")


class _Stream:
    def __init__(self, data: bytes) -> None:
        start = re.search(rb"(?is)\n\s*(ascii|binary)\s+dataset\s+polydata", data)
        if start is None:
            raise ValueError("its header says neither ASCII nor BINARY")
        self.data, self.at, self.binary = data, start.end(), start[1].lower() == b"binary"

    def words(self) -> list[str]:
        """Of the next line that has any, past a METADATA block."""
        line = _LINE.match(self.data, self.at)
        assert line is not None
        self.at = line.end()
        if line[1].upper().startswith(b"METADATA"):
            self.at = (self.data.find(b"\n\n", self.at - 1) + 1) or len(self.data)
            return self.words()
        return line[1].decode(errors="replace").split()

    def next_is(self, word: bytes) -> bool:
        return self.data[self.at : self.at + 200].lstrip().upper().startswith(word)

    def numbers(self, count: int, kind: str) -> Array:
        dtype, left = np.dtype(">" + _TYPES[kind.lower()]), len(self.data) - self.at
        if not 0 <= count * (dtype.itemsize if self.binary else 1) <= left:
            raise ValueError(f"it claims {count:,} numbers where {left:,} bytes are left")
        if self.binary:
            self.at += count * dtype.itemsize
            return np.frombuffer(self.data, dtype, count, self.at - count * dtype.itemsize)
        words = self.data[self.at :].split(None, count)
        self.at = len(self.data) - (len(words.pop()) if len(words) > count else 0)
        if len(words) < count:
            raise ValueError(f"it stops after {len(words):,} of {count:,} numbers")
        return np.array(words, float)

    def cells(self, count: int, size: int) -> list[Array]:
        if self.next_is(b"OFFSETS"):
            ends = self.numbers(count, self.words()[1]).astype(np.int64)
            return np.split(self.numbers(size, self.words()[1]).astype(np.int64), ends[1:-1])
        flat, cells, at = self.numbers(size, "int").astype(np.int64), [], 0
        for _ in range(min(count, size)):
            cells.append(flat[at + 1 : at + 1 + flat[at]])
            at += 1 + len(cells[-1])
        return cells


def read_polydata(data: bytes) -> tuple[Array, list[Any], dict[str, Array]]:
    """The points, the polygons (strips as triangles), and the arrays on the points."""
    stream, points, polygons = _Stream(data), np.empty((0, 3)), list[Any]()
    arrays: dict[str, Array] = {}
    target, rows = dict[str, Array](), 0
    while words := stream.words():
        key = words[0].upper()
        if key == "POINTS":
            points = stream.numbers(3 * int(words[1]), words[2]).reshape(-1, 3)
        elif key in ("POLYGONS", "TRIANGLE_STRIPS", "LINES", "VERTICES"):
            cells = stream.cells(int(words[1]), int(words[2]))
            if key == "TRIANGLE_STRIPS":
                polygons += [strip[k : k + 3] for strip in cells for k in range(len(strip) - 2)]
            polygons += cells if key == "POLYGONS" else []
        elif key in ("POINT_DATA", "CELL_DATA"):
            target, rows = arrays if key == "POINT_DATA" else {}, int(words[1])
        elif key == "SCALARS" or key in _WIDTHS:
            if stream.next_is(b"LOOKUP_TABLE"):
                stream.words()
            width = _WIDTHS.get(key) or int([*words, "1"][3])
            target[words[1]] = stream.numbers(rows * width, words[2]).reshape(rows, width)
        elif key == "FIELD":
            for name, width_text, count, kind in (stream.words() for _ in range(int(words[2]))):
                target[name] = stream.numbers(int(width_text) * int(count), kind).reshape(
                    int(count), -1
                )
        elif polygons:  # colours and the like follow the geometry, and are of no use
            break
        else:
            raise ValueError(f"it has an unknown section {words[0][:30]!r}")
    return points, polygons, arrays
