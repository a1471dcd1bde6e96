"""The sections `surface` and `fields`: formulas, files and arrays."""

import dataclasses
import math
import os
from collections.abc import Sequence
from pathlib import Path

from ..formulas.functions import CONSTANTS, FUNCTIONS
from ..formulas.parser import names_in, resolve
from ..runtime.errors import InputError, Place, quoted
from .arrays import GivenArray, holds_array, read_array, read_triangles, read_vertices
from .comparisons import read_where
from .document import BACKSLASHES
from .keys import COORDINATE_SYSTEMS, FIELD_KEYS, KEPT_PIECES, READINGS, SHAPE_KEYS, SPEED_KEYS
from .motion import NEEDS_SPECIES
from .names import TIME, formula_of
from .overrides import SOURCE
from .patterns import frames_matching, matching_files
from .section import Section, Value, spelling
from .specs import ALL_FRAMES, DataSpec, DistanceSpec, FieldSpec, SurfaceSpec


def read_surface(keys: Section, folder: Path, axes: set[str], fields: set[str]) -> SurfaceSpec:
    keys.at_most_one(*SHAPE_KEYS)
    keys.at_most_one("level", "label")
    keep = keys.value("keep", "all").choice(KEPT_PIECES)
    where = keys.optional("where", read_where, axes | fields) or ()
    if where and "z" not in axes:
        raise keys.value("where").error("a curve in the plane cannot be trimmed. Remove this key.")
    data = keys.get("file") or keys.get("image") or keys.get("vertices") or keys.get("triangles")
    if data is not None and not keys.get("level_set"):
        if not keys.get("vertices"):
            keys.at_most_one("file", "image", "triangles")
        read_as = keys.value("as", "auto").choice(READINGS)
        spec = _read_data(keys, data, folder, _files_of_a_film(keys, folder))
        if "z" not in axes:
            if spec.frame == ALL_FRAMES or read_as == "facets":
                key = "frame" if spec.frame == ALL_FRAMES else "as"
                raise keys.value(key).error("a 2D image gives one curve at rest. Remove this key.")
            read_as = "solid"
        return SurfaceSpec(_with_frame_interval(spec, keys), keep, read_as, where)
    example = "x^2 + y^2 + z^2 - 1" if "z" in axes else "x^2 + y^2 - 1"
    given = keys.need("level_set", example)
    if TIME in names_in(given.text()) and resolve(TIME, given.names) is None:
        raise given.error(NEEDS_SPECIES)
    level_set = formula_of(given, axes | ({TIME} - fields))
    for key, value in keys.values.items():
        if key not in ("level_set", "keep", "where", *SPEED_KEYS):
            raise value.error("this key is for a surface from a 'file' or from arrays. Remove it.")
    return SurfaceSpec(level_set, keep, where=where)


def _files_of_a_film(keys: Section, folder: Path) -> list[Path]:
    """Those of a list or a pattern. Or else the one file, if there is one."""
    given = keys.get("file")
    if given is None:
        return []
    is_a_film = keys.optional("frame", _frame) == ALL_FRAMES
    paths = [read_path(each, folder) for each in given.each()]
    matching = frames_matching if is_a_film else matching_files
    try:
        found = [Path(name) for path in paths for name in matching(path, folder)]
    except InputError as error:
        if is_a_film:
            raise given.error(str(error)) from None
        found = paths  # reading them says what is wrong
    if len(found) > 1 and not is_a_film:
        raise given.error(
            "several files are the frames of a film. Add 'frame: all', or name one file. For a run "
            "on each, use 'cutfem batch'."
        )
    return found if is_a_film else paths


def _with_frame_interval(spec: DataSpec, keys: Section) -> DataSpec:
    if spec.frame != ALL_FRAMES:
        if given := keys.get("frame_interval"):
            raise given.error("this key is for a film. Add 'frame: all', or remove it.")
        return spec
    if keys.value("as", "auto").choice(READINGS) == "facets":
        raise keys.value("as").error("a film moves as the boundary of a solid. Remove this key.")
    interval = keys.optional("frame_interval", Value.number, above=0)
    return dataclasses.replace(spec, frame_interval=interval)


def read_field(value: Value, folder: Path, axes: set[str], fields: set[str]) -> FieldSpec:
    if value.node.text is not None:
        return DataSpec(value.place, file=read_path(value, folder))
    if holds_array(value):
        return _with_values(DataSpec(value.place), read_array(value))

    keys = value.section(FIELD_KEYS)
    if sources := keys.get("distance_from"):
        for other in keys.values:
            keys.at_most_one(*dict.fromkeys(["distance_from", other]))
        return _distance(sources, axes, fields)
    keys.at_most_one("file", "image", "values")
    keys.at_most_one("mesh", "vertices")
    data = keys.get("image") or keys.get("values") or keys.need("file", "shape.stl")
    spec = _with_frame_interval(_read_data(keys, data, folder), keys)
    return _with_values(spec, read_array(data)) if keys.get("values") else spec


