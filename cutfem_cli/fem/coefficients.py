"""The coefficients of div_Γ(u·b) − div_Γ(D∇_Γu) + c·u on one space, and its edge."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cutfem_kernels.jit import Array

from ..formulas.parser import Formula
from .boundary import Boundary
from .convection import Convection
from .data import SurfaceData
from .edge_parts import EdgePart
from .integrals import Integrals
from .terms import Coefficient


@dataclass(frozen=True)
class Coefficients:
    """With what follows from them for any method."""

    integrals: Integrals
    diffusion: Coefficient
    reaction: Coefficient
    convection: Convection | None
    boundary: Boundary
    mean_diffusion: float
    reacting: Array
    """(pieces,): those on which c is not zero."""
    negative_reaction: bool
    """Somewhere c < 0."""

    @classmethod
    def of(
        cls,
        integrals: Integrals,
        data: SurfaceData,
        edge: Sequence[EdgePart],
        diffusion: Formula,
        reaction: Formula | None = None,
        velocity: Sequence[Formula] | None = None,
        exact: Formula | None = None,
    ) -> "Coefficients":
        d = data.diffusion(diffusion)
        c = data.scalar(reaction) if reaction else Coefficient.constant(0.0)
        b = data.velocity(velocity) if velocity else None
        negative_part = c.then(lambda values: np.minimum(values, 0.0))
        return cls(
            integrals=integrals,
            diffusion=d,
            reaction=c,
            convection=Convection.of(integrals.space, b, d) if b else None,
            boundary=Boundary(integrals.space, data, edge, d, b, exact),
            mean_diffusion=integrals.mean(d),
            reacting=integrals.means(c.then(np.abs)) != 0,
            negative_reaction=bool(integrals.means(negative_part).any()),
        )

    @functools.cached_property
    def conserving(self) -> Array:
        """(pieces,): those on which the operator keeps ∫u, so that the solution is not unique."""
        return ~self.reacting & ~self.boundary.open_pieces()

    @property
    def convection_dominated(self) -> bool:
        return self.convection is not None and self.convection.dominates
