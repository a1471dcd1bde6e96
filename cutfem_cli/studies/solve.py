"""`solve`: one stationary problem."""

from ..config.problem import Problem
from ..fem import stationary
from ..fem.method_warnings import stationary_warnings
from ..fem.operator import Operator
from . import footprint
from .describe import describe
from .log import Log
from .result import Result
from .setup import Setup


def solve(problem: Problem) -> Result:
    log = Log()
    method = problem.single_method()
    with log.stage("geometry"):
        setup = Setup.of(problem)
        setup.check_stationary(needs_source=True)
        grid = setup.grid(footprint.solve_bytes(problem))
        space, about_grid = setup.space(grid)
        data = setup.data(grid)

    with log.stage("assemble"):
        operator = Operator.of(setup.coefficients(space), method)
        log.warn(about_grid + stationary_warnings(operator))
        matrix = operator.matrix()
        load = stationary.assemble_load(operator.coefficients, data, problem.equation)

    with log.stage("solve"):
        solution = stationary.solve(operator, matrix, load, problem.solver)
        log.warn(load.warnings)
    reaction_free = operator.coefficients.reaction_free.any()
    summary = describe(operator) | {
        "nonzeros": matrix.entries,
        "solver": solution.outcome.kind,
        "solver_levels": solution.outcome.levels,
        "iterations": solution.outcome.iterations,
        "residual": solution.outcome.residual,
        "removed_mean": load.removed_means.tolist() if reaction_free else None,
    }
    del matrix, load

    with log.stage("errors"):
        summary |= stationary.measure_errors([solution], data, problem.equation.exact)[0]
    config = setup.resolved(grid, operator.method).as_dict()
    return Result("solve", config, summary | log.entries(), space, {"u": [solution.u]})
