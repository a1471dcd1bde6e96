"""Read a mesh file as it is, with its vertices in their order."""

import io
import itertools
import re
import tempfile
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from cutfem_kernels.jit import Array

from ..config.text import decode, read_bytes
from ..runtime.errors import InputError, Place, quoted
from .formats import MESHES, damaged, kind_of, library, reading
from .polydata import read_polydata

_PROSE = re.compile(r"(?im)(#|^[ \t]*(format|comment|obj_info|(end)?solid|[og] |usemtl|mtllib)).*")


@dataclass(frozen=True)
class MeshFile:
    vertices: Array
    triangles: Array
    arrays: dict[str, Array] = field(default_factory=dict)
    """Data on the vertices."""


def read_mesh(path: Path, needs_faces: bool = True) -> MeshFile:
    kind = kind_of(path, MESHES)
    with reading(path, kind):
        mesh = _READERS[kind](path)
        vertices = np.asarray(mesh.vertices, float).reshape(len(mesh.vertices), 3)
        triangles = np.asarray(mesh.triangles, np.int64).reshape(-1, 3)
    if not len(vertices) or (needs_faces and not len(triangles)):
        raise damaged(path, kind, f"it has {len(vertices):,} vertices and no faces")
    if len(triangles) and not 0 <= triangles.min() <= triangles.max() < len(vertices):
        raise damaged(path, kind, f"a face names a vertex beyond the {len(vertices):,} that it has")
    if not (usable := (np.abs(vertices) < 1e100).all(axis=1)).all():
        raise InputError(
            f"{path}: vertex {usable.argmin() + 1} is not finite. Remove or repair it."
        )
    return MeshFile(vertices, triangles, mesh.arrays)


def _text(path: Path, data: bytes) -> str:
    """With the numbers as the readers expect them, whatever commas stand for in this file."""
    text = decode(data).replace("−", "-")
    if "," not in text and ";" not in text:
        return text
    numbers = _PROSE.sub("", text)
    if comma := re.search(r"\d,\d", numbers):
        separates = re.search(r"\d,\d+,|\d,-|\.\d*,\d*\.", numbers)
        if not separates and re.search(r"\d\.\d", numbers):
            raise Place(str(path), numbers.count("\n", 0, comma.start()) + 1).error(
                "some numbers have a decimal point and others a comma. Use points throughout."
            )
        if not separates:
            text = re.sub(r"(?<=\d),(?=\d)", ".", text)
    return re.sub(r"[,;]", " ", text)


def _fans(polygons: Iterable[Any]) -> Array:
    """Triangles for polygons of any sizes. A concave one still encloses the right volume."""
    if isinstance(polygons, np.ndarray) and polygons.ndim == 2:
        blocks = [polygons]
    else:
        blocks = [
            np.array(list(same)) for _, same in itertools.groupby(sorted(polygons, key=len), len)
        ]
    fans = (block[:, [0, k, k + 1]] for block in blocks for k in range(1, block.shape[1] - 1))
    return np.concatenate([np.empty((0, 3), np.int64), *fans])


def _stl(path: Path) -> MeshFile:
    stl, data = library("trimesh.exchange.stl", path), read_bytes(path)
    count = int.from_bytes(data[80:84], "little")
    if count and 0 <= len(data) - (84 + 50 * count) < 50:
        loaded = stl.load_stl_binary(io.BytesIO(data[: 84 + 50 * count]))
    elif re.search(r"(?i)\bfacet\s+normal", decode(data[:4000])):
        text = _text(path, data).lower()
        if "endsolid" not in text[-1000:]:
            raise damaged(path, ".stl", "its text stops before 'endsolid'")
        facets = re.sub(r"(?m)^\s*(end)?solid.*|#.*", "", text)  # their names may be any text
        loaded = stl.load_stl_ascii(io.BytesIO(f"solid\n{facets}\nendsolid\n".encode()))
    else:
        room = max(len(data) - 84, 0) // 50
        raise damaged(
            path, ".stl", f"its header claims {count:,} triangles, and it has room for {room:,}"
        )
    return MeshFile(loaded.get("vertices", ()), loaded.get("faces", ()))


def _obj(path: Path) -> MeshFile:
    """Read here because the libraries renumber vertices, which data on them depend on."""
    vertices: list[tuple[float, ...]] = []
    polygons = []
    text = re.sub(r"/\S*|#.*", "", _text(path, read_bytes(path)).replace("\\\n", " "))
    for number, line in enumerate(text.split("\n"), 1):
        words = line.split()
        try:
            if words and words[0] in "vV":
                vertices.append((float(words[1]), float(words[2]), float(words[3])))
            elif words and words[0] in "fF":
                corners = (int(word) for word in (words[1], words[2], words[3], *words[4:]))
                polygons.append([c - 1 if c >= 0 else len(vertices) + c for c in corners])
        except (ValueError, IndexError):
            raise damaged(
                path, ".obj", f"line {number}, {quoted(line)}, lacks three numbers"
            ) from None
    return MeshFile(np.array(vertices), _fans(polygons))


