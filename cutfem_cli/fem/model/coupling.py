"""What follows from the formulas alone: which species are solved together, and how simply."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass

from ...config.names import TIME
from ...config.problem import Equation, Tensor, entries_of, is_zero
from ...formulas.calculus import derivatives
from ...formulas.graph import Expr, split_sum, variable, variables


@dataclass(frozen=True)
class Group:
    members: tuple[int, ...]
    is_plain: bool
    """It is one species with a fixed diffusion and flow, and a constant capacity above 0."""
    holds_rates: bool
    """Its matrix has the Jacobian of its rates, which is otherwise dealt with node by node."""
    changes: bool
    """Its matrix depends on the time or on the species."""


def groups_of(equation: Equation) -> list[Group]:
    """Transport ties species together. So do rates, wherever there is a capacity of another kind.

    Without a capacity, or with one that varies, the rates cannot be split off a step's matrix.
    Nor can they where there is a bulk, as the surface's are then not taken at the nodes.
    """
    names = list(equation.species)
    changing = {TIME, *names}
    moving = {name: variables(*transport_formulas(equation, name)) & changing for name in names}
    by_transport = {name: moving[name] | set(equation.diffusions_of(name)) for name in names}
    by_any = {name: by_transport[name] | variables(*_rates(equation, [name])) for name in names}

    groups = []
    for component in _connected(names, by_any):
        is_usual = all(_has_plain_capacity(equation, name) for name in component)
        unsplit = bool(equation.bulks) or not is_usual
        for members in [component] if unsplit else _connected(component, by_transport):
            changes = any(moving[name] for name in members)
            is_plain = not unsplit and len(members) == 1 and not changes
            holds_rates = not is_plain and members == component
            if holds_rates:
                changes |= bool(_in_jacobian(equation, members) & changing)
            groups.append(Group(tuple(map(names.index, members)), is_plain, holds_rates, changes))
    return groups


def has_nonlinear_rates(equation: Equation) -> bool:
    return bool(_in_jacobian(equation, list(equation.species)) & set(equation.species))


def is_linear(equation: Equation) -> bool:
    formulas = [each for name in equation.species for each in transport_formulas(equation, name)]
    return not has_nonlinear_rates(equation) and not variables(*formulas) & set(equation.species)


def has_constant_slopes(equation: Equation, names: list[str]) -> bool:
    """Whether the Jacobian of these species' rates, without their fluxes, has only numbers."""
    rates = [equation.species[name].rate.expr for name in names]
    return not variables(*(each for name in names for each in derivatives(rates, variable(name))))


def varies_in_space(equation: Equation, region: str) -> bool:
    """Whether a term of a rate does that names a species."""
    names = set(equation.names_in(region))
    terms = [split_sum(equation.species[name].rate.expr, names)[0] for name in names]
    return bool(variables(*terms) - {TIME, *names})


def uniform_sides(equation: Equation) -> list[str]:
    """The bulks with no flow, where each diffusion is a number and only sources vary in space."""

    def is_uniform(name: str) -> bool:
        diffusions = equation.diffusions_of(name).values()
        numbers = [None if isinstance(each, Tensor) else each.expr.number for each in diffusions]
        return None not in numbers and not equation.velocity_of(name)

    return [
        side
        for side in equation.bulks
        if all(map(is_uniform, equation.names_in(side))) and not varies_in_space(equation, side)
    ]


def _rates(equation: Equation, names: Iterable[str]) -> list[Expr]:
    """And the fluxes."""
    species = [equation.species[name] for name in names]
    return [formula.expr for each in species for formula in (each.rate, each.flux) if formula]


def _in_jacobian(equation: Equation, names: list[str]) -> set[str]:
    """The variables that the Jacobian of these species' rates depends on."""
    rates = _rates(equation, names)
    return variables(*(each for name in names for each in derivatives(rates, variable(name))))


def transport_formulas(equation: Equation, name: str) -> list[Expr]:
    """Those of the diffusions and the velocity in a species' equation."""
    diffusions = equation.diffusions_of(name).values()
    velocity = [component.expr for component in equation.velocity_of(name) or ()]
    return [entry for diffusion in diffusions for entry in entries_of(diffusion)] + velocity


def potentials(equation: Equation) -> list[int]:
    """The algebraic species that only enter by their gradient, so that their mean is free."""
    formulas = _rates(equation, equation.species)
    formulas += [each for name in equation.species for each in transport_formulas(equation, name)]
    used = variables(*formulas)
    return [
        index
        for index, (name, species) in enumerate(equation.species.items())
        if species.is_algebraic and name not in used
        if not is_zero(species.diffusion) and not equation.velocity_of(name)
    ]


def _has_plain_capacity(equation: Equation, name: str) -> bool:
    capacity = equation.species[name].capacity
    return capacity is None or bool(capacity.expr.number)


def _connected(names: list[str], uses: Mapping[str, set[str]]) -> list[list[str]]:
    """The sets in which names use each other, directly or not. Each keeps the order of `names`."""
    sets: list[set[str]] = []
    for name in names:
        joined = {name} | (uses[name] & set(names))
        joined = joined.union(*(other for other in sets if other & joined))
        sets = [other for other in sets if not other & joined] + [joined]
    return [[name for name in names if name in members] for members in sets]
