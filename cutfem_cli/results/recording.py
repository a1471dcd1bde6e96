"""Run an evolution into its result file, from the start or from the file's last frame."""

import dataclasses
import shutil
from pathlib import Path
from typing import Any

import numpy as np

from ..config.problem import Problem, TimeSpec
from ..runtime import memory
from ..runtime.errors import ComputationError, InputError, warn
from ..runtime.progress import Stopwatch
from ..studies import footprint, stationary
from ..studies.evolution import Evolution, Frame, check_evolving, expected_frames, with_schedule
from ..studies.setup import Setup
from .reader import CLOCK, HISTORY, read_result
from .result import Result
from .series import SeriesWriter

_MOST_ROOM = 100_000  # frames to make room for at a time
_QUICK_TO_COPY = 1e8  # bytes


def record_evolution(problem: Problem, path: Path, resume: bool, warnings: list[str]) -> Result:
    clock, method = Stopwatch(), problem.single_method()
    earlier = read_result(path) if resume and path.exists() and path.stat().st_size else None
    with clock("geometry"):
        setup = Setup.of(problem)
        time = check_evolving(setup)
        grid = setup.domain.grid(method.order)
        setup.domain.check_size(grid, method.order, footprint.evolve_bytes(problem))
        fingerprint = _fingerprint(setup, time, grid)
        time = with_schedule(_continued(time, earlier, fingerprint, path) if earlier else time)
        space, found = setup.space(grid)
    with clock("assemble"):
        evolution = Evolution(setup, space, method, time)
        start = _last_frame(earlier) if earlier else evolution.first_frame()
    if resume and not earlier:
        found.append(f"there is no {path} to resume, so the run starts at t = 0.")
    for warning in found + evolution.warnings:
        warn(warning)

    summary = stationary.describe(evolution.operators[0], evolution.methods[0])
    summary |= {"fingerprint": fingerprint, "warnings": warnings}
    config = dataclasses.replace(setup.resolved(grid), time=time).as_dict()
    so_far = _result(earlier, evolution, start, config, summary)
    assert so_far.times is not None
    more = expected_frames(time, start.time) if start.time < time.end else 0
    _check_disk(path, time, so_far, more)
    with clock("evolve"):
        _stream(
            evolution,
            start,
            SeriesWriter.copy_of(so_far, path, len(so_far.times) + min(more, _MOST_ROOM)),
            path,
        )
    result = read_result(path)
    result.summary["seconds"] = clock.seconds
    return result


def _stream(evolution: Evolution, start: Frame, writer: SeriesWriter, path: Path) -> None:
    try:
        for frame in evolution.frames(start):
            functions = dict(zip(evolution.species, frame.state, strict=True))
            writer.append(frame.time, _clock(frame), functions, evolution.measure(frame))
            start = frame
    except (KeyboardInterrupt, ComputationError) as error:
        interrupted = isinstance(error, KeyboardInterrupt)
        writer.abandon(trim=path.stat().st_size < _QUICK_TO_COPY)
        kept = f"The frames up to t = {start.time:.6g} are in {path}"
        if not interrupted:
            raise ComputationError(f"{error} {kept}.") from None
        error.add_note(f"{kept}: go on with --resume.")
        raise
    writer.close()


def _clock(frame: Frame) -> dict[str, float]:
    return dict(zip(CLOCK, (frame.steps, frame.size, frame.iterations, frame.peak), strict=True))


def _fingerprint(setup: Setup, time: TimeSpec, grid: Any) -> str:
    """Of all that decides the solution, which the end and the frames to save do not."""
    problem = setup.problem
    bare = dataclasses.replace(
        problem, time=None, solver=type(problem.solver)(), study=type(problem.study)()
    )
    return dataclasses.replace(setup, problem=bare).fingerprint(
        grid, time.step, time.tolerance, time.seed, release=False
    )


def _continued(time: TimeSpec, earlier: Result, fingerprint: str, path: Path) -> TimeSpec:
    if earlier.times is None or earlier.summary["fingerprint"] != fingerprint:
        raise InputError(
            f"{path}: it holds another problem, "
            "and --resume can only change the end and the frames "
            f"to save. Compare with 'cutfem info {path} --config', or choose another output."
        )
    if time.end < earlier.times[-1]:
        raise time.place.error(
            f"{path} already reaches t = {earlier.times[-1]:g}. Give a later end."
        )
    if time.save_every or time.save_interval:
        return time
    before = earlier.config["time"]
    return dataclasses.replace(
        time, save_every=before.get("save_every"), save_interval=before.get("save_interval")
    )


def _last_frame(result: Result) -> Frame:
    state = np.stack([result.coefficients(name) for name in result.names])
    return Frame(result.summary["times"][-1], state, *(result.summary[key][-1] for key in CLOCK))


def _result(
    earlier: Result | None,
    evolution: Evolution,
    start: Frame,
    config: dict[str, Any],
    summary: dict[str, Any],
) -> Result:
    """The frames so far, under the present settings."""
    if earlier:
        earlier.config, earlier.summary = config, earlier.summary | summary
        return earlier
    measured = evolution.measure(start)
    summary["species"] = {
        name: {key: [own[key]] for key in HISTORY} for name, own in measured.items()
    }
    summary |= {key: [value] for key, value in _clock(start).items()}
    functions = {name: [u] for name, u in zip(evolution.species, start.state, strict=True)}
    return Result("evolve", config, summary, evolution.space, functions, [0.0])


def _check_disk(path: Path, time: TimeSpec, so_far: Result, more: int) -> None:
    need = 8.0 * more * len(so_far.names) * (len(so_far.points) + so_far.summary["dofs"])
    if need > (free := shutil.disk_usage(path.resolve().parent).free):
        raise time.place.error(
            f"{more:,} frames need {memory.size_text(need)} of disk, and {memory.size_text(free)} "
            "is free. Save fewer, with save_every or save_interval."
        )
