"""A problem's surface, and the grids and active meshes on it."""

from dataclasses import dataclass

from ..config.problem import Box, GridSpec, Problem
from ..formulas.parser import Formula
from . import checks
from .extent import padded
from .grid import Grid
from .level_set import LevelSet
from .lost_parts import lost_part_warnings
from .mesh import ActiveMesh, build_mesh
from .octree import find_cut_tetrahedra
from .resolution import Resolution
from .surface import Surface

# The automatic grid
_FIRST_CELLS = 32
_MOST_CELLS = 1 << 14
_ENOUGH_UNKNOWNS = {2: 1_000, 3: 15_000}  # by dimension, if the grid resolves the curvature
_PLENTY_UNKNOWNS = 250_000  # even if it does not


@dataclass(frozen=True)
class Domain:
    surface: Surface
    spec: GridSpec
    box: Box
    largest_only: bool

    @classmethod
    def of(cls, problem: Problem) -> "Domain":
        surface = _open_surface(problem)
        box = problem.grid.box or padded(surface.extent())
        return cls(surface, problem.grid, box, problem.surface.keep == "largest")

    def grid(self, order: int = 1) -> Grid:
        """The problem's grid; if it names none, one that resolves the surface, within reason."""
        if self.spec.cells or self.spec.spacing:
            return Grid.covering(self.box, self.spec.cells, self.spec.spacing)
        grid = Grid.covering(self.box, _FIRST_CELLS)
        while grid.cells < _MOST_CELLS and not self._resolves(grid, order):
            grid = Grid.covering(self.box, 2 * grid.cells)
        return grid

    def coarse_grid(self) -> Grid:
        """The problem's grid; if it names none, one that leaves room for refining."""
        if self.spec.cells or self.spec.spacing:
            return self.grid()
        return Grid.covering(self.box, self.grid().cells // 4)

    def _resolves(self, grid: Grid, order: int) -> bool:
        slabs = find_cut_tetrahedra(self.surface, grid)
        if not slabs:
            self.surface.extent()  # refuses if there is nothing to find
            return False
        mesh = build_mesh(self.surface, grid, slabs, self.largest_only)
        nodes = len(mesh.keys) if grid.dimension == 3 else len(mesh.keys) // 2
        unknowns = nodes * order ** (grid.dimension - 1)
        if unknowns < _ENOUGH_UNKNOWNS[grid.dimension]:
            return False
        return unknowns > _PLENTY_UNKNOWNS or not Resolution.of(mesh).too_coarse

    def check_size(self, grid: Grid, order: int, bytes_each: float) -> None:
        checks.check_size(self.surface, self.spec, grid, order, bytes_each)

    def mesh(self, grid: Grid) -> ActiveMesh:
        slabs = find_cut_tetrahedra(self.surface, grid)
        if slabs:
            checks.check_closed(self.surface, self.spec, grid, slabs)
            mesh = build_mesh(self.surface, grid, slabs, self.largest_only)
            if len(mesh.tets):
                return mesh
        raise checks.nothing_cut(self.surface, self.spec, grid)

    def lost_part_warnings(self, mesh: ActiveMesh) -> list[str]:
        """Whoever keeps the largest piece only does not miss the others."""
        return [] if self.largest_only else lost_part_warnings(self.surface, mesh)


def _open_surface(problem: Problem) -> Surface:
    shape = problem.surface.shape
    if isinstance(shape, Formula):
        return LevelSet(shape, problem.grid.box, problem.grid.dimension)
    from .shapes.surfaces import open_file  # slow to import

    return open_file(shape)
