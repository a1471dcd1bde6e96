"""A problem's surface, and the grids and active meshes on it."""

import abc
import dataclasses
import math
from dataclasses import dataclass

import numpy as np

from cutfem_kernels.jit import Array

from ..config.problem import OUTSIDE, Box, DataSpec, GridSpec, Problem
from ..formulas.parser import Formula
from ..runtime import memory
from ..runtime.errors import Place, warn
from . import checks
from .bulk import estimate_nodes
from .clipping import clipped_mesh, off_nodes, part_of
from .edge import Edge
from .extent import extent_of, padded
from .grid import Grid
from .leaks import leak_warnings
from .level_set import LevelSet
from .lost_parts import lost_part_warnings
from .mesh import ActiveMesh, build_mesh
from .needs import Memory, Need
from .octree import estimate_unknowns, find_cut_tetrahedra
from .projection import shifts_along_gradient
from .region import Region
from .resolution import Resolution
from .surface import Surface
from .triangles import TriangleMesh
from .trimming import Fineness, trim
from .zero_set import zero_set

# The first automatic grid
_FIRST_CELLS = 32
_MOST_CELLS = 1 << 14
_ENOUGH_UNKNOWNS = {2: 1_000, 3: 15_000}  # by dimension, if the grid resolves the curvature
_PLENTY_UNKNOWNS = 250_000  # even if it does not

_MESH_UNKNOWNS = 20_000

_MESH_MARGIN = 0.01  # of its longest side. Its triangles, unlike a zero set, stay where they are
_UNKNOWNS_PER_CELL_FACE = 2.5  # of a mesh's area
_BYTES_OF_FRAGMENTS = 1_500  # for each linear unknown
_BYTES_OF_A_TRIANGLE = 800
_SMALL_PART = 0.1  # of a mesh's size
_NO_AREA = 1e-20  # of a mesh's area
_SPECK = 1e-10  # cell faces: a piece of a trimmed level set that only rounding or nudging left


