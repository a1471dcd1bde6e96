"""What goes to stderr: warnings, progress bars and the word about compiling."""

import contextlib
import logging
import sys
import threading
import time
import warnings
from collections.abc import Iterator
from typing import Any

import click

from ..runtime import progress
from ..runtime.errors import CutfemWarning

_DELAY = 1.0  # seconds before a task gets a bar


class Terminal:
    """While entered, shows progress unless `quiet`, and shows and keeps the warnings."""

    _current: "Terminal | None" = None
    _listening = False

    def __init__(self, quiet: bool) -> None:
        self.quiet, self.warnings = quiet, list[str]()
        self._compiling, self._bar, self._lock = False, None, threading.RLock()

    @contextlib.contextmanager
    def active(self) -> Iterator["Terminal"]:
        logging.getLogger("matplotlib").setLevel(logging.ERROR)
        Terminal._current = self
        with warnings.catch_warnings(), progress.shown_by(None if self.quiet else self._task):
            warnings.simplefilter("always", CutfemWarning)
            foreign, warnings.showwarning = (
                warnings.showwarning,
                lambda *a, **k: self._warn(foreign, *a, **k),
            )
            try:
                yield self
            finally:
                Terminal._current = None

    def say(self, message: str) -> None:
        with self._lock:
            if self._bar is not None:
                self._bar.clear()
            click.echo(message, err=True)

    def remark(self, message: str) -> None:
        if not self.quiet:
            self.say(message)

    def announce_compiling(self) -> None:
        """Imports Numba, so it is called once the input has been checked."""
        from cutfem_kernels import jit

        def announce() -> None:
            terminal = Terminal._current
            if terminal is not None and not terminal._compiling:
                terminal._compiling = True
                terminal.remark("Compiling kernels for this machine; later runs start at once.")

        if not Terminal._listening:
            Terminal._listening = True
            jit.on_compile(announce)

    def _warn(self, foreign: Any, message: Any, category: type, *rest: Any, **more: Any) -> None:
        if not issubclass(category, CutfemWarning):
            foreign(message, category, *rest, **more)
        elif str(message) not in self.warnings:
            self.warnings.append(str(message))
            self.say(f"Warning: {message}")

    @contextlib.contextmanager
    def _task(self, name: str, total: float) -> Iterator[progress.Advance]:
        start, done = time.monotonic(), 0.0

        def advance(amount: float) -> None:
            nonlocal done
            with self._lock:
                amount = min(amount, total - done)
                done += amount
                if self._bar is not None:
                    self._bar.update(amount)
                elif time.monotonic() - start > _DELAY and done < total:
                    self._bar = _bar(name, total, done)

        try:
            yield advance
        finally:
            with self._lock:
                if self._bar is not None:
                    self._bar.close()
                self._bar = None


def _bar(name: str, total: float, done: float) -> Any:
    from tqdm import tqdm

    tqdm.set_lock(threading.RLock())  # its default lock is a semaphore that outlives Ctrl-C
    return tqdm(
        desc=name,
        total=total * (1 + 1e-9),
        initial=done,
        leave=False,
        mininterval=0.1 if sys.stderr.isatty() else 5.0,
        bar_format="{desc} {percentage:3.0f}%|{bar}| {remaining} left",
    )
