"""Keep BLAS from starting threads of its own while ours call it side by side."""

import functools
import threading
from typing import Any


@functools.cache
def _controller() -> Any:
    import threadpoolctl

    import cutfem_kernels.blas  # noqa: F401  (a library must be loaded to be found)

    return threadpoolctl.ThreadpoolController()


class _SerialBlas:
    """While entered, BLAS uses one thread. Several threads may enter it, each many times."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._entries = 0

    def __enter__(self) -> None:
        with self._lock:
            if self._entries == 0:
                self._limit = _controller().limit(limits=1, user_api="blas")
            self._entries += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._entries -= 1
            if self._entries == 0:
                self._limit.restore_original_limits()


serial_blas = _SerialBlas()
