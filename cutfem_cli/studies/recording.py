"""One run in time on one grid: as a trial, or with all its frames recorded."""

import contextlib
import dataclasses
import itertools
import math
import os
import shutil
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from cutfem_kernels.jit import Array

from ..config.specs import TimeSpec
from ..fem.assembly.integrals import Integrals
from ..fem.diagnostics import species_warnings
from ..fem.diagnostics.measurements import measure
from ..fem.model.model import Model
from ..fem.spaces.regions import Regions
from ..geometry.grid import Grid
from ..geometry.resolution import Resolution
from ..results.content import Content, MovingFunctions, Summary
from ..results.header import check_replaceable, replace_in_header
from ..results.history import OwnGeometry, Snapshot, series_of, snapshot_of, snapshots
from ..results.reader import read_content
from ..results.series import SeriesWriter
from ..runtime import memory
from ..runtime.errors import ComputationError, InputError
from ..runtime.interrupts import add_note
from ..runtime.notices import Kind, Notice, entries_for, event_at, kind_of
from ..stepping.schedule import expected_frames
from ..stepping.scheme import Frame
from .courses import Course, Curves, KeptFrame, compared_times
from .describe import describe, describe_world, regions_of
from .log import Log
from .resuming import EarlierRun, run_fingerprint, trial_beside
from .setup import Setup
from .species import Evolution

_MOST_ROOM = 100_000  # frames to make room for at a time
_MOST_EVENTS = 8
_MORE_EVENTS = "more pieces appear or vanish. The JSON keys piece_counts and mass follow them."
_NUMBERS_OF_A_SURFACE = 16  # for each of its unknowns, in a frame of its own
_NUMBERS_OF_A_BAND = 16  # the same, if the solution moves it


def trial_course(setup: Setup, model: Model, time: TimeSpec, times: list[float]) -> Course:
    """It keeps the functions only at these times, and gives no warnings."""
    evolution = Evolution(setup, model, time)
    kept: list[KeptFrame] = []
    curves = Curves()
    with evolution.running():
        frame = evolution.first_frame()
        for frame in itertools.chain([frame], evolution.frames(frame)):  # noqa: B020
            readings = evolution.readings_at(frame.time)
            curves.add(frame.time, readings.of(frame.state, frame.time))
            if math.isclose(frame.time, times[len(kept)], rel_tol=1e-9):
                model = readings.model
                functions = model.functions(frame.state) | evolution.maps
                kept.append(_kept(setup, model, model.regions, functions))
                curves.meet(readings.typical_sizes(frame.state, frame.time))
    return Course(kept, frame.steps * evolution.has_steps, evolution.unresolved(), curves)


def _regions(setup: Setup, model: Model) -> dict[str, str]:
    """That of each species and each map."""
    maps = {name: each.region for name, each in setup.problem.observe.items() if each.is_a_map}
    return regions_of(model) | maps


def _kept(setup: Setup, model: Model, regions: Regions, functions: dict[str, Array]) -> KeptFrame:
    """The `regions` are those of that frame."""
    homes = {name: regions.home(home) for name, home in _regions(setup, model).items()}
    return KeptFrame(homes, functions, regions.surface if setup.problem.surface.speed else None)


