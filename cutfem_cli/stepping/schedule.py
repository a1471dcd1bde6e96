"""Which steps are saved as frames.

A run goes in *periods*: the given step, or else the interval between frames, or else the whole run.
Steps are the period over a power of two, so that few matrices are ever needed.
"""

import dataclasses
import math

from ..config.problem import TimeSpec

CLOSE = 1e-9
"""Times that differ by this share of a period are the same."""
_USUAL_FRAMES = 50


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
    if time.save_interval:
        interval = time.save_interval
    elif time.step and time.save_every:
        interval = time.step * time.save_every
    else:
        return _USUAL_FRAMES
    return math.ceil(time.end / interval - CLOSE) - math.floor(start / interval + CLOSE)
