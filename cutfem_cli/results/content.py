"""What a command computed, whether it is still in memory or was read from a file."""

import functools
import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol, TypeVar

import numpy as np

from cutfem_kernels.jit import Array

from ..config.anatomy import Sides
from ..config.keys import FILE_KEYS
from ..fem.diagnostics.bulk_probe import BulkProbe
from ..fem.diagnostics.probe import Probe
from ..fem.spaces.regions import Regions
from ..fem.spaces.space import Space
from ..fem.spaces.tessellation import Tessellation
from ..files.coordinates import Placement
from ..geometry.grid import in_space
from ..runtime.errors import InputError, nearest_name, quoted
from ..stepping.scheme import Past

if TYPE_CHECKING:  # slow to import
    from ..geometry.narrow_band import Moved

Summary = dict[str, Any]
"""The keys of a command's JSON output."""

# How far Γ_h may be from a point that is kept, in cells: on a level set, and on facets
_SLACK_OF_AN_EDGE = {True: 0.15, False: 0.002}

Item_co = TypeVar("Item_co", covariant=True)


class ByFrame(Protocol[Item_co]):
    def __getitem__(self, frame: int, /) -> Item_co: ...


Frames = ByFrame[Array]
"""A function's coefficients. A stationary one has a single frame."""


class Sampled(NamedTuple):
    values: Array
    """(functions, points)"""
    distances: Array
    """From Γ_h."""
    in_a_bulk: Array


