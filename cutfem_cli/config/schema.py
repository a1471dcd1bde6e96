"""From a document to a checked problem, section by section."""

import dataclasses
import math
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from ..formulas.graph import variable
from ..formulas.parser import plain
from ..runtime.errors import Place
from .anatomy import Anatomy
from .boundary import read_boundary
from .document import from_python, read_document
from .equation import read_equation
from .events import read_events
from .fit import read_fit
from .keys import COLUMNS, HOMES, KEYS, ORDERS, SOLVERS, SWEEPS
from .methods import Circumstances, order_is_auto, read_methods, with_those_for_no_bulk
from .motion import FOR_A_BARE_SHAPE, check_motion, names_of_the_shape, with_speed
from .names import NOISE, TIME, check_names, check_new_parameters, read_parameters
from .observe import read_observables
from .overrides import SOURCE, Overrides, apply_overrides
from .pools import Pools
from .problem import Problem, Source
from .regions import given_surfaces, read_anatomy, read_region, read_surfaces
from .section import Section, Value
from .shapes import around_a_bulk, read_field
from .specs import (
    Box,
    DataSpec,
    DistanceSpec,
    Equation,
    GridSpec,
    Method,
    SolverSpec,
    StudySpec,
    SurfaceSpec,
    TimeSpec,
)

MAX_STEPS = 100_000_000


def open_source(given: str | os.PathLike[str] | Mapping[str, Any]) -> Source:
    """The document in a YAML file, or in a dictionary of the same shape."""
    if isinstance(given, Mapping):
        return Source(from_python(given, Place("problem")), "problem", Path())
    path = Path(given)
    return Source(read_document(path), path.stem, path.parent)


def read_problem(source: Source, overrides: Overrides, overridden_by: str = SOURCE) -> Problem:
    """Apply the overrides, and check the result. Messages about them name `overridden_by`."""
    return read_problem_in_turn(source, [overrides], overridden_by)


def read_problem_in_turn(
    source: Source, changes: Sequence[Overrides], overridden_by: str = SOURCE
) -> Problem:
    """The same for several sets of overrides."""
    original = source.document
    Value(original, original.place, {}).entries()  # refuses what is no mapping
    document = original
    for overrides in changes:
        document = apply_overrides(document, overrides, overridden_by)
    place = Place(original.place.source)
    top = Value(document, place, {}).section(tuple(KEYS), HOMES)
    sections = [each.section(KEYS["surface"], HOMES) for each in given_surfaces(top).values()]
    is_driven = any(each.get("speed") for each in sections)
    if is_driven and not top.value("equation").entries() and len(sections) == 1:
        document = apply_overrides(document, FOR_A_BARE_SHAPE, place.source)
        top = Value(document, place, {}).section(tuple(KEYS), HOMES)

    parameters = top.value("parameters").entries()
    fields = {name: k for name, k in top.value("fields").entries().items() if not k.node.empty}
    species = _section(top, "equation").value("species").entries()
    check_names(parameters, fields, species, evolving=bool(species))
    check_new_parameters(parameters, original, document)
    variables = [*fields, *species, TIME, NOISE] if species else list(fields)
    unknowns = {plain(name): variable(name) for name in variables}
    if is_driven:
        unknowns = names_of_the_shape([*variables, *parameters]) | unknowns
    names = read_parameters(parameters, unknowns)

    top = top.whole.using(names).section(tuple(KEYS))
    grid = _grid(_section(top, "grid"))
    axes = set("xyz"[: grid.dimension])
    surfaces = read_surfaces(top, source.folder, axes, set(fields))
    anatomy = read_anatomy(top.value("regions"), list(surfaces))
    surface = surfaces.pop(anatomy.surfaces[0])
    equation, pools = read_equation(
        _section(top, "equation"), axes, set(fields), bool(top.get("boundary")), anatomy
    )
    known = axes | set(fields)
    surface = with_speed(surface, _surface_keys(top), equation, known, pools)
    if equation.bulks or anatomy.declared:
        surface = around_a_bulk(surface, equation.place)
    if grid.walls and isinstance(surface.shape, DataSpec) and not surface.moves:
        surface = _cut_by_walls(surface)
    if (equation.bulks or surfaces) and (grid.walls or surfaces) and top.get("boundary"):
        raise top.value("boundary").error(
            "this is for the edge of a single surface with no bulk. For a species in a bulk, "
            "write 'value: {box: 1}', or name a surface or a side such as +z."
        )
    given = top.value("method")
    faceted = (
        isinstance(surface.shape, DataSpec) and surface.read_as != "solid" and not surface.moves
    )

    def methods_at(order: int) -> tuple[Method, ...]:
        def read(needs_normal_term: bool) -> tuple[Method, ...]:
            return read_methods(given, Circumstances(axes, faceted, needs_normal_term, order))

        methods = read(needs_normal_term=equation.is_mixed or surface.moves)
        if equation.is_mixed and equation.on_surfaces:
            return with_those_for_no_bulk(methods, read(needs_normal_term=False))
        return methods

    is_auto = order_is_auto(given)
    is_open = is_auto or (faceted and not grid.is_fixed and not given.each()[0].entries())
    problem = Problem(
        name=source.name,
        place=place,
        parameters={name: value.text() for name, value in parameters.items()},
        surface=surface,
        fields={
            name: read_field(value.using(names), source.folder, axes, set(fields) - {name})
            for name, value in fields.items()
        },
        grid=grid,
        equation=equation,
        boundary=top.optional("boundary", read_boundary, equation, known, pools) or (),
        methods=methods_at(2 if is_auto and faceted else 1),
        methods_by_order={order: methods_at(order) for order in ORDERS if is_open},
        order_is_auto=is_auto,
        solver=_solver(_section(top, "solver")),
        time=_time(_section(top, "time"), equation, known, pools) if top.get("time") else None,
        observe=read_observables(top.value("observe"), equation, known, pools),
        fit=read_fit(_section(top, "fit"), source.folder, parameters) if top.get("fit") else None,
        study=_study(_section(top, "study"), anatomy),
        source=dataclasses.replace(source, document=document),
        other_surfaces=surfaces,
    )
    if surface.moves:
        check_motion(problem)
    for spec in problem.fields.values() if surfaces else ():
        if isinstance(spec, DistanceSpec):
            raise spec.place.error(
                "a distance is taken along a single surface, and the problem has several. Use the "
                "distance in space, as in hypot(x, y, z - 1)."
            )
    return problem


