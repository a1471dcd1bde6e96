"""Which kind of file this is, and one way to report a reader's failure."""

import contextlib
import io
import logging
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from ..config.text import read_bytes
from ..runtime.errors import InputError, import_extra, quoted

MESHES = (".stl", ".obj", ".ply", ".off", ".vtk", ".vtu", ".gii", "freesurfer")
IMAGES = (".nii", ".nii.gz", ".mgz", ".mgh", ".tif", ".tiff", ".npy")
TABLES = (".csv", ".tsv", ".txt", ".xyz", ".dat")
CURVATURE = "freesurfer values"

_SIGNATURES = {
    b"\xff\xff\xfe": "freesurfer",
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
_SAME = {".tiff": ".tif", ".nii.gz": "gzip", ".mgz": "gzip"}


def kind_of(path: Path, allowed: tuple[str, ...]) -> str:
    """By the extension, which the first bytes must not contradict. FreeSurfer files have none."""
    start = read_bytes(path, 352)
    if not start.strip():
        raise InputError(f"{path}: the file is empty. Save or download it again.")
    content = next((kind for mark, kind in _SIGNATURES.items() if start.startswith(mark)), None)
    content = ".nii" if start[344:348] == b"n+1\0" else content
    named = next(
        (kind for kind in (*MESHES, *IMAGES, *TABLES) if path.name.lower().endswith(kind)), None
    )
    free_text = named in (".stl", *TABLES) and content in (".ply", ".off") and start[3:4].strip()
    if named and content not in (None, _SAME.get(named, named)) and not free_text:
        readable = content in allowed
        advice = "Give it the right extension." if readable else "Convert or unpack it first."
        raise InputError(f"{path}: it is named {named}, but its content is {content}. {advice}")
    kind = named or (content if content in ("freesurfer", CURVATURE) else None)
    if kind is None or kind not in allowed:
        hint = f" It looks like {content}: rename it." * (content in allowed)
        raise InputError(
            f"{path}: the format {quoted(kind or path.suffix)} cannot be used here.{hint} "
            f"The formats are {', '.join(allowed)}."
        )
    return kind


def damaged(path: Path, kind: str, cause: str) -> InputError:
    return InputError(
        f"{path}: not a whole {kind.lstrip('.').upper()} file: {cause}. It may be truncated, or "
        "have the wrong extension. Save or download it again."
    )


@contextlib.contextmanager
def reading(path: Path, kind: str) -> Iterator[None]:
    """Readers raise, log and print all sorts of things on a damaged file. Make it one message."""
    logging.disable(logging.ERROR)
    try:
        with warnings.catch_warnings(), contextlib.redirect_stderr(io.StringIO()):
            warnings.simplefilter("ignore")
            yield
    except InputError:
        raise
    except (Exception, SystemExit) as error:
        raise damaged(path, kind, quoted(str(error) or type(error).__name__, 110)[1:-1]) from None
    finally:
        logging.disable(logging.NOTSET)


def library(name: str, path: Path) -> Any:
    return import_extra(name, "geometry", f"{path}: reading this file")
