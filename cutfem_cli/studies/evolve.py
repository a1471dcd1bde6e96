"""`evolve`: species that diffuse, flow and react, on a surface that may move."""

import contextlib
import dataclasses
import itertools
import shutil
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from cutfem_kernels.jit import Array

from ..config.problem import SURFACE, DataSpec, Problem, TimeSpec
from ..fem.diagnostics import species_warnings
from ..fem.diagnostics.measurements import measure
from ..geometry.resolution import Resolution
from ..results.content import Content
from ..results.header import replace_in_header
from ..results.history import Snapshot, series_of, snapshot_of, snapshots
from ..results.reader import read_content
from ..results.series import SeriesWriter
from ..runtime import memory
from ..runtime.errors import ComputationError, InputError
from ..runtime.notices import Kind, Notice, entries_for, event_at, kind_of
from ..stepping.schedule import expected_frames, with_schedule
from ..stepping.scheme import Frame
from . import footprint, resuming
from .accuracy import unused_accuracy
from .describe import describe, regions_of
from .log import Log
from .result import Result, result_of
from .setup import Setup
from .species import Evolution

_MOST_ROOM = 100_000  # frames to make room for at a time
_MOST_EVENTS = 8
_MORE_EVENTS = "more pieces appear or vanish. The JSON keys piece_counts and mass follow them."
_NUMBERS_OF_A_SURFACE = 16  # for each of its unknowns, in a frame of its own


def evolve(problem: Problem, output: Path | None = None, resume: bool = False) -> Result:
    """The frames stream into `output`, or with none they stay in memory."""
    log = Log()
    log.warn(unused_accuracy(problem, "evolve"))
    with log.stage("geometry"):
        earlier = resuming.earlier_run(output) if resume else None
        if earlier:
            problem = earlier.with_its_grid(earlier.with_its_reading(problem))
        problem.single_method()
        setup = Setup.of(problem, may_move=True)
        time = setup.check_evolving()
        grid = setup.grid(footprint.to_evolve(problem))
        fingerprint = resuming.run_fingerprint(setup, grid, time)
        time = _scheduled(problem, earlier.continued(time, fingerprint) if earlier else time)
        space, about_grid = setup.space(grid)

    with log.stage("assemble"):
        model = setup.model(space)
        evolution = Evolution(model, setup.domain, time, problem.solver)
        first = None if earlier else _measured(evolution, evolution.first_frame())
        log.warn(about_grid + evolution.warnings + (earlier.events if earlier else []))
        config = dataclasses.replace(setup.resolved(grid), time=time).as_dict()
        summary = describe(model)
        summary |= {"fingerprint": fingerprint, **entries_for(log.warnings)}
        bulks = model.compartments[SURFACE].regions.of_functions(regions_of(model))
        if earlier:
            so_far = earlier.under(config, summary)
        else:
            assert first is not None
            so_far = series_of(config, summary, space, bulks, [first])

    with log.stage("evolve"), evolution.running(), _keeping_warnings(log, output):
        last = first or snapshot_of(so_far, -1)
        coming = _snapshots(evolution, last.frame, _peaks(so_far) if earlier else None, log)
        count = expected_frames(time, last.frame.time)
        _check_room(so_far, count, time, output)
        if output is None:
            series = series_of(config, summary, space, bulks, itertools.chain([last], coming))
        else:
            series = _streamed(so_far, coming, count, output)
        end = snapshot_of(series, -1).frame
        log.warn(species_warnings.at_the_end(evolution.model_at(end.time), end.state, end.time))
    series.summary.update(log.entries())
    return result_of(series)


def _scheduled(problem: Problem, time: TimeSpec) -> TimeSpec:
    """With no choice made, a film's result has the film's frames."""
    shape = problem.surface.shape
    is_chosen = time.save_every or time.save_interval
    if isinstance(shape, DataSpec) and problem.surface.moves and not is_chosen:
        time = dataclasses.replace(time, save_interval=shape.time_between_frames)
    return with_schedule(time)


def _peaks(series: Content) -> Array:
    """(species,): their largest sizes in any frame."""
    return np.max([each.layout.largest(each.frame.state) for each in snapshots(series)], axis=0)


def _measured(evolution: Evolution, frame: Frame) -> Snapshot:
    model = evolution.model_at(frame.time)
    surface = model.compartments[SURFACE]
    own_surface = surface.tessellation if surface.space.moves else None
    return Snapshot(frame, model.layout, measure(model, frame.state, frame.time), own_surface)


def _snapshots(
    evolution: Evolution, start: Frame, peaks: Array | None, log: Log
) -> Iterator[Snapshot]:
    """Those after the `start`. It warns of what a surface that moves does meanwhile."""
    is_resolved = True
    for frame in evolution.frames(start, lambda event: _report(event, log), peaks):
        snapshot = _measured(evolution, frame)
        if snapshot.surface and is_resolved:
            resolution = Resolution.of(snapshot.surface.space.mesh)
            is_resolved = not resolution.too_coarse
            if not is_resolved and Kind.CURVATURE not in map(kind_of, log.warnings):
                log.warn(
                    [Notice(Kind.CURVATURE, event_at(frame.time, resolution.warnings(False)[0]))]
                )
        yield snapshot


def _report(event: str, log: Log) -> None:
    kinds = list(map(kind_of, log.warnings))
    if kind_of(event) is not Kind.EVENT or kinds.count(Kind.EVENT) < _MOST_EVENTS:
        log.warn([event])
    elif Kind.MORE_EVENTS not in kinds:
        log.warn([Notice(Kind.MORE_EVENTS, _MORE_EVENTS)])


@contextlib.contextmanager
def _keeping_warnings(log: Log, output: Path | None) -> Iterator[None]:
    """Those that come during the run go into its file, however it ends."""
    count = len(log.warnings)
    try:
        yield
    finally:
        if output is not None and len(log.warnings) > count:
            with contextlib.suppress(OSError, InputError):
                replace_in_header(output, "summary", lambda old: old | entries_for(log.warnings))


def _check_room(so_far: Content, frames: int, time: TimeSpec, output: Path | None) -> None:
    functions = so_far.surface
    numbers = sum(map(functions.size_of, functions.names))  # for each frame
    if functions.moves:
        numbers = 3 * numbers + _NUMBERS_OF_A_SURFACE * functions.space.size
    if output is None:
        medium = "memory"
        free = memory.available_bytes()
    else:
        medium = "disk"
        free = shutil.disk_usage(output.resolve().parent).free
        numbers += len(functions.names) * len(functions.points)
    need = 8.0 * frames * numbers
    if need > free:
        raise time.place.error(
            f"{frames:,} frames need {memory.size_text(need)} of {medium}, and "
            f"{memory.size_text(free)} is free. Save fewer, with save_every or save_interval."
        )


def _streamed(so_far: Content, coming: Iterator[Snapshot], count: int, output: Path) -> Content:
    """Write the frames as they come. If the run ends early, say which ones are kept."""
    writer = SeriesWriter(so_far, output, room=min(count, _MOST_ROOM))
    reached = so_far.summary["times"][-1]
    try:
        for snapshot in coming:
            writer.append(snapshot)
            reached = snapshot.frame.time
    except BaseException as error:
        writer.abandon()
        kept = f"The frames up to t = {reached:.6g} are in {output}"
        if isinstance(error, ComputationError):
            raise ComputationError(f"{error} {kept}.") from None
        if isinstance(error, KeyboardInterrupt):
            error.add_note(f"{kept}: go on with --resume.")
        raise
    writer.close()
    return read_content(output)
