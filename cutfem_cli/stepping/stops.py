"""The times, known beforehand, at which a step must end: events, corners of data, measurements."""

import bisect
import math
from collections.abc import Iterable
from typing import Protocol

from cutfem_kernels.jit import Array

from ..config.specs import Event, TimeSpec
from .schedule import CLOSE, period_of


class Stops:
    """Times that differ by rounding are one, and one that all but ends a period does end it."""

    def __init__(self, times: Iterable[float], spec: TimeSpec) -> None:
        self._end, self._period = spec.end, period_of(spec)
        self._close = CLOSE * min(self._period, spec.end)
        self.times: list[float] = []
        for time in sorted(map(self._snapped, times)):
            if 0 <= time <= spec.end and not (self.times and time - self.times[-1] <= self._close):
                self.times.append(time)

    def __bool__(self) -> bool:
        return bool(self.times)

    def _snapped(self, time: float) -> float:
        marks = self._end, round(time / self._period) * self._period
        return next((mark for mark in marks if abs(mark - time) <= self._close), time)

    def after(self, time: float) -> float:
        """The first stop after this time, or infinity."""
        index = self._count_until(time)
        return self.times[index] if index < len(self.times) else math.inf

    def until(self, time: float) -> float:
        """The last stop that is not after this time, or minus infinity."""
        index = self._count_until(time)
        return self.times[index - 1] if index else -math.inf

    def has(self, time: float) -> bool:
        return time - self.until(time) <= self._close

    def _count_until(self, time: float) -> int:
        return bisect.bisect_right(self.times, time + self._close)


class Events(Protocol):
    stops: Stops

    def apply(self, state: Array, time: float) -> Array:
        """The state after all events of one of the `stops`."""


def times_of(event: Event, end: float) -> list[float]:
    """The times of an event up to the `end`, or beyond it by a rounding error."""
    last = min(end, math.inf if event.until is None else event.until)
    if event.every is None:
        return [time for time in event.at if time <= last * (1 + CLOSE)]
    return [
        first + repeat * event.every
        for first in event.at
        for repeat in range(math.floor((last - first) / event.every + CLOSE) + 1)
    ]


def event_stops(time: TimeSpec) -> Stops:
    return Stops((each for event in time.events for each in times_of(event, time.end)), time)
