"""What a problem gives for the measured values, on one grid and for any parameters."""

import contextlib
import dataclasses
import hashlib
import itertools
import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from cutfem_kernels.jit import Array

from ..config.problem import Problem
from ..config.schema import open_source, read_problem
from ..config.specs import TimeSpec
from ..fem.diagnostics import species_warnings
from ..fem.diagnostics.method_warnings import stationary_warnings
from ..fem.diagnostics.narrow_data import narrow_data
from ..fem.diagnostics.unresolved import Unresolved
from ..fem.model import stationary
from ..fem.model.model import Model
from ..fem.observables.readings import Readings
from ..geometry.grid import Grid
from ..jobs.journal import Journal
from ..runtime.errors import ComputationError, CutfemWarning, InputError, collected_warnings
from ..stepping.schedule import with_halved_steps, with_schedule
from ..stepping.scheme import Frame
from ..stepping.stops import Stops, event_stops
from ..studies.courses import Curves
from ..studies.setup import Setup
from ..studies.species import Evolution, steady_on, unresolved_at_rest
from .data import Data

_FRAMES = 100  # of the curves that are drawn
_JUST_BEFORE = 1e-4  # of the run: how long before an event they have a point


@dataclass(frozen=True)
class Prediction:
    values: Array
    """One for each measured value."""
    steps: list[float]
    """The times at which the time steps have ended. It is empty if the run needs no steps."""


@dataclass(frozen=True)
class Inspection:
    """The curves and the warnings of the run with the fitted parameters."""

    setup: Setup
    model: Model
    curves: Curves
    warnings: list[str]
    unresolved: list[Unresolved]


@dataclass
class Ledger:
    """The runs of one fit. With a journal, those of a fit that was killed count too."""

    fingerprint: str
    journal: Journal | None
    runs: dict[str, tuple[list[float], list[float]] | str] = field(default_factory=dict)
    """The members of each `Prediction`, or why it has failed."""

    def key(self, *asked: object) -> str:
        return f"{self.fingerprint[:16]} {hashlib.sha256(repr(asked).encode()).hexdigest()[:24]}"

    @property
    def finished_before(self) -> int:
        """The number of this fit's runs and starts in the journal, which may be another fit's."""
        keys = self.journal.points if self.journal else ()
        return sum(key.startswith(self.fingerprint[:16]) for key in keys)


def with_values(problem: Problem, changes: Mapping[str, float]) -> Problem:
    """The problem with new values for these dotted keys.

    It is read again, since parameters are folded into its formulas.
    """
    source = problem.source or open_source(problem.as_dict())
    return read_problem(
        source,
        {
            key: f"{value:.17g}" if value % 1 == 0 else repr(float(value))
            for key, value in changes.items()
        },
        "fit",
    )


@contextlib.contextmanager
def unwarned() -> Iterator[None]:
    """For a run on the way, whose warnings need not hold for the result."""
    with warnings.catch_warnings(), collected_warnings([]):
        warnings.simplefilter("ignore", CutfemWarning)
        yield


