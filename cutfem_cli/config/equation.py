"""The section `equation`."""

from ..formulas.parser import Formula, parse
from ..runtime.errors import nearest_name, quoted
from .anatomy import BOX, BOX_SIDES, Anatomy
from .diffusion import read_diffusion, read_vector
from .keys import SPECIES_KEYS
from .names import NOISE, TIME, formula_of
from .pools import Pools
from .regions import by_boundary, check_regions, region_of_a_species, with_sides_of_the_box
from .section import Section, Value, spelling
from .specs import EXACT, Diffusion, Equation, Species


def read_equation(
    keys: Section, axes: set[str], fields: set[str], has_boundary: bool, anatomy: Anatomy
) -> tuple[Equation, Pools]:
    """The pools of all formulas that are read later join those of the equation."""
    species = keys.value("species").entries()
    for key in ("diffusion", "reaction", "density", "exact", "source"):
        if species and keys.get(key):
            raise keys.value(key).error(
                "with 'species', each has its own capacity, diffusion, rate and exact. Move it."
            )
    regions = {
        name: region_of_a_species(value.section(SPECIES_KEYS), anatomy)
        for name, value in species.items()
    }
    pools = Pools(regions, anatomy)
    known = axes | fields
    changing = known | {TIME, *species} if species else known
    source = keys.optional("source", formula_of, known)
    if has_boundary and not (source or species or keys.get("exact")):  # the edge drives it
        source = parse("0", {}, keys.whole.place)
    diffusion = keys.value("diffusion", "1")
    equation = Equation(
        place=keys.whole.place,
        velocity=keys.optional("velocity", read_vector, changing),
        diffusion=_checked_if_constant(diffusion, read_diffusion(diffusion, known), above=0),
        reaction=formula_of(keys.value("reaction", "0"), known),
        density=keys.optional("density", _density, known),
        exact=keys.optional("exact", formula_of, axes),
        source=source,
        species={
            name: _species(name, value, axes, known, pools) for name, value in species.items()
        },
        pools=pools.found,
        anatomy=anatomy,
    )
    check_regions(equation)
    return equation, pools


def _checked_if_constant(
    value: Value, read: Diffusion, least: float | None = None, above: float | None = None
) -> Diffusion:
    """Check the bounds of a constant. A formula that varies is checked later, on the mesh."""
    if isinstance(read, Formula) and read.expr.number is not None:
        value.number(least, above)
    return read


def _density(value: Value, known: set[str]) -> Formula:
    formula = formula_of(value, known)
    _checked_if_constant(value, formula, above=0)
    return formula


def _capacity(value: Value, known: set[str]) -> Formula:
    formula = formula_of(value, known)
    _checked_if_constant(value, formula, least=0)
    return formula


def _species(name: str, value: Value, axes: set[str], known: set[str], pools: Pools) -> Species:
    regions = pools.regions
    keys = value.section(SPECIES_KEYS)
    names = list(regions)
    changing = known | {TIME, *names}
    cross_diffusion = _cross_diffusion(keys.value("cross_diffusion"), name, names, changing)
    diffusion = keys.value("diffusion", "1")
    least = None if cross_diffusion else 0  # a term of fourth order may make up for it
    exact = keys.optional("exact", formula_of, axes | {TIME})
    flux, given_value = _on_boundaries(keys, regions[name], pools, known, changing)
    species = Species(
        place=value.place,
        capacity=keys.optional("capacity", _capacity, known),
        diffusion=_checked_if_constant(diffusion, read_diffusion(diffusion, changing), least),
        cross_diffusion=cross_diffusion,
        velocity=keys.optional("velocity", read_vector, changing),
        rate=pools.rate(keys.value("rate", "0"), changing, regions[name]),
        initial=keys.optional("initial", formula_of, known | {TIME, NOISE}),
        exact=exact,
        region=regions[name],
        flux=flux,
        value=given_value,
        scale=keys.optional("scale", lambda given: given.number(above=0)),
    )
    if not (species.exact or species.is_algebraic):
        keys.need("initial", "1 + 0.01*noise")
    return species


def _on_boundaries(
    keys: Section, region: str, pools: Pools, known: set[str], changing: set[str]
) -> tuple[dict[str, Formula], dict[str, Formula]]:
    """A bulk species' fluxes and values. With `exact`, the flux is that one's by itself."""
    anatomy, dimension = pools.anatomy, 3 if "z" in known else 2
    for key in "flux", "value":
        if keys.get(key) and region in anatomy.surfaces:
            raise keys.value(key).error(
                f"only a species in the bulk has a {key} on the surface. Add 'region: "
                f"{next(iter(anatomy.regions), 'NAME')}'. What a surface species gains belongs in "
                "its 'rate', and its edge under 'boundary'."
            )
    fluxes, values = (
        keys.optional(key, by_boundary, region, anatomy, dimension) or {}
        for key in ("flux", "value")
    )
    for boundary in fluxes.keys() & values.keys():
        raise values[boundary].error("'flux' is given too. Keep one of the two.")

    def is_exact(given: Value) -> bool:
        says_so = spelling(given.text()) == EXACT and given.text() not in given.names
        return says_so and bool(keys.need("exact", "x*y"))

    def read_flux(boundary: str, given: Value) -> Formula | None:
        where = region if boundary in (BOX, *BOX_SIDES) else boundary
        return None if is_exact(given) else pools.rate(given, changing, where)

    def read_value(_: str, given: Value) -> Formula:
        return formula_of(keys.value("exact") if is_exact(given) else given, known | {TIME})

    others = [side for side in BOX_SIDES[: 2 * dimension] if side not in {*fluxes, *values}]
    return (
        with_sides_of_the_box(fluxes, others, read_flux),
        with_sides_of_the_box(values, others, read_value),
    )


def _cross_diffusion(
    value: Value, name: str, names: list[str], known: set[str]
) -> dict[str, Diffusion]:
    if value.node.pairs is None and not value.node.empty:
        raise value.error("name the species whose gradient it goes with, as in {b: 0.5}.")
    entries = {other: entry for other, entry in value.entries().items() if not entry.node.empty}
    for other, entry in entries.items():
        if other == name:
            raise entry.error(f"that is the 'diffusion' of {name} itself. Move it there.")
        if other not in names:
            raise entry.error(f"there is no species {quoted(other)}. {nearest_name(other, names)}")
    return {other: read_diffusion(entry, known) for other, entry in entries.items()}
