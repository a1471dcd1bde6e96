"""How much memory a run needs, in bytes for each linear unknown. Fitted to measured peaks."""

from ..config.names import TIME
from ..config.problem import Problem
from ..fem.coupling import groups_of, transport_formulas
from ..fem.stabilization import stabilization_of
from ..formulas.graph import variables
from ..formulas.parser import Formula
from ..linalg.lanczos import basis_size
from ..linalg.lu import RELATIVE_SIZE

_STENCIL = 310.0
# By order
_UNKNOWNS = {1: 1.0, 2: 5.9, 3: 17.6, 4: 39.0}
_ITERATIVE = {1: 440.0, 2: 2_900.0, 3: 11_800.0, 4: 37_000.0}
_FACTOR = {1: 1_300.0, 2: 11_000.0, 3: 43_000.0, 4: 115_000.0}
_KEPT_POINTS = {1: 2_000.0, 2: 33_000.0, 3: 130_000.0, 4: 280_000.0}


def _has_face_terms(problem: Problem) -> bool:
    """They make rows longer and separators thicker."""
    equation = problem.equation
    flows = equation.velocity or any(species.velocity for species in equation.species.values())
    return bool(flows) or any(
        stabilization_of(method).couples_neighbours for method in problem.methods
    )


def _iterative_bytes(problem: Problem) -> float:
    need = _ITERATIVE[problem.order]
    if _has_face_terms(problem):
        need *= 1.4
    if len(problem.methods) > 1:  # the parts of their matrices are kept
        need *= 1.6
    return need


def direct_bytes(problem: Problem) -> float:
    return _iterative_bytes(problem) + _factor_bytes(problem)


def _factor_bytes(problem: Problem) -> float:
    return _FACTOR[problem.order] * (2.0 if _has_face_terms(problem) else 1.0)


def _coupled_bytes(problem: Problem, species: int) -> float:
    """For so many species in one matrix, which is factorized."""
    matrices = 0.8 * _iterative_bytes(problem)
    return species**2 * (RELATIVE_SIZE * _factor_bytes(problem) + matrices)


def _kept_points_bytes(problem: Problem) -> float:
    equation = problem.equation
    used = variables(
        *(each for name in equation.species for each in transport_formulas(equation, name))
    )
    return _KEPT_POINTS[problem.order] if used & {TIME, *equation.species} else 0.0


def _sparse_bytes(problem: Problem) -> float:
    """`auto` factorizes only where the factor fits."""
    return direct_bytes(problem) if problem.solver.kind == "direct" else _iterative_bytes(problem)


def solve_bytes(problem: Problem) -> float:
    if count := len(problem.equation.species):
        return _species_bytes(problem) + _coupled_bytes(problem, count)
    return _STENCIL if _is_stencil(problem) else _sparse_bytes(problem)


def _is_stencil(problem: Problem) -> bool:
    """Whether the matrix is stored as one."""
    is_plain = problem.order == 1 and len(problem.methods) == 1 and not _has_face_terms(problem)
    is_whole_level_set = isinstance(problem.surface.shape, Formula) and not problem.surface.where
    return is_plain and is_whole_level_set and problem.solver.kind not in ("direct", "ilu")


def solve_effort(problem: Problem) -> float:
    """The time for a byte of `solve_bytes`, over that of multigrid at order 1."""
    if problem.equation.species:  # a factorization for each step of Newton's
        return 3.0
    if problem.equation.velocity:  # `ilu`, on one thread
        return 8.0
    return 1.0 if problem.order == 1 else 3.0


def matrices_bytes(problem: Problem) -> float:
    return 2.5 * _sparse_bytes(problem)


def eigen_bytes(problem: Problem, count: int) -> float:
    vectors = basis_size(count) + 2 * count
    return direct_bytes(problem) + 8 * vectors * _UNKNOWNS[problem.order]


def evolve_bytes(problem: Problem) -> float:
    coupled = [group for group in groups_of(problem.equation) if not group.is_plain]
    factors = sum(_coupled_bytes(problem, len(group.members)) for group in coupled)
    return _species_bytes(problem) + factors


def _species_bytes(problem: Problem) -> float:
    matrices = _sparse_bytes(problem) * (2 + len(problem.equation.species))
    return matrices + _kept_points_bytes(problem)
