"""One stationary solve: surface → active mesh → assemble → solve → measure."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from cutfem_kernels.jit import Array

from ..config.problem import Method, Problem, SolverSpec
from ..fem import forms, norms, stabilization
from ..fem.operator import ONE, Operator, source_of
from ..fem.space import Space
from ..fem.sparse import Sparse
from ..runtime.errors import ComputationError, warn
from ..runtime.progress import Stopwatch
from ..solvers.linear import LinearSolver, Outcome, System
from .footprint import solve_bytes
from .setup import Setup, method_entry

if TYPE_CHECKING:
    import scipy.sparse


@dataclass(frozen=True)
class Solution:
    problem: Problem
    """With the box, the cells and τ that were used."""
    space: Space
    u: Array
    summary: dict[str, Any]


@dataclass(frozen=True)
class Matrices:
    """The linear system `system @ u = load`, and its parts. Row i belongs to `nodes[i]`."""

    system: scipy.sparse.csr_array
    stiffness: scipy.sparse.csr_array
    """a_h, with the diffusion."""
    mass: scipy.sparse.csr_array
    """(v, w) on Γ_h, without the reaction."""
    stabilization: scipy.sparse.csr_array
    """With τ and its power of h."""
    load: Array | None
    """Less the source's mean where there is no reaction. None if there is no source."""
    nodes: Array


def solve(problem: Problem) -> Solution:
    clock = Stopwatch()
    with clock("geometry"):
        operator, method, resolved = prepare(problem, solve_bytes(problem), needs_source=True)
    with clock("assemble"):
        matrix = operator.matrix(method)
        load, removed = operator.load()
    with clock("solve"):
        u, outcome = solve_system(operator, method, matrix, load, problem.solver)
    for warning in mean_warnings(operator, load, removed):
        warn(warning)
    entries = len(matrix.data)
    del matrix, load
    with clock("errors"):
        errors = measure(operator, [method], [u])[0]
    summary = {
        **describe(operator, method),
        "nonzeros": entries,
        "solver": outcome.kind,
        "iterations": outcome.iterations,
        "residual": outcome.residual,
        "removed_mean": removed.tolist() if operator.floating.any() else None,
        **errors,
        "seconds": clock.seconds,
    }
    return Solution(resolved, operator.space, u, summary)


def matrices(problem: Problem) -> Matrices:
    operator, method, _ = prepare(problem, 2.5 * solve_bytes(problem), needs_source=False)
    assemble, equation = operator.assembler.matrix, problem.equation
    return Matrices(
        system=operator.matrix(method).to_scipy(),
        stiffness=assemble([forms.stiffness(method.form, operator.diffusion)]).to_scipy(),
        mass=assemble([forms.mass(ONE)]).to_scipy(),
        stabilization=assemble(stabilization.terms(method, operator.space.mesh)).to_scipy(),
        load=operator.load()[0] if equation.source or equation.exact else None,
        nodes=np.ascontiguousarray(operator.space.node_points().T),
    )


def check_stationary(setup: Setup, needs_source: bool) -> None:
    equation = setup.problem.equation
    if equation.species:
        raise equation.place.error(
            "this problem has species that change in time. Use 'cutfem evolve'."
        )
    if needs_source:
        source_of(equation, setup.domain.surface, set(setup.fields))


def prepare(
    problem: Problem, bytes_each: float, needs_source: bool
) -> tuple[Operator, Method, Problem]:
    """The operator on the problem's grid, the method with its τ, and the resolved problem."""
    method, setup = problem.single_method(), Setup.of(problem)
    check_stationary(setup, needs_source)
    grid = setup.domain.grid(method.order)
    setup.domain.check_size(grid, method.order, bytes_each)
    space, warnings = setup.space(grid)
    operator = Operator(space, setup.data(grid), problem.equation)
    method = operator.resolved(method)
    for warning in warnings + operator.warnings(method):
        warn(warning)
    return operator, method, setup.resolved(grid, method)


def solve_system(
    operator: Operator, method: Method, matrix: Sparse, load: Array, spec: SolverSpec
) -> tuple[Array, Outcome]:
    """u_h, with zero mean on each floating piece."""
    space, convection = operator.space, operator.convection
    solver = LinearSolver(System.of(matrix, operator, method), spec)
    u, outcome = solver.solve(load)
    if operator.floating.any():
        kernel = np.ones(space.size)
        if convection is not None:  # its kernel is the steady density, not the constant
            kernel -= solver.solve(_balanced(operator, matrix @ kernel))[0]
        u -= (operator.floating * operator.mean_of(u) / operator.mean_of(kernel))[
            space.pieces
        ] * kernel
    if not np.isfinite(u).all():
        raise ComputationError("the solution overflows double precision. Rescale the problem.")
    return u, outcome


def _balanced(operator: Operator, vector: Array) -> Array:
    """The vector on the floating pieces, less the rounding errors in its sums."""
    pieces = operator.space.pieces
    means = operator.space.by_piece(vector) / operator.areas
    return operator.floating[pieces] * (vector - means[pieces] * operator.masses)


def mean_warnings(operator: Operator, load: Array, removed: Array) -> list[str]:
    """Say where the source's mean is more than the discretization could have given it."""
    if not operator.equation.source or not removed.any():
        return []
    space = operator.space
    variation = space.by_piece(np.abs(load)) / operator.areas
    relative_h = np.minimum(space.mesh.grid.spacing / np.sqrt(operator.areas / (4 * np.pi)), 0.3)
    large = np.flatnonzero(np.abs(removed) > 2 * relative_h ** (space.order + 1) * variation)
    if not len(large):
        return []
    means = ", ".join(f"{removed[piece]:.4g}" for piece in large[:5]) + ", …" * (len(large) > 5)
    where = f" on {len(large)} of {len(removed)} pieces" * (len(removed) > 1)
    return [
        f"with no reaction the source must have zero mean, so its mean was removed{where}: {means}."
    ]


def measure(
    operator: Operator, methods: Sequence[Method], solutions: Sequence[Array]
) -> list[dict[str, float | None]]:
    """The errors against `exact`, which loses its mean on the floating pieces."""
    formula = operator.equation.exact
    if formula is None:
        return [
            dict.fromkeys(("l2_error", "h1_error", "h1_seminorm_error", "energy_error"))
            for _ in methods
        ]
    space, exact = operator.space, operator.data.with_gradient(formula)
    if operator.floating.any():
        means = operator.floating * operator.means(operator.data.scalar(formula))
        solutions = [u + means[space.pieces] for u in solutions]
    energy = functools.partial(norms.energy_error, operator, exact=exact)
    return [
        {
            "l2_error": errors.l2,
            "h1_error": errors.h1,
            "h1_seminorm_error": errors.h1_seminorm,
            "energy_error": energy(method, u) if method.extension == "closest_point" else None,
        }
        for method, u, errors in zip(
            methods,
            solutions,
            norms.errors(space, solutions, norms.same_for_all(exact)),
            strict=True,
        )
    ]


def describe(operator: Operator, method: Method) -> dict[str, Any]:
    """The entries that all summaries of one grid start with."""
    mesh = operator.space.mesh
    return {
        "dofs": operator.space.size,
        "tetrahedra": len(mesh.tets),
        "cells": mesh.grid.cells,
        "spacing": mesh.grid.spacing,
        "h": mesh.grid.h,
        "box": [list(side) for side in mesh.grid.box],
        "area": float(operator.areas.sum()),
        "components": len(mesh.areas),
        **method_entry(method),
    }
