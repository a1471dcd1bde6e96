"""`evolve`: species that diffuse, flow and react."""

import dataclasses
import shutil
from collections.abc import Iterator
from pathlib import Path

from ..config.problem import Problem, TimeSpec
from ..fem.species import SpeciesSystem
from ..results.content import Content
from ..results.header import replace_in_header
from ..results.history import Snapshot, series_of, snapshot_of
from ..results.reader import read_content
from ..results.series import SeriesWriter
from ..runtime import memory
from ..runtime.errors import ComputationError
from ..stepping.controller import Frame, StepController
from ..stepping.schedule import expected_frames, with_schedule
from . import footprint, resuming
from .accuracy import unused_accuracy
from .describe import describe_species
from .log import Log
from .result import Result, result_of
from .setup import Setup

_MOST_ROOM = 100_000  # frames to make room for at a time


def evolve(problem: Problem, output: Path | None = None, resume: bool = False) -> Result:
    """The frames stream into `output`, or with none they stay in memory."""
    log = Log()
    log.warn(unused_accuracy(problem, "evolve"))
    with log.stage("geometry"):
        earlier = resuming.earlier_run(output) if resume else None
        if earlier:
            problem = earlier.with_its_reading(problem)
        method = problem.single_method()
        setup = Setup.of(problem)
        time = setup.check_evolving()
        grid = setup.grid(footprint.to_evolve(problem))
        fingerprint = resuming.run_fingerprint(setup, grid, time)
        time = with_schedule(earlier.continued(time, fingerprint) if earlier else time)
        space, about_grid = setup.space(grid)
        regions = setup.regions(space)

    with log.stage("assemble"):
        system = SpeciesSystem(regions, setup.data(grid), problem, method)
        equations = system.equations()
        controller = StepController(equations, system.names, time, problem.solver.tolerance)
        start = snapshot_of(earlier.content, -1).frame.state if earlier else system.initial_state()
        log.warn(about_grid + system.warnings)
        config = dataclasses.replace(setup.resolved(grid), time=time).as_dict()
        summary = describe_species(system)
        summary |= {"fingerprint": fingerprint, "warnings": log.warnings}
        bulks = regions.of_functions(system.homes)
        if earlier:
            so_far = earlier.under(config, summary)
        else:
            first = controller.first_frame(start)
            so_far = series_of(config, summary, space, bulks, [_measured(system, first)])

    with log.stage("evolve"):
        last = snapshot_of(so_far, -1)
        coming = (_measured(system, frame) for frame in controller.frames(last.frame))
        count = expected_frames(time, last.frame.time)
        _check_room(so_far, count, time, output)
        if output is None:
            series = series_of(config, summary, space, bulks, [last, *coming])
        else:
            series = _streamed(so_far, coming, count, output)
        if late := system.resolution_warnings(snapshot_of(series, -1).frame.state):
            log.warn(late)
            if output is not None:
                replace_in_header(output, "summary", lambda old: old | {"warnings": log.warnings})
    series.summary.update(log.entries())
    return result_of(series)


def _measured(system: SpeciesSystem, frame: Frame) -> Snapshot:
    return Snapshot(frame, system.dynamics.layout, system.measure(frame.state, frame.time))


def _check_room(so_far: Content, frames: int, time: TimeSpec, output: Path | None) -> None:
    functions = so_far.surface
    numbers = sum(map(functions.size_of, functions.names))  # for each frame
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
