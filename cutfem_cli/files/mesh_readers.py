"""A reader for each mesh format. `MESH_READERS`, at the end, names them.

A reader only parses. `read_mesh` converts and checks its arrays, and words whatever it raises.
"""

import io
import re
import tempfile
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from cutfem_kernels.jit import Array

from ..config.text import decode, line_number, read_bytes
from ..runtime.errors import InputError, Place, quoted
from .failures import damaged, library
from .polydata import read_polydata
from .polygons import triangulated

FREESURFER = "freesurfer"

# Comments and names, whose commas and points say nothing about the numbers.
_PROSE = re.compile(r"(?im)(#|^[ \t]*(format|comment|obj_info|(end)?solid|[og] |usemtl|mtllib)).*")
# A comma that cannot be a decimal mark, as in 1,2,3 or 1,-2 or 1.5,2.5.
_SEPARATING_COMMA = re.compile(r"\d,\d+,|\d,-|\.\d*,\d*\.")

# A binary STL file has a title, the number of triangles, and then a record for each.
_STL_TITLE_BYTES = 80
_STL_HEADER_BYTES = 84
_STL_TRIANGLE_BYTES = 50

_PLY_LEAST_ELEMENT_BYTES = 4  # a binary face with a count and three indices, of one byte each
_FREESURFER_ROW_BYTES = 12  # of a vertex, and also of a triangle

# By the start of meshio's name for a cell. Cells of higher order list their corners first.
_CORNER_COUNTS = {"tri": 3, "qua": 4}


@dataclass(frozen=True)
class MeshFile:
    vertices: Array
    triangles: Array
    arrays: dict[str, Array] = field(default_factory=dict)
    """Data on the vertices."""


def _plain_text(path: Path, data: bytes) -> str:
    """The text with decimal points and spaces, whatever commas stand for in this file."""
    text = decode(data).replace("−", "-")
    if "," not in text and ";" not in text:
        return text
    numbers = _PROSE.sub("", text)
    comma = re.search(r"\d,\d", numbers)
    if comma and not _SEPARATING_COMMA.search(numbers):
        if re.search(r"\d\.\d", numbers):
            raise Place(str(path), line_number(numbers, comma.start())).error(
                "some numbers have a decimal point and others a comma. Use points throughout."
            )
        text = re.sub(r"(?<=\d),(?=\d)", ".", text)
    return re.sub(r"[,;]", " ", text)


def _stl(path: Path) -> MeshFile:
    """The size tells binary from text, since a binary file may start with "solid" too."""
    stl = library("trimesh.exchange.stl", path)
    data = read_bytes(path)
    claimed = int.from_bytes(data[_STL_TITLE_BYTES:_STL_HEADER_BYTES], "little")
    room = max(len(data) - _STL_HEADER_BYTES, 0) // _STL_TRIANGLE_BYTES
    if claimed and claimed == room:
        end = _STL_HEADER_BYTES + _STL_TRIANGLE_BYTES * claimed
        loaded = stl.load_stl_binary(io.BytesIO(data[:end]))
    elif re.search(r"(?i)\bfacet\s+normal", decode(data[:4000])):
        loaded = stl.load_stl_ascii(io.BytesIO(_as_one_stl_solid(path, data)))
    else:
        raise damaged(
            path, ".stl", f"its header claims {claimed:,} triangles, and it has room for {room:,}"
        )
    return MeshFile(loaded.get("vertices", ()), loaded.get("faces", ()))


def _as_one_stl_solid(path: Path, data: bytes) -> bytes:
    """All facets of a text STL file, without the names of its solids, which may be any text."""
    text = _plain_text(path, data).lower()
    if "endsolid" not in text[-1000:]:
        raise damaged(path, ".stl", "its text stops before 'endsolid'")
    facets = re.sub(r"(?m)^\s*(end)?solid.*|#.*", "", text)
    return f"solid\n{facets}\nendsolid\n".encode()


