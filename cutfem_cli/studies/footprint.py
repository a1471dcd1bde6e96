"""How much memory a run needs. Fitted to measured peaks.

The numbers are bytes for each linear unknown of the surface, or for each node of a bulk.
"""

import math
from collections.abc import Iterable

from ..config.problem import Problem
from ..config.specs import Equation, is_zero
from ..equations.stabilization import stabilization_of
from ..equations.system import Equations
from ..fem.operators.systems import factorizes_coupled
from ..formulas.parser import Formula
from ..geometry.needs import Need
from ..linalg.lanczos import basis_size
from ..linalg.lu import RELATIVE_SIZE

_STENCIL = 310.0
_BULKS_IN_MOTION = 4.0  # times a steady state's memory, as the models of three times are held
_MOTION = 1_500.0  # the surface before, and the transfer from it
# By order
_UNKNOWNS = {1: 1.0, 2: 5.9, 3: 17.6, 4: 39.0}
_ITERATIVE = {1: 440.0, 2: 2_900.0, 3: 11_800.0, 4: 37_000.0}
_FACTOR = {1: 1_300.0, 2: 11_000.0, 3: 43_000.0, 4: 115_000.0}
_KEPT_POINTS = {1: 2_000.0, 2: 33_000.0, 3: 130_000.0, 4: 280_000.0}
# With a bulk. The first two are for the surface's unknowns
_BAND = {1: 750.0, 2: 8_000.0}
_NITSCHE = {1: 6_500.0, 2: 30_000.0}
_BULK_VECTORS = 220.0
_BULK_ROWS = {1: 200.0, 2: 2_000.0}
_KEPT_IN_BULK = {1: 3_000.0, 2: 60_000.0}
_BULK_FACTOR = {1: 130.0, 2: 2_400.0}

# The time of a step for a byte, over that of a whole stationary solve
_PLAIN_STEP = 0.009
_COUPLED_STEP = 0.015
_STEP_IN_MOTION = 0.06
_STEP_WITH_A_BULK = 0.08
_ITERATIONS = 2.0  # how much longer it takes if it is not linear
_USUAL_STEPS = 100
_FEWEST_STEPS = 10  # what a run with none costs as much as


def _equations(problem: Problem) -> Equations:
    return Equations.of(problem.equation, problem.boundary, None, problem.fields)


def _flows(problem: Problem) -> bool:
    equation = problem.equation
    return bool(equation.velocity or any(each.velocity for each in equation.species.values()))


def _has_face_terms(problem: Problem) -> bool:
    """They make rows longer and separators thicker."""
    return _flows(problem) or any(
        stabilization_of(method).couples_neighbours for method in problem.methods
    )


def _iterative_bytes(problem: Problem) -> float:
    need = _ITERATIVE[problem.order]
    if _has_face_terms(problem):
        need *= 1.4
    if len(problem.methods) > 1:  # the parts of their matrices are kept
        need *= 1.6
    return need


def _direct_bytes(problem: Problem) -> float:
    return _iterative_bytes(problem) + _factor_bytes(problem)


def _factor_bytes(problem: Problem) -> float:
    return _FACTOR[problem.order] * (2.0 if _has_face_terms(problem) else 1.0)


def _coupled_bytes(problem: Problem, species: int) -> float:
    """For so many species in one matrix, on a grid that is so fine that memory matters."""
    matrices = 0.8 * _iterative_bytes(problem)
    large = math.inf, problem.order, problem.grid.dimension
    if not (factorizes_coupled(problem.solver, False, *large) or _flows(problem)):
        return species**2 * matrices / 2
    return species**2 * (RELATIVE_SIZE * _factor_bytes(problem) + matrices)


def _changes(equations: Equations, names: Iterable[str]) -> bool:
    """Whether the transport of these species does."""
    return any(equations.in_transport[name] for name in names)


def _sparse_bytes(problem: Problem) -> float:
    """`auto` factorizes only where the factor fits."""
    return _direct_bytes(problem) if problem.solver.kind == "direct" else _iterative_bytes(problem)


def to_solve(problem: Problem) -> Need:
    if problem.equation.is_mixed:
        large = math.inf, problem.order, problem.grid.dimension
        return _with_bulk(problem, factorizes_coupled(problem.solver, True, *large))
    if count := len(problem.equation.species):
        return Need(_species_bytes(problem) + _coupled_bytes(problem, count))
    return Need(_STENCIL if _is_stencil(problem) else _sparse_bytes(problem))


def to_factorize(problem: Problem) -> Need:
    if problem.equation.is_mixed:
        return _with_bulk(problem, factorized=True)
    return Need(_direct_bytes(problem))


def _meeting_at(equation: Equation, surface: str) -> list[str]:
    """The species on it, and in the regions that it bounds."""
    bounded = [name for name, spec in equation.anatomy.regions.items() if surface in spec.sides]
    return [name for region in [surface, *bounded] for name in equation.names_in(region)]


