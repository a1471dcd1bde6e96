"""The keys of a problem file, and the checks on their values."""

import itertools
import math
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ..formulas.graph import variable
from ..formulas.parser import Formula, plain
from ..runtime.errors import Place
from . import problem as spec
from .document import Node, from_python, read_document
from .names import NOISE, TIME, check_names, check_new_parameters, formula_of, read_parameters
from .overrides import SOURCE, Overrides, apply_overrides
from .section import Section, Value

_IMAGE_KEYS = ("frame", "voxel_size", "smoothing")
KEYS = {
    "parameters": (),
    "surface": ("level_set", "file", "keep", "close_holes", "level", "label", *_IMAGE_KEYS),
    "fields": (),
    "grid": ("box", "cells", "spacing"),
    "equation": ("diffusion", "reaction", "exact", "source", "velocity", "species"),
    "method": ("form", "stabilization", "tau", "h_power", "order", "extension", "scaling"),
    "solver": ("kind", "tolerance", "max_iterations"),
    "time": ("end", "step", "save_every", "save_interval", "tolerance", "seed"),
    "study": ("levels", "sweep", "samples", "cells", "count"),
}
FIELD_KEYS = ("file", "array", "mesh", *_IMAGE_KEYS)
SPECIES_KEYS = ("diffusion", "rate", "initial", "exact")
MAX_METHODS, MAX_STEPS = 200, 100_000_000

_HOMES = {key: f"under '{name}'" for name, keys in reversed(KEYS.items()) for key in keys}
_HOMES |= dict.fromkeys(KEYS, "at the top level")


def load_problem(
    source: str | os.PathLike[str] | Mapping[str, Any], overrides: Overrides = ()
) -> spec.Problem:
    """Read and check a problem, from a YAML file or from a dictionary of the same shape.

    `overrides` are as for `--set`: ["method.tau=0.01"], or {"method.tau": 0.01}.
    Raises InputError.
    """
    if isinstance(source, Mapping):
        name, folder, original = "problem", Path(), from_python(source, Place("problem"))
    else:
        path = Path(source)
        name, folder, original = path.stem, path.parent, read_document(path)
    return problem_from(original, name, folder, overrides)


def problem_from(original: Node, name: str, folder: Path, *overrides: Overrides) -> spec.Problem:
    place = Place(original.place.source)
    Value(original, original.place, {}).entries()
    root = original
    for changes in overrides:
        root = apply_overrides(root, changes)
    top = Value(root, place, {}).section(tuple(KEYS), _HOMES)
    parameters, fields = top.value("parameters").entries(), top.value("fields").entries()
    species = _section(top, "equation").value("species").entries()
    check_names(parameters, fields, species, evolving=bool(species))
    check_new_parameters(parameters, original, root)
    unknowns = [*fields, *species, *([TIME, NOISE] if species else [])]
    names = read_parameters(parameters, {plain(n): variable(n) for n in unknowns})

    top = top.whole.using(names).section(tuple(KEYS))
    top.need("surface", "{level_set: x^2 + y^2 + z^2 - 1}")
    return spec.Problem(
        name=name,
        place=place,
        parameters={key: value.text() for key, value in parameters.items()},
        surface=_surface(_section(top, "surface"), folder),
        fields={key: _field(value.using(names), folder) for key, value in fields.items()},
        grid=_grid(_section(top, "grid")),
        equation=_equation(_section(top, "equation"), set(fields)),
        methods=_methods(top.value("method")),
        solver=_solver(_section(top, "solver")),
        time=_time(_section(top, "time")) if top.get("time") else None,
        study=_study(_section(top, "study")),
    )


def _section(top: Section, name: str) -> Section:
    return top.value(name).section(KEYS[name], _HOMES)


def _surface(keys: Section, folder: Path) -> spec.SurfaceSpec:
    keys.either("level_set", "file")
    keys.either("level", "label")
    keep = keys.value("keep", "all").choice(("all", "largest"))
    if keys.get("file"):
        return spec.SurfaceSpec(_file(keys, folder), keep)
    level_set = formula_of(keys.need("level_set", "x^2 + y^2 + z^2 - 1"), set())
    for key, value in keys.values.items():
        if key not in ("level_set", "keep"):
            raise value.error("this key is for a surface from a 'file'. Remove it.")
    return spec.SurfaceSpec(level_set, keep)


