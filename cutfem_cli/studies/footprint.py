"""How much memory a run needs, in bytes for each linear unknown. Fitted to measured peaks."""

from ..config.problem import Problem

# By order
_NODES = (1.0, 5.9, 17.6, 39.0)
_ITERATIVE = (440.0, 2_900.0, 11_800.0, 37_000.0)
_FACTOR = (1_300.0, 11_000.0, 43_000.0, 115_000.0)


def _has_faces(problem: Problem) -> bool:
    """Face terms make rows longer and separators thicker."""
    return bool(problem.equation.velocity) or any(
        m.stabilization == "face" for m in problem.methods
    )


def _iterative(problem: Problem) -> float:
    shared = 1.6 if len(problem.methods) > 1 else 1.0
    return _ITERATIVE[problem.methods[0].order - 1] * (1.4 if _has_faces(problem) else 1.0) * shared


def _factor(problem: Problem) -> float:
    return _FACTOR[problem.methods[0].order - 1] * (2.0 if _has_faces(problem) else 1.0)


def direct_bytes(problem: Problem) -> float:
    return _iterative(problem) + _factor(problem)


def solve_bytes(problem: Problem) -> float:
    """`auto` factorizes only where the factor fits."""
    return direct_bytes(problem) if problem.solver.kind == "direct" else _iterative(problem)


def eigen_bytes(problem: Problem, vectors: int) -> float:
    return direct_bytes(problem) + 8 * vectors * _NODES[problem.methods[0].order - 1]


def evolve_bytes(problem: Problem) -> float:
    return solve_bytes(problem) * (2 + len(problem.equation.species))
