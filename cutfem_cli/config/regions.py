"""Which species the formulas of a species in the bulk may name."""

from ..formulas.graph import variables
from ..runtime.errors import quoted
from .problem import SURFACE, Diffusion, Equation, entries_of


def check_regions(equation: Equation) -> None:
    """Only a flux, and the formulas of a surface species, see more than one region."""
    for name, species in equation.species.items():
        if species.region == SURFACE:
            continue
        others = set(equation.species) - set(equation.names_in(species.region))
        for other, diffusion in species.cross_diffusion.items():
            if other in others:
                raise diffusion.place.error(
                    f"{_apart(equation, name, other)}, so it has no gradient there."
                )
        formulas: list[Diffusion] = [species.rate, *equation.diffusions_of(name).values()]
        for formula in [*formulas, *(equation.velocity_of(name) or ())]:
            if named := sorted(variables(*entries_of(formula)) & others):
                raise formula.place.error(
                    f"{quoted(formula.text)} names {named[0]}, but "
                    f"{_apart(equation, name, named[0])}. They meet only on the surface: "
                    f"write what {name} gains there as its 'flux'."
                )


def _apart(equation: Equation, name: str, other: str) -> str:
    region = equation.species[other].region
    there = "on the surface" if region == SURFACE else region
    return f"{other} lives {there} and {name} {equation.species[name].region}"
