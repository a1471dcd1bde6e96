"""The condition number κ of A_h, as the surface moves through the grid and as τ or h change."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from cutfem_kernels.jit import Array

from ..config.problem import Method, Problem
from ..fem.operator import Operator
from ..fem.sparse import Sparse
from ..geometry.grid import Grid
from ..geometry.octree import estimate_unknowns
from ..runtime import memory, threads
from ..runtime.progress import Stopwatch
from ..solvers.extremes import extremes
from ..solvers.kernel import Kernel
from ..solvers.ordering import Ordering
from . import footprint, stationary
from .points import Runner, Study
from .setup import Setup, method_entry

TAUS = tuple(float(f"{10 ** (k / 2):.4g}") for k in range(-8, 3))
_REFINEMENTS = (1, 2, 4, 8)


@dataclass(frozen=True)
class _Job:
    """A point is a grid and a position δ, with all methods."""

    setup: Setup
    grids: tuple[Grid, ...]
    methods: tuple[Method, ...]

    @property
    def fingerprint(self) -> str:
        return self.setup.fingerprint(
            "condition", self.grids, [method_entry(m) for m in self.methods]
        )

    def __call__(self, point: tuple[int, float]) -> list[dict[str, Any]]:
        grid = self.grids[point[0]].behind(point[1])
        space, _ = self.setup.space(grid, judged=False)
        equation = self.setup.problem.equation
        operator = Operator(space, self.setup.data(grid), equation, shared=len(self.methods) > 1)
        if operator.negative_reaction:
            raise equation.reaction.place.error(
                "κ is for reactions that are nowhere negative. Remove it."
            )
        orderings: dict[int, Ordering] = {}
        found = []
        for method in map(operator.resolved, self.methods):
            matrix, kernel = operator.matrix(method), operator.kernel(method)
            if method.scaling == "diagonal":
                matrix, kernel = _scaled(matrix, kernel)
            if len(matrix.data) not in orderings:
                orderings[len(matrix.data)] = Ordering.of(matrix, space.keys)
            ends = extremes(matrix, orderings[len(matrix.data)], Kernel(space, kernel))
            found.append({"tau": method.tau, "dofs": space.size, **vars(ends)})
        return found


def _scaled(matrix: Sparse, kernel: list[Array]) -> tuple[Sparse, list[Array]]:
    """D^(−½)·A·D^(−½). A basis function that vanishes on Γ_h gets a row of the identity."""
    roots = np.sqrt(matrix.diagonal())
    scaled = matrix.scaled(np.divide(1.0, roots, out=np.zeros_like(roots), where=roots > 0))
    scaled.data[scaled.indices == np.repeat(np.arange(scaled.size), np.diff(scaled.indptr))] = 1.0
    return scaled, [vector * roots for vector in kernel]


def conditioning(
    problem: Problem, sweep: str, samples: int | None, cells: Sequence[int] | None, runner: Runner
) -> Study:
    clock = Stopwatch()
    with clock("geometry"):
        setup = Setup.of(problem)
        _check(setup)
        grids = _grids(setup, sweep, cells)
        finest, bytes_each = (
            max(grids, key=lambda grid: grid.cells),
            footprint.direct_bytes(problem),
        )
        setup.domain.check_size(finest, setup.order, 0.0 if runner.scheduler else bytes_each)
        setup.domain.mesh(
            min(grids, key=lambda grid: grid.cells)
        )  # refuses a box that is too small
        need = threads.count() * bytes_each * estimate_unknowns(setup.domain.surface, finest)
    methods = _over_tau(problem.methods) if sweep == "tau" else problem.methods
    deltas = np.linspace(0, 1, samples or (501 if sweep == "delta" else 11)).tolist()
    points = [(index, delta) for index in range(len(grids)) for delta in deltas]
    with clock("points"):
        side_by_side = len(deltas) >= threads.count() and need < memory.available_bytes()
        costs = [float(grids[index].cells) ** 2 for index, _ in points]
        found = runner.run(_Job(setup, grids, methods), points, costs, side_by_side)
    series = [
        _series(
            method, grid, deltas, [row[m] for row in found[g * len(deltas) : (g + 1) * len(deltas)]]
        )
        for m, method in enumerate(methods)
        for g, grid in enumerate(grids)
    ]
    summary = {"sweep": sweep, "samples": len(deltas), "scaled_by": "cells^-2", "series": series}
    resolved = dataclasses.replace(
        setup.resolved(grids[0]),
        study=dataclasses.replace(
            problem.study, sweep=sweep, samples=len(deltas), cells=tuple(g.cells for g in grids)
        ),
    )
    return resolved, summary | {
        "curves": _curves(series, sweep, len(grids)),
        "seconds": clock.seconds,
    }


def _check(setup: Setup) -> None:
    stationary.check_stationary(setup, needs_source=False)
    if velocity := setup.problem.equation.velocity:
        raise velocity[0].place.error(
            "κ is for symmetric matrices. Add --set equation.velocity=null."
        )
    for method in setup.problem.methods:
        if method.order > 1 and method.tau == 0:
            raise method.place.error(
                f"without stabilization the matrix of order {method.order} has a kernel about as "
                "large as itself, so κ says nothing. Use normal_gradient stabilization."
            )


def _grids(setup: Setup, sweep: str, cells: Sequence[int] | None) -> tuple[Grid, ...]:
    """For the sweep over h, a single grid is the first of four."""
    domain = setup.domain
    grids = [Grid.covering(domain.box, count) for count in dict.fromkeys(cells or ())] or [
        domain.coarse_grid()
    ]
    if sweep == "h" and len(grids) == 1:
        grids = [grids[0].refined(factor) for factor in _REFINEMENTS]
    return tuple(sorted(grids, key=lambda grid: grid.cells) if sweep == "h" else grids)


def _over_tau(methods: Sequence[Method]) -> tuple[Method, ...]:
    """Each method with the τ values that are listed, or else with TAUS."""
    listed = sorted({m.tau for m in methods if m.stabilization != "none" and m.tau is not None})
    swept = (
        dataclasses.replace(method, tau=0.0 if method.stabilization == "none" else tau)
        for method in methods
        for tau in (listed if len(listed) > 1 else TAUS)
    )
    return tuple(dict.fromkeys(swept))


def _series(
    method: Method, grid: Grid, deltas: list[float], found: list[dict[str, Any]]
) -> dict[str, Any]:
    lists = {
        key: [row[key] for row in found]
        for key in ("dofs", "lambda_min", "lambda_max", "beyond_precision")
    }
    kappa = np.array(lists["lambda_max"]) / np.array(lists["lambda_min"])
    statistics = {"min": float(kappa.min()), "max": float(kappa.max()), "mean": float(kappa.mean())}
    return {
        **method_entry(method),
        "scaling": method.scaling,
        "tau": found[0]["tau"],
        "tau_given": method.tau is not None,
        "cells": grid.cells,
        "h": grid.h,
        **{f"kappa_{name}": value for name, value in statistics.items()},
        **{f"scaled_{name}": value / grid.cells**2 for name, value in statistics.items()},
        "delta": deltas,
        "kappa": kappa.tolist(),
        **lists,
    }


def _curves(series: list[dict[str, Any]], sweep: str, grids: int) -> list[dict[str, Any]]:
    """The series that differ only in what is swept, and the power of h that fits their mean κ."""
    groups: dict[Any, list[int]] = {}
    for index, entry in enumerate(series):
        same = tuple(entry[key] for key in ("form", "stabilization", "h_power", "scaling", "cells"))
        groups.setdefault(same if sweep == "tau" else index // grids, []).append(index)
    curves = []
    for members in groups.values():
        exponent = None
        if (
            sweep != "tau"
            and len(members) > 1
            and not any(any(series[i]["beyond_precision"]) for i in members)
        ):
            h, kappa = (np.log([series[i][key] for i in members]) for key in ("h", "kappa_mean"))
            exponent = float(np.polyfit(h, kappa, 1)[0])
        curves.append({"series": members, "exponent": exponent})
    return curves
