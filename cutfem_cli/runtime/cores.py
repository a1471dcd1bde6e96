"""How many cores a run may use."""

import functools
import math
import os

from . import control_groups


@functools.cache
def available() -> int:
    """The cores that this process may run on, within its container's quota rounded up."""
    return math.ceil(min(_allowed_cores(), control_groups.cpu_quota()))


def _allowed_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))

    import psutil

    process = psutil.Process()
    if hasattr(process, "cpu_affinity"):  # Windows has it, macOS does not
        return len(process.cpu_affinity()) or 1
    return os.cpu_count() or 1
