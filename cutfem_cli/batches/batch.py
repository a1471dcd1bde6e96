"""`batch`: one command on many problems, with a row for each in one table."""

import contextlib
import dataclasses
import os
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ..config.overrides import SOURCE, Overrides
from ..config.patterns import matching_files
from ..config.problem import Problem
from ..config.schema import open_source, read_problem_in_turn
from ..config.text import read_bytes
from ..config.variations import Choice, names_files
from ..jobs.journal import Journal
from ..results.content import Summary
from ..results.header import check_replaceable
from ..runtime import progress
from ..runtime.errors import BAD_INPUT, InputError, nearest_name, plural, quoted
from ..runtime.interrupts import add_note
from ..studies.fingerprint import fingerprint
from ..studies.log import Log
from ..studies.result import Result
from ..studies.sources import source_of
from .case import COMMANDS, Case, Outcome
from .running import run_cases

_TAKEN_BY = dict.fromkeys(["count", "normalize", "equation", "region", "dirichlet"], "eigen")
_TAKEN_BY["resume"] = "evolve"
_JOURNAL = "finished.points"
_LONGEST_NAME = 100  # of a case's file


@dataclass(frozen=True)
class Entry:
    """A case as it was asked for."""

    values: dict[str, Any]
    problem: Problem | InputError


def plan(
    command: str,
    given: Sequence[Any],
    all_choices: Sequence[Sequence[Choice]],
    overrides: Overrides,
    study: dict[str, Any],
    resume: bool,
) -> list[Entry]:
    """Each combination for each problem. If none is valid, the first one's error is raised.

    `study` has the command's options, with None for those that are not given.
    """
    _check_options(command, study | {"resume": resume})
    options = {f"study.{key}": value for key, value in study.items()}
    shared = [overrides, {key: value for key, value in options.items() if value is not None}]
    problems = [
        each for one in given for each in (matching_files(one) if isinstance(one, str) else [one])
    ]
    entries = []
    for number, problem in enumerate(problems):
        is_file = isinstance(problem, str | os.PathLike)
        named = {"config": os.fspath(problem) if is_file else number}
        for choices in all_choices:
            values = named if len(problems) > 1 else {}
            values = values | {choice.key: choice.value for choice in choices}
            changes = [*shared, *(choice.override for choice in choices)]
            entries.append(Entry(values, _problem_or_error(problem, changes)))
    if not entries:
        raise InputError("a batch needs a problem, and the list is empty.")
    if all(isinstance(entry.problem, InputError) for entry in entries):
        raise InputError(_naming_vary(str(entries[0].problem), entries[0].values))
    return entries


def _check_options(command: str, options: dict[str, Any]) -> None:
    if command not in COMMANDS:
        raise InputError(f"a batch cannot run {quoted(command)}. {nearest_name(command, COMMANDS)}")
    for option, value in options.items():
        if value and _TAKEN_BY[option] != command:
            raise InputError(f"--{option} is an option of {_TAKEN_BY[option]}, not of {command}.")


def _problem_or_error(given: Any, changes: Sequence[Overrides]) -> Problem | InputError:
    try:
        if isinstance(given, Problem):
            source = given.source or open_source(given.as_dict())
        else:
            source = source_of(given)
        return read_problem_in_turn(source, changes)
    except InputError as error:
        return error


def _naming_vary(message: str, varied: Iterable[str]) -> str:
    """Values reach a problem as overrides, so messages about them start with that option."""
    is_of_vary = message.startswith(tuple(f"{SOURCE}: {key}" for key in varied))
    return message.replace(SOURCE, "--vary", 1) if is_of_vary else message


def batch(
    command: str, entries: list[Entry], output: Path | None, scheduler: str | None, resume: bool
) -> Result:
    """With an `output`, the cases' results go into a folder of that name, and count as finished."""
    log = Log()
    folder = _prepared_folder(output) if output else None
    paths = [folder and folder / f"{name}.h5" for name in _file_names(entries)]
    progress_so_far = _Progress(Journal(folder / _JOURNAL) if folder else None)
    with log.stage("cases"), _noting_what_is_kept(folder):
        for number, (entry, path) in enumerate(zip(entries, paths, strict=True)):
            progress_so_far.add(number, command, entry.problem, path, resume)
        progress_so_far.run_the_rest(scheduler)

    outcomes = progress_so_far.outcomes
    rows = [_row(entry, outcomes[k], paths[k]) for k, entry in enumerate(entries)]
    first = next(entry.problem for entry in entries if isinstance(entry.problem, Problem))
    summary = {"batch_of": command, "cases": rows}
    return Result("batch", first.as_dict(), summary | log.entries())