class SurfaceFunctions:
    """Named functions: u, the modes or the species. Those of a bulk show their traces.

    The vertices of several surfaces follow each other.
    """

    moves = False

    def __init__(
        self,
        regions: Regions,
        frames: Mapping[str, Frames],
        times: Sequence[float] | None = None,
        homes: Mapping[str, str] | None = None,
    ) -> None:
        """`homes` has the region of each function. By default that is the first surface."""
        self.regions = regions
        self.space = regions.surface
        self.homes = dict.fromkeys(frames, next(iter(regions.surfaces))) | dict(homes or {})
        self.bulks = {k: regions.bulks[at] for k, at in self.homes.items() if at in regions.bulks}
        """For each function that is in one."""
        self.names = tuple(frames)
        self.times = None if times is None else np.array(times)
        self._frames = frames
        self._probes: dict[str, Probe] = {}

    def on(self, frame: int) -> "SurfaceFunctions":
        """With the surface of that frame."""
        return self

    @property
    def dimension(self) -> int:
        return self.space.grid.dimension

    @functools.cached_property
    def tessellations(self) -> dict[str, Tessellation]:
        return {name: Tessellation.of(space) for name, space in self.regions.surfaces.items()}

    @property
    def tessellation(self) -> Tessellation:
        """That of the first surface."""
        return next(iter(self.tessellations.values()))

    @functools.cached_property
    def spans(self) -> dict[str, slice]:
        """The vertices of each surface."""
        counts = [len(each.facets.nodes) for each in self.tessellations.values()]
        ends = itertools.pairwise(itertools.accumulate(counts, initial=0))
        return {name: slice(*pair) for name, pair in zip(self.tessellations, ends, strict=True)}

    @property
    def vertex_count(self) -> int:
        return int(list(self.spans.values())[-1].stop)

    @functools.cached_property
    def points(self) -> Array:
        """(vertices, 3)"""
        return _joined([each.points() for each in self.tessellations.values()])

    @functools.cached_property
    def cells(self) -> Array:
        """The triangles of a surface or the segments of a curve, as signed integers if they fit."""
        parts = [(k.facets.cells, self.spans[name].start) for name, k in self.tessellations.items()]
        cells = _joined([each + np.uint32(start) if start else each for each, start in parts])
        return cells.view(np.int32) if self.vertex_count < 2**31 else cells

    def values(self, name: str | None = None, frame: int = -1) -> Array:
        """(vertices,): a function, by default the first, at the `points`."""
        return self.at_points(
            self.names[0] if name is None else name, self.coefficients(name, frame)
        )

    def at_points(self, name: str, u: Array) -> Array:
        """The same for any coefficients of that function. NaN where its region does not touch."""
        known = self.on_surfaces(name, u)
        return _joined(
            [
                known[surface] if surface in known else np.full(span.stop - span.start, np.nan)
                for surface, span in self.spans.items()
            ]
        )

    def on_surfaces(self, name: str, u: Array) -> dict[str, Array]:
        """Those values, for each surface that it has some on."""
        home, found = self.homes[name], {}
        for surface in self.surfaces_of(name):
            trace = self.regions.trace(surface, home)
            found[surface] = self.tessellations[surface].values(trace.of(u) if trace else u)
        return found

    def surfaces_of(self, name: str) -> list[str]:
        """Its own, or those that its bulk touches."""
        if name not in self.bulks:
            return [self.homes[name]]
        return [k for k, others in self.regions.adjacencies.items() if self.homes[name] in others]

    def region_of(self, name: str) -> str:
        return self.homes[name]

    def space_of(self, name: str) -> Space:
        return self.regions.space(self.homes[name])

    def size_of(self, name: str) -> int:
        """The number of its coefficients."""
        return self.space_of(name).size

    def coefficients(self, name: str | None = None, frame: int = -1) -> Array:
        name = self.names[0] if name is None else name
        if name not in self.names:
            raise InputError(
                f"the result has no field {quoted(name)}. {nearest_name(name, self.names)}"
            )
        return self._frames[name][self._number(frame)]

    def _number(self, frame: int) -> int:
        count = 1 if self.times is None else len(self.times)
        if not -count <= frame < count:
            raise InputError(f"there is no frame {frame}. The result has frames 0 to {count - 1}.")
        return frame % count

    def probe_of(self, surface: str) -> Probe:
        if surface not in self._probes:
            self._probes[surface] = Probe(self.tessellations[surface])
        return self._probes[surface]

    @property
    def probe(self) -> Probe:
        """That of the first surface."""
        return self.probe_of(next(iter(self.regions.surfaces)))

    def distances(self, points: Array) -> Array:
        """Of points (3, n), from the nearest surface."""
        return self.at(points, []).distances

    def at(self, points: Array, wanted: Sequence[tuple[str, int]]) -> Sampled:
        """Functions at frames, at points (3, n).

        One of a bulk has its own value in that bulk, its trace within a cell beyond, and else NaN.
        """
        values = np.full((len(wanted), points.shape[1]), np.nan)
        distances = np.full(points.shape[1], np.inf)

        def of_region(region: str) -> tuple[Array, list[Array]]:
            rows = np.flatnonzero([self.homes[name] == region for name, _ in wanted])
            return rows, [self.coefficients(*wanted[k]) for k in rows.tolist()]

        for surface in self.regions.surfaces:
            rows, functions = of_region(surface)
            values[rows], own = self.probe_of(surface).sample(points, functions)
            distances = np.minimum(distances, own)
        in_a_bulk = np.zeros(len(distances), bool)
        for region in dict.fromkeys(each.region for each in self.bulks.values() if wanted):
            probe, (rows, functions) = BulkProbe(self.regions.bulks[region]), of_region(region)
            within = probe.margins(points) <= 0
            in_a_bulk |= within
            if len(rows):
                values[np.ix_(rows, within)] = probe.values(points[:, within], functions)
                near = ~within & (distances <= self.space.grid.spacing)
                values[np.ix_(rows, near)] = probe.traces_near(points[:, near], functions)
        return Sampled(values, distances, in_a_bulk)


def files_under(keys: Mapping[str, Any], key: str) -> list[str]:
    """Those that a key of a problem names: none, one, or the frames of a film."""
    named = keys.get(key, [])
    return named if isinstance(named, list) else [named]


def _joined(arrays: list[Array]) -> Array:
    return arrays[0] if len(arrays) == 1 else np.concatenate(arrays)


class Places(NamedTuple):
    """What is the same in all frames of a surface that moves."""

    surface: str
    sides: Mapping[str, Sides]
    """Of each bulk."""
    homes: Mapping[str, str]
    """The region of each function."""

    def around(self, space: Space) -> Regions:
        return Regions.between({self.surface: space}, self.sides)