def _with_bulk(problem: Problem, factorized: bool) -> Need:
    equation = problem.equation
    equations = _equations(problem)
    order, dimension = problem.order, problem.grid.dimension
    count = max(len(_meeting_at(equation, surface)) for surface in problem.surfaces)
    surface = _BAND[order] * (count + count**2 / 2)
    if any(species.value for species in equation.species.values()):
        surface += _NITSCHE[order]
    on_surface = [equation.species[name] for name in equation.on_surfaces]
    on_one = max(len(equation.names_in(surface)) for surface in problem.surfaces)
    is_immobile = any(is_zero(species.diffusion) for species in on_surface)
    if factorized or is_immobile:  # the smoother factorizes those too
        surface += RELATIVE_SIZE * _FACTOR[order] * on_one**2
    bulks, factors, varying = {}, {}, equations.varying_bulks
    for side in equation.bulks:
        names = equation.names_in(side)
        rows = _BULK_ROWS[order] * (2 if any(map(equation.velocity_of, names)) else 1)
        bulks[side] = _BULK_VECTORS * len(names) * order**dimension
        if side in varying or (order, dimension) != (1, 3):
            bulks[side] += rows * (3 + len(names) + len(names) ** 2)
        elif not equations.has_constant_slopes(side):
            bulks[side] += rows * len(names) ** 2
        if _changes(equations, names) or equations.varies_in_space(side):
            bulks[side] += _KEPT_IN_BULK[order]
        if dimension == 2:
            bulks[side] += RELATIVE_SIZE * _FACTOR[order] * len(names) ** 2
        elif factorized:
            factors[side] = RELATIVE_SIZE * _BULK_FACTOR[order] * len(names) ** 2
    return Need(surface, bulks, factors)


def _is_stencil(problem: Problem) -> bool:
    """Whether the matrix is stored as one."""
    is_plain = problem.order == 1 and len(problem.methods) == 1 and not _has_face_terms(problem)
    is_whole_level_set = isinstance(problem.surface.shape, Formula) and not problem.surface.where
    return is_plain and is_whole_level_set and problem.solver.kind not in ("direct", "ilu")


def solve_effort(problem: Problem) -> float:
    """The time for a byte of `to_solve`, over that of multigrid at order 1."""
    if problem.equation.bulks:
        return 2.0
    if problem.equation.species:  # a factorization for each step of Newton's
        return 3.0
    if problem.equation.velocity:  # `ilu`
        return 6.0
    return 1.0 if problem.order == 1 else 3.0


def evolve_effort(problem: Problem, steps: int | None) -> float:
    """The same for `to_evolve`, with so many steps, or with the usual number."""
    equations = _equations(problem)
    subsystems = [each for group in equations.groups for each in group.subsystems]
    if problem.surface.moves:
        of_a_step = _STEP_IN_MOTION
    elif problem.equation.bulks:
        of_a_step = _STEP_WITH_A_BULK
    elif all(each.is_plain for each in subsystems):
        of_a_step = _PLAIN_STEP
    else:
        of_a_step = _COUPLED_STEP
    iterations = 1 if equations.is_linear else _ITERATIONS
    effort = 1 + of_a_step * iterations * (
        _USUAL_STEPS if steps is None else max(steps, _FEWEST_STEPS)
    )
    return effort if problem.order == 1 else 2 * effort


def for_matrices(problem: Problem) -> Need:
    if problem.equation.bulks:  # every row of a bulk is written out, in four matrices
        rows = _BULK_ROWS[problem.order] * 12
        sides = problem.equation.bulks
        bulks = {side: rows * len(problem.equation.names_in(side)) ** 2 for side in sides}
        return Need(2.5 * to_solve(problem).surface, bulks)
    return Need(2.5 * _sparse_bytes(problem) * max(len(problem.equation.species), 1) ** 2)


def for_modes(problem: Problem, count: int, region: str) -> Need:
    order, dimension = problem.order, problem.grid.dimension
    vectors = basis_size(count) + 2 * count
    if region in problem.surfaces:
        return Need(_direct_bytes(problem) + 8 * vectors * _UNKNOWNS[order])
    surface = _BAND[order] + _NITSCHE[order] * problem.study.dirichlet
    each = 8 * vectors * order**dimension + 4 * _BULK_ROWS[order]
    if dimension == 2:
        return Need(surface, {region: each + _FACTOR[order]})
    return Need(surface, {region: each}, {region: _BULK_FACTOR[order]})


def to_evolve(problem: Problem) -> Need:
    if problem.equation.is_mixed:
        return to_solve(problem).times(_BULKS_IN_MOTION if problem.surface.moves else 1.3)
    subsystems = [each for group in _equations(problem).groups for each in group.subsystems]
    factors = sum(
        _coupled_bytes(problem, len(each.names)) for each in subsystems if not each.is_plain
    )
    at_one_time = _species_bytes(problem) + factors
    return Need(at_one_time + _MOTION + factors if problem.surface.moves else at_one_time)


def _species_bytes(problem: Problem) -> float:
    matrices = _sparse_bytes(problem) * (2 + len(problem.equation.species))
    changes = _changes(_equations(problem), problem.equation.species)
    return matrices + _KEPT_POINTS[problem.order] * changes