class Recording:
    """A run that may become the result.

    Unless it `is_last`, a finer one may yet take its place. Then its frames go to a file beside the
    output, and its warnings wait, until it is `finished`.
    """

    def __init__(
        self, setup: Setup, time: TimeSpec, log: Log, output: Path | None, is_last: bool
    ) -> None:
        self.is_last = is_last
        self._setup, self._time, self._log, self._output = setup, time, log, output
        self._path = output if is_last or output is None else trial_beside(output)
        self._warnings: list[str] = []
        self._series: Content

    def run(self, grid: Grid, earlier: EarlierRun | None, entries: Summary) -> Course:
        """The `entries` go into the summary from the start."""
        setup, time, log = self._setup, self._time, self._log
        with log.stage("geometry"):
            regions, about_grid = setup.regions(grid, not setup.problem.grid.is_fixed)

        with log.stage("assemble"):
            model = setup.model(regions)
            evolution = Evolution(setup, model, time)
            first = None if earlier else _measured(evolution, evolution.first_frame())
            self._warn(about_grid + evolution.warnings + (earlier.events if earlier else []))
            config = dataclasses.replace(setup.resolved(grid), time=time).as_dict()
            summary = describe(model) | describe_world(setup.domain.world) | entries
            summary["fingerprint"] = run_fingerprint(setup, grid)
            summary |= entries_for(self._all_warnings)
            homes = _regions(setup, model)
            if earlier:
                earlier.check_unknowns(regions)
                so_far = earlier.under(config, summary)
                for snapshot in snapshots(so_far):
                    shape = snapshot.geometry.shape if snapshot.geometry else None
                    evolution.recall(snapshot.frame, snapshot.maps, shape)
            else:
                assert first is not None
                so_far = series_of(config, summary, regions, homes, [first])

        with log.stage("evolve"), evolution.running(), self._keeping_warnings():
            last = first or snapshot_of(so_far, -1)
            coming = self._snapshots(evolution, last.frame, _peaks(so_far) if earlier else None)
            count = expected_frames(time, last.frame.time)
            _check_room(so_far, count, time, self._path)
            if self._path is None:
                series = series_of(config, summary, regions, homes, itertools.chain([last], coming))
            else:
                series = self._streamed(so_far, coming, count)
            end = snapshot_of(series, -1).frame
            self._warn(
                species_warnings.at_the_end(evolution.model_at(end.time), end.state, end.time)
            )
            unresolved = evolution.unresolved()
        self._series = series
        kept = [] if setup.problem.grid.is_fixed else self._compared_frames(model)
        curves = Curves(series.summary["times"], series.summary.get("observed", {}))
        return Course(kept, end.steps * evolution.has_steps, unresolved, curves)

    def finished(self, entries: Summary, warnings: list[str]) -> Content:
        """Make it the result, with these in its summary too."""
        self._log.warn(
            [each for each in [*self._warnings, *warnings] if each not in self._log.warnings]
        )
        entries = entries | _about_maps(self._series) | entries_for(self._log.warnings)
        if self._path is None or self._output is None:
            self._series.summary.update(entries)
            return self._series
        replace_in_header(self._path, "summary", lambda old: old | entries)
        self._make_it_the_output()
        return read_content(self._output, self._series.functions)

    def _make_it_the_output(self) -> None:
        assert self._path is not None and self._output is not None
        if self._path != self._output:
            target = Path(os.path.realpath(self._output))
            if target.exists():
                shutil.copymode(target, self._path)
            os.replace(self._path, target)

    @property
    def _all_warnings(self) -> list[str]:
        return list(dict.fromkeys([*self._log.warnings, *self._warnings]))

    def _warn(self, warnings: list[str]) -> None:
        self._warnings += warnings
        if self.is_last:
            self._log.warn(warnings)

    def _compared_frames(self, model: Model) -> list[KeptFrame]:
        times = np.array(self._series.summary["times"])
        kept = []
        for time in compared_times(self._time):
            snapshot = snapshot_of(self._series, int(np.abs(times - time).argmin()))
            regions = snapshot.geometry.regions if snapshot.geometry else model.regions
            kept.append(_kept(self._setup, model, regions, snapshot.functions))
        return kept

    def _snapshots(
        self, evolution: Evolution, start: Frame, peaks: Array | None
    ) -> Iterator[Snapshot]:
        """Those after the `start`. It warns of what a surface that moves does meanwhile."""
        is_resolved = True
        for frame in evolution.frames(start, self._report, peaks):
            snapshot = _measured(evolution, frame)
            if snapshot.geometry and is_resolved:
                resolution = Resolution.of(snapshot.geometry.regions.surface.mesh)
                is_resolved = not resolution.too_coarse
                if not is_resolved and Kind.CURVATURE not in map(kind_of, self._warnings):
                    text = event_at(frame.time, resolution.warnings(False)[0])
                    self._warn([Notice(Kind.CURVATURE, text)])
            yield snapshot

    def _report(self, event: str) -> None:
        kinds = list(map(kind_of, self._all_warnings))
        if kind_of(event) is not Kind.EVENT or kinds.count(Kind.EVENT) < _MOST_EVENTS:
            self._warn([event])
        elif Kind.MORE_EVENTS not in kinds:
            self._warn([Notice(Kind.MORE_EVENTS, _MORE_EVENTS)])

    @contextlib.contextmanager
    def _keeping_warnings(self) -> Iterator[None]:
        """A run that ends early has its warnings in its file too."""
        count = len(self._all_warnings)
        try:
            yield
        except BaseException:
            if self._path is not None and len(self._all_warnings) > count:
                with contextlib.suppress(OSError, InputError):
                    entries = entries_for(self._all_warnings)
                    replace_in_header(self._path, "summary", lambda old: old | entries)
            raise

    def _streamed(self, so_far: Content, coming: Iterator[Snapshot], count: int) -> Content:
        """Write the frames as they come. If the run ends early, say which ones are kept."""
        assert self._path is not None and self._output is not None
        check_replaceable(self._path)
        writer = SeriesWriter(so_far, self._path, room=min(count, _MOST_ROOM))
        if self.is_last:
            _remove_trial(self._output)
        reached = so_far.summary["times"][-1]
        try:
            for snapshot in coming:
                writer.append(snapshot)
                reached = snapshot.frame.time
        except BaseException as error:
            writer.abandon()
            kept = f"The frames up to t = {reached:.6g} are in "
            if isinstance(error, ComputationError):  # no finer run will follow
                self._log.warn([] if self.is_last else self._warnings)
                self._make_it_the_output()
                self._path = self._output
                raise ComputationError(f"{error} {kept}{self._output}.") from None
            if isinstance(error, KeyboardInterrupt):
                add_note(error, f"{kept}{self._path}: go on with --resume.")
            raise
        writer.close()
        return read_content(self._path, so_far.functions)