def _cut_by_walls(surface: SurfaceSpec) -> SurfaceSpec:
    if surface.read_as == "facets":
        raise surface.shape.place.error(
            "walls cut the boundary of a solid. Remove 'as: facets', or trim the facets with "
            "'where' in place of the walls."
        )
    return dataclasses.replace(surface, read_as="solid")


def _surface_keys(top: Section) -> Section:
    """Those of the first."""
    return next(iter(given_surfaces(top).values())).section(KEYS["surface"], HOMES)


def _section(top: Section, name: str) -> Section:
    return top.value(name).section(KEYS[name], HOMES)


def _grid(keys: Section) -> GridSpec:
    keys.at_most_one("cells", "spacing", "accuracy")
    dimension = keys.value("dimension", "3").integer()
    if dimension not in (2, 3):
        raise keys.value("dimension").error(
            "give 2 for a curve in the plane, or 3 for a surface in space."
        )
    return GridSpec(
        box_place=keys.value("box").place,
        size_place=(keys.get("spacing") or keys.value("cells")).place,
        box=keys.optional("box", _box, dimension),
        cells=keys.optional("cells", Value.integer, least=1),
        spacing=keys.optional("spacing", Value.number, above=0),
        dimension=dimension,
        accuracy=keys.optional("accuracy", _accuracy),
        walls=keys.value("walls", "false").flag(),
    )


def _accuracy(value: Value) -> float:
    if value.text().endswith("%") or value.number(above=0) >= 1:
        raise value.error("the accuracy is a relative error below 1. For 1%, write 0.01.")
    return value.number()


def _box(value: Value, dimension: int) -> Box:
    items = value.each()
    one_for_each_axis = bool(items[0].node.items)
    sides = [item.each() for item in items] if one_for_each_axis else [items] * dimension
    if len(sides) != dimension or any(len(side) != 2 for side in sides):
        each_axis = ", ".join(f"[{axis}0, {axis}1]" for axis in "xyz"[:dimension])
        raise value.error(f"write [low, high] or [{each_axis}], with points, not decimal commas.")
    box = tuple((low.number(), high.number()) for low, high in sides)
    for low, high in box:
        if not 0 < high - low < math.inf:
            raise value.error(
                f"[{low:g}, {high:g}] is no finite interval. Write the lower end first."
            )
    return box


def _solver(keys: Section) -> SolverSpec:
    return SolverSpec(
        kind=keys.value("kind", "auto").choice(SOLVERS),
        tolerance=_tolerance(keys.value("tolerance", "1e-9")),
        max_iterations=keys.optional("max_iterations", Value.integer, least=1),
    )


def _tolerance(value: Value) -> float:
    if value.number(above=0) >= 1:
        raise value.error("the tolerance is relative, so it must be below 1. Try 1e-6.")
    return value.number()


def _time(keys: Section, equation: Equation, known: set[str], pools: Pools) -> TimeSpec:
    keys.at_most_one("save_every", "save_interval")
    end = keys.need("end", "1").number(above=0)
    return TimeSpec(
        place=keys.whole.place,
        end=end,
        step=keys.optional("step", _interval, end),
        save_every=keys.optional("save_every", Value.integer, least=1),
        save_interval=keys.optional("save_interval", _interval, end),
        tolerance=_tolerance(keys.value("tolerance", "1e-4")),
        seed=keys.value("seed", "0").integer(0, 2**32 - 1),
        tolerance_place=keys.optional("tolerance", lambda value: value.place),
        events=keys.optional("events", read_events, end, equation, known, pools) or (),
    )


def _interval(value: Value, end: float) -> float:
    interval = value.number(above=0)
    if end > MAX_STEPS * interval:
        raise value.error(f"that takes over {MAX_STEPS:,} steps to the end. Make it longer.")
    return interval


def _study(keys: Section, anatomy: Anatomy) -> StudySpec:
    return StudySpec(
        levels=keys.optional("levels", Value.integer, least=0, most=30),
        sweep=keys.optional("sweep", Value.choice, SWEEPS),
        samples=keys.optional("samples", Value.integer, least=1, most=100_000),
        cells=keys.optional("cells", Value.integers, least=1),
        count=keys.optional("count", Value.integer, least=1),
        normalize=keys.value("normalize", "false").flag(),
        equation=keys.value("equation", "false").flag(),
        region=keys.optional("region", read_region, anatomy),
        dirichlet=keys.value("dirichlet", "false").flag(),
        side_by_side=keys.value("side_by_side", "false").flag(),
        columns=keys.optional("columns", _columns),
    )


def _columns(value: Value) -> tuple[str, ...]:
    return tuple(dict.fromkeys(item.choice(COLUMNS) for item in value.each()))
