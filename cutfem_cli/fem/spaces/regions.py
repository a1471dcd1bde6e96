"""The spaces of a problem: one on each surface, and one in each region between them."""

import dataclasses
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field

import numpy as np

from cutfem_kernels.jit import Array

from ...config.anatomy import SURFACE, Sides
from ...geometry.adjacency import THROUGH, Adjacency, adjacencies
from ...geometry.bulk import BulkMesh, NoVolume, bulk_mesh
from ...geometry.mesh import ActiveMesh
from .contacts import Contact, Trace, contact_on, contacts_of, trace_of
from .mapping import share_shifts
from .measures import DOMAIN, EdgeMeasure
from .quadrature import Batch
from .space import Space


@dataclass(frozen=True)
class Bulk:
    """V_h on the tetrahedra that meet a region."""

    region: str
    mesh: BulkMesh
    space: Space
    contacts: tuple[Contact, ...]
    """The parts of the surfaces that it touches."""

    @property
    def within(self) -> Array:
        """(unknowns,): those whose nodes lie in the volume."""
        return self.space.from_vertices(self.mesh.phi) <= 0

    @property
    def borders(self) -> list[Contact]:
        """Those of its `contacts` that it ends at."""
        return [each for each in self.contacts if each.sides[self.region] != THROUGH]

    def on(self, border: Contact) -> EdgeMeasure:
        """That part of Γ_h, as an edge of the volume."""
        points = DOMAIN.rule(Batch(border.space, slice(None)), 2 * self.space.order)
        elements = points.repeated(self.mesh.elements_like(border.space.mesh))
        own = Batch(self.space, elements).at_barycentric(points.barycentric)
        own.weights = points.weights
        return EdgeMeasure.at(own, border.sides[self.region] * points.normals)


@dataclass(frozen=True)
class Regions:
    surfaces: Mapping[str, Space]
    bulks: Mapping[str, Bulk] = field(default_factory=dict)
    contacts: Mapping[str, Contact] = field(default_factory=dict)
    """They cover each surface once. One that is a whole surface has the name of that."""
    adjacencies: Mapping[str, Mapping[str, Adjacency]] = field(default_factory=dict)
    """For each surface, those of the other surfaces and of the regions that touch it."""
    _traces: dict[tuple[str, str], Trace] = field(default_factory=dict, compare=False)

    @classmethod
    def of_one(cls, surface: Space, name: str = SURFACE) -> "Regions":
        return cls({name: surface}, {}, {name: Contact(name, (name,), surface)}, {name: {}})

    @classmethod
    def between(
        cls, surfaces: Mapping[str, Space], sides: Mapping[str, Sides], listed: Collection[str] = ()
    ) -> "Regions":
        """With bulks on these `sides`. Those that are not `listed` may leave their inner elements
        out. Raises NoVolume, with the name of a region.
        """
        first = next(iter(surfaces.values()))
        if len(surfaces) == 1 and not sides:
            return cls.of_one(first, *surfaces)
        bands = {name: space.mesh for name, space in surfaces.items()}
        has_fast_path = first.order == 1 and first.grid.dimension == 3
        meshes = {}
        for name, own in sides.items():
            try:
                meshes[name] = bulk_mesh(bands, own, name in listed or not has_fast_path)
            except NoVolume:
                raise NoVolume(name) from None
        spaces = {**surfaces, **{name: Space.flat(k, first.order) for name, k in meshes.items()}}
        spaces |= {k: dataclasses.replace(spaces[k], moves=True) for k in meshes if first.moves}
        if first.order > 1:
            share_shifts(list(surfaces.values()), [spaces[name] for name in meshes])
        found = {name: adjacencies(name, bands, meshes) for name in surfaces}
        contacts = contacts_of(found, spaces)
        bulks = {
            name: Bulk(name, mesh, spaces[name], tuple(k for k in contacts if name in k.traces))
            for name, mesh in meshes.items()
        }
        return cls(surfaces, bulks, {each.name: each for each in contacts}, found)

    @property
    def surface(self) -> Space:
        """That of the first."""
        return next(iter(self.surfaces.values()))

    @property
    def sides(self) -> dict[str, Sides]:
        """Those of each bulk."""
        return {name: bulk.mesh.sides for name, bulk in self.bulks.items()}

    @property
    def meshes(self) -> list[ActiveMesh]:
        """Of the surfaces."""
        return [space.mesh for space in self.surfaces.values()]

    def sketched(self) -> "Regions":
        """As `Space.sketched`. Only a single surface may have facets."""
        if self.surface.mesh.is_level_set:
            return self
        return Regions.of_one(self.surface.sketched(), *self.surfaces)

    def space(self, name: str) -> Space:
        """Of a surface, a bulk or a contact."""
        if name in self.surfaces:
            return self.surfaces[name]
        return (self.bulks.get(name) or self.contacts[name]).space

    def home(self, region: str) -> Space | Bulk:
        return self.bulks.get(region) or self.surfaces[region]

    def trace(self, surface: str, region: str) -> Trace | None:
        """Of another region's functions. None if that does not touch this surface."""
        if region not in self.adjacencies[surface]:
            return None
        if surface in self.contacts:
            return Trace(self.contacts[surface].traces[region], None)
        if (surface, region) not in self._traces:
            touches = self.adjacencies[surface][region].touches
            self._traces[surface, region] = trace_of(
                self.surfaces[surface], self.space(region), touches
            )
        return self._traces[surface, region]

    def where_all_touch(self, surface: str, regions: Collection[str]) -> Contact | None:
        """The part of a surface that all of these touch, if there is one."""
        others = [name for name in regions if name != surface]
        if not set(others) <= set(self.adjacencies[surface]):
            return None
        space = self.surfaces[surface]
        touches = np.ones(space.element_count, bool)
        for name in others:
            touches &= self.adjacencies[surface][name].touches
        if not touches.any():
            return None
        spaces = {surface: space} | {name: self.space(name) for name in others}
        contact = contact_on(surface, np.flatnonzero(touches), spaces)
        if contact.space is space:
            return contact
        return dataclasses.replace(contact, name=f"{surface} at {', '.join(sorted(others))}")
