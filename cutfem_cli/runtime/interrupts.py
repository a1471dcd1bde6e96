"""Let Ctrl-C stop a run at once, whatever it is waiting for."""

import contextlib
import queue
import threading
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

Value = TypeVar("Value")

_SECONDS_BETWEEN_CHECKS = 0.2

interrupted = threading.Event()
"""Set on Ctrl-C, in case foreign code swallows the KeyboardInterrupt."""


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


def wait_on(source: queue.SimpleQueue[Value]) -> Value:
    """The queue's next item, unless Ctrl-C comes first."""
    while True:
        check_interrupt()
        with contextlib.suppress(queue.Empty):
            return source.get(timeout=_SECONDS_BETWEEN_CHECKS)
