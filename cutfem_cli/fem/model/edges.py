"""Each species' conditions on the edge of its domain."""

from ...config.problem import Equation, is_zero
from ...equations.exact import species_exact
from ...equations.features import spatial_factors
from ...equations.system import Equations
from ...formulas.parser import Formula
from ...geometry.edge import Edge
from ..data.datum import Datum
from ..data.subdivision import subdivided_edge
from ..forms.conditions import Condition, Free, Value, read_conditions, value_on
from ..forms.data import SurfaceData
from ..forms.edge_parts import EdgePart, divide_edge
from ..spaces.regions import Bulk
from ..spaces.space import Space

Conditions = dict[str, list[Condition]]


def on_edge(space: Space, data: SurfaceData, equations: Equations) -> Conditions:
    """Of the species on the surface, and of the traces of the others."""
    equation = equations.equation

    def refined(edge: Edge) -> Edge:
        """A narrow inlet keeps its amount so."""
        given = [
            each
            for entry in equations.boundary
            for each in (entry.value, entry.flux, entry.transfer)
        ]
        for formula in given:
            if isinstance(formula, Formula):
                for factor in spatial_factors(formula.expr, {*"xyz", *data.fields}):
                    edge = subdivided_edge(Datum(space, data, factor, formula), edge)
        return edge

    edges = divide_edge(space, equations.boundary, data.fields, list(equation.species), refined)
    found = {}
    for (name, species), edge in zip(equation.species.items(), edges, strict=True):
        exact = species_exact(equation, name, species.exact) if species.exact and edge else None
        found[name] = read_conditions(space, data, edge, exact)
    _check_values(equation, found)
    return found


def on_surface(bulk: Bulk, data: SurfaceData, equations: Equations) -> Conditions:
    """Of the species in a bulk. Only a value has terms here, as fluxes count as rates."""
    equation = equations.equation
    values = {name: equation.species[name].value for name in equation.names_in(bulk.region)}
    if not any(values.values()):
        return {name: [] for name in values}
    part = EdgePart(None, bulk.on_surface())
    found: Conditions = {
        name: [value_on(part, value, bulk.space, data, [part.measure])] if value else [Free(part)]
        for name, value in values.items()
    }
    _check_values(equation, found)
    return found


def _check_values(equation: Equation, conditions: Conditions) -> None:
    """With no diffusion of its own, a species gets its value through its partners' terms."""
    for name in conditions:
        if not is_zero(equation.species[name].diffusion):
            continue
        driven = [other for other in conditions if name in equation.diffusions_of(other)]
        for partner in [*equation.diffusions_of(name), *driven]:
            for own, other in zip(conditions[name], conditions[partner], strict=True):
                if isinstance(own, Value) and not isinstance(other, Value):
                    raise (own.part.entry or own.formula).place.error(
                        f"{name} has no diffusion of its own and is coupled to {partner} by "
                        f"cross-diffusion, so it takes a value only where {partner} has one too. "
                        "Give both a value, or both a flux."
                    )
