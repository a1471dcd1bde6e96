"""The least squares on one grid, by SciPy's trust-region method for bounds."""

import contextlib
import dataclasses
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.optimize import least_squares, lsq_linear

from cutfem_kernels.jit import Array

from ..runtime.errors import ComputationError, InputError
from .data import Data
from .predictions import Prediction, Predictor
from .slopes import SHARE, Differences
from .uncertainty import UNDETERMINED, Linearization, first_deviations
from .variables import Variables

_DAMPING = 0.1 * UNDETERMINED  # it keeps a combination that the data leave open where it is
_CLOSE = 3e-3  # of each variable's size: one more step of this length needs no run to check it
_WITHIN_NOISE = 0.02  # the same, in standard errors
_DOUBTFUL = 25 * UNDETERMINED  # from here on, one-sided differences cannot tell
_RESCALING = 30.0  # a change of a variable's size, after which SciPy starts anew
_MOST_ITERATIONS = 60
_WEIGHINGS = 4  # the most searches, each with the deviations that the one before has estimated
_SAME_WEIGHTS = 1.15  # they end once the deviations change by factors within this ratio
_ASIDE = 0.4  # of a variable's size: a move along what the data leave open


@dataclass(frozen=True)
class Optimum:
    x: Array
    linear: Linearization
    """The misfits and their slopes at `x`."""
    has_converged: bool
    twin: Array | None = None
    """If the data leave a combination open, another point that fits as well."""


class _Enough(Exception):
    """Ends SciPy's iteration, whose own criteria would chase the noise of the time steps."""


class Search:
    def __init__(
        self,
        predictor: Predictor,
        data: Data,
        variables: Variables,
        show: Callable[[Array, Array], None],
    ) -> None:
        """`show` is told the variables and the misfits of each iterate."""
        self._predictor, self._data, self._variables, self._show = predictor, data, variables, show

    def at(self, x: Array, like: Prediction | None = None, is_halved: bool = False) -> Prediction:
        return self._predictor(self._variables.named(x), like, is_halved)

    def misfits(self, x: Array) -> Array:
        """Infinite where the problem fails."""
        try:
            return self.at(x).values - self._data.values
        except (ComputationError, InputError):
            return np.full(len(self._data.values), np.inf)

    def optimum(self, x: Array, before: Optimum | None) -> Optimum:
        """Search from `x`. The optimum on the grid `before` gives first deviations and sizes."""
        self.at(x)  # a start that fails says why
        found = self._reweighted(x, before)
        while directions := found.linear.open_directions:
            # Such a point may be a saddle, as where two rates have started from the same value.
            sizes = found.linear.sizes
            moves = (_ASIDE * each / np.abs(each / sizes).max() for each in directions)
            aside = np.clip(found.x + sum(moves), *self._variables.bounds)
            if not np.isfinite(self.misfits(aside)).all():
                break
            other = self._reweighted(aside, found)
            if found.linear.rise_to(other.linear.misfits) > -1 or other.linear.open_directions:
                return dataclasses.replace(found, twin=other.x)
            found = other
        return found

    def _reweighted(self, x: Array, before: Optimum | None) -> Optimum:
        """The deviations that the data lack follow the residuals."""
        deviations = before.linear.estimated_deviations if before else first_deviations(self._data)
        sizes = before.linear.sizes if before else 0 * x
        for _ in range(_WEIGHINGS):
            found = self.descended(x, deviations, sizes)
            changes = found.linear.estimated_deviations / deviations
            x, deviations, sizes = found.x, found.linear.estimated_deviations, found.linear.sizes
            if changes.max() < _SAME_WEIGHTS * changes.min():
                break
        return found

    def descended(
        self, x: Array, deviations: Array, sizes: Array, held: int | None = None
    ) -> Optimum:
        """With these weights, and with one variable perhaps `held`. The `sizes` are guesses."""
        found, has_arrived = self._iterate(x, deviations, sizes, held)
        iterates = [found]
        while not has_arrived and len(iterates) < _MOST_ITERATIONS:
            count = len(iterates)
            has_arrived = self._run_scipy(iterates, held)
            if len(iterates) == count:
                break
        return iterates[-1]

    def _run_scipy(self, iterates: list[Optimum], held: int | None) -> bool:
        """Add to the `iterates`, and say whether the last is the optimum.

        SciPy's variables z count in sizes. They start from 1, as its first step goes by its start.
        """
        start = iterates[-1]
        deviations, scales = start.linear.deviations, start.linear.sizes
        has_arrived = False

        def x_of(z: Array) -> Array:
            x = start.x + scales * np.where(np.abs(z - 1) > 1e-9, z - 1, 0.0)
            return np.where(np.arange(len(x)) == held, start.x, x)

        def residuals(z: Array) -> Array:
            return np.append(self.misfits(x_of(z)) / deviations, np.zeros(len(z)))

        def jacobian(z: Array) -> Array:
            nonlocal has_arrived
            if not np.array_equal(x_of(z), iterates[-1].x):
                sizes = iterates[-1].linear.sizes
                found, has_arrived = self._iterate(x_of(z), deviations, sizes, held)
                iterates.append(found)
            linear = iterates[-1].linear
            has_rescaled = np.abs(np.log(linear.sizes / scales)).max() > np.log(_RESCALING)
            if has_arrived or has_rescaled or len(iterates) >= _MOST_ITERATIONS:
                raise _Enough
            return linear.damped(_DAMPING) * scales

        bounds = tuple((each - start.x) / scales + 1 for each in self._variables.bounds)
        with contextlib.suppress(_Enough):
            least_squares(residuals, np.ones(len(scales)), jacobian, bounds, xtol=1e-5, gtol=None)
        return has_arrived

    def _iterate(
        self, x: Array, deviations: Array, sizes: Array, held: int | None
    ) -> tuple[Optimum, bool]:
        """Linearize at `x`, and say whether the search has arrived.

        If so, the optimum includes one more Gauss-Newton step, which is too short to need a run.
        """
        misfits = self.misfits(x)
        if held is None:
            self._show(x, misfits)
        differences = Differences(self.at, self._data, self._variables, x, deviations)
        slopes = {k: differences.slope(k, size) for k, size in enumerate(sizes) if k != held}
        columns, sizes = np.zeros((len(misfits), len(x))), sizes.copy()
        for k, slope in slopes.items():
            columns[:, k], sizes[k] = slope.values, abs(slope.step) / SHARE
        linear = Linearization(self._data, misfits, columns, deviations, sizes)

        matrix, residuals = linear.damped(_DAMPING) * sizes, misfits / deviations
        room = tuple((each - x) / sizes for each in self._variables.bounds)
        noise = np.sqrt(np.mean(residuals**2)) or 1.0
        step = lsq_linear(matrix / noise, np.append(-residuals / noise, 0 * x), room, "bvls").x
        length = float(np.abs(step).max())
        if length > _CLOSE and np.linalg.norm(matrix @ step) > _WITHIN_NOISE * noise:
            return Optimum(x, linear, has_converged=length < 10 * _CLOSE), False
        if held is None and linear.independence < _DOUBTFUL:
            centred = np.stack([differences.centred(*each) for each in slopes.items()], axis=1)
            linear = linear.with_slopes(centred)
        step *= sizes * (length < 10 * _CLOSE)  # a longer one gains nothing, and is not sure
        reached = np.clip(x + step, *self._variables.bounds)
        return Optimum(reached, linear.moved(step), has_converged=True), True