class MovingFunctions(SurfaceFunctions):
    """Each frame has its own surface. Where no frame is named, it is that of the last."""

    moves = True

    def __init__(
        self,
        places: Places,
        spaces: ByFrame[Space],
        frames: Mapping[str, Frames],
        times: Sequence[float],
        pasts: ByFrame[Past | None],
        shapes: "ByFrame[Moved] | None",
    ) -> None:
        super().__init__(places.around(spaces[len(times) - 1]), frames, times, places.homes)
        self.pasts, self.shapes = pasts, shapes
        """What a run needs to go on from each frame. Only a speed's surface has `shapes`."""
        self._places = places
        self._spaces = spaces
        self._times = times
        self._latest: dict[int, SurfaceFunctions] = {}

    def on(self, frame: int) -> SurfaceFunctions:
        """It serves for that frame only."""
        frame = self._number(frame)
        if frame not in self._latest:
            is_last = frame == len(self._times) - 1
            regions = self.regions if is_last else self._places.around(self._spaces[frame])
            self._latest = {frame: SurfaceFunctions(regions, self._frames, self._times, self.homes)}
        return self._latest[frame]

    def values(self, name: str | None = None, frame: int = -1) -> Array:
        return self.on(frame).values(name, frame)

    def at(self, points: Array, wanted: Sequence[tuple[str, int]]) -> Sampled:
        """Each on the surface of its frame. A point's distance is its largest from those."""
        values = np.empty((len(wanted), points.shape[1]))
        distances, in_a_bulk = np.zeros(points.shape[1]), np.zeros(points.shape[1], bool)
        for frame in sorted({frame for _, frame in wanted}):
            rows = [k for k, (_, own) in enumerate(wanted) if own == frame]
            values[rows], own, within = self.on(frame).at(points, [wanted[k] for k in rows])
            distances = np.maximum(distances, own)
            in_a_bulk |= within
        return Sampled(values, distances, in_a_bulk)


@dataclass(frozen=True)
class Content:
    command: str
    config: dict[str, Any]
    """The resolved problem."""
    summary: Summary
    functions: SurfaceFunctions | None = None
    """None for a study, which has only tables."""

    @property
    def surface(self) -> SurfaceFunctions:
        """The `functions`, for what cannot do without them."""
        if self.functions is None:
            raise InputError(f"a result of '{self.command}' has tables, and no surface.")
        return self.functions

    @property
    def world(self) -> Placement:
        """The unit and the axes of its coordinates, where the surface's file stated them."""
        return Placement(None, self.summary.get("unit"), self.summary.get("anatomical", False))

    @property
    def surface_keys(self) -> list[dict[str, Any]]:
        """Those that its problem has for each surface."""
        return list(self.config.get("surfaces", {}).values()) or [self.config.get("surface", {})]

    @property
    def inputs(self) -> list[Path]:
        """The files that its problem names."""
        specs = [*self.surface_keys, *self.config.get("fields", {}).values()]
        paths = [path for spec in specs for key in FILE_KEYS for path in files_under(spec, key)]
        paths += [self.config["fit"]["data"]] if "fit" in self.config else []
        return list(map(Path, paths))

    @property
    def maps(self) -> list[str]:
        """Those of a series' functions that are no species, but hold first times."""
        names = self.surface.names if self.is_series else ()
        return [name for name in names if name not in self.summary.get("species", names)]

    def sample(self, points: Any, frame: int = -1) -> tuple[dict[str, Array], Array]:
        """Each function, as `at` gives it, and the points' distances from Γ_h."""
        points = np.asarray(points, float)
        names = self.surface.names
        widths = sorted({self.surface.dimension, 3})
        if points.ndim != 2 or points.shape[1] not in widths or not np.isfinite(points).all():
            shapes = " or ".join(f"(n, {width})" for width in widths)
            raise InputError(f"the points must be finite, in an array of shape {shapes}.")
        found = self.at(in_space(points.T), [(name, frame) for name in names])
        return dict(zip(names, found.values, strict=True)), found.distances

    def at(self, points: Array, wanted: Sequence[tuple[str, int]], on_it: bool = False) -> Sampled:
        """As the functions give it, but NaN for a point whose part `where` has trimmed away.

        That is a point beyond the edge. If the points are known to be `on_it`, the untrimmed
        surface, it is any that is off Γ_h.
        """
        functions = self.surface
        found = functions.at(points, wanted)
        if "where" in self.surface_keys[0]:
            slack = _SLACK_OF_AN_EDGE[functions.space.mesh.is_level_set]
            off = np.flatnonzero(found.distances > slack * functions.space.grid.spacing)
            if not on_it:
                off = off[functions.probe.are_closest_to_the_edge(points[:, off])]
            found.values[:, off] = np.nan
        return found

    @property
    def is_series(self) -> bool:
        return self.functions is not None and self.functions.times is not None
