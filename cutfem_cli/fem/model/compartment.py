"""Compartments, which are the regions with their spaces, and the variables that live in them."""

import copy
import functools
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from cutfem_kernels.jit import Array

from ...equations.system import Equations, Site
from ...linalg.shared_rows import SharedRows
from ...linalg.sparse import Sparse
from ...runtime.lazy import lazy
from ..assembly.assembler import Assembler
from ..assembly.integrals import Integrals
from ..assembly.whole_cubes import completed
from ..data.region import RegionData
from ..forms import bilinear
from ..forms.data import SurfaceData
from ..forms.nodes import Nodes
from ..operators import penalties
from ..operators.coefficients import Coefficients
from ..spaces.contacts import Contact
from ..spaces.regions import Regions
from ..spaces.space import Space
from ..spaces.tessellation import Tessellation
from . import edges


class Compartment:
    """A surface, a bulk or a contact, with all that the models on it have in common."""

    def __init__(
        self,
        name: str,
        regions: Regions,
        data: SurfaceData,
        equations: Equations,
        contact: Contact | None = None,
    ) -> None:
        self.name = name
        self.regions = regions
        self.contact = contact
        """None for a bulk, and for a surface that consists of several contacts."""
        self.site = Site(contact.surfaces, contact.regions) if contact else Site.within(name)
        self.space = contact.space if contact else regions.space(name)
        self.is_bulk = name in regions.bulks
        self.data = data.in_bulk() if self.is_bulk else data
        self.nodes = Nodes(self.space, self.data)
        self.assembler = Assembler(self.space)
        # Neither may refer to this object, or the memory of a motion's steps is freed late.
        self._mass = functools.cache(functools.partial(_mass_of, self.space, self.assembler))
        self.region_data = RegionData(self.nodes, self._mass)
        self.conditions = self._conditions(equations)
        """For each of its species, on the edge of the region."""
        self.coefficients: dict[tuple[str, str], Coefficients] = {}
        """Those that never change, by the species of the equation and the one that they act on."""
        self.parts: dict[object, Any] = {}
        """The `Part`s that observables are taken on, by their indicator and their details."""
        by_mass = not equations.is_stationary and (self.is_bulk or not equations.is_mixed)
        by_mass &= bool(equations.equation.names_in(name))
        self.integrals = Integrals(
            self.space, self.mass @ np.ones(self.space.size) if by_mass else None
        )

    def _conditions(self, equations: Equations) -> edges.Conditions:
        if self.is_bulk:
            return edges.around(self.regions.bulks[self.name], self.data, equations)
        if self.name in self.regions.surfaces:
            return edges.on_edge(self.name, self.space, self.data, equations)
        return {}

    def for_other(self, equations: Equations) -> "Compartment":
        """For equations that differ in their parameters. It shares all that does not use those."""
        other = copy.copy(self)
        other.nodes = self.nodes.copy()
        other.region_data = self.region_data.copy(other.nodes)
        other.conditions = self._conditions(equations)
        other.coefficients, other.parts = {}, dict(self.parts)
        return other

    @property
    def mass(self) -> Sparse | SharedRows:
        return self._mass()

    @lazy
    def plain_mass(self) -> Sparse:
        """(v, w) on a surface, with no penalty. It turns a density into its load."""
        return self.assembler.matrix([bilinear.mass()])

    @lazy
    def tessellation(self) -> Tessellation:
        return Tessellation.of(self.space)


def _mass_of(space: Space, assembler: Assembler) -> Sparse | SharedRows:
    """(v, w) on the region, with the penalties that make it definite."""
    terms = [bilinear.mass(), *penalties.of_the_mass(space)]
    return completed(space, terms, assembler.matrix(terms))


Compartments = dict[str, Compartment]


def compartments_of(
    regions: Regions, data: Mapping[str, SurfaceData], equations: Equations
) -> Compartments:
    """By their names, whether species live there or not. `data` has those of each surface."""
    homes = dict.fromkeys(regions.bulks, next(iter(data))) | {k: k for k in regions.surfaces}
    homes |= {name: each.surfaces[0] for name, each in regions.contacts.items()}
    return {
        name: Compartment(name, regions, data[surface], equations, regions.contacts.get(name))
        for name, surface in homes.items()
    }


@dataclass(frozen=True, eq=False)
class Variable:
    """One species, as a part of a state."""

    name: str
    number: int
    part: slice
    compartment: Compartment
    capacity: Array
    """κ: (nodes,), or (1,) if it is a number."""
    is_pointwise: bool
    """Nothing ties its nodes together, so each has an equation of its own, and M is diagonal.

    A solve with the full M would give the same, but carry rounding errors to where it is zero.
    """

    @property
    def integrals(self) -> Integrals:
        return self.compartment.integrals

    @lazy
    def mass(self) -> Sparse | SharedRows:
        if not self.is_pointwise:
            return self.compartment.mass
        indices = np.arange(self.compartment.space.size + 1, dtype=np.uint32)
        return Sparse(indices, indices[:-1], self.compartment.mass.diagonal())

    @lazy
    def load_of_one(self) -> Array:
        """M·1"""
        return self.mass.data if self.is_pointwise else self.integrals.of_basis

    def integrated(self, load: Array) -> Array:
        """The shares of the nodes in the integral of the function that M turns into this load."""
        return load * (self.integrals.of_basis / self.load_of_one) if self.is_pointwise else load

    def integrals_of(self, load: Array) -> Array:
        """(pieces,): the sums of those."""
        return self.compartment.space.pieces.sums(self.integrated(load))
