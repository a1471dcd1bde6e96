"""The words that bilinear forms are written in.

A term is the integral of coefficient · (a quantity of v) · (a quantity of w) over a measure, where
v is the trial function and w the test function. So (D∇_Γh v, ∇_Γh w)_Kh is

    Term(diffusion, tangential_gradient, tangential_gradient, over=FACETS)
"""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from cutfem_kernels.jit import Array

from .measures import FACES, Measure
from .quadrature import Points

Field = Callable[[Array], Array]
"""Values (n,) or (k, n) at points (3, n)."""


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
        used = range(0 if self.tangential else 2, 3 if self.normal else 2)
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


class Jumps:
    """The one quantity on faces. `faces` says what it is at higher orders."""


value: Quantity = _Value()
"""v"""
gradient: Quantity = _Gradient(tangential=True, normal=True)
"""∇v"""
tangential_gradient: Quantity = _Gradient(tangential=True, normal=False)
"""∇_Γh v = P_h∇v"""
normal_derivative: Quantity = _Gradient(tangential=False, normal=True)
"""n_h·∇v"""
normal_jump = Jumps()
"""n_F·[∇v]"""


def derivative_along(vectors: Field) -> Quantity:
    """b·∇_Γh v, for the vector field b."""
    return _DerivativeAlong(vectors)


@dataclass(frozen=True)
class Term:
    """scale·(coefficient·trial(v), test(w)), integrated `over` a measure."""

    coefficient: float | Coefficient | ElementValues | Array
    """An array has a value for each point of an `EdgeMeasure`."""
    trial: Quantity | Jumps
    test: Quantity | Jumps
    over: Measure
    scale: float = 1.0

    def __post_init__(self) -> None:
        on_faces = self.over is FACES
        if any((side is normal_jump) != on_faces for side in (self.trial, self.test)):
            raise ValueError("a term is over FACES if, and only if, it takes two normal jumps")
        if on_faces and isinstance(self.coefficient, Coefficient):
            raise ValueError("the coefficient of a term over FACES is a number or ElementValues")

    def times(self, scale: float) -> "Term":
        return dataclasses.replace(self, scale=scale * self.scale)

    @property
    def number(self) -> float | None:
        """The coefficient times the scale, if that is the same everywhere."""
        given = self.coefficient
        number = given.number if isinstance(given, Coefficient) else given
        return self.scale * number if isinstance(number, int | float) else None

    @property
    def quantities(self) -> tuple[Quantity, Quantity]:
        """The trial and the test quantity of a term over the elements."""
        assert not isinstance(self.trial, Jumps) and not isinstance(self.test, Jumps)
        return self.trial, self.test

    def weights(self, points: Points) -> Array:
        """The points' weights, times the coefficient and the scale."""
        if isinstance(self.coefficient, Coefficient | ElementValues):
            return points.weights * (self.scale * self.coefficient.at(points))
        return points.weights * (self.scale * self.coefficient)
