"""The words that bilinear forms are written in.

A term is the integral of coefficient · (a quantity of v) · (a quantity of w) over a measure, where
v is the trial function and w the test function. So (D∇_Γh v, ∇_Γh w)_Kh is

    Term(diffusion, tangential_gradient, tangential_gradient, over=DOMAIN)

A coefficient may also be a tensor, between two vectors along Γ_h, or a vector, between a scalar of
v and such a vector of w. Its values are (points,), (3, 3, points) or (3, points).
"""

import dataclasses
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np

from cutfem_kernels.jit import Array

from ..spaces.measures import FACES, EdgeMeasure, Measure
from ..spaces.quadrature import Points
from ..spaces.space import Space

Field = Callable[[Array], Array]
"""Values (…, n) at points (3, n)."""


@dataclass(frozen=True)
class Coefficient:
    """A function in space. If it is constant, `number` is its value."""

    function: Field
    number: float | None = None

    @classmethod
    def constant(cls, number: float) -> "Coefficient":
        return cls(lambda points: np.full(points.shape[1], number), number)

    def at(self, points: Points) -> float | Array:
        return self.function(points.xyz) if self.number is None else self.number

    def then(self, change: Callable[[Array], Array]) -> "Coefficient":
        """The coefficient whose values are `change` of these."""
        if self.number is not None:
            return Coefficient.constant(float(change(np.array(self.number))))
        return Coefficient(lambda points: change(self.function(points)))


@dataclass(frozen=True)
class ElementValues:
    """A coefficient that is constant on each element, and on the faces that belong to it."""

    values: Array

    def at(self, points: Points) -> Array:
        return points.repeated(self.values[points.batch.elements])


@dataclass(frozen=True)
class PointValues:
    """A coefficient that needs more of its points than where they lie."""

    at: Callable[[Points], Array]


@dataclass(frozen=True)
class NodalValues:
    """A coefficient that is a function of V_h. On a face it is its mean over an element's nodes."""

    values: Array
    """(…, unknowns)"""
    slopes: Mapping[int, Array] = field(default_factory=dict)
    """The derivatives of each of these by the species at its own node, for those that matter."""

    def at(self, points: Points) -> Array:
        rows = [points.interpolate(row) for row in self.values.reshape(-1, self.values.shape[-1])]
        return np.reshape(rows, (*self.values.shape[:-1], len(points)))


AnyCoefficient = float | Coefficient | ElementValues | PointValues | NodalValues | Array
"""An array has a value for each point of an `EdgeMeasure`."""


def values_at(coefficient: AnyCoefficient, points: Points) -> float | Array:
    if isinstance(coefficient, int | float | np.ndarray):
        return coefficient
    return coefficient.at(points)


def by_element(coefficient: AnyCoefficient, space: Space) -> float | Array:
    """Of one that has a value for whole elements."""
    if isinstance(coefficient, ElementValues):
        return coefficient.values
    if isinstance(coefficient, NodalValues):
        return coefficient.values[space.unknowns.elements.unknowns].mean(axis=1)
    assert isinstance(coefficient, int | float)
    return coefficient


@dataclass(frozen=True)
class Table:
    """A quantity of every basis function."""

    entries: Array
    """(rows, components, n)"""
    used: range
    """The components that make up the quantity."""
    by_element: bool
    """A row is an element, on which the quantity is constant. Otherwise it is a point."""


class Quantity(Protocol):
    """What a term takes of a function."""

    @property
    def derivatives(self) -> int:
        """How many it takes, which lowers the degree of the integrand."""

    def of_basis(self, points: Points) -> Table: ...

    def squared_error(self, points: Points, u: Array, exact: Array) -> Array:
        """(points,): its square for exact − u_h. exact (4, points) is a value and a gradient."""


class _Value:
    derivatives = 0

    def of_basis(self, points: Points) -> Table:
        return Table(points.values.reshape(len(points), 1, -1), range(1), by_element=False)

    def squared_error(self, points: Points, u: Array, exact: Array) -> Array:
        error = points.interpolate(u)
        error -= exact[0]
        error *= error
        return error


