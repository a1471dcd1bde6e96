"""The conditions on the edge ∂Γ_h, with their data. `boundary` has their terms."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from cutfem_kernels.jit import Array

from ...config.names import TIME
from ...config.specs import BoundaryEntry
from ...equations.exact import Exact
from ...formulas.calculus import dot, gradient
from ...formulas.graph import ZERO, variable, variables
from ...formulas.parser import Formula
from ...formulas.tensors import NORMAL, applied, projected
from ..spaces.measures import DOMAIN, EdgeMeasure
from ..spaces.quadrature import Batch
from ..spaces.space import Space
from .data import SurfaceData
from .edge_parts import EdgePart

_NITSCHE_PENALTY = 15.0
_CONORMAL = tuple(variable(f"ν {axis}") for axis in "xyz")

OverTime = Callable[[float], Array]
"""Values at the points of a part of the edge."""


@dataclass(frozen=True)
class Value:
    """u = g. What flows in has that value, and what flows out has u's own."""

    part: EdgePart
    penalty: Array
    """γ"""
    formula: Formula
    given: OverTime


@dataclass(frozen=True)
class Flux:
    """D·∂u/∂ν + transfer·u = flux. With cross-diffusion, the first term is the sum of all."""

    part: EdgePart
    transfer: Array
    given: OverTime | None = None
    exact: OverTime | None = None
    """u itself, if the flux is that of an exact solution."""


@dataclass(frozen=True)
class Free:
    """A species has no value where another has one. That matters only to a cross-diffusion."""

    part: EdgePart


Condition = Value | Flux | Free


def read_conditions(
    space: Space, data: SurfaceData, parts: Sequence[EdgePart], exact: Exact | None
) -> list[Condition]:
    """One for each part."""
    conditions: list[Condition] = []
    for part in parts:
        if part.entry is None or part.entry.value is None:
            conditions.append(_flux(data, part, exact))
            continue
        formula = part.entry.value
        if not isinstance(formula, Formula):
            assert exact is not None
            formula = exact.formula
        conditions.append(value_on(part, formula, space, data, [each.measure for each in parts]))
    return conditions


def value_on(
    part: EdgePart, formula: Formula, space: Space, data: SurfaceData, whole: list[EdgeMeasure]
) -> Value:
    """`whole` are all parts of the edge."""
    penalty = _nitsche_penalty(space, part.measure, whole)
    return Value(part, penalty, formula, _values_of(data, formula, part))


def cross_conditions(
    of_row: Sequence[Condition], of_column: Sequence[Condition]
) -> list[Condition]:
    """For the gradient of one species (the column) in the equation of another (the row).

    Both have the same parts. Where the row has a flux, that takes the place of the term.
    """
    return [
        column if isinstance(column, Value) else Free(column.part)
        for row, column in zip(of_row, of_column, strict=True)
        if isinstance(row, Value)
    ]


def _flux(data: SurfaceData, part: EdgePart, exact: Exact | None) -> Flux:
    """Where no entry matches, nothing diffuses across the edge, unless `exact` does."""
    entry = part.entry
    transfer = _transfer(data, part, entry)
    if entry is not None and isinstance(entry.flux, Formula):
        is_a_datum = variables(entry.flux.expr) <= {*"xyz", TIME, *data.fields}  # or else a rate
        return Flux(part, transfer, _values_of(data, entry.flux, part) if is_a_datum else None)
    if exact is None or (entry is not None and entry.flux is None):
        return Flux(part, transfer)
    u = _values_of(data, exact.formula, part)
    diffusing = _exact_diffusion(data, part.measure, exact)
    return Flux(part, transfer, lambda time: diffusing(time) + transfer * u(time), exact=u)


def _transfer(data: SurfaceData, part: EdgePart, entry: BoundaryEntry | None) -> Array:
    if entry is None or entry.transfer is None:
        return np.zeros(len(part.measure.points))
    transfer = _values_of(data, entry.transfer, part)(0.0)
    if transfer.min() < 0:
        raise entry.transfer.place.error(
            f"it is {transfer.min():.3g} on a part of the edge, and must not be negative. "
            "The condition is D·∂u/∂ν + transfer·u = flux, with ν pointing outwards."
        )
    return transfer


def _values_of(data: SurfaceData, formula: Formula, part: EdgePart) -> OverTime:
    return data.over_time(formula.expr, formula, part.measure.points.xyz)


def _exact_diffusion(data: SurfaceData, measure: EdgeMeasure, exact: Exact) -> OverTime:
    """ν·P·D·P∇u"""
    conormal = projected(_CONORMAL)
    fluxes = [applied(entries, projected(gradient(u))) for entries, u in exact.diffusing]
    total = sum((dot(conormal, flux) for flux in fluxes), ZERO)
    directions = [*data.normals(measure.points), *measure.conormals]
    given = dict(zip((*NORMAL, *_CONORMAL), directions, strict=True))
    return data.over_time(total, exact.formula, measure.points.xyz, "or its gradient", given)


def _nitsche_penalty(space: Space, measure: EdgeMeasure, whole: list[EdgeMeasure]) -> Array:
    """(points,): γ = 15·k²/spacing, or more where Γ_h is narrower than a cell.

    That is judged by the edge's length and the area around the best placed node of each element.
    """
    mesh = space.mesh
    lengths = np.zeros(len(mesh.keys))
    for part in whole:
        np.add.at(lengths, mesh.tets[part.elements], part.points.weights[:, None])
    batch = Batch(space, np.flatnonzero(lengths[mesh.tets].any(axis=1)))
    points = DOMAIN.rule(batch, 1)
    element_areas = points.element_sums(points.weights)
    areas = np.bincount(batch.tets.ravel(), np.repeat(element_areas, 4), len(lengths))

    nodes = mesh.tets[measure.elements]
    widths = (2 * areas[nodes] / np.maximum(lengths[nodes], 1e-300)).max(axis=1)
    spacing = space.grid.spacing
    return _NITSCHE_PENALTY * space.order**2 / np.clip(widths, 1e-9 * spacing, spacing)
