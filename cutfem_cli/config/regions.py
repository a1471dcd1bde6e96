"""The sections `surfaces` and `regions`, and what a species in one of them may name."""

from collections.abc import Callable, Mapping, Sequence
from pathlib import Path

from ..formulas.graph import variables
from ..formulas.parser import NAME, Formula
from ..runtime.errors import nearest_name, quoted
from .anatomy import BOX, BOX_SIDES, SURFACE, Anatomy, RegionSpec
from .keys import HOMES, KEYS, REGION_KEYS
from .section import Section, Value, spelling
from .shapes import around_a_bulk, read_surface
from .specs import Diffusion, Equation, SurfaceSpec, entries_of


def read_surfaces(
    top: Section, folder: Path, axes: set[str], fields: set[str]
) -> dict[str, SurfaceSpec]:
    """The one `surface`, or else the `surfaces` by their names."""
    top.at_most_one("surface", "surfaces")
    given = given_surfaces(top) or {
        SURFACE: top.need("surface", "{level_set: x^2 + y^2 + z^2 - 1}")
    }
    found = {}
    for name, value in given.items():
        keys = value.section(KEYS["surface"], HOMES)
        spec = read_surface(keys, folder, axes, fields)
        if len(given) > 1 and (speed := keys.get("speed") or keys.get("keep_volume")):
            raise speed.error(
                "only a single surface can move, and the problem has several. Keep the one that "
                "moves, or remove this key."
            )
        if len(given) > 1 and spec.moves:
            raise spec.shape.place.error(
                "only a single surface can move, and the problem has several. Put a number in "
                "place of t, or choose one frame."
            )
        if len(given) > 1 and (spec.where or spec.read_as == "facets"):
            raise value.error(
                "each of several surfaces is the whole boundary of a solid. Remove "
                f"'{'where' if spec.where else 'as: facets'}'. The box may cut them off, with "
                "'walls: true' under 'grid'."
            )
        found[name] = around_a_bulk(spec, value.place) if len(given) > 1 else spec
    return found


def given_surfaces(top: Section) -> dict[str, Value]:
    """Their sections, by their names."""
    single = top.get("surface")
    return _named(top.value("surfaces")) or ({SURFACE: single} if single else {})


def read_anatomy(value: Value, surfaces: Sequence[str]) -> Anatomy:
    """From the section `regions`."""
    declared = {}
    for name, entry in _named(value).items():
        if name in surfaces:
            raise entry.error(f"a surface is called {name} too. Rename one of the two.")
        keys = entry.section(REGION_KEYS)
        if not keys.get("outside"):
            keys.need("inside", surfaces[0])
        inside, outside = (
            tuple(dict.fromkeys(one_of(item, surfaces, "surface") for item in items or ()))
            for items in (keys.optional(key, Value.each) for key in ("inside", "outside"))
        )
        if both := [each for each in inside if each in outside]:
            raise entry.error(f"nothing lies both inside and outside {both[0]}. Keep one.")
        declared[name] = RegionSpec(entry.place, inside, outside)
    return Anatomy(tuple(surfaces), declared)


def _named(value: Value) -> dict[str, Value]:
    entries = {name: entry for name, entry in value.entries().items() if not entry.node.empty}
    for name, entry in entries.items():
        if not NAME.fullmatch(name):
            raise entry.error(
                f"{quoted(name)} cannot be a name. Use letters, digits and _, a letter first."
            )
        if name == BOX:
            raise entry.error("that name stands for the sides of the grid's box. Rename it.")
        if entry.node.text is not None:
            example = "{inside: NAME}" if value.place.key == "regions" else "{file: cell.tif}"
            raise entry.error(f"each entry is a name with its keys, as in 'cell: {example}'.")
    return entries


def matching(text: str, names: Sequence[str]) -> str | None:
    """The name as it is written, or else the only one that is spelt alike."""
    alike = [name for name in names if spelling(name) == spelling(text)]
    return text if text in names else alike[0] if len(alike) == 1 else None


def one_of(value: Value, names: Sequence[str], kind: str) -> str:
    found = matching(value.text(), names)
    if found is None:
        hint = nearest_name(value.text(), names)
        raise value.error(f"there is no {kind} {quoted(value.text())}. {hint}")
    return found


def read_region(value: Value, anatomy: Anatomy) -> str:
    """A surface or a region."""
    if anatomy == Anatomy():
        return value.choice(anatomy.names)
    return one_of(value, anatomy.names, "region or surface")


def region_of_a_species(keys: Section, anatomy: Anatomy) -> str:
    if len(anatomy.surfaces) > 1:
        keys.need("region", anatomy.names[-1])
    return keys.optional("region", read_region, anatomy) or anatomy.surfaces[0]


def by_boundary(given: Value, region: str, anatomy: Anatomy, dimension: int) -> dict[str, Value]:
    """A bulk species' `flux` or `value`: by a surface, by a side of the box, or for all the BOX."""
    bounding = list(anatomy.regions[region].sides)
    if given.node.pairs is None:
        if len(bounding) > 1:
            raise given.error(
                f"{region} borders {' and '.join(bounding)}. Say which this is for, as in "
                f"{{{bounding[0]}: {given.text()}}}."
            )
        return {bounding[0]: given}
    sides, found = BOX_SIDES[: 2 * dimension], {}
    for key, entry in given.entries().items():
        name = key.lower() if key.lower() in sides else matching(key, [*anatomy.surfaces, BOX])
        if name is None:
            hint = nearest_name(key, [*anatomy.surfaces, BOX, *sides])
            raise entry.error(f"{quoted(key)} is no surface, and no side of the box. {hint}")
        if name in found:
            raise entry.error("the key is repeated. Keep one.")
        if not entry.node.empty:
            found[name] = entry
    return found


def with_sides_of_the_box(
    given: Mapping[str, Value], taken: Sequence[str], read: Callable[[str, Value], Formula | None]
) -> dict[str, Formula]:
    """`taken` are the sides that BOX stands for. `read` gets a boundary with its value."""
    found: dict[str, Formula] = {}
    for name, value in given.items():
        if formula := read(name, value):
            found |= dict.fromkeys(taken if name == BOX else [name], formula)
    return found


def check_regions(equation: Equation) -> None:
    """Only a flux through a surface, and the formulas of a surface's species, see other regions."""
    for name, species in equation.species.items():
        if species.region in equation.anatomy.surfaces:
            continue
        others = set(equation.species) - set(equation.names_in(species.region))
        for other, diffusion in species.cross_diffusion.items():
            if other in others:
                raise diffusion.place.error(
                    f"{_apart(equation, name, other)}, so it has no gradient there."
                )
        formulas: list[Diffusion] = [species.rate, *equation.diffusions_of(name).values()]
        formulas += [flux for side, flux in species.flux.items() if side in BOX_SIDES]
        for formula in [*formulas, *(equation.velocity_of(name) or ())]:
            if named := sorted(variables(*entries_of(formula)) & others):
                raise formula.place.error(
                    f"{quoted(formula.text)} names {named[0]}, but "
                    f"{_apart(equation, name, named[0])}. They meet only on the surface: "
                    f"write what {name} gains there as its 'flux'."
                )


def _apart(equation: Equation, name: str, other: str) -> str:
    own, there = (equation.anatomy.where(equation.species[each].region) for each in (name, other))
    return f"{other} lives {there} and {name} {own}"
