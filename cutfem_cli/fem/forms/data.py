"""A problem's formulas as functions on the discrete surface, with either extension."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Protocol

import numpy as np

from cutfem_kernels.jit import Array

from ...config.names import TIME, at_time
from ...config.specs import Diffusion, Tensor
from ...formulas import calculus
from ...formulas.calculus import dot
from ...formulas.graph import COORDINATES, Expr, variable, variables
from ...formulas.parser import Formula
from ...formulas.program import Program
from ...formulas.tensors import NORMAL
from ...geometry.grid import Grid
from ...geometry.projection import closest_points
from ...geometry.surface import Surface
from ...runtime.errors import InputError, point_text, quoted
from ..spaces.quadrature import Points
from .terms import Coefficient, Field

if TYPE_CHECKING:  # slow to import
    from ...geometry.shapes.details import Details


class DataField(Protocol):
    """One of a problem's `fields`. `geometry.shapes.fields` has the kinds."""

    @property
    def is_on_the_surface(self) -> bool:
        """Its values are on the vertices of the surface's own mesh."""

    @property
    def extremes(self) -> tuple[float, float]: ...

    @property
    def details(self) -> "Details | None": ...

    def __call__(self, points: Array) -> Array:
        """Values (n,) at points (3, n). Refuses a gap in the data."""

    def with_gaps(self, points: Array, refuses_far: bool = True) -> Array:
        """The same with NaN for a gap. A point far from the data may get the nearest value."""


@dataclass(frozen=True)
class SurfaceData:
    """The functions that it makes refuse a value that is not finite, wherever they meet one."""

    surface: Surface | None
    """None if Γ_h is the surface itself, and in a bulk."""
    fields: Mapping[str, DataField]
    extension: str
    grid: Grid
    domain: str = "on the surface"
    """For messages."""
    time: float = 0.0
    """That of a surface which moves."""

    def in_bulk(self) -> "SurfaceData":
        """The data for a bulk, which are taken where a point lies. Nothing is projected."""
        return dataclasses.replace(self, surface=None, extension="formula", domain="in the bulk")

    def without_fields(self) -> "SurfaceData":
        """For a caller that has their values."""
        return dataclasses.replace(self, fields={})

    def closest_points(self, points: Array) -> Array:
        if self.surface is None:
            return points
        return closest_points(self.surface, points, self.grid.spacing)

    def where(self, points: Array) -> Array:
        """Where the data of these points are taken: there, or at p(x) as in u^e = u∘p."""
        return points if self.extension == "formula" else self.closest_points(points)

    def scalar(self, formula: Formula, expr: Expr | None = None, relation: str = "") -> Coefficient:
        """The formula, or an `expr` that comes from it. Messages put `relation` after its text."""
        expr = expr or formula.expr
        evaluate = self.evaluator([expr], formula, relation)
        return Coefficient(lambda points: evaluate(self.where(points))[0], expr.number)

    def positive(self, formula: Formula, what: str) -> Coefficient:
        """The formula as a coefficient that refuses any value which is not positive."""
        coefficient = self.scalar(formula)
        if coefficient.number is not None:
            return coefficient

        def checked(points: Array) -> Array:
            values = coefficient.function(points)
            worst = values.argmin()
            if values[worst] <= 0:
                raise self.not_positive(formula, what, values[worst], points[:, worst])
            return values

        return Coefficient(checked)

    def not_positive(self, given: Diffusion, what: str, value: float, point: Array) -> InputError:
        direction = " in one direction" if isinstance(given, Tensor) else ""
        return given.place.error(
            f"{quoted(given.text)} is {value:.3g}{direction} at {self.text_of(point)}. "
            f"{what} must be positive {self.domain}."
        )

    def velocity(self, formulas: Sequence[Formula]) -> Coefficient:
        """Projected with the true normal. With n_h alone, a normal part would leak in at O(h)."""
        components = [self.evaluator([formula.expr], formula) for formula in formulas]

        def tangential(points: Array) -> Array:
            where = self.where(points)
            return self.tangential(np.concatenate([each(where) for each in components]), where)

        return Coefficient(tangential)

    def tangential(self, vectors: Array, points: Array) -> Array:
        """P times vectors (3, n). On a mesh's own triangles that is left to P_h."""
        if self.surface is None:
            return vectors
        normals = self.true_normals(points)
        return vectors - normals * (vectors * normals).sum(axis=0)

    def true_normals(self, points: Array) -> Array:
        """(3, n): those of the level sets through the points."""
        assert self.surface is not None
        slopes = self.surface.jets(points)[1:]
        with np.errstate(all="ignore"):
            slopes /= np.abs(slopes).max(axis=0)  # which keeps the squares within range
            slopes /= np.sqrt((slopes * slopes).sum(axis=0))
        slopes[~np.isfinite(slopes)] = 0.0
        return slopes

    def normals(self, points: Points) -> Array:
        """(3, points): n where their data are taken."""
        if self.surface is None:
            return points.normals
        return self.true_normals(self.where(points.xyz))

    def with_normal(self, outputs: Sequence[Expr], given: Diffusion) -> Callable[[Points], Array]:
        """For outputs that use NORMAL."""
        evaluate = self.evaluator(outputs, given, "", NORMAL)
        return lambda points: evaluate(self.where(points.xyz), self.normals(points))

    def over_time(
        self,
        expr: Expr,
        formula: Formula,
        points: Array,
        relation: str = "",
        given: Mapping[Expr, Array] | None = None,
    ) -> Callable[[float], Array]:
        """Its values at fixed points, for any t. `given` has those of further variables."""
        where = self.where(points)
        extra = list(given or ())
        rows = [values[None] for values in (given or {}).values()]
        if TIME in self.fields:  # in a stationary problem, the name is free for that
            return lambda _: self.evaluator([expr], formula, relation, extra)(where, *rows)[0]
        evaluate = self.evaluator([expr], formula, relation, [*extra, variable(TIME)])
        return lambda time: evaluate(where, *rows, np.full((1, where.shape[1]), time))[0]

    def with_gradient(self, formula: Formula, expr: Expr | None = None) -> Field:
        """(4, n): the extended function and its gradient."""
        u = expr or formula.expr
        slope = calculus.gradient(u)
        surface = self.surface
        if self.extension == "formula" or surface is None:
            return self.evaluator([u, *slope], formula, "or its gradient")
        offset = [variable(f"x − p {axis}") for axis in "xyz"]
        rise = [variable(f"∇φ {axis}") for axis in "xyz"]
        phi = surface.expr and at_time(surface.expr, self.time)
        outputs = [u, *_extended_gradient(slope, offset, rise, phi)]
        evaluate = self.evaluator(outputs, formula, "or its gradient", [*offset, *rise])

        def extended(points: Array) -> Array:
            closest = self.closest_points(points)
            return evaluate(closest, points - closest, surface.jets(closest)[1:])

        return extended

    def evaluator(
        self,
        outputs: Sequence[Expr],
        formula: Formula | Tensor,
        relation: str = "",
        extra: Sequence[Expr] = (),
    ) -> Callable[..., Array]:
        """A function of points, and of rows of values for the `extra` variables."""
        used = sorted(variables(*outputs) & set(self.fields))
        program = Program(outputs, [*COORDINATES, *extra, *map(variable, used)])

        def evaluate(points: Array, *rows: Array) -> Array:
            rows += tuple(self.fields[name](points)[None] for name in used)
            values = program(np.concatenate([points, *rows]) if rows else points)
            if not np.isfinite(values).all():
                row, column = np.argwhere(~np.isfinite(values))[0]
                subject = f"{quoted(formula.text)} {relation}".strip()
                raise formula.place.error(
                    f"{subject} is {'NaN' if np.isnan(values[row, column]) else 'Inf'} at "
                    f"{self.text_of(points[:, column])}. It must be finite {self.domain} and close "
                    "to it: guard it with abs or max."
                )
            return values

        return evaluate

    def text_of(self, point: Array) -> str:
        return point_text(point[: self.grid.dimension])


