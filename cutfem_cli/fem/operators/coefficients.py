"""The coefficients of div_Γ(u·b) − div_Γ(D∇_Γu) + c·u on one space, and its edge."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cutfem_kernels.jit import Array

from ..assembly.integrals import Integrals
from ..forms.conditions import Condition
from ..forms.convection import Convection, Flow
from ..forms.diffusivity import Diffusivity
from ..forms.terms import Coefficient
from .boundary import Boundary

_NONE = Coefficient.constant(0.0)


@dataclass(frozen=True)
class Coefficients:
    """With what follows from them for any method."""

    integrals: Integrals
    diffusion: Diffusivity
    reaction: Coefficient
    convection: Convection | None
    boundary: Boundary
    reacting: Array
    """(pieces,): those on which c is not zero."""
    negative_reaction: bool
    """Somewhere c < 0."""

    @classmethod
    def of(
        cls,
        integrals: Integrals,
        conditions: Sequence[Condition],
        diffusion: Diffusivity,
        flow: Flow | None = None,
        reaction: Coefficient = _NONE,
    ) -> "Coefficients":
        space = integrals.space
        negative_part = reaction.then(lambda values: np.minimum(values, 0.0))
        return cls(
            integrals=integrals,
            diffusion=diffusion,
            reaction=reaction,
            convection=Convection.of(space, flow, diffusion) if flow else None,
            boundary=Boundary(space, conditions, diffusion, flow.velocity if flow else None),
            reacting=integrals.means(reaction.then(np.abs)) != 0,
            negative_reaction=bool(integrals.means(negative_part).any()),
        )

    @functools.cached_property
    def conserving(self) -> Array:
        """(pieces,): those on which the operator keeps ∫u, so that the solution is not unique."""
        return ~self.reacting & ~self.boundary.open_pieces()

    @property
    def convection_dominated(self) -> bool:
        return self.convection is not None and self.convection.dominates
