"""The files of the kernel cache: where they are, and how one is written and verified.

An entry is one file, named by the hash of its key. It holds a checksum of the rest, the key, a
newline and the content. There is no index and no lock, so a network file system will do: a reader
finds either a whole entry for its own key, or nothing that it accepts.
"""

import contextlib
import functools
import hashlib
import os
import stat
import tempfile
from collections.abc import Iterator
from pathlib import Path

_CHECKSUM_BYTES = hashlib.sha256().digest_size


def read(folder: Path, key: str) -> bytes | None:
    """The content for this key; None if the entry is missing, damaged or that of another key."""
    try:
        entry = _path(folder, key).read_bytes()
    except OSError:
        return None
    checksum = entry[:_CHECKSUM_BYTES]
    body = entry[_CHECKSUM_BYTES:]
    heading = _heading(key)
    if checksum != hashlib.sha256(body).digest() or not body.startswith(heading):
        return None
    return body.removeprefix(heading)


def write(folder: Path, key: str, content: bytes) -> None:
    """Store the content if that is possible. A full disk only costs the next run some time."""
    body = _heading(key) + content
    path = _path(folder, key)
    temporary = path.with_suffix(f".{os.urandom(8).hex()}.part")
    try:
        temporary.write_bytes(hashlib.sha256(body).digest() + body)
        os.replace(temporary, path)
    except OSError:
        pass
    finally:
        with contextlib.suppress(OSError):
            temporary.unlink()


def _heading(key: str) -> bytes:
    return key.encode() + b"\n"


def _path(folder: Path, key: str) -> Path:
    return folder / f"{hashlib.sha256(key.encode()).hexdigest()}.kernel"


@functools.cache
def folder() -> Path | None:
    """The first folder that is ours and writable. It must be ours: the cache holds code."""
    with contextlib.suppress(OSError):  # there may be no temporary folder either
        for candidate in _candidates():
            if _claim(candidate):
                return candidate
    return None


@functools.cache
def prepared_folder() -> Path | None:
    """The one that NUMBA_CACHE_DIR names, if it can be trusted: to read from, even if not to write.

    That is a cache which the administrator has filled, or which lies in a read-only container.
    """
    if not (named := os.environ.get("NUMBA_CACHE_DIR")):
        return None
    with contextlib.suppress(OSError):
        candidate = Path(named) / "cutfem"
        status = candidate.lstat()
        others_can_write = status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)
        if status.st_uid in (0, _user()) and stat.S_ISDIR(status.st_mode) and not others_can_write:
            return candidate
    return None


def share_if_named() -> None:
    """Let all users read the cache, if it is the one that NUMBA_CACHE_DIR names."""
    ours = folder()
    if ours is not None and os.environ.get("NUMBA_CACHE_DIR") and ours == next(_candidates()):
        for path in ours.glob("*.kernel"):
            path.chmod(0o644)
        ours.chmod(0o755)


def _candidates() -> Iterator[Path]:
    for variable in ("NUMBA_CACHE_DIR", "XDG_CACHE_HOME", "LOCALAPPDATA"):
        if os.environ.get(variable):
            yield Path(os.environ[variable]) / "cutfem"
    home = os.path.expanduser("~")
    if home != "~":
        yield Path(home) / ".cache" / "cutfem"
    yield Path(tempfile.gettempdir()) / f"cutfem-{_user()}"


def _claim(candidate: Path) -> bool:
    """Create the folder if need be, and tell whether this user owns it and can write to it."""
    try:
        candidate.mkdir(mode=0o700, parents=True, exist_ok=True)
        if candidate.lstat().st_uid != _user() or candidate.stat().st_uid != _user():
            return False
        tempfile.TemporaryFile(dir=candidate).close()
    except OSError:
        return False
    return True


def _user() -> int:
    """This user's number. Windows has none, and reports 0 as the owner of every file."""
    return os.getuid() if hasattr(os, "getuid") else 0
