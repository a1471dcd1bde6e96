"""The root of a result file: the attributes that say that it is ours, and the problem."""

from __future__ import annotations

import contextlib
import importlib
import json
import math
import platform
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from .. import __version__
from ..config.text import read_bytes
from ..geometry.keys import has_repeats
from ..runtime.errors import InputError
from ..runtime.locks import sole_writer
from ..runtime.outputs import check_writable
from .content import Content, Summary
from .history import GROWING_KEYS, MEASURES, OF_A_SURFACE, STEPPING
from .surface_groups import has_names
from .writable import writing

if TYPE_CHECKING:
    import h5py

NEWEST_FORMAT = 7
_GENERATOR = "cutfem"
_INPUTS = "inputs"  # the group with the problem's arrays


@dataclass(frozen=True)
class Header:
    command: str
    config: dict[str, Any]
    """In place of each array, a text says where in the file it is."""
    summary: Summary
    versions: dict[str, str]
    format_version: int


def write_header(file: h5py.File, content: Content) -> None:
    config = _with_arrays_stored(content.config, file, _INPUTS)
    summary = content.summary
    if content.is_series:
        summary = {key: value for key, value in summary.items() if key not in GROWING_KEYS}
    versions = {"cutfem": __version__, "python": platform.python_version()}
    for package in ("numpy", "scipy", "numba", "h5py"):
        versions[package] = importlib.import_module(package).__version__

    file.attrs["format_version"] = _lowest_format(content, has_arrays=_INPUTS in file)
    file.attrs["generator"] = _GENERATOR
    file.attrs["command"] = content.command
    for name, value in ("config", config), ("summary", summary), ("versions", versions):
        file.attrs[name] = json.dumps(value, ensure_ascii=False)


def _lowest_format(content: Content, has_arrays: bool) -> int:
    """The lowest version that can hold the result, so that as many releases as possible open it."""
    functions, summary = content.functions, content.summary
    in_plane = content.config.get("grid", {}).get("dimension") == 2
    lists_facets = functions is not None and functions.space.mesh.fragments is not None
    has_bulk = functions is not None and bool(functions.bulks)
    moves = functions is not None and functions.moves
    observes = content.is_series and bool(content.maps or summary.get("observed"))
    has_a_fit = "fit" in (content.command, summary.get("batch_of"))
    is_needed = {
        1: True,
        2: in_plane or lists_facets or has_arrays or content.command == "batch",
        3: has_bulk,
        4: moves,
        5: observes or has_a_fit,
        6: _has_membranes(content),
        7: moves and (has_bulk or any("speed" in keys for keys in content.surface_keys)),
    }
    return max(version for version in is_needed if is_needed[version])


def _has_membranes(content: Content) -> bool:
    """Whether it has named surfaces or regions, walls, or nodes that a thin part has parted."""
    if content.functions is None or content.functions.moves:
        return False
    mesh = content.functions.space.mesh
    is_parted = mesh.fragments is None and has_repeats(mesh.keys)
    has_walls = bool(content.config.get("grid", {}).get("walls"))
    return is_parted or has_walls or has_names(content.functions.regions)


def replace_in_header(path: Path, name: str, change: Callable[[Any], Any]) -> None:
    """Change the `config` or the `summary` of a file."""
    with writing(path, is_new=False) as file:
        file.attrs[name] = json.dumps(change(json.loads(file.attrs[name])), ensure_ascii=False)


def _with_arrays_stored(value: Any, file: h5py.File, path: str) -> Any:
    if isinstance(value, np.ndarray):
        file[path] = value
        return f"an array of shape {value.shape} at /{path} of the result"
    if isinstance(value, dict):
        return {
            key: _with_arrays_stored(item, file, f"{path}/{key}") for key, item in value.items()
        }
    return value