def _extended_gradient(
    slope: calculus.Vector, offset: calculus.Vector, rise: calculus.Vector, phi: Expr | None
) -> list[Expr]:
    """∇u^e(x) = (I + W)⁻¹·P∇u at p, where W = ρ·P∇²φP/|∇φ|.

    `slope` is ∇u(p), `offset` is x − p = ρ·n, and `rise` is ∇φ(p). A mesh or an image has no
    curvature, and there W is left out.
    """
    inverse_square = 1 / dot(rise, rise)

    def project(vector: calculus.Vector) -> list[Expr]:
        along = dot(vector, rise) * inverse_square
        return [a - along * b for a, b in zip(vector, rise, strict=True)]

    tangential = project(slope)
    if phi is None:
        return tangential
    factor = dot(offset, rise) * inverse_square
    half_projected = [project(row) for row in calculus.hessian(phi)]
    w = [[factor * entry for entry in project(row)] for row in zip(*half_projected, strict=True)]
    trace = w[0][0] + w[1][1] + w[2][2]
    squares = dot(w[0], w[0]) + dot(w[1], w[1]) + dot(w[2], w[2])
    determinant = 1 + trace + 0.5 * (trace * trace - squares)
    # In the tangent plane W is 2 × 2, so (I + W)⁻¹ = ((1 + tr W)·I − W)/det(I + W).
    return [
        ((1 + trace) * component - dot(row, tangential)) / determinant
        for component, row in zip(tangential, w, strict=True)
    ]
