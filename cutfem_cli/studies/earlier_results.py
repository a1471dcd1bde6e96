"""A function of an earlier result, as a field of another problem."""

import dataclasses
from collections.abc import Collection

import numpy as np

from cutfem_kernels.jit import Array

from ..config.specs import ALL_FRAMES, DataSpec
from ..fem.diagnostics.bulk_probe import BulkProbe
from ..fem.diagnostics.probe import Probe
from ..fem.spaces.space import Space
from ..files.choice import chosen
from ..geometry.region import Region
from ..geometry.shapes.details import Details, details_of_mesh, extremes_of
from ..geometry.shapes.fields import refuse_gaps
from ..geometry.shapes.fields_in_time import InTime, film, frames_until
from ..geometry.shapes.surfaces import refuse_keys
from ..geometry.triangles import TriangleMesh
from ..results.content import SurfaceFunctions
from ..results.reader import read_content
from ..runtime.errors import InputError
from ..runtime.lazy import lazy

_OFF = 0.03  # of the surface's size, from where it is said to miss another
_NOT_FOR_A_RESULT = (
    "channel",
    "voxel_size",
    "smoothing",
    "coordinates",
    "mesh",
    "mask",
    "vertices",
)


class ResultField:
    """One frame of a result's function, at any points.

    A function on a surface takes its value at the closest point. One of a bulk is continued
    smoothly beyond that bulk.
    """

    is_on_the_surface = False
    is_a_mask = False
    fills_the_box = False

    def __init__(self, spec: DataSpec, home: SurfaceFunctions, name: str, u: Array) -> None:
        """The `home` has the geometry only. Frames share it, unless the surface moves."""
        self.spec = spec
        self._home, self._name, self._u = home, name, u
        self._bulk = home.bulks.get(name)

    def coefficients_on(self, space: Space) -> Array | None:
        """The stored coefficients, if they were computed in this space, and else None."""
        own = self._home.space_of(self._name)
        if (own.grid, own.order, own.mesh.is_bulk) != (space.grid, space.order, space.mesh.is_bulk):
            return None
        is_same = np.array_equal(own.unknowns.keys, space.unknowns.keys)
        is_same &= own.mesh.is_bulk or np.array_equal(own.mesh.tets, space.mesh.tets)
        return self._u if is_same and np.isfinite(self._u).all() else None

    @lazy
    def extremes(self) -> tuple[float, float]:
        return extremes_of(self._u)

    @lazy
    def details(self) -> Details | None:
        home = self._home
        if self._bulk or home.dimension == 2 or len(home.regions.surfaces) > 1:
            return None
        mesh = TriangleMesh(home.points, home.cells.astype(np.int64))
        found = details_of_mesh(mesh, home.at_points(self._name, self._u))
        if found:  # its triangles are smaller than what it can hold
            found.spacing = home.space.grid.spacing / home.space.order
        return found

    def with_gaps(self, points: Array, refuses_far: bool = True) -> Array:
        if self._bulk:
            return self._in_bulk.values(points, [self._u])[0]
        return self._probe.sample(points, [self._u])[0][0]

    def __call__(self, points: Array) -> Array:
        return refuse_gaps(self.spec, points, self.with_gaps(points))

    @property
    def _probe(self) -> Probe:
        return self._home.probe_of(self._home.region_of(self._name))

    @lazy
    def _in_bulk(self) -> BulkProbe:
        assert self._bulk is not None
        return BulkProbe(self._bulk)

    def misses(self, points: Array, slack: float) -> Array:
        home = self._home
        allowed = _OFF * np.ptp(home.points, axis=0).max() + home.space.grid.spacing / 2 + slack
        is_off = home.distances(points) > allowed
        return is_off & (self._in_bulk.margins(points) > 0) if self._bulk else is_off

    def within(self, region: Region, masks: Collection[str]) -> "ResultField":
        return self


def open_result(name: str, spec: DataSpec, end: float) -> ResultField | InTime[ResultField]:
    """By default the last frame of its only function, or of that with the field's `name`."""
    assert spec.file is not None
    refuse_keys(spec, _NOT_FOR_A_RESULT, "meshes and images")
    try:
        functions = read_content(spec.file).surface
    except InputError as error:
        raise spec.place.error(str(error)) from None
    if spec.array is None and name in functions.names:
        spec = dataclasses.replace(spec, array=name)
    wanted = chosen(spec, {each: each for each in functions.names}, "function")
    homes: dict[int, SurfaceFunctions] = {}

    def field_at(frame: int) -> ResultField:
        try:
            u = functions.coefficients(wanted, frame)
        except InputError as error:
            raise spec.place.error(f"{spec.name}: {error}") from None
        own = functions.on(frame)
        home = SurfaceFunctions(own.regions, {}, None, own.homes)
        return ResultField(spec, homes.setdefault(frame * functions.moves, home), wanted, u)

    if spec.frame != ALL_FRAMES:
        return field_at(-1 if spec.frame is None else int(spec.frame))
    if functions.times is None or len(functions.times) < 2:
        raise spec.place.error(f"{spec.name} is no time series. Remove 'frame: all'.")
    if spec.frame_interval:
        raise spec.place.error(f"{spec.name} has its own times. Remove 'frame_interval'.")
    frames = list(map(field_at, frames_until(functions.times, end)))
    return film(name, spec, functions.times, frames)
