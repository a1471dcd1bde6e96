"""A time series: what is kept of each frame, and how a summary lists it."""

import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from cutfem_kernels.jit import Array

from ..fem.spaces.regions import Regions
from ..fem.spaces.tessellation import Tessellation
from ..stepping.layout import Layout
from ..stepping.scheme import Frame
from .content import Content, MovingFunctions, Places, Summary, SurfaceFunctions

if TYPE_CHECKING:
    from ..fem.diagnostics.measurements import Measurements
    from ..geometry.narrow_band import Moved

MEASURES = ("mass", "min", "max", "l2_error", "h1_error")
"""What is recorded of each species."""
STEPPING = {
    "step_counts": "steps",
    "step_sizes": "size",
    "step_iterations": "iterations",
    "peaks": "peak",
}
"""What is recorded of the stepping: the summary's key for each attribute of a `Frame`."""
OF_A_SURFACE = ("areas", "piece_counts", "dof_counts", "volumes")
"""What is recorded of a surface that moves. One that does not has only the first."""
GROWING_KEYS = ("times", "steps", "species", "observed", *STEPPING, *OF_A_SURFACE)
"""Those of the summary that change with every frame."""


class OwnGeometry(NamedTuple):
    """What a frame has of its own if the surface moves."""

    regions: Regions
    surface: Tessellation
    shape: "Moved | None"
    """If the solution moves it."""


@dataclass(frozen=True)
class Snapshot:
    frame: Frame
    layout: Layout
    measurements: "Measurements"
    """By species, in their order in the state."""
    geometry: OwnGeometry | None = None
    observed: Mapping[str, float | None] = field(default_factory=dict)
    maps: Mapping[str, Array] = field(default_factory=dict)

    @property
    def functions(self) -> dict[str, Array]:
        """The species, and then the maps."""
        parts = self.layout.split(self.frame.state)
        return {**dict(zip(self.measurements, parts, strict=True)), **self.maps}

    @property
    def numbers(self) -> dict[str, float]:
        """By their keys in a summary."""
        numbers = {key: getattr(self.frame, attribute) for key, attribute in STEPPING.items()}
        if self.geometry is None:
            return numbers
        space = self.geometry.regions.surface
        of_surface = (
            space.mesh.area,
            space.mesh.pieces.count,
            space.size,
            space.mesh.enclosed_volume,
        )
        return numbers | dict(zip(OF_A_SURFACE, of_surface, strict=True))


def means_of(summary: Summary, name: str) -> Array:
    """A species' mass over the size of its region: in each frame, or in the steady state."""
    regions = summary.get("regions", {}).values()
    volume = next((each.get("volume") for each in regions if name in each["species"]), None)
    if volume and "volumes" in summary:  # an outside has the rest of the box
        inside = np.array(summary["volumes"])
        volume = inside if math.isclose(volume, inside[0]) else volume + inside[0] - inside
        return np.divide(summary["species"][name]["mass"], volume)
    surfaces = summary.get("surfaces", {}).values() if "piece_counts" not in summary else ()
    area = next((each["area"] for each in surfaces if name in each["species"]), None)
    size = volume or area or summary.get("areas") or summary["area"]
    return np.divide(summary["species"][name]["mass"], size)


def snapshot_of(series: Content, index: int) -> Snapshot:
    summary = series.summary
    names = list(summary["species"])
    parts = [series.surface.coefficients(name, index) for name in names]
    stepping = {attribute: summary[key][index] for key, attribute in STEPPING.items()}
    measurements = {
        name: {key: summary["species"][name][key][index] for key in MEASURES} for name in names
    }
    past = geometry = None
    if isinstance(series.surface, MovingFunctions):
        number, shapes = index % len(summary["times"]), series.surface.shapes
        past, own = series.surface.pasts[number], series.surface.on(number)
        geometry = OwnGeometry(own.regions, own.tessellation, shapes[number] if shapes else None)
    frame = Frame(summary["times"][index], np.concatenate(parts), **stepping, past=past)
    observed = {name: values[index] for name, values in summary.get("observed", {}).items()}
    maps = {name: series.surface.coefficients(name, index) for name in series.maps}
    return Snapshot(frame, Layout.of(map(len, parts)), measurements, geometry, observed, maps)


def snapshots(series: Content) -> Iterator[Snapshot]:
    for index in range(len(series.summary["times"])):
        yield snapshot_of(series, index)


def series_of(
    config: dict[str, Any],
    summary: Summary,
    regions: Regions,
    homes: Mapping[str, str],
    kept: Iterable[Snapshot],
) -> Content:
    """A series in memory. The summary gets the GROWING_KEYS."""
    history: Summary = {"times": [], "species": {}}
    frames: dict[str, list[Array]] = {}
    spaces, pasts = [], []
    shapes: list[Moved] = []
    for snapshot in kept:
        history["times"].append(snapshot.frame.time)
        history["steps"] = snapshot.frame.steps
        for key, number in ({"areas": summary["area"]} | snapshot.numbers).items():
            history.setdefault(key, []).append(number)
        for name, u in snapshot.functions.items():
            frames.setdefault(name, []).append(u)
        for name, numbers in snapshot.measurements.items():
            measured = history["species"].setdefault(name, {key: [] for key in MEASURES})
            for key in MEASURES:
                measured[key].append(numbers[key])
        for name, value in snapshot.observed.items():
            history.setdefault("observed", {}).setdefault(name, []).append(value)
        if snapshot.geometry is not None:
            spaces.append(snapshot.geometry.regions.surface)
            pasts.append(snapshot.frame.past)
            shapes += filter(None, [snapshot.geometry.shape])
    times = history["times"]
    functions = SurfaceFunctions(regions, frames, times, homes)
    if spaces:
        places = Places(next(iter(regions.surfaces)), regions.sides, homes)
        functions = MovingFunctions(places, spaces, frames, times, pasts, shapes or None)
    return Content("evolve", config, summary | history, functions)
