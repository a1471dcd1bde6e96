"""One level of a convergence study: a grid, with all methods of one order."""

import dataclasses
import functools
import math
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

from cutfem_kernels.jit import Array

from ..config.motion import is_a_bare_shape
from ..config.problem import Problem
from ..config.specs import Method, TimeSpec
from ..fem.diagnostics import norms
from ..fem.diagnostics.bulk_probe import BulkProbe
from ..fem.diagnostics.comparison import Home
from ..fem.diagnostics.measurements import measure, measure_errors
from ..fem.diagnostics.method_warnings import stationary_warnings
from ..fem.diagnostics.narrow_data import narrow_data
from ..fem.diagnostics.probe import Probe
from ..fem.diagnostics.unresolved import Effect, Unresolved, notices
from ..fem.model import stationary
from ..fem.model.coupled_matrix import whole_jacobian
from ..fem.model.model import Model
from ..fem.observables.readings import Observed, Readings
from ..fem.operators.operator import Operator, SharedMatrices
from ..fem.spaces.quadrature import Batch
from ..fem.spaces.regions import Bulk, Regions
from ..fem.spaces.space import Space
from ..fem.spaces.tessellation import Tessellation
from ..geometry.grid import Grid
from ..geometry.needs import Need
from ..runtime.notices import entries_for
from . import footprint
from .describe import described_operators, tau_of
from .fingerprint import fingerprint
from .setup import Setup
from .species import Evolution, steady_on, unresolved_at_rest

Row = dict[str, Any]

_USUAL_STEPS = 8  # on level 0


def level_need(problem: Problem) -> Need:
    """The memory that a level needs. With no `exact`, the level before is kept too."""
    if problem.evolves:
        return footprint.to_evolve(problem)
    equation = problem.equation
    is_known = equation.exact or (
        equation.is_mixed and all(s.exact for s in equation.species.values())
    )
    return footprint.to_solve(problem).times(1.0 if is_known else 1.3)


@dataclass(frozen=True)
class _Solved:
    """The answers on one level: a function and a row for each method, or method and species."""

    space: Space
    functions: list[Array]
    rows: list[Row]
    warnings: list[str]
    homes: list[Home]
    """The surface or the bulk of each function."""
    unresolved: list[Unresolved]
    observed: list[Observed]
    """For each method."""


class _Final(NamedTuple):
    """The steady state of species, or their state at the end."""

    model: Model
    state: Array
    shared: Row
    """What the rows of all species have."""
    unresolved: Callable[[], list[Unresolved]]