@dataclass(frozen=True)
class _Gradient:
    """Its tangential part, its normal part, or both."""

    tangential: bool
    normal: bool
    derivatives = 1

    def of_basis(self, points: Points) -> Table:
        used = range(
            0 if self.tangential else points.tangents, 3 if self.normal else points.tangents
        )
        return Table(points.derivatives.of_basis, used, points.derivatives_are_constant)

    def squared_error(self, points: Points, u: Array, exact: Array) -> Array:
        tangential, normal = points.gradient_errors(u, exact[1:])
        if self.tangential and self.normal:
            return tangential + normal
        return tangential if self.tangential else normal


@dataclass(frozen=True)
class _DerivativeAlong:
    vectors: Field
    derivatives = 1

    def of_basis(self, points: Points) -> Table:
        slopes, _ = points.directional_derivatives(self.vectors(points.xyz))
        return Table(slopes.reshape(len(points), 1, -1), range(1), by_element=False)

    def squared_error(self, points: Points, u: Array, exact: Array) -> Array:
        vectors = self.vectors(points.xyz)
        slopes, _ = points.directional_derivatives(vectors)
        discrete = (slopes * points.repeated(u[points.batch.unknowns])).sum(axis=1)
        normals = points.normals
        tangential = vectors - normals * (vectors * normals).sum(axis=0)
        return ((tangential * exact[1:]).sum(axis=0) - discrete) ** 2


@dataclass(frozen=True, eq=False)
class _Times:
    vectors: Array
    derivatives = 0

    def of_basis(self, points: Points) -> Table:
        parts = np.einsum("pdi,ip->pd", points.derivatives.frames, self.vectors)
        entries = parts[:, :, None] * points.values[:, None, :]
        return Table(entries, range(points.tangents), by_element=False)

    def squared_error(self, points: Points, u: Array, exact: Array) -> Array:
        return value.squared_error(points, u, exact) * (self.vectors**2).sum(axis=0)


class Jumps:
    """The one quantity on faces. `faces` says what it is at higher orders."""


value: Quantity = _Value()
"""v"""
gradient: Quantity = _Gradient(tangential=True, normal=True)
"""∇v"""
tangential_gradient: Quantity = _Gradient(tangential=True, normal=False)
"""∇_Γh v = P_h∇v. In a bulk, all directions are tangential."""
normal_derivative: Quantity = _Gradient(tangential=False, normal=True)
"""n_h·∇v"""
normal_jump = Jumps()
"""n_F·[∇v]"""


def derivative_along(vectors: Field) -> Quantity:
    """b·∇_Γh v, for the vector field b."""
    return _DerivativeAlong(vectors)


def outward(edge: EdgeMeasure) -> Quantity:
    """v·ν, for the conormal ν of the edge."""
    return _Times(edge.conormals)


@dataclass(frozen=True)
class Term:
    """scale·(weight·coefficient·trial(v), test(w)), integrated `over` a measure."""

    coefficient: AnyCoefficient
    trial: Quantity | Jumps
    test: Quantity | Jumps
    over: Measure
    scale: float = 1.0
    weight: float | ElementValues | Array = 1.0
    """A further scalar factor, which does not depend on the species."""

    def __post_init__(self) -> None:
        on_faces = self.over is FACES
        if any((side is normal_jump) != on_faces for side in (self.trial, self.test)):
            raise ValueError("a term is over FACES if, and only if, it takes two normal jumps")
        if on_faces and isinstance(self.coefficient, Coefficient | PointValues):
            raise ValueError("the coefficient of a term over FACES has one value for an element")

    def times(self, scale: float) -> "Term":
        return dataclasses.replace(self, scale=scale * self.scale)

    @property
    def number(self) -> float | None:
        """The product of all its factors, if that is the same everywhere."""
        given = self.coefficient
        number = given.number if isinstance(given, Coefficient) else given
        if isinstance(number, int | float) and isinstance(self.weight, int | float):
            return self.scale * self.weight * number
        return None

    @property
    def quantities(self) -> tuple[Quantity, Quantity]:
        """The trial and the test quantity of a term over the elements."""
        assert not isinstance(self.trial, Jumps) and not isinstance(self.test, Jumps)
        return self.trial, self.test

    def factors(self, points: Points) -> tuple[Array, Array | None]:
        """The points' weights times all that is scalar, and a vector's or a tensor's values."""
        values = values_at(self.coefficient, points)
        scale = self.scale * values_at(self.weight, points)
        if isinstance(values, np.ndarray) and values.ndim > 1:
            return points.weights * scale, np.ascontiguousarray(values)
        return points.weights * (scale * values), None
