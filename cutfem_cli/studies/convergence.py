"""`convergence`: errors and their rates as the spacing is halved."""

import dataclasses
import itertools
import math
from collections.abc import Sequence

from ..config.problem import Problem
from ..config.specs import Method
from ..fem.forms.stabilization import in_bulk
from ..geometry.grid import Grid
from ..geometry.needs import Need
from ..jobs.points import Runner
from ..results.content import Summary
from ..runtime.errors import InputError, warn
from ..runtime.notices import notices_in
from . import published
from .accuracy import unused_accuracy
from .describe import describe_method, layout_of
from .levels import LevelJob, Row, level_need
from .log import Log
from .result import Result
from .setup import Setup

_USUAL_LEVELS = 3
_ENORMOUS = 4e6  # unknowns on the finest level, above which the user is warned
_SURELY_QUICK = 100  # cells, up to which the unknowns are not even estimated


def convergence(problem: Problem, runner: Runner) -> Result:
    log = Log()
    log.warn(unused_accuracy(problem, "convergence"))
    study = problem.study
    finest_level = _USUAL_LEVELS if study.levels is None else study.levels
    # Scaling the matrix changes κ, and not the solution.
    methods = tuple(dict.fromkeys(dataclasses.replace(m, scaling="none") for m in problem.methods))
    with log.stage("geometry"):
        setup = Setup.of(problem, may_move=True)
        if problem.evolves:
            setup.check_evolving()
        else:
            setup.check_solvable()
        coarsest = setup.domain.coarse_grid()
        _check_finest(setup, coarsest, finest_level, on_cluster=bool(runner.scheduler))
        by_order = setup.for_a_study(methods)

    tables, observed = [], []
    with log.stage("levels"):
        levels = range(finest_level + 1)
        costs = [2.0 ** (level * (coarsest.dimension - 1)) for level in levels]
        for each in by_order:
            found = runner.run(LevelJob(each, coarsest), levels, costs, side_by_side=False)
            log.warn(notices_in(found[-1]))
            tables += [
                _table(heading, [level["rows"][k] for level in found])
                for k, heading in enumerate(_headings(each.problem))
            ]
            if found[0]["observed"][0]:
                observed += _observed_tables(each.problem.methods, found)

    published.add_values(problem, tables)
    config = setup.resolved(coarsest, levels=finest_level).as_dict()
    summary = {"tables": tables} | ({"observed_tables": observed} if observed else {})
    return Result("convergence", config, summary | layout_of(study) | log.entries())


def _check_finest(setup: Setup, coarsest: Grid, level: int, on_cluster: bool) -> None:
    """Refuse a finest level that is too large. A cluster's workers check their own memory."""
    finest = coarsest.refined(2**level)
    ladder = f"level {level} has {finest.cells:,} cells, as level 0 has {coarsest.cells:,}"
    advice = "Use fewer --levels, or start coarser with --set grid.cells=N."
    try:
        setup.domain.check_size(finest, Need() if on_cluster else level_need(setup.problem))
    except InputError as error:
        raise InputError(f"{error} Here {ladder}. {advice}") from None
    if finest.cells <= _SURELY_QUICK:
        return
    linear_unknowns = setup.domain.estimate_unknowns(finest)
    unknowns = linear_unknowns * setup.problem.order**finest.dimension
    if unknowns > _ENORMOUS:
        warn(
            f"{ladder}: about {unknowns / 1e6:.0f} million unknowns, which will take a while. "
            f"{advice}"
        )


def _headings(problem: Problem) -> list[Summary]:
    """What each table is of."""
    if not problem.equation.species:
        return [describe_method(method) for method in problem.methods]
    return [
        describe_method(in_bulk(method) if each.region in problem.bulks else method)
        | {"species": name}
        for method in problem.methods
        for name, each in problem.equation.species.items()
    ]


def _table(heading: Summary, rows: list[Row]) -> Summary:
    estimated = rows[-1]["l2_error"] is None
    if estimated and len(rows) > 1:
        _estimate_errors(rows, heading["order"])
    first_rate = 2 if estimated else 1  # the estimates of levels 0 and 1 are not independent
    for level, row in enumerate(rows):
        for norm in ("l2", "h1", "energy"):
            before = rows[level - 1][f"{norm}_error"]
            now = row[f"{norm}_error"]
            known = level >= first_rate and before and now
            row[f"{norm}_eoc"] = math.log2(before / now) if known else None
    return heading | {"tau": rows[-1]["tau"], "estimated": estimated, "rows": rows}


def _observed_tables(methods: Sequence[Method], levels: list[Summary]) -> list[Summary]:
    """A table for each method, with the τ that its first function has on the finest level."""
    finest_rows = levels[-1]["rows"]
    tables = []
    for k, method in enumerate(methods):
        tau = finest_rows[k * len(finest_rows) // len(methods)]["tau"]
        tables.append(describe_method(method) | {"tau": tau} | _observed_table(levels, k))
    return tables


def _observed_table(levels: list[Summary], method: int) -> Summary:
    """The observed numbers on each level, with the rates at which their changes shrink.

    Those of a run in time are taken at its end.
    """
    rows = [{key: each["rows"][0][key] for key in ("level", "cells", "h")} for each in levels]
    for level, row in enumerate(rows):
        row["observed"], row["eoc"] = levels[level]["observed"][method], {}
        for name in row["observed"]:
            values = [each["observed"][name] for each in rows[max(level - 2, 0) : level + 1]]
            changes = [] if None in values else [abs(b - a) for a, b in itertools.pairwise(values)]
            is_known = len(changes) == 2 and all(changes)
            row["eoc"][name] = math.log2(changes[0] / changes[1]) if is_known else None
    return {"rows": rows}


def _estimate_errors(rows: list[Row], order: int) -> None:
    """Richardson's estimates, from d = ‖u_h − u_2h‖ and the method's order k.

    In L² the errors are multiples of one function, so d = (2^(k+1) − 1)·e. In H¹ the finer error is
    orthogonal to the difference, so d² = (4^k − 1)·e². Level 0 shares level 1's difference.

    Grids that do not resolve a front or a barrier may agree on a wrong answer, and get no estimate.
    """
    for row in rows[1:]:
        row["l2_error"] = row["l2_difference"] / (2 ** (order + 1) - 1)
        row["h1_error"] = row["h1_difference"] / math.sqrt(4**order - 1)
    rows[0]["l2_error"] = rows[1]["l2_error"] * 2 ** (order + 1)
    rows[0]["h1_error"] = rows[1]["h1_error"] * 2**order
    for row in rows:
        if not row["resolved"]:
            row["l2_error"] = row["h1_error"] = None
