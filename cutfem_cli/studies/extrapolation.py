"""Estimate an error from the answers on three grids, taking it to be C·spacing^p."""

import math
from dataclasses import dataclass

_LOWEST_RATE = 1.0  # that of a crack's tip, or of a jump in the values on an edge
_SAFETY = 1.45  # the estimate over the extrapolated error
SATURATING = 0.2  # a relative difference above this makes the observed rate seem too low
_TRUST = 0.75  # the weight of the best rate against the observed one, from twice that difference on
_SURE_WITHIN = 0.3  # a rate this far below the best gets the whole safety factor


@dataclass(frozen=True)
class Expectation:
    """What is known of an error beforehand."""

    best_rate: float
    least_safety: float = _SAFETY
    """The safety factor where that rate is observed."""


@dataclass(frozen=True)
class Estimate:
    error: float
    rate: float


def at_best_rate(ratio: float, difference: float, expected: Expectation) -> float:
    """The error on the finer of two grids, if it falls at the best rate."""
    return expected.least_safety * difference / (ratio**expected.best_rate - 1)


def extrapolated(
    cells: tuple[int, int, int], earlier: float, later: float, expected: Expectation
) -> Estimate:
    """The error on the finest of three ascending grids, from the differences of neighbours."""
    coarse, middle, fine = cells
    rate = _observed_rate(earlier, later, middle / coarse, fine / middle, expected.best_rate)
    # A relative difference hardly grows beyond 1, so a large one makes the rate seem low.
    rate += (
        min(max(earlier - SATURATING, 0.0) / SATURATING, 1.0) * _TRUST * (expected.best_rate - rate)
    )
    # Both agree, unless the rate was out of its bounds. Then one difference may be small by chance.
    from_middle = later / ((fine / middle) ** rate - 1)
    from_coarse = (earlier + later) / ((fine / coarse) ** rate - 1)
    error = math.sqrt(from_middle * max(from_middle, from_coarse))
    doubt = min((expected.best_rate - rate) / _SURE_WITHIN, 1.0)
    error *= doubt * _SAFETY + (1 - doubt) * expected.least_safety
    # The coarsest grid may be far off for reasons of its own, as when a barrier leaks on it.
    at_lowest_rate = _SAFETY * later / ((fine / middle) ** _LOWEST_RATE - 1)
    return Estimate(min(error, at_lowest_rate), rate)


def _observed_rate(earlier: float, later: float, first: float, second: float, best: float) -> float:
    """The p that fits two differences, between grids of the ratios `first` and `second`."""
    low = _LOWEST_RATE
    high = best
    for _ in range(30):
        rate = (low + high) / 2
        if later * (first**rate - 1) > earlier * (1 - second**-rate):
            high = rate
        else:
            low = rate
    return high
