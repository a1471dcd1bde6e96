"""TR-BDF2 for M·dc/dt = G(c, t) = M·R(c, t) − A·c + F(t): second order, L-stable, and implicit.

A step of size Δt is a trapezoidal stage to t + γ·Δt, and then a BDF2 stage to t + Δt. Both have the
matrix M + a·A, with a = γ·Δt/2. The rates are brought in by an iteration on the product
(M + a·A)·(I − a·∂R/∂c), whose second factor is local to a node, so no matrix ever changes with the
solution. Anderson mixing makes up for the product's error.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from cutfem_kernels.jit import Array

from ..linalg.sparse import BlockDiagonal
from .anderson import Anderson
from .reactions import Reactions, growth_outruns, solve_at_nodes

ImplicitSolve = Callable[[float, Array], int]
"""Given a and b (species, nodes), it overwrites b with (M + a·A)⁻¹·b. Returns the iterations."""

_GAMMA = 2 - math.sqrt(2)
_D = _GAMMA / 2  # the step's weights of G at its start, middle and end are w, w and d
_W = math.sqrt(2) / 4
_ERROR_WEIGHTS = (4 * _W - 1) / 3, -1 / 3, 2 * _D / 3  # these less those of a third-order formula

_MOST_ITERATIONS = 60
_DIVERGING = 10  # the growth of the change in one iteration
_NEGLIGIBLE = 1e-6  # of the largest value, which errors are never measured against less than
_NO_JACOBIAN = np.empty(0)


class StepTooLong(ArithmeticError):
    """The step failed for the reason given, and a shorter one may not."""


@dataclass(frozen=True)
class Equations:
    mass: BlockDiagonal
    """M"""
    operator: BlockDiagonal
    """A"""
    reactions: Reactions
    solve: ImplicitSolve
    inflow: Callable[[float], Array] | None = None
    """F"""


class Step:
    """One step, which is taken on construction. States are (species, nodes). Raises StepTooLong."""

    def __init__(
        self,
        equations: Equations,
        start: Array,
        time: float,
        size: float,
        peak: float,
        tolerance: float,
    ) -> None:
        """`peak` is the run's largest value so far, and `tolerance` that of the iteration."""
        self.iterations = 0
        """Of the linear solver, for all species and stages."""
        self._equations = equations
        self._reactions = equations.reactions
        self._a = _D * size
        self._peak = peak
        self._tolerance = tolerance
        self._start = start
        with np.errstate(all="ignore"):
            self._first_force, self._jacobian = self._force(start, time)
            self._check_growth(self._jacobian)
            self._rise = self._trapezoidal_stage(time + _GAMMA * size) - start
            self._base = start + _W / _D * self._rise
            self.end = self._bdf2_stage(time + size)

    def _trapezoidal_stage(self, time: float) -> Array:
        """Solve M·(c − start) = a·G(start) + a·G(c)."""
        if self._reactions.inert and self._equations.inflow is None:  # G is known at the guess
            return self._start + self._correction(2 * self._first_force, self._jacobian)
        return self._stage(self._start, self._start, self._first_force, time)

    def _bdf2_stage(self, time: float) -> Array:
        """Solve M·(c − base) = a·G(c). Stiff rates would make an extrapolated guess a wild one."""
        stiff = self._a * np.abs(self._jacobian).max(initial=0.0) > 1
        guess = self._start + (self._rise if stiff else self._rise / _GAMMA)
        return self._stage(guess, self._base, None, time)

    @np.errstate(all="ignore")
    def estimate_error(self) -> float:
        """The local error over the solution's size, with the stiff modes filtered out."""
        mass = self._equations.mass
        first = self._first_force  # a·G at the start, the middle and the end
        second = mass @ self._rise - first
        third = mass @ (self.end - self._base)
        w1, w2, w3 = _ERROR_WEIGHTS
        error = self._correction((w1 * first + w2 * second + w3 * third) / _D, self._jacobian)
        return float(np.abs(error / self._sizes(self._start, self.end)).max())

    def _stage(self, guess: Array, base: Array, known: Array | None, time: float) -> Array:
        """Solve M·(c − base) = a·G(c, time) + known."""
        state = guess
        mixer = Anderson()
        sizes = None
        previous_size = None
        for _ in range(_MOST_ITERATIONS):
            residual, jacobian = self._force(state, time, None if state is base else base - state)
            if known is not None:
                residual += known
            change = self._correction(residual, jacobian)
            if not self._reactions.coupled:  # the stage is linear
                return state + change

            if sizes is None:
                sizes = self._sizes(state, state + change)
            size = float(np.abs(change / sizes).max())
            contraction = 0.9 if previous_size is None else size / previous_size
            if self._converged(size, contraction):
                self._check_growth(jacobian)
                return state + change
            if not contraction <= _DIVERGING:
                break
            state = mixer.next(state + change, change / sizes)
            previous_size = size
        raise StepTooLong("the reaction's iteration does not converge")

    def _converged(self, change: float, contraction: float) -> bool:
        """The error that is left is the sum of all further changes, a geometric series."""
        if change <= 1e-14:
            return True
        if not contraction < 1:
            return False
        return change * max(contraction / (1 - contraction), 0.01) <= self._tolerance

    def _force(self, state: Array, time: float, lag: Array | None = None) -> tuple[Array, Array]:
        """a·G(state, time) + M·lag, and ∂R/∂c."""
        jacobian = _NO_JACOBIAN
        if not self._reactions.inert:
            rates, jacobian = self._reactions(state, time)
            lag = self._a * rates if lag is None else lag + self._a * rates
            if not np.isfinite(lag).all():
                raise StepTooLong("a rate is NaN or Inf")
        force = self._equations.operator @ state
        force *= -self._a
        if self._equations.inflow is not None:
            force += self._a * self._equations.inflow(time)
        if lag is not None:
            force += self._equations.mass @ lag
        return force, jacobian

    def _correction(self, residual: Array, jacobian: Array) -> Array:
        """(I − a·∂R/∂c)⁻¹·(M + a·A)⁻¹·residual, in place."""
        if not max(residual.max(), -residual.min()) < 1e150:
            raise StepTooLong("the values overflow")
        self.iterations += self._equations.solve(self._a, residual)
        if self._reactions.coupled:
            solve_at_nodes(jacobian, self._a, residual)
        return residual

    def _check_growth(self, jacobian: Array) -> None:
        if self._reactions.coupled and growth_outruns(jacobian, self._a):
            raise StepTooLong("the growth outruns the step")

    def _sizes(self, before: Array, after: Array) -> Array:
        """(species, 1): what errors are measured against."""
        sizes = np.maximum(np.abs(before).max(axis=1), np.abs(after).max(axis=1))[:, None]
        return sizes + max(_NEGLIGIBLE * sizes.max(), _NEGLIGIBLE * self._peak, 1e-290)
