"""The stationary problem: find u_h with A_h(u_h, w) = l_h(w) for all w.

A piece is *conserving* if it has no reaction, and what passes its edge does not depend on u. There
the source must balance the flux through the edge, and a multiple of the *steady density* can be
added to any solution. That density is the constant, unless a velocity piles it up. The multiple is
chosen so that u_h has zero mean, unless a stabilization that is not zero on constants fixes it.
"""

from dataclasses import dataclass

import numpy as np

from cutfem_kernels.jit import Array

from ...config.specs import SolverSpec
from ...geometry.grid import round_radius
from ...linalg.solver import LinearSolver, Outcome
from ...linalg.system import Matrix
from ...runtime.errors import ComputationError, first_few
from ...runtime.notices import Kind, Notice
from ..assembly.integrals import error_of_means
from ..operators.coefficients import Coefficients
from ..operators.operator import Operator
from ..operators.systems import stationary_system
from .model import Model

_ROUNDING = 1e-13  # of a load: no more is left of a constant source once its mean is removed


@dataclass(frozen=True)
class Load:
    vector: Array
    """l_h, less its mean on each conserving piece."""
    removed_means: Array
    """(pieces,)"""
    warnings: list[str]


@dataclass(frozen=True)
class Solution:
    operator: Operator
    u: Array
    outcome: Outcome
    steady_density: Array | None
    """With the mean 1 on each conserving piece, and 0 on others. None if no piece is one."""


def assemble_load(model: Model) -> Load:
    (source,), (operator,) = model.sources, model.operators
    coefficients = operator.coefficients
    integrals = coefficients.integrals
    vector = source.assemble(0.0)
    coefficients.boundary.check_inflow(coefficients.reacting)
    coefficients.boundary.add_load(0.0, vector)
    removed = np.zeros(len(coefficients.conserving))
    if not coefficients.conserving.any():
        return Load(vector, removed, [])

    size = np.abs(vector).max()
    for _ in range(2):  # the second pass removes the first one's rounding error
        means = coefficients.conserving * integrals.means_of_load(vector)
        vector -= integrals.load_of_constants(means)
        removed += means
    if np.abs(vector).max() < _ROUNDING * size:  # the source was constant
        vector[:] = 0.0
    warnings = (
        _mean_warnings(coefficients, vector, removed) if model.equations.equation.source else []
    )
    return Load(vector, removed, warnings)


def _mean_warnings(coefficients: Coefficients, vector: Array, removed: Array) -> list[str]:
    """Say where the source's mean is more than the discretization could have given it."""
    integrals = coefficients.integrals
    space = integrals.space
    variation = integrals.means_of_load(np.abs(vector))
    radii = round_radius(integrals.areas, space.grid.dimension)
    large = np.flatnonzero(np.abs(removed) > error_of_means(space, radii) * variation)
    if not len(large):
        return []
    means = first_few([f"{removed[piece]:.4g}" for piece in large], 5)
    where = f" on {len(large)} of {len(removed)} pieces" if len(removed) > 1 else ""
    if coefficients.boundary.loads:
        return [
            Notice(
                Kind.IMBALANCE,
                "with no reaction and no value on the edge, the source must balance the flux "
                f"through the edge. To that end a constant was subtracted from it{where}: {means}.",
            )
        ]
    return [
        Notice(
            Kind.IMBALANCE,
            "with no reaction the source must have zero mean, so its mean was "
            f"removed{where}: {means}.",
        )
    ]


def solve(operator: Operator, matrix: Matrix, load: Load, spec: SolverSpec) -> Solution:
    coefficients = operator.coefficients
    operator.check_solvable()
    solver = LinearSolver(stationary_system(operator, matrix), spec)
    u, outcome = solver.solve(load.vector)
    density = None
    if coefficients.conserving.any():
        density = _steady_density(operator, matrix, solver)
        free_means = operator.conserving * coefficients.integrals.means_of_function(u)
        u -= operator.space.pieces.spread(free_means) * density
    if not np.isfinite(u).all():
        raise ComputationError("the solution overflows double precision. Rescale the problem.")
    return Solution(operator, u, outcome, density)


def _steady_density(operator: Operator, matrix: Matrix, solver: LinearSolver) -> Array:
    """ρ with A·ρ = 0. Where A·1 is not zero it is 1 − x, for a solution x of A·x = A·1."""
    coefficients = operator.coefficients
    integrals = coefficients.integrals
    pieces = integrals.space.pieces
    density = pieces.spread(coefficients.conserving).astype(float)
    if coefficients.convection is None and not operator.moves_constants.any():
        return density
    free = density * pieces.spread(operator.conserving)
    outflow = np.empty_like(density)
    matrix.multiply(free, outflow)
    outflow -= integrals.load_of_constants(integrals.means_of_load(outflow))  # rounding errors
    density -= free * solver.solve(outflow)[0]
    means = np.where(coefficients.conserving, integrals.means_of_function(density), 1.0)
    return density / pieces.spread(means)
