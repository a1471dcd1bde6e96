"""Measures: the sets that terms are integrated over, each with its quadrature."""

import functools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from cutfem_kernels.jit import Array

from ...geometry.edge import Edge
from .quadrature import Batch, Points
from .space import Space

_HIGHEST_VOLUME_RULE = 6
_HIGHEST_SURFACE_RULE = 10


@dataclass(frozen=True, eq=False)
class ElementMeasure:
    """A set that has a part within each element."""

    rule: Callable[[Batch, int], Points]
    """The points on that part, exact for polynomials of a given degree."""
    matrix_degree: Callable[[int, int], int]
    """The degree for a term's matrix, from the order and the derivatives that the term takes."""
    data_degree: Callable[[int], int]
    """The degree for loads and errors, from the order."""


class FaceMeasure:
    """The faces between elements. `faces` tabulates the jumps across them."""


@dataclass(frozen=True, eq=False)
class EdgeMeasure:
    """A part of the edge ∂Γ_h, or of the boundary of a bulk. Its one rule serves all terms."""

    points: Points
    """Each is a member of its batch by itself, and those of a segment follow each other."""
    conormals: Array
    """(3, points): ν, along the domain and out of it."""
    loops: Array
    """(points,)"""
    sides: Array
    """(points,): the side of a triangle of Γ_h that each lies on."""

    @classmethod
    def of(cls, space: Space, edge: Edge) -> "EdgeMeasure":
        """Gauss's rule on each segment, which must lie in one tetrahedron."""
        abscissas, weights = np.polynomial.legendre.leggauss(space.order + 2)
        segments = np.repeat(np.arange(len(edge)), len(weights))
        halves = (edge.ends - edge.starts)[segments] / 2
        nodes = edge.middles[segments] + np.tile(abscissas, len(edge))[:, None] * halves
        elements = space.mesh.elements_at(edge.triangles, edge.middles)
        points = Batch(space, elements[segments]).at(nodes, edge.triangles[segments])

        tangents = points.mapped(halves)
        lengths = np.hypot.reduce(tangents, axis=1)
        points.weights = np.tile(weights, len(edge)) * lengths * space.grid.spacing
        conormals = np.cross(tangents, points.normals.T) / np.maximum(lengths, 1e-300)[:, None]
        conormals[(conormals * edge.conormals[segments]).sum(axis=1) < 0] *= -1
        return cls(
            points, np.ascontiguousarray(conormals.T), edge.loops[segments], edge.sides[segments]
        )

    @classmethod
    def at(cls, points: Points, conormals: Array) -> "EdgeMeasure":
        """For points that have their weights, and that belong to no loops and sides."""
        count = len(points)
        return cls(points, np.ascontiguousarray(conormals), np.zeros(count, int), np.arange(count))

    @property
    def elements(self) -> Array:
        """(points,)"""
        assert isinstance(self.points.batch.elements, np.ndarray)
        return self.points.batch.elements


Measure = ElementMeasure | FaceMeasure | EdgeMeasure

DOMAIN = ElementMeasure(
    rule=Batch.in_domain,
    matrix_degree=lambda order, _: 2 * order,  # with room for coefficients that vary
    data_degree=lambda order: 2 * order + 2,
)
"""Where the equation holds: on the discrete surface Γ_h, or in a volume Ω_h that it bounds."""

FACETS = DOMAIN
"""K_h: the `DOMAIN` of a surface, by the paper's name."""

BAND = ElementMeasure(
    rule=Batch.in_volume,
    matrix_degree=lambda order, derivatives: min(2 * order - derivatives, _HIGHEST_VOLUME_RULE),
    data_degree=lambda order: min(2 * order, _HIGHEST_VOLUME_RULE),
)
"""T_h: the whole of the elements that Γ_h cuts."""

FACES = FaceMeasure()
"""F_h: the faces between two elements of T_h."""


@functools.cache
def with_room(measure: Measure) -> Measure:
    """The same set, with rules that are two degrees higher, for a factor that varies."""
    if not isinstance(measure, ElementMeasure):
        return measure
    highest = _HIGHEST_VOLUME_RULE if measure is BAND else _HIGHEST_SURFACE_RULE
    return ElementMeasure(
        rule=measure.rule,
        matrix_degree=lambda order, taken: min(measure.matrix_degree(order, taken) + 2, highest),
        data_degree=lambda order: min(measure.data_degree(order) + 2, highest),
    )
