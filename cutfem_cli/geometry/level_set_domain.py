"""The domain of a level set: a formula, or the distance from a solid."""

import dataclasses
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from cutfem_kernels.jit import Array

from . import checks
from .clipping import off_nodes, part_of
from .domain import FIRST_CELLS, MOST_CELLS, Domain
from .edge import Edge
from .grid import Grid
from .lost_parts import lost_part_warnings
from .mesh import ActiveMesh, build_mesh
from .mesh_domain import kept_triangles
from .octree import estimate_unknowns, find_cut_tetrahedra
from .projection import shifts_along_gradient
from .region import Region
from .resolution import Resolution
from .surface import Surface
from .triangles import TriangleMesh
from .trimming import Fineness, trim
from .zero_set import zero_set

# Of the first automatic grid
_ENOUGH_UNKNOWNS = {2: 1_000, 3: 15_000}  # by dimension, if the grid resolves the curvature
_PLENTY_UNKNOWNS = 250_000  # even if it does not

_SPECK = 1e-10  # cell faces: a piece of a trimmed level set that only rounding or nudging left


@dataclass(frozen=True)
class LevelSetDomain(Domain):
    """Γ_h is the zero set of φ_h, or the part of that in the region."""

    level_set: Surface
    region: Region
    largest_only: bool
    has_edge: bool = False
    """There are conditions for where walls cut it off."""

    @property
    def surface(self) -> Surface:
        return self.level_set

    def mesh(self, grid: Grid) -> ActiveMesh:
        slabs = find_cut_tetrahedra(self.surface, grid)
        if slabs:
            if not (self.region or self.spec.walls):
                checks.check_closed(self.surface, self.spec, grid, slabs)
            mesh = build_mesh(self.surface, grid, slabs, self.largest_only and not self.region)
            if len(mesh.tets) and (self.region or self.has_edge):
                return self._trimmed(off_nodes(mesh))
            if len(mesh.tets):
                is_open = self.spec.walls and checks.sides_reached(grid, slabs).any()
                return dataclasses.replace(mesh, is_open=True) if is_open else mesh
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
        kept = kept_triangles(triangles, self.largest_only, _SPECK)
        triangles = triangles.only(kept)

        # Where the edge runs along a side of the box, only a comparison may have put it there.
        middles = Edge.of(triangles).middles
        on_sides = np.stack([middles == 0, middles == grid.shape], axis=2)
        beyond = middles + 1e-3 * (on_sides @ (-1, 1))
        goes_on = self.region.holds(place(beyond)) & (not self.spec.walls)
        checks.check_within(self.spec, grid, on_sides[goes_on].sum(axis=0) > 0, self.surface.extent)
        return part_of(whole, triangles, facets.owners[sources[kept]])

    def estimate_unknowns(self, grid: Grid) -> float:
        return estimate_unknowns(self.surface, grid)

    def extra_bytes(self) -> float:
        return super().extra_bytes() if self.region or self.has_edge else 0.0

    def true_radius(self) -> float:
        """Extrapolated from two grids, on which it errs as h²."""
        linear = dataclasses.replace(self, order=1)
        grid = Grid.covering(self.box, linear._automatic_cells(1))
        coarse, fine = (linear.mesh(each).radius for each in (grid, grid.refined(2)))
        return fine + (fine - coarse) / 3

    def _automatic_cells(self, order: int) -> int:
        return resolving_cells([self], order)

    def warnings(self, meshes: list[ActiveMesh], error_is_estimated: bool = False) -> list[str]:
        (mesh,) = meshes
        found = Resolution.of(mesh).warnings(error_is_estimated) + self.lost_part_warnings(meshes)
        return found + self.box_warnings(mesh.grid)

    def lost_part_warnings(self, meshes: list[ActiveMesh]) -> list[str]:
        """Whoever keeps the largest piece only does not miss the others."""
        return [] if self.largest_only else lost_part_warnings(self.surface, meshes[0], self.region)


def resolving_cells(
    domains: Sequence[LevelSetDomain], order: int, in_bulks: Callable[[Grid], int] = lambda _: 0
) -> int:
    """The cells of the first automatic grid. `in_bulks` estimates the nodes of the bulks."""

    def resolves(grid: Grid) -> bool:
        meshes = []
        for each in domains:
            if not (slabs := find_cut_tetrahedra(each.surface, grid)):
                checks.check_may_be_found(each.surface, each.spec, grid)
                return False
            meshes.append(build_mesh(each.surface, grid, slabs, each.largest_only))
        nodes = sum(len(mesh.keys) for mesh in meshes) // (1 if grid.dimension == 3 else 2)
        unknowns = nodes * order ** (grid.dimension - 1) + in_bulks(grid) * order**grid.dimension
        if unknowns < _ENOUGH_UNKNOWNS[grid.dimension]:
            return False
        return unknowns > _PLENTY_UNKNOWNS or not any(Resolution.of(k).too_coarse for k in meshes)

    cells = FIRST_CELLS
    while cells < MOST_CELLS and not resolves(Grid.covering(domains[0].box, cells)):
        cells *= 2
    return cells
