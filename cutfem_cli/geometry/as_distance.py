"""A formula's φ as a signed distance, near its zero set.

Parallel surfaces then have the same error of interpolation, however they are written. So a cleft
between them keeps its width.
"""

import numpy as np

from cutfem_kernels.jit import Array

from ..config.specs import Box
from ..formulas.graph import Expr
from .surface import Surface

_STEPS = 4
_FARTHEST = 2.0  # cells. No node of a band is farther from the surface


class AsDistance:
    """The length of the way that Newton's method takes to the surface."""

    expr: Expr | None = None

    def __init__(self, surface: Surface, spacing: float, farthest: float = _FARTHEST) -> None:
        """No value is larger than the `farthest`, in cells."""
        self.place, self.name = surface.place, surface.name
        self._surface, self._longest = surface, farthest * spacing

    def values(self, points: Array) -> Array:
        return self.jets(points)[0]

    @np.errstate(all="ignore")
    def jets(self, points: Array) -> Array:
        first = self._surface.jets(points)
        feet = points - self._step(first)
        for _ in range(_STEPS - 1):
            feet -= self._step(self._surface.jets(feet))
        slopes = np.hypot.reduce(first[1:], axis=0)
        straight = np.fmin(np.abs(first[0]) / slopes, self._longest)
        found = np.hypot.reduce(feet - points, axis=0)
        # Where the steps go astray, or are lost in rounding, the first one stands.
        is_sound = (found > straight / 4) & (found < np.minimum(4 * straight, self._longest))
        distances = np.sign(first[0]) * np.where(is_sound, found, straight)
        return np.vstack([distances, np.nan_to_num(first[1:] / slopes)])

    def _step(self, jets: Array) -> Array:
        slopes = np.hypot.reduce(jets[1:], axis=0)
        lengths = np.clip(jets[0] / slopes, -self._longest, self._longest)
        return np.nan_to_num(lengths * jets[1:] / slopes)

    def may_cut(self, lower: Array, upper: Array) -> Array:
        return self._surface.may_cut(lower, upper)

    def extent(self) -> Box:
        return self._surface.extent()
