"""One case of a batch, and how it runs in another process or on another machine."""

import contextlib
import dataclasses
import json
import os
import tempfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ..config.keys import FILE_KEYS
from ..config.overrides import apply_overrides
from ..config.problem import Problem
from ..config.schema import open_source
from ..config.specs import DataSpec
from ..config.text import read_bytes
from ..files.companions import files_of
from ..results.content import Summary
from ..results.header import claimed, replace_in_header
from ..runtime.errors import BAD_INPUT, FAILED, OUT_OF_MEMORY, ComputationError, InputError
from ..studies.eigen import eigen
from ..studies.evolve import evolve
from ..studies.result import Result, measures_of_u, saved
from ..studies.resuming import has_begun
from ..studies.solve import solve

COMMANDS = ("solve", "eigen", "evolve", "fit")


@dataclass(frozen=True)
class Outcome:
    status: int
    """The exit status that the command would have had."""
    message: str | None = None
    summary: Summary | None = None


@dataclass(frozen=True)
class Case:
    command: str
    problem: Problem
    output: Path | None
    resume: bool = False

    def run(self) -> Outcome:
        """Compute the case. Any error becomes its outcome, so that the other cases go on."""
        try:
            summary = self._computed().summary
            return Outcome(0, None, json.loads(json.dumps(summary)))
        except InputError as error:
            return Outcome(BAD_INPUT, str(error))
        except ComputationError as error:
            return Outcome(FAILED, str(error))
        except MemoryError:
            return Outcome(FAILED, OUT_OF_MEMORY)
        except Exception as error:
            return Outcome(FAILED, f"an internal error: {type(error).__name__}: {error}")

    def _computed(self) -> Result:
        with claimed(self.output):
            if self.command == "evolve":
                resume = self.resume and self.output is not None and has_begun(self.output)
                return evolve(self.problem, self.output, resume)
            result = {"solve": solve, "eigen": eigen, "fit": _fit}[self.command](self.problem)
            if self.command == "solve" and not self.problem.equation.species:
                result.summary["u"] = measures_of_u(result)
            return saved(result, self.output)


def _fit(problem: Problem) -> Result:
    from ..fitting.fit import fit  # slow to import

    return fit(problem)


@dataclass(frozen=True)
class Parcel:
    """A case with the files that it reads, for a machine that does not see them."""

    case: Case
    files: dict[Path, bytes]
    """All of them, by their absolute paths."""
    absolute: dict[Path, Path]
    """The paths of those that the problem names."""
    earlier: bytes | None
    """The result to resume."""

    @classmethod
    def of(cls, case: Case) -> "Parcel":
        absolute = {path: path.absolute() for path in case.problem.files()}
        files = {each: read_bytes(each) for path in absolute.values() for each in files_of(path)}
        output = case.output
        earlier = read_bytes(output) if case.resume and output and output.exists() else None
        return cls(case, files, absolute, earlier)

    def run(self) -> tuple[Outcome, bytes | None]:
        """Its outcome and its result file, in which all files have their names from home."""
        with tempfile.TemporaryDirectory() as folder:
            for path, content in self.files.items():
                _mirrored(path, folder).parent.mkdir(parents=True, exist_ok=True)
                _mirrored(path, folder).write_bytes(content)
            places = {path: _mirrored(each, folder) for path, each in self.absolute.items()}
            output = Path(folder, "result.h5")
            if self.earlier:
                output.write_bytes(self.earlier)

            problem = _with_files_at(self.case.problem, places)
            here = dataclasses.replace(
                self.case, problem=problem, output=self.case.output and output
            )
            names = {str(place): str(path) for path, place in places.items()}
            names[str(output)] = str(self.case.output)
            outcome = Outcome(**_renamed(dataclasses.asdict(here.run()), names))
            if not output.exists():
                return outcome, None
            in_full = {str(place): str(self.absolute[path]) for path, place in places.items()}
            with contextlib.suppress(OSError):  # a failure has left it unreadable, and says so
                replace_in_header(output, "config", lambda old: _renamed(old, in_full))
                replace_in_header(output, "summary", lambda old: _renamed(old, names))
            return outcome, output.read_bytes()


def _mirrored(path: Path, folder: str) -> Path:
    """Its place in a copy of the whole file system, where a header finds its companions again."""
    return Path(folder, "inputs", *Path(os.path.normpath(path)).parts[1:])


def _with_files_at(problem: Problem, places: dict[Path, Path]) -> Problem:
    """The problem with its files at these places, also in its source, which a fit reads again."""
    specs: dict[str, Any] = {
        problem.key_of_surface(k): v.shape for k, v in problem.surfaces.items()
    }
    specs |= {f"fields.{name}": spec for name, spec in problem.fields.items()}
    overrides: dict[str, Any] = {
        f"{section}.{key}": places[path]
        for section, spec in specs.items()
        for key in FILE_KEYS
        if isinstance(spec, DataSpec) and (path := getattr(spec, key))
    }
    overrides |= {
        f"{section}.file": [places[path] for path in spec.paths]
        for section, spec in specs.items()
        if isinstance(spec, DataSpec) and spec.later_files
    }
    overrides |= {"fit.data": places[problem.fit.data]} if problem.fit else {}
    source = problem.source or open_source(problem.as_dict())
    source = dataclasses.replace(source, document=apply_overrides(source.document, overrides))

    def moved(spec: Any) -> Any:
        keys = FILE_KEYS if isinstance(spec, DataSpec) else ()
        changes: dict[str, Any] = {k: places[path] for k in keys if (path := getattr(spec, k))}
        changes |= {"later_files": tuple(map(places.get, spec.later_files))} if keys else {}
        return dataclasses.replace(spec, **changes)

    return dataclasses.replace(
        problem.with_each_surface(lambda each: dataclasses.replace(each, shape=moved(each.shape))),
        fields={name: moved(spec) for name, spec in problem.fields.items()},
        fit=problem.fit and dataclasses.replace(problem.fit, data=places[problem.fit.data]),
        source=source,
    )


def _renamed(value: Any, names: dict[str, str]) -> Any:
    """With these replacements in each of its texts."""
    text = json.dumps(value)
    for old, new in names.items():
        text = text.replace(json.dumps(old)[1:-1], json.dumps(new)[1:-1])
    return json.loads(text)
