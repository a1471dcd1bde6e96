"""The curves' slopes by the variables, from differences.

A parameter's value need not tell how large a change of it is: it may be 0, or a time on a clock
that started long ago. So a step goes by its effect on the curves too.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from cutfem_kernels.jit import Array

from ..runtime.errors import ComputationError, InputError
from .data import Data
from .predictions import Prediction
from .variables import Variables

SHARE = 1e-3
"""A step, over the size of its variable."""

_LEAST_EFFECT = 3e-5  # of the curves, which stands well above the errors of the solvers
_NO_EFFECT = 1e-6  # of the curves: a smaller change is taken for those errors
_JUMPS_ABOVE = 0.9  # the share of its effect that a much shorter step keeps, at a jump
_SMOOTH_WITHIN = 0.2  # the relative difference of the slopes to both sides, with no jump
_LONGEST_IN_LOGARITHM = 0.1
_NEAR_ENOUGH = 5.0  # a step's ratio to the one that is wanted
_MOST_GROWTH = 1e4  # of a step from one try to the next
_TRIES = 5

Predict = Callable[[Array, Prediction | None], Prediction]
"""For these variables, and perhaps with the steps of another run."""


class Slope(NamedTuple):
    values: Array
    """Zeros, if the variable has no effect."""
    step: float
    """With its sign."""


class Differences:
    """Finite differences of the curves around one point."""

    def __init__(
        self, predict: Predict, data: Data, variables: Variables, x: Array, deviations: Array
    ) -> None:
        self._predict, self._variables, self._x = predict, variables, x
        self._deviations = deviations
        self._base = predict(x, None)
        values = self._base.values if self._base.values.any() else data.values
        means = np.bincount(data.curves, values) / np.bincount(data.curves)
        self._whole = self._norm(values) or 1.0
        self._variation = self._norm(values - means[data.curves]) or self._whole

    def _norm(self, values: Array) -> float:
        return float(np.linalg.norm(values / self._deviations))

    def slope(self, k: int, size: float) -> Slope:
        """The slope by variable `k`. The first step suits a variable of this `size`, unless 0."""
        variables = self._variables
        own = variables.own_sizes(self._x)[k]
        longest = (variables.bounds[1][k] - variables.bounds[0][k]) / 2
        if variables.is_log[k]:
            longest = min(longest, _LONGEST_IN_LOGARITHM)
        step = SHARE * (size or own or min(longest, 1.0))
        step, change = self._change(k, min(step, longest))
        for tries in range(_TRIES):
            effect = self._norm(change)
            if effect:
                per_effect = abs(step) / effect
                wanted = SHARE * min(own or np.inf, self._variation * per_effect)
                wanted = max(wanted, _LEAST_EFFECT * self._whole * per_effect)
            else:
                wanted = abs(step) * (1.0 if own and tries else _MOST_GROWTH)
            ratio = min(wanted / abs(step), _MOST_GROWTH, longest / abs(step))
            if 1 / _NEAR_ENOUGH < ratio < _NEAR_ENOUGH:
                break
            try:
                step, change = self._change(k, ratio * step)
                if ratio < 1:  # a longer one would only pass the same jump or bend again
                    longest = abs(step)
                if ratio < 1 and self._norm(change) > _JUMPS_ABOVE * effect:
                    step, change = self._change(k, -step / ratio)
                    longest = abs(step)
            except (ComputationError, InputError):
                break
        has_effect = self._norm(change) > _NO_EFFECT * self._whole
        return Slope(change / step * has_effect, step)

    def centred(self, k: int, slope: Slope) -> Array:
        """The mean of this one and that to the other side, unless the curves jump there."""
        if not slope.values.any():
            return slope.values
        step, change = self._change(k, -slope.step)
        is_smooth = self._norm(change / step - slope.values) < _SMOOTH_WITHIN * self._norm(
            slope.values
        )
        return (slope.values + change / step) / 2 if is_smooth else slope.values

    def _change(self, k: int, step: float) -> tuple[float, Array]:
        """The step taken, and the change of the curves. If one side fails, it tries the other."""
        low, high = (each[k] - self._x[k] for each in self._variables.bounds)
        *others, last = [each for each in (step, -step) if low <= each <= high]
        for each in others:
            try:
                return each, self._moved(k, each)
            except (ComputationError, InputError):
                continue
        return last, self._moved(k, last)

    def _moved(self, k: int, step: float) -> Array:
        x = self._x.copy()
        x[k] += step
        return self._predict(x, self._base).values - self._base.values
