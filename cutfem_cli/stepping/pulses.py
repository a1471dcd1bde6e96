"""See that a step passes over nothing: no switch in time, and no pulse in time or in the species.

A scheme samples its formulas two or three times in a step. Interval arithmetic bounds them over all
of it, along the path that the species have taken.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from cutfem_kernels.jit import Array

from ..formulas.program import Program
from .scales import size_at_switches

INSTANT = 2.0**-44
"""Times that differ by this share are the same to a switch: far more than their rounding errors."""

_PARTS = 8  # that a span of time is cut into
_MOST_SPANS = 128  # that are looked into at a time, the most suspect first
_MOST_CUTS = 200  # in one search. The bounds of a formula such as t − t never become tight
_SAMPLES = np.linspace(0.0, 1.0, 5)

_ERROR_RULES = np.array([[1, -4, 6, -4, 1], [4, 0, -8, 0, 4]]) / 8
"""From the samples, about the error of a step at a jump, and on a smooth curve."""

_ROUGH = 10.0
"""Times the tolerance: what a jump that the samples show may cost, since it comes only once."""


class SwitchTimes:
    """The times at which a piecewise constant function of the time jumps."""

    def __init__(self, function: Program) -> None:
        self._function = function

    def first(self, start: float, end: float) -> float | None:
        """The first switch between two times, but not at either."""
        margin = INSTANT * end
        start, end = start + margin, end - margin
        lows, highs = np.array([start]), np.array([end])
        if not start < end:
            return None
        for _ in range(_MOST_CUTS):
            low, high = self._function.bounds(lows[None], highs[None])
            lows, highs = lows[low != high], highs[low != high]
            if not len(lows):
                break
            if highs[0] - lows[0] > margin / _PARTS:
                cuts = np.linspace(lows[0], highs[0], _PARTS**2 + 1)
                lows, highs = np.append(cuts[:-1], lows[1:]), np.append(cuts[1:], highs[1:])
            elif self._differs(lows[0], highs[0]):
                return float(highs[0])
            else:
                lows, highs = lows[1:], highs[1:]
        return None

    def has(self, time: float) -> bool:
        return self._differs(time * (1 - INSTANT), time * (1 + INSTANT))

    def _differs(self, earlier: float, later: float) -> bool:
        before, after = self._function(np.array([[earlier, later]]))[0]
        return bool(before != after)


@dataclass(frozen=True)
class Path:
    """The species' way through one step: a line through two states, or a parabola through three."""

    start: float
    end: float
    shares: Sequence[float]
    """Of the step, at which it has the `states`."""
    states: Sequence[Array]

    @property
    def times(self) -> list[float]:
        """Those of the `states`."""
        return [self.start + share * (self.end - self.start) for share in self.shares]

    def weights(self, shares: Array) -> Array:
        """(states, shares): those of Lagrange's interpolation."""
        weights = np.ones((len(self.shares), len(shares)))
        for row, own in zip(weights, self.shares, strict=True):
            for other in self.shares:
                row *= (shares - other) / (own - other) if other != own else 1.0
        return weights


@dataclass(frozen=True)
class Watch:
    """A formula that acts on a species as a rate does."""

    species: int
    program: Program
    """Gives that rate, and how fast the species forgets it. Its first input is the time."""
    inputs: Callable[[Array, float], Array]
    """(inputs, places): the others, for a state and its time."""
    is_relative: bool = False
    """The rate is to be multiplied by the species' size, as a diffusion's is."""
    clocks: Sequence["Watch"] = ()
    """If all that is sharp in it depends on the time alone, those parts, for a quick check."""

    def missed(self, path: Path, size: float, tolerance: float, is_strict: bool = False) -> float:
        """The amount of the species that the step may have missed, or 0 if that is negligible.

        If it `is_strict`, the scheme's error on a smooth curve counts too.
        """
        if (
            not is_strict
            and self.clocks
            and all(clock._is_smooth(path, tolerance) for clock in self.clocks)
        ):
            return 0.0
        unit = size if self.is_relative else 1.0
        return unit * _Inspection(self, path).missed(tolerance * size / unit, is_strict)

    def _is_smooth(self, path: Path, tolerance: float) -> bool:
        inspection = _Inspection(self, path)
        amount = (path.end - path.start) * np.abs(inspection.rates).max()
        return not inspection.missed(tolerance * amount)


class _Inspection:
    """Samples and bounds one formula along one path. Arrays have a column for each place."""

    def __init__(self, watch: Watch, path: Path) -> None:
        self._program = watch.program
        self._path = path
        self._inputs = np.array(list(map(watch.inputs, path.states, path.times)))
        self._sampled = np.einsum("ks,kip->isp", path.weights(_SAMPLES), self._inputs)
        self._places = places = self._inputs.shape[2]
        times = self._times(np.repeat(_SAMPLES, places))
        values = watch.program(np.vstack([times, self._sampled.reshape(-1, len(times))]))
        self.rates, dampings = values.reshape(2, -1, places)
        is_defined = np.isfinite(self.rates).all(axis=0)
        self.rates[:, ~is_defined] = 0.0  # the step itself sees to those
        duration = path.end - path.start
        self._effects = duration / (1 + duration * np.fmax(dampings.min(axis=0), 0.0))
        self._effects *= is_defined

    def missed(self, negligible: float, is_strict: bool = False) -> float:
        rules = _ERROR_RULES if is_strict else _ERROR_RULES[:1]
        errors = np.einsum("rs,sp->rp", rules, self.rates) * self._effects
        rough = max(map(size_at_switches, errors))
        return rough if rough > _ROUGH * negligible else self._hidden(negligible)

    def _hidden(self, negligible: float) -> float:
        """The amount of a pulse that lies well beyond the range of the samples, if there is one."""
        spread = np.ptp(self.rates, axis=0)
        least, most = self.rates.min(axis=0) - spread, self.rates.max(axis=0) + spread
        places = np.arange(self._places)
        starts, length = np.zeros(self._places), 1.0
        lower, upper = self._sampled.min(axis=1), self._sampled.max(axis=1)
        while length > INSTANT:
            low, high = self._program.bounds(
                np.vstack([self._times(starts), lower]),
                np.vstack([self._times(starts + length), upper]),
            )
            effects = length * self._effects[places]
            certain = effects * np.maximum(low - most[places], least[places] - high)
            possible = effects * np.maximum(high - most[places], least[places] - low)
            found = certain[np.isfinite(certain)].clip(0).max(initial=0.0)
            if found > negligible / _PARTS:
                return float(found)
            (suspect,) = np.nonzero(possible > negligible / _PARTS)
            if not len(suspect):
                break
            suspect = suspect[np.argsort(-possible[suspect], kind="stable")[:_MOST_SPANS]]
            length /= _PARTS
            starts = (starts[suspect, None] + length * np.arange(_PARTS)).ravel()
            places = np.repeat(places[suspect], _PARTS)
            ends = [self._inputs_at(shares, places) for shares in (starts, starts + length)]
            lower, upper = np.minimum(*ends), np.maximum(*ends)
        return 0.0

    def _inputs_at(self, shares: Array, places: Array) -> Array:
        return np.einsum("kp,kip->ip", self._path.weights(shares), self._inputs[:, :, places])

    def _times(self, shares: Array) -> Array:
        return self._path.start + shares * (self._path.end - self._path.start)
