"""Transport along the surface, stabilized so that it holds at any Péclet number.

Where diffusion rules an element, the plain Galerkin form is stable. Elsewhere it gets the
continuous interior penalty and a normal gradient term. Both are symmetric and zero on constants, so
they conserve mass, and they involve neither the time step nor the reaction.
"""

import functools
from dataclasses import dataclass

import numpy as np

from cutfem_kernels.jit import Array

from ..spaces import batches
from ..spaces.measures import DOMAIN
from ..spaces.quadrature import Batch
from ..spaces.space import Space
from .diffusivity import Diffusivity
from .terms import (
    Coefficient,
    NodalValues,
    by_element,
)

_FACE_PENALTY = {1: 0.01, 2: 0.005, 3: 0.003, 4: 0.002}  # γ, by order


@dataclass(frozen=True)
class Flow:
    velocity: Coefficient | NodalValues
    """b"""
    speeds: Array
    """(elements,): the largest |b| in each."""

    @classmethod
    def of(cls, space: Space, velocity: Coefficient | NodalValues) -> "Flow":
        def speeds(batch: Batch) -> Array:
            points = DOMAIN.rule(batch, 1)
            _, squares = points.directional_derivatives(np.asarray(velocity.at(points)))
            return np.sqrt(np.maximum.reduceat(squares, points.first[:-1]))

        if isinstance(velocity, NodalValues):
            at_nodes = np.sqrt((velocity.values**2).sum(axis=0))
            of_elements = at_nodes.take(space.unknowns.elements.unknowns)
            return cls(velocity, functools.reduce(np.maximum, of_elements.T))
        return cls(velocity, np.concatenate(batches.gather("velocity", space, speeds)))


@dataclass(frozen=True)
class Convection:
    space: Space
    flow: Flow
    dominance: Array
    """(elements,): 1 − 1/Pe, or 0 where the Péclet number Pe = |b|·spacing/(2k·D) is below 1."""

    @classmethod
    def of(cls, space: Space, flow: Flow, diffusion: Diffusivity) -> "Convection":
        local = np.abs(by_element(diffusion.local, space))
        needed = flow.speeds * space.grid.spacing / (2 * space.order)  # the D at which Pe = 1
        inverse_peclet = np.divide(local, needed, out=np.ones_like(needed), where=needed > local)
        return cls(space, flow, 1 - inverse_peclet)

    @property
    def dominates(self) -> bool:
        """Whether some element has a Péclet number above 1."""
        return bool(self.dominance.any())

    def dominated_pieces(self) -> Array:
        """(pieces,): those with such an element."""
        mesh = self.space.mesh
        labels = mesh.pieces.labels[mesh.tets[self.dominance > 0, 0]]
        return np.bincount(labels, minlength=mesh.pieces.count) > 0

    def damping(self) -> float:
        """About the rate at which the penalties damp a function that varies over the length ℓ."""
        order = self.space.order
        radius = self.space.mesh.radius
        relative_h = self.space.grid.h / radius
        speed = float((self.dominance * self.flow.speeds).max())
        return self.face_penalty * speed / radius * relative_h ** (2 * order + 1)

    @property
    def face_penalty(self) -> float:
        """γ, the factor of the interior penalty."""
        return _FACE_PENALTY[self.space.order]
