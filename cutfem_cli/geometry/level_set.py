"""A surface given by a formula."""

import functools
import math

import numpy as np

from cutfem_kernels.jit import Array
from cutfem_kernels.lattice import CUBE_CORNERS

from ..config.problem import Box
from ..formulas.calculus import gradient
from ..formulas.graph import Expr
from ..formulas.parser import Formula
from ..formulas.program import Program
from ..runtime import threads
from ..runtime.errors import InputError, point_text, quoted

# Few bits, so that halving is exact, but odd enough that corners miss a surface on round numbers
_SEARCH_RADII = tuple(1061 * 2.0**power for power in (34, 10, -2, -7))
_MOST_BOXES = 30_000


class LevelSet:
    """The formula is scaled where needed, so that φ and any multiple of it are the same surface."""

    def __init__(self, formula: Formula, box: Box | None) -> None:
        self.place, self.name = formula.place, quoted(formula.text)
        self._phi, self._program = formula.expr, Program([formula.expr])
        self._extent: Box | None = None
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
        if self._extent is None:
            problems = []
            for radius in _SEARCH_RADII:
                found = self._search(radius)
                if not isinstance(found, InputError):
                    self._extent = found
                    return found
                problems.append(found)
            raise problems[-2]
        return self._extent

    def _search(self, radius: float) -> Box | InputError:
        """Halve boxes, dropping those without a zero and those within what is already found.

        The boxes with a sign change bound the surface from within, and the rest from without.
        """
        size, lower = 2 * radius, np.full((3, 1), -radius * 1.0625)
        inner = np.array([[np.inf] * 3, [-np.inf] * 3])
        touching = None
        while lower.size and size > 1e-15 * np.abs(lower).max() and size > 1e-100:
            size /= 2
            lower = (lower[:, :, None] + size * CUBE_CORNERS.T[:, None, :]).reshape(3, -1)
            lower = lower[:, self._may_vanish(lower, size)]
            corners = (lower[:, :, None] + size * CUBE_CORNERS.T[:, None, :]).reshape(3, -1)
            values = self.values(corners).reshape(-1, 8)
            changes = lower[:, (values < 0).any(axis=1) & (values > 0).any(axis=1)]
            if changes.size:
                inner[0] = np.minimum(inner[0], changes.min(axis=1) + size)
                inner[1] = np.maximum(inner[1], changes.max(axis=1))
                if size <= (inner[1] - inner[0]).max() / 100:
                    lower = changes if lower.shape[1] > _MOST_BOXES else lower
            elif lower.size:
                touching = corners[:, np.argmin(np.nan_to_num(np.abs(values), nan=np.inf))]
            keep = ((lower < inner[0, :, None]) | (lower + size > inner[1, :, None])).any(axis=0)
            lower = lower[:, keep]
            width = (inner[1] - inner[0]).max()
            if width > 0 and lower.size:
                outer = np.array([lower.min(axis=1), lower.max(axis=1) + size])
                beyond = max((inner[0] - outer[0]).max(), (outer[1] - inner[1]).max())
                if beyond <= width / 128 or size <= width / 4096:
                    break
            if lower.shape[1] > _MOST_BOXES:
                if not np.isfinite(inner).all():
                    break
                # The bounds are too loose to follow everywhere: stay near what has been found.
                gaps = np.maximum(inner[0, :, None] - size - lower, lower - inner[1, :, None])
                lower = lower[:, np.argsort(gaps.max(axis=0), kind="stable")[: _MOST_BOXES // 2]]
        if not np.isfinite(inner).all():
            return self._no_sign_change(touching if lower.size else None)
        if np.abs(inner).max() > radius / 2:
            side = "xyz"[np.abs(inner).max(axis=0).argmax()]
            return self.place.error(
                f"the surface {self.name} = 0 goes on for ever along {side}. It must be closed: "
                "cap it, as in max(φ, x^2 + y^2 + z^2 - 4), or give a grid.box around one piece."
            )
        return tuple((float(low - size), float(high + size)) for low, high in inner.T)

    def _may_vanish(self, lower: Array, size: float) -> Array:
        def test(span: threads.Span) -> Array:
            part = lower[:, slice(*span)]
            low, high = self._program.bounds(part, part + size)
            return (low <= 0) & (high >= 0)

        batch = max(64, 4_000_000 // (len(self._program) + 1))
        return np.concatenate(threads.each(test, threads.spans(lower.shape[1], batch)))

    def _no_sign_change(self, near: Array | None) -> InputError:
        origin = np.array([[0.1], [0.2], [0.3]])
        if near is None and np.isnan(self.values(origin)[0]):
            return self.place.error(
                f"{self.name} is NaN at {point_text(origin[:, 0])} and has no sign change "
                "elsewhere. Keep the arguments of sqrt, log and powers in their domains."
            )
        touch = "" if near is None else f" It only comes close to zero, as at {point_text(near)}."
        return self.place.error(
            f"{self.name} has no sign change, so there is no surface.{touch} A level set must be "
            "negative on one side and positive on the other: do not square it or take its abs."
        )


def padded(extent: Box) -> Box:
    """A box with some room around `extent`, in short numbers."""
    longest = max(high - low for low, high in extent)
    digits = 2 - int(np.floor(np.log10(longest)))
    margin = 0.08 * longest
    return tuple(
        (round(low - margin, digits), round(high + margin, digits)) for low, high in extent
    )
