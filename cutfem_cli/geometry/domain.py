"""A problem's surface, and the grids and active meshes on it."""

from dataclasses import dataclass

from ..config.problem import Box, DataSpec, GridSpec, Problem
from ..formulas.parser import Formula
from . import checks
from .extent import padded
from .grid import Grid
from .level_set import LevelSet
from .mesh import ActiveMesh, join_slabs
from .octree import cut_slabs
from .surface import Surface

_FIRST_CELLS, _MOST_CELLS = 32, 1 << 14
_ENOUGH_UNKNOWNS, _PLENTY_UNKNOWNS = 15_000, 250_000


@dataclass(frozen=True)
class Domain:
    surface: Surface
    spec: GridSpec
    box: Box
    largest_only: bool

    @classmethod
    def of(cls, problem: Problem) -> "Domain":
        surface = _open_surface(problem.surface.shape, problem.grid.box)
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
        grid = self.grid()
        return (
            grid
            if self.spec.cells or self.spec.spacing
            else Grid.covering(self.box, grid.cells // 4)
        )

    def _resolves(self, grid: Grid, order: int) -> bool:
        parts = cut_slabs(self.surface, grid)
        if not parts:
            self.surface.extent()  # refuses if there is nothing to find
            return False
        mesh = join_slabs(self.surface, grid, parts, self.largest_only)
        unknowns = len(mesh.keys) * order**2
        if unknowns < _ENOUGH_UNKNOWNS:
            return False
        return unknowns > _PLENTY_UNKNOWNS or not checks.Resolution.of(mesh).too_coarse

    def check_size(self, grid: Grid, order: int, bytes_each: float) -> None:
        checks.check_size(self.surface, self.spec, grid, order, bytes_each)

    def mesh(self, grid: Grid) -> ActiveMesh:
        if parts := cut_slabs(self.surface, grid):
            checks.check_closed(self.surface, self.spec, grid, parts)
            mesh = join_slabs(self.surface, grid, parts, self.largest_only)
            if len(mesh.tets):
                return mesh
        raise checks.nothing_cut(self.surface, self.spec, grid)


def _open_surface(shape: Formula | DataSpec, box: Box | None) -> Surface:
    if isinstance(shape, Formula):
        return LevelSet(shape, box)
    from .shapes.surfaces import open_file

    return open_file(shape)
