"""How much memory a run needs, in bytes for each linear unknown. Fitted to measured peaks."""

from ..config.problem import Problem

_SOLVE = (480.0, 5_200.0, 36_000.0, 140_000.0)  # by order
_FACTOR = (1_700.0, 22_000.0, 100_000.0, 300_000.0)


def solve_bytes(problem: Problem) -> float:
    order = problem.methods[0].order
    wide = problem.equation.velocity or any(m.stabilization == "face" for m in problem.methods)
    need = _SOLVE[order - 1] + (factor_bytes(problem) if problem.solver.kind == "direct" else 0)
    return need * (1.9 if wide else 1.0) * (1.6 if len(problem.methods) > 1 else 1.0)


def factor_bytes(problem: Problem) -> float:
    return _FACTOR[problem.methods[0].order - 1]
