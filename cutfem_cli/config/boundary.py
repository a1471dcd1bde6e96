"""The section `boundary`: the conditions on the edge of an open surface."""

from collections.abc import Callable

from ..formulas.parser import Formula
from ..runtime.errors import nearest_name, quoted
from .comparisons import read_where
from .keys import BOUNDARY_KEYS
from .names import TIME, formula_of
from .pools import Pools
from .section import Value, spelling
from .specs import EXACT, BoundaryEntry, Equation


def read_boundary(
    value: Value, equation: Equation, known: set[str], pools: Pools
) -> tuple[BoundaryEntry, ...]:
    """`known` are the coordinates and the fields."""
    if value.node.items == ():
        return ()
    return tuple(_entry(item, equation, known, pools) for item in value.each())


def _entry(value: Value, equation: Equation, known: set[str], pools: Pools) -> BoundaryEntry:
    keys = value.section(BOUNDARY_KEYS)
    keys.at_most_one("value", "flux")
    keys.at_most_one("value", "transfer")
    if not keys.get("flux") and not keys.get("transfer"):
        keys.need("value", "0")
    species = keys.optional("species", _species, equation)
    changing = known | {TIME} if equation.species else known

    def read_value(given: Value) -> Formula:
        return formula_of(given, changing)

    def read_flux(given: Value) -> Formula:
        if not equation.species:
            return formula_of(given, known)
        return pools.rate(given, changing | set(equation.species), equation.anatomy.surfaces[0])

    return BoundaryEntry(
        place=value.place,
        where=keys.optional("where", read_where, known),
        loop=keys.optional("loop", Value.integers, least=0),
        species=species,
        value=keys.optional("value", _data, read_value, equation, species),
        flux=keys.optional("flux", _data, read_flux, equation, species),
        transfer=keys.optional("transfer", formula_of, known),
    )


def _species(value: Value, equation: Equation) -> tuple[str, ...]:
    names = tuple(item.text() for item in value.each())
    for name in names:
        if not equation.species:
            raise value.error("the equation has no species. Remove this key.")
        if name not in equation.species:
            hint = nearest_name(name, equation.species)
            raise value.error(f"there is no species {quoted(name)}. {hint}")
    return names


def _data(
    value: Value,
    read: Callable[[Value], Formula],
    equation: Equation,
    species: tuple[str, ...] | None,
) -> Formula | str:
    """A formula, or EXACT. A name of the user's own wins over that word."""
    if spelling(value.text()) != EXACT or value.text() in value.names:
        return read(value)
    exacts = [equation.species[name].exact for name in species or equation.species]
    if not all(exacts or [equation.exact]):
        owner = "a species of this entry" if equation.species else "the equation"
        raise value.error(f"{owner} has no 'exact'. Give it one, or write a formula here.")
    return EXACT
