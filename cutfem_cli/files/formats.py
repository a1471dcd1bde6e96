"""Which kind of file this is. A kind is an extension, or a name for a format that has none."""

from pathlib import Path

from ..config.text import read_bytes
from ..runtime.errors import InputError, Place, quoted
from .image_readers import IMAGE_READERS
from .mesh_readers import FREESURFER, MESH_READERS

MESHES = tuple(MESH_READERS)
IMAGES = tuple(IMAGE_READERS)
TABLES = (".csv", ".tsv", ".txt", ".xyz", ".dat")
CURVATURE = "freesurfer values"

# What a file is that starts with these bytes. Some are here only to explain a refusal.
_SIGNATURES = {
    b"\xff\xff\xfe": FREESURFER,
    b"\xff\xff\xff": CURVATURE,
    b"\x93NUMPY": ".npy",
    b"II*\0": ".tif",
    b"MM\0*": ".tif",
    b"II+\0": ".tif",
    b"ply": ".ply",
    b"OFF": ".off",
    b"# vtk": ".vtk",
    b"\x1f\x8b": "gzip",
    b"\x89PNG": "PNG",
    b"\xff\xd8\xff": "JPEG",
    b"PK\x03\x04": "ZIP",
    b"\x89HDF": "HDF5",
    b"version https://git-lfs": "Git LFS pointer",
    b"<!DOCTYPE html": "HTML",
}
# The kinds that rightly have the signature of something else.
_LOOKS_LIKE = {".tiff": ".tif", ".nii.gz": "gzip", ".mgz": "gzip"}

_NIFTI_MARK = b"n+1\0"
_NIFTI_MARK_AT = 344
_BYTES_EXAMINED = 352  # a whole NIfTI header


def kind_of(path: Path, allowed: tuple[str, ...]) -> str:
    """The file's kind, by its extension, which the first bytes must not contradict."""
    start = read_bytes(path, _BYTES_EXAMINED)
    if not start.strip():
        raise InputError(f"{path}: the file is empty. Save or download it again.")
    content = _kind_by_content(start)
    kind = _kind_by_name(path)
    if kind is None and content in (FREESURFER, CURVATURE):  # these have no extension
        kind = content
    if kind and content and not _agree(kind, content, start):
        readable = content in allowed
        advice = "Give it the right extension." if readable else "Convert or unpack it first."
        raise InputError(f"{path}: it is named {kind}, but its content is {content}. {advice}")
    if kind is None or kind not in allowed:
        hint = f" It looks like {content}: rename it." if content in allowed else ""
        raise InputError(
            f"{path}: the format {quoted(kind or path.suffix)} cannot be used here.{hint} "
            f"The formats are {', '.join(allowed)}."
        )
    return kind


def kind_at(place: Place, path: Path, allowed: tuple[str, ...]) -> str:
    """The kind of a file that a problem names. A refusal also gives the place that names it."""
    try:
        return kind_of(path, allowed)
    except InputError as error:
        raise place.error(str(error)) from None


def _kind_by_name(path: Path) -> str | None:
    for kind in (*MESHES, *IMAGES, *TABLES):
        if path.name.lower().endswith(kind):
            return kind
    return None


def _kind_by_content(start: bytes) -> str | None:
    if start.startswith(_NIFTI_MARK, _NIFTI_MARK_AT):
        return ".nii"
    for signature, kind in _SIGNATURES.items():
        if start.startswith(signature):
            return kind
    return None


def _agree(named: str, content: str, start: bytes) -> bool:
    if content == _LOOKS_LIKE.get(named, named):
        return True
    # An STL file or a table may start with any words, such as "plywood" or "OFFSET".
    starts_with_free_text = named in (".stl", *TABLES)
    word_goes_on = bool(start[3:4].strip())
    return starts_with_free_text and content in (".ply", ".off") and word_goes_on
