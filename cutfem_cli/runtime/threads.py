"""One pool of threads for kernels that release the GIL.

Work is split by its size and never by the number of threads, so results are the same bits on any
number of them. Pieces are short, which is what lets Ctrl-C stop a run at once.
"""

import contextlib
import functools
import itertools
import os
import queue
import threading
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, TypeVar

Item = TypeVar("Item")
Value = TypeVar("Value")
Span = tuple[int, int]

interrupted = threading.Event()
"""Set on Ctrl-C, in case foreign code swallows the KeyboardInterrupt."""


@functools.cache
def available() -> int:
    """The cores that this process may use, within its container's quota."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    with contextlib.suppress(OSError, ValueError):
        quota, period = Path("/sys/fs/cgroup/cpu.max").read_text().split()
        return max(1, min(cores or 1, -(-int(quota) // int(period))))
    return cores or 1


class _Pool:
    def __init__(self) -> None:
        self.limit: int | None = None
        self.local = threading.local()
        self.forget_workers()

    def forget_workers(self) -> None:
        self.workers = 0
        self.jobs: queue.SimpleQueue[Callable[[], None]] = queue.SimpleQueue()

    def offer(self, job: Callable[[], None], helpers: int) -> None:
        while self.workers < helpers:
            self.workers += 1
            threading.Thread(target=self._serve, daemon=True).start()
        for _ in range(helpers):
            self.jobs.put(job)

    def _serve(self) -> None:
        while True:
            self.jobs.get()()


_pool = _Pool()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_pool.forget_workers)


def count() -> int:
    """The threads that work started here will use."""
    return 1 if getattr(_pool.local, "serial", False) else _pool.limit or available()


def set_threads(threads: int | None) -> None:
    """Use this many threads from now on; None means all cores."""
    if threads is not None and threads < 1:
        raise ValueError(f"the number of threads must be at least 1, not {threads}")
    _pool.limit = threads


@contextlib.contextmanager
def serial() -> Iterator[None]:
    """Keep work on the calling thread."""
    before, _pool.local.serial = getattr(_pool.local, "serial", False), True
    try:
        yield
    finally:
        _pool.local.serial = before


def check_interrupt() -> None:
    if interrupted.is_set():
        raise KeyboardInterrupt


@contextlib.contextmanager
def uninterrupted() -> Iterator[None]:
    """For the short clean-up after Ctrl-C. Another Ctrl-C stops that too."""
    pending = interrupted.is_set()
    interrupted.clear()
    try:
        yield
    finally:
        if pending:
            interrupted.set()


def each(function: Callable[[Item], Value], items: Sequence[Item]) -> list[Value]:
    """`[function(item) for item in items]`, on all threads. The first item's error is raised."""
    helpers = min(count(), len(items)) - 1
    if helpers < 1:
        values = []
        for item in items:
            check_interrupt()
            values.append(function(item))
        return values

    results: list[Any] = [None] * len(items)
    failures: dict[int, BaseException] = {}
    tickets = itertools.count()
    finished: queue.SimpleQueue[None] = queue.SimpleQueue()

    def work() -> None:
        with serial():
            while not failures and (index := next(tickets)) < len(items):
                try:
                    check_interrupt()
                    results[index] = function(items[index])
                except BaseException as error:
                    failures[index] = error

    def assist() -> None:
        work()
        finished.put(None)

    _pool.offer(assist, helpers)
    try:
        work()
        if any(isinstance(error, KeyboardInterrupt) for error in list(failures.values())):
            raise KeyboardInterrupt
        for _ in range(helpers):
            finished.get()
    except BaseException as error:
        failures[-1] = error
    if failures:
        raise failures[min(failures)]
    return results


def together(*jobs: Callable[[], Any]) -> list[Any]:
    """Run different jobs side by side."""
    return each(lambda job: job(), jobs)


def alternately(function: Callable[[Item], Any], items: Sequence[Item]) -> None:
    """Run the even items, then the odd ones: for pieces that share data with their neighbours."""
    each(function, items[::2])
    each(function, items[1::2])


def spans(stop: int, size: int, start: int = 0) -> list[Span]:
    """Split start … stop into nearly equal ranges of at most `size`."""
    pieces = -(-(stop - start) // size)
    return list(
        itertools.pairwise(start + (stop - start) * k // max(pieces, 1) for k in range(pieces + 1))
    )


@functools.cache
def _blas_controller() -> Any:
    import threadpoolctl

    import cutfem_kernels.blas  # noqa: F401  (a library must be loaded to be found)

    return threadpoolctl.ThreadpoolController()


class _SerialBlas:
    """While entered, BLAS uses one thread: ours call it side by side. May be entered many times."""

    def __init__(self) -> None:
        self._lock, self._depth = threading.Lock(), 0

    def __enter__(self) -> None:
        with self._lock:
            if not self._depth:
                self._limit = _blas_controller().limit(limits=1, user_api="blas")
            self._depth += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._depth -= 1
            if not self._depth:
                self._limit.restore_original_limits()


serial_blas = _SerialBlas()


def interruptible(job: Callable[[], Value]) -> Value:
    """Run one long foreign call on another thread, so that this one still sees Ctrl-C."""
    outcome: queue.SimpleQueue[tuple[Any, BaseException | None]] = queue.SimpleQueue()

    def run() -> None:
        try:
            outcome.put((job(), None))
        except BaseException as error:
            outcome.put((None, error))

    threading.Thread(target=run, daemon=True).start()
    value, error = wait_on(outcome)
    if error is not None:
        raise error
    return value


def wait_on(source: queue.SimpleQueue[Item]) -> Item:
    """The queue's next item, unless Ctrl-C comes first."""
    while True:
        check_interrupt()
        with contextlib.suppress(queue.Empty):
            return source.get(timeout=0.2)
