"""`solve`: one stationary problem, or the steady state of species."""

import functools
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass

from cutfem_kernels.jit import Array

from ..config.problem import Problem
from ..config.specs import Method
from ..fem.diagnostics.comparison import compared
from ..fem.diagnostics.measurements import ERROR_KEYS, measure, measure_errors
from ..fem.diagnostics.method_warnings import stationary_warnings
from ..fem.diagnostics.narrow_data import narrow_data
from ..fem.diagnostics.unresolved import Unresolved
from ..fem.model import stationary
from ..fem.model.model import Model
from ..fem.spaces.regions import Regions
from ..geometry.grid import Grid
from ..results.content import Content, Summary, SurfaceFunctions
from . import footprint
from .accuracy import Ladder, Refined
from .describe import describe, describe_world, regions_of
from .extrapolation import Expectation
from .log import Log
from .orders import fastest
from .result import Result, result_of
from .setup import Setup


@dataclass(frozen=True)
class Solved:
    """The answer on one grid."""

    regions: Regions
    homes: dict[str, str]
    """The region of each function."""
    method: Method
    """As the result stores it."""
    functions: dict[str, Array]
    vanishing: list[str]
    """The functions that are zero but for rounding errors, and so have no relative error."""
    summarize: Callable[[], Summary]
    """Gives the summary. It measures the errors, so it is called for the result only."""
    warnings: list[str]
    unresolved: list[Unresolved]
    observed: Mapping[str, float | None]
    floors: Callable[[], Mapping[str, float]]
    """No error of an observed number is measured against less."""


def solve(problem: Problem) -> Result:
    log = Log()
    problem.single_method()
    with log.stage("geometry"):
        setup = Setup.of(problem)
        setup.check_solvable()
    setup, refined = solve_accurately(setup, log)
    solved = refined.answer
    log.warn(solved.warnings + refined.warnings)

    with log.stage("errors"):
        summary = solved.summarize() | describe_world(setup.domain.world)
        summary["estimated_error"] = refined.estimate
        summary |= {"observed": solved.observed} if solved.observed else {}
    config = setup.resolved(solved.regions.surface.grid, solved.method).as_dict()
    frames = {name: [u] for name, u in solved.functions.items()}
    functions = SurfaceFunctions(solved.regions, frames, homes=solved.homes)
    return result_of(Content("solve", config, summary | log.entries(), functions))


def solve_accurately(setup: Setup, log: Log) -> tuple[Setup, Refined[Solved]]:
    """On the problem's grid, or else on one that gives its accuracy. The setup has its order."""
    if not setup.problem.order_is_auto:
        setup = setup.at_order(setup.problem.order)
    ladder = fastest(setup, lambda each: _Solutions(each, log))
    return ladder.setup, ladder.climb()


class _Solutions(Ladder[Solved]):
    def __init__(self, setup: Setup, log: Log) -> None:
        with log.stage("geometry"):
            first = setup.first_grid()
        # Two grids' interpolation errors add up in their difference, which is a safety of its own.
        expected = Expectation(best_rate=setup.problem.order + 1, least_safety=1.1)
        super().__init__(setup, first, expected, footprint.to_solve(setup.problem))
        self._log = log

    def compute(self, grid: Grid, is_last: bool) -> Solved:
        compute = _steady_on if self.setup.problem.equation.species else _solve_on
        return compute(self.setup, self._log, grid)

    def difference(self, coarse: Solved, fine: Solved) -> float:
        with self._log.stage("estimate"):
            names = [name for name in fine.functions if name not in fine.vanishing]
            of_functions = [_difference(coarse, fine, name) for name in names]
            return max([*of_functions, *_observed_differences(coarse, fine)], default=0.0)

    def unresolved(self, answer: Solved) -> list[Unresolved]:
        return answer.unresolved

    def effort(self) -> float:
        return footprint.solve_effort(self.setup.problem)


