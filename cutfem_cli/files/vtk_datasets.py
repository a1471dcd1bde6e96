"""VTK's own readers, with their errors as exceptions and their arrays as NumPy's."""

import contextlib
import math
import mmap
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from cutfem_kernels.jit import Array

from ..config.text import decode, read_bytes
from ..runtime.errors import InputError
from .choice import by_distinct_names
from .failures import MOST_VOXELS, check_count, check_room, damaged, library, truncated
from .mesh_text import with_decimal_points

_HEADER_BYTES = 2048
_ENCODING = re.compile(r"(?im)^[ \t]*(ascii|binary)[ \t]*$(?=\s*dataset)")
_LEGACY_COUNTS = re.compile(
    rb"(?i)\n[ \t]*(?:POINTS|POLYGONS|TRIANGLE_STRIPS|CELLS|LINES|VERTICES)[ \t]+(\d+)[ \t]+(\d*)"
)
_LEGACY_SHAPE = re.compile(rb"(?i)\sDIMENSIONS\s+(\d+)\s+(\d+)\s+(\d+)")
_XML_COUNTS = re.compile(rb"NumberOf(Points|Cells|Polys|Strips)\s*=\s*[\"']\s*(\d+)")
_XML_EXTENT = re.compile(rb"WholeExtent\s*=\s*[\"']([-\d\s]+)")
_ENDS_EARLY = re.compile("Error reading (ascii|binary)|Premature EOF|Cannot read|Unable to read")
_BYTES_PER_VOXEL = 8


def vtk(module: str, path: Path) -> Any:
    return library(f"vtkmodules.{module}", path)


@contextlib.contextmanager
def errors_raised(path: Path) -> Iterator[None]:
    """VTK only prints what goes wrong, and goes on with whatever it has."""
    core = vtk("vtkCommonCore", path)
    usual = core.vtkOutputWindow.GetInstance()
    window = core.vtkStringOutputWindow()
    core.vtkLogger.SetStderrVerbosity(core.vtkLogger.VERBOSITY_OFF)
    core.vtkOutputWindow.SetInstance(window)
    try:
        yield
    finally:
        core.vtkOutputWindow.SetInstance(usual)
        core.vtkLogger.SetStderrVerbosity(core.vtkLogger.VERBOSITY_INFO)
    for entry in _as_text(window.GetOutput()).strip().split("\n\n"):
        if "error" in entry.lower():
            _, _, message = entry.partition("\n")  # after the place in VTK's source
            raise ValueError(re.sub(r"^vtk\w+ ?\(\w+\): ", "", message))


def read_legacy(path: Path) -> Any:
    """The data set in a .vtk file."""
    reader = vtk("vtkIOLegacy", path).vtkDataSetReader()
    for kind in "Scalars", "Vectors", "Normals", "Tensors", "ColorScalars", "TCoords", "Fields":
        getattr(reader, f"ReadAll{kind}On")()
    encoding = _ENCODING.search(decode(read_bytes(path, _HEADER_BYTES)))
    if encoding is None:
        refusal = truncated if path.stat().st_size < 100 else damaged
        raise refusal(path, ".vtk", "its header has no lines 'ASCII' or 'BINARY' and 'DATASET'")
    if encoding[1].lower() == "binary":
        with _mapped(path) as content:
            _check_legacy_counts(path, content)
        reader.SetFileName(str(path))
    else:
        text = _plain_legacy_text(path)
        _check_legacy_counts(path, text.encode())
        reader.ReadFromInputStringOn()
        reader.SetInputString(text)
    try:
        return _output(reader, path)
    except ValueError as error:
        if _ENDS_EARLY.search(str(error)) and _has_only_numbers_at_its_end(path, encoding[1]):
            raise truncated(path, ".vtk", "it has fewer numbers than it announces") from None
        raise


def _has_only_numbers_at_its_end(path: Path, encoding: str) -> bool:
    """In a text, VTK gives the same error for a word where a number should be."""
    if encoding.lower() == "binary":
        return True
    text = decode(read_bytes(path))
    return not re.search(r"(?im)^[-+\d. \t]*\d[ \t]+[a-df-z]|^[ \t]*[-+]?(nan|inf)\b", text)


