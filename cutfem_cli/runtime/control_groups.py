"""The limits that Linux control groups put on this process, as containers and batch jobs do.

Groups form a tree of folders, and the limit of every group above a process binds it too. Version 2
has one tree. Version 1 has one for each controller, such as "memory" or "cpu".
"""

import contextlib
import math
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path, PurePosixPath

_USUAL_MOUNT = Path("/sys/fs/cgroup")
_VERSION_2 = ""
"""What /proc/self/cgroup lists as the controller of the version 2 tree."""


def memory_left() -> float:
    """The bytes left under the tightest memory limit, or ∞.

    Only anonymous memory counts as used, since the system drops cached files to make room.
    """
    left = math.inf
    for tree, limit_file, used_entry in (
        (_VERSION_2, "memory.max", "anon"),
        ("memory", "memory.limit_in_bytes", "total_rss"),
    ):
        for group in _groups(tree):
            limit = _text(group / limit_file).strip()
            if limit.isdigit():
                used = named_numbers(group / "memory.stat").get(used_entry, 0)
                left = min(left, int(limit) - used)
    return left


def cpu_quota() -> float:
    """The tightest quota of processor time, in cores, or ∞."""
    quotas = [math.inf]
    for group in _groups(_VERSION_2):
        allowed, _, period = _text(group / "cpu.max").partition(" ")
        quotas.append(_in_cores(allowed, period))
    for group in _groups("cpu"):
        allowed = _text(group / "cpu.cfs_quota_us")
        period = _text(group / "cpu.cfs_period_us")
        quotas.append(_in_cores(allowed, period))
    return min(quotas)


def _in_cores(allowed: str, period: str) -> float:
    """A group without a quota has "max", −1 or no file."""
    with contextlib.suppress(ValueError, ZeroDivisionError):
        if int(allowed) > 0:
            return int(allowed) / int(period)
    return math.inf


def named_numbers(path: Path) -> dict[str, int]:
    """The lines "name 123" or "name: 123 kB" of a file in /proc or /sys, if it exists."""
    pairs = re.findall(r"^(\w+):?[ \t]+(\d+)", _text(path), re.MULTILINE)
    return {name: int(number) for name, number in pairs}


def _text(path: Path) -> str:
    try:
        return path.read_text(errors="surrogateescape")
    except OSError:
        return ""


@dataclass(frozen=True)
class _Mount:
    folder: Path
    top_group: PurePosixPath
    """The group that the folder shows. A container sees only its own part of the tree."""


def _groups(tree: str) -> Iterator[Path]:
    """The folders of this process's group in one tree, and of the visible groups above it."""
    group = _own_group(tree)
    for mount in _mounts(tree):
        if group.is_relative_to(mount.top_group):
            below = group.relative_to(mount.top_group)
            for step in [below, *below.parents]:
                yield mount.folder / step


def _own_group(tree: str) -> PurePosixPath:
    for line in _text(Path("/proc/self/cgroup")).splitlines():
        # For example "4:cpu,cpuacct:/job/step", or "0::/job/step" in version 2.
        fields = line.split(":", 2)
        if len(fields) == 3 and tree in fields[1].split(","):
            return PurePosixPath(fields[2])
    return PurePosixPath("/")


def _mounts(tree: str) -> list[_Mount]:
    """Where a tree is mounted, or else where it usually is."""
    mounts = []
    for line in _text(Path("/proc/self/mountinfo")).splitlines():
        # For example "33 32 0:30 /top/group /sys/fs/cgroup/cpu rw - cgroup cgroup rw,cpu".
        place, _, file_system = line.partition(" - ")
        if _holds_tree(file_system, tree):
            top_group, folder = map(_unescaped, place.split()[3:5])
            mounts.append(_Mount(Path(folder), PurePosixPath(top_group)))
    return mounts or [_Mount(_USUAL_MOUNT / tree, PurePosixPath("/"))]


def _holds_tree(file_system: str, tree: str) -> bool:
    kind = file_system.partition(" ")[0]
    if tree == _VERSION_2:
        return kind == "cgroup2"
    options = file_system.rpartition(" ")[2]
    return kind == "cgroup" and tree in options.split(",")


def _unescaped(path: str) -> str:
    """The table of mounts writes spaces and backslashes as octal codes."""
    return re.sub(r"\\([0-7]{3})", lambda code: chr(int(code[1], 8)), path)
