"""The values at the start of the species that have no capacity."""

import numpy as np

from cutfem_kernels.jit import Array

from ...config.problem import Equation, SolverSpec
from ...runtime.errors import ComputationError
from ...stepping.newton import Steps, find_root
from .balance import Balance, some_states
from .dynamics import Dynamics


def consistent_start(
    dynamics: Dynamics, equation: Equation, guess: Array, spec: SolverSpec
) -> Array:
    """With those solved for. One that has no `initial` starts from 0, or else from 1."""
    species = list(equation.species.values())
    algebraic = np.flatnonzero(dynamics.algebraic).tolist()
    _check_determined(dynamics, equation, algebraic, guess)
    balance = Balance(dynamics, None, algebraic, guess, dynamics.free_means, spec)
    unknown = [
        not (species[k].initial or species[k].exact or k in dynamics.potentials) for k in algebraic
    ]
    for value in (0.0, 1.0) if any(unknown) else (0.0,):
        start = dynamics.layout.take(guess, algebraic).copy()
        for values, is_unknown in zip(balance.layout.split(start), unknown, strict=True):
            values += value * is_unknown
        root = find_root(balance, start, Steps(first=0.0, slowest=1.0, longest=1.0), spec.tolerance)
        if root.converged:
            return balance.whole(root.state)
    if not np.isfinite(root.residuals[0]):  # the caller names the formula
        return balance.whole(start)
    names = ", ".join(name for name, each in equation.species.items() if each.is_algebraic)
    raise ComputationError(
        f"Newton's method found no values at t = 0 for {names}, with no capacity: the residual "
        f"is {root.relative_residuals(0.0)[-1]:.2e}. Check that the equation has a solution, or "
        "give an 'initial' as a first guess."
    )


def _check_determined(
    dynamics: Dynamics, equation: Equation, algebraic: list[int], guess: Array
) -> None:
    """Refuse algebraic equations whose total does not depend on the algebraic species."""
    others = [k for k in algebraic if k not in dynamics.potentials]
    totals = dynamics.totals_kept(others, some_states(dynamics, guess), 0.0, by=algebraic)
    for pools, weights in totals.rows():
        name = list(equation.species)[dynamics.pools.species[pools[np.abs(weights).argmax()]]]
        raise equation.species[name].place.error(
            f"{name} has no capacity, and the equations without one do not determine it. "
            f"Give it a capacity, or a rate that depends on it, such as '… - {name}'."
        )
