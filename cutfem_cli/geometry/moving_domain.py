"""A surface that moves through one grid, and its active mesh at each time."""

import abc
import contextlib
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from ..config.anatomy import RegionSpec
from ..runtime.errors import InputError
from . import checks
from .bulk_domain import BulkDomain
from .domain import Domain
from .extent import padded
from .grid import Grid, in_space
from .level_set_domain import LevelSetDomain
from .mesh import ActiveMesh, build_mesh
from .motion import Motion
from .needs import Memory, Need
from .octree import find_cut_tetrahedra
from .region import Region
from .surface import Surface
from .sweep import Cut

LEAST_PIECE = 1.0  # cell faces. On a smaller one, the density of what is left has no bound
LAST_PIECE_IS_GONE = "the last piece of the surface vanishes, or becomes smaller than a cell."

_TIMES_TO_SIZE_BY = 5


class NoSurface(Exception):
    """The box does not hold a closed one at that time. The message says why."""


@dataclass(frozen=True)
class ChangingDomain(Domain):
    """As a `Domain` it is that of t = 0, with a grid that suits the surface when it is largest."""

    name: str
    """That of the surface."""
    regions: Mapping[str, RegionSpec]
    """The bulks that are computed."""

    @property
    def bulks(self) -> tuple[str, ...]:
        return tuple(self.regions)

    @abc.abstractmethod
    def first_on(self, grid: Grid) -> Surface:
        """The surface that φ_h interpolates at t = 0, for the grid of a `mesh`."""

    @abc.abstractmethod
    def _samples(self) -> list[Surface]:
        """The surface at some times, as far as that is known beforehand."""

    def warnings(self, meshes: list[ActiveMesh], error_is_estimated: bool = False) -> list[str]:
        assert self.surface is not None
        return self._frozen(self.surface).warnings(meshes, error_is_estimated)

    def estimate_unknowns(self, grid: Grid) -> float:
        return self._largest(grid).estimate_unknowns(grid)

    def extra_bytes(self) -> float:
        return 0.0

    def memory(self, grid: Grid, need: Need) -> Memory:
        return self._largest(grid).memory(grid, need)

    def _automatic_cells(self, order: int) -> int:
        return self._largest(Grid.covering(self.box, 64)).grid(order).cells

    def _largest(self, grid: Grid) -> Domain:
        first, *others = map(self._frozen, self._samples())
        return max(first, *others, key=lambda k: k.estimate_unknowns(grid)) if others else first

    def _frozen(self, surface: Surface, largest_only: bool = False) -> Domain:
        setting = self.spec, self.box, self.order
        membrane = LevelSetDomain(*setting, surface, Region((), {}), largest_only)
        return (
            BulkDomain(*setting, {self.name: membrane}, self.regions) if self.regions else membrane
        )


@dataclass(frozen=True)
class MovingDomain(ChangingDomain):
    """Its motion is given, and its grid serves until the `end`."""

    motion: Motion
    end: float

    @property
    def surface(self) -> Surface:
        return self.motion.at(0.0)

    def first_on(self, grid: Grid) -> Surface:
        return self.motion.at(0.0, grid.spacing)

    def _samples(self) -> list[Surface]:
        return list(map(self.motion.at, np.linspace(0, self.end, _TIMES_TO_SIZE_BY).tolist()))

    def mesh(self, grid: Grid) -> ActiveMesh:
        try:
            return self.cut(0.0, grid)[1]
        except NoSurface:
            self._frozen(self.surface).mesh(grid)  # which refuses with advice
            raise checks.nothing_cut(self.surface, self.spec, grid) from None

    def cut(self, time: float, grid: Grid) -> Cut:
        """Raises NoSurface."""
        surface = self.motion.at(time, grid.spacing)
        slabs = find_cut_tetrahedra(surface, grid)
        if slabs and (crossed := checks.sides_reached(grid, slabs)).any():
            raise NoSurface(f"{checks.leaving(grid, crossed)}. {self._larger_box()}")
        if surface.values(grid.points(np.zeros((3, 1))))[0] <= 0:
            raise NoSurface(
                f"{surface.name} changes its sign on all sides of the box at once. Each side of "
                "the surface must keep its sign, and the box must hold the whole motion."
            )
        if slabs:
            mesh = build_mesh(surface, grid, slabs)
            mesh = mesh.only(mesh.areas >= LEAST_PIECE * grid.face_area)
            if len(mesh.tets):
                return surface, mesh
        if np.isnan(surface.values(in_space(np.mean(self.box, axis=1)[:, None]))[0]):
            raise NoSurface(
                f"{surface.name} becomes NaN. Keep the arguments of sqrt, log and powers in their "
                "domains."
            )
        raise NoSurface(LAST_PIECE_IS_GONE)

    def _larger_box(self) -> str:
        with contextlib.suppress(InputError):
            box = padded(self.motion.extent(self.end))
            if (np.subtract(box, self.box) * (-1, 1) > 0).any():
                return f"For the whole motion, start again with {checks.box_text(box)}."
        return "Start again with a larger grid.box."
