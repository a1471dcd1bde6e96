"""How much memory a run needs, in bytes for each linear unknown. Fitted to measured peaks."""

from ..config.problem import Problem

# By order
_NODES = (1.0, 5.9, 17.6, 39.0)
_ITERATIVE = (430.0, 4_000.0, 20_000.0, 65_000.0)
_FACTOR = (1_500.0, 14_000.0, 55_000.0, 140_000.0)


def _width(problem: Problem) -> float:
    """Face terms nearly double a row, and the separators."""
    faces = problem.equation.velocity or any(m.stabilization == "face" for m in problem.methods)
    return 1.9 if faces else 1.0


def _iterative(problem: Problem) -> float:
    shared = 1.6 if len(problem.methods) > 1 else 1.0
    return _ITERATIVE[problem.methods[0].order - 1] * _width(problem) * shared


def _factor(problem: Problem) -> float:
    return _FACTOR[problem.methods[0].order - 1] * _width(problem) ** 2


def direct_bytes(problem: Problem) -> float:
    return _iterative(problem) + _factor(problem)


def solve_bytes(problem: Problem) -> float:
    """`auto` factorizes only where the factor fits."""
    return direct_bytes(problem) if problem.solver.kind == "direct" else _iterative(problem)


def eigen_bytes(problem: Problem, vectors: int) -> float:
    return direct_bytes(problem) + 8 * vectors * _NODES[problem.methods[0].order - 1]


def evolve_bytes(problem: Problem) -> float:
    return solve_bytes(problem) * (1.5 + len(problem.equation.species))
