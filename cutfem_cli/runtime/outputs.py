"""Output files appear whole or not at all."""

import contextlib
import os
import shutil
import uuid
from collections.abc import Iterator
from pathlib import Path

from . import threads
from .errors import ComputationError, InputError, nearest_name


def _beside(path: Path) -> Path:
    return path.with_name(f".{path.name[:40]}.{uuid.uuid4().hex[:8]}.part")


def check_writable(path: Path) -> None:
    """Refuse now what `replacing` would fail on later."""
    target = Path(os.path.realpath(path))
    try:
        if target.exists() and not target.is_file():
            kind = "a folder" if target.is_dir() else "not a regular file"
            raise InputError(f"{path}: this is {kind}. Give the name of a file to write.")
        if not target.parent.is_dir():
            raise InputError(f"{path}: the folder {path.parent} does not exist. Create it first.")
        if target.exists() and not (os.access(target, os.W_OK) and target.stat().st_mode & 0o222):
            raise InputError(f"{path}: the file is read-only. Choose another name.")
        probe = _beside(target)
        probe.touch(exist_ok=False)
        probe.unlink()
    except OSError as error:
        raise InputError(
            f"{path}: cannot be written: {error.strerror}. Choose another place."
        ) from None


def check_suffix(path: Path, suffixes: tuple[str, ...], what: str) -> str:
    suffix = path.suffix.lower()
    if suffix not in suffixes:
        hint = nearest_name(suffix, suffixes)
        listed = f" The formats are {', '.join(suffixes)}." * hint.endswith("?")
        raise InputError(f"{path}: {what} cannot be written as '{suffix}'. {hint}{listed}")
    return suffix


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a temporary path, which takes the place of `path` if all goes well."""
    target = Path(os.path.realpath(path))
    temporary = _beside(target)
    try:
        yield temporary
        threads.check_interrupt()
        if target.exists():
            shutil.copymode(target, temporary)
        os.replace(temporary, target)
    except OSError as error:
        reason = os.strerror(error.errno) if error.errno else str(error)
        raise ComputationError(f"{path}: writing failed: {reason}. Choose another place.") from None
    finally:
        temporary.unlink(missing_ok=True)
