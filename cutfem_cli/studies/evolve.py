"""`evolve`: species that diffuse, flow and react, on a surface that may move."""

import dataclasses
from pathlib import Path

from ..config.problem import Problem
from ..config.specs import DataSpec, TimeSpec
from ..stepping.schedule import with_schedule
from . import resuming
from .log import Log
from .orders import fastest
from .result import Result, result_of
from .runs import Runs

_TOLERANCE_PER_ACCURACY = 0.1  # the tolerance of the time steps over grid.accuracy
_LOOSEST_TOLERANCE = 1e-3


def evolve(problem: Problem, output: Path | None = None, resume: bool = False) -> Result:
    """The frames stream into `output`, or with none they stay in memory."""
    log = Log()
    with log.stage("geometry"):
        problem.single_method()
        setup, earlier = resuming.opened(problem, output, resume)
        time = setup.check_evolving()
        time = _scheduled(problem, earlier.continued(time) if earlier else time)

    if earlier:
        ladder = Runs(setup, time, log, output, earlier.grid(setup), earlier)
    else:
        time = _suited_to(problem.grid.accuracy, time)
        ladder = fastest(setup, lambda each: Runs(each, time, log, output, each.first_grid()))
    while True:
        if not ladder.tightens():
            refined = ladder.climb()
            if not ladder.tightens():
                break
        ladder = ladder.with_tighter_steps()

    assert ladder.recording is not None
    entries, warnings = ladder.report(refined)
    series = ladder.recording.finished(entries, warnings)
    series.summary.update(log.entries())
    return result_of(series)


def _suited_to(accuracy: float | None, time: TimeSpec) -> TimeSpec:
    """Loosen the default tolerance to suit a low accuracy. The error estimate checks it."""
    if accuracy is None or time.tolerance_place or time.step:
        return time
    suited = float(f"{min(_TOLERANCE_PER_ACCURACY * accuracy, _LOOSEST_TOLERANCE):.0e}")
    return dataclasses.replace(time, tolerance=max(suited, time.tolerance))


def _scheduled(problem: Problem, time: TimeSpec) -> TimeSpec:
    """With no choice made, a film's result has the film's frames."""
    shape = problem.surface.shape
    is_chosen = time.save_every or time.save_interval
    if isinstance(shape, DataSpec) and problem.surface.has_a_given_motion and not is_chosen:
        time = dataclasses.replace(time, save_interval=shape.time_between_frames)
    return with_schedule(time)
