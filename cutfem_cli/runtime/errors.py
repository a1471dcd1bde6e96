"""What can go wrong, in words for the user."""

import contextlib
import difflib
import importlib
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any

# Exit statuses
FAILED = 1
BAD_INPUT = 2
INTERRUPTED = 130

OUT_OF_MEMORY = "out of memory. Use fewer cells."


class InputError(ValueError):
    """The input cannot be used. The message names the place, the cause and the way out."""


class ComputationError(RuntimeError):
    """The input was fine, but the computation failed."""


class CutfemWarning(UserWarning):
    """There is a result, and something that the user should know about it."""


@dataclass(frozen=True)
class Place:
    """Where a value was written."""

    source: str
    line: int | None = None
    key: str = ""

    def __str__(self) -> str:
        where = self.source if self.line is None else f"{self.source}, line {self.line}"
        return f"{where}: {self.key}" if self.key else where

    def error(self, message: str) -> InputError:
        return InputError(f"{self}: {message}")


_collected: ContextVar[list[str] | None] = ContextVar("warnings", default=None)


@contextlib.contextmanager
def collected_warnings(messages: list[str]) -> Iterator[None]:
    """Add to `messages` what `warn` gives meanwhile, each message once."""
    token = _collected.set(messages)
    try:
        yield
    finally:
        _collected.reset(token)


def warn(message: str) -> None:
    messages = _collected.get()
    if messages is not None and message not in messages:
        messages.append(message)
    warnings.warn(message, CutfemWarning, stacklevel=2)


def nearest_name(name: str, valid: Iterable[str]) -> str:
    """A sentence that suggests the valid name most like `name`."""
    names = list(valid)
    best = max(names, key=lambda n: difflib.SequenceMatcher(None, name.lower(), n.lower()).ratio())
    close = difflib.SequenceMatcher(None, name.lower(), best.lower()).ratio() >= 0.5
    if close:
        return f"Did you mean '{best}'?"
    return f"Valid here: {first_few(names, 14)}."


def plural(count: int, noun: str) -> str:
    """As in "1 piece" and "1,200 pieces"."""
    return f"{count:,} {noun}" if count == 1 else f"{count:,} {noun}s"


def percent(share: float) -> str:
    """With two digits, as in "0.67%"."""
    return f"{float(f'{100 * share:.2g}'):g}%"


def first_few(items: Sequence[str], most: int) -> str:
    """The items with commas between them, cut short after `most`."""
    shown = list(items) if len(items) <= most else [*items[:most], "…"]
    return ", ".join(shown)


def quoted(text: str, limit: int = 60) -> str:
    """The user's text on one short line, without control characters."""
    line = "".join(c if c.isprintable() else "?" for c in " ".join(text.split()))
    return f"'{line}'" if len(line) <= limit else f"'{line[: limit - 1]}…'"


def point_text(point: Iterable[Any]) -> str:
    return "(" + ", ".join(f"{float(c) + 0.0:.7g}" for c in point) + ")"


def import_extra(module: str, extra: str, needed_for: str) -> Any:
    """Import a package that only an extra installs."""
    try:
        return importlib.import_module(module)
    except ImportError:
        raise InputError(
            f"{needed_for} needs the '{extra}' extra, and {module.partition('.')[0]} is missing. "
            f'In a clone of cutfem, run: pip install ".[{extra}]"'
        ) from None