def _row(entry: Entry, outcome: Outcome, path: Path | None) -> Summary:
    summary = outcome.summary and outcome.summary | {"output": path and str(path)}
    message = outcome.message and _naming_vary(outcome.message, entry.values)
    return {
        "values": entry.values,
        "status": outcome.status,
        "message": message,
        "summary": summary,
    }


class _Progress:
    """Which cases are finished. One counts as that while its problem and its file are unchanged."""

    def __init__(self, journal: Journal | None) -> None:
        self.outcomes: dict[int, Outcome] = {}
        self._journal = journal
        self._waiting: dict[int, Case] = {}
        self._keys: dict[int, str] = {}

    def add(
        self,
        number: int,
        command: str,
        problem: Problem | InputError,
        path: Path | None,
        resume: bool,
    ) -> None:
        try:
            if isinstance(problem, InputError):
                raise problem
            problem = problem if command == "fit" else dataclasses.replace(problem, fit=None)
            for file in problem.files():
                read_bytes(file, 0)  # refuses one that cannot be read
            if path is not None:
                check_replaceable(path)
        except InputError as error:
            self.outcomes[number] = Outcome(BAD_INPUT, str(error))
            return
        if self._journal is not None and path is not None:
            more = command, problem.study, path.name
            key = fingerprint(problem, *more, of_release=True, with_fit=True)
            stamp, summary = self._journal.points.get(key, (None, None))
            if path.exists() and stamp == _stamp(path):
                self.outcomes[number] = Outcome(0, None, summary)
                return
            self._keys[number] = key
        self._waiting[number] = Case(command, problem, path, resume)

    def run_the_rest(self, scheduler: str | None) -> None:
        finished = sum(not outcome.status for outcome in self.outcomes.values())
        if finished:
            total = len(self.outcomes) + len(self._waiting)
            progress.remark(f"Resuming: {finished} of {total} cases were finished before.")
        if not self._waiting:
            return
        with progress.task(plural(len(self._waiting), "case"), len(self._waiting)) as advance:

            def finish(number: int, outcome: Outcome) -> None:
                self.outcomes[number] = outcome
                path = self._waiting[number].output
                if self._journal is not None and path is not None and not outcome.status:
                    self._journal.add(self._keys[number], [_stamp(path), outcome.summary])
                advance(1)

            run_cases(self._waiting, scheduler, finish)


def _stamp(path: Path) -> list[int]:
    status = path.stat()
    return [status.st_size, status.st_mtime_ns]


def _prepared_folder(output: Path) -> Path:
    folder = output.with_suffix("") if output.suffix else output.with_name(f"{output.name}-cases")
    try:
        folder.mkdir(exist_ok=True)
    except OSError as error:
        raise InputError(
            f"{folder}: the folder for the cases' results cannot be made: {error.strerror}. "
            "Choose another output."
        ) from None
    return folder


@contextlib.contextmanager
def _noting_what_is_kept(folder: Path | None) -> Iterator[None]:
    try:
        yield
    except KeyboardInterrupt as interrupt:
        if folder:
            add_note(interrupt, "The finished cases are kept: run the same command to go on.")
        raise


def _file_names(entries: list[Entry]) -> list[str]:
    """From each case's values, without the folders that all of a key's values are in."""
    parts: list[list[str]] = [[] for _ in entries]
    for key in entries[0].values:
        texts = [str(entry.values[key]) for entry in entries]
        if key == "config" or names_files(key):
            texts = _without_common_folders(texts)
        for own, text in zip(parts, texts, strict=True):
            own.append(text)
    names = [re.sub(r"[^\w.+-]+", "_", "_".join(own)).strip("._") or "case" for own in parts]
    names = [name.encode()[:_LONGEST_NAME].decode(errors="ignore") for name in names]
    if len({name.casefold() for name in names}) < len(names):
        return [f"{k:0{len(str(len(names) - 1))}}_{name}" for k, name in enumerate(names)]
    return names


def _without_common_folders(names: list[str]) -> list[str]:
    paths = [os.path.abspath(name) for name in names]
    try:
        common = os.path.commonpath(list(map(os.path.dirname, paths)))
    except ValueError:  # they are on several drives
        return names
    return [os.path.relpath(path, common) for path in paths]
