"""The distance along the surface as a field. Its mesh is fine, and the same for all grids."""

import dataclasses
import math
from collections.abc import Collection, Mapping

import numpy as np

from cutfem_kernels.geometry import geodesics
from cutfem_kernels.jit import Array

from ..config.specs import DistanceSpec
from ..runtime.errors import InputError, percent, point_text, quoted, warn
from .bulk_domain import BulkDomain
from .domain import Domain
from .facets import facet_mesh
from .grid import Grid
from .keys import distinct
from .mesh_domain import MeshDomain
from .projection import closest_points
from .region import Field, Region
from .shapes.details import Details
from .triangle_tree import TriangleTree
from .triangles import TriangleMesh, side_codes
from .trimming import Fineness, trim

_VERTICES = {2: 20_000, 3: 80_000}  # by dimension
_MOST_VERTICES = 600_000  # to follow a grid that the user has made finer
_HALVINGS = 4  # of the sides around a point, where the distance has a tip
_GRADING = 3.0  # sides are halved within so many of their lengths from it
_FAR = 0.05  # of the surface's size
_NO_WAY = 1e3  # times the surface's size: the distance on a piece that has no source


class DistanceField:
    """Off the surface, it is that of the closest point."""

    is_on_the_surface = False
    is_a_mask = False
    fills_the_box = False

    def __init__(self, start: "_Start", distances: Array) -> None:
        """The `distances` at the vertices are negative within a region, for a sharp rim."""
        mesh, self._radius, self._unit = start.mesh, start.radius, start.mesh.size
        self._cells = mesh.cells
        self._tree = TriangleTree(mesh.vertices, mesh.cells)
        self._squares = ((distances + start.radius) / self._unit) ** 2
        corners = mesh.vertices[mesh.cells] / self._unit
        self._squared_sides = ((corners - np.roll(corners, 1, axis=1)) ** 2).sum(axis=2)
        self.extremes = 0.0, max(float(distances.max()), 0.0)
        self.details = start.details

    def with_gaps(self, points: Array, refuses_far: bool = True) -> Array:
        """Within a triangle it is a cone. Its square then follows from Stewart's theorem."""
        hits = self._tree.closest(points)
        chords = np.roll(hits.bary, 1, axis=1) * self._squared_sides[hits.triangles]
        squares = self._squares[self._cells[hits.triangles]] - chords
        squared = np.maximum(np.einsum("pv,pv->p", hits.bary, squares), 0.0)
        return np.maximum(self._unit * np.sqrt(squared) - self._radius, 0.0)

    __call__ = with_gaps

    def misses(self, points: Array, slack: float) -> Array:
        return np.zeros(points.shape[1], bool)

    def within(self, region: Region, masks: Collection[str]) -> "DistanceField":
        return self


def fine_mesh(domain: Domain) -> TriangleMesh:
    """The surface's own triangles, or those of a level set. A curve's segments become needles."""
    dimension = domain.spec.dimension
    if isinstance(domain, MeshDomain):
        mesh = domain.triangles
        return mesh.refined(2 * math.sqrt(mesh.areas.sum() / _VERTICES[3]))[0]
    domain = next(iter(domain.membranes.values())) if isinstance(domain, BulkDomain) else domain
    assert domain.surface is not None
    linear = dataclasses.replace(domain, order=1)
    grid = linear.grid()
    vertices = 2 * max(linear.estimate_unknowns(grid), 1.0)
    wanted = np.clip(vertices, _VERTICES[dimension], _MOST_VERTICES)
    cells = math.ceil(grid.cells * (wanted / vertices) ** (1 / (dimension - 1)))
    grid = Grid.covering(domain.box, min(cells, domain.most_cells))
    facets = facet_mesh(linear.mesh(grid), 0)
    points = closest_points(domain.surface, grid.points(facets.nodes.T.copy()), grid.spacing)
    corners = facets.cells if dimension == 3 else facets.cells[:, [0, 1, 1]]
    return TriangleMesh(np.ascontiguousarray(points.T), corners.astype(np.int64))


def distance_field(
    spec: DistanceSpec, mesh: TriangleMesh, fields: Mapping[str, Field]
) -> DistanceField:
    """On a `fine_mesh`. The comparisons may use the `fields`."""
    side = float(np.median(mesh.longest_sides))
    if spec.points:
        start = _from_points(spec, mesh, side)
    else:
        start = _from_a_region(spec, mesh, Region(spec.where, fields), side)
    mesh = start.mesh
    distances = _advanced(mesh, start.distances + start.radius) - start.radius
    if (is_cut_off := np.isinf(distances)).any():
        sizes = mesh.areas if mesh.areas.any() else mesh.longest_sides
        share = sizes[is_cut_off[mesh.cells[:, 0]]].sum() / sizes.sum()
        distances[is_cut_off] = _NO_WAY * mesh.size
        warn(
            f"{spec.place.key}: no way along the surface leads to {percent(share)} of it, as at "
            f"{point_text(mesh.vertices[is_cut_off.argmax()])}. There the distance is set to "
            f"{_NO_WAY * mesh.size:.3g}, and an integral or a mean of it means nothing."
        )
    return DistanceField(start, distances)


