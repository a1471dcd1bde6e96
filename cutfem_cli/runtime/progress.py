"""Long work says how far it is, and whoever listens decides what to show."""

import contextlib
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from contextvars import ContextVar
from typing import Protocol

Advance = Callable[[float], None]
"""Adds to the work that is done."""


class Display(Protocol):
    def task(self, name: str, total: float) -> AbstractContextManager[Advance]: ...

    def remark(self, message: str) -> None: ...


_display: ContextVar[Display | None] = ContextVar("display", default=None)
_within_task: ContextVar[bool] = ContextVar("within_task", default=False)


@contextlib.contextmanager
def shown_by(display: Display | None) -> Iterator[None]:
    token = _display.set(display)
    try:
        yield
    finally:
        _display.reset(token)


def remark(message: str) -> None:
    """Say something about the work that is no warning about its result."""
    display = _display.get()
    if display is not None:
        display.remark(message)


@contextlib.contextmanager
def task(name: str, total: float) -> Iterator[Advance]:
    """Work of a known size. Tasks within another one are not shown."""
    display = _display.get()
    if display is None or _within_task.get():
        yield lambda _: None
        return
    token = _within_task.set(True)
    try:
        with display.task(name, total) as advance:
            yield advance
    finally:
        _within_task.reset(token)
