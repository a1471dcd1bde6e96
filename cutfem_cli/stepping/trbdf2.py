"""TR-BDF2, the scheme on a fixed surface: second order, L-stable, and implicit.

A step of size Δt is a trapezoidal stage to t + γ·Δt, and then a BDF2 stage to t + Δt. Both have
a = γ·Δt/2.
"""

import math

import numpy as np

from .scheme import Attempt, Step
from .stages import Dynamics, Equations, Stages

_GAMMA = 2 - math.sqrt(2)
_D = _GAMMA / 2  # the step's weights of G at its start, middle and end are w, w and d
_W = math.sqrt(2) / 4
_ERROR_WEIGHTS = (4 * _W - 1) / 3, -1 / 3, 2 * _D / 3  # these less those of a third-order formula


class TrBdf2:
    """A `Scheme`."""

    def __init__(self, equations: Equations) -> None:
        self._equations = equations

    def dynamics_at(self, time: float) -> Dynamics:
        return self._equations.dynamics

    def forget(self) -> None:
        self._equations.solver.forget()

    @np.errstate(all="ignore")
    def step(self, attempt: Attempt) -> Step:
        dynamics = self._equations.dynamics
        start, time, size = attempt.start.state, attempt.start.time, attempt.size
        stages = Stages(self._equations, _D * size, attempt.start.peak, attempt.tolerance)
        first, jacobians = stages.force(start, time)
        dynamics.layout.clear(first, dynamics.algebraic)
        stages.prepare(start, time, jacobians)

        # M·κ·(c − start) = a·G(start) + a·G(c)
        if self._equations.solver.is_exact and dynamics.is_homogeneous:  # G is known at the guess
            middle = start + stages.correction(2 * first, jacobians)
        else:
            middle = stages.solve(start, start, first, time + _GAMMA * size)
        rise = middle - start

        # M·κ·(c − base) = a·G(c)
        base = start + _W / _D * rise
        guess = start + (rise if stages.are_stiff(jacobians) else rise / _GAMMA)
        end = stages.solve(guess, base, None, time + size)
        stages.check_well_posed(end, time + size)
        if not attempt.is_controlled:
            return Step(end, stages.iterations)

        # From a·G at the start, the middle and the end. The solver filters the stiff modes out.
        second = dynamics.inertia(rise) - first
        third = dynamics.inertia(end - base)
        w1, w2, w3 = _ERROR_WEIGHTS
        error = stages.correction((w1 * first + w2 * second + w3 * third) / _D, jacobians)
        return Step(
            end, stages.iterations, stages.relative(dynamics.layout.largest(error), start, end)
        )
