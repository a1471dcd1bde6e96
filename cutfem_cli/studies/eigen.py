"""`eigen`: the lowest eigenvalues and modes of −Δ_Γ."""

import dataclasses

import numpy as np

from cutfem_kernels.jit import Array

from ..config.problem import Equation, Method, Problem
from ..fem import forms
from ..fem.assembly import Assembler
from ..fem.integrals import Integrals
from ..fem.method_warnings import method_warnings
from ..fem.operator import Operator
from ..fem.space import Space
from ..formulas.parser import parse
from ..linalg.eigen import lowest_nonzero
from ..linalg.sparse import Sparse
from ..runtime.errors import InputError
from . import footprint
from .describe import describe
from .log import Log
from .result import Result
from .setup import Setup

_USUAL_COUNT = 10
_UNKNOWNS_PER_MODE = 4  # at least. The band has more unknowns than Γ_h has functions
_HIGHEST_RESOLVED = 0.4  # λ·(distance between nodes)², at ten nodes to a wavelength


def eigen(problem: Problem) -> Result:
    log = Log()
    count = problem.study.count or _USUAL_COUNT
    method = problem.single_method()
    _check_well_posed(method)
    log.warn(_left_out(problem.equation))
    problem = _laplace_beltrami(problem)

    with log.stage("geometry"):
        setup = Setup.of(problem)
        grid = setup.grid(footprint.eigen_bytes(problem, count))
        space, about_grid = setup.space(grid)
        _check_count(count, space.size // _UNKNOWNS_PER_MODE)

    with log.stage("assemble"):
        operator = Operator.of(setup.coefficients(space), method)
        log.warn(about_grid + method_warnings(operator))
        matrix = operator.matrix()
        mass = Assembler(space).matrix([forms.mass()])

    with log.stage("solve"):
        values, modes = _lowest(matrix, mass, operator.coefficients.integrals, count)
        _check_count(count, len(values))
        log.warn(_unresolved(space, values[-1]))

    summary = describe(operator)
    if problem.study.normalize:  # by what has the unit of a length squared
        values = [value * summary["area"] ** (2 / (grid.dimension - 1)) for value in values]
    summary |= {"normalized": problem.study.normalize, "eigenvalues": values}
    config = setup.resolved(grid, operator.method, count=count).as_dict()
    functions = {f"mode_{k}": [mode] for k, mode in enumerate(modes)}
    return Result("eigen", config, summary | log.entries(), space, functions)


def _check_well_posed(method: Method) -> None:
    if method.tau == 0 and (method.form == "tangential" or method.order > 1):
        raise method.place.error(
            "without stabilization the eigenproblem is ill-posed: functions that vanish on the "
            "surface are in the kernel of both matrices. Use a stabilization with τ > 0."
        )


def _left_out(equation: Equation) -> list[str]:
    if equation.diffusion.expr.number == 1 and not equation.velocity:
        return []
    return [
        "these are the eigenvalues of the Laplace-Beltrami operator: "
        "diffusion and velocity are left out."
    ]


def _laplace_beltrami(problem: Problem) -> Problem:
    """The spectrum is a property of the surface alone, so the problem's equation plays no part."""
    place = problem.equation.place
    equation = Equation(place, diffusion=parse("1", {}, place), reaction=parse("0", {}, place))
    return dataclasses.replace(problem, equation=equation, time=None, fields={})


def _check_count(count: int, most: int) -> None:
    if count > most:
        raise InputError(
            f"--count: this grid holds about {most} modes, not {count}. Ask for fewer, "
            "or use more cells."
        )


def _lowest(
    matrix: Sparse, mass: Sparse, integrals: Integrals, count: int
) -> tuple[list[float], list[Array]]:
    """Eigenvalues, and modes that are orthonormal in L²(Γ_h).

    The first are known: the constant on each piece, from the largest piece down.
    """
    space = integrals.space
    by_size = np.argsort(-integrals.areas, kind="stable")[:count]
    modes = [(space.pieces.labels == piece) / np.sqrt(integrals.areas[piece]) for piece in by_size]
    values = [0.0] * len(modes)
    if count > len(modes):
        shift = space.mesh.radius**-2  # about the size of the lowest eigenvalues
        found, vectors = lowest_nonzero(
            matrix, mass, space.unknowns.keys, space.pieces, count - len(modes), shift
        )
        values += found.tolist()
        modes += [_signed(vector, integrals) for vector in vectors.T]
    return values, modes


def _signed(mode: Array, integrals: Integrals) -> Array:
    """A mode's sign is free: take the one with the positive third moment."""
    third_moment = (integrals.of_basis * mode * mode * mode).sum()
    return mode * (1.0 if third_moment >= 0 else -1.0)


def _unresolved(space: Space, highest: float) -> list[str]:
    if highest * (space.grid.spacing / space.order) ** 2 <= _HIGHEST_RESOLVED:
        return []
    return [
        "the highest modes have under ten nodes to a wavelength, and are inaccurate. "
        "Use more cells."
    ]
