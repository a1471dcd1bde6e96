"""The ladder of `evolve`: runs on finer grids and with shorter steps, until they are accurate."""

import dataclasses
import math
from pathlib import Path

from ..config.specs import TimeSpec
from ..fem.diagnostics.unresolved import Unresolved
from ..fem.model.model import Model
from ..geometry.grid import Grid
from ..results.content import Summary
from ..runtime.errors import ComputationError, percent
from ..runtime.notices import Kind, Notice
from ..stepping.schedule import with_fewer_frames, with_halved_steps
from . import courses, footprint
from .accuracy import Ladder, Refined, reached_text
from .courses import Course
from .extrapolation import Expectation
from .log import Log
from .recording import Recording, trial_course
from .resuming import EarlierRun
from .setup import Setup

_UNASKED_ACCURACY = 0.05
# Of the usual budget, for the last run. Whoever asks for an accuracy will wait for it
_UNASKED_BUDGET, _ASKED_BUDGET = 0.6, 4.0
_TIME_SHARE = 0.4  # of the accuracy: the most that the steps may cost. The grid then keeps 92%
_TIME_AIM = 0.25
_TIGHTENING = 4.0, 500.0  # the least and the most, in one go
_LEAST_TOLERANCE = 1e-10
_OF_A_PATTERN = (
    "the solution is a pattern, whose spots lie elsewhere on each grid. So its error at a point "
    "means nothing, and grid.accuracy cannot be met. The grid is chosen to resolve its fronts."
)


