"""Processes that compile kernels, for a first run and for `cutfem compile`."""

import contextlib
import subprocess
from collections.abc import Iterator

from cutfem_kernels.compiling import cache_files

from ..runtime import memory, processes

_MOST_PROCESSES = 8
_BYTES_EACH = 6e8


def cache_is_empty() -> bool:
    folders = filter(None, [cache_files.folder(), cache_files.prepared_folder()])
    return not any(next(folder.glob("*.kernel"), None) for folder in folders)


@contextlib.contextmanager
def compilers(most: int) -> Iterator[list["subprocess.Popen[bytes]"]]:
    """Processes that fill the cache side by side, for as long as this lasts."""
    count = int(min(most, _MOST_PROCESSES, memory.available_bytes() // (2 * _BYTES_EACH)))
    started = []
    try:
        with contextlib.suppress(OSError):  # then the run compiles alone
            for number in range(count):
                started.append(processes.start("cutfem_kernels.ahead", f"{number}", f"{count}"))
        yield started
    finally:
        for process in started:
            process.kill()
            process.communicate()
