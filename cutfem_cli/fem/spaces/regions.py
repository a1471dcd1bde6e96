"""The spaces of a problem: one on the surface, and one on each side of it that has functions."""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field

import numpy as np

from cutfem_kernels.geometry import lattice
from cutfem_kernels.jit import Array

from ...config.problem import SURFACE
from ...geometry.bulk import BulkMesh, bulk_mesh
from .mapping import unfold
from .measures import DOMAIN, EdgeMeasure
from .quadrature import Batch, Points
from .rules import triangle_rule
from .space import Space


@dataclass(frozen=True)
class Bulk:
    """V_h on the tetrahedra that meet a volume. Those of the band are among them."""

    region: str
    mesh: BulkMesh
    space: Space
    surface: Space
    traces: Array
    """(unknowns of the surface,): the bulk's unknown on the same node."""

    @classmethod
    def of(cls, surface: Space, region: str, lists_all: bool = True) -> "Bulk":
        """Θ_h moves the band's nodes as it does for the surface, and no others."""
        has_fast_path = surface.order == 1 and surface.grid.dimension == 3
        mesh = bulk_mesh(surface.mesh, region, lists_all or not has_fast_path)
        space = Space.flat(mesh, surface.order)
        traces = np.searchsorted(space.unknowns.keys, surface.unknowns.keys).astype(np.uint32)
        if space.shifts is not None:
            space.shifts[traces] = surface.shifts
        return cls(region, mesh, space, surface, traces)

    @property
    def within(self) -> Array:
        """(unknowns,): those whose nodes lie in the volume."""
        return (self.space.from_vertices(self.mesh.phi) > 0) == self.mesh.is_outside

    def on_surface(self) -> EdgeMeasure:
        """Γ_h, as the edge of the volume."""
        points = DOMAIN.rule(Batch(self.surface, slice(None)), 2 * self.space.order)
        elements = points.repeated(self.mesh.cut_elements())
        own = Batch(self.space, elements).at_barycentric(points.barycentric)
        own.weights = points.weights
        return _as_edge(own, -points.normals if self.mesh.is_outside else points.normals)

    def on_box(self) -> EdgeMeasure:
        """The sides of the box, which the outside reaches."""
        mesh = self.mesh
        grid = mesh.grid
        rule = triangle_rule(2 * self.space.order)
        cubes = lattice.unpack(mesh.corners())
        elements, coordinates, normals = [], [], []
        for axis, count in enumerate(grid.shape):
            # A tetrahedron's walk has a face on the lower side if it leaves that last.
            for cube, step, sign in (0, 2, -1.0), (count - 1, 0, 1.0):
                found = np.flatnonzero(
                    (cubes[axis] == cube) & (lattice.AXES[mesh.kinds, step] == axis)
                )
                elements.append(np.repeat(found, len(rule)))
                on_face = np.insert(rule[:, :3], 3 if sign < 0 else 0, 0.0, axis=1)
                coordinates.append(np.tile(on_face, (len(found), 1)))
                normals.append(np.tile(sign * np.eye(3)[axis], (len(elements[-1]), 1)))
        points = Batch(self.space, np.concatenate(elements)).at_barycentric(np.vstack(coordinates))
        points.weights = np.resize(rule[:, 3] * grid.face_area / 2, len(points))
        return _as_edge(points, np.vstack(normals).T)


def _as_edge(points: Points, normals: Array) -> EdgeMeasure:
    count = len(points)
    return EdgeMeasure(
        points, np.ascontiguousarray(normals), np.zeros(count, int), np.arange(count)
    )


@dataclass(frozen=True)
class Regions:
    surface: Space
    bulks: Mapping[str, Bulk] = field(default_factory=dict)

    @classmethod
    def around(
        cls, surface: Space, sides: Iterable[str], uniform: Collection[str] = ()
    ) -> "Regions":
        """On the sides that are `uniform`, all terms have constant scalar coefficients."""
        bulks = {side: Bulk.of(surface, side, lists_all=side not in uniform) for side in sides}
        regions = cls(surface, bulks)
        if surface.order > 1:
            regions._unfold()
        return regions

    def _unfold(self) -> None:
        """Θ_h also bends the band's neighbours, and must not fold those either."""
        while folded := [bulk for bulk in self.bulks.values() if unfold(bulk.space)]:
            shifts = self.surface.shifts
            assert shifts is not None and folded[0].space.shifts is not None
            shifts[:] = folded[0].space.shifts[folded[0].traces]
            for bulk in self.bulks.values():
                assert bulk.space.shifts is not None
                bulk.space.shifts[bulk.traces] = shifts

    def space(self, region: str) -> Space:
        return self.surface if region == SURFACE else self.bulks[region].space

    def of_functions(self, homes: Mapping[str, str]) -> dict[str, Bulk]:
        """The bulk of each function that has one, given each one's region."""
        return {name: self.bulks[region] for name, region in homes.items() if region != SURFACE}

    def trace(self, region: str, u: Array) -> Array:
        """The coefficients on the surface of a function of this region."""
        return u if region == SURFACE else u[self.bulks[region].traces]