def with_arrays_restored(config: dict[str, Any], file: h5py.File) -> dict[str, Any]:
    """A header's config, as the problem that it was."""

    def restored(section: dict[str, Any], group: h5py.Group) -> dict[str, Any]:
        arrays = {
            key: restored(section[key], item) if isinstance(item, Mapping) else item[()]
            for key, item in group.items()
        }
        return section | arrays

    return restored(config, file[_INPUTS]) if _INPUTS in file else config


def header_of(file: h5py.File) -> Header:
    summary = json.loads(file.attrs["summary"])
    if "history" in file:
        summary |= _history(file)
        summary.setdefault("areas", [summary["area"]] * len(summary["times"]))
    return Header(
        command=file.attrs["command"],
        config=json.loads(file.attrs["config"]),
        summary=summary,
        versions=json.loads(file.attrs["versions"]),
        format_version=int(file.attrs["format_version"]),
    )


def function_names(file: h5py.File) -> list[str]:
    return file["coefficients"].attrs["names"].split()


def _history(file: h5py.File) -> Summary:
    """The GROWING_KEYS of a series, for the frames that are whole."""
    steps = file["VTKHDF/Steps"]
    frames = min(int(steps.attrs["NSteps"]), len(steps["Values"]))

    def column(path: str) -> list[Any]:
        return [None if math.isnan(value) else value for value in file[path][:frames].tolist()]

    history: Summary = {"times": column("VTKHDF/Steps/Values")}
    recorded = [*STEPPING, *(key for key in OF_A_SURFACE if key in file["history"])]
    history |= {key: column(f"history/{key}") for key in recorded}
    history["steps"] = history["step_counts"][-1]
    history["species"] = {
        name: {key: column(f"history/species/{name}/{key}") for key in MEASURES}
        for name in function_names(file)
        if name in file["history/species"]
    }
    if "observed" in file["history"]:  # the problem has their order
        names = json.loads(file.attrs["config"])["observe"]
        history["observed"] = {
            name: column(f"history/observed/{name}")
            for name in names
            if name in file["history/observed"]
        }
    return history


@contextlib.contextmanager
def opened(path: Path) -> Iterator[h5py.File]:
    """A result, for reading. Whatever goes wrong meanwhile is reported as damage to it."""
    if read_bytes(path, 4) != b"\x89HDF":
        raise InputError(
            f"{path}: this is not a cutfem result. Name the file that a command wrote."
        )
    try:
        with _open(path) as file:
            _check_readable(file, path)
            yield file
    except InputError:
        raise
    except (OSError, KeyError, ValueError, IndexError, TypeError, RuntimeError) as error:
        reason = " ".join(str(error).split())[:120]
        raise InputError(f"{path}: the result is damaged ({reason}). Compute it again.") from None


def _open(path: Path) -> h5py.File:
    """Without a lock, a time series can be read while it grows."""
    import h5py  # only now, as its memory would add to a solve's peak

    try:
        return h5py.File(path, "r", locking=False)
    except BlockingIOError:  # the variable HDF5_USE_FILE_LOCKING overrules us
        raise InputError(f"{path}: it is in use by another program. Close it there.") from None
    except OSError:  # this process may have it open already, with a lock
        return h5py.File(path, "r")


def _is_ours(file: h5py.File) -> bool:
    generator = file.attrs.get("generator")
    return isinstance(generator, str) and generator == _GENERATOR and "format_version" in file.attrs


def _check_readable(file: h5py.File, path: Path) -> None:
    if not _is_ours(file):
        raise InputError(f"{path}: this HDF5 file is not a cutfem result. Name one that is.")
    version = int(file.attrs["format_version"])
    if version > NEWEST_FORMAT:
        raise InputError(
            f"{path}: its format version is {version}, and this cutfem reads up to "
            f"{NEWEST_FORMAT}. Upgrade cutfem."
        )


@contextlib.contextmanager
def claimed(path: Path | None) -> Iterator[None]:
    """For as long as a result is computed for this path. Refuses one that it cannot go to."""
    if path is None:
        yield
        return
    check_writable(path)
    with sole_writer(path):
        check_replaceable(path)
        yield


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
