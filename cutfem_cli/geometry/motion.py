"""A surface whose motion is given beforehand. `narrow_band` has one that a `speed` moves."""

import dataclasses
from typing import Protocol

import numpy as np

from cutfem_kernels.jit import Array

from ..config.names import TIME, at_time
from ..config.specs import Box
from ..formulas.calculus import hessian
from ..formulas.graph import COORDINATES, ZERO, variable
from ..formulas.parser import Formula
from ..formulas.program import Program
from ..runtime.errors import InputError
from .extent import enclosing, padded
from .grid import in_space
from .level_set import LevelSet
from .region import Region
from .surface import Surface

_FIRST_TIMES = 9
_MORE_TIMES = 1000  # at which the sides of the box are looked at
_MOST_WIDENINGS = 30
_SAMPLES = 25  # along a side of the box
_GOLDEN = (5**0.5 - 1) / 2  # its multiples fall in step with no period
_MOST_HALVINGS = 12  # of a step, in search of an excursion
_MOST_INTERVALS = 8192  # at once


class Motion(Protocol):
    def at(self, time: float, spacing: float = 0.0) -> Surface:
        """Its `expr` is that of all times. Its `values` may be suited to a grid's `spacing`."""

    def extent(self, end: float) -> Box:
        """A box around all that it does from t = 0 to the end."""

    def visits(self, points: Array, start: float, end: float) -> bool:
        """Whether it passes any of these (3, n) after the start, and is back before the end."""


class MovingLevelSet:
    def __init__(self, formula: Formula, box: Box | None, dimension: int) -> None:
        at_start = dataclasses.replace(formula, expr=at_time(formula.expr, 0.0))
        try:
            self._first = LevelSet(at_start, box, dimension, Region((), {}))
        except InputError as error:
            raise InputError(f"{error} That is at t = 0.") from None
        self._phi = phi = self._first.factor * formula.expr
        second = hessian(phi)
        bias = sum((second[i][j] for i in range(3) for j in range(i + 1)), ZERO) / 12
        self._program = Program([phi], [*COORDINATES, variable(TIME)])
        self._with_bias = Program([phi, bias], [*COORDINATES, variable(TIME)])

    def at(self, time: float, spacing: float = 0.0) -> Surface:
        surface = self._first.at_another_time(self._phi, time)
        return _Unbiased(surface, self._with_bias, time, spacing) if spacing else surface

    def extent(self, end: float) -> Box:
        """From the extents at some times, and then at those when it still reaches the box."""
        found = self._first.extent()
        for time in np.linspace(0, end, _FIRST_TIMES)[1:]:
            found = self._widened(found, time)
        times = end * (np.arange(_MORE_TIMES) * _GOLDEN % 1)
        for _ in range(_MOST_WIDENINGS):
            lowest = self._lowest_on_sides(padded(found, 0.02), times)
            if lowest.min() > 0:
                break
            found = self._widened(found, times[lowest.argmin()])
            times = np.delete(times, lowest.argmin())
        return found

    def visits(self, points: Array, start: float, end: float) -> bool:
        """It halves the intervals of time in which the bounds of φ leave that open."""
        lower, upper = (_with_time(points, time) for time in (start, end))
        signs = np.sign(self._program(lower)[0])
        signs = np.where(signs * self._program(upper)[0] > 0, signs, 0)  # where it ends as it began
        for _ in range(_MOST_HALVINGS):
            low, high = self._program.bounds(lower, upper)
            chosen = np.flatnonzero((signs != 0) & (low <= 0) & (high > 0))
            if not len(chosen):
                break
            chosen = chosen[:: 1 + len(chosen) // _MOST_INTERVALS]
            lower, upper, signs = lower[:, chosen], upper[:, chosen], signs[chosen]
            middle = (lower + upper) / 2
            if (signs * self._program(middle)[0] < 0).any():
                return True
            lower, upper = np.hstack([lower, middle]), np.hstack([middle, upper])
            signs = np.tile(signs, 2)
        return False

    def _widened(self, box: Box, time: float) -> Box:
        """A surface that is gone or endless by then ends the run when it gets there."""
        try:
            return enclosing([box, self.at(float(time)).extent()])
        except InputError:
            return box

    def _lowest_on_sides(self, box: Box, times: Array) -> Array:
        """(times,): the lowest sample of φ on the sides of the box."""
        axes = [np.linspace(low, high, _SAMPLES) for low, high in box]
        nodes = np.stack(np.meshgrid(*axes, indexing="ij")).reshape(len(box), -1)
        on_sides = (nodes[:, None] == np.array(box)[:, :, None]).any(axis=(0, 1))
        points = in_space(nodes[:, on_sides])
        values = (self._program(_with_time(points, time))[0] for time in times)
        return np.array([np.fmin.reduce(phi, initial=np.inf) for phi in values])


def _with_time(points: Array, time: float) -> Array:
    """(4, n)"""
    return np.concatenate([points, np.full_like(points[:1], time)])


class _Unbiased:
    """A `Surface` whose values lack the mean error of their interpolant on a grid.

    The interpolant puts Γ_h on the hollow side of Γ. As mass is kept, the error that this makes in
    the area would be one in the density, wherever the curvature changes with time.
    """

    def __init__(self, surface: Surface, with_bias: Program, time: float, spacing: float) -> None:
        self.place = surface.place
        self.name = surface.name
        self.expr = surface.expr
        self.jets = surface.jets
        self.may_cut = surface.may_cut  # which still holds, as no sign changes
        self.extent = surface.extent
        self._with_bias = with_bias
        self._time = time
        self._spacing = spacing

    def values(self, points: Array) -> Array:
        phi, bias = self._with_bias(_with_time(points, self._time))
        most = np.abs(phi) / 2
        bias *= self._spacing**2
        bias[~(np.isfinite(bias) & np.isfinite(phi))] = 0.0
        return phi - np.minimum(np.maximum(bias, -most), most)