class Runs(Ladder[Course]):
    """Runs on finer and finer grids, all with the same tolerance or step.

    Their differences tell the error in space. That in time is told by one more run on a coarse
    grid, with steps of half the size.
    """

    def __init__(
        self,
        setup: Setup,
        time: TimeSpec,
        log: Log,
        output: Path | None,
        first: Grid,
        earlier: EarlierRun | None = None,
    ) -> None:
        """The `earlier` run is continued, on the `first` grid."""
        problem = setup.problem
        expected = Expectation(problem.order + 1, least_safety=1.1)
        super().__init__(setup, first, expected, footprint.to_evolve(problem))
        self._is_asked = problem.grid.accuracy is not None
        self.accuracy = problem.grid.accuracy or _UNASKED_ACCURACY
        self.budget *= _ASKED_BUDGET if self._is_asked else _UNASKED_BUDGET
        self.recording: Recording | None = None
        """That of the latest run which may become the result."""
        self._time, self._log, self._output, self._earlier = time, log, output, earlier
        self._compared_times = courses.compared_times(time)
        self._models: dict[int, Model] = {}
        self._errors_in_time: dict[int, float] = {}
        if earlier and not problem.grid.is_fixed:
            self.start(earlier.tried_cells)

    def compute(self, grid: Grid, is_last: bool) -> Course:
        earlier, self._earlier = self._earlier, None
        self.recording = Recording(self.setup, self._time, self._log, self._output, is_last)
        return self.recording.run(grid, earlier, self._entries(None, None))

    def trial(self, grid: Grid) -> Course:
        with self._log.stage("estimate"):
            model, time = self._model(grid.cells), self._time_on(grid.cells)
            return trial_course(self.setup, model, time, self._compared_times)

    def _time_on(self, cells: int) -> TimeSpec:
        """For a trial."""
        coarsest = min([cells, *self.answers])
        if cells > 2 * coarsest + 1:
            return self._time
        return with_fewer_frames(self._time, courses.THINNINGS[cells > coarsest])

    def _model(self, cells: int) -> Model:
        """For trials. The coarsest is kept, for the one with shorter steps."""
        if cells in self._models:
            return self._models[cells]
        model = self.setup.model(self.setup.unchecked_regions(self.grid(cells)).sketched())
        if not self.answers:
            self._models[cells] = model
        return model

    def difference(self, coarse: Course, fine: Course) -> float | None:
        with self._log.stage("estimate"):
            return courses.difference(self.setup.equations, self._time, coarse, fine, self.accuracy)

    def unresolved(self, answer: Course) -> list[Unresolved]:
        return answer.unresolved

    def effort(self) -> float:
        steps = self.answers[max(self.answers)].steps if self.answers else None
        return footprint.evolve_effort(self.setup.problem, steps)

    def first_cells(self) -> int:
        return self.first.cells if self._earlier else super().first_cells()

    def is_enough(self, cells: int) -> bool:
        """With no accuracy asked for, a run that is all but sure to do goes to the output."""
        if self._is_asked:
            return False
        if self._earlier:
            return self._earlier.path == self._output
        return self.cells_asked(rate=1.0) <= cells and not self.cells_to_resolve(max(self.answers))

    def accuracy_in_space(self) -> float:
        """Where the steps alone err by more, a much finer grid would be in vain."""
        in_time = self._error_in_time()
        return math.sqrt(max(self.accuracy**2 - in_time**2, in_time**2 / 4))

    def _error_in_time(self) -> float:
        """Of the finest run, from the coarsest with steps that it is compared with."""
        if not self.answers or not self.is_comparable(max(self.answers)):
            return 0.0
        finest = max(self.answers)
        if not self.answers[finest].steps:
            return 0.0
        cells = min(each for each in self.compared_with(finest) if self.answers[each].steps)
        if cells not in self._errors_in_time:
            self._errors_in_time[cells] = self._by_halving(cells)
        shorter = min(self.answers[cells].steps / self.answers[finest].steps, 1.0)
        return self._errors_in_time[cells] * shorter**2

    def _by_halving(self, cells: int) -> float:
        """The schemes are of second order at least. Chosen steps may be halved only in part."""
        course, times = self.answers[cells], self._compared_times
        time = with_halved_steps(self._time_on(cells))
        with self._log.stage("estimate"):
            try:
                halved = trial_course(self.setup, self._model(cells), time, times)
            except ComputationError:  # as when only the longer steps miss a blow-up
                return 1.0
            found = courses.difference(self.setup.equations, self._time, course, halved, math.inf)
        ratio = min(max(halved.steps / course.steps, 1.5), 2.0)
        return self.expected.least_safety * (found or 0.0) / (1 - ratio**-2)

    def tightens(self) -> bool:
        """Whether to start again with a lower tolerance, before the first run or after the last."""
        if self.setup.problem.grid.is_fixed or self._time.step or self._earlier:
            return False
        self.start()
        cells = self.first.cells
        if self.recording:
            cells = max(self.answers)
            estimate = self.estimate(cells)
            is_met = estimate and math.hypot(estimate.error, self._error_in_time()) <= self.accuracy
            if self.recording.is_last or is_met or self.unresolved(self.answers[cells]):
                return False
        if self._error_in_time() <= _TIME_SHARE * self.accuracy:
            return False
        is_affordable = self.work(cells) * self._tightening() ** (1 / 3) <= self.budget
        return is_affordable and self._time.tolerance > _LEAST_TOLERANCE

    def _tightening(self) -> float:
        """The error of a run goes as the tolerance to the power 2/3."""
        least, most = _TIGHTENING
        return min(max((self._error_in_time() / (_TIME_AIM * self.accuracy)) ** 1.5, least), most)

    def with_tighter_steps(self) -> "Runs":
        tolerance = float(f"{self._time.tolerance / self._tightening():.0e}")
        time = dataclasses.replace(self._time, tolerance=tolerance)
        first = self.grid(max(self.answers)) if self.recording else self.first
        return Runs(self.setup, time, self._log, self._output, first)

    def shortfall(self, error: float | None, cells: int) -> str:
        total = None if error is None else math.hypot(error, self._error_in_time())
        if self._is_asked:
            return super().shortfall(total, cells)
        return (
            f"{reached_text(total, cells)}. With no grid given, a run is kept to about a minute. "
            "For a finer one, set grid.accuracy or grid.cells."
        )

    def report(self, refined: Refined[Course]) -> tuple[Summary, list[str]]:
        """The summary's entries about the accuracy, and the warnings."""
        warnings = list(refined.warnings)
        if self.setup.problem.grid.is_fixed:
            return self._entries(None, None) | {"resolved": refined.is_resolved}, warnings
        error, of_what = refined.estimate, "frames"
        if not self.is_comparable(max(self.answers)):
            of_what = "pattern"
            warnings += [Notice(Kind.ACCURACY, _OF_A_PATTERN)] * self._is_asked
        elif error is not None:
            in_time = self._error_in_time()
            error = math.hypot(error, in_time)
            if error > self.accuracy and in_time > _TIME_SHARE * self.accuracy:
                key = "time.step" if self._time.step else "time.tolerance"
                text = (
                    f"the error is about {percent(error)}, and the time steps alone err by "
                    f"{percent(in_time)}. Lower {key}"
                ) + (", or leave it out." if self._time.step else ".")
                warnings.append(Notice(Kind.ACCURACY, text))
        return self._entries(error, of_what) | {"resolved": refined.is_resolved}, warnings

    def _entries(self, error: float | None, of_what: str | None) -> Summary:
        """`tried_cells` are those before the latest run."""
        tried = sorted(self.answers)[: -1 if of_what else None]
        return {
            "estimated_error": error,
            "estimate_of": of_what,
            "resolved": None,
            "tried_cells": tried,
        }