def _obj(path: Path) -> MeshFile:
    """This is parsed here because the libraries renumber vertices, which data on them depend on."""
    text = _plain_text(path, read_bytes(path)).replace("\\\n", " ")
    text = re.sub(r"/\S*|#.*", "", text)  # the indices of textures and normals, and comments
    vertices: list[tuple[float, float, float]] = []
    polygons = []
    for number, line in enumerate(text.split("\n"), 1):
        words = line.split()
        if not words:
            continue
        try:
            if words[0] in ("v", "V"):
                x, y, z = words[1:4]
                vertices.append((float(x), float(y), float(z)))
            elif words[0] in ("f", "F"):
                polygons.append(_obj_corners(words[1:], len(vertices)))
        except ValueError:
            cause = f"line {number}, {quoted(line)}, lacks three numbers"
            raise damaged(path, ".obj", cause) from None
    return MeshFile(np.array(vertices), triangulated(vertices, polygons))


def _obj_corners(words: list[str], vertices_so_far: int) -> list[int]:
    """OBJ counts from 1, and with negative numbers back from the latest vertex."""
    if len(words) < 3:
        raise ValueError("a face needs three corners")
    return [index - 1 if index >= 0 else vertices_so_far + index for index in map(int, words)]


def _off(path: Path) -> MeshFile:
    text = re.sub(r"#.*", "", _plain_text(path, read_bytes(path)))
    header = re.search(r"(?im)^\s*[stcn]*off\s*(\d+)\s+(\d+).*\n", text)
    if header is None:
        raise damaged(path, ".off", "it does not start with OFF and the counts")
    vertex_count, face_count = header.groups()
    rows = [line for line in text[header.end() :].split("\n") if line.strip()]
    claimed = int(vertex_count) + int(face_count)
    if len(rows) < claimed:
        raise damaged(
            path, ".off", f"its header claims {claimed:,} lines, and it has {len(rows):,}"
        )
    vertices = np.array([row.split()[:3] for row in rows[: int(vertex_count)]], float)
    polygons = []
    for row in rows[int(vertex_count) : claimed]:
        size, *rest = row.split()  # a colour may follow the corners
        if not 0 <= int(size) <= len(rest):
            raise damaged(path, ".off", f"the face {quoted(row)} lacks corners")
        polygons.append([int(corner) for corner in rest[: int(size)]])
    return MeshFile(vertices, triangulated(vertices, polygons))


def _ply(path: Path) -> MeshFile:
    ply = library("trimesh.exchange.ply", path)
    data = read_bytes(path)
    if not re.search(rb"format\s+binary", data[:2000]):
        data = _plain_ply(_plain_text(path, data))
    _check_ply_size(path, data)
    try:
        loaded = ply.load_ply(io.BytesIO(data), fix_texture=False, skip_materials=True)
    except ValueError:  # trimesh reads binary faces of one size only
        return _from_meshio(library("meshio", path).ply.read(io.BytesIO(data)))
    raw = loaded["metadata"]["_ply_raw"]["vertex"]
    arrays = {name: np.ravel(raw["data"][name]) for name in raw["properties"] if name not in "xyz"}
    vertices = loaded["vertices"]
    return MeshFile(vertices, triangulated(vertices, _ply_polygons(loaded)), arrays)


def _ply_polygons(loaded: dict[str, Any]) -> Any:
    """As they are in the file. trimesh would make fans of them."""
    faces = loaded["metadata"]["_ply_raw"].get("face", {})
    for name in "vertex_indices", "vertex_index":
        if name in faces.get("properties", ()) and faces["length"]:
            lists = faces["data"][name]
            return lists["f1"] if lists.dtype.names else lists  # binary ones follow their lengths
    return loaded.get("faces", ())


def _plain_ply(text: str) -> bytes:
    """The text without comments and blank lines, in lower case but for the names of the data."""
    start = max(text.lower().find("ply"), 0)
    lines = []
    for line in text[start:].split("\n"):
        words = line.split()
        if not words or re.match("(?i)comment|obj_info|#", words[0]):
            continue
        plain = " ".join(words).lower()
        if len(words) == 3 and plain.startswith("property "):
            _, number_type, name = words
            if len(name) > 1:  # X, Y and Z are the coordinates
                plain = f"property {number_type.lower()} {name}"
        lines.append(f"{plain}\n")
    return "".join(lines).encode()


