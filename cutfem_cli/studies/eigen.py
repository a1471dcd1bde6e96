"""`eigen`: the lowest eigenvalues and modes of −Δ_Γ."""

import dataclasses
import functools
import math
from dataclasses import dataclass

import numpy as np

from cutfem_kernels.jit import Array

from ..config.problem import Equation, Method, Problem
from ..fem import forms
from ..fem.assembly import Assembler
from ..fem.coefficients import Coefficients
from ..fem.integrals import Integrals
from ..fem.method_warnings import method_warnings
from ..fem.operator import Operator
from ..fem.space import Space
from ..formulas.graph import variables
from ..formulas.parser import parse
from ..geometry.domain import Domain
from ..geometry.grid import Grid
from ..linalg.eigen import lowest_nonzero
from ..linalg.sparse import Sparse
from ..runtime.errors import InputError
from . import footprint
from .accuracy import Ladder
from .describe import describe
from .extrapolation import Expectation
from .log import Log
from .result import Result
from .setup import Setup

_USUAL_COUNT = 10
_UNKNOWNS_PER_MODE = 4  # at least. The band has more unknowns than Γ_h has functions
_ENOUGH_PER_MODE = {2: 40, 3: 200}  # unknowns, by dimension
_BEST_RATES = {1: 2, 2: 4, 3: 4, 4: 6}  # by order. At even ones, Γ_h errs as much in as out
_HIGHEST_RESOLVED = 0.4  # λ·(distance between nodes)², at ten nodes to a wavelength


@dataclass(frozen=True)
class _Spectrum:
    """The answer on one grid."""

    operator: Operator
    values: list[float]
    modes: list[Array]
    warnings: list[str]


def eigen(problem: Problem) -> Result:
    log = Log()
    count = problem.study.count or _USUAL_COUNT
    _check_well_posed(problem.single_method())
    log.warn(_left_out(problem.equation))
    problem = _laplace_beltrami(problem)

    with log.stage("geometry"):
        setup = Setup.of(problem)
        first = _first_grid(setup.domain, count)
    compute = functools.partial(_spectrum_on, setup, log, count)
    expected = Expectation(_BEST_RATES[problem.order])
    ladder = Ladder(
        setup.domain, compute, _difference, expected, footprint.eigen_bytes(problem, count)
    )
    refined = ladder.climb(first)
    spectrum = refined.answer
    log.warn(spectrum.warnings + refined.warnings)

    space = spectrum.operator.space
    summary = describe(spectrum.operator)
    values = spectrum.values
    if problem.study.normalize:  # by what has the unit of a length squared
        values = [value * summary["area"] ** (2 / (space.grid.dimension - 1)) for value in values]
    summary |= {"normalized": problem.study.normalize, "eigenvalues": values}
    summary["estimated_error"] = refined.estimate
    config = setup.resolved(space.grid, spectrum.operator.method, count=count).as_dict()
    functions = {f"mode_{k}": [mode] for k, mode in enumerate(spectrum.modes)}
    return Result("eigen", config, summary | log.entries(), space, functions)


def _first_grid(domain: Domain, count: int) -> Grid:
    """An automatic one is fine enough for the coarser grids of the estimate to hold the modes."""
    grid = domain.grid(domain.order)
    if domain.spec.is_fixed:
        return grid
    unknowns = domain.estimate_unknowns(grid) * domain.order ** (grid.dimension - 1)
    growth = (_ENOUGH_PER_MODE[grid.dimension] * count / unknowns) ** (1 / (grid.dimension - 1))
    return Grid.covering(domain.box, math.ceil(grid.cells * max(growth, 1.0)))


def _spectrum_on(setup: Setup, log: Log, count: int, grid: Grid) -> _Spectrum:
    is_fixed = setup.problem.grid.is_fixed
    with log.stage("geometry"):
        space, warnings = setup.space(grid, error_is_estimated=not is_fixed)
        _check_count(count, space.size // _UNKNOWNS_PER_MODE)

    with log.stage("assemble"):
        operator = Operator.of(setup.coefficients(space), setup.problem.single_method())
        warnings += method_warnings(operator)
        matrix = operator.matrix()
        mass = Assembler(space).matrix([forms.mass()])

    with log.stage("solve"):
        values, modes = _lowest(matrix, mass, operator.coefficients, count)
        _check_count(count, len(values))
    if is_fixed:
        warnings += _unresolved(space, values[-1])
    return _Spectrum(operator, values, modes, warnings)


def _difference(coarse: _Spectrum, fine: _Spectrum) -> float:
    """That of the worst eigenvalue. One that is zero on the finer grid alone is all wrong."""
    pairs = zip(coarse.values, fine.values, strict=True)
    return max(abs(a - b) / (b or a) if a != b else 0.0 for a, b in pairs)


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
    """The spectrum belongs to the surface and the kinds of its edges, and not to any data."""
    place = problem.equation.place
    zero = parse("0", {}, place)
    equation = Equation(place, diffusion=parse("1", {}, place), reaction=zero)
    boundary = tuple(
        dataclasses.replace(
            entry, value=zero if entry.value else None, flux=None if entry.value else zero
        )
        for entry in problem.boundary
        if entry.species is None
    )
    comparisons = [
        *problem.surface.where,
        *(each for entry in boundary for each in entry.where or ()),
    ]
    formulas = [each.formula for each in comparisons] + [
        entry.transfer or zero for entry in boundary
    ]
    used = variables(*(formula.expr for formula in formulas))
    fields = {name: spec for name, spec in problem.fields.items() if name in used}
    return dataclasses.replace(
        problem, equation=equation, time=None, fields=fields, boundary=boundary
    )


def _check_count(count: int, most: int) -> None:
    if count > most:
        raise InputError(
            f"--count: this grid holds about {most} modes, not {count}. Ask for fewer, "
            "or use more cells."
        )


def _lowest(
    matrix: Sparse, mass: Sparse, coefficients: Coefficients, count: int
) -> tuple[list[float], list[Array]]:
    """Eigenvalues, and modes that are orthonormal in L²(Γ_h).

    The first are known: the constant on each piece whose edge lets it be, from the largest down.
    """
    integrals = coefficients.integrals
    space = integrals.space
    free = coefficients.conserving
    by_size = np.argsort(-integrals.areas, kind="stable")
    by_size = by_size[free[by_size]][:count]
    modes = [(space.pieces.labels == piece) / np.sqrt(integrals.areas[piece]) for piece in by_size]
    values = [0.0] * len(modes)
    if count > len(modes):
        shift = space.mesh.radius**-2  # about the size of the lowest eigenvalues
        found, vectors = lowest_nonzero(
            matrix, mass, space.unknowns.keys, space.pieces, free, count - len(modes), shift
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
