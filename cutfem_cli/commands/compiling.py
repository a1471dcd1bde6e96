"""Processes that compile kernels, for a first run and for `cutfem compile`."""

import contextlib
import os
import subprocess
import sys
from collections.abc import Iterator
from typing import Any

import cutfem_kernels
from cutfem_kernels import cache_files

from ..runtime import memory

_MOST_PROCESSES = 8
_BYTES_EACH = 6e8


def cache_is_empty() -> bool:
    folders = filter(None, [cache_files.folder(), cache_files.prepared_folder()])
    return not any(next(folder.glob("*.kernel"), None) for folder in folders)


@contextlib.contextmanager
def compilers(most: int) -> Iterator[list["subprocess.Popen[bytes]"]]:
    """Processes that fill the cache side by side, for as long as this lasts."""
    count = int(min(most, _MOST_PROCESSES, memory.available_bytes() // (2 * _BYTES_EACH)))
    # They must find this copy of the kernels, and nothing in the user's folder.
    path = [os.path.dirname(cutfem_kernels.__path__[0]), os.environ.get("PYTHONPATH", "")]
    options: dict[str, Any] = {
        "env": os.environ | {"PYTHONPATH": os.pathsep.join(filter(None, path))},
        "stdin": subprocess.DEVNULL,
        "stdout": subprocess.PIPE,
        "stderr": subprocess.DEVNULL,
    }
    processes = []
    try:
        with contextlib.suppress(OSError):  # then the run compiles alone
            for number in range(count):
                command = [
                    sys.executable,
                    "-P",
                    "-m",
                    "cutfem_kernels.ahead",
                    f"{number}",
                    f"{count}",
                ]
                processes.append(subprocess.Popen(command, **options))
        yield processes
    finally:
        for process in processes:
            process.kill()
            process.communicate()
