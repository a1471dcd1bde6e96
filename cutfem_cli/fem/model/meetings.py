"""Whether the species that a formula names meet where it is taken. Only the mesh can tell."""

from collections.abc import Iterator
from typing import NamedTuple

from ...config.anatomy import BOX_SIDES
from ...config.specs import Diffusion, entries_of
from ...equations.conservation import conserved_weights, stoichiometry
from ...equations.system import Equations
from ...formulas.graph import ZERO, substitute, variable, variables
from ...formulas.normal_form import is_zero
from ...formulas.parser import Formula
from ...geometry.keys import contains
from ...runtime.errors import InputError, percent, quoted
from ..spaces.contacts import Contact
from ..spaces.regions import Regions

_NOTICEABLE = 0.01  # of a membrane


class _Acting(NamedTuple):
    """A species' rate or flux on a surface."""

    name: str
    surface: str
    formula: Formula
    needed: set[str]
    """The regions of that species, and of those that the formula names."""
    contacts: list[Contact]
    """The parts of the surface that all of those touch."""


def check_meetings(equations: Equations, regions: Regions) -> None:
    """Refuse a formula that acts nowhere, and a transport that lacks a species somewhere."""
    for each in _on_surfaces(equations, regions):
        region = equations.species[each.name].region
        if each.contacts or _all_come_close(regions, each.surface, each.needed):
            continue
        if not _contacts(regions, each.surface, {region}):
            raise _not_touching(each.formula, region, each.surface)
        raise not_meeting(equations, each.formula, each.surface)
    for name, species in equations.species.items():
        for boundary, formula in species.value.items():
            borders = regions.bulks[species.region].borders
            if boundary not in BOX_SIDES and not any(boundary in k.surfaces for k in borders):
                raise _not_touching(formula, species.region, boundary)
        if species.region in regions.surfaces:
            for other, diffusion in equations.equation.diffusions_of(name).items():
                check_seen_everywhere(equations, regions, species.region, diffusion, other)
            settings = [event.set[name] for event in equations.events if name in event.set]
            for formula in *settings, *(equations.equation.velocity_of(name) or ()):
                check_seen_everywhere(equations, regions, species.region, formula)


def check_seen_everywhere(
    equations: Equations, regions: Regions, surface: str, formula: Diffusion, *more: str
) -> None:
    """For the species in a formula, and `more`."""
    for name in sorted({*variables(*entries_of(formula)), *more} & set(equations.species)):
        region = equations.species[name].region
        if region != surface:
            trace = regions.trace(surface, region)
            if trace is None or trace.is_known is not None:
                raise formula.place.error(
                    f"this needs {name} on all of {surface}, and {region} touches "
                    f"{'only a part' if trace else 'none'} of that. Leave {name} out."
                )


def not_meeting(equations: Equations, formula: Formula, surface: str) -> InputError:
    names = sorted(variables(formula.expr) & set(equations.species))
    homes = [f"{k} {equations.equation.anatomy.where(equations.species[k].region)}" for k in names]
    return formula.place.error(
        f"{quoted(formula.text)} has a value nowhere on {surface}, as no part of that has "
        f"{' and '.join(homes)} together. Check the surface. A gap between two membranes is a "
        "region of its own, and two neighbours each take a flux under their own surface."
    )


def _not_touching(formula: Formula, region: str, surface: str) -> InputError:
    return formula.place.error(
        f"{region} does not border {surface} on this grid. Name a surface that it does."
    )


def partial_rates(equations: Equations, regions: Regions) -> list[str]:
    """Warnings of the formulas that a missing species turns off, where that may not be meant."""
    if len(regions.surfaces) == 1:
        return []
    acting = list(_on_surfaces(equations, regions))
    found = []
    for each in acting:
        whole = _contacts(regions, each.surface, {equations.species[each.name].region})
        text = f"{quoted(each.formula.text)} acts on {each.name} only where all its species"
        if not each.contacts:
            found.append(
                f"{text} meet on {each.surface}, which is nowhere on this grid. They only come "
                "close. If they should touch, use more cells."
            )
        elif (share := _area(each.contacts) / _area(whole)) < 1 - _NOTICEABLE:
            alike = [k for k in acting if k.contacts == each.contacts and k.name != each.name]
            if not _is_one_process(equations, each, whole, alike):
                found.append(
                    f"{text} have values, which is {percent(share)} of its part of "
                    f"{each.surface}. On the rest, none of its terms does. If a flux is meant so, "
                    "list it under the neighbour's surface."
                )
    return found


def _is_one_process(
    equations: Equations, own: _Acting, whole: list[Contact], alike: list[_Acting]
) -> bool:
    """It vanishes with the missing species, or those that act `alike` make up for all of it."""
    everywhere = frozenset.intersection(*(each.regions for each in whole))
    missing = [k for k, each in equations.species.items() if each.region not in everywhere]
    if is_zero(substitute(own.formula.expr, dict.fromkeys(map(variable, missing), ZERO))):
        return True
    exprs = [each.formula.expr for each in (own, *alike)]
    marked = [expr * variable(own.name) for expr in exprs]  # so that sources count too
    return bool(conserved_weights(stoichiometry(marked, [own.name]))[:, 0].any())


def _area(contacts: list[Contact]) -> float:
    return sum(each.space.mesh.area for each in contacts)


def _all_come_close(regions: Regions, surface: str, needed: set[str]) -> bool:
    """They have a node in common with it. Whether they touch may then depend on the grid."""
    keys = regions.surfaces[surface].mesh.keys
    for name in needed:
        keys = keys[contains(regions.space(name).mesh.keys, keys)]
    return len(keys) > 0


def _on_surfaces(equations: Equations, regions: Regions) -> Iterator[_Acting]:
    """Each rate and flux that is taken on a surface."""
    for name, species in equations.species.items():
        for place, formula in {species.region: species.rate, **species.flux}.items():
            if place in regions.surfaces:
                needed = {species.region, *equations.regions_in(formula.expr)}
                yield _Acting(name, place, formula, needed, _contacts(regions, place, needed))


def _contacts(regions: Regions, surface: str, needed: set[str]) -> list[Contact]:
    return [k for k in regions.contacts.values() if surface in k.surfaces and needed <= k.regions]
