"""The root attributes of a result file, which say that it is ours."""

import contextlib
import json
import platform
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import h5py

from .. import __version__
from ..config.text import read_bytes
from ..runtime.errors import InputError
from ..runtime.outputs import check_writable

FORMAT_VERSION = 1
GENERATOR = "cutfem"


def write_header(
    file: h5py.File, command: str, config: dict[str, Any], summary: dict[str, Any]
) -> None:
    versions = {"cutfem": __version__, "python": platform.python_version()}
    for package in ("numpy", "scipy", "numba", "h5py"):
        versions[package] = (sys.modules.get(package) or __import__(package)).__version__
    file.attrs.update(generator=GENERATOR, format_version=FORMAT_VERSION, command=command)
    for name, value in ("config", config), ("summary", summary), ("versions", versions):
        file.attrs[name] = json.dumps(value, ensure_ascii=False)


def _is_ours(file: h5py.File) -> bool:
    generator = file.attrs.get("generator")
    return isinstance(generator, str) and generator == GENERATOR and "format_version" in file.attrs


def _open(path: Path) -> h5py.File:
    """Without a lock, so that a time series can be read while it grows."""
    try:
        return h5py.File(path, "r", locking=False)
    except OSError:  # this process may have it open already, with a lock
        return h5py.File(path, "r")


@contextlib.contextmanager
def opened(path: Path) -> Iterator[h5py.File]:
    if read_bytes(path, 4) != b"\x89HDF":
        raise InputError(
            f"{path}: this is not a cutfem result. Name the file that a command wrote."
        )
    try:
        with _open(path) as file:
            if not _is_ours(file):
                raise InputError(
                    f"{path}: this HDF5 file is not a cutfem result. Name one that is."
                )
            if (version := int(file.attrs["format_version"])) > FORMAT_VERSION:
                raise InputError(
                    f"{path}: its format version is {version}, and this cutfem reads up to "
                    f"{FORMAT_VERSION}. Upgrade cutfem."
                )
            yield file
    except InputError:
        raise
    except (OSError, KeyError, ValueError, IndexError, TypeError, RuntimeError) as error:
        reason = " ".join(str(error).split())[:120]
        raise InputError(f"{path}: the result is damaged ({reason}). Compute it again.") from None


def check_replaceable(path: Path) -> None:
    """Refuse a path that cannot be written, or that has some other file."""
    check_writable(path)
    if path.exists() and path.stat().st_size:
        with contextlib.suppress(OSError, RuntimeError), _open(path) as file:
            if _is_ours(file):
                return
        raise InputError(
            f"{path}: this file exists and is not a cutfem result, so it is left alone. "
            "Choose another name, or remove it."
        )
