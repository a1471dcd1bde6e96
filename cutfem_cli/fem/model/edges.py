"""Each species' conditions on the edge of its domain."""

from collections.abc import Mapping, Sequence

from ...config.anatomy import BOX_SIDES
from ...config.specs import Equation, is_zero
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
from ..spaces.measures import EdgeMeasure
from ..spaces.regions import Bulk
from ..spaces.space import Space
from ..spaces.walls import edges_at_walls, side_of_a_bulk

Conditions = dict[str, list[Condition]]


def on_edge(surface: str, space: Space, data: SurfaceData, equations: Equations) -> Conditions:
    """Of the species on the surface, and of the traces of the others."""
    equation = equations.equation
    if space.mesh.is_open:
        return _at_walls(surface, space, data, equation)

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


def _at_walls(surface: str, space: Space, data: SurfaceData, equation: Equation) -> Conditions:
    """Nothing passes there but what an exact solution lets through."""
    exacts = {name: equation.species[name].exact for name in equation.names_in(surface)}
    found: Conditions = {name: [] for name in equation.species}
    if any(exacts.values()):
        parts = [EdgePart(None, measure) for measure in edges_at_walls(space)]
        found = {name: list(map(Free, parts)) for name in found}
        for name, exact in exacts.items():
            if exact:
                own = species_exact(equation, name, exact)
                found[name] = read_conditions(space, data, parts, own)
    return found


def around(bulk: Bulk, data: SurfaceData, equations: Equations) -> Conditions:
    """Of the species in a bulk. Only a value has terms here, as fluxes count as rates."""
    equation = equations.equation
    values = {name: equation.species[name].value for name in equation.names_in(bulk.region)}
    held = {boundary for each in values.values() for boundary in each}
    measures = [(k.surfaces, bulk.on(k)) for k in bulk.borders if held.intersection(k.surfaces)]
    sides = sides_of_the_box(bulk.space, bulk.region, list(values.values()))
    measures += [((side,), measure) for side, measure in sides.items()]
    whole = [measure for _, measure in measures]
    found: Conditions = {name: [] for name in values}
    for boundaries, measure in measures:
        part = EdgePart(None, measure)
        for name in values:
            value = equation.value_on(name, boundaries)
            found[name].append(
                value_on(part, value, bulk.space, data, whole) if value else Free(part)
            )
    _check_values(equation, found)
    return found


def sides_of_the_box(
    space: Space, region: str, given: Sequence[Mapping[str, Formula]]
) -> dict[str, EdgeMeasure]:
    """Those that a bulk reaches, and that have a formula. Refuses a formula that has none."""
    named = [side for side in BOX_SIDES if any(side in each for each in given)]
    found = {side: measure for side in named if (measure := side_of_a_bulk(space, side))}
    for each in given:
        for side in (side for side in named if side in each):
            if not any(each.get(other) is each[side] for other in found):
                raise each[side].place.error(
                    f"{region} does not reach {'that side of ' * (len(each) == 1)}the box. Remove "
                    "this, or let the box cut the region off, with 'walls: true' under 'grid'."
                )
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
