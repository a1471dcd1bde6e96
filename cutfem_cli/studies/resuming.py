"""Go on with a time series from the last frame of its file."""

import dataclasses
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ..config.problem import DataSpec, Problem, SolverSpec, TimeSpec
from ..config.schema import open_source, read_problem
from ..fem.forms.stabilization import default_h_powers
from ..geometry.grid import Grid
from ..results.content import Content, Summary
from ..results.reader import read_content
from ..runtime.errors import InputError, warn
from ..runtime.notices import Kind, notices_in
from .fingerprint import fingerprint
from .setup import Setup


def run_fingerprint(setup: Setup, grid: Grid, time: TimeSpec) -> str:
    """Of all that decides the solution. The end, the frames to save and the solver do not.

    Of the key `as`, only its outcome counts. `EarlierRun` compares the surface's `coordinates`.
    """
    surface = dataclasses.replace(setup.problem.surface, read_as="auto")
    if isinstance(surface.shape, DataSpec):
        shape = dataclasses.replace(surface.shape, coordinates=None)
        surface = dataclasses.replace(surface, shape=shape)
    bare = dataclasses.replace(setup.problem, surface=surface, time=None, solver=SolverSpec())
    if surface.moves:  # the grid itself counts, and an automatic one is that of the earlier run
        spec = dataclasses.replace(bare.grid, box=None, cells=None, spacing=None, accuracy=None)
        bare = dataclasses.replace(bare, grid=spec)
    outcome = ["facets"] if setup.domain.surface is None else []
    return fingerprint(bare, grid, time.step, time.tolerance, time.seed, *outcome, of_release=False)


@dataclass(frozen=True)
class EarlierRun:
    path: Path
    content: Content

    def with_its_reading(self, problem: Problem) -> Problem:
        """A run that took a mesh or an image as a solid, or its coordinates as written, goes on so.

        The releases that knew no edges took every one that way.
        """
        surface = problem.surface
        if not isinstance(surface.shape, DataSpec):
            return problem
        before = self.content.config["surface"]
        if "boundary_length" not in self.content.summary:
            before = {"as": "solid", "coordinates": "as_written"}
        changes = {}
        if before.get("as") == "solid" and surface.read_as == "auto":
            changes["surface.as"] = "solid"
        if before.get("coordinates") == "as_written" and surface.shape.coordinates is None:
            changes["surface.coordinates"] = "as_written"
        elif before.get("coordinates") != surface.shape.coordinates:
            raise self._another_problem()
        if not changes:
            return problem
        source = problem.source or open_source(problem.as_dict())
        return read_problem(source, changes, default_h_powers())

    def with_its_grid(self, problem: Problem) -> Problem:
        """An automatic grid around a motion would change with the end, so the run keeps its own."""
        spec = problem.grid
        before = self.content.config["grid"]
        if not problem.surface.moves or len(before["box"]) != spec.dimension:
            return problem
        box = spec.box or tuple((low, high) for low, high in before["box"])
        cells = spec.cells if spec.is_fixed else before.get("cells")
        return dataclasses.replace(problem, grid=dataclasses.replace(spec, box=box, cells=cells))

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

    def continued(self, time: TimeSpec, run_fingerprint: str) -> TimeSpec:
        """The `time` to go on with. Refuses a run that is not a continuation of this one."""
        summary = self.content.summary
        if summary.get("fingerprint") != run_fingerprint:
            raise self._another_problem()
        reached = summary["times"][-1]
        if time.end < reached:
            raise time.place.error(
                f"{self.path} already reaches t = {reached:g}. Give a later end."
            )
        if time.save_every or time.save_interval:
            return time
        before = self.content.config["time"]
        return dataclasses.replace(
            time, save_every=before.get("save_every"), save_interval=before.get("save_interval")
        )

    def under(self, config: dict[str, Any], summary: Summary) -> Content:
        """Its frames, under the present settings."""
        summary = self.content.summary | summary
        return dataclasses.replace(self.content, config=config, summary=summary)


def earlier_run(path: Path | None) -> EarlierRun | None:
    if path is None:
        raise InputError("resume: there is no file to go on from. Name it with 'output'.")
    if path.exists() and path.stat().st_size:
        return EarlierRun(path, read_content(path))
    warn(f"there is no {path} to resume, so the run starts at t = 0.")
    return None
