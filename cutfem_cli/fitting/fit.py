"""Fit on finer and finer grids, each from the optimum on the one before."""

import dataclasses
import math
from dataclasses import dataclass

import numpy as np

from cutfem_kernels.jit import Array

from ..config.problem import Problem
from ..config.specs import FitSpec
from ..fem.diagnostics.unresolved import Unresolved
from ..geometry.grid import Grid
from ..jobs.journal import Journal
from ..results.content import Summary
from ..runtime import progress
from ..runtime.errors import percent, plural
from ..runtime.notices import Kind, Notice
from ..studies import footprint
from ..studies.accuracy import Ladder, reached_text
from ..studies.describe import describe, describe_world
from ..studies.extrapolation import Expectation, at_best_rate, extrapolated
from ..studies.fingerprint import fingerprint
from ..studies.log import Log
from ..studies.orders import fastest
from ..studies.result import Result
from ..studies.setup import Setup
from .data import Data, read_data
from .intervals import linear_intervals, profiled_intervals
from .predictions import Inspection, Ledger, Predictor, with_values
from .search import Optimum, Search
from .starts import RunStarts, best_start, in_turn
from .uncertainty import first_deviations
from .variables import Variables
from .verdicts import Verdicts

_UNASKED_ACCURACY = 0.005
_UNASKED_SHARE = 0.1  # of its standard error: a grid error that is then small enough too
_ASKED_BUDGET = 4.0  # of the usual one
_RUNS = 3  # that a fit is expected to take on the last grid, for each parameter
_TIME_SHARE = 0.4  # of the accuracy: the most that the time steps may cost
_TIGHTENING = 8.0  # of the tolerance, which halves the steps
_LEAST_TOLERANCE = 1e-8
_AGREEING = 0.5  # two optima that differ by less are a good start for the next grid


@dataclass(frozen=True)
class _Task:
    """What is the same on all grids."""

    data: Data
    variables: Variables
    start: Array
    ledger: Ledger
    log: Log


@dataclass(frozen=True)
class _Fitted:
    """The answer on one grid."""

    optimum: Optimum
    verdicts: Verdicts
    inspection: Inspection | None
    """None for one that only serves for comparing."""


def fit(
    problem: Problem,
    journal: Journal | None = None,
    run_starts: RunStarts | None = None,
    is_on_a_cluster: bool = False,
) -> Result:
    """The `journal` keeps its runs, so that it goes on after a kill."""
    log = Log()
    with log.stage("geometry"):
        spec = _spec_of(problem)
        variables, data = Variables(spec), read_data(problem, spec)
        if data.times.any():
            problem = with_values(problem, {"time.end": data.times.max()})
        setup = Setup.of(problem, may_move=True)
        if problem.evolves:
            setup.check_evolving()
        else:
            setup.check_solvable()
    ledger = Ledger(fingerprint(problem, "fit", of_release=True, with_fit=True), journal)
    if count := ledger.finished_before:
        progress.remark(f"Resuming: going on from {plural(count, 'finished run')}.")

    start, starts = variables.start, None
    if spec.starts > 1 or is_on_a_cluster:
        with log.stage("starts"):
            start, starts = best_start(
                setup, problem, data, variables, ledger, run_starts or in_turn(fit)
            )
    task = _Task(data, variables, start, ledger, log)
    if not (problem.evolves or problem.order_is_auto):
        setup = setup.at_order(problem.order)
    ladder = fastest(setup, lambda each: _Fits(each, task))
    while tighter := ladder.with_tighter_steps():
        ladder = tighter
    refined = ladder.climb()
    log.warn(refined.warnings)
    return _result(ladder, refined.answer, task, starts)


def _spec_of(problem: Problem) -> FitSpec:
    problem.single_method()
    if problem.fit is None:
        raise problem.place.error(
            "'fit' is missing. Add, for example, 'fit: {data: frap.csv, parameters: {D: [0, 10]}}'."
        )
    return problem.fit


