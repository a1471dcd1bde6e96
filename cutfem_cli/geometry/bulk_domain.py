"""The domain of a problem that has bulks or several surfaces. All of those are level sets."""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from ..config.anatomy import RegionSpec
from ..runtime.errors import InputError
from ..runtime.notices import Kind, about, kind_of
from .as_distance import AsDistance
from .clipping import NUDGE, NUDGE_DIRECTION
from .domain import Domain
from .grid import Grid
from .leaks import leak_warnings
from .level_set_domain import LevelSetDomain, resolving_cells
from .mesh import ActiveMesh
from .needs import Memory, Need
from .octree import values_at
from .parting import parted_band
from .resolution import Resolution
from .surface import Surface

_SAMPLES = 20_000  # that estimate a volume
_MOST_WARNINGS = 6


@dataclass(frozen=True)
class BulkDomain(Domain):
    """As a `Domain` it has the first surface, and the unknowns of all."""

    membranes: Mapping[str, LevelSetDomain]
    regions: Mapping[str, RegionSpec]
    """Those that are computed."""
    _inner_volumes: dict[str, float] = dataclasses.field(default_factory=dict, compare=False)

    @property
    def _first(self) -> LevelSetDomain:
        return next(iter(self.membranes.values()))

    @property
    def surface(self) -> Surface:
        return self._first.surface

    @property
    def surfaces(self) -> list[Surface | None]:
        return [each.surface for each in self.membranes.values()]

    @property
    def bulks(self) -> tuple[str, ...]:
        return tuple(self.regions)

    def mesh(self, grid: Grid) -> ActiveMesh:
        return self._first.mesh(grid)

    def meshes(self, grid: Grid) -> list[ActiveMesh]:
        """Thin gaps and walls part their nodes, so that nothing passes them."""
        if len(self.membranes) == 1:
            return [parted_band(self._enclosing(self._first, grid))]
        from .touching import Cut, welded

        # No node may lie on a surface, or two that touch there would cut different tetrahedra.
        origin = grid.origin + NUDGE * grid.spacing * NUDGE_DIRECTION[: grid.dimension]
        beside = dataclasses.replace(grid, origin=tuple(origin.tolist()))
        cuts = {}
        for (name, each), sampled in zip(self.membranes.items(), self.sampled(grid), strict=True):
            band = self._enclosing(each, beside)
            phi = band.phi
            if sampled is not None and sampled is not each.surface:
                distances = values_at(sampled, band.grid, band.keys)
                sizes = np.abs(distances).clip(NUDGE**2 * grid.spacing)
                phi = np.where(phi > 0, sizes, -sizes)
            mesh = ActiveMesh.of(grid, band.keys, phi, band.tets, band.kinds, band.is_open)
            cuts[name] = Cut(name, each.surface, mesh, beside)
        return list(map(parted_band, welded(cuts).values()))

    def sampled(self, grid: Grid) -> list[Surface | None]:
        if len(self.membranes) == 1:
            return self.surfaces
        return [AsDistance(k, grid.spacing) if k and k.expr else k for k in self.surfaces]

    def _enclosing(self, membrane: LevelSetDomain, grid: Grid) -> ActiveMesh:
        band = membrane.mesh(grid)
        if membrane.largest_only and not self.spec.walls and band.phi[-1] <= 0:
            raise InputError(
                "the surface that is kept is the wall of a cavity, and encloses no inside. "
                "Remove 'keep: largest'."
            )
        return band

    def estimate_unknowns(self, grid: Grid) -> float:
        return sum(each.estimate_unknowns(grid) for each in self.membranes.values())

    def estimate_nodes(self, grid: Grid, region: str) -> float:
        """As if the surfaces that it lies outside were within the others, and apart."""
        spec = self.regions[region]
        around, holes = (
            [self._inner_volume(name) / grid.cell_volume for name in names]
            for names in (spec.inside, spec.outside)
        )
        return max(min(around, default=np.prod(np.add(grid.shape, 1.0))) - sum(holes), 0.0)

    def _inner_volume(self, name: str) -> float:
        """The volume that a surface encloses within the box, from a random sample of φ."""
        if name not in self._inner_volumes:
            surface = self.membranes[name].surface
            try:
                low, high = np.clip(np.transpose(surface.extent()), *np.transpose(self.box))
            except InputError:  # it goes on beyond the walls
                low, high = np.transpose(self.box)
            count = _SAMPLES // min(len(self.membranes), 10)
            points = np.zeros((3, count))
            points[: len(low)] = np.random.default_rng(0).uniform(low, high, (count, len(low))).T
            share = np.mean(surface.values(points) <= 0)
            self._inner_volumes[name] = float(share * np.prod(high - low))
        return self._inner_volumes[name]

    def extra_bytes(self) -> float:
        return 0.0

    def memory(self, grid: Grid, need: Need) -> Memory:
        unknowns = {name: each.estimate_unknowns(grid) for name, each in self.membranes.items()}
        parts = [(need.surface * max(sum(unknowns.values()), 1.0), grid.dimension - 1.0)]
        for region, size in need.bulks.items():
            nodes = self.estimate_nodes(grid, region)
            nodes += sum(unknowns[name] for name in self.regions[region].sides) / 2
            parts.append((size * nodes, grid.dimension))
            parts.append((need.factors.get(region, 0.0) * nodes ** (4 / 3), 4))
        return Memory(parts)

    def true_radius(self) -> float | None:
        return self._first.true_radius() if len(self.membranes) == 1 else None

    def _automatic_cells(self, order: int) -> int:
        def in_bulks(grid: Grid) -> int:
            return sum(round(self.estimate_nodes(grid, region)) for region in self.regions)

        return resolving_cells(list(self.membranes.values()), order, in_bulks)

    def warnings(self, meshes: list[ActiveMesh], error_is_estimated: bool = False) -> list[str]:
        found = []
        for (name, domain), mesh in zip(self.membranes.items(), meshes, strict=True):
            sides = {k: spec.sides[name] for k, spec in self.regions.items() if name in spec.sides}
            sampled = mesh if len(meshes) == 1 else _as_sampled(mesh, domain.surface)
            own = Resolution.of(sampled).warnings(error_is_estimated)
            own += domain.lost_part_warnings([mesh])
            own += leak_warnings(domain.surface, mesh, sides)
            found += own if len(meshes) == 1 else [about(name, text) for text in own]
        has_outside = not all(spec.inside for spec in self.regions.values())
        return _fewer(found) + self.box_warnings(meshes[0].grid, has_outside)

    def lost_part_warnings(self, meshes: list[ActiveMesh]) -> list[str]:
        pairs = zip(self.membranes.values(), meshes, strict=True)
        return _fewer([text for each, mesh in pairs for text in each.lost_part_warnings([mesh])])


def _as_sampled(mesh: ActiveMesh, surface: Surface) -> ActiveMesh:
    """With the φ_h that it had before welding, whose slivers say nothing of the surface."""
    return dataclasses.replace(mesh, phi=values_at(surface, mesh.grid, mesh.keys))


def _fewer(warnings: list[str]) -> list[str]:
    """A tissue would have the same ones for each of its cells."""
    if len(warnings) <= _MOST_WARNINGS:
        return warnings
    warnings = sorted(warnings, key=lambda text: kind_of(text) == Kind.CURVATURE)  # least grave
    more = f"there are {len(warnings) - _MOST_WARNINGS + 1} more warnings about the surfaces."
    return [*warnings[: _MOST_WARNINGS - 1], more]
