"""Go on with a time series from the last frame of its file."""

import dataclasses
import json
import os
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from cutfem_kernels.jit import Array

from ..config.problem import Problem
from ..config.schema import open_source, read_problem
from ..config.specs import DataSpec, SolverSpec, SurfaceSpec, TimeSpec
from ..fem.spaces.regions import Regions
from ..files.companions import files_of
from ..geometry.grid import Grid
from ..geometry.keys import has_repeats
from ..results.content import Content, Summary
from ..results.reader import read_content
from ..runtime.errors import InputError, warn
from ..runtime.notices import Kind, notices_in
from .fingerprint import files_counted_at_first, fingerprint
from .setup import Setup


def run_fingerprint(
    setup: Setup, grid: Grid, counted: Callable[[Path], list[Path]] = files_of
) -> str:
    """Of all that decides the solution. The end, the frames to save and the solver do not.

    Of the key `as`, only its outcome counts. `EarlierRun` compares the surface's `coordinates`.
    """
    time = setup.check_evolving()
    bare = dataclasses.replace(setup.problem, time=None, solver=SolverSpec())
    if not bare.other_surfaces:
        bare = bare.with_each_surface(_as_it_counts)
    if bare.surface.moves:  # the grid itself counts, and an automatic one is the earlier run's
        spec = dataclasses.replace(bare.grid, box=None, cells=None, spacing=None, accuracy=None)
        bare = dataclasses.replace(bare, grid=spec)
    outcome = ["facets"] if setup.domain.surface is None else []
    events = [json.dumps(setup.problem.as_dict()["time"]["events"])] if time.events else []
    more = grid, time.step, time.tolerance, time.seed, *outcome, *events
    return fingerprint(bare, *more, of_release=False, counted=counted)


def _as_it_counts(surface: SurfaceSpec) -> SurfaceSpec:
    shape = surface.shape
    shape = dataclasses.replace(shape, coordinates=None) if isinstance(shape, DataSpec) else shape
    return dataclasses.replace(surface, shape=shape, read_as="auto")


@dataclass(frozen=True)
class EarlierRun:
    path: Path
    content: Content

    def _with_its_reading(self, problem: Problem) -> Problem:
        """A run that took a mesh or an image as a solid, or its coordinates as written, goes on so.

        The releases that knew no edges took every one that way.
        """
        surface = problem.surface
        if not isinstance(surface.shape, DataSpec) or problem.other_surfaces:
            return problem
        before, key = self.content.surface_keys[0], problem.key_of_surface(*problem.surfaces)
        if "boundary_length" not in self.content.summary:
            before = {"as": "solid", "coordinates": "as_written"}
        changes = {}
        if before.get("as") == "solid" and surface.read_as == "auto":
            changes[f"{key}.as"] = "solid"
        if before.get("coordinates") == "as_written" and surface.shape.coordinates is None:
            changes[f"{key}.coordinates"] = "as_written"
        elif before.get("coordinates") != surface.shape.coordinates:
            raise self._another_problem()
        if not changes:
            return problem
        source = problem.source or open_source(problem.as_dict())
        return read_problem(source, changes)

    def setup_for(self, problem: Problem) -> Setup:
        """With what was chosen for this run. Refuses a problem that does not continue it."""
        if self.content.command != "evolve":
            raise self._another_problem()
        problem = self._with_its_reading(problem)
        spec = problem.grid
        box = self.content.config["grid"]["box"]
        if problem.surface.moves and not spec.box and len(box) == spec.dimension:
            # An automatic box around a motion would change with the end.
            spec = dataclasses.replace(spec, box=tuple((low, high) for low, high in box))
        setup = Setup.of(dataclasses.replace(problem, grid=spec), may_move=True)
        order = self.content.summary["order"]
        setup = setup.at_order(order if order in problem.methods_by_order else problem.order)
        ways = files_of, files_counted_at_first
        accepted = (run_fingerprint(setup, self.grid(setup), counted) for counted in ways)
        if self.content.summary.get("fingerprint", "") not in accepted:
            raise self._another_problem()
        return setup

    def grid(self, setup: Setup) -> Grid:
        """The problem's own, or else the one that was chosen."""
        if setup.problem.grid.is_fixed:
            return setup.domain.grid()
        return Grid.covering(setup.domain.box, self.content.summary["cells"])

    @property
    def tried_cells(self) -> list[int]:
        """Those of the coarser runs that came before it."""
        return self.content.summary.get("tried_cells", [])

    @property
    def events(self) -> list[str]:
        """The warnings about its course."""
        of_course = Kind.EVENT, Kind.MORE_EVENTS, Kind.CURVATURE, Kind.AMPLIFIED
        return [each for each in notices_in(self.content.summary) if each.kind in of_course]

    def _another_problem(self) -> InputError:
        return InputError(
            f"{self.path}: it holds another problem, and --resume can only change the end and "
            f"the frames to save. Compare with 'cutfem info {self.path} --config', or choose "
            "another output."
        )

    def check_unknowns(self, regions: Regions) -> None:
        """The copies of a node go by the order of the triangles, in which repeated ones count once.

        Which of those counts is not the same in all releases.
        """
        stored, mesh = self.content.surface.space.mesh, regions.surface.mesh
        if has_repeats(mesh.keys) and not np.array_equal(_sorted(stored.tets), _sorted(mesh.tets)):
            raise InputError(
                f"{self.path}: another release has written it, and has numbered the sheets of this "
                "surface in another way. Go on with that release, or start again without --resume."
            )

    def continued(self, time: TimeSpec) -> TimeSpec:
        """The `time` to go on with. An accuracy may have lowered its tolerance."""
        summary = self.content.summary
        before = self.content.config["time"]
        time = dataclasses.replace(time, tolerance=before["tolerance"])
        reached = summary["times"][-1]
        if time.end < reached:
            raise time.place.error(
                f"{self.path} already reaches t = {reached:g}. Give a later end."
            )
        if time.save_every or time.save_interval:
            return time
        return dataclasses.replace(
            time, save_every=before.get("save_every"), save_interval=before.get("save_interval")
        )

    def under(self, config: dict[str, Any], summary: Summary) -> Content:
        """Its frames, under the present settings."""
        summary = {k: v for k, v in self.content.summary.items() if k != "maps"} | summary
        return dataclasses.replace(self.content, config=config, summary=summary)


def _sorted(rows: Array) -> Array:
    return rows[np.lexsort(rows.T)]


def trial_beside(output: Path) -> Path:
    """Where a run keeps its frames until it is known to be fine enough."""
    target = Path(os.path.realpath(output)) if output.is_symlink() else output
    return target.with_name(f"{target.name}.trial")


def has_begun(output: Path) -> bool:
    return output.exists() or trial_beside(output).exists()


def opened(problem: Problem, output: Path | None, resume: bool) -> tuple[Setup, EarlierRun | None]:
    """To `resume` is to go on with the trial beside the output if that fits, or with the output."""
    if not resume:
        return Setup.of(problem, may_move=True), None
    if output is None:
        raise InputError("resume: there is no file to go on from. Name it with 'output'.")
    files = [
        path for path in (trial_beside(output), output) if path.exists() and path.stat().st_size
    ]
    for path in files:
        try:
            earlier = EarlierRun(path, read_content(path))
            return earlier.setup_for(problem), earlier
        except InputError:
            if path == files[-1]:
                raise
    warn(f"there is no {output} to resume, so the run starts at t = 0.")
    return Setup.of(problem, may_move=True), None