def _difference(coarse: Solved, fine: Solved, name: str) -> float:
    homes = coarse.regions.home(coarse.homes[name]), fine.regions.home(fine.homes[name])
    return float(compared(*homes, [coarse.functions[name]], [fine.functions[name]]).relative[0])


def _observed_differences(coarse: Solved, fine: Solved) -> Iterator[float]:
    for name, floor in coarse.floors().items():
        earlier, value = coarse.observed[name], fine.observed[name]
        if earlier is not None and value is not None and earlier != value:
            yield abs(earlier - value) / max(abs(value), abs(earlier), floor)


def _observations(
    setup: Setup, log: Log, model: Model, state: Array
) -> tuple[Mapping[str, float | None], Callable[[], Mapping[str, float]]]:
    """The observed numbers, and a function that gives the floors of their errors."""
    if not setup.problem.observe:
        return {}, dict
    from ..fem.observables.readings import Readings  # slow to import

    with log.stage("errors"):
        readings = Readings(model, setup.problem.observe)
        return readings.of(state, 0.0), functools.cache(lambda: readings.typical_sizes(state, 0.0))


def _solve_on(setup: Setup, log: Log, grid: Grid) -> Solved:
    problem = setup.problem
    with log.stage("geometry"):
        regions, about_grid = setup.regions(grid, error_is_estimated=not problem.grid.is_fixed)

    with log.stage("assemble"):
        model = setup.model(regions)
        (operator,) = model.operators
        warnings = about_grid + stationary_warnings(operator)
        if problem.grid.is_fixed:  # they may say why the solver is about to fail
            log.warn(warnings)
            warnings = []
        matrix = operator.compact_matrix()
        load = stationary.assemble_load(model)

    with log.stage("solve"):
        solution = stationary.solve(operator, matrix, load, problem.solver)
    conserving = operator.coefficients.conserving.any()
    about_solver = {
        "nonzeros": matrix.entries,
        "solver": solution.outcome.kind,
        "solver_levels": solution.outcome.levels,
        "iterations": solution.outcome.iterations,
        "residual": solution.outcome.residual,
        "removed_mean": load.removed_means.tolist() if conserving else None,
    }

    def summarize() -> Summary:
        (errors,) = measure_errors([solution], setup.data(grid), problem.equation.exact)
        return describe(model) | about_solver | errors

    method = operator.method_to_store
    warnings += load.warnings
    found = summarize, warnings, narrow_data(model), *_observations(setup, log, model, solution.u)
    return Solved(regions, {"u": model.surface.name}, method, {"u": solution.u}, [], *found)


def _steady_on(setup: Setup, log: Log, grid: Grid) -> Solved:
    from .species import steady_on, unresolved_at_rest  # slow to import

    problem = setup.problem
    with log.stage("geometry"):
        regions, about_grid = setup.regions(grid, error_is_estimated=not problem.grid.is_fixed)
    with log.stage("assemble"):
        model = setup.model(regions)
    with log.stage("solve"):
        steady, warnings = steady_on(model, problem.solver)
        unresolved = unresolved_at_rest(model, steady)

    about_solver: Summary = {
        "solver": "newton",
        "iterations": len(steady.residuals) - 1,
        "residual": steady.residuals[-1],
        "residuals": steady.residuals,
        "time_steps": steady.time_steps,
    }
    if regions.bulks and (outcome := steady.linear_solver):
        about_solver |= {
            "linear_solver": outcome.kind,
            "linear_iterations": outcome.iterations,
            "solver_levels": outcome.levels,
        }

    def summarize() -> Summary:
        errors = dict.fromkeys(ERROR_KEYS) | {"species": measure(model, steady.state, 0.0)}
        return describe(model) | about_solver | errors

    functions = model.functions(steady.state)
    warnings = about_grid + warnings
    found = summarize, warnings, unresolved, *_observations(setup, log, model, steady.state)
    return Solved(regions, regions_of(model), model.method, functions, steady.vanishing, *found)
