"""How a file that cannot be read is refused, and the limits on what a file may hold."""

import contextlib
import gzip
import io
import logging
import re
import threading
import warnings
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from cutfem_kernels.jit import Array

from ..runtime import memory
from ..runtime.errors import CutfemWarning, InputError, import_extra, quoted
from ..runtime.interrupts import check_interrupt

MOST_ITEMS = 100_000_000
"""Of a mesh: its vertices, and also its faces or cells."""
MOST_VOXELS = 2**31
"""Of one frame of an image."""
_BYTES_PER_ITEM = 100  # while a mesh is read

_SINGLE_PRECISION = 1e-30, 1e38  # its range, less room for the smaller values beside the largest
_LONGEST_CAUSE = 110  # characters of a library's own message
# How the libraries say that a file ends before its data do.
_ENDS_EARLY = re.compile(
    r"ended before|incomplete or truncated|no element found|unclosed token|Expected \d+ bytes"
    r"|greater than file size|failed to read \d+ bytes|EOF: reading|corrupted IFD"
)
_one_reader = threading.RLock()  # as what `reading` silences belongs to the whole process


def _format_name(kind: str) -> str:
    return kind.lstrip(".").upper() if kind.startswith(".") else kind


def truncated(path: Path, kind: str, cause: str) -> InputError:
    """For a file that ends before the data that it announces."""
    return InputError(
        f"{path}: this {_format_name(kind)} file is truncated: {cause}. Save or download it again."
    )


def damaged(path: Path, kind: str, cause: str) -> InputError:
    return InputError(
        f"{path}: it cannot be read as {_format_name(kind)}: {cause}. Check its extension, or save "
        "it again."
    )


@contextlib.contextmanager
def reading(path: Path, kind: str) -> Iterator[None]:
    """Libraries raise, log and print all sorts of things on a damaged file. Make it one message."""
    with _one_reader:
        disabled_before = logging.root.manager.disable
        logging.disable(logging.CRITICAL)
        try:
            with (
                warnings.catch_warnings(record=True) as given,
                contextlib.redirect_stderr(io.StringIO()),
            ):
                warnings.simplefilter("always")
                yield
        except (InputError, MemoryError):
            raise
        except (Exception, SystemExit) as error:
            raise _refusal(path, kind, error) from None
        finally:
            logging.disable(disabled_before)
    for warning in given:
        if warning.category is CutfemWarning:
            warnings.warn(warning.message, stacklevel=1)


def _refusal(path: Path, kind: str, error: BaseException) -> InputError:
    if isinstance(error, FileNotFoundError):
        missing = error.filename or str(error)
        return InputError(f"{path}: it needs a second file, which is missing: {missing}.")
    cause = quoted(str(error) or type(error).__name__, _LONGEST_CAUSE)[1:-1].rstrip(".")
    if isinstance(error, EOFError) or _ENDS_EARLY.search(str(error)) or _is_cut_gzip(path):
        return truncated(path, kind, cause)
    return damaged(path, kind, cause)


def _is_cut_gzip(path: Path) -> bool:
    try:
        with gzip.open(path) as file:
            while file.read(1 << 20):
                check_interrupt()
    except EOFError:
        return True
    except (OSError, zlib.error):
        pass
    return False


def check_count(path: Path, count: int, of_what: str) -> None:
    """Refuse a mesh whose header claims too many vertices, faces or cells."""
    if count > MOST_ITEMS:
        raise InputError(
            f"{path}: its header claims {count:,} {of_what}, and the limit is {MOST_ITEMS:,}. "
            "Coarsen the mesh."
        )
    check_room(path, _BYTES_PER_ITEM * count, f"its {count:,} {of_what}")


def check_room(path: Path, need: float, for_what: str) -> None:
    """Refuse a file whose reading would `need` more bytes than there are."""
    room = memory.available_bytes()
    if need > room:
        raise InputError(
            f"{path}: reading {for_what} needs about {memory.size_text(need)} of memory, and "
            f"{memory.size_text(room)} is available. Make the file smaller."
        )


def size_beyond_single_precision(values: Array) -> float:
    """The largest size among the values if single precision cannot hold it, and else 0."""
    largest = float(np.nanmax(np.abs(values), initial=0.0))
    low, high = _SINGLE_PRECISION
    return 0.0 if low < largest < high else largest


def library(name: str, path: Path) -> Any:
    """Import a module of the `geometry` extra, which is needed to read or write this file."""
    return import_extra(name, "geometry", f"{path}: this format")
