"""A problem's surface, and the grids and active meshes on it. `opening` makes one."""

import abc
import dataclasses
from dataclasses import dataclass, field

import numpy as np

from ..config.specs import Box, GridSpec
from ..files.coordinates import Placement
from . import checks
from .grid import Grid
from .mesh import ActiveMesh
from .needs import Memory, Need
from .surface import Surface

# Of an automatic grid
FIRST_CELLS = 32
MOST_CELLS = 1 << 14

_MORE_TO_FIT = 1.35  # times the cells, among which some may fill a box with walls
_GROWN = 1e-3  # of a side of the box: with walls, less is not worth a warning
_BYTES_OF_FRAGMENTS = 1_500  # for each linear unknown


@dataclass(frozen=True)
class Domain(abc.ABC):
    spec: GridSpec
    box: Box
    order: int
    world: Placement = field(default=Placement(), kw_only=True)
    """The unit and the axes that the surface's file states."""

    @property
    @abc.abstractmethod
    def surface(self) -> Surface | None:
        """The true surface that Γ_h approximates. None if Γ_h is the surface itself."""

    @property
    def bulks(self) -> tuple[str, ...]:
        """The regions that are computed."""
        return ()

    @property
    def surfaces(self) -> list[Surface | None]:
        """The true `surface` for each of the problem's, in their order."""
        return [self.surface]

    def sampled(self, grid: Grid) -> list[Surface | None]:
        """The `surfaces`, with the φ that φ_h interpolates on a grid."""
        return self.surfaces

    @abc.abstractmethod
    def mesh(self, grid: Grid) -> ActiveMesh: ...

    def meshes(self, grid: Grid) -> list[ActiveMesh]:
        """One for each of the `surfaces`."""
        return [self.mesh(grid)]

    @abc.abstractmethod
    def estimate_unknowns(self, grid: Grid) -> float:
        """About how many unknowns linear elements have on the surfaces."""

    @abc.abstractmethod
    def _automatic_cells(self, order: int) -> int: ...

    def warnings(self, meshes: list[ActiveMesh], error_is_estimated: bool = False) -> list[str]:
        """About what the grid does not resolve."""
        return []

    def lost_part_warnings(self, meshes: list[ActiveMesh]) -> list[str]:
        return []

    def box_warnings(self, grid: Grid, has_outside: bool = False) -> list[str]:
        """Warn if the grid has outgrown a box that matters: one with walls or an outside."""
        grown = np.subtract(grid.box, self.box).max(axis=1)
        if self.spec.walls and (grown > _GROWN * np.ptp(self.box, axis=1)).any():
            what = "its walls have moved. To keep them"
        elif has_outside and not self.spec.walls and grown.max() > 1e-6 * grid.spacing:
            what = "the outside with it. To keep its volume"
        else:
            return []
        return [
            f"the box has grown by {grown.max():.3g} to hold whole cells, and {what}, choose a "
            "spacing that divides all its sides."
        ]

    def fitting(self, cells: int) -> int:
        """This number of cells, or between walls a few more if those fill the box better."""
        if not self.spec.walls:
            return cells
        counts = np.arange(cells, int(_MORE_TO_FIT * cells) + 1)
        lengths = np.ptp(self.box, axis=1)
        along = counts[:, None] * lengths / lengths.max()
        grown = (np.ceil(along * (1 - 1e-9)) / along - 1).max(axis=1)
        return int(counts[np.maximum(grown, _GROWN / 2).argmin()])

    def covering(self, cells: int) -> Grid:
        """A grid of about so many cells."""
        return Grid.covering(self.box, self.fitting(cells))

    def grid(self, order: int = 1) -> Grid:
        """The problem's grid; if it names none, one that resolves the surface, within reason."""
        if self.spec.is_fixed:
            return Grid.covering(self.box, self.spec.cells, self.spec.spacing)
        return self.covering(self._automatic_cells(order))

    def coarse_grid(self) -> Grid:
        """The problem's grid; if it names none, one that leaves room for refining."""
        if self.spec.is_fixed:
            return self.grid()
        return self.covering(self.grid().cells // 4)

    def true_radius(self) -> float | None:
        """ℓ of the surface itself. None if each grid's Γ_h has that, or if it changes with time."""
        return None

    @property
    def most_cells(self) -> int:
        return checks.most_cells(self.order)

    def extra_bytes(self) -> float:
        """What listing the facets adds to a run's memory, for each linear unknown."""
        return _BYTES_OF_FRAGMENTS

    def memory(self, grid: Grid, need: Need) -> Memory:
        each = need.surface + self.extra_bytes() if need.surface else 0.0
        unknowns = max(self.estimate_unknowns(grid), 1.0)
        return Memory([(each * unknowns, grid.dimension - 1.0)])

    def check_size(self, grid: Grid, need: Need) -> None:
        """Refuse a grid that is too fine."""
        with_facets = dataclasses.replace(
            need, surface=need.surface and need.surface + self.extra_bytes()
        )
        checks.check_memory(self.spec, grid, with_facets, lambda: self.memory(grid, need))
        checks.check_size(self.spec, grid, self.order)
