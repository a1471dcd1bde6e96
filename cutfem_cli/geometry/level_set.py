"""A surface or a curve given by a formula."""

import copy
import math

import numpy as np

from cutfem_kernels.jit import Array

from ..config.names import at_time
from ..config.specs import Box
from ..formulas.calculus import gradient
from ..formulas.graph import Expr
from ..formulas.parser import Formula
from ..formulas.program import Program
from ..runtime.errors import InputError, point_text, quoted
from .extent import NoExtent, find_extent, padded
from .grid import in_space
from .region import Region

_SAMPLES = 9  # along each side of the box


class LevelSet:
    """The formula is scaled where needed, so that φ and any multiple of it are the same surface."""

    def __init__(
        self, formula: Formula, box: Box | None, dimension: int, region: Region, walls: bool = False
    ) -> None:
        """Only what lies in the `region` counts for its extent, and is searched for.

        With `walls`, a surface that is not closed has its inside where the formula is negative.
        """
        self.place = formula.place
        self.name = quoted(formula.text)
        self._dimension = dimension
        self._region = region
        self._use(formula.expr)
        if walls and box:
            try:
                self.factor = self._factor(padded(self.extent()))
            except InputError:
                self.factor = abs(self._factor(box))
        else:
            self.factor = self._factor(box or padded(self.extent()))
        if self.factor != 1:
            self._phi = self.factor * formula.expr
            self._program = Program([self._phi])
        self.expr: Expr | None = self._phi

    def _use(self, phi: Expr) -> None:
        self._phi = phi
        self._program = Program([phi])
        self._jets: Program | None = None
        self._extent: Box | NoExtent | None = None

    def at_another_time(self, moving: Expr, time: float) -> "LevelSet":
        """For a formula in t, with this one's `factor`, that is this one at t = 0."""
        later = copy.copy(self)
        later._use(at_time(moving, time))
        later.expr = moving
        return later

    def _factor(self, box: Box) -> float:
        """What makes φ positive outside, and of a size at which |∇φ|² cannot overflow."""
        axes = [np.linspace(low, high, _SAMPLES) for low, high in box]
        nodes = np.stack(np.meshgrid(*axes, indexing="ij"))
        values = np.nan_to_num(self.values(in_space(nodes.reshape(len(box), -1))))

        signs = np.sign(values).reshape(nodes.shape[1:])
        on_corners = signs[(slice(None, None, _SAMPLES - 1),) * len(box)].sum()
        on_sides = signs.sum() - signs[(slice(1, -1),) * len(box)].sum()
        sign = -1.0 if (on_corners or on_sides) < 0 else 1.0

        size = float(np.quantile(np.abs(values), 0.5, method="lower"))
        if 1e-300 < size < 1e-60 or 1e60 < size < 1e300:
            return math.ldexp(sign, -math.frexp(size)[1])
        return sign

    def values(self, points: Array) -> Array:
        return self._program(points)[0]

    def jets(self, points: Array) -> Array:
        if self._jets is None:
            self._jets = Program([self._phi, *gradient(self._phi)])
        return self._jets(points)

    def may_cut(self, lower: Array, upper: Array) -> Array:
        low, high = self._program.bounds(lower, upper)
        return (low <= 0) & (high > 0) & self._region.may_meet(lower, upper)

    def extent(self) -> Box:
        self._extent = self._extent or find_extent(
            self._program, self._dimension, self._region.known_margins
        )
        if isinstance(self._extent, NoExtent):
            raise self.place.error(self._why_no_extent(self._extent))
        return self._extent

    def _why_no_extent(self, found: NoExtent) -> str:
        if found.endless_axis is not None:
            axis = "xyz"[found.endless_axis]
            ball = " + ".join(f"{name}^2" for name in "xyz"[: self._dimension])
            advice = f"Cap it, as in max(φ, {ball} - 4), or give a grid.box around one piece."
            if self._dimension == 3:
                advice = f"Trim it, as with 'where: {ball} < 4', or cap it with max(φ, …)."
            if self._dimension == 3 and gradient(self._phi)[2].number == 0:
                advice += " For a curve in the plane, set grid.dimension to 2."
            advice += " Or let a grid.box cut it off, with 'walls: true' beside it."
            return f"the surface {self.name} = 0 goes on for ever along {axis}. {advice}"
        if self._region.known_margins:
            return (
                f"no part of the surface {self.name} = 0 is found where 'where' holds. Check both."
            )
        sample = np.array([0.1, 0.2, 0.3])[: self._dimension]
        if found.nearly_zero is None and np.isnan(self.values(in_space(sample[:, None]))[0]):
            return (
                f"{self.name} is NaN at {point_text(sample)} and has no sign change elsewhere. "
                "Keep the arguments of sqrt, log and powers in their domains."
            )
        cause = f"{self.name} has no sign change, so there is no surface."
        if found.nearly_zero is not None:
            cause += f" It only comes close to zero, as at {point_text(found.nearly_zero)}."
        return (
            f"{cause} A level set must be negative on one side and positive on the other: "
            "do not square it or take its abs."
        )