class _Fits(Ladder[_Fitted]):
    """The accuracy is that of the parameters. The fitted curves would agree on any grid."""

    def __init__(self, setup: Setup, task: _Task) -> None:
        problem = setup.problem
        need = footprint.to_evolve(problem) if problem.evolves else footprint.to_solve(problem)
        super().__init__(setup, setup.first_grid(), Expectation(problem.order + 1, 1.1), need)
        self._task = task
        self._is_asked = problem.grid.accuracy is not None
        self.accuracy = problem.grid.accuracy or _UNASKED_ACCURACY
        self.budget *= _ASKED_BUDGET if self._is_asked else 1.0
        self._steps: int | None = None
        self.in_time = np.zeros(len(task.start))
        """The errors that the time steps give the parameters."""

    def _search_on(self, grid: Grid) -> tuple[Predictor, Search]:
        task = self._task
        predictor = Predictor(self.setup, grid, task.data, task.ledger)

        def show(x: Array, misfits: Array) -> None:
            values = task.variables.named(x).items()
            at = ", ".join(f"{name} = {value:.5g}" for name, value in values)
            progress.remark(f"On {grid.cells} cells: rms {_rms(misfits):.3g} at {at}")

        return predictor, Search(predictor, task.data, task.variables, show)

    def _fitted(self, grid: Grid, is_inspected: bool) -> _Fitted:
        task = self._task
        predictor, search = self._search_on(grid)
        start, before = task.start, None
        with task.log.stage("search"):
            if self.answers and self._leads_well(search):
                before = self.answers[max(self.answers)].optimum
                start = before.x
            optimum = search.optimum(start, before)
            self._steps = len(search.at(start).steps)
        if not is_inspected:
            intervals = linear_intervals(optimum, task.variables)
            return _Fitted(optimum, Verdicts(task.variables, optimum, intervals), None)
        with task.log.stage("intervals"):
            intervals = profiled_intervals(search, optimum, task.variables)
        with task.log.stage("curves"):
            inspection = predictor.inspected(task.variables.named(optimum.x))
        return _Fitted(optimum, Verdicts(task.variables, optimum, intervals), inspection)

    def _leads_well(self, search: Search) -> bool:
        """A grid that is too coarse may have an optimum that is worse than the start."""
        pair = sorted(self.answers)[-2:]
        if len(pair) == 2 and (self.between(*pair) or 0.0) < _AGREEING:
            return True
        starts = self.answers[pair[-1]].optimum.x, self._task.start
        weighted = (search.misfits(x) / first_deviations(self._task.data) for x in starts)
        of_the_optimum, of_the_start = map(np.linalg.norm, weighted)
        return bool(of_the_optimum < of_the_start)

    def compute(self, grid: Grid, is_last: bool) -> _Fitted:
        self.answers[grid.cells] = self._fitted(grid, is_inspected=True)
        return self.answers[grid.cells]

    def trial(self, grid: Grid) -> _Fitted:
        return self._fitted(grid, is_inspected=False)

    def unresolved(self, answer: _Fitted) -> list[Unresolved]:
        return answer.inspection.unresolved if answer.inspection else []

    def effort(self) -> float:
        problem = self.setup.problem
        of_a_run = (
            footprint.evolve_effort(problem, self._steps)
            if problem.evolves
            else footprint.solve_effort(problem)
        )
        return _RUNS * len(self._task.start) * of_a_run / 2

    def relative(self, errors: Array, answer: _Fitted) -> float:
        """The largest relative error among the parameters that the data determine."""
        verdicts = answer.verdicts
        factor = 1.0 if self._is_asked else _UNASKED_SHARE / self.accuracy
        scales = np.maximum(np.abs(verdicts.values), factor * verdicts.standard_errors)
        shares = np.divide(errors, scales, out=0 * scales, where=scales > 0)
        return float(shares[verdicts.is_identifiable].max(initial=0.0))

    def difference(self, coarse: _Fitted, fine: _Fitted) -> float:
        """Where no parameter is determined, their combinations still are."""
        if fine.verdicts.is_identifiable.any():
            return self.relative(np.abs(fine.verdicts.values - coarse.verdicts.values), fine)
        linear = fine.optimum.linear
        moves = linear.response @ linear.slopes @ (fine.optimum.x - coarse.optimum.x)
        return float((np.abs(moves) / linear.sizes)[~linear.is_determined].max(initial=0.0))

    def accuracy_in_space(self) -> float:
        in_time = (
            self.relative(self.in_time, self.answers[max(self.answers)]) if self.answers else 0.0
        )
        return math.sqrt(max(self.accuracy**2 - in_time**2, in_time**2 / 4))

    def with_tighter_steps(self) -> "_Fits | None":
        """A ladder with a lower tolerance, or None if the time steps may stay as they are.

        It also sets `in_time`, from a run with halved steps on a coarse grid.
        """
        self.start()
        problem = self.setup.problem
        if not (problem.time and self.answers and self._steps):
            return None
        cells = max(self.answers)
        answer, (_, search) = self.answers[cells], self._search_on(self.grid(cells))
        x = answer.optimum.x
        with self._task.log.stage("search"):
            changes = search.at(x, is_halved=True).values - search.at(x).values
        moves = answer.optimum.linear.response @ changes
        self.in_time = 4 / 3 * np.abs(moves) * self._task.variables.slopes(x)
        time = problem.time
        is_given = time.step or time.tolerance_place or time.tolerance < _LEAST_TOLERANCE
        if is_given or self.relative(self.in_time, answer) <= _TIME_SHARE * self.accuracy:
            return None
        time = dataclasses.replace(time, tolerance=time.tolerance / _TIGHTENING)
        setup = dataclasses.replace(self.setup, problem=dataclasses.replace(problem, time=time))
        return _Fits(setup, dataclasses.replace(self._task, start=x))

    def grid_errors(self) -> Array | None:
        """The parameters' errors in space and time on the finest grid. None with only one grid."""
        cells = self.compared_with(max(self.answers))[::-1]
        if len(cells) < 2:
            return None
        values = np.array([self.answers[each].verdicts.values for each in cells])
        sizes = np.abs(values).max(axis=0) + 1e-300
        errors = []
        for *earlier, later in (np.abs(np.diff(values, axis=0)) / sizes).T.tolist():
            errors.append(
                extrapolated((cells[0], cells[1], cells[2]), earlier[0], later, self.expected).error
                if earlier
                else at_best_rate(cells[1] / cells[0], later, self.expected)
            )
        return np.hypot(sizes * errors, self.in_time)

    def shortfall(self, error: float | None, cells: int) -> str:
        if self._is_asked:
            return super().shortfall(error, cells)
        return (
            f"for the parameters, {reached_text(error, cells)}. With no grid given, a fit is kept "
            "to a few minutes. For a finer one, set grid.accuracy or grid.cells."
        )


