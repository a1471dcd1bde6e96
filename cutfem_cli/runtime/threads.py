"""One pool of threads for kernels that release the GIL.

Work is split by its size and never by the number of threads, so results are the same bits on any
number of them. Pieces are short, which is what lets Ctrl-C stop a run at once.
"""

import contextlib
import itertools
import os
import queue
import threading
from collections.abc import Callable, Iterator, Sequence
from typing import Any, Generic, TypeVar

from .blas_threads import serial_blas
from .cores import available
from .interrupts import check_interrupt, interrupted, interruptible, uninterrupted, wait_on

__all__ = [
    "Ahead",
    "Span",
    "alternately",
    "available",
    "check_interrupt",
    "count",
    "each",
    "interrupted",
    "interruptible",
    "serial",
    "serial_blas",
    "set_threads",
    "spans",
    "together",
    "uninterrupted",
    "wait_on",
]

Item = TypeVar("Item")
Value = TypeVar("Value")
Span = tuple[int, int]

_BEFORE_ALL_ITEMS = -1
"""The index under which `each` files a failure of the calling thread, so that it is raised."""


class _Pool:
    """Worker threads, started when they are first needed."""

    def __init__(self) -> None:
        self.limit: int | None = None
        self.forget_workers()

    def forget_workers(self) -> None:
        """A forked process inherits no threads."""
        self.workers = 0
        self.jobs: queue.SimpleQueue[Callable[[], None]] = queue.SimpleQueue()

    def offer(self, job: Callable[[], None], workers: int) -> None:
        """Have this many workers run the job."""
        while self.workers < workers:
            self.workers += 1
            threading.Thread(target=self._serve, daemon=True).start()
        for _ in range(workers):
            self.jobs.put(job)

    def _serve(self) -> None:
        while True:
            # No variable keeps the job, and with it its arrays, while the worker waits.
            self.jobs.get()()


class _ThreadState(threading.local):
    serial = False


_this_thread = _ThreadState()
_pool = _Pool()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_pool.forget_workers)


def count() -> int:
    """The threads that work started here will use."""
    if _this_thread.serial:
        return 1
    return _pool.limit or available()


def set_threads(threads: int | None) -> None:
    """Use this many threads from now on; None means all cores."""
    if threads is not None and threads < 1:
        raise ValueError(f"the number of threads must be at least 1, not {threads}")
    _pool.limit = threads


@contextlib.contextmanager
def serial(is_serial: bool = True) -> Iterator[None]:
    """Keep work on the calling thread, or else let it be shared again."""
    before = _this_thread.serial
    _this_thread.serial = is_serial
    try:
        yield
    finally:
        _this_thread.serial = before


def each(function: Callable[[Item], Value], items: Sequence[Item]) -> list[Value]:
    """`[function(item) for item in items]`, on all threads. The first item's error is raised."""
    workers = min(count(), len(items)) - 1 if len(items) > 1 else 0  # the calling thread works too
    if workers > 0:
        return _each_with_workers(function, items, workers)
    values = []
    for item in items:
        check_interrupt()
        values.append(function(item))
    return values


def _each_with_workers(
    function: Callable[[Item], Value], items: Sequence[Item], workers: int
) -> list[Value]:
    """Each thread takes the next item that is left, until there is none or one has failed."""
    values: list[Any] = [None] * len(items)
    failures: dict[int, BaseException] = {}
    indices = itertools.count()
    finished: queue.SimpleQueue[None] = queue.SimpleQueue()

    def work() -> None:
        with serial():
            while not failures and (index := next(indices)) < len(items):
                try:
                    check_interrupt()
                    values[index] = function(items[index])
                except BaseException as error:
                    failures[index] = error

    def work_and_report() -> None:
        work()
        finished.put(None)

    _pool.offer(work_and_report, workers)
    try:
        work()
        if any(isinstance(error, KeyboardInterrupt) for error in list(failures.values())):
            raise KeyboardInterrupt  # without waiting for the workers
        for _ in range(workers):
            finished.get()
    except BaseException as error:
        failures[_BEFORE_ALL_ITEMS] = error
    if failures:
        raise failures[min(failures)]
    return values


class Ahead(Generic[Value]):
    """A job that starts now, on a thread of its own, and whose value may be wanted later."""

    def __init__(self, job: Callable[[], Value]) -> None:
        self._failure: BaseException | None = None
        self._thread = threading.Thread(target=self._run, args=(job,), daemon=True)
        self._thread.start()

    def _run(self, job: Callable[[], Value]) -> None:
        try:
            with serial():
                self._value = job()
        except BaseException as error:
            self._failure = error

    def wait(self) -> None:
        self._thread.join()

    def result(self) -> Value:
        """Wait for the job, and return its value or raise its error."""
        self.wait()
        if self._failure is not None:
            raise self._failure
        return self._value


def together(*jobs: Callable[[], Any]) -> list[Any]:
    """Run different jobs side by side."""
    return each(lambda job: job(), jobs)


def alternately(function: Callable[[Item], Any], items: Sequence[Item]) -> None:
    """Run the even items, then the odd ones: for pieces that share data with their neighbours."""
    each(function, items[::2])
    each(function, items[1::2])


def spans(stop: int, size: int, start: int = 0) -> list[Span]:
    """Split start … stop into nearly equal ranges of at most `size`."""
    length = stop - start
    if length <= 0:
        return []
    pieces = (length + size - 1) // size
    bounds = [start + length * k // pieces for k in range(pieces + 1)]
    return list(itertools.pairwise(bounds))
