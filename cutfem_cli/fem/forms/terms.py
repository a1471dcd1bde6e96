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

from ..spaces.faces import FacePoints
from ..spaces.measures import FACES, EdgeMeasure, Measure
from ..spaces.monomials import normal_derivatives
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
class Varying:
    """A term's weight that is a scalar formula in the place and the normal, on faces too."""

    at: Callable[[Points | FacePoints], Array]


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


def values_at(coefficient: AnyCoefficient | Varying, points: Points) -> float | Array:
    if isinstance(coefficient, int | float | np.ndarray):
        return coefficient
    return coefficient.at(points)


def by_element(coefficient: AnyCoefficient | Varying, space: Space) -> float | Array:
    """The values of a coefficient on whole elements, or its one number."""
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

    def of_exact(self, points: Points, exact: Array) -> Array:
        """(points,): its value for `exact`, if it is a scalar."""


def error_of(quantity: Quantity, points: Points, u: Array, exact: Array) -> Array:
    """(points,): a scalar quantity of exact − u_h."""
    table = quantity.of_basis(points)
    (component,) = table.used
    entries = table.entries[:, component]
    entries = points.repeated(entries) if table.by_element else entries
    discrete = np.einsum("pn,pn->p", entries, points.repeated(u[points.batch.unknowns]))
    return quantity.of_exact(points, exact) - discrete


class _Value:
    derivatives = 0

    def of_basis(self, points: Points) -> Table:
        return Table(points.values.reshape(len(points), 1, -1), range(1), by_element=False)

    def squared_error(self, points: Points, u: Array, exact: Array) -> Array:
        error = points.interpolate(u)
        error -= exact[0]
        error *= error
        return error

    def of_exact(self, points: Points, exact: Array) -> Array:
        return exact[0]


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

    def of_exact(self, points: Points, exact: Array) -> Array:
        assert not self.tangential
        return (points.normals * exact[1:]).sum(axis=0)


@dataclass(frozen=True)
class NormalDerivative:
    """The second or a higher one along n_h."""

    derivatives: int

    def of_basis(self, points: Points) -> Table:
        return Table(normal_derivatives(points, self.derivatives)[:, None], range(1), False)

    def squared_error(self, points: Points, u: Array, exact: Array) -> Array:
        return error_of(self, points, u, exact) ** 2

    def of_exact(self, points: Points, exact: Array) -> Array:
        """It is taken as constant along the normals."""
        return np.zeros(len(points))


@dataclass(frozen=True)
class DerivativeAlong:
    """b·∇_Γh v, for a vector field b."""

    vectors: Field = field(compare=False)
    identity: object = field(default_factory=object)
    """Two of these quantities are equal if they have the same identity."""
    derivatives = 1

    def of_basis(self, points: Points) -> Table:
        slopes, _ = points.directional_derivatives(self.vectors(points.xyz))
        return Table(slopes.reshape(len(points), 1, -1), range(1), by_element=False)

    def squared_error(self, points: Points, u: Array, exact: Array) -> Array:
        return error_of(self, points, u, exact) ** 2

    def of_exact(self, points: Points, exact: Array) -> Array:
        vectors, normals = self.vectors(points.xyz), points.normals
        tangential = vectors - normals * (vectors * normals).sum(axis=0)
        return (tangential * exact[1:]).sum(axis=0)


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

    def of_exact(self, points: Points, exact: Array) -> Array:
        raise TypeError("this quantity is a vector")


@dataclass(frozen=True)
class OnFaces:
    """The jump of so many derivatives along n_F. With none, it is the value."""

    derivatives: int


value: Quantity = _Value()
"""v"""
gradient: Quantity = _Gradient(tangential=True, normal=True)
"""∇v"""
tangential_gradient: Quantity = _Gradient(tangential=True, normal=False)
"""∇_Γh v = P_h∇v. In a bulk, all directions are tangential."""
normal_derivative: Quantity = _Gradient(tangential=False, normal=True)
"""n_h·∇v"""
normal_jump = OnFaces(-1)
"""n_F·[∇v]. At order k, its square stands for Σ (spacing^(m−1)/m!·[∂ᵐv])² over m = 1 … k."""


def outward(edge: EdgeMeasure) -> Quantity:
    """v·ν, for the conormal ν of the edge."""
    return _Times(edge.conormals)


@dataclass(frozen=True)
class Term:
    """scale·(weight·coefficient·trial(v), test(w)), integrated `over` a measure."""

    coefficient: AnyCoefficient
    trial: Quantity | OnFaces
    test: Quantity | OnFaces
    over: Measure
    scale: float = 1.0
    weight: float | ElementValues | Varying | Array = 1.0
    """A further scalar factor, which does not depend on the species."""

    def __post_init__(self) -> None:
        on_faces = self.over is FACES
        if any(isinstance(side, OnFaces) != on_faces for side in (self.trial, self.test)):
            raise ValueError("a term is over FACES if, and only if, both its quantities are")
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
        assert not isinstance(self.trial, OnFaces) and not isinstance(self.test, OnFaces)
        return self.trial, self.test

    def factors(self, points: Points) -> tuple[Array, Array | None]:
        """The points' weights times all that is scalar, and a vector's or a tensor's values."""
        values = values_at(self.coefficient, points)
        scale = self.scale * values_at(self.weight, points)
        if isinstance(values, np.ndarray) and values.ndim > 1:
            return points.weights * scale, np.ascontiguousarray(values)
        return points.weights * (scale * values), None