@dataclass(frozen=True)
class Domain(abc.ABC):
    spec: GridSpec
    box: Box
    order: int

    @property
    @abc.abstractmethod
    def surface(self) -> Surface | None:
        """The true surface that Γ_h approximates. None if Γ_h is the surface itself."""

    @abc.abstractmethod
    def mesh(self, grid: Grid) -> ActiveMesh: ...

    @abc.abstractmethod
    def estimate_unknowns(self, grid: Grid) -> float:
        """The linear ones."""

    @abc.abstractmethod
    def _automatic_cells(self, order: int) -> int: ...

    def warnings(self, mesh: ActiveMesh, error_is_estimated: bool = False) -> list[str]:
        """About what the grid does not resolve."""
        return []

    def lost_part_warnings(self, mesh: ActiveMesh) -> list[str]:
        return []

    def grid(self, order: int = 1) -> Grid:
        """The problem's grid; if it names none, one that resolves the surface, within reason."""
        if self.spec.is_fixed:
            return Grid.covering(self.box, self.spec.cells, self.spec.spacing)
        return Grid.covering(self.box, self._automatic_cells(order))

    def coarse_grid(self) -> Grid:
        """The problem's grid; if it names none, one that leaves room for refining."""
        if self.spec.is_fixed:
            return self.grid()
        return Grid.covering(self.box, self.grid().cells // 4)

    @property
    def most_cells(self) -> int:
        return checks.most_cells(self.order)

    def extra_bytes(self) -> float:
        """What listing the facets adds to a run's memory, for each linear unknown."""
        return _BYTES_OF_FRAGMENTS

    def memory(self, grid: Grid, need: Need) -> Memory:
        each = need.surface + self.extra_bytes() if need.surface else 0.0
        unknowns = max(self.estimate_unknowns(grid), 1.0)
        parts = [(each * unknowns, grid.dimension - 1.0)]
        for side, size in need.bulks.items():
            assert self.surface is not None
            nodes = estimate_nodes(self.surface, grid, side) + unknowns / 2
            parts.append((size * nodes, grid.dimension))
            parts.append((need.factors.get(side, 0.0) * nodes ** (4 / 3), 4))
        return Memory(parts)

    def check_size(self, grid: Grid, need: Need) -> None:
        """Refuse a grid that is too fine."""
        with_facets = dataclasses.replace(
            need, surface=need.surface and need.surface + self.extra_bytes()
        )
        checks.check_memory(self.spec, grid, with_facets, lambda: self.memory(grid, need))
        checks.check_size(self.spec, grid, self.order)


def open_domain(problem: Problem, region: Region, sides: tuple[str, ...] = ()) -> Domain:
    """`sides` are those of the surface that have a bulk."""
    spec = problem.grid
    shape = problem.surface.shape
    largest_only = problem.surface.keep == "largest"
    surface: Surface | TriangleMesh
    if isinstance(shape, Formula):
        surface = LevelSet(shape, spec.box, spec.dimension, region)
    else:
        from .shapes.surfaces import open_shape  # slow to import

        surface = open_shape(shape, problem.surface.read_as)
        if isinstance(surface, TriangleMesh):
            if not region and not problem.boundary:
                _notice_if_open(shape, surface)
            triangles = _wanted_part(surface, region, largest_only)
            box = spec.box or padded(extent_of(triangles.vertices), _MESH_MARGIN)
            return MeshDomain(spec, box, problem.order, triangles, shape.place)
    box = spec.box or (_roomy_cube if OUTSIDE in sides else padded)(surface.extent())
    return LevelSetDomain(spec, box, problem.order, surface, region, largest_only, sides)


def _roomy_cube(extent: Box) -> Box:
    """For an outside. Any number of cells fills a cube, so its volume is the same on all grids."""
    centres = [(low + high) / 2 for low, high in extent]
    longest = max(high - low for low, high in extent)
    digits = 1 - math.floor(math.log10(longest))
    half = round(longest, digits)
    return tuple(
        (round(centre, digits + 1) - half, round(centre, digits + 1) + half) for centre in centres
    )


@dataclass(frozen=True)
class MeshDomain(Domain):
    """Γ_h is the given triangles, on any grid."""

    triangles: TriangleMesh
    place: Place

    @property
    def surface(self) -> None:
        return None

    def mesh(self, grid: Grid) -> ActiveMesh:
        extent = extent_of(self.triangles.vertices)
        beyond = (np.array(extent) - grid.box) * (-1, 1)
        checks.check_within(self.spec, grid, beyond > 1e-9 * grid.spacing, lambda: extent)
        return clipped_mesh(self.triangles, grid)

    def check_size(self, grid: Grid, need: Need) -> None:
        count = len(self.triangles.cells)
        room = memory.available_bytes()
        if need.surface and _BYTES_OF_A_TRIANGLE * count > room:
            raise self.place.error(
                f"its {count:,} triangles need about "
                f"{memory.size_text(_BYTES_OF_A_TRIANGLE * count)} of memory on any grid, and "
                f"{memory.size_text(room)} is available. Coarsen it, or set 'as: solid'."
            )
        super().check_size(grid, need)

    def estimate_unknowns(self, grid: Grid) -> float:
        return _UNKNOWNS_PER_CELL_FACE * float(self.triangles.areas.sum()) / grid.face_area

    def _automatic_cells(self, order: int) -> int:
        """A multiple of four, as coarser grids are made by halving."""
        unknowns = self.estimate_unknowns(Grid.covering(self.box, 4)) * order**2
        return min(
            max(4 * math.ceil(math.sqrt(_MESH_UNKNOWNS / unknowns)), _FIRST_CELLS), _MOST_CELLS
        )


def _notice_if_open(spec: DataSpec, mesh: TriangleMesh) -> None:
    count = np.count_nonzero(mesh.sides.lone)
    if count:
        warn(
            f"{spec.name} is open, with {count:,} boundary edges, and nothing flows through them. "
            "Set other conditions under 'boundary', or add 'close_holes: true' under 'surface'."
        )


def _wanted_part(mesh: TriangleMesh, region: Region, largest_only: bool) -> TriangleMesh:
    if region:
        mesh = _trimmed(mesh, region)
    kept = _kept_triangles(mesh, largest_only, _NO_AREA * mesh.areas.sum())
    uses_all_vertices = np.bincount(mesh.cells.ravel(), minlength=len(mesh.vertices)).all()
    return mesh if kept.all() and uses_all_vertices else mesh.only(kept)


def _trimmed(mesh: TriangleMesh, region: Region) -> TriangleMesh:
    """The grid will follow what is left, so a small part is cut again, as finely for its size."""

    def at_scale(size: float) -> TriangleMesh:
        fineness = Fineness(tolerance=1e-5 * size, shortest=5e-4 * size)
        return trim(mesh, region, fineness, np.transpose)[0]

    part = at_scale(mesh.size)
    return at_scale(part.size) if part.size < _SMALL_PART * mesh.size else part


def _kept_triangles(mesh: TriangleMesh, largest_only: bool, least_area: float) -> Array:
    """Those of the largest piece, or of all pieces that have an area."""
    pieces, _ = mesh.sides.pieces()
    areas = np.bincount(pieces, mesh.areas)
    return (
        pieces == areas.argmax()
        if largest_only
        else (areas >= min(least_area, areas.max()))[pieces]
    )


@dataclass(frozen=True)
class LevelSetDomain(Domain):
    """Γ_h is the zero set of φ_h, or the part of that in the region."""

    level_set: Surface
    region: Region
    largest_only: bool
    sides: tuple[str, ...]
    """Those that have a bulk."""

    @property
    def surface(self) -> Surface:
        return self.level_set

    def mesh(self, grid: Grid) -> ActiveMesh:
        slabs = find_cut_tetrahedra(self.surface, grid)
        if slabs:
            if not self.region:
                checks.check_closed(self.surface, self.spec, grid, slabs)
            mesh = build_mesh(self.surface, grid, slabs, self.largest_only and not self.region)
            if len(mesh.tets):
                return self._trimmed(off_nodes(mesh)) if self.region else mesh
        raise checks.nothing_cut(self.surface, self.spec, grid)

    def _trimmed(self, whole: ActiveMesh) -> ActiveMesh:
        grid = whole.grid

        def place(nodes: Array) -> Array:
            """Where points of the flat Γ_h lie once Θ_h has moved them."""
            points = grid.points(nodes.T)
            if self.order == 1 or not len(nodes):
                return points
            shifts = shifts_along_gradient(self.surface, points, np.zeros(len(nodes)), grid.spacing)
            return points + grid.spacing * shifts.T

        # The edge's error falls as fast as that of the solution, as far as can be afforded.
        relative_spacing = min(grid.spacing / whole.radius, 0.2)
        fineness = Fineness(tolerance=0.02 * relative_spacing**self.order, shortest=1 / 48)
        facets = zero_set(whole)
        flat = TriangleMesh(facets.nodes, facets.cells.astype(np.int64))
        triangles, sources = trim(flat, self.region, fineness, place)
        kept = _kept_triangles(triangles, self.largest_only, _SPECK)
        triangles = triangles.only(kept)

        # Where the edge runs along a side of the box, only a comparison may have put it there.
        middles = Edge.of(triangles).middles
        on_sides = np.stack([middles == 0, middles == grid.shape], axis=2)
        beyond = middles + 1e-3 * (on_sides @ (-1, 1))
        goes_on = self.region.holds(place(beyond))
        checks.check_within(self.spec, grid, on_sides[goes_on].sum(axis=0) > 0, self.surface.extent)
        return part_of(whole, triangles, facets.owners[sources[kept]])

    def estimate_unknowns(self, grid: Grid) -> float:
        return estimate_unknowns(self.surface, grid)

    def extra_bytes(self) -> float:
        return super().extra_bytes() if self.region else 0.0

    def _automatic_cells(self, order: int) -> int:
        cells = _FIRST_CELLS
        while cells < _MOST_CELLS and not self._resolves(Grid.covering(self.box, cells), order):
            cells *= 2
        return cells

    def _resolves(self, grid: Grid, order: int) -> bool:
        slabs = find_cut_tetrahedra(self.surface, grid)
        if not slabs:
            self.surface.extent()  # refuses if there is nothing to find
            return False
        mesh = build_mesh(self.surface, grid, slabs, self.largest_only)
        nodes = len(mesh.keys) if grid.dimension == 3 else len(mesh.keys) // 2
        unknowns = nodes * order ** (grid.dimension - 1)
        for side in self.sides:
            unknowns += round(estimate_nodes(self.surface, grid, side)) * order**grid.dimension
        if unknowns < _ENOUGH_UNKNOWNS[grid.dimension]:
            return False
        return unknowns > _PLENTY_UNKNOWNS or not Resolution.of(mesh).too_coarse

    def warnings(self, mesh: ActiveMesh, error_is_estimated: bool = False) -> list[str]:
        found = Resolution.of(mesh).warnings(error_is_estimated) + self.lost_part_warnings(mesh)
        found += leak_warnings(self.surface, mesh, self.sides)
        grown = np.abs(np.subtract(mesh.grid.box, self.box)).max()
        if OUTSIDE in self.sides and grown > 1e-6 * mesh.grid.spacing:
            found.append(
                f"the box has grown by {grown:.3g} to hold whole cells, and the outside with it. "
                "To keep its volume, choose a spacing that divides all its sides."
            )
        return found

    def lost_part_warnings(self, mesh: ActiveMesh) -> list[str]:
        """Whoever keeps the largest piece only does not miss the others."""
        return [] if self.largest_only else lost_part_warnings(self.surface, mesh, self.region)