def _field(value: Value, folder: Path) -> spec.FileSpec:
    if value.node.text is not None:
        return spec.FileSpec(value.place, _path(value, folder))
    return _file(value.section(FIELD_KEYS), folder)


def _path(value: Value, folder: Path) -> Path:
    """Relative to the problem file, or to the current folder if it was typed there."""
    base = Path() if value.place.source == SOURCE else folder
    path = base / os.path.expanduser(value.text())
    retyped = base / value.text().replace("\\", "/")
    return retyped if not os.path.exists(path) and os.path.exists(retyped) else path


def _file(keys: Section, folder: Path) -> spec.FileSpec:
    file, sizes = keys.need("file", "shape.stl"), None
    if size := keys.get("voxel_size"):
        sizes = tuple(item.number(above=0) for item in size.each())
        if len(sizes) not in (1, 3):
            raise size.error("give one size, or three as [x, y, z], with points for decimals.")
    return spec.FileSpec(
        place=file.place,
        file=_path(file, folder),
        level=v.number() if (v := keys.get("level")) else None,
        label=tuple(item.integer() for item in v.each()) if (v := keys.get("label")) else None,
        frame=v.integer(0) if (v := keys.get("frame")) else None,
        voxel_size=sizes and sizes * (3 // len(sizes)),
        smoothing=v.number(least=0) if (v := keys.get("smoothing")) else None,
        close_holes=keys.value("close_holes", "false").flag(),
        array=v.text() if (v := keys.get("array")) else None,
        mesh=_path(v, folder) if (v := keys.get("mesh")) else None,
    )


def _grid(keys: Section) -> spec.GridSpec:
    keys.either("cells", "spacing")
    return spec.GridSpec(
        box_place=keys.value("box").place,
        size_place=(keys.get("spacing") or keys.value("cells")).place,
        box=_box(v) if (v := keys.get("box")) else None,
        cells=v.integer(1) if (v := keys.get("cells")) else None,
        spacing=v.number(above=0) if (v := keys.get("spacing")) else None,
    )


def _box(value: Value) -> spec.Box:
    items = value.each()
    sides = [item.each() for item in items] if items[0].node.items else [items] * 3
    if len(sides) != 3 or any(len(side) != 2 for side in sides):
        raise value.error(
            "write [low, high] or [[x0, x1], [y0, y1], [z0, z1]], with points, not decimal commas."
        )
    box = tuple((low.number(), high.number()) for low, high in sides)
    for low, high in box:
        if not 0 < high - low < math.inf:
            raise value.error(
                f"[{low:g}, {high:g}] is no finite interval. Write the lower end first."
            )
    return box


def _equation(keys: Section, fields: set[str]) -> spec.Equation:
    velocity = None
    if value := keys.get("velocity"):
        velocity = tuple(formula_of(item, fields) for item in value.each())
        if len(velocity) != 3:
            raise value.error("give three components, such as [-y, x, 0].")
    species = keys.value("species").entries()
    for key in ("diffusion", "reaction", "exact", "source") if species else ():
        if value := keys.get(key):
            raise value.error(
                "with 'species', each has its own diffusion, rate and exact. Move it."
            )
    return spec.Equation(
        place=keys.whole.place,
        diffusion=_diffusion(keys, fields, zero_allowed=False),
        reaction=formula_of(keys.value("reaction", "0"), fields),
        exact=formula_of(v, set()) if (v := keys.get("exact")) else None,
        source=formula_of(v, fields) if (v := keys.get("source")) else None,
        velocity=velocity,
        species={name: _species(v, fields, set(species)) for name, v in species.items()},
    )


def _diffusion(keys: Section, fields: set[str], zero_allowed: bool) -> Formula:
    value = keys.value("diffusion", "1")
    formula = formula_of(value, fields)
    if formula.expr.number is not None:
        value.number(least=0, above=None if zero_allowed else 0)
    return formula


def _species(value: Value, fields: set[str], species: set[str]) -> spec.Species:
    keys = value.section(SPECIES_KEYS)
    if not keys.get("exact"):
        keys.need("initial", "1 + 0.01*noise")
    return spec.Species(
        diffusion=_diffusion(keys, fields, zero_allowed=True),
        rate=formula_of(keys.value("rate", "0"), fields | species | {TIME}),
        initial=formula_of(v, fields | {TIME, NOISE}) if (v := keys.get("initial")) else None,
        exact=formula_of(v, {TIME}) if (v := keys.get("exact")) else None,
    )


def _methods(value: Value) -> tuple[spec.Method, ...]:
    """Each mapping stands for all combinations of the values that it lists."""
    methods: dict[spec.Method, None] = {}
    for entry in value.each():
        keys = entry.section(KEYS["method"], _HOMES)
        order = keys.value("order", "1").integer(1, 4)
        extension = keys.value("extension", "formula").choice(spec.EXTENSIONS)
        usual = "full_gradient" if order == 1 else "normal_gradient"
        power = v.number() if (v := keys.get("h_power")) else None
        if power is not None and abs(power) > 8:
            raise keys.value("h_power").error("must be between -8 and 8.")
        for form, name, tau, scaling in itertools.product(
            {item.choice(spec.FORMS): 0 for item in keys.value("form", "tangential").each()},
            {
                item.choice(spec.STABILIZATIONS): 0
                for item in keys.value("stabilization", usual).each()
            },
            [item.number(least=0) for item in v.each()] if (v := keys.get("tau")) else [None],
            {item.choice(spec.SCALINGS): 0 for item in keys.value("scaling", "none").each()},
        ):
            h_power = spec.H_POWERS[name] if power is None or name == "none" else power
            tau = 0.0 if name == "none" else tau
            place = keys.value("tau").place if keys.get("tau") else entry.place
            methods[spec.Method(place, form, name, tau, h_power, order, extension, scaling)] = None
            if len(methods) > MAX_METHODS:
                raise value.error(f"over {MAX_METHODS} methods are listed. Split the study.")
    if len({(method.order, method.extension) for method in methods}) > 1:
        raise value.error("all listed methods must have the same order and extension.")
    return tuple(methods)


def _solver(keys: Section) -> spec.SolverSpec:
    return spec.SolverSpec(
        kind=keys.value("kind", "auto").choice(spec.SOLVERS),
        tolerance=_tolerance(keys.value("tolerance", "1e-9")),
        max_iterations=v.integer(1) if (v := keys.get("max_iterations")) else None,
    )


def _tolerance(value: Value) -> float:
    if value.number(above=0) >= 1:
        raise value.error("the tolerance is relative, so it must be below 1. Try 1e-6.")
    return value.number()


def _time(keys: Section) -> spec.TimeSpec:
    keys.either("save_every", "save_interval")
    end = keys.need("end", "1").number(above=0)
    for value in filter(None, map(keys.get, ("step", "save_interval"))):
        if end > MAX_STEPS * value.number(above=0):
            raise value.error(f"that takes over {MAX_STEPS:,} steps to the end. Make it longer.")
    return spec.TimeSpec(
        place=keys.whole.place,
        end=end,
        step=v.number(above=0) if (v := keys.get("step")) else None,
        save_every=v.integer(1) if (v := keys.get("save_every")) else None,
        save_interval=v.number(above=0) if (v := keys.get("save_interval")) else None,
        tolerance=_tolerance(keys.value("tolerance", "1e-4")),
        seed=keys.value("seed", "0").integer(0, 2**32 - 1),
    )


def _study(keys: Section) -> spec.StudySpec:
    return spec.StudySpec(
        levels=v.integer(0, 30) if (v := keys.get("levels")) else None,
        sweep=v.choice(spec.SWEEPS) if (v := keys.get("sweep")) else None,
        samples=v.integer(1, 100_000) if (v := keys.get("samples")) else None,
        cells=tuple(item.integer(1) for item in v.each()) if (v := keys.get("cells")) else None,
        count=v.integer(1) if (v := keys.get("count")) else None,
    )
