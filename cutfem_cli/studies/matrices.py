"""A stationary problem's matrices, for use elsewhere."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from cutfem_kernels.jit import Array

from ..config.problem import Problem
from ..fem.assembly.assembler import Assembler
from ..fem.diagnostics.method_warnings import method_warnings
from ..fem.forms import bilinear
from ..fem.model.stationary import assemble_load
from ..runtime.errors import warn
from . import footprint
from .log import Log
from .setup import Setup
from .solve import solve_accurately

if TYPE_CHECKING:
    import scipy.sparse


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
    """With the edge's data, and less its mean where u is not unique. None with no source."""
    nodes: Array
    """(unknowns, 3). In the plane, z is 0."""


def matrices(problem: Problem) -> Matrices:
    problem.single_method()
    setup = Setup.of(problem)
    setup.check_stationary(needs_source=False)
    equation = problem.equation
    has_source = bool(equation.source or equation.exact)
    grid = setup.domain.grid(problem.order)
    if has_source and not problem.grid.is_fixed:  # they are to be the matrices of `solve`
        setup, refined = solve_accurately(setup, Log())
        problem, grid = setup.problem, refined.answer.space.grid
    setup.domain.check_size(grid, footprint.for_matrices(problem))
    space, about_grid = setup.space(grid)
    model = setup.model(space)
    (operator,) = model.operators
    for message in about_grid + method_warnings(operator):
        warn(message)

    load = None
    if has_source:
        load = assemble_load(model).vector
    assembler = Assembler(space)
    return Matrices(
        system=operator.matrix().to_scipy(),
        stiffness=assembler.matrix(operator.stiffness_terms()).to_scipy(),
        mass=assembler.matrix([bilinear.mass()]).to_scipy(),
        stabilization=assembler.matrix(operator.stabilization_terms()).to_scipy(),
        load=load,
        nodes=np.ascontiguousarray(space.node_points().T),
    )
