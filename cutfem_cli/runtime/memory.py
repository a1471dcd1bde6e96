"""How much memory a run may take, and how it is handed out."""

import contextlib
import ctypes
import math
from pathlib import Path

from . import control_groups
from .control_groups import named_numbers

_KIB = 1024
"""The unit of the sizes in /proc."""

# The numbers of two options of glibc's mallopt, from malloc.h.
_M_TRIM_THRESHOLD = -1
_M_MMAP_THRESHOLD = -3

# Enough for the largest work array of a batch, and for all of them together.
_LARGEST_REUSED_BYTES = 8 << 20
_KEPT_FREE_BYTES = 64 << 20

_share = math.inf


def available_bytes() -> float:
    """The least of the machine's free memory and what the container and `ulimit` leave."""
    left = min(_free_on_machine(), control_groups.memory_left(), _left_under_ulimit())
    if _share < math.inf:
        left = min(left, _share - _KIB * named_numbers(Path("/proc/self/status")).get("VmRSS", 0))
    return max(0.0, left)


def limit_to(share: float) -> None:
    """Have this process count on so many bytes at most, as others run beside it."""
    global _share
    _share = share


def keep_work_arrays() -> None:
    """Have glibc reuse the few megabytes that each batch frees. For a program, not a library.

    By default it gives them back to the system, and threads then queue for fresh pages.
    """
    with contextlib.suppress(OSError, AttributeError, TypeError):  # another C library
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(_M_MMAP_THRESHOLD, _LARGEST_REUSED_BYTES)
        mallopt(_M_TRIM_THRESHOLD, _KEPT_FREE_BYTES)


def give_back() -> None:
    """Return a finished stage's work arrays to the system, which lowers the next one's peak."""
    with contextlib.suppress(OSError, AttributeError, TypeError):  # another C library
        ctypes.CDLL(None).malloc_trim(0)


def size_text(size: float) -> str:
    """A number of bytes to three digits, as in "1.25 GB"."""
    for unit, unit_bytes in (("MB", 1e6), ("GB", 1e9), ("TB", 1e12)):
        if size / unit_bytes < 999.5:  # more would be rounded to four digits
            return f"{size / unit_bytes:.3g} {unit}"
    return f"{size / 1e12:,.0f} TB"


def _free_on_machine() -> float:
    """The memory that can be had without swapping."""
    # On Linux psutil would report this same number, so runs there are spared its import.
    if free := named_numbers(Path("/proc/meminfo")).get("MemAvailable"):
        return _KIB * free

    import psutil

    try:
        return psutil.virtual_memory().available
    except OSError:  # a sandbox that hides the figure
        return math.inf


def _left_under_ulimit() -> float:
    """What `ulimit -v` and `ulimit -d` leave."""
    try:
        import resource
    except ImportError:  # Windows has no such limits
        return math.inf

    status = named_numbers(Path("/proc/self/status"))
    left = math.inf
    for kind, used_entry in ((resource.RLIMIT_AS, "VmSize"), (resource.RLIMIT_DATA, "VmData")):
        limit, _ = resource.getrlimit(kind)
        if limit != resource.RLIM_INFINITY:
            left = min(left, limit - _KIB * status.get(used_entry, 0))
    return left
