"""An implicit stage for M·κ·dc/dt = G(c, t) = M·R(c, t) − T(c, t).

It has the Jacobian M·κ − a·∂G/∂c, and is solved by an iteration on a matrix that is close to that.
Anderson mixing makes up for the difference. For a species whose capacity κ is 0, it makes G zero.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from cutfem_kernels.jit import Array

from .anderson import Anderson
from .layout import Layout
from .reactions import FASTEST, Jacobians, growth_outruns

_MOST_ITERATIONS = 60
_DIVERGING = 10  # the growth of the change in one iteration
_NEGLIGIBLE = 1e-6  # of the largest value, which errors are never measured against less than
_NEGLIGIBLE_IF_ALGEBRAIC = 1e-3  # such a species may be a small difference of the others
_PATIENCE = 6  # iterations on a matrix that lags, which cost about as much as a new one
_MOST_RENEWALS = 3  # of that matrix, in one stage


class StepTooLong(ArithmeticError):
    """The step failed for the reason given, and a shorter one may not."""


class Impasse(StepTooLong):
    """The run cannot go on from the step's end. Shorter steps tell the time of that."""

    def message(self, time: float) -> str:
        return f"the run ends at t = {time:.4g}: {self}"


class IllPosed(Impasse):
    """It is the equations that cannot."""

    def message(self, time: float) -> str:
        return f"the problem becomes ill-posed at t = {time:.4g}: {self}"


class Dynamics(Protocol):
    layout: Layout
    algebraic: Array
    """(species,): those whose κ is 0."""
    is_homogeneous: bool
    """There are no rates, and T(0, t) is zero."""
    rates_are_coupled: bool
    """Some rate depends on a species."""

    def inertia(self, change: Array, /) -> Array:
        """M·κ·change"""

    def force(
        self, state: Array, time: float, a: float, lag: Array | None, /
    ) -> tuple[Array, Jacobians]:
        """a·G + M·κ·lag"""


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

    def solve(self, a: float, b: Array, jacobians: Jacobians) -> int:
        """In place, given the present Jacobians. Returns the iterations."""


@dataclass(frozen=True)
class Equations:
    dynamics: Dynamics
    solver: ImplicitSolver
    fault: Callable[[Array, float], str | None] | None = None
    """Why the equations are ill-posed at a state and a time, if they are."""
    growth: Callable[[Array, float], float] | None = None
    """The largest |λ| of a growing mode that needs transport to grow."""


class Stages:
    """Those of one step, which have the same a. Each method raises StepTooLong."""

    def __init__(self, equations: Equations, a: float, peak: float, tolerance: float) -> None:
        """`peak` is the run's largest value so far, and `tolerance` that of the iteration."""
        self.iterations = 0
        """Of the linear solver, for all species and stages."""
        self._equations = equations
        self._dynamics = equations.dynamics
        self._layout = equations.dynamics.layout
        self._solver = equations.solver
        self._algebraic = equations.dynamics.algebraic
        self._a = a
        self._peak = peak
        self._tolerance = tolerance

    def prepare(self, start: Array, time: float, jacobians: Jacobians) -> None:
        self._check_growth(jacobians)
        growth = self._equations.growth
        if growth and self._a * growth(start, time) > FASTEST:
            raise StepTooLong("the growth outruns the step")
        self._solver.prepare(self._a, start, time)

    def are_stiff(self, jacobians: Jacobians) -> bool:
        """Stiff rates would make an extrapolated guess wild."""
        return any(self._a * np.abs(each).max() > 1 for each in jacobians())

    def relative(self, errors: Array, before: Array, after: Array) -> float:
        """The largest of a step's errors (species,), each over its species' size."""
        own = np.where(self._algebraic, 0.0, errors)  # theirs follow from the others
        return float((own / self._sizes(before, after)).max())

    def solve(self, guess: Array, base: Array, known: Array | None, time: float) -> Array:
        """Solve M·κ·(c − base) = a·G(c, time) + known."""

        def correct(state: Array) -> tuple[Array, Jacobians]:
            residual, jacobians = self.force(state, time, None if state is base else base - state)
            if known is not None:
                residual += known
            return self.correction(residual, jacobians), jacobians

        if self._solver.is_exact and not self._dynamics.rates_are_coupled:  # the stage is linear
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
        self, correct: Callable[[Array], tuple[Array, Jacobians]], state: Array, most: int
    ) -> tuple[Array, bool]:
        """The solution and True, or else the best iterate and False."""
        mixer = Anderson()
        sizes = None
        previous_size = None
        best = state, math.inf
        for _ in range(most):
            change, jacobians = correct(state)
            if sizes is None:
                sizes = self._sizes(state, state + change)
            size = float((self._layout.largest(change) / sizes).max())
            unknown = 0.999 if self._solver.lags else 0.9
            contraction = unknown if previous_size is None else size / previous_size
            if self._converged(size, contraction):
                self._check_growth(jacobians)
                return state + change, True
            if not contraction <= _DIVERGING:
                break
            if size < best[1]:
                best = state, size
            state = mixer.next(state + change, self._layout.scaled(change, 1 / sizes))
            previous_size = size
        return best[0], False

    def _converged(self, change: float, contraction: float) -> bool:
        """The error that is left is the sum of all further changes, a geometric series."""
        if change <= 1e-14:
            return True
        if not contraction < 1:
            return False
        return change * max(contraction / (1 - contraction), 0.01) <= self._tolerance

    def force(self, state: Array, time: float, lag: Array | None = None) -> tuple[Array, Jacobians]:
        force, jacobians = self._dynamics.force(state, time, self._a, lag)
        may_be_nan = self._equations.fault or not self._dynamics.is_homogeneous
        if may_be_nan and not np.isfinite(force).all():
            self.check_well_posed(state, time)
            raise StepTooLong("a rate is NaN or Inf")
        return force, jacobians

    def correction(self, residual: Array, jacobians: Jacobians) -> Array:
        """The solver's answer to it, in place."""
        if not max(residual.max(), -residual.min()) < 1e150:
            raise StepTooLong("the values overflow")
        self.iterations += self._solver.solve(self._a, residual, jacobians)
        return residual

    def check_well_posed(self, state: Array, time: float) -> None:
        if self._equations.fault and (fault := self._equations.fault(state, time)):
            raise IllPosed(fault)

    def _check_growth(self, jacobians: Jacobians) -> None:
        if any(growth_outruns(each, self._a) for each in jacobians()):
            raise StepTooLong("the growth outruns the step")

    def _sizes(self, before: Array, after: Array) -> Array:
        """(species,): what errors are measured against."""
        sizes = self._layout.largest(before, after)
        sizes[self._algebraic] += _NEGLIGIBLE_IF_ALGEBRAIC * sizes.max()
        return sizes + max(_NEGLIGIBLE * sizes.max(), _NEGLIGIBLE * self._peak, 1e-290)