def _distance(value: Value, axes: set[str], fields: set[str]) -> DistanceSpec:
    """From a point, from the nearest of a list of points, or from where comparisons hold."""
    items = [] if value.node.array is not None else value.each()
    if items and items[0].node.text is not None and items[0].formula().expr.number is None:
        return DistanceSpec(value.place, where=read_where(value, axes | fields))
    points = items if items and holds_array(items[0]) else [value]
    return DistanceSpec(value.place, tuple(read_point(each, len(axes)) for each in points))


def read_point(value: Value, dimension: int) -> tuple[float, ...]:
    """Always three coordinates. In the plane the last is zero."""
    if value.node.array is not None:
        point = tuple(read_array(value).values.ravel().astype(float).tolist())
    else:
        point = tuple(item.number() for item in value.each())
    if len(point) not in (dimension, 3) or not all(map(math.isfinite, point)):
        axes = ", ".join("xyz"[:dimension])
        raise value.error(f"write a point as [{axes}], with points, not decimal commas.")
    return (*point[:dimension], 0.0)[:3]


def _with_values(spec: DataSpec, array: GivenArray) -> DataSpec:
    """One row or column belongs to the vertices of a mesh, and anything else is an image."""
    if max(array.values.shape) == array.values.size:
        return dataclasses.replace(spec, values=array)
    return dataclasses.replace(spec, image=array)


def _read_data(keys: Section, data: Value, folder: Path, files: Sequence[Path] = ()) -> DataSpec:
    """`data` is the key that holds it, which messages point to. `files` stand for its `file`."""
    vertices = triangles = None
    if keys.get("vertices") or keys.get("triangles"):
        vertices = read_vertices(keys.need("vertices", "[[0, 0, 0], [1, 0, 0], …]"))
        triangles = read_triangles(keys.need("triangles", "[[0, 1, 2], …]"), len(vertices.values))
    return DataSpec(
        place=data.place,
        file=files[0] if files else keys.optional("file", read_path, folder),
        later_files=tuple(files[1:]),
        vertices=vertices,
        triangles=triangles,
        image=keys.optional("image", read_array),
        level=keys.optional("level", Value.number),
        label=keys.optional("label", _labels),
        frame=keys.optional("frame", _frame),
        channel=keys.optional("channel", Value.integer, least=0),
        voxel_size=keys.optional("voxel_size", _voxel_size),
        smoothing=keys.optional("smoothing", Value.number, least=0),
        close_holes=keys.value("close_holes", "false").flag(),
        array=keys.optional("array", Value.text),
        mesh=keys.optional("mesh", read_path, folder),
        mask=keys.optional("mask", read_path, folder),
        coordinates=keys.optional("coordinates", Value.choice, COORDINATE_SYSTEMS),
    )


def _labels(value: Value) -> tuple[int, ...] | tuple[str, ...]:
    """A text with a word in it that no formula knows is the name of a segment."""
    known = {**CONSTANTS, **FUNCTIONS, **value.names}
    items = value.each()
    are_names = [
        any(resolve(word, known) is None for word in names_in(each.text())) for each in items
    ]
    return tuple(each.text() for each in items) if any(are_names) else value.integers()


def _frame(value: Value) -> int | str:
    is_film = spelling(value.text()) == ALL_FRAMES and value.text() not in value.names
    return ALL_FRAMES if is_film else value.integer(least=0)


def _voxel_size(value: Value) -> tuple[float, ...]:
    sizes = tuple(item.number(above=0) for item in value.each())
    if len(sizes) > 3:
        raise value.error("give one size, or three as [x, y, z], with points for decimals.")
    return sizes if len(sizes) > 1 else 3 * sizes


def read_path(value: Value, folder: Path) -> Path:
    """Relative to the problem file, or to the current folder if it was typed there."""
    base = Path() if value.place.source == SOURCE else folder
    path = base / os.path.expanduser(value.text())
    with_slashes = base / value.text().replace("\\", "/")
    if not os.path.exists(path) and os.path.exists(with_slashes):
        return with_slashes
    if not os.path.exists(path) and not value.text().isprintable():
        raise value.error(f"the name {quoted(value.text())} has a control character. {BACKSLASHES}")
    return path


def around_a_bulk(surface: SurfaceSpec, needed_by: Place) -> SurfaceSpec:
    """It must be closed, and a mesh or an image stands for its solid."""
    if surface.where:
        raise needed_by.error(
            "a bulk needs a closed surface, and 'where' opens this one. "
            "Remove it, or cut the solid instead, with a level set like max(φ, -z)."
        )
    if not isinstance(surface.shape, DataSpec):
        return surface
    if surface.read_as == "facets":
        raise needed_by.error("a bulk needs a solid, so remove 'as: facets' under 'surface'.")
    return dataclasses.replace(surface, read_as="solid")
