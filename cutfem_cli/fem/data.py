"""A problem's formulas as functions on the discrete surface, with either extension."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from cutfem_kernels.jit import Array

from ..formulas import calculus
from ..formulas.graph import COORDINATES, Expr, variable, variables
from ..formulas.parser import Formula
from ..formulas.program import Program
from ..geometry.projection import closest_points
from ..geometry.surface import Surface
from ..runtime.errors import point_text, quoted

Field = Callable[[Array], Array]
"""Values (n,) or (k, n) at points (3, n)."""


@dataclass(frozen=True)
class Coefficient:
    """A number, or a function that is checked wherever it is evaluated."""

    number: float | None
    function: Field

    def __call__(self, points: Array) -> Array:
        return self.function(points)

    @classmethod
    def constant(cls, number: float) -> "Coefficient":
        return cls(number, lambda points: np.full(points.shape[1], number))


@dataclass(frozen=True)
class Data:
    surface: Surface
    fields: Mapping[str, Field]
    extension: str
    spacing: float

    def where(self, points: Array) -> Array:
        """Where the data of these points are taken: there, or at p(x) as in u^e = u∘p."""
        if self.extension == "formula":
            return points
        return closest_points(self.surface, points, self.spacing)

    def scalar(self, formula: Formula, expr: Expr | None = None, what: str = "") -> Coefficient:
        """The formula, or `expr`, which messages call `what` of the formula."""
        expr = expr or formula.expr
        evaluate = self.evaluator([expr], formula, what)
        return Coefficient(expr.number, lambda points: evaluate(self.where(points))[0])

    def diffusion(self, formula: Formula) -> Coefficient:
        coefficient = self.scalar(formula)

        def positive(points: Array) -> Array:
            values = coefficient(points)
            if values[worst := values.argmin()] <= 0:
                raise formula.place.error(
                    f"{quoted(formula.text)} is {values[worst]:.3g} at "
                    f"{point_text(points[:, worst])}. Diffusion must be positive on the surface."
                )
            return values

        return coefficient if coefficient.number is not None else Coefficient(None, positive)

    def velocity(self, formulas: Sequence[Formula]) -> Field:
        """Projected with the true normal. With n_h alone, a normal part would leak in at O(h)."""
        parts = [self.evaluator([formula.expr], formula) for formula in formulas]

        def evaluate(points: Array) -> Array:
            where = self.where(points)
            w, rise = np.concatenate([part(where) for part in parts]), self.surface.jets(where)[1:]
            with np.errstate(all="ignore"):
                normal = np.nan_to_num(rise / np.hypot.reduce(rise, axis=0))
            return w - normal * (w * normal).sum(axis=0)

        return evaluate

    def with_gradient(self, formula: Formula, expr: Expr | None = None) -> Field:
        """(4, n): the extended function and its gradient."""
        u = expr or formula.expr
        slope = calculus.gradient(u)
        if self.extension == "formula":
            return self.evaluator([u, *slope], formula, "or its gradient")
        offset, rise = ([variable(f"{name} {axis}") for axis in "xyz"] for name in ("x − p", "∇φ"))
        outputs = [u, *_extended_gradient(slope, offset, rise, self.surface.expr)]
        evaluate = self.evaluator(outputs, formula, "or its gradient", [*offset, *rise])

        def extended(points: Array) -> Array:
            closest = self.where(points)
            return evaluate(closest, points - closest, self.surface.jets(closest)[1:])

        return extended

    def evaluator(
        self, outputs: Sequence[Expr], formula: Formula, what: str = "", extra: Sequence[Expr] = ()
    ) -> Callable[..., Array]:
        """A function of points, and of rows of values for `extra`, that refuses NaN and Inf."""
        used = sorted(variables(*outputs) & set(self.fields))
        program = Program(outputs, [*COORDINATES, *extra, *map(variable, used)])

        def evaluate(points: Array, *rows: Array) -> Array:
            rows += tuple(self.fields[name](points)[None] for name in used)
            values = program(np.concatenate([points, *rows]) if rows else points)
            if not np.isfinite(values).all():
                row, column = np.argwhere(~np.isfinite(values))[0]
                subject = " ".join(filter(None, (quoted(formula.text), what)))
                raise formula.place.error(
                    f"{subject} is {'NaN' if np.isnan(values[row, column]) else 'Inf'} at "
                    f"{point_text(points[:, column])}. It must be finite on and close to the "
                    "surface: guard it with abs or max."
                )
            return values

        return evaluate


def _extended_gradient(
    slope: calculus.Vector, offset: calculus.Vector, rise: calculus.Vector, phi: Expr | None
) -> list[Expr]:
    """∇u^e(x) = (I + ρ·P∇²φP/|∇φ|)⁻¹·P∇u at p, for offset = x − p = ρ·n and rise = ∇φ(p).

    A surface from a file has no curvature, and the first factor is left out.
    """
    inverse = 1 / calculus.dot(rise, rise)

    def project(v: calculus.Vector) -> list[Expr]:
        along = calculus.dot(v, rise) * inverse
        return [a - along * b for a, b in zip(v, rise, strict=True)]

    tangential = project(slope)
    if phi is None:
        return tangential
    half = [project(row) for row in calculus.hessian(phi)]
    factor = calculus.dot(offset, rise) * inverse
    w = [[factor * entry for entry in project(column)] for column in zip(*half, strict=True)]
    trace = w[0][0] + w[1][1] + w[2][2]
    squares = calculus.dot(w[0], w[0]) + calculus.dot(w[1], w[1]) + calculus.dot(w[2], w[2])
    determinant = 1 + trace + 0.5 * (trace * trace - squares)
    # In the tangent plane W is 2 × 2, so (I + W)⁻¹ = ((1 + tr W)·I − W)/det(I + W).
    return [
        ((1 + trace) * g - calculus.dot(row, tangential)) / determinant
        for g, row in zip(tangential, w, strict=True)
    ]
