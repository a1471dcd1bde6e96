"""Measures: the sets that terms are integrated over, each with its quadrature."""

from collections.abc import Callable
from dataclasses import dataclass

from .quadrature import Batch, Points

_HIGHEST_VOLUME_RULE = 6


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


Measure = ElementMeasure | FaceMeasure

FACETS = ElementMeasure(
    rule=Batch.on_facets,
    matrix_degree=lambda order, _: 2 * order,  # with room for coefficients that vary
    data_degree=lambda order: 2 * order + 2,
)
"""K_h: the discrete surface Γ_h."""

BAND = ElementMeasure(
    rule=Batch.in_volume,
    matrix_degree=lambda order, derivatives: min(2 * order - derivatives, _HIGHEST_VOLUME_RULE),
    data_degree=lambda order: min(2 * order, _HIGHEST_VOLUME_RULE),
)
"""T_h: the whole of the elements that Γ_h cuts."""

FACES = FaceMeasure()
"""F_h: the faces between two elements of T_h."""
