"""TR-BDF2 for M·dc/dt = G(c, t) = M·R(c, t) − A·c: second order, L-stable, and fully implicit.

Both stages have the matrices M + d·Δt·A, one for each species. The reaction is brought in by an
iteration on the product (M + d·Δt·A)·(I − d·Δt·∂R/∂c), whose second factor is local to a node, so
no matrix ever changes with the solution. Anderson mixing makes up for the product's error.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from cutfem_kernels.jit import Array

from ..fem.kinetics import Kinetics
from ..fem.sparse import Sparse

Solve = Callable[[Array], tuple[Array, int]]
"""The solution for a right-hand side, and the iterations that it took."""

_GAMMA = 2 - math.sqrt(2)
_D, _W = _GAMMA / 2, math.sqrt(2) / 4
_ERROR = (4 * _W - 1) / 3, -1 / 3, 2 * _D / 3  # the weights less those of the third-order formula
_MOST_ITERATIONS, _MEMORY = 60, 8
_LEAST_DETERMINANT = 0.4


class StepTooLong(ArithmeticError):
    """The step failed for the reason given, and a shorter one may not."""


@dataclass(frozen=True)
class Step:
    state: Array
    error: float
    """The local error over the solution's size, if it was asked for."""
    iterations: int
    """Of the linear solver, for all species and stages."""


class Stepper:
    def __init__(
        self,
        mass: Sparse,
        operators: Sequence[Sparse],
        kinetics: Kinetics,
        solvers: Callable[[float], Sequence[Solve]],
        tolerance: float,
    ) -> None:
        """`solvers(a)` solve with M + a·A. `tolerance` is the reaction iteration's."""
        self._mass, self._operators, self._kinetics = mass, operators, kinetics
        self._solvers, self._tolerance, self._iterations = solvers, tolerance, 0
        self._negligible = 0.0

    @np.errstate(all="ignore")
    def step(self, state: Array, time: float, size: float, peak: float, estimate: bool) -> Step:
        """`peak` is the largest value so far. What is a millionth of that counts as zero."""
        self._negligible = 1e-6 * peak
        a, self._iterations = _D * size, 0
        first, jacobian = self._force(state, time, a)  # a·G, like `second` and `third`
        if self._kinetics.inert:  # then G is the same at the stage's first guess
            middle = state + self._correct(2 * first, jacobian, a)
        else:
            middle = self._stage(state, state, first, time + _GAMMA * size, a)
        rise = middle - state
        base = state + _W / _D * rise
        stiff = jacobian.size and a * np.abs(jacobian).max() > 1
        end = self._stage(middle if stiff else state + rise / _GAMMA, base, None, time + size, a)
        if not estimate:
            return Step(end, 0.0, self._iterations)
        second, third = self._weigh(rise) - first, self._weigh(end - base)
        error = self._correct(
            (_ERROR[0] * first + _ERROR[1] * second + _ERROR[2] * third) / _D, jacobian, a
        )
        return Step(end, float(np.abs(error / self._sizes(state, end)).max()), self._iterations)

    def _weigh(self, state: Array) -> Array:
        return _products([self._mass] * len(state), state)

    def _force(
        self, state: Array, time: float, a: float, behind: Array | None = None
    ) -> tuple[Array, Array]:
        """a·G(state, time) + M·behind, and ∂R/∂c."""
        jacobian = np.empty(0)
        if not self._kinetics.inert:
            rates, jacobian = self._kinetics(state, time)
            behind = a * rates if behind is None else behind + a * rates
            if not np.isfinite(behind).all():
                raise StepTooLong("a rate is NaN or Inf")
        force = _products(self._operators, state)
        force *= -a
        return (force if behind is None else force + self._weigh(behind)), jacobian

    def _correct(self, residual: Array, jacobian: Array, a: float) -> Array:
        if not max(residual.max(), -residual.min()) < 1e150:
            raise StepTooLong("the values overflow")
        for row, solve in zip(residual, self._solvers(a), strict=True):
            row[:], count = solve(row)
            self._iterations += count
        if not self._kinetics.solve(jacobian, a, residual) > _LEAST_DETERMINANT:
            raise StepTooLong("the growth outruns the step")  # which an implicit method would damp
        return residual

    def _stage(
        self, guess: Array, base: Array, known: Array | None, time: float, a: float
    ) -> Array:
        """Solve M·(c − base) = a·G(c, time) + known."""
        state, previous, mixer = guess, math.inf, _Anderson()
        for _ in range(_MOST_ITERATIONS):
            residual, jacobian = self._force(
                state, time, a, None if state is base else base - state
            )
            change = self._correct(residual if known is None else residual + known, jacobian, a)
            if not self._kinetics.coupled:
                return state + change
            if previous == math.inf:
                sizes = self._sizes(state, state + change)
            size = float(np.abs(change / sizes).max())
            rate = size / previous if previous < math.inf else 0.9
            if size <= 1e-14 or (
                rate < 1 and size * max(rate / (1 - rate), 0.01) <= self._tolerance
            ):
                return state + change
            if rate > 10:
                break
            state, previous = mixer.next(state + change, change / sizes), size
        raise StepTooLong("the reaction's iteration does not converge")

    def _sizes(self, before: Array, after: Array) -> Array:
        """(species, 1): what errors are measured against."""
        sizes = np.maximum(np.abs(before).max(axis=1), np.abs(after).max(axis=1))[:, None]
        return sizes + max(1e-6 * sizes.max(), self._negligible, 1e-290)


def _products(matrices: Sequence[Sparse], state: Array) -> Array:
    out = np.empty_like(state)
    for matrix, row, product in zip(matrices, state, out, strict=True):
        matrix.multiply(row, product)
    return out


class _Anderson:
    """Combines the last iterates so that their combined change is least."""

    def __init__(self) -> None:
        self._values: list[Array] = []
        self._changes: list[Array] = []

    def next(self, value: Array, change: Array) -> Array:
        self._values = [*self._values[-_MEMORY:], value]
        self._changes = [*self._changes[-_MEMORY:], change.ravel()]
        if len(self._values) == 1:
            return value
        differences = np.array(self._changes[:-1]) - self._changes[-1]
        lengths = np.sqrt(np.einsum("ij,ij->i", differences, differences)) + 1e-300
        gram = np.einsum("ik,jk->ij", differences, differences) / np.outer(lengths, lengths)
        right = -np.einsum("ik,k->i", differences, self._changes[-1]) / lengths
        if not np.isfinite(gram).all():
            return value
        weights = np.linalg.lstsq(gram, right, rcond=1e-12)[0] / lengths
        return value + sum(
            w * (earlier - value) for w, earlier in zip(weights, self._values, strict=False)
        )
