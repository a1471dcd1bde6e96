"""A surface's `speed`, and what a problem may have if its surface moves."""

import dataclasses
from collections.abc import Iterable

from ..formulas.graph import ZERO, Expr, variable
from ..formulas.parser import Formula, plain
from .names import NORMAL_COMPONENTS, OF_THE_SHAPE, TIME, formula_of
from .pools import Pools
from .problem import Problem
from .section import Section
from .specs import DataSpec, DistanceSpec, Equation, SurfaceSpec, is_zero

_BARE = "shape"
FOR_A_BARE_SHAPE = {"equation": {"species": {_BARE: {"diffusion": 0, "initial": 0}}}}
"""A result has at least one function. With a `speed` and no equation, that is zero."""

NEEDS_SPECIES = (
    "a surface that moves needs species, for 'cutfem evolve'. Add them under 'equation', as in "
    "'species: {c: {initial: 1}}', or hold it still with a parameter t or one frame."
)


def is_a_bare_shape(problem: Problem) -> bool:
    """Whether it has a speed, and only the species of FOR_A_BARE_SHAPE."""
    species = problem.equation.species
    if problem.surface.speed is None or list(species) != [_BARE]:
        return False
    only = species[_BARE]
    return only.rate.expr is ZERO and only.initial is not None and only.initial.expr is ZERO


def names_of_the_shape(taken: Iterable[str]) -> dict[str, Expr]:
    """Those that a speed may use, but for any that the problem has `taken`, in any case."""
    folded = {plain(name).casefold() for name in taken}
    return {name: variable(meaning) for name, meaning in OF_THE_SHAPE.items() if name not in folded}


def with_speed(
    surface: SurfaceSpec, keys: Section, equation: Equation, known: set[str], pools: Pools
) -> SurfaceSpec:
    """`known` are the coordinates and the fields."""
    keeps_volume = keys.value("keep_volume", "false").flag()
    given = keys.get("speed")
    if given is None:
        if keeps_volume:
            raise keys.value("keep_volume").error(
                "this takes the mean out of a 'speed', and there is none. Add one, as in "
                "'speed: -curvature', or remove this key."
            )
        return surface
    if surface.has_a_given_motion:
        way_out = "Choose one frame" if isinstance(surface.shape, DataSpec) else "Leave t out of it"
        raise given.error(
            f"with a speed, the surface is only the shape at t = 0, and this one moves by itself. "
            f"{way_out}, or remove the speed."
        )
    if surface.read_as == "facets":
        raise keys.value("as").error("a speed moves the boundary of a solid. Remove this key.")
    of_the_shape = set(OF_THE_SHAPE.values()) - set(() if "z" in known else NORMAL_COMPONENTS[2:])
    allowed = known | {TIME, *equation.species, *of_the_shape}
    speed = formula_of(given, allowed, is_nonlocal=True)
    speed = pools.taken_out_of(speed, equation.anatomy.surfaces[0], but=of_the_shape)
    read_as = "solid" if isinstance(surface.shape, DataSpec) else surface.read_as
    return dataclasses.replace(surface, speed=speed, keep_volume=keeps_volume, read_as=read_as)


def check_motion(problem: Problem) -> None:
    surface = problem.surface
    place = surface.shape.place
    if not problem.equation.species:
        raise place.error(NEEDS_SPECIES)
    if problem.time is None:
        raise place.error(
            "this surface moves, so 'time' is missing. Add, for example, 'time: {end: 1}'."
        )
    for name, species in problem.equation.species.items():
        is_stuck = is_zero(species.diffusion) and not problem.equation.velocity_of(name)
        if is_stuck and species.region in problem.bulks and not species.is_algebraic:
            raise species.place.error(
                f"the surface sweeps {name} along, and with no diffusion and no velocity it would "
                "pile up in a layer of no width. Give it one of the two."
            )
    if problem.grid.walls:
        raise place.error("a surface that moves cannot meet walls yet. Remove 'grid.walls'.")
    if surface.where or problem.boundary:
        raise place.error(
            "a surface that moves cannot have an edge yet. Remove 'where' and 'boundary'."
        )
    if problem.order > 1:
        raise problem.methods[0].place.error(
            f"a surface that moves takes the order 1, not {problem.order}. Use more cells instead."
        )
    for each in problem.observe.values():
        if each.is_a_map:
            raise each.place.error(
                "a map of first times needs a surface that stays, and this one moves. Observe "
                "the 'value' at some points instead."
            )
    for spec in problem.fields.values():
        if isinstance(spec, DistanceSpec):
            raise spec.place.error(
                "a distance along the surface needs one that stays, and this one moves. Use the "
                "distance in space, as in hypot(x, y, z - 1)."
            )
    if surface.keep == "largest" and isinstance(surface.shape, Formula) and not surface.speed:
        raise place.error(
            "the largest piece of a level set that moves may jump from one to another. "
            "Remove 'keep'."
        )
