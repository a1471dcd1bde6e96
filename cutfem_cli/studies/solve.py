"""`solve`: one stationary problem."""

import functools
from dataclasses import dataclass

from ..config.problem import Problem
from ..fem import stationary
from ..fem.comparison import relative_difference
from ..fem.method_warnings import stationary_warnings
from ..fem.operator import Operator
from ..geometry.grid import Grid
from ..results.content import Summary
from . import footprint
from .accuracy import Ladder, Refined
from .describe import describe
from .extrapolation import Expectation
from .log import Log
from .result import Result
from .setup import Setup


@dataclass(frozen=True)
class Solved:
    """The answer on one grid."""

    solution: stationary.Solution
    about_solver: Summary
    warnings: list[str]


def solve(problem: Problem) -> Result:
    log = Log()
    problem.single_method()
    with log.stage("geometry"):
        setup = Setup.of(problem)
        setup.check_stationary(needs_source=True)
    refined = solve_accurately(setup, log)
    log.warn(refined.answer.warnings + refined.warnings)

    solution = refined.answer.solution
    space = solution.operator.space
    with log.stage("errors"):
        summary = describe(solution.operator) | refined.answer.about_solver
        data = setup.data(space.grid)
        summary |= stationary.measure_errors([solution], data, problem.equation.exact)[0]
        summary["estimated_error"] = refined.estimate
    config = setup.resolved(space.grid, solution.operator.method).as_dict()
    return Result("solve", config, summary | log.entries(), space, {"u": [solution.u]})


def solve_accurately(setup: Setup, log: Log) -> Refined[Solved]:
    """On the problem's grid, or else on one that gives its accuracy."""

    def difference(coarse: Solved, fine: Solved) -> float:
        with log.stage("estimate"):
            spaces = coarse.solution.operator.space, fine.solution.operator.space
            return relative_difference(*spaces, coarse.solution.u, fine.solution.u)

    with log.stage("geometry"):
        first = setup.domain.grid(setup.problem.order)
    compute = functools.partial(_solve_on, setup, log)
    # Two grids' interpolation errors add up in their difference, which is a safety of its own.
    expected = Expectation(best_rate=setup.problem.order + 1, least_safety=1.1)
    ladder = Ladder(
        setup.domain, compute, difference, expected, footprint.solve_bytes(setup.problem)
    )
    return ladder.climb(first, footprint.solve_effort(setup.problem))


def _solve_on(setup: Setup, log: Log, grid: Grid) -> Solved:
    problem = setup.problem
    with log.stage("geometry"):
        space, about_grid = setup.space(grid, error_is_estimated=not problem.grid.is_fixed)

    with log.stage("assemble"):
        operator = Operator.of(setup.coefficients(space), problem.single_method())
        warnings = about_grid + stationary_warnings(operator)
        if problem.grid.is_fixed:  # they may say why the solver is about to fail
            log.warn(warnings)
            warnings = []
        matrix = operator.compact_matrix()
        load = stationary.assemble_load(operator.coefficients, setup.data(grid), problem.equation)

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
    return Solved(solution, about_solver, warnings + load.warnings)