def _plain_legacy_text(path: Path) -> str:
    """In UTF-8 with decimal points, and with a header that VTK takes."""
    check_room(path, 6 * path.stat().st_size, "its text")
    text = decode(read_bytes(path))
    encoding = _ENCODING.search(text)
    assert encoding is not None
    version = re.match(r"(?i)[\s#]*vtk\s+datafile\s+version\s+(\d+)[.,](\d+)", text)
    number = f"{version[1]}.{version[2]}" if version else "3.0"
    above = "\n" * text.count("\n", 0, encoding.end())  # so that messages give the right line
    body = with_decimal_points(path, above + text[encoding.end() :])
    return f"# vtk DataFile Version {number}\n\nASCII{body}\n"


def _check_legacy_counts(path: Path, content: Any) -> None:
    for match in _LEGACY_COUNTS.finditer(content):
        check_count(path, int(match[1]), "points or cells")
        claimed = max(int(match[1]), int(match[2] or 0))
        if claimed > len(content) - match.end():
            raise truncated(path, ".vtk", f"its header claims {claimed:,} numbers")
    if shape := _LEGACY_SHAPE.search(content[: 100 * _HEADER_BYTES]):
        _check_voxels(path, math.prod(map(int, shape.groups())))


def read_xml(path: Path, kind: str) -> Any:
    """The data set in a .vtp, .vtu or .vti file, with all its pieces."""
    with _mapped(path) as content:
        if b"</VTKFile>" not in content[-_HEADER_BYTES:]:
            if b"<VTKFile" in content[:_HEADER_BYTES] or len(content) < 40:
                raise truncated(path, kind, "it stops before '</VTKFile>'")
            raise damaged(path, kind, "it does not start with '<VTKFile'")
        totals: dict[bytes, int] = {}
        for name, count in _XML_COUNTS.findall(content):
            totals[name] = totals.get(name, 0) + int(count)
        extent = _XML_EXTENT.search(content[:_HEADER_BYTES])
        times = re.search(rb"TimeValues\s*=\s*[\"']([^\"']*)", content[:_HEADER_BYTES])
        named = re.search(rb"<VTKFile[^>]*\stype\s*=\s*[\"'](\w+)", content[:_HEADER_BYTES])
    if times and len(times[1].split()) > 1:
        raise InputError(
            f"{path}: it has several time steps. Save the one that you mean by itself."
        )
    for name, total in totals.items():
        check_count(path, total, name.decode().lower())
    if extent:
        ends = list(map(int, extent[1].split()))
        _check_voxels(
            path, math.prod(b - a + 1 for a, b in zip(ends[::2], ends[1::2], strict=True))
        )

    readers = ("ImageData",) if kind == ".vti" else ("PolyData", "UnstructuredGrid")
    found = named[1].decode() if named else "nothing"
    if found not in readers:
        raise damaged(path, kind, f"it holds {found}")
    reader = getattr(vtk("vtkIOXML", path), f"vtkXML{found}Reader")()
    reader.SetFileName(str(path))
    return _output(reader, path)


def _check_voxels(path: Path, count: int) -> None:
    if count > MOST_VOXELS:
        raise InputError(
            f"{path}: its header claims {count:,} voxels, and the limit is {MOST_VOXELS:,}. "
            "Crop or downsample it."
        )
    check_room(path, _BYTES_PER_VOXEL * count, f"its {count:,} voxels")


@contextlib.contextmanager
def _mapped(path: Path) -> Iterator[mmap.mmap]:
    with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as content:
        yield content


def _output(reader: Any, path: Path) -> Any:
    with errors_raised(path):
        reader.Update()
    if reader.GetOutput() is None:
        raise ValueError("it holds no single data set")
    return reader.GetOutput()


def as_numpy(array: Any, path: Path) -> Array:
    """A copy."""
    if array.IsA("vtkBitArray"):
        as_bytes = vtk("vtkCommonCore", path).vtkUnsignedCharArray()
        as_bytes.DeepCopy(array)
        array = as_bytes
    return vtk("util.numpy_support", path).vtk_to_numpy(array).copy()


def numeric_arrays(data: Any, path: Path) -> dict[str, Array]:
    """Those of a data set's points or cells, without VTK's own bookkeeping."""
    arrays = [data.GetArray(k) for k in range(data.GetNumberOfArrays())]  # None for text
    arrays = [each for each in arrays if each is not None and each.GetName() != "vtkGhostType"]
    names = [_as_text(each.GetName()) for each in arrays]
    return by_distinct_names(names, [as_numpy(each, path) for each in arrays])


def _as_text(text: str | bytes | None) -> str:
    """VTK gives bytes where a text is not UTF-8."""
    return text.decode("cp1252", "replace") if isinstance(text, bytes) else text or ""
