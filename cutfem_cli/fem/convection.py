"""Transport along the surface, stabilized so that it holds at any Péclet number.

Where diffusion rules an element, the plain Galerkin form is stable. Elsewhere it gets the
continuous interior penalty and a normal gradient term. Both are symmetric and zero on constants, so
they conserve mass, and they involve neither the time step nor the reaction.
"""

from dataclasses import dataclass

import numpy as np

from cutfem_kernels.jit import Array

from . import batches, forms
from .measures import BAND, FACES, FACETS
from .quadrature import Batch
from .space import Space
from .terms import Coefficient, ElementValues, Field, Term, normal_derivative, normal_jump

_FACE_PENALTY = {1: 0.01, 2: 0.005, 3: 0.003, 4: 0.002}  # γ, by order
_NORMAL_PENALTY = 0.05


@dataclass(frozen=True)
class Convection:
    space: Space
    velocity: Field
    speeds: Array
    """(elements,): the largest |b| in each."""
    dominance: Array
    """(elements,): 1 − 1/Pe, or 0 where the Péclet number Pe = |b|·spacing/(2k·D) is below 1."""

    @classmethod
    def of(cls, space: Space, velocity: Field, diffusion: Coefficient) -> "Convection":
        def extremes(batch: Batch) -> Array:
            """Each element's largest speed and least diffusion."""
            points = FACETS.rule(batch, 1)
            _, squared_speeds = points.directional_derivatives(velocity(points.xyz))
            starts = points.first[:-1]
            speeds = np.sqrt(np.maximum.reduceat(squared_speeds, starts))
            return np.stack([speeds, np.minimum.reduceat(diffusion.function(points.xyz), starts)])

        speeds, least = np.concatenate(batches.gather("velocity", space, extremes), axis=1)
        needed = speeds * space.grid.spacing / (2 * space.order)  # the diffusion at which Pe = 1
        inverse_peclet = np.divide(least, needed, out=np.ones_like(needed), where=needed > least)
        return cls(space, velocity, speeds, 1 - inverse_peclet)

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
        speed = float((self.dominance * self.speeds).max())
        return _FACE_PENALTY[order] * speed / radius * relative_h ** (2 * order + 1)

    def terms(self) -> list[Term]:
        """−(v, b·∇_Γh w)_Kh + (θ·γ·h·|b|·n_F·[∇v], n_F·[∇w])_Fh + (θ·γₙ·max|b|·n_h·∇v, n_h·∇w)_Th

        θ is the `dominance`.
        """
        if not self.dominates:
            return [forms.transport(self.velocity)]
        on_faces = _FACE_PENALTY[self.space.order] * self.space.grid.h * self.speeds
        in_band = _NORMAL_PENALTY * self.speeds.max()
        return [
            forms.transport(self.velocity),
            Term(ElementValues(self.dominance * on_faces), normal_jump, normal_jump, over=FACES),
            Term(
                ElementValues(self.dominance * in_band),
                normal_derivative,
                normal_derivative,
                over=BAND,
            ),
        ]
