"""Legacy VTK POLYDATA, the usual form of a surface in a .vtk file, which meshio does not read."""

import re

import numpy as np

from cutfem_kernels.jit import Array

_TYPES = {
    "float": "f4",
    "double": "f8",
    "char": "i1",
    "signed_char": "i1",
    "unsigned_char": "u1",
    "short": "i2",
    "unsigned_short": "u2",
    "int": "i4",
    "unsigned_int": "u4",
    "long": "i8",
    "unsigned_long": "u8",
    "vtkidtype": "i4",
    "vtktypeint32": "i4",
    "vtktypeint64": "i8",
}
# How many numbers these sections have for each point or cell.
_WIDTHS = {"VECTORS": 3, "NORMALS": 3, "TENSORS": 9, "GLOBAL_IDS": 1, "PEDIGREE_IDS": 1}
_LINE = re.compile(rb"\s*([^\n]*)\n?")
_LOOKAHEAD = 200  # bytes, for a keyword and any white space before it


class _Stream:
    """The sections of a file. Each is a line of words, followed by numbers as text or in binary."""

    def __init__(self, data: bytes) -> None:
        header = re.search(rb"(?is)\n\s*(ascii|binary)\s+dataset\s+polydata", data)
        if header is None:
            raise ValueError("its header says neither ASCII nor BINARY")
        self.data = data
        self.position = header.end()
        self.binary = header.group(1).lower() == b"binary"

    def words(self) -> list[str]:
        """The words of the next line that has any. A METADATA block is skipped."""
        match = _LINE.match(self.data, self.position)
        assert match is not None
        self.position = match.end()
        line = match.group(1)
        if line.upper().startswith(b"METADATA"):
            blank_line = self.data.find(b"\n\n", self.position - 1)
            self.position = blank_line + 1 if blank_line >= 0 else len(self.data)
            return self.words()
        return line.decode(errors="replace").split()

    def next_is(self, word: bytes) -> bool:
        ahead = self.data[self.position : self.position + _LOOKAHEAD]
        return ahead.lstrip().upper().startswith(word)

    def numbers(self, count: int, number_type: str) -> Array:
        dtype = np.dtype(">" + _TYPES[number_type.lower()])
        start = self.position
        left = len(self.data) - start
        least_bytes = count * dtype.itemsize if self.binary else count
        if not 0 <= least_bytes <= left:
            raise ValueError(f"it claims {count:,} numbers where {left:,} bytes are left")
        if self.binary:
            self.position += least_bytes
            return np.frombuffer(self.data, dtype, count, start)
        words = self.data[start:].split(None, count)
        rest = words.pop() if len(words) > count else b""
        self.position = len(self.data) - len(rest)
        if len(words) < count:
            raise ValueError(f"it stops after {len(words):,} of {count:,} numbers")
        return np.array(words, float)

    def cells(self, count: int, size: int) -> list[Array]:
        """The vertices of the cells, in blocks (cells, corners).

        Newer files give offsets, and older ones a length before each cell.
        """
        if self.next_is(b"OFFSETS"):
            offsets = self._indices(count)
            return _blocks(self._indices(size), offsets[:-1], np.diff(offsets))
        flat = self.numbers(size, "int").astype(np.int64)
        if size == 4 * count and (flat[::4] == 3).all():
            return [flat.reshape(-1, 4)[:, 1:]]
        starts = []
        start = 0
        for _ in range(min(count, size)):
            starts.append(start + 1)
            start += 1 + max(int(flat[start]), 0)
        firsts = np.array(starts, np.int64)
        return _blocks(flat, firsts, flat[firsts - 1])

    def _indices(self, count: int) -> Array:
        number_type = self.words()[1]
        return self.numbers(count, number_type).astype(np.int64)

    def attribute(self, words: list[str], rows: int) -> Array:
        """The array (rows, width) under the line `SECTION name type`, which may end in a width."""
        if self.next_is(b"LOOKUP_TABLE"):
            self.words()
        width = _WIDTHS.get(words[0].upper())
        if width is None:
            width = int(words[3]) if len(words) > 3 else 1
        return self.numbers(rows * width, number_type=words[2]).reshape(rows, width)

    def field(self, array_count: int) -> dict[str, Array]:
        arrays = {}
        for _ in range(array_count):
            name, width, rows, number_type = self.words()
            arrays[name] = self.numbers(int(width) * int(rows), number_type).reshape(int(rows), -1)
        return arrays


def _blocks(indices: Array, starts: Array, lengths: Array) -> list[Array]:
    if (lengths < 0).any() or (starts + lengths > len(indices)).any():
        raise ValueError("a cell claims more vertices than are listed")
    return [indices[starts[lengths == n, None] + np.arange(n)] for n in np.unique(lengths)]


def read_polydata(data: bytes) -> tuple[Array, list[Array], dict[str, Array]]:
    """The points, blocks of polygons (strips as triangles), and the arrays on the points."""
    stream = _Stream(data)
    points = np.empty((0, 3))
    polygons: list[Array] = []
    point_arrays: dict[str, Array] = {}
    arrays: dict[str, Array] = {}  # where arrays go at present; only those on points are kept
    rows = 0
    while words := stream.words():
        section = words[0].upper()
        if section == "POINTS":
            points = stream.numbers(3 * int(words[1]), number_type=words[2]).reshape(-1, 3)
        elif section in ("POLYGONS", "TRIANGLE_STRIPS", "LINES", "VERTICES"):
            cells = stream.cells(count=int(words[1]), size=int(words[2]))
            if section == "POLYGONS":
                polygons += cells
            elif section == "TRIANGLE_STRIPS":
                polygons += [each[:, k : k + 3] for each in cells for k in range(each.shape[1] - 2)]
        elif section in ("POINT_DATA", "CELL_DATA"):
            arrays = point_arrays if section == "POINT_DATA" else {}
            rows = int(words[1])
        elif section == "SCALARS" or section in _WIDTHS:
            name = words[1]
            arrays[name] = stream.attribute(words, rows)
        elif section == "FIELD":
            arrays.update(stream.field(array_count=int(words[2])))
        elif polygons:  # colours and the like follow the geometry, and are of no use
            break
        else:
            raise ValueError(f"it has an unknown section {words[0][:30]!r}")
    return points, polygons, point_arrays