def _off(path: Path) -> MeshFile:
    text = re.sub(r"#.*", "", _text(path, read_bytes(path)))
    header = re.search(r"(?im)^\s*[stcn]*off\s*(\d+)\s+(\d+).*\n", text)
    if header is None:
        raise damaged(path, ".off", "it does not start with OFF and the counts")
    rows = [line for line in text[header.end() :].split("\n") if line.strip()]
    if len(rows) < (claimed := int(header[1]) + int(header[2])):
        raise damaged(
            path, ".off", f"its header claims {claimed:,} lines, and it has {len(rows):,}"
        )
    clean = "\n".join(["OFF", f"{header[1]} {header[2]} 0", *rows])
    loaded = library("trimesh.exchange.off", path).load_off(io.StringIO(clean))
    return MeshFile(loaded["vertices"], loaded["faces"])


def _plain_ply(text: str) -> bytes:
    """Without comments and blank lines, and in lower case but for the names of the data."""
    lines = [line.split() for line in text[max(text.lower().find("ply"), 0) :].split("\n")]
    kept = [words for words in lines if words and not re.match("(?i)comment|obj_info|#", words[0])]

    def plain(words: list[str]) -> str:
        names_data = words[0].lower() == "property" and len(words) == 3 and len(words[2]) > 1
        return f"property {words[1].lower()} {words[2]}" if names_data else " ".join(words).lower()

    return "".join(f"{plain(words)}\n" for words in kept).encode()


def _ply(path: Path) -> MeshFile:
    ply, data = library("trimesh.exchange.ply", path), read_bytes(path)
    if not re.search(rb"format\s+binary", data[:2000]):
        data = _plain_ply(_text(path, data))
    header, end, body_bytes = data.partition(b"end_header")
    counts = {
        name: int(count) for name, count in re.findall(rb"(?m)^element\s+(\w+)\s+(\d+)", header)
    }
    room = body_bytes.count(b"\n") - 1 if b"format ascii" in header else len(body_bytes) // 4
    if not end or sum(counts.values()) > room:
        cause = f"its header claims {sum(counts.values()):,} elements, and it has room for {room:,}"
        raise damaged(path, ".ply", cause if end else "it has no complete header")
    try:
        loaded = ply.load_ply(io.BytesIO(data), fix_texture=False, skip_materials=True)
    except ValueError:  # trimesh reads binary faces of one size only
        return _from_meshio(library("meshio", path).ply.read(io.BytesIO(data)))
    raw = loaded["metadata"]["_ply_raw"]["vertex"]
    arrays = {name: np.ravel(raw["data"][name]) for name in raw["properties"] if name not in "xyz"}
    return MeshFile(loaded["vertices"], _fans(loaded.get("faces", ())), arrays)


def _vtk(path: Path) -> MeshFile:
    data = read_bytes(path)
    if not re.search(rb"(?im)^\s*binary\s*$", data[:1000]):
        data = _text(path, data).lstrip().encode()
    if re.search(rb"(?i)dataset\s+polydata", data[:1000]):
        vertices, polygons, arrays = read_polydata(data)
        return MeshFile(vertices, _fans(polygons), arrays)
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "mesh.vtk").write_bytes(data)
        return _from_meshio(library("meshio", path).vtk.read(str(Path(folder, "mesh.vtk"))))


def _from_meshio(mesh: Any) -> MeshFile:
    corners = {"tri": 3, "qua": 4}  # cells of higher order list their corners first
    faces = [_fans(b.data[:, : corners.get(b.type[:3])]) for b in mesh.cells if b.dim == 2]
    if any(block.dim == 3 for block in mesh.cells) and not faces:
        raise ValueError("it is a volume mesh, so extract its surface first")
    return MeshFile(mesh.points, np.concatenate([_fans(()), *faces]), dict(mesh.point_data))


def _gifti(path: Path) -> MeshFile:
    image = library("nibabel", path).load(path)
    points, faces = (image.get_arrays_from_intent(intent) for intent in ("pointset", "triangle"))
    if not points:
        raise InputError(
            f"{path}: this GIfTI file has values but no vertices. Name the surface's file."
        )
    return MeshFile(points[0].data, faces[0].data if faces else np.empty(0), gifti_arrays(image))


def gifti_arrays(image: Any) -> dict[str, Array]:
    lists = [array for array in image.darrays if array.data.size == len(array.data)]
    return {array.meta.get("Name") or str(k): array.data for k, array in enumerate(lists)}


def _freesurfer(path: Path) -> MeshFile:
    start = read_bytes(path, 4096)
    at = start.find(b"\n\n") + 2
    claimed = 12 * int(np.frombuffer(start[at : at + 8], ">u4").sum(dtype=np.int64))
    if claimed > path.stat().st_size:
        raise damaged(path, "FreeSurfer", f"its header claims {claimed:,} bytes")
    return MeshFile(*library("nibabel.freesurfer", path).read_geometry(path))


_READERS = {
    ".stl": _stl,
    ".obj": _obj,
    ".off": _off,
    ".ply": _ply,
    ".vtk": _vtk,
    ".vtu": lambda path: _from_meshio(library("meshio", path).vtu.read(str(path))),
    ".gii": _gifti,
    "freesurfer": _freesurfer,
}