class Predictor:
    """The space is made once, with all that does not depend on the parameters."""

    def __init__(self, setup: Setup, grid: Grid, data: Data, ledger: Ledger) -> None:
        self._setup, self._grid, self._data, self._ledger = setup, grid, data, ledger
        self._first: Model | None = None

    def __call__(
        self, values: Mapping[str, float], like: Prediction | None = None, is_halved: bool = False
    ) -> Prediction:
        """Predict with the time steps of the run `like` it, or with its own, perhaps halved.

        Raises ComputationError or InputError, as for parameters that the problem does not take.
        """
        ledger, problem = self._ledger, self._setup.problem
        steps = like.steps if like else []
        tolerance = problem.time and problem.time.tolerance
        key = ledger.key(self._grid, problem.order, tolerance, values, steps, is_halved)
        if key not in ledger.runs and ledger.journal and key in ledger.journal.points:
            ledger.runs[key] = ledger.journal.points[key]
        if key not in ledger.runs:
            try:
                with unwarned():
                    ledger.runs[key] = self._run(values, steps, is_halved)
            except (ComputationError, InputError) as error:
                ledger.runs[key] = str(error)
                raise
            if ledger.journal:
                ledger.journal.add(key, ledger.runs[key])
        if isinstance(found := ledger.runs[key], str):
            raise ComputationError(found)
        return Prediction(np.array(found[0]), list(found[1]))

    def _prepared(self, values: Mapping[str, float]) -> tuple[Setup, Model]:
        base = self._setup.problem
        problem = with_values(base, {f"parameters.{name}": v for name, v in values.items()})
        problem = problem.at_order(base.order)
        if problem.time and base.time:
            time = dataclasses.replace(problem.time, tolerance=base.time.tolerance)
            problem = dataclasses.replace(problem, time=time)
        if _geometry_of(problem) != _geometry_of(base):
            setup, grid = Setup.of(problem, may_move=True), self._grid
            if setup.domain.box != self._setup.domain.box:
                grid = Grid.covering(setup.domain.box, grid.cells)
            return setup, setup.model(setup.unchecked_regions(grid))
        setup = self._setup.for_other(problem)
        if self._first is None:
            self._first = setup.model(setup.unchecked_regions(self._grid))
            return setup, self._first
        return setup, setup.model_like(self._first)

    def _run(
        self, values: Mapping[str, float], steps: Sequence[float], is_halved: bool
    ) -> tuple[list[float], list[float]]:
        setup, model = self._prepared(values)
        data, curves = self._data, Curves()
        if setup.problem.evolves:
            time = _in_frames(setup, 1)
            time = with_halved_steps(time) if is_halved else time
            evolution = Evolution(setup, model, time, [*data.times, *steps], repeats=bool(steps))
            steps = _follow(evolution, curves, Stops(data.times, time))
        else:
            curves.add(
                0.0, Readings(model, setup.problem.observe).of(_at_rest(setup, model)[0], 0.0)
            )
        times = np.array(curves.times)
        rows = np.searchsorted((times[1:] + times[:-1]) / 2, data.times)
        found = np.array([curves.values[name] for name in data.names], float)[data.curves, rows]
        for k in np.flatnonzero(np.isnan(found)):
            raise ComputationError(
                f"the observable {data.names[data.curves[k]]} has no value at "
                f"t = {data.times[k]:g}, where the data have one."
            )
        return found.tolist(), list(steps)

    def inspected(self, values: Mapping[str, float]) -> Inspection:
        """A run as `evolve` or `solve` makes it, with all its warnings."""
        found: list[str] = []
        with unwarned():
            setup, model = self._prepared(values)
            about_grid = setup.warnings_about(model.regions, not setup.problem.grid.is_fixed)
            curves = Curves()
            with collected_warnings(found):
                if not setup.problem.evolves:
                    state, more, unresolved = _at_rest(setup, model, is_checked=True)
                    curves.add(0.0, Readings(model, setup.problem.observe).of(state, 0.0))
                    return Inspection(setup, model, curves, about_grid + found + more, unresolved)
                time = _in_frames(setup, _FRAMES if model.is_dissipative else _FRAMES // 4)
                stops = [each - _JUST_BEFORE * time.end for each in event_stops(time).times]
                evolution = Evolution(setup, model, time, [*stops, *_if_few(self._data.times)])
                _follow(evolution, curves, None, found)
        warnings = about_grid + evolution.warnings + found
        return Inspection(setup, model, curves, warnings, evolution.unresolved())


def _if_few(times: Array) -> list[float]:
    """Measured times may be much closer than the frames, where a curve is steep."""
    times = np.unique(times)
    return times.tolist() if len(times) < _FRAMES else []


def _in_frames(setup: Setup, count: int) -> TimeSpec:
    time = setup.check_evolving()
    return with_schedule(dataclasses.replace(time, save_every=None, save_interval=time.end / count))


def _follow(
    evolution: Evolution, curves: Curves, wanted: Stops | None, warnings: list[str] | None = None
) -> list[float]:
    """Observe at the `wanted` times, or after each step. Returns those of the steps."""
    steps = []

    def see(frame: Frame) -> None:
        steps.append(frame.time)
        if wanted is None or wanted.has(frame.time):
            curves.add(frame.time, evolution.readings_at(frame.time).of(frame.state, frame.time))

    with evolution.running():
        see(first := evolution.first_frame())
        report = (warnings if warnings is not None else []).append
        *_, last = itertools.chain([first], evolution.frames(first, report, see=see))
        if warnings is not None:
            warnings += species_warnings.at_the_end(
                evolution.model_at(last.time), last.state, last.time
            )
    return steps if evolution.has_steps else []


def _at_rest(
    setup: Setup, model: Model, is_checked: bool = False
) -> tuple[Array, list[str], list[Unresolved]]:
    """The solution. If it `is_checked`, what the grid does not resolve follows its warnings."""
    spec = setup.problem.solver
    if setup.problem.equation.species:
        steady, found = steady_on(model, spec)
        return steady.state, found, unresolved_at_rest(model, steady) if is_checked else []
    (operator,), load = model.operators, stationary.assemble_load(model)
    u = stationary.solve(operator, operator.compact_matrix(), load, spec).u
    return (
        u,
        stationary_warnings(operator) + load.warnings,
        narrow_data(model) if is_checked else [],
    )


def _geometry_of(problem: Problem) -> tuple[object, ...]:
    """All that decides the first surface and its grid, which a speed does not."""
    surfaces = [dataclasses.replace(each, speed=None) for each in problem.surfaces.values()]
    return surfaces, problem.fields, problem.grid