@dataclass(frozen=True)
class LevelJob:
    """A `points.Job` whose point is a level. The methods share its cut, load and matrices."""

    setup: Setup
    coarsest: Grid

    @property
    def _columns(self) -> tuple[str, ...]:
        return self.setup.problem.study.columns or ()

    @property
    def fingerprint(self) -> str:
        job = "convergence", self.coarsest, self._columns
        return fingerprint(self.setup.problem, *job, of_release=True)

    def __call__(self, level: int) -> dict[str, Any]:
        solved = self._solve(level)
        grid = solved.space.grid
        shared = {"level": level, "cells": grid.cells, "h": grid.h, "dofs": solved.space.size}
        shared["resolved"] = all(each.effect is not Effect.HIDES for each in solved.unresolved)
        rows = [shared | row for row in solved.rows]
        if "time" in self._columns:
            methods = self.setup.problem.methods
            seconds = [self._seconds(method, grid, level) for method in methods]
            for k, row in enumerate(rows):
                row["seconds"] = seconds[k * len(methods) // len(rows)]
        if level > 0 and any(row["l2_error"] is None for row in rows):
            # The level before is solved again, so that the points stay independent.
            compare = _distances if is_a_bare_shape(self.setup.problem) else _differences
            differences = compare(self._solve(level - 1), solved)
            for row, difference in zip(rows, differences, strict=True):
                row["l2_difference"] = difference.l2
                row["h1_difference"] = difference.h1
        warnings = solved.warnings + notices(solved.unresolved, grid)
        return {"rows": rows, "observed": solved.observed, **entries_for(warnings)}

    def _solve(self, level: int) -> _Solved:
        problem = self.setup.problem
        grid = self.coarsest.refined(2**level)
        self.setup.domain.check_size(grid, level_need(problem))
        regions, about_grid = self.setup.regions(grid)
        solved = (
            self._species(regions, level) if problem.equation.species else self._stationary(regions)
        )
        return dataclasses.replace(solved, warnings=about_grid + solved.warnings)

    def _seconds(self, method: Method, grid: Grid, level: int) -> float:
        """To assemble and solve with one method by itself. The first run may compile."""
        problem = self.setup.problem
        times = []
        for _ in range(2):
            regions = self.setup.unchecked_regions(grid)
            start = time.perf_counter()
            (model,) = self.setup.models(regions, [method])
            if problem.equation.species:
                self._final_state(model, level, [])
            else:
                (operator,), load = model.operators, stationary.assemble_load(model)
                stationary.solve(operator, operator.compact_matrix(), load, problem.solver)
            times.append(time.perf_counter() - start)
        return min(times)

    def _stabilization_column(self, operator: Operator, u: Array) -> Row:
        if "stabilization" not in self._columns:
            return {}
        return {
            "stabilization_norm": norms.energy(operator.space, operator.stabilization_terms(), u)
        }

    def _stationary(self, regions: Regions) -> _Solved:
        problem, space = self.setup.problem, regions.surface
        data = self.setup.data(space.grid)
        models = self.setup.models(regions, problem.methods)
        operators = [model.operators[0] for model in models]
        load = stationary.assemble_load(models[0])
        matrices = SharedMatrices(operators)
        solutions, rows = [], []
        for operator in operators:
            matrix = matrices.to_solve_with(operator)
            solutions.append(solution := stationary.solve(operator, matrix, load, problem.solver))
            row: Row = {"tau": tau_of(operator.method), "iterations": solution.outcome.iterations}
            row["nonzeros"] = matrix.entries
            rows.append(row | self._stabilization_column(operator, solution.u))
            del matrix
        all_errors = measure_errors(solutions, data, problem.equation.exact)
        rows = [row | errors for row, errors in zip(rows, all_errors, strict=True)]
        warnings = [text for operator in operators for text in stationary_warnings(operator)]
        functions = [solution.u for solution in solutions]
        unresolved = narrow_data(models[0])
        readings = Readings(models[0], problem.observe)
        return _Solved(
            space=space,
            functions=functions,
            rows=rows,
            warnings=load.warnings + warnings,
            homes=[space] * len(rows),
            unresolved=unresolved,
            observed=[readings.of(u, time=0.0) for u in functions],
        )

    def _species(self, regions: Regions, level: int) -> _Solved:
        problem = self.setup.problem
        end = problem.time.end if problem.time else 0.0
        solved = _Solved(regions.surface, [], [], [], [], [], [])
        for first in self.setup.models(regions, problem.methods):
            model, state, shared, unresolved = self._final_state(first, level, solved.warnings)
            solved = dataclasses.replace(solved, space=model.surface.space)
            if "entries" in self._columns:
                shared["nonzeros"] = whole_jacobian(model, state, end).entries
            measurements = measure(model, state, end)
            for each, operator in zip(model.variables, described_operators(model), strict=True):
                row = {"tau": tau_of(operator.method), **shared, "dofs": operator.space.size}
                row |= {key: measurements[each.name][key] for key in ("l2_error", "h1_error")}
                own = model.transport[each.number, each.number].operator_at(state, end)
                row |= self._stabilization_column(own, state[each.part])
                solved.rows.append(row | {"energy_error": None})
            mesh = model.surface.space.mesh
            sizes = (
                {"area": mesh.area, "volume": mesh.enclosed_volume} if problem.surface.speed else {}
            )
            solved.observed.append(sizes | Readings(model, problem.observe).of(state, end))
            solved.functions.extend(model.functions(state).values())
            solved.homes.extend(model.regions.home(k.compartment.name) for k in model.variables)
            solved.unresolved.extend([] if solved.unresolved else unresolved())
        return solved

    def _final_state(self, model: Model, level: int, warnings: list[str]) -> _Final:
        """Find the steady state, or run to the end. Its warnings are added to the `warnings`."""
        problem = self.setup.problem
        if not problem.time:
            steady, more = steady_on(model, problem.solver)
            warnings += more
            unresolved = functools.partial(unresolved_at_rest, model, steady)
            return _Final(
                model, steady.state, {"iterations": len(steady.residuals) - 1}, unresolved
            )
        steps = _time_on(level, problem.time, problem.order)
        evolution = Evolution(self.setup, model, steps)
        with evolution.running():
            *_, last = evolution.frames(evolution.first_frame(), warnings.append)
        warnings += evolution.warnings
        shared = {"step": steps.step}
        return _Final(evolution.model_at(last.time), last.state, shared, evolution.unresolved)


def _time_on(level: int, given: TimeSpec, order: int) -> TimeSpec:
    """The step shrinks so that the second-order error in time keeps up with that in space."""
    first_steps = given.end / given.step if given.step else _USUAL_STEPS
    steps = math.ceil(first_steps * (1 - 1e-9) * 2 ** (level * (order + 1) / 2))
    return dataclasses.replace(given, step=given.end / steps, save_every=steps, save_interval=None)


def _distances(coarse: _Solved, fine: _Solved) -> list[norms.Errors]:
    """The norms of the height of one surface over the other, whose slope is that of the normals."""
    found = []
    for earlier, space in zip(coarse.homes, fine.homes, strict=True):
        assert isinstance(earlier, Space) and isinstance(space, Space)
        points = Batch(space, slice(None)).in_domain(2)
        closest = Probe(Tessellation.of(earlier)).closest(points.xyz)
        differences = closest.xyz - points.xyz, closest.normals - points.normals
        heights, slopes = (math.sqrt((points.weights * each**2).sum()) for each in differences)
        found.append(norms.Errors(heights, slopes))
    return found


def _differences(coarse: _Solved, fine: _Solved) -> list[norms.Errors]:
    """Functions of the same region are compared together."""
    found: dict[int, norms.Errors] = {}
    for first, home in enumerate(fine.homes):
        if first in found:
            continue
        alike = [k for k, other in enumerate(fine.homes) if other is home]
        earlier = coarse.homes[first]
        probe = BulkProbe(earlier) if isinstance(earlier, Bulk) else Probe(Tessellation.of(earlier))
        references = functools.partial(probe.jets, functions=[coarse.functions[k] for k in alike])
        space = home.space if isinstance(home, Bulk) else home
        differences = norms.differences(space, [fine.functions[k] for k in alike], references)
        found.update(zip(alike, differences, strict=True))
    return [found[k] for k in range(len(found))]
