"""The keys of a problem file, in one table.

The parser takes its keys and choices from here. So do the JSON Schema, and the manual's
reference/problem-file.md, whose links the texts have. After a change, run `make reference`.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

Schema = dict[str, Any]


class Key(NamedTuple):
    takes: Schema
    """Its values, in the terms of JSON Schema. The parser checks more."""
    default: str
    meaning: str


Keys = Mapping[str, Key]

READINGS = ("auto", "facets", "solid")
COORDINATE_SYSTEMS = ("ras", "lps", "as_written")
FORMS = ("tangential", "full")
STABILIZATIONS = ("full_gradient", "face", "normal_gradient", "none")
EXTENSIONS = ("formula", "closest_point")
SCALINGS = ("none", "diagonal")
SOLVERS = ("auto", "multigrid", "direct", "ilu", "jacobi")
ORDERS = (1, 2, 3, 4)
SWEEPS = ("delta", "tau", "h")
REGIONS = ("surface", "inside", "outside")
COLUMNS = ("iterations", "time", "entries", "stabilization")
KEPT_PIECES = ("all", "largest")
OBSERVED = ("mean", "integral", "min", "max", "value", "first_time")
TRUE, FALSE = ("true", "yes", "on"), ("false", "no", "off")

IMAGE_KEYS = ("frame", "channel", "voxel_size", "smoothing")
FILE_KEYS = ("file", "mesh", "mask")
SHAPE_KEYS = ("level_set", "file", "vertices", "image")
"""A surface is given by exactly one of these."""
SPEED_KEYS = ("speed", "keep_volume")


def mapping(keys: Keys) -> Schema:
    """`json_schema.py` writes out the `keys`."""
    return {"type": "object", "keys": keys}


def _named(each: Schema) -> Schema:
    return {"type": "object", "additionalProperties": each}


def _list(each: Schema) -> Schema:
    return {"type": "array", "items": each}


def _either(*kinds: Schema) -> Schema:
    return {"anyOf": list(kinds)}


def _one_or_more(each: Schema) -> Schema:
    return _either(each, _list(each))


def _choice(options: tuple[str, ...]) -> Schema:
    return {"enum": list(options)}


def _whole(least: int) -> Schema:
    return {"type": ["integer", "string"], "minimum": least}


_TEXT: Schema = {"type": "string"}
_FORMULA: Schema = {"type": ["number", "string"]}  # any number may be one
_POSITIVE = _FORMULA | {"exclusiveMinimum": 0}
_NOT_NEGATIVE = _FORMULA | {"minimum": 0}
_FLAG = _either({"type": "boolean"}, _choice(TRUE + FALSE))
_ARRAY: Schema = {"type": "array"}
_VECTOR = _list(_FORMULA) | {"minItems": 2, "maxItems": 3}
_COMPARISONS = _one_or_more(_TEXT)
_REGION = _either(_choice(REGIONS), _TEXT)
_BY_BOUNDARY = _either(_FORMULA, _named(_FORMULA))

FIBRE_KEYS: Keys = {
    "along": Key(_VECTOR, "", "The direction of the fibres. Its length does not matter"),
    "parallel": Key(_FORMULA, "", "The diffusion along them"),
    "across": Key(_FORMULA, "", "The diffusion across them"),
}
_DIFFUSION = _either(_FORMULA, _list(_VECTOR), mapping(FIBRE_KEYS))

_OF_DATA: Keys = {
    "array": Key(
        _FORMULA,
        "",
        "Which image, array, column or map of the file, by its name or its number from 0. It is "
        "needed if there are several",
    ),
    "coordinates": Key(
        _choice(COORDINATE_SYSTEMS),
        "the file's",
        "`ras`, `lps` or `as_written`: [what the file's numbers are](files.md#coordinates)",
    ),
    "channel": Key(_whole(0), "", "Which channel of an image, from 0"),
    "voxel_size": Key(
        _one_or_more(_POSITIVE),
        "the file's, or else 1",
        "Of an image: one size, or one for each axis",
    ),
}

_SURFACE: Keys = {
    "level_set": Key(
        _FORMULA,
        "",
        "The surface is where this formula changes sign. It need not be a distance, and its scale "
        "and sign do not matter. If it uses `t`, the surface [moves](../how-to/moving-surface.md)",
    ),
    "file": Key(
        _one_or_more(_TEXT),
        "",
        "[A mesh or an image](files.md) in its place, relative to the problem file. With "
        "`frame: all`, a list or a pattern of them is a film",
    ),
    "vertices": Key(_ARRAY, "", "With `triangles`: a mesh [as arrays](python.md#arrays)"),
    "image": Key(_ARRAY, "", "An image [as an array](python.md#arrays)"),
    "triangles": Key(_ARRAY, "", "For each triangle its three `vertices`, counted from 0"),
    "as": Key(
        _choice(READINGS),
        "`auto`",
        "Take a mesh's or an image's own `facets`, or the boundary of the `solid` that "
        "[it encloses](files.md#meshes)",
    ),
    "where": Key(
        _COMPARISONS,
        "",
        "[Keep the part](equations.md#trimming) where this comparison holds, or each of a list",
    ),
    "keep": Key(
        _choice(KEPT_PIECES), "`all`", "`largest` keeps only the piece with the largest area"
    ),
    "close_holes": Key(_FLAG, "`false`", "Close the holes of a mesh"),
    "level": Key(_FORMULA, "chosen, with a notice", "The grey value of the surface in an image"),
    "label": Key(
        _one_or_more(_FORMULA),
        "",
        "The label of an image that is inside, or a list of them. A segment from 3D Slicer may "
        "also be given by its name",
    ),
    **_OF_DATA,
    "frame": Key(
        _whole(0),
        "",
        "Which volume of an image, from 0. It is needed if there are several. `all` takes them as "
        "[a film](../how-to/moving-surface.md#from-a-film)",
    ),
    "frame_interval": Key(
        _POSITIVE,
        "1, with a notice if the file states another",
        "The time between the frames of a film",
    ),
    "smoothing": Key(
        _NOT_NEGATIVE,
        "1 for a mask, 2 for one that moves, and otherwise 0",
        "The width of a Gaussian that smooths an image, in voxels",
    ),
    "speed": Key(
        _FORMULA,
        "",
        "The surface [moves at this speed](equations.md#a-speed-of-the-surface) along its outward "
        "normal. It may use the species, `curvature`, `nx`, `ny`, `nz`, `volume` and `area`",
    ),
    "keep_volume": Key(
        _FLAG, "`false`", "Keep the enclosed volume, by taking the mean out of the `speed`"
    ),
}

FIELD_KEYS: Keys = {
    "file": Key(
        _TEXT,
        "",
        "An image, a mesh with data on its vertices, a list of one value a vertex, "
        "[a table with a column `t`](experiments.md#data-in-time), or "
        "[a result](experiments.md#an-earlier-result)",
    ),
    "distance_from": Key(
        _either(_VECTOR, _list(_VECTOR), _COMPARISONS),
        "",
        "In place of all other keys: [the distance along the surface](experiments.md#distances) "
        "from a point, from the nearest of several, or from where comparisons hold",
    ),
    "image": _SURFACE["image"],
    "values": Key(_ARRAY, "", "One value for each vertex, [as an array](python.md#arrays)"),
    "mesh": Key(_TEXT, "the surface's", "The mesh that a list of values belongs to"),
    "vertices": Key(_ARRAY, "", "With `triangles`: that mesh as arrays"),
    "triangles": _SURFACE["triangles"],
    "mask": Key(_TEXT, "", "A file that is not zero at the vertices which a list has values for"),
    **_OF_DATA,
    "frame": Key(
        _whole(0),
        "of a result, the last",
        "Which volume of an image or frame of a result, from 0. `all` takes them as "
        "[a film](experiments.md#data-in-time)",
    ),
    "frame_interval": _SURFACE["frame_interval"],
    "smoothing": Key(
        _NOT_NEGATIVE, "0", "As for the surface. Voxels that are NaN are left out of the means"
    ),
}

REGION_KEYS: Keys = {
    "inside": Key(_one_or_more(_TEXT), "", "A surface that it lies inside, or a list of them"),
    "outside": Key(_one_or_more(_TEXT), "", "Those that it lies outside. All must hold"),
}
_GRID: Keys = {
    "box": Key(
        _either(_list(_FORMULA), _list(_list(_FORMULA))),
        "the surface's extent with a margin: 8%, or 1% around facets, or "
        "[more for an outside](equations.md#the-bulk)",
        "`[low, high]`, or `[[x0, x1], [y0, y1], [z0, z1]]`. Only the cells at the surface or in a "
        "bulk cost anything",
    ),
    "cells": Key(
        _whole(1),
        "chosen",
        "Their number along the longest side. Cells are cubes, so a shorter side may grow at its "
        "upper end",
    ),
    "spacing": Key(_POSITIVE, "", "The side of a cell, in place of `cells`"),
    "accuracy": Key(
        _POSITIVE,
        "0.01, and for `evolve` 0.05",
        "In place of both: [refine](../how-to/accuracy.md) until the estimated relative error is "
        "below this",
    ),
    "dimension": Key(
        _whole(2) | {"maximum": 3},
        "3",
        "2 makes a level set or a 2D image [a curve in the plane](../how-to/curve.md)",
    ),
    "walls": Key(_FLAG, "`false`", "The box may [cut surfaces and regions off](regions.md#walls)"),
}

SPECIES_KEYS: Keys = {
    "capacity": Key(
        _NOT_NEGATIVE,
        "1",
        "The factor of the time derivative. It is positive, or the number 0 for "
        "[an algebraic species](equations.md#species-with-no-capacity)",
    ),
    "diffusion": Key(
        _DIFFUSION, "1", "It may be 0. With no `velocity` either, the species stays where it is"
    ),
    "cross_diffusion": Key(
        _named(_DIFFUSION),
        "none",
        "For other species, the factors of their gradients in this one's flux, of any sign",
    ),
    "velocity": Key(_VECTOR, "the equation's", "The flow that carries this species"),
    "rate": Key(_FORMULA, "0", "Its reactions and sources"),
    "initial": Key(
        _FORMULA, "`exact` at t = 0", "It may use `noise`. An algebraic species needs none"
    ),
    "exact": Key(
        _FORMULA,
        "",
        "A solution in `x`, `y`, `z` and `t`. It gives the errors, and a source that is added to "
        "the rate",
    ),
    "region": Key(
        _REGION,
        "`surface`",
        "`inside` or `outside` puts the species in [the bulk](equations.md#the-bulk) on that side. "
        "With [several surfaces](regions.md), the name of a region or of a surface",
    ),
    "flux": Key(
        _BY_BOUNDARY,
        "0",
        "In a bulk: what enters through a unit of the surface's area. Or one formula for "
        "[each surface, the `box` or a side of it](regions.md#fluxes-and-values)",
    ),
    "value": Key(_BY_BOUNDARY, "", "In a bulk: the value there, in place of a flux"),
    "scale": Key(
        _POSITIVE,
        "its own size",
        "[The size that its errors are measured against](accuracy.md#the-tolerance-in-time)",
    ),
}

_EQUATION: Keys = {
    "diffusion": Key(
        _DIFFUSION,
        "1",
        "Positive on the surface. A formula, or [a tensor](equations.md#tensors-and-fibres) by its "
        "rows or its fibres",
    ),
    "reaction": Key(
        _FORMULA,
        "0",
        "On a piece where it is zero and no edge holds u, the source loses its mean and "
        "[u gets zero mean](../method/discrete-problem.md#when-the-solution-is-not-unique)",
    ),
    "exact": Key(
        _FORMULA, "", "A solution, which gives the errors. Deriving its source needs a `level_set`"
    ),
    "source": Key(
        _FORMULA, "derived from `exact`", "With no `exact` but a `boundary`, the default is 0"
    ),
    "velocity": Key(_VECTOR, "none", "Three formulas. The vector is projected onto the surface"),
    "density": Key(
        _POSITIVE,
        "1",
        "The weight of the eigenproblem in [`eigen --equation`](equations.md#spectra)",
    ),
    "species": Key(
        _named(mapping(SPECIES_KEYS)),
        "",
        "[Species](equations.md#species) by their names. They take the place of all keys but "
        "`velocity`",
    ),
}

BOUNDARY_KEYS: Keys = {
    "where": Key(_COMPARISONS, "all of the edge", "A comparison, or a list that must all hold"),
    "loop": Key(_one_or_more(_whole(0)), "all", "The number of a loop of the edge, or a list"),
    "species": Key(_one_or_more(_TEXT), "all", "A name, or a list"),
    "value": Key(_FORMULA, "", "The value of u: a formula, or `exact`"),
    "flux": Key(
        _FORMULA,
        "0",
        "In its place, that of D·∂u/∂ν + transfer·u: a formula, which may use the species, or "
        "`exact`",
    ),
    "transfer": Key(_NOT_NEGATIVE, "0", "The factor of u in that condition. It is not negative"),
}

STABILIZATION_KEYS: Keys = {
    "name": Key(_FORMULA, "`own`", "What tables and `--stabilization` call it"),
    "band": Key(_FORMULA, "", "A formula in `u` and `v`, integrated over the cut tetrahedra"),
    "faces": Key(_FORMULA, "", "One that is integrated over the faces between two of those"),
    "surface": Key(_FORMULA, "", "One that is integrated over the discrete surface"),
}

_METHOD: Keys = {
    "form": Key(_one_or_more(_choice(FORMS)), "`tangential`", "Or `full`, for the whole gradient"),
    "stabilization": Key(
        _one_or_more(_either(_choice(STABILIZATIONS), mapping(STABILIZATION_KEYS))),
        "`full_gradient`. It is `normal_gradient` from order 2, with a bulk, and in motion",
        "Or `face`, `none`, or [your own](stabilizations.md). On facets the default is "
        "`full_gradient` at every order, with the order as its `h_power`",
    ),
    "tau": Key(
        _one_or_more(_NOT_NEGATIVE),
        "[free of units](../method/discrete-problem.md#the-default-of-tau)",
        "The paper's τ, which is used as it is given. It may be a formula in `h`",
    ),
    "h_power": Key(
        _one_or_more(_FORMULA),
        "1 for `full_gradient`, 0 for `face`, −1 for `normal_gradient`",
        "The power of h in the term. For a typed one it has no default",
    ),
    "order": Key(
        _one_or_more(_whole(min(ORDERS)) | {"maximum": max(ORDERS)}),
        "1",
        "1 to 4, for the solution and the surface, or [`auto`](accuracy.md#the-order)",
    ),
    "extension": Key(
        _choice(EXTENSIONS),
        "`formula`",
        "Data are taken where a point of the discrete surface lies, or with `closest_point` on the "
        "true surface",
    ),
    "scaling": Key(
        _one_or_more(_choice(SCALINGS)),
        "`none`",
        "`diagonal` makes `cutfem condition` scale the matrix to a unit diagonal",
    ),
}

_SOLVER: Keys = {
    "kind": Key(
        _choice(SOLVERS),
        "`auto`",
        "Or `multigrid`, `direct`, `ilu`, `jacobi`. `auto` starts with "
        "[the fastest](../method/solvers.md), and changes if that one stalls",
    ),
    "tolerance": Key(
        _POSITIVE,
        "1e-9",
        "For ‖b − Ax‖/‖b‖. In Newton's method it is for the relative error of each species",
    ),
    "max_iterations": Key(_whole(1), "generous", "After so many, the solver gives up"),
}

EVENT_KEYS: Keys = {
    "set": Key(
        _named(_FORMULA), "", "New values of species. The formulas see the state just before"
    ),
    "at": Key(_one_or_more(_NOT_NEGATIVE), "after one `every`", "Its time, or a list of them"),
    "every": Key(_POSITIVE, "", "It comes again after this time"),
    "until": Key(_NOT_NEGATIVE, "the end", "With `every`: the last time at which it may come"),
}

_TIME: Keys = {
    "end": Key(_POSITIVE, "", "The last time. The first is 0"),
    "step": Key(
        _POSITIVE,
        "chosen by error control",
        "A step that fails, or that would pass over a pulse, is taken in parts",
    ),
    "save_every": Key(_whole(1), "about 50 frames", "The steps between two saved frames"),
    "save_interval": Key(_POSITIVE, "", "Or the time between them, rounded to given steps"),
    "tolerance": Key(
        _POSITIVE,
        "1e-4, or a tenth of `grid.accuracy` within 1e-4 to 1e-3",
        "The most that a chosen step may err, [relative to each species' own "
        "size](accuracy.md#the-tolerance-in-time)",
    ),
    "seed": Key(_whole(0), "0", "For `noise`"),
    "events": Key(
        _one_or_more(mapping(EVENT_KEYS)),
        "none",
        "[Times at which species are set](experiments.md#events), as by a bleach or a dose",
    ),
}

OBSERVABLE_KEYS: Keys = {
    "mean": Key(_FORMULA, "", "The mean of this formula"),
    "integral": Key(_FORMULA, "", "Or its integral"),
    "min": Key(_FORMULA, "", "Or its least value"),
    "max": Key(_FORMULA, "", "Or its largest value"),
    "value": Key(_FORMULA, "", "Or its value at one point"),
    "first_time": Key(_TEXT, "", "Or a map of the time at which this comparison first holds"),
    "where": Key(
        _COMPARISONS,
        "everywhere",
        "The part to look at: a comparison, or a list that must all hold",
    ),
    "at": Key(_VECTOR, "", "The point of a `value`"),
    "region": Key(
        _REGION, "that of the species in the formula", "`surface`, `inside`, `outside`, or a name"
    ),
}

_FIT: Keys = {
    "data": Key(_TEXT, "", "[A table](experiments.md#the-data) of the measured curves"),
    "parameters": Key(
        _either(_named(_either(_list(_FORMULA), {"type": "null"})), _list(_TEXT)),
        "",
        "Those to fit, each with its bounds `[low, high]`, or just a list of their names. The fit "
        "starts from their values under `parameters`",
    ),
    "starts": Key(_whole(1), "1", "It also tries so many starts in all, spread within the bounds"),
}

_STUDY: Keys = {
    "levels": Key(_whole(0), "3", "The finest level of `convergence`"),
    "sweep": Key(_choice(SWEEPS), "`delta`", "What `condition` varies: `delta`, `tau` or `h`"),
    "samples": Key(_whole(1), "501 for `delta`, and otherwise 11", "The positions of the surface"),
    "cells": Key(_one_or_more(_whole(1)), "the grid's", "The grids of `condition`"),
    "count": Key(_whole(1), "10", "The number of eigenvalues"),
    "normalize": Key(_FLAG, "`false`", "Multiply the eigenvalues by the area"),
    "equation": Key(_FLAG, "`false`", "Take the eigenvalues of the problem's own equation"),
    "region": Key(
        _REGION, "the first surface", "Take those of the `inside`, the `outside`, or a name"
    ),
    "dirichlet": Key(_FLAG, "`false`", "With a `region`: u = 0 on the surface"),
    "side_by_side": Key(_FLAG, "`false`", "Show all methods of a study in one table"),
    "columns": Key(
        _one_or_more(_choice(COLUMNS)),
        "none",
        "More columns for `convergence`: `iterations`, `time`, `entries`, `stabilization`",
    ),
}

SECTIONS: Keys = {
    "parameters": Key(
        _named(_FORMULA), "", "Names for numbers or formulas. They may use each other"
    ),
    "surface": Key(mapping(_SURFACE), "", "The shape"),
    "surfaces": Key(
        _named(mapping(_SURFACE)),
        "",
        "In its place: names for [several membranes](regions.md), each with the keys of `surface`",
    ),
    "regions": Key(_named(mapping(REGION_KEYS)), "", "Names for the volumes between them"),
    "fields": Key(
        _named(_either(_TEXT, _ARRAY, mapping(FIELD_KEYS))),
        "",
        "Names for measured data and distances, to use in formulas",
    ),
    "grid": Key(mapping(_GRID), "chosen", "The box and its cells, or an accuracy"),
    "equation": Key(mapping(_EQUATION), "", "One stationary equation, or species"),
    "boundary": Key(
        _one_or_more(mapping(BOUNDARY_KEYS)), "no flux", "Conditions on the edge of an open surface"
    ),
    "method": Key(
        _one_or_more(mapping(_METHOD)),
        "order 1, with the full gradient term",
        "The form, stabilization and order",
    ),
    "solver": Key(mapping(_SOLVER), "chosen", "How the equations are solved"),
    "time": Key(mapping(_TIME), "", "The end, the steps and the frames, for `evolve`"),
    "observe": Key(
        _named(mapping(OBSERVABLE_KEYS)),
        "",
        "Names for [numbers and maps](experiments.md#observables) that a run is to report",
    ),
    "fit": Key(mapping(_FIT), "", "The measured curves and the free parameters, for `fit`"),
    "study": Key(mapping(_STUDY), "", "Defaults for the options of commands"),
}

KEYS: dict[str, Keys] = {name: {} for name in SECTIONS} | {
    "surface": _SURFACE,
    "grid": _GRID,
    "equation": _EQUATION,
    "method": _METHOD,
    "solver": _SOLVER,
    "time": _TIME,
    "fit": _FIT,
    "study": _STUDY,
}
"""Those of each section that is one mapping with fixed keys."""

HOMES = {key: f"under '{section}'" for section, keys in reversed(KEYS.items()) for key in keys}
"""Where each key belongs, for the message about a misplaced one."""
HOMES |= dict.fromkeys(KEYS, "at the top level")