def _rms(misfits: Array) -> float:
    return float(np.sqrt(np.mean(misfits**2)))


def _result(ladder: _Fits, answer: _Fitted, task: _Task, starts: list[Summary] | None) -> Result:
    inspection, verdicts, log = answer.inspection, answer.verdicts, task.log
    assert inspection is not None
    errors = ladder.grid_errors()
    log.warn(
        inspection.warnings + verdicts.warnings() + _discretization_warnings(ladder, answer, errors)
    )
    setup, model = inspection.setup, inspection.model
    worst = None
    if errors is not None and (counts := verdicts.is_identifiable & (verdicts.values != 0)).any():
        worst = float((errors[counts] / np.abs(verdicts.values[counts])).max())
    summary = describe(model) | describe_world(setup.domain.world)
    summary |= {
        "parameters": verdicts.entries(errors),
        "rms": _rms(answer.optimum.linear.misfits),
        "values": len(task.data.values),
        "evaluations": len(task.ledger.runs) + sum(each["evaluations"] for each in starts or ()),
        "estimated_error": worst,
        "curves": _curves(task.data, answer.optimum, inspection),
    }
    summary |= {"starts": starts} if starts else {}
    config = setup.resolved(next(iter(model.compartments.values())).space.grid).as_dict()
    return Result("fit", config, summary | log.entries())


def _discretization_warnings(ladder: _Fits, answer: _Fitted, errors: Array | None) -> list[str]:
    """Warn of the errors from a given grid or given steps, which the ladder does not refine."""
    verdicts, problem = answer.verdicts, ladder.setup.problem
    found = errors if problem.grid.is_fixed else ladder.in_time
    if found is None or not all(each.optimum.has_converged for each in ladder.answers.values()):
        return []
    allowed = np.maximum(verdicts.standard_errors, 2 * ladder.accuracy * np.abs(verdicts.values))
    warnings: list[str] = []
    names = list(problem.fit.parameters if problem.fit else ())
    for k in np.flatnonzero(verdicts.is_identifiable & (found > allowed)):
        advice = "Use more cells, or leave the grid out"
        if ladder.in_time[k] > found[k] / 2:
            advice = "Lower time.step or time.tolerance, or leave them out"
        share = f" ({percent(found[k] / abs(verdicts.values[k]))})" * bool(verdicts.values[k])
        text = (
            f"the discretization puts {names[k]} off by about {found[k]:.2g}{share}, which "
            f"its interval does not allow for. {advice}."
        )
        warnings.append(Notice(Kind.ACCURACY, text))
    return warnings


def _curves(data: Data, optimum: Optimum, inspection: Inspection) -> Summary:
    found = {}
    for curve, name in enumerate(data.names):
        own = data.curves == curve
        deviations = data.deviations[own]
        found[name] = {
            "times": data.times[own].tolist(),
            "measured": data.values[own].tolist(),
            "sd": None if np.isnan(deviations).any() else deviations.tolist(),
            "fitted": (data.values + optimum.linear.misfits)[own].tolist(),
            "model_times": inspection.curves.times,
            "model": inspection.curves.values[name],
        }
    return found
