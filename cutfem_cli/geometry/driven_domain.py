"""A surface that the solution moves, on a grid that follows it."""

import dataclasses
from dataclasses import dataclass

from ..runtime import memory
from . import checks
from .grid import Grid
from .mesh import ActiveMesh
from .moving_domain import LAST_PIECE_IS_GONE, LEAST_PIECE, ChangingDomain, NoSurface
from .narrow_band import BandSurface, Moved, NarrowBand
from .surface import Surface

_BYTES_OF_A_STEP = 1_000  # that one may ask for, for each node of the band
_FEW_NODES = 500_000


@dataclass(frozen=True)
class DrivenDomain(ChangingDomain):
    """The box only sets the spacing, unless there is an outside, which ends at it."""

    first: Surface
    largest_only: bool
    """Only the largest piece of the first shape is kept."""
    _latest: dict[Grid, BandSurface] = dataclasses.field(default_factory=dict, compare=False)

    @property
    def surface(self) -> Surface:
        return self.first

    def _samples(self) -> list[Surface]:
        return [self.first]

    def mesh(self, grid: Grid) -> ActiveMesh:
        has_outside = not all(each.inside for each in self.regions.values())
        own = grid if has_outside else grid.opened()
        if own not in self._latest:
            mesh = self._frozen(self.first, self.largest_only).mesh(grid)
            try:
                found = self.after(Moved.at_first(self.first, mesh, own), own)
            except NoSurface:
                raise checks.nothing_cut(self.first, self.spec, grid) from None
            self._latest.clear()
            self._latest[own] = found
        return self._latest[own].band.mesh

    def first_on(self, grid: Grid) -> BandSurface:
        if grid not in self._latest:
            self.mesh(Grid.covering(self.box, spacing=grid.spacing))
        return self._latest[grid]

    def warnings(self, meshes: list[ActiveMesh], error_is_estimated: bool = False) -> list[str]:
        """Some warnings search the box, so they are about the first shape within that."""
        first = self._frozen(self.first, self.largest_only)
        mesh = first.mesh(Grid.covering(self.box, spacing=meshes[0].grid.spacing))
        return first.warnings([mesh], error_is_estimated)

    def after(self, moved: Moved, grid: Grid) -> BandSurface:
        """The surface that a displacement has led to. Raises NoSurface."""
        nodes = len(moved.keys)
        if nodes > _FEW_NODES and _BYTES_OF_A_STEP * nodes > memory.available_bytes():
            raise NoSurface("the surface outgrows the memory. Use fewer cells, or end sooner.")
        band = NarrowBand.after(moved, grid, LEAST_PIECE * grid.face_area)
        if band is None:
            raise NoSurface(LAST_PIECE_IS_GONE)
        if (crossed := band.sides_reached()).any():
            advice = "The outside ends at the box, so start again with a larger grid.box."
            advice = "Use fewer cells." if grid.margin else advice
            raise NoSurface(f"{checks.leaving(grid, crossed)}. {advice}")
        return BandSurface(band, self.first.place, self.first.name)
