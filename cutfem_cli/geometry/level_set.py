"""A surface given by a formula."""

import functools
import math

import numpy as np

from cutfem_kernels.jit import Array

from ..config.problem import Box
from ..formulas.calculus import gradient
from ..formulas.graph import Expr
from ..formulas.parser import Formula
from ..formulas.program import Program
from ..runtime.errors import point_text, quoted
from .extent import NoExtent, find_extent, padded


class LevelSet:
    """The formula is scaled where needed, so that φ and any multiple of it are the same surface."""

    def __init__(self, formula: Formula, box: Box | None) -> None:
        self.place, self.name = formula.place, quoted(formula.text)
        self._phi, self._program = formula.expr, Program([formula.expr])
        self._extent: Box | NoExtent | None = None
        if (factor := self._factor(box or padded(self.extent()))) != 1:
            self._phi = factor * formula.expr
            self._program = Program([self._phi])
        self.expr: Expr | None = self._phi

    def _factor(self, box: Box) -> float:
        """The sign of φ on the box's corners, or else sides, over φ's size if that is extreme."""
        nodes = np.stack(np.meshgrid(*(np.linspace(*side, 9) for side in box), indexing="ij"))
        values = np.nan_to_num(self.values(nodes.reshape(3, -1))).reshape(9, 9, 9)
        signs, size = np.sign(values), float(np.quantile(np.abs(values), 0.5, method="lower"))
        outside = signs[::8, ::8, ::8].sum() or signs.sum() - signs[1:-1, 1:-1, 1:-1].sum()
        extreme = 1e-300 < size < 1e-60 or 1e60 < size < 1e300  # where |∇φ|² could overflow
        return math.ldexp(-1.0 if outside < 0 else 1.0, -math.frexp(size)[1] if extreme else 0)

    def values(self, points: Array) -> Array:
        return self._program(points)[0]

    @functools.cached_property
    def _jets(self) -> Program:
        return Program([self._phi, *gradient(self._phi)])

    def jets(self, points: Array) -> Array:
        return self._jets(points)

    def may_cut(self, lower: Array, upper: Array) -> Array:
        low, high = self._program.bounds(lower, upper)
        return (low <= 0) & (high > 0)

    def extent(self) -> Box:
        self._extent = self._extent or find_extent(self._program)
        if isinstance(self._extent, NoExtent):
            raise self.place.error(self._why_no_extent(self._extent))
        return self._extent

    def _why_no_extent(self, found: NoExtent) -> str:
        if found.endless_axis is not None:
            return (
                f"the surface {self.name} = 0 goes on for ever along {'xyz'[found.endless_axis]}. "
                "It must be closed: cap it, as in max(φ, x^2 + y^2 + z^2 - 4), or give a grid.box "
                "around one piece."
            )
        near, sample = found.nearly_zero, np.array([0.1, 0.2, 0.3])
        if near is None and np.isnan(self.values(sample[:, None])[0]):
            return (
                f"{self.name} is NaN at {point_text(sample)} and has no sign change elsewhere. "
                "Keep the arguments of sqrt, log and powers in their domains."
            )
        touch = "" if near is None else f" It only comes close to zero, as at {point_text(near)}."
        return (
            f"{self.name} has no sign change, so there is no surface.{touch} A level set must be "
            "negative on one side and positive on the other: do not square it or take its abs."
        )
