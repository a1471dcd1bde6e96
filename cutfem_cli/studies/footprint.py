"""How much memory a run needs, in bytes for each linear unknown. Fitted to measured peaks."""

from ..config.problem import Problem
from ..fem.stabilization import stabilization_of
from ..formulas.parser import Formula
from ..linalg.lanczos import basis_size

_STENCIL = 310.0
# By order
_UNKNOWNS = {1: 1.0, 2: 5.9, 3: 17.6, 4: 39.0}
_ITERATIVE = {1: 440.0, 2: 2_900.0, 3: 11_800.0, 4: 37_000.0}
_FACTOR = {1: 1_300.0, 2: 11_000.0, 3: 43_000.0, 4: 115_000.0}


def _has_face_terms(problem: Problem) -> bool:
    """They make rows longer and separators thicker."""
    return bool(problem.equation.velocity) or any(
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
    factor = _FACTOR[problem.order] * (2.0 if _has_face_terms(problem) else 1.0)
    return _iterative_bytes(problem) + factor


def _sparse_bytes(problem: Problem) -> float:
    """`auto` factorizes only where the factor fits."""
    return direct_bytes(problem) if problem.solver.kind == "direct" else _iterative_bytes(problem)


def solve_bytes(problem: Problem) -> float:
    return _STENCIL if _is_stencil(problem) else _sparse_bytes(problem)


def _is_stencil(problem: Problem) -> bool:
    """Whether the matrix is stored as one."""
    is_plain = problem.order == 1 and len(problem.methods) == 1 and not _has_face_terms(problem)
    is_whole_level_set = isinstance(problem.surface.shape, Formula) and not problem.surface.where
    return is_plain and is_whole_level_set and problem.solver.kind not in ("direct", "ilu")


def solve_effort(problem: Problem) -> float:
    """The time for a byte of `solve_bytes`, over that of multigrid at order 1."""
    if problem.equation.velocity:  # `ilu` or SuperLU, on one thread
        return 8.0
    return 1.0 if problem.order == 1 else 3.0


def matrices_bytes(problem: Problem) -> float:
    return 2.5 * _sparse_bytes(problem)


def eigen_bytes(problem: Problem, count: int) -> float:
    vectors = basis_size(count) + 2 * count
    return direct_bytes(problem) + 8 * vectors * _UNKNOWNS[problem.order]


def evolve_bytes(problem: Problem) -> float:
    return _sparse_bytes(problem) * (2 + len(problem.equation.species))
