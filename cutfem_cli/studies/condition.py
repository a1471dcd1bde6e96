"""`condition`: κ of A_h, as the surface moves through the grid and as τ or h change."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..config.problem import Problem
from ..config.specs import Method
from ..config.stabilizations import TAU
from ..equations.stabilization import stabilization_of
from ..fem.diagnostics.method_warnings import unused_settings
from ..geometry.grid import Grid
from ..geometry.needs import Need
from ..jobs.points import Runner
from ..results.content import Summary
from ..runtime import memory, threads
from ..runtime.errors import quoted
from ..runtime.notices import Kind, of_kind
from . import footprint
from .accuracy import unused_accuracy
from .describe import describe_method, layout_of
from .log import Log
from .positions import PositionJob
from .result import Result
from .setup import Setup

_USUAL_TAUS = tuple(float(f"{10 ** (k / 2):.4g}") for k in range(-8, 3))
_USUAL_SAMPLES = {"delta": 501, "tau": 11, "h": 11}  # by sweep
_REFINEMENTS = (1, 2, 4, 8)


def condition(problem: Problem, runner: Runner) -> Result:
    log = Log()
    log.warn(unused_accuracy(problem, "condition") + unused_settings(problem))
    sweep = problem.study.sweep or "delta"
    samples = problem.study.samples or _USUAL_SAMPLES[sweep]
    methods = _over_tau(problem.methods) if sweep == "tau" else problem.methods
    with log.stage("geometry"):
        setup = Setup.of(problem)
        _check_defined(setup)
        grids = _grids(setup, sweep)
        finest = max(grids, key=lambda grid: grid.cells)
        setup.domain.check_size(
            finest, Need() if runner.scheduler else footprint.to_factorize(problem)
        )
        meshes = setup.domain.meshes(min(grids, key=lambda grid: grid.cells))
        log.warn(setup.domain.lost_part_warnings(meshes))
        by_order = setup.for_a_study(methods)

    series = []
    with log.stage("points"):
        deltas = np.linspace(0, 1, samples).tolist()
        points = [(index, delta) for index in range(len(grids)) for delta in deltas]
        costs = [float(grids[index].cells) ** (finest.dimension - 1) for index, _ in points]
        side_by_side = samples >= threads.count() and _fits_on_each_thread(setup, finest)
        for each in by_order:
            found = runner.run(PositionJob(each, grids), points, costs, side_by_side)
            by_grid = [found[start : start + samples] for start in range(0, len(found), samples)]
            for m, method in enumerate(each.problem.methods):
                own = [[by_method[m] for by_method in positions] for positions in by_grid]
                series += [_series(method, *pair, deltas) for pair in zip(grids, own, strict=True)]
                log.warn(_about_singular_values(method, [one for some in own for one in some]))

    summary = {"sweep": sweep, "samples": samples, "scaled_by": "cells^-2", "series": series}
    summary["curves"] = _curves(series, sweep, len(grids))
    summary |= layout_of(dataclasses.replace(problem.study, columns=None))
    cells = tuple(grid.cells for grid in grids)
    config = setup.resolved(grids[0], sweep=sweep, samples=samples, cells=cells).as_dict()
    return Result("condition", config, summary | log.entries())


def _check_defined(setup: Setup) -> None:
    if setup.problem.equation.is_mixed:
        setup.check_solvable()
    else:
        setup.check_stationary(needs_source=False)
    velocity = setup.problem.equation.velocity
    if velocity:
        raise velocity[0].place.error(
            "κ is for symmetric matrices. Add --set equation.velocity=null."
        )
    for method in setup.problem.methods:
        stabilization = stabilization_of(method)
        if method.order > 1 and not stabilization.holds_what_vanishes(method.form, method.order):
            cause = (
                f"with {quoted(method.stabilization)}" if stabilization else "without stabilization"
            )
            raise method.place.error(
                f"{cause} the matrix of order {method.order} is singular, as many functions of the "
                "band vanish on the surface. So κ says nothing. Use normal_gradient stabilization."
            )


def _about_singular_values(method: Method, positions: list[dict[str, Any]]) -> list[str]:
    faults = [] if stabilization_of(method).is_symmetric else ["is not symmetric"]
    if count := sum(position["indefinite"] for position in positions):
        faults.append(f"leaves the matrix indefinite at {count} of {len(positions)} positions")
    text = (
        f"the stabilization {quoted(method.stabilization)} {' and '.join(faults)}, so κ is the "
        "ratio of the extreme singular values."
    )
    return of_kind(Kind.METHOD, [text] if faults else [])


def _grids(setup: Setup, sweep: str) -> tuple[Grid, ...]:
    """For the sweep over h they get finer, and a single grid is the first of four."""
    listed = setup.problem.study.cells
    if listed:
        grids = [Grid.covering(setup.domain.box, cells) for cells in dict.fromkeys(listed)]
    else:
        grids = [setup.domain.coarse_grid()]
    if sweep != "h":
        return tuple(grids)
    if len(grids) == 1:
        return tuple(grids[0].refined(factor) for factor in _REFINEMENTS)
    return tuple(sorted(grids, key=lambda grid: grid.cells))


def _fits_on_each_thread(setup: Setup, grid: Grid) -> bool:
    each = setup.domain.memory(grid, footprint.to_factorize(setup.problem)).bytes()
    return threads.count() * each < memory.available_bytes()


def _over_tau(methods: Sequence[Method]) -> tuple[Method, ...]:
    """Each method with the τ values that are listed, or else with the usual ones."""
    stabilized = [method for method in methods if method.definition.uses(TAU)]
    if formulas := [method.tau_formula for method in stabilized if method.tau_formula]:
        raise formulas[0].place.error(
            "the sweep over τ takes numbers. List some, or for the usual ones add "
            "--set method.tau=null."
        )
    listed = sorted({method.tau for method in stabilized if method.tau is not None})
    taus = listed if len(listed) > 1 else _USUAL_TAUS
    swept = (
        dataclasses.replace(method, tau=tau) if method in stabilized else method
        for method in methods
        for tau in taus
    )
    return tuple(dict.fromkeys(swept))


def _series(
    method: Method, grid: Grid, positions: list[dict[str, Any]], deltas: list[float]
) -> Summary:
    """One method on one grid."""
    lists = {
        key: [position[key] for position in positions]
        for key in ("dofs", "lambda_min", "lambda_max", "beyond_precision")
    }
    kappa = np.array(lists["lambda_max"]) / np.array(lists["lambda_min"])
    statistics = {"min": float(kappa.min()), "max": float(kappa.max()), "mean": float(kappa.mean())}
    return {
        **describe_method(method),
        "scaling": method.scaling,
        "tau": positions[0]["tau"],
        "tau_given": method.has_given_tau,
        "cells": grid.cells,
        "h": grid.h,
        **{f"kappa_{name}": value for name, value in statistics.items()},
        **{f"scaled_{name}": value / grid.cells**2 for name, value in statistics.items()},
        "delta": deltas,
        "kappa": kappa.tolist(),
        **lists,
    }


def _curves(series: list[Summary], sweep: str, grid_count: int) -> list[Summary]:
    """Group the series that differ only in what is swept. A curve of those is one table."""
    groups: dict[Any, list[int]] = {}
    for index, entry in enumerate(series):
        all_but_tau = [
            entry[key] for key in ("form", "stabilization", "h_power", "order", "scaling", "cells")
        ]
        method_number = index // grid_count
        groups.setdefault(tuple(all_but_tau) if sweep == "tau" else method_number, []).append(index)
    return [
        {"series": members, "exponent": _exponent([series[index] for index in members])}
        for members in groups.values()
    ]


def _exponent(members: list[Summary]) -> float | None:
    """The power of h that fits the mean κ, if there are several h and each κ is known."""
    h = [series["h"] for series in members]
    if len(set(h)) < 2 or any(any(series["beyond_precision"]) for series in members):
        return None
    kappa = [series["kappa_mean"] for series in members]
    return float(np.polyfit(np.log(h), np.log(kappa), 1)[0])