def _remove_trial(output: Path) -> None:
    """Some other file of that name is left alone."""
    trial = trial_beside(output)
    if trial.exists():
        with contextlib.suppress(InputError):
            check_replaceable(trial)
            trial.unlink()


def _peaks(series: Content) -> Array:
    """(species,): their largest sizes in any frame."""
    return np.max([each.layout.largest(each.frame.state) for each in snapshots(series)], axis=0)


def _measured(evolution: Evolution, frame: Frame) -> Snapshot:
    model = evolution.model_at(frame.time)
    geometry = None
    if model.surface.space.moves:
        geometry = OwnGeometry(
            model.regions, model.surface.tessellation, evolution.shape_at(frame.time)
        )
    measured = measure(model, frame.state, frame.time)
    observed = evolution.readings_at(frame.time).of(frame.state, frame.time)
    return Snapshot(frame, model.layout, measured, geometry, observed, evolution.maps)


def _about_maps(series: Content) -> Summary:
    """At the end: their ranges, and the share of the surface or the bulk that has a time."""
    functions, found = series.surface, {}
    for name in series.maps:
        times, values = functions.coefficients(name), functions.values(name)
        if bulk := functions.bulks.get(name):
            values = np.append(values, times[bulk.within])
        sizes = Integrals(functions.space_of(name)).of_basis
        known = values[np.isfinite(values)].clip(0).tolist()
        share = float(np.clip(sizes[np.isfinite(times)].sum() / sizes.sum(), 0, 1))
        found[name] = {"min": min(known, default=None), "max": max(known, default=None)}
        found[name]["reached"] = share
    return {"maps": found} if found else {}


def _check_room(so_far: Content, frames: int, time: TimeSpec, output: Path | None) -> None:
    functions = so_far.surface
    numbers = sum(map(functions.size_of, functions.names))  # for each frame
    if isinstance(functions, MovingFunctions):
        of_surface = _NUMBERS_OF_A_SURFACE + _NUMBERS_OF_A_BAND * bool(functions.shapes)
        numbers = 3 * numbers + of_surface * functions.space.size
    if output is None:
        medium = "memory"
        free = memory.available_bytes()
    else:
        medium = "disk"
        free = shutil.disk_usage(output.resolve().parent).free
        spans = [
            functions.spans[k] for name in functions.names for k in functions.surfaces_of(name)
        ]
        numbers += sum(k.stop - k.start for k in spans)
    need = 8.0 * frames * numbers
    if need > free:
        raise time.place.error(
            f"{frames:,} frames need {memory.size_text(need)} of {medium}, and "
            f"{memory.size_text(free)} is free. Save fewer, with save_every or save_interval."
        )
