"""Which steps are saved as frames.

A run goes in *periods*: the given step, or else the interval between frames, or else the whole run.
Steps are the period over a power of two, so that few matrices are ever needed.
"""

import dataclasses
import math
from collections.abc import Iterable

from ..config.specs import TimeSpec

CLOSE = 1e-9
"""Times that differ by this share of a period are the same."""
_USUAL_FRAMES = 50
_FEWEST_TO_THIN = 32  # frames


def with_schedule(time: TimeSpec) -> TimeSpec:
    """Given steps are saved by their count. With no choice made, about 50 frames are kept."""
    if time.save_every:
        return time
    interval = time.save_interval or time.end / _USUAL_FRAMES
    if time.step is None:
        return dataclasses.replace(time, save_interval=interval)
    steps = interval / time.step
    every = round(steps) if time.save_interval else math.ceil(steps - CLOSE)
    return dataclasses.replace(time, save_every=max(every, 1), save_interval=None)


def with_halved_steps(time: TimeSpec) -> TimeSpec:
    """For a `time` with its schedule. It keeps all those frames that are known beforehand."""
    if time.step:
        return dataclasses.replace(time, step=time.step / 2, save_every=2 * (time.save_every or 1))
    interval = time.save_interval and time.save_interval / 2
    return dataclasses.replace(time, tolerance=time.tolerance / 8, save_interval=interval)


def with_fewer_frames(time: TimeSpec, factor: int) -> TimeSpec:
    """Where chosen steps are only as short as the frames are many, this makes them longer."""
    if not time.save_interval or time.end < _FEWEST_TO_THIN * time.save_interval:
        return time
    return dataclasses.replace(time, save_interval=factor * time.save_interval)


def frame_times_near(time: TimeSpec, wanted: Iterable[float]) -> list[float]:
    """The nearest frame times that a run is sure to have. Without an interval, its two ends."""
    interval = _frame_interval(time) or time.end
    times = (interval * round(each / interval) if each < time.end else each for each in wanted)
    return sorted({each if each < time.end - CLOSE * interval else time.end for each in times})


def frame_before(time: TimeSpec, now: float) -> float:
    """The last time before `now` at which a run is sure to have a frame."""
    interval = _frame_interval(time) or time.end
    return interval * max(math.ceil(now / interval - CLOSE) - 1, 0)


def _frame_interval(time: TimeSpec) -> float | None:
    if time.step and time.save_every:
        return time.step * time.save_every
    return time.save_interval


def period_of(time: TimeSpec) -> float:
    return time.step or time.save_interval or time.end


def is_saved(time: TimeSpec, now: float, steps: int) -> bool:
    """Whether the state at `now`, after so many steps, is a frame."""
    if now == time.end:
        return True
    periods = now / period_of(time)
    ends_a_period = abs(periods - round(periods)) < CLOSE
    if time.step:
        return ends_a_period and round(periods) % (time.save_every or 1) == 0
    if time.save_every:
        return steps % time.save_every == 0
    return ends_a_period


def expected_frames(time: TimeSpec, start: float) -> int:
    """How many frames follow the one at `start`; a guess where it depends on the chosen steps."""
    if start >= time.end:
        return 0
    interval = _frame_interval(time)
    if interval is None:
        return _USUAL_FRAMES
    return math.ceil(time.end / interval - CLOSE) - math.floor(start / interval + CLOSE)