@dataclasses.dataclass(frozen=True)
class _Start:
    mesh: TriangleMesh
    distances: Array
    """At the vertices next to the source, and infinite at all others."""
    radius: float
    """Of a disc whose distances spread as the source's do."""
    details: Details | None


def _from_points(spec: DistanceSpec, mesh: TriangleMesh, side: float) -> _Start:
    given = np.array(spec.points).T
    hits = TriangleTree(mesh.vertices, mesh.cells).closest(given)
    points = np.einsum("pv,pvc->pc", hits.bary, mesh.vertices[mesh.cells[hits.triangles]])
    if hits.distances.max() > _FAR * mesh.size:
        far = hits.distances.argmax()
        warn(
            f"{spec.place.key}: the point {point_text(given[:, far])} lies "
            f"{hits.distances[far]:.3g} from the surface, so distances are from the closest one, "
            f"{point_text(points[far])}."
        )
    sources = TriangleTree(points, np.arange(len(points))[:, None].repeat(3, axis=1))
    for halvings in range(_HALVINGS if mesh.areas.any() else 0):
        length = side / 2**halvings
        reach = sources.closest(mesh.vertices.T).distances < _GRADING * length
        codes = distinct(side_codes(mesh.cells[reach[mesh.cells].any(axis=1)]).ravel())
        codes = codes[mesh.lengths(codes) > length / 2]
        mesh = mesh.split(codes, mesh.midpoints(codes))[0] if len(codes) else mesh

    # All triangles at the one with the point are taken to be in its plane.
    corners = mesh.cells[TriangleTree(mesh.vertices, mesh.cells).closest(points.T).triangles]
    near = np.unique(mesh.cells[np.isin(mesh.cells, corners).any(axis=1)])
    distances = np.full(len(mesh.vertices), np.inf)
    distances[near] = sources.closest(mesh.vertices[near].T).distances
    return _Start(mesh, distances, 0.0, Details(points.T, side / 4))


def _from_a_region(spec: DistanceSpec, mesh: TriangleMesh, region: Region, side: float) -> _Start:
    holds = region.holds(mesh.vertices.T)
    distances = np.where(holds, 0.0, np.inf)
    try:
        if not mesh.areas.any() and holds.any():  # a curve, whose segments are tiny
            return _Start(mesh, distances, 0.0, None)
        part, sources = trim(mesh, region, Fineness(side / 50, side / 8), np.transpose)
    except InputError:
        texts = dict.fromkeys(quoted(each.formula.text) for each in spec.where)
        raise spec.place.error(
            f"{' and '.join(texts)} holds on no part of the surface. Check the comparison, or give "
            "a point."
        ) from None
    sides = part.sides
    rim = np.stack([sides.starts, sides.ends, sides.ends], axis=1)[sides.lone]
    if not len(rim):
        return _Start(mesh, distances, 0.0, None)
    near = np.unique(mesh.cells[sources])
    to_rim = TriangleTree(part.vertices, rim).closest(mesh.vertices[near].T).distances
    length = part.lengths(side_codes(rim)[:, 0]).sum()
    radius = max(math.sqrt(part.areas.sum() / math.pi), length / (2 * math.pi))
    radius /= math.sqrt(sides.pieces[1])
    distances[near] = np.where(holds[near], -np.minimum(to_rim, radius), to_rim)
    return _Start(mesh, distances, radius, Details(part.vertices[rim[:, 0]].T, 4 * side))


def _advanced(mesh: TriangleMesh, distances: Array) -> Array:
    """Fill in the infinite distances. The mesh is scaled, to keep the squares within range."""
    cells = np.ascontiguousarray(mesh.cells, np.int64)
    count, unit = len(distances), 2.0 ** math.frexp(mesh.size)[1]
    starts = np.append(0, np.bincount(cells.ravel(), minlength=count).cumsum())
    corners = np.argsort(cells.ravel(), kind="stable")
    found = distances / unit
    heap, places = np.empty((2, count), np.int64)
    points = np.ascontiguousarray(mesh.vertices / unit)
    geodesics.advance(points, cells, starts, corners, np.isfinite(found), found, heap, places)
    return found * unit
