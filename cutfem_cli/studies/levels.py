"""One level of a convergence study: a grid, with all methods."""

import dataclasses
import functools
import math
from dataclasses import dataclass
from typing import Any

from cutfem_kernels.jit import Array

from ..config.problem import SURFACE, Method, Problem, TimeSpec
from ..fem.diagnostics import norms
from ..fem.diagnostics.bulk_probe import BulkProbe
from ..fem.diagnostics.measurements import measure, measure_errors
from ..fem.diagnostics.method_warnings import stationary_warnings
from ..fem.diagnostics.narrow_data import narrow_data
from ..fem.diagnostics.probe import Probe
from ..fem.diagnostics.unresolved import Effect, Unresolved, notices
from ..fem.model import stationary
from ..fem.operators.operator import SharedMatrices
from ..fem.spaces.regions import Bulk
from ..fem.spaces.space import Space
from ..fem.spaces.tessellation import Tessellation
from ..geometry.grid import Grid
from ..geometry.needs import Need
from ..runtime.notices import entries_for
from . import footprint
from .describe import described_operators
from .fingerprint import fingerprint
from .setup import Setup
from .species import Evolution, steady_on, unresolved_at_rest

Row = dict[str, Any]

_USUAL_STEPS = 8  # on level 0


def level_need(problem: Problem) -> Need:
    """With no `exact`, the level before is kept too."""
    if problem.evolves:
        return footprint.to_evolve(problem)
    equation = problem.equation
    is_known = equation.exact or (
        equation.bulks and all(s.exact for s in equation.species.values())
    )
    return footprint.to_solve(problem).times(1.0 if is_known else 1.3)


@dataclass(frozen=True)
class _Solved:
    """There is a function and a row for each table: for each method, or each method and species."""

    space: Space
    functions: list[Array]
    rows: list[Row]
    warnings: list[str]
    bulks: list[Bulk | None]
    """That of each function."""
    unresolved: list[Unresolved]


@dataclass(frozen=True)
class LevelJob:
    """A `points.Job` whose point is a level. The methods share its cut, load and matrices."""

    setup: Setup
    coarsest: Grid
    methods: tuple[Method, ...]

    @property
    def fingerprint(self) -> str:
        return fingerprint(self.setup.problem, "convergence", self.coarsest, of_release=True)

    def __call__(self, level: int) -> dict[str, Any]:
        solved = self._solve(level)
        grid = solved.space.grid
        shared = {"level": level, "cells": grid.cells, "h": grid.h, "dofs": solved.space.size}
        shared["resolved"] = all(each.effect is not Effect.HIDES for each in solved.unresolved)
        rows = [shared | row for row in solved.rows]
        if level > 0 and any(row["l2_error"] is None for row in rows):
            # The level before is solved again, so that the points stay independent.
            differences = _differences(self._solve(level - 1), solved)
            for row, difference in zip(rows, differences, strict=True):
                row["l2_difference"] = difference.l2
                row["h1_difference"] = difference.h1
        return {"rows": rows, **entries_for(solved.warnings + notices(solved.unresolved, grid))}

    def _solve(self, level: int) -> _Solved:
        problem = self.setup.problem
        grid = self.coarsest.refined(2**level)
        self.setup.domain.check_size(grid, level_need(problem))
        space, about_grid = self.setup.space(grid)
        solved = (
            self._species(space, level) if problem.equation.species else self._stationary(space)
        )
        return dataclasses.replace(solved, warnings=about_grid + solved.warnings)

    def _stationary(self, space: Space) -> _Solved:
        problem = self.setup.problem
        data = self.setup.data(space.grid)
        models = self.setup.models(space, self.methods)
        operators = [model.operators[0] for model in models]
        load = stationary.assemble_load(models[0])
        matrices = SharedMatrices(operators)
        solutions = [
            stationary.solve(operator, matrices.to_solve_with(operator), load, problem.solver)
            for operator in operators
        ]
        all_errors = measure_errors(solutions, data, problem.equation.exact)
        rows = [
            {"tau": solution.operator.method.tau, "iterations": solution.outcome.iterations}
            | errors
            for solution, errors in zip(solutions, all_errors, strict=True)
        ]
        warnings = [text for operator in operators for text in stationary_warnings(operator)]
        functions = [solution.u for solution in solutions]
        return _Solved(
            space,
            functions,
            rows,
            load.warnings + warnings,
            [None] * len(rows),
            narrow_data(models[0]),
        )

    def _species(self, space: Space, level: int) -> _Solved:
        problem = self.setup.problem
        solved = _Solved(space, [], [], [], [], [])
        for model in self.setup.models(space, self.methods):
            if problem.time:
                time = _time_on(level, problem.time, space.order)
                evolution = Evolution(model, self.setup.domain, time, problem.solver)
                with evolution.running():
                    *_, last = evolution.frames(evolution.first_frame(), solved.warnings.append)
                state, model, warnings = (
                    last.state,
                    evolution.model_at(last.time),
                    evolution.warnings,
                )
                solved = dataclasses.replace(solved, space=model.compartments[SURFACE].space)
                shared: Row = {"step": time.step}
                unresolved = evolution.unresolved()
            else:
                steady, warnings = steady_on(model, problem.solver)
                state = steady.state
                shared = {"iterations": len(steady.residuals) - 1}
                unresolved = unresolved_at_rest(model, steady)
            measurements = measure(model, state, problem.time.end if problem.time else 0.0)
            operators = described_operators(model)
            for operator, measured in zip(operators, measurements.values(), strict=True):
                row = {
                    "tau": operator.method.tau,
                    **shared,
                    "energy_error": None,
                    "dofs": operator.space.size,
                }
                solved.rows.append(row | {key: measured[key] for key in ("l2_error", "h1_error")})
            solved.functions.extend(model.functions(state).values())
            bulks = model.compartments[SURFACE].regions.bulks
            solved.bulks.extend(bulks.get(each.compartment.name) for each in model.variables)
            solved.warnings.extend(warnings)
            solved.unresolved.extend([] if solved.unresolved else unresolved)
        return solved


def _time_on(level: int, time: TimeSpec, order: int) -> TimeSpec:
    """The step shrinks so that the second-order error in time keeps up with that in space."""
    first_steps = time.end / time.step if time.step else _USUAL_STEPS
    steps = math.ceil(first_steps * (1 - 1e-9) * 2 ** (level * (order + 1) / 2))
    return dataclasses.replace(time, step=time.end / steps, save_every=steps, save_interval=None)


def _differences(coarse: _Solved, fine: _Solved) -> list[norms.Errors]:
    """Functions of the same region are compared together."""
    found: dict[int, norms.Errors] = {}
    for first, bulk in enumerate(fine.bulks):
        if first in found:
            continue
        alike = [k for k, other in enumerate(fine.bulks) if other is bulk]
        earlier = coarse.bulks[first]
        probe = BulkProbe(earlier) if earlier else Probe(Tessellation.of(coarse.space))
        references = functools.partial(probe.jets, functions=[coarse.functions[k] for k in alike])
        space = bulk.space if bulk else fine.space
        differences = norms.differences(space, [fine.functions[k] for k in alike], references)
        found.update(zip(alike, differences, strict=True))
    return [found[k] for k in range(len(found))]