def _check_ply_size(path: Path, data: bytes) -> None:
    header, end_of_header, body = data.partition(b"end_header")
    if not end_of_header:
        raise damaged(path, ".ply", "it has no complete header")
    counts = dict(re.findall(rb"(?m)^element\s+(\w+)\s+(\d+)", header))
    claimed = sum(map(int, counts.values()))
    if b"format ascii" in header:
        room = body.count(b"\n") - 1
    else:
        room = len(body) // _PLY_LEAST_ELEMENT_BYTES
    if claimed > room:
        raise damaged(
            path, ".ply", f"its header claims {claimed:,} elements, and it has room for {room:,}"
        )


def _vtk(path: Path) -> MeshFile:
    data = read_bytes(path)
    if not re.search(rb"(?im)^\s*binary\s*$", data[:1000]):
        data = _plain_text(path, data).lstrip().encode()
    if re.search(rb"(?i)dataset\s+polydata", data[:1000]):
        vertices, blocks, arrays = read_polydata(data)
        return MeshFile(vertices, _of_blocks(vertices, blocks), arrays)
    with tempfile.TemporaryDirectory() as folder:
        cleaned = Path(folder, "mesh.vtk")
        cleaned.write_bytes(data)
        return _from_meshio(library("meshio", path).vtk.read(str(cleaned)))


def _vtu(path: Path) -> MeshFile:
    return _from_meshio(library("meshio", path).vtu.read(str(path)))


def _from_meshio(mesh: Any) -> MeshFile:
    faces = []
    for block in mesh.cells:
        if block.dim == 2:
            corner_count = _CORNER_COUNTS.get(block.type[:3])  # None keeps all of a polygon
            faces.append(block.data[:, :corner_count])
    if not faces and any(block.dim == 3 for block in mesh.cells):
        raise ValueError("it is a volume mesh, so extract its surface first")
    return MeshFile(mesh.points, _of_blocks(mesh.points, faces), dict(mesh.point_data))


def _of_blocks(vertices: Array, blocks: list[Array]) -> Array:
    triangles = [triangulated(vertices, polygons) for polygons in blocks]
    return np.concatenate([np.empty((0, 3), np.int64), *triangles])


def _gifti(path: Path) -> MeshFile:
    image = library("nibabel", path).load(path)
    points = image.get_arrays_from_intent("pointset")
    faces = image.get_arrays_from_intent("triangle")
    if not points:
        raise InputError(
            f"{path}: this GIfTI file has values but no vertices. Name the surface's file."
        )
    triangles = faces[0].data if faces else np.empty(0)
    return MeshFile(points[0].data, triangles, gifti_arrays(image))


def gifti_arrays(image: Any) -> dict[str, Array]:
    """The arrays with one value a row, by their names, or else by their numbers from 0."""
    lists = [array for array in image.darrays if array.data.size == len(array.data)]
    return {array.meta.get("Name") or str(k): array.data for k, array in enumerate(lists)}


def _freesurfer(path: Path) -> MeshFile:
    """The header is a comment, a blank line, and the numbers of vertices and triangles."""
    start = read_bytes(path, 4096)
    counts_at = start.find(b"\n\n") + 2
    counts = np.frombuffer(start[counts_at : counts_at + 8], ">u4")
    claimed = _FREESURFER_ROW_BYTES * int(counts.sum(dtype=np.int64))
    if claimed > path.stat().st_size:
        raise damaged(path, "FreeSurfer", f"its header claims {claimed:,} bytes")
    vertices, triangles = library("nibabel.freesurfer", path).read_geometry(path)
    return MeshFile(vertices, triangles)


MESH_READERS: dict[str, Callable[[Path], MeshFile]] = {
    ".stl": _stl,
    ".obj": _obj,
    ".ply": _ply,
    ".off": _off,
    ".vtk": _vtk,
    ".vtu": _vtu,
    ".gii": _gifti,
    FREESURFER: _freesurfer,
}
