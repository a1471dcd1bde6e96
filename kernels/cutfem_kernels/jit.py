"""The whole compile policy: Numba's options, and where compiled code is kept."""

import functools
import hashlib
import os
import re
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core import caching, event

Array = np.ndarray[Any, np.dtype[Any]]
Size = tuple[int, ...]
"""A count passed as the length of a tuple, so that it is a constant of the compiled code."""

Function = TypeVar("Function", bound=Callable[..., Any])

# NaN and Inf must keep their meaning, so only these two of the fast-math flags are ever set.
_FUSED = {"contract"}
_REORDERED = {"contract", "reassoc"}
_OPTIONS = {"error_model": "numpy", "no_cfunc_wrapper": True, "_nrt": False}


def kernel(function: Function) -> Function:
    """Compile a function that Python calls. It cannot allocate arrays."""
    return _cached(function, _FUSED)


def reduction(function: Function) -> Function:
    """Like `kernel`, but sums may be reordered, which lets long ones use vector instructions."""
    return _cached(function, _REORDERED)


def inline(function: Function) -> Function:
    """Compile a small function into the kernels that call it."""
    compile_ = numba.njit(forceinline=True, no_cpython_wrapper=True, fastmath=_FUSED, **_OPTIONS)
    return cast(Function, compile_(function))


def on_compile(callback: Callable[[], None]) -> None:
    """Call `callback` whenever a kernel is not in the cache and has to be compiled."""

    class Listener(event.Listener):
        def on_start(self, _: Any) -> None:
            callback()

        def on_end(self, _: Any) -> None:
            pass

    event.register("numba:compile", Listener())


class _Cache(caching.FunctionCache):
    """Numba's cache, less two costs: loading the compiler, and failing on a full disk."""

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        # The base class first imports every lowering rule, which takes longer than a small solve.
        # Compiled kernels need none of them, as they do not use Numba's runtime.
        try:
            return self._load_overload(sig, target_context)
        except Exception:  # a damaged entry is compiled again
            return None

    def save_overload(self, sig: Any, data: Any) -> None:
        try:
            super().save_overload(sig, data)
        except OSError:
            pass
        except Exception:  # the index is damaged
            self.flush()
            super().save_overload(sig, data)


def _cached(function: Function, fastmath: set[str]) -> Function:
    compiled = numba.njit(nogil=True, fastmath=fastmath, **_OPTIONS)(function)
    root = _cache_root()
    if root is not None and not numba.config.DISABLE_JIT:
        module = function.__module__.rpartition(".")[2]
        previous = numba.config.CACHE_DIR
        numba.config.CACHE_DIR = str(root / f"{module}-{_fingerprint(module)}")
        try:
            compiled._cache = _Cache(function)
        except RuntimeError:  # no source file or no room: run without a cache
            pass
        finally:
            numba.config.CACHE_DIR = previous
    return cast(Function, compiled)


@functools.cache
def _fingerprint(module: str) -> str:
    """Hash a module with all that it imports: Numba's cache ignores edits to other files."""
    source = Path(__file__).with_name(f"{module}.py").read_bytes()
    digest = hashlib.sha256(source + repr(numba.config.BOUNDSCHECK).encode())
    for imported in re.findall(rb"^from \.(\w+) import", source, re.MULTILINE):
        digest.update(_fingerprint(imported.decode()).encode())
    return digest.hexdigest()[:16]


def _cache_candidates() -> Iterator[Path]:
    for variable in ("NUMBA_CACHE_DIR", "XDG_CACHE_HOME", "LOCALAPPDATA"):
        if os.environ.get(variable):
            yield Path(os.environ[variable]) / "cutfem"
    home = os.path.expanduser("~")
    if home != "~":
        yield Path(home) / ".cache" / "cutfem"
    yield Path(tempfile.gettempdir()) / f"cutfem-{_user()}"


def _user() -> int:
    return os.getuid() if hasattr(os, "getuid") else 0


@functools.cache
def _cache_root() -> Path | None:
    """The first folder that is ours and writable. It must be ours: the cache holds code."""
    try:
        for folder in _cache_candidates():
            try:
                folder.mkdir(mode=0o700, parents=True, exist_ok=True)
                if folder.lstat().st_uid == folder.stat().st_uid == _user():
                    tempfile.TemporaryFile(dir=folder).close()
                    return folder
            except OSError:
                continue
    except OSError:  # no temporary folder either
        pass
    return None
