"""The coefficients of div_Γ(u·b) − div_Γ(D∇_Γu) + c·u on one space."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cutfem_kernels.jit import Array

from ..formulas.parser import Formula
from .convection import Convection
from .data import SurfaceData
from .integrals import Integrals
from .terms import Coefficient


@dataclass(frozen=True)
class Coefficients:
    """With what follows from them for any method."""

    integrals: Integrals
    diffusion: Coefficient
    reaction: Coefficient
    convection: Convection | None
    mean_diffusion: float
    reaction_free: Array
    """(pieces,): those on which c is zero, so that the solution is not unique."""
    negative_reaction: bool
    """Somewhere c < 0."""

    @classmethod
    def of(
        cls,
        integrals: Integrals,
        data: SurfaceData,
        diffusion: Formula,
        reaction: Formula | None = None,
        velocity: Sequence[Formula] | None = None,
    ) -> "Coefficients":
        d = data.diffusion(diffusion)
        c = data.scalar(reaction) if reaction else Coefficient.constant(0.0)
        convection = None
        if velocity:
            convection = Convection.of(integrals.space, data.velocity(velocity), d)
        negative_part = c.then(lambda values: np.minimum(values, 0.0))
        return cls(
            integrals=integrals,
            diffusion=d,
            reaction=c,
            convection=convection,
            mean_diffusion=integrals.mean(d),
            reaction_free=integrals.means(c.then(np.abs)) == 0,
            negative_reaction=bool(integrals.means(negative_part).any()),
        )

    @property
    def convection_dominated(self) -> bool:
        return self.convection is not None and self.convection.dominates
