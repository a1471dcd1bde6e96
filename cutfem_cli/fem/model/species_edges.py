"""Each species' conditions on the edge of its domain."""

from ...config.problem import Equation, Problem, is_zero
from ..forms.conditions import Condition, Free, Value, read_conditions, value_on
from ..forms.edge_parts import EdgePart, divide_edge
from ..forms.nodes import Nodes
from ..spaces.regions import Bulk
from .sources import species_exact

Conditions = dict[str, list[Condition]]


def on_edge(nodes: Nodes, problem: Problem) -> Conditions:
    equation = problem.equation
    edges = divide_edge(nodes.space, problem.boundary, nodes.data.fields, nodes.species)
    found = {}
    for name, edge in zip(nodes.species, edges, strict=True):
        formula = equation.species[name].exact
        exact = species_exact(equation, name, formula) if formula else None
        found[name] = read_conditions(nodes.space, nodes.data, edge, exact)
    _check_values(equation, found)
    return found


def on_surface(bulk: Bulk, nodes: Nodes, equation: Equation) -> Conditions:
    """Of the species in a bulk. Only a value has terms here, as fluxes count as rates."""
    values = {name: equation.species[name].value for name in nodes.species}
    if not any(values.values()):
        return {name: [] for name in values}
    part = EdgePart(None, bulk.on_surface())
    found: Conditions = {
        name: [value_on(part, value, nodes.space, nodes.data, [part.measure])]
        if value
        else [Free(part)]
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
