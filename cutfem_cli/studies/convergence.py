"""Errors and their rates as the spacing is halved."""

import dataclasses
import math
from dataclasses import dataclass
from typing import Any

from cutfem_kernels.jit import Array

from ..config.problem import Method, Problem
from ..fem import norms
from ..fem.operator import Operator
from ..fem.probe import Probe
from ..fem.space import Space
from ..fem.triangulation import Triangulation
from ..geometry.grid import Grid
from ..geometry.octree import estimate_unknowns
from ..runtime.errors import InputError, warn
from ..runtime.progress import Stopwatch
from . import evolution, footprint, stationary
from .points import Runner, Study
from .setup import Setup, method_entry

_ENORMOUS = 4e6  # unknowns
_NORMS = ("l2", "h1", "energy")


@dataclass(frozen=True)
class _Level:
    """For each table its function on this level, and its row."""

    space: Space
    functions: list[Array]
    rows: list[dict[str, Any]]
    warnings: list[str]


@dataclass(frozen=True)
class _Job:
    """A point is a level, with all methods. They share its cut, load and matrices."""

    setup: Setup
    coarsest: Grid
    methods: tuple[Method, ...]

    @property
    def fingerprint(self) -> str:
        return self.setup.fingerprint("convergence", self.coarsest)

    def __call__(self, level: int) -> dict[str, Any]:
        fine = self._solve(level)
        rows = [{"level": level, **row} for row in fine.rows]
        if level and any(row["l2_error"] is None for row in rows):
            for row, difference in zip(
                rows, _differences(self._solve(level - 1), fine), strict=True
            ):
                row["l2_difference"], row["h1_difference"] = difference.l2, difference.h1
        return {"rows": rows, "warnings": fine.warnings}

    def _solve(self, level: int) -> _Level:
        grid = self.coarsest.refined(2**level)
        self.setup.domain.check_size(grid, self.setup.order, _bytes(self.setup.problem))
        space, warnings = self.setup.space(grid)
        solve = self._evolve if self.setup.problem.equation.species else self._stationary
        functions, rows = solve(space, level, warnings)
        shared = {"cells": grid.cells, "h": grid.h, "dofs": space.size}
        return _Level(space, functions, [shared | row for row in rows], warnings)

    def _stationary(
        self, space: Space, _: int, warnings: list[str]
    ) -> tuple[list[Array], list[dict[str, Any]]]:
        problem, data = self.setup.problem, self.setup.data(space.mesh.grid)
        operator = Operator(space, data, problem.equation, shared=len(self.methods) > 1)
        methods = [operator.resolved(method) for method in self.methods]
        load, removed = operator.load()
        warnings += stationary.mean_warnings(operator, load, removed)
        functions, rows = [], []
        for method in methods:
            warnings += operator.warnings(method)
            u, outcome = stationary.solve_system(
                operator, method, operator.matrix(method), load, problem.solver
            )
            functions.append(u)
            rows.append({"tau": method.tau, "iterations": outcome.iterations})
        errors = stationary.measure(operator, methods, functions)
        return functions, [row | more for row, more in zip(rows, errors, strict=True)]

    def _evolve(
        self, space: Space, level: int, warnings: list[str]
    ) -> tuple[list[Array], list[dict[str, Any]]]:
        """The step shrinks so that the second-order error in time keeps up with that in space."""
        time = evolution.check_evolving(self.setup)
        steps = time.end / time.step if time.step else 8
        steps = math.ceil(steps * (1 - 1e-9) * 2 ** (level * (space.order + 1) / 2))
        time = dataclasses.replace(
            time, step=time.end / steps, save_every=steps, save_interval=None
        )
        functions, rows = [], []
        for method in self.methods:
            dynamics = evolution.Evolution(self.setup, space, method, time)
            warnings += dynamics.warnings
            *_, last = dynamics.frames(dynamics.first_frame())
            functions += list(last.state)
            for own, measured in zip(
                dynamics.methods, dynamics.measure(last).values(), strict=True
            ):
                errors = {key: measured[key] for key in ("l2_error", "h1_error")}
                rows.append({"tau": own.tau, "step": time.step, "energy_error": None, **errors})
        return functions, rows


