"""The 95% intervals. They end where the best fit with a parameter held has become too much worse.

For a problem that is linear over that range, that is its standard error times Student's quantile.
"""

from dataclasses import dataclass

import numpy as np

from cutfem_kernels.jit import Array

from .search import Optimum, Search
from .variables import Variables

_SURELY_LINEAR = 0.02  # of each variable's size: the way to an end that needs no run to check it
_NEAR_ENOUGH = 0.1  # of the quantile
_FLAT = 3.0  # times the linear width: a bound that the interval reaches from so far is no end
_MOST_TRIES = 8
_LONGEST_STRIDE = 6.0


@dataclass(frozen=True)
class Intervals:
    ends: Array
    """(variables, 2)"""
    is_open: Array
    """(variables, 2): the data set no such end."""


def linear_intervals(optimum: Optimum, variables: Variables) -> Intervals | None:
    """None if the noise cannot be told."""
    errors = optimum.linear.standard_errors
    if errors is None:
        return None
    ends = optimum.x + np.outer([-1, 1], optimum.linear.quantile * errors)
    return Intervals(np.clip(ends, *variables.bounds).T, np.zeros(ends.T.shape, bool))


def profiled_intervals(search: Search, optimum: Optimum, variables: Variables) -> Intervals | None:
    found, linear = linear_intervals(optimum, variables), optimum.linear
    if found is None:
        return None
    held_by = {}
    for k in np.flatnonzero(linear.is_determined).tolist():
        way = linear.way_to_an_end(k)
        if (np.abs(way) <= _SURELY_LINEAR * linear.sizes).all():
            continue
        for side, sign in enumerate((-1, 1)):
            profile = _Profile(search, optimum, variables, k, sign * way)
            found.ends[k, side], found.is_open[k, side] = profile.end(variables.bounds[side][k])
            held_by[k, side] = profile.held_by
    for (k, side), bounds in held_by.items():  # such an end says no more than that bound does
        if (bounds & found.is_open).any():
            found.ends[k, side], found.is_open[k, side] = variables.bounds[side][k], True
    return found


class _Profile:
    """The profile likelihood to one side of one variable.

    Distances are multiples of the `way` to the end of the linear interval.
    """

    def __init__(
        self, search: Search, optimum: Optimum, variables: Variables, k: int, way: Array
    ) -> None:
        self._search, self._optimum, self._variables = search, optimum, variables
        self._k, self._way = k, way
        self._heading = way
        """For each unit of the distance, to the last best fit that was within the interval."""
        self.held_by = np.zeros((len(way), 2), bool)
        """The bounds of the other variables that the best fit meets at its end, or beyond."""

    def end(self, bound: float) -> tuple[float, bool]:
        """The end of the interval on this side, and whether the data leave it open."""
        start, unit = self._optimum.x[self._k], self._way[self._k]
        most = (bound - start) / unit
        if most < _NEAR_ENOUGH:
            return bound, False
        near, far = (0.0, 0.0), None  # each is a distance with its height
        distance = min(1.0, most)
        for _ in range(_MOST_TRIES):
            height = self._height(distance)
            if abs(height - 1) < _NEAR_ENOUGH:
                return start + unit * min(distance / height, most), False
            if height < 1 and distance == most:
                return bound, most > _FLAT
            near, far = ((distance, height), far) if height < 1 else (near, (distance, height))
            if far is None:
                distance = min(distance * min(1.2 / max(height, 1e-9), _LONGEST_STRIDE), most)
            else:
                share = np.clip((1 - near[1]) / (far[1] - near[1]), 0.25, 0.75)
                distance = near[0] + share * (far[0] - near[0])
        return (bound, True) if far is None else (start + unit * distance, False)

    def _height(self, distance: float) -> float:
        """The root of the rise of χ², over the quantile. The others are fitted again if need be."""
        search, linear = self._search, self._optimum.linear
        x = np.clip(self._optimum.x + distance * self._heading, *self._variables.bounds)
        misfits = search.misfits(x)

        def height_of(misfits: Array) -> float:
            return float(np.sqrt(max(linear.rise_to(misfits), 0.0))) / linear.quantile

        is_as_foreseen = abs(height_of(misfits) - distance) < _NEAR_ENOUGH * distance
        if len(x) > 1 and np.isfinite(misfits).all() and not is_as_foreseen:
            best = search.descended(x, linear.estimated_deviations, linear.sizes, held=self._k)
            x, misfits = best.x, best.linear.misfits
        if height_of(misfits) > 1 - _NEAR_ENOUGH:
            self.held_by = self._variables.at_bounds(x, linear.sizes)
            self.held_by[self._k] = False
        if height_of(misfits) < 1:
            self._heading = (x - self._optimum.x) / distance
        return height_of(misfits)
