"""TR-BDF2 for M·κ·dc/dt = G(c, t) = M·R(c, t) − T(c, t): second order, L-stable, and implicit.

A step of size Δt is a trapezoidal stage to t + γ·Δt, and then a BDF2 stage to t + Δt. Both have the
Jacobian M·κ − a·∂G/∂c, with a = γ·Δt/2. Each is solved by an iteration on a matrix that is close to
that, and Anderson mixing makes up for the difference. For a species whose capacity κ is 0, each
stage makes G zero.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from cutfem_kernels.jit import Array

from .anderson import Anderson
from .reactions import FASTEST, Reactions, growth_outruns, per_capacity

_GAMMA = 2 - math.sqrt(2)
_D = _GAMMA / 2  # the step's weights of G at its start, middle and end are w, w and d
_W = math.sqrt(2) / 4
_ERROR_WEIGHTS = (4 * _W - 1) / 3, -1 / 3, 2 * _D / 3  # these less those of a third-order formula

_MOST_ITERATIONS = 60
_DIVERGING = 10  # the growth of the change in one iteration
_NEGLIGIBLE = 1e-6  # of the largest value, which errors are never measured against less than
_NEGLIGIBLE_IF_ALGEBRAIC = 1e-3  # such a species may be a small difference of the others
_PATIENCE = 6  # iterations on a matrix that lags, which cost about as much as a new one
_MOST_RENEWALS = 3  # of that matrix, in one stage
_NO_JACOBIAN = np.empty(0)


class StepTooLong(ArithmeticError):
    """The step failed for the reason given, and a shorter one may not."""


class IllPosed(StepTooLong):
    """The step ends in a state from which the equations cannot go on."""


class Transport(Protocol):
    has_load: bool
    """T(0, t) is not zero."""

    def __call__(self, state: Array, time: float, /) -> Array:
        """T"""


class ImplicitSolver(Protocol):
    """Solves with a matrix that is close to M·κ − a·∂G/∂c."""

    is_exact: bool
    """T is linear and fixed, and only the rates make the matrix differ from that."""
    lags: bool
    """It keeps a part of the matrix that depends on the time or the state."""

    def prepare(self, a: float, state: Array, time: float) -> None:
        """Make what it does not have for this a."""

    def forget(self) -> None:
        """Drop the part that lags."""

    def solve(self, a: float, b: Array, jacobian: Array) -> int:
        """In place, given the present κ⁻¹·∂R/∂c. Returns the iterations."""


@dataclass(frozen=True)
class Equations:
    times_mass: Callable[[Array], Array]
    capacities: Array
    """κ: (species, nodes) or (species, 1)."""
    reactions: Reactions
    transport: Transport
    solver: ImplicitSolver
    fault: Callable[[Array, float], str | None] | None = None
    """Why the equations are ill-posed at a state and a time, if they are."""
    growth: Callable[[Array, float], float] | None = None
    """The largest |λ| of a growing mode that needs transport to grow."""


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
        self._solver = equations.solver
        self._algebraic = ~equations.capacities.any(axis=1)
        self._a = _D * size
        self._peak = peak
        self._tolerance = tolerance
        self._start = start
        with np.errstate(all="ignore"):
            self._first_force, self._jacobian = self._force(start, time)
            self._first_force[self._algebraic] = 0.0
            self._check_growth(self._jacobian)
            if equations.growth and self._a * equations.growth(start, time) > FASTEST:
                raise StepTooLong("the growth outruns the step")
            self._solver.prepare(self._a, start, time)
            self._rise = self._trapezoidal_stage(time + _GAMMA * size) - start
            self._base = start + _W / _D * self._rise
            self.end = self._bdf2_stage(time + size)
            self._check_well_posed(self.end, time + size)

    def _trapezoidal_stage(self, time: float) -> Array:
        """Solve M·κ·(c − start) = a·G(start) + a·G(c)."""
        is_fixed = self._solver.is_exact and not self._equations.transport.has_load
        if is_fixed and self._reactions.inert:  # G is known at the guess
            return self._start + self._correction(2 * self._first_force, self._jacobian)
        return self._stage(self._start, self._start, self._first_force, time)

    def _bdf2_stage(self, time: float) -> Array:
        """Solve M·κ·(c − base) = a·G(c). Stiff rates would make an extrapolated guess wild."""
        stiff = self._a * np.abs(self._jacobian).max(initial=0.0) > 1
        guess = self._start + (self._rise if stiff else self._rise / _GAMMA)
        return self._stage(guess, self._base, None, time)

    @np.errstate(all="ignore")
    def estimate_error(self) -> float:
        """The local error over the solution's size, with the stiff modes filtered out."""
        equations = self._equations
        first = self._first_force  # a·G at the start, the middle and the end
        second = equations.times_mass(equations.capacities * self._rise) - first
        third = equations.times_mass(equations.capacities * (self.end - self._base))
        w1, w2, w3 = _ERROR_WEIGHTS
        error = self._correction((w1 * first + w2 * second + w3 * third) / _D, self._jacobian)
        error[self._algebraic] = 0.0  # theirs follow from the others
        return float(np.abs(error / self._sizes(self._start, self.end)).max())

    def _stage(self, guess: Array, base: Array, known: Array | None, time: float) -> Array:
        """Solve M·κ·(c − base) = a·G(c, time) + known."""

        def correct(state: Array) -> tuple[Array, Array]:
            residual, jacobian = self._force(state, time, None if state is base else base - state)
            if known is not None:
                residual += known
            return self._correction(residual, jacobian), jacobian

        if self._solver.is_exact and not self._reactions.coupled:  # the stage is linear
            return guess + correct(guess)[0]
        state = guess
        for _ in range(_MOST_RENEWALS if self._solver.lags else 0):
            state, converged = self._iterate(correct, state, _PATIENCE)
            if converged:
                return state
            self._solver.forget()
            self._solver.prepare(self._a, state, time)
        state, converged = self._iterate(correct, state, _MOST_ITERATIONS)
        if not converged:
            raise StepTooLong("the iteration for a step does not converge")
        return state

    def _iterate(
        self, correct: Callable[[Array], tuple[Array, Array]], state: Array, most: int
    ) -> tuple[Array, bool]:
        """The solution and True, or else the best iterate and False."""
        mixer = Anderson()
        sizes = None
        previous_size = None
        best = state, math.inf
        for _ in range(most):
            change, jacobian = correct(state)
            if sizes is None:
                sizes = self._sizes(state, state + change)
            size = float(np.abs(change / sizes).max())
            unknown = 0.999 if self._solver.lags else 0.9
            contraction = unknown if previous_size is None else size / previous_size
            if self._converged(size, contraction):
                self._check_growth(jacobian)
                return state + change, True
            if not contraction <= _DIVERGING:
                break
            if size < best[1]:
                best = state, size
            state = mixer.next(state + change, change / sizes)
            previous_size = size
        return best[0], False

    def _converged(self, change: float, contraction: float) -> bool:
        """The error that is left is the sum of all further changes, a geometric series."""
        if change <= 1e-14:
            return True
        if not contraction < 1:
            return False
        return change * max(contraction / (1 - contraction), 0.01) <= self._tolerance

    def _force(self, state: Array, time: float, lag: Array | None = None) -> tuple[Array, Array]:
        """a·G(state, time) + M·κ·lag, and κ⁻¹·∂R/∂c."""
        equations = self._equations
        jacobian = _NO_JACOBIAN
        if lag is not None:
            lag *= equations.capacities
        if not self._reactions.inert:
            rates, jacobian = self._reactions(state, time)
            lag = self._a * rates if lag is None else lag + self._a * rates
            if not np.isfinite(lag).all():
                raise StepTooLong("a rate is NaN or Inf")
        force = equations.transport(state, time)
        if equations.fault and not np.isfinite(force).all():
            self._check_well_posed(state, time)
        force *= -self._a
        if lag is not None:
            force += equations.times_mass(lag)
        return force, per_capacity(jacobian, equations.capacities)

    def _correction(self, residual: Array, jacobian: Array) -> Array:
        """The solver's answer to it, in place."""
        if not max(residual.max(), -residual.min()) < 1e150:
            raise StepTooLong("the values overflow")
        self.iterations += self._solver.solve(self._a, residual, jacobian)
        return residual

    def _check_well_posed(self, state: Array, time: float) -> None:
        if self._equations.fault and (fault := self._equations.fault(state, time)):
            raise IllPosed(fault)

    def _check_growth(self, jacobian: Array) -> None:
        if self._reactions.coupled and growth_outruns(jacobian, self._a):
            raise StepTooLong("the growth outruns the step")

    def _sizes(self, before: Array, after: Array) -> Array:
        """(species, 1): what errors are measured against."""
        sizes = np.maximum(np.abs(before).max(axis=1), np.abs(after).max(axis=1))[:, None]
        sizes[self._algebraic] += _NEGLIGIBLE_IF_ALGEBRAIC * sizes.max()
        return sizes + max(_NEGLIGIBLE * sizes.max(), _NEGLIGIBLE * self._peak, 1e-290)
