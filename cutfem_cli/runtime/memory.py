"""How much memory a run may take, and how it is handed out."""

import contextlib
import ctypes
import os
from collections.abc import Iterator
from pathlib import Path

ROOT = Path("/")


def available_bytes() -> float:
    """The least of the machine's free memory and what the container and `ulimit` leave."""
    return max(0.0, min(_machine(), *_containers(), *_address_space()))


def keep_work_arrays() -> None:
    """Have glibc reuse the few megabytes that each batch frees. For a program, not a library.

    By default it gives them back to the system, and threads then queue for fresh pages.
    """
    with contextlib.suppress(OSError, AttributeError, TypeError):
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(-3, 8 << 20)  # M_MMAP_THRESHOLD
        mallopt(-1, 64 << 20)  # M_TRIM_THRESHOLD


def size_text(size: float) -> str:
    for unit in ("MB", "GB", "TB"):
        size /= 1e6 if unit == "MB" else 1e3
        if size < 999.5:
            return f"{size:.3g} {unit}"
    return f"{size:,.0f} TB"


def _numbers(path: Path) -> dict[str, int]:
    with contextlib.suppress(OSError):
        rows = [line.replace(":", " ").split() for line in path.read_text().splitlines()]
        return {row[0]: int(row[1]) for row in rows if len(row) > 1 and row[1].isdigit()}
    return {}


def _machine() -> float:
    if free := _numbers(ROOT / "proc/meminfo").get("MemAvailable"):
        return 1024.0 * free
    with contextlib.suppress(AttributeError, OSError, ValueError):
        return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    return float("inf")


def _containers() -> Iterator[float]:
    """The room under each control group, of version 1 or 2, that holds this process."""
    groups = {Path()}
    with contextlib.suppress(OSError):
        for line in (ROOT / "proc/self/cgroup").read_text().splitlines():
            group = Path(line.split(":", 2)[-1].lstrip("/"))
            groups.update([group, *group.parents])
    for mount, limit, held in (
        ("sys/fs/cgroup", "memory.max", "anon"),
        ("sys/fs/cgroup/memory", "memory.limit_in_bytes", "total_rss"),
    ):
        for folder in (ROOT / mount / group for group in groups):
            with contextlib.suppress(OSError, ValueError):
                yield int((folder / limit).read_text()) - _numbers(folder / "memory.stat").get(
                    held, 0
                )
    yield float("inf")


def _address_space() -> Iterator[float]:
    with contextlib.suppress(ImportError):
        import resource

        status = _numbers(ROOT / "proc/self/status")
        for kind, held in (resource.RLIMIT_AS, "VmSize"), (resource.RLIMIT_DATA, "VmData"):
            limit = resource.getrlimit(kind)[0]
            if limit != resource.RLIM_INFINITY:
                yield limit - 1024 * status.get(held, 0)