def convergence(problem: Problem, levels: int, runner: Runner) -> Study:
    clock = Stopwatch()
    with clock("geometry"):
        setup = Setup.of(problem)
        if problem.equation.species:
            evolution.check_evolving(setup)
        else:
            stationary.check_stationary(setup, needs_source=True)
        coarsest = setup.domain.coarse_grid()
        _check_finest(setup, coarsest, levels, on_cluster=bool(runner.scheduler))
    methods = tuple(dict.fromkeys(dataclasses.replace(m, scaling="none") for m in problem.methods))
    with clock("levels"):
        costs = [4.0**level for level in range(levels + 1)]
        found = runner.run(
            _Job(setup, coarsest, methods), range(levels + 1), costs, side_by_side=False
        )
    for warning in found[-1]["warnings"]:
        warn(warning)
    names = [{"species": name} for name in problem.equation.species] or [{}]
    heads = [method_entry(method) | name for method in methods for name in names]
    tables = [_table(head, [level["rows"][k] for level in found]) for k, head in enumerate(heads)]
    return setup.resolved(coarsest), {"tables": tables, "seconds": clock.seconds}


def _bytes(problem: Problem) -> float:
    if problem.equation.species:
        return footprint.evolve_bytes(problem)
    return footprint.solve_bytes(problem) * (1.0 if problem.equation.exact else 1.3)


def _check_finest(setup: Setup, coarsest: Grid, levels: int, on_cluster: bool) -> None:
    finest = coarsest.refined(2**levels)
    ladder = f"level {levels} has {finest.cells:,} cells, as level 0 has {coarsest.cells:,}"
    advice = "Use fewer --levels, or start coarser with --set grid.cells=N."
    try:
        setup.domain.check_size(finest, setup.order, 0.0 if on_cluster else _bytes(setup.problem))
    except InputError as error:
        raise InputError(f"{error} Here {ladder}. {advice}") from None
    unknowns = (
        estimate_unknowns(setup.domain.surface, finest) * setup.order**3
        if finest.cells > 100
        else 0
    )
    if unknowns > _ENORMOUS:
        warn(
            f"{ladder}: about {unknowns / 1e6:.0f} million unknowns, which will take a while. "
            f"{advice}"
        )


def _differences(coarse: _Level, fine: _Level) -> list[norms.Errors]:
    probe = Probe(Triangulation.of(coarse.space))
    return norms.errors(
        fine.space, fine.functions, lambda points: probe.jets(points, coarse.functions)
    )


def _table(head: dict[str, Any], rows: list[dict[str, Any]]) -> dict[str, Any]:
    estimated = rows[-1]["l2_error"] is None
    if estimated and len(rows) > 1:
        _estimate(rows, head["order"])
    for level, row in enumerate(rows):
        for norm in _NORMS:
            before, now = (r[f"{norm}_error"] for r in (rows[level - 1], row))
            known = level > estimated and before and now
            row[f"{norm}_eoc"] = math.log2(before / now) if known else None
    return head | {"tau": rows[-1]["tau"], "estimated": estimated, "rows": rows}


def _estimate(rows: list[dict[str, Any]], order: int) -> None:
    """Richardson's estimates, from d = ‖u_h − u_2h‖ and the method's order k.

    In L² the errors are multiples of one function, so d = (2^(k+1) − 1)·e. In H¹ the finer error is
    orthogonal to the difference, so d² = (4^k − 1)·e². Level 0 shares level 1's difference.
    """
    for row in rows[1:]:
        row["l2_error"] = row["l2_difference"] / (2 ** (order + 1) - 1)
        row["h1_error"] = row["h1_difference"] / math.sqrt(4**order - 1)
    rows[0]["l2_error"] = rows[1]["l2_error"] * 2 ** (order + 1)
    rows[0]["h1_error"] = rows[1]["h1_error"] * 2**order
