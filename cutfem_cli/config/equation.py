"""The section `equation`."""

from ..formulas.parser import Formula, parse
from .keys import SPECIES_KEYS
from .names import NOISE, TIME, formula_of
from .problem import Equation, Species
from .section import Section, Value


def read_equation(keys: Section, axes: set[str], fields: set[str], has_boundary: bool) -> Equation:
    species = keys.value("species").entries()
    for key in ("diffusion", "reaction", "exact", "source"):
        if species and keys.get(key):
            raise keys.value(key).error(
                "with 'species', each has its own diffusion, rate and exact. Move it."
            )
    known = axes | fields
    source = keys.optional("source", formula_of, known)
    if has_boundary and not (source or species or keys.get("exact")):  # the edge drives it
        source = parse("0", {}, keys.whole.place)
    return Equation(
        place=keys.whole.place,
        velocity=keys.optional("velocity", _velocity, known),
        diffusion=_diffusion(keys, known, zero_allowed=False),
        reaction=formula_of(keys.value("reaction", "0"), known),
        exact=keys.optional("exact", formula_of, axes),
        source=source,
        species={
            name: _species(value, axes, known, set(species)) for name, value in species.items()
        },
    )


def _velocity(value: Value, known: set[str]) -> tuple[Formula, ...]:
    components = tuple(formula_of(item, known) for item in value.each())
    if "z" in known:
        if len(components) != 3:
            raise value.error("give three components, such as [-y, x, 0].")
        return components
    if len(components) == 2:
        components += (parse("0", {}, value.place),)
    if len(components) != 3 or components[2].expr.number != 0:
        raise value.error("in the plane, give two components, such as [-y, x].")
    return components


def _diffusion(keys: Section, known: set[str], zero_allowed: bool) -> Formula:
    value = keys.value("diffusion", "1")
    formula = formula_of(value, known)
    if formula.expr.number is not None:
        value.number(least=0, above=None if zero_allowed else 0)
    return formula


def _species(value: Value, axes: set[str], known: set[str], species: set[str]) -> Species:
    keys = value.section(SPECIES_KEYS)
    if not keys.get("exact"):
        keys.need("initial", "1 + 0.01*noise")
    return Species(
        diffusion=_diffusion(keys, known, zero_allowed=True),
        rate=formula_of(keys.value("rate", "0"), known | species | {TIME}),
        initial=keys.optional("initial", formula_of, known | {TIME, NOISE}),
        exact=keys.optional("exact", formula_of, axes | {TIME}),
    )
