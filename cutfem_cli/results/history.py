"""A time series: what is kept of each frame, and how a summary lists it."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from cutfem_kernels.jit import Array

from ..fem.regions import Bulk
from ..fem.space import Space
from ..fem.species import Measurements
from ..stepping.controller import Frame
from ..stepping.layout import Layout
from .content import Content, Summary, SurfaceFunctions

MEASURES = ("mass", "min", "max", "l2_error", "h1_error")
"""What is recorded of each species."""
STEPPING = {
    "step_counts": "steps",
    "step_sizes": "size",
    "step_iterations": "iterations",
    "peaks": "peak",
}
"""What is recorded of the stepping: the summary's key for each attribute of a `Frame`."""
GROWING_KEYS = ("times", "steps", "species", *STEPPING)
"""Those of the summary that change with every frame."""


@dataclass(frozen=True)
class Snapshot:
    frame: Frame
    layout: Layout
    measurements: Measurements
    """By species, in their order in the state."""

    @property
    def functions(self) -> dict[str, Array]:
        return dict(zip(self.measurements, self.layout.split(self.frame.state), strict=True))

    @property
    def stepping(self) -> dict[str, float]:
        return {key: getattr(self.frame, attribute) for key, attribute in STEPPING.items()}


def snapshot_of(series: Content, index: int) -> Snapshot:
    summary = series.summary
    names = series.surface.names
    parts = [series.surface.coefficients(name, index) for name in names]
    stepping = {attribute: summary[key][index] for key, attribute in STEPPING.items()}
    measurements = {
        name: {key: summary["species"][name][key][index] for key in MEASURES} for name in names
    }
    frame = Frame(summary["times"][index], np.concatenate(parts), **stepping)
    return Snapshot(frame, Layout.of(map(len, parts)), measurements)


def snapshots(series: Content) -> Iterator[Snapshot]:
    for index in range(len(series.summary["times"])):
        yield snapshot_of(series, index)


def series_of(
    config: dict[str, Any],
    summary: Summary,
    space: Space,
    bulks: Mapping[str, Bulk],
    kept: list[Snapshot],
) -> Content:
    """A series in memory. The summary gets the GROWING_KEYS."""
    names = list(kept[0].measurements)
    times = [snapshot.frame.time for snapshot in kept]
    history: Summary = {"times": times}
    history |= {key: [snapshot.stepping[key] for snapshot in kept] for key in STEPPING}
    history["steps"] = kept[-1].frame.steps
    history["species"] = {
        name: {key: [snapshot.measurements[name][key] for snapshot in kept] for key in MEASURES}
        for name in names
    }
    frames = {name: [snapshot.functions[name] for snapshot in kept] for name in names}
    return Content(
        "evolve", config, summary | history, SurfaceFunctions(space, frames, times, bulks)
    )
