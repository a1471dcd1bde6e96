"""Transport along the surface, stabilized so that it holds at any Péclet number.

The stabilization is the continuous interior penalty γ·h·|b|·j_h. It is symmetric and zero on
constants, so it conserves mass, and it involves neither the time step nor the reaction.
"""

import numpy as np

from cutfem_kernels.jit import Array

from . import forms, stabilization
from .batches import gather_batches
from .data import Field
from .quadrature import Batch
from .space import Space

_PENALTY = (0.01, 0.005, 0.003, 0.002)  # γ, by order
_NORMAL_PENALTY = 0.05


class Convection:
    def __init__(self, space: Space, velocity: Field) -> None:
        def speeds(batch: Batch) -> Array:
            points = batch.on_surface(1)
            return np.sqrt(np.maximum.reduceat(forms.along(points, velocity)[1], points.first[:-1]))

        self._space, self._velocity = space, velocity
        self._speeds = np.concatenate(gather_batches("velocity", space, speeds))

    def peclet(self, diffusion: float) -> float:
        """The largest |b|·h/(2k·D) of an element."""
        reach = float(self._speeds.max()) * self._space.mesh.grid.spacing / (2 * self._space.order)
        return reach / diffusion if diffusion else np.inf if reach else 0.0

    def terms(self, diffusion: float) -> list[forms.Term]:
        """Where diffusion rules every element, the plain Galerkin form is stable and leaner."""
        terms = [forms.transport(self._velocity)]
        if (excess := 1 - 1 / max(self.peclet(diffusion), 1.0)) > 0:
            speed, h = self._speeds, self._space.mesh.grid.h
            terms.append(forms.FaceTerm(excess * _PENALTY[self._space.order - 1] * h * speed))
            terms.append(
                stabilization.normal_gradient(excess * _NORMAL_PENALTY * float(speed.max()))
            )
        return terms
