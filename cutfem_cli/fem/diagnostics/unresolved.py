"""Something in a problem or in its solution that is too narrow for the grid."""

import enum
import math
from collections.abc import Iterable
from dataclasses import dataclass

from ...geometry.grid import Grid
from ...runtime.notices import Kind, Notice
from ..spaces.space import Space


class Effect(enum.Enum):
    """What it does to an estimate of the error, which compares grids."""

    SHOWS = enum.auto()
    """The grids differ there, so the estimate covers it."""
    SLOWS = enum.auto()
    """The same, but the error hardly falls until it is resolved."""
    HIDES = enum.auto()
    """All grids that are too coarse may agree on a wrong answer."""


@dataclass(frozen=True)
class Unresolved:
    what: str
    """A sentence with its place, which lacks its full stop."""
    spacing: float
    """One that resolves it."""
    effect: Effect

    def notice(self, grid: Grid) -> Notice:
        digits = 1 - math.floor(math.log10(self.spacing))
        spacing = math.floor(self.spacing * 10**digits) / 10**digits
        cells = math.ceil(grid.cells * grid.spacing / spacing)
        return Notice(
            Kind.UNRESOLVED,
            f"{self.what}. The grid does not resolve that: it needs a spacing of {spacing:.2g} or "
            f"less, and has {grid.spacing:.2g}. Use more cells, {cells:,} at least.",
        )


def notices(found: Iterable[Unresolved], grid: Grid) -> list[str]:
    return [each.notice(grid) for each in found]


def place_text(space: Space, point: Iterable[float]) -> str:
    """To a tenth of a cell."""
    digits = 1 - math.floor(math.log10(space.grid.spacing))
    rounded = [f"{round(float(along), digits) + 0.0:.12g}" for along in point]
    return f"({', '.join(rounded[: space.grid.dimension])})"
