"""A result in other programs' formats."""

from dataclasses import replace
from pathlib import Path

from ..files.companions import check_distinct
from ..files.image_writers import IMAGE_WRITERS, write_image
from ..files.mesh_file import MeshWithValues
from ..files.mesh_writers import WRITERS, check_fits, format_of, write_mesh
from ..files.table_writers import TABLE_WRITERS, Table
from ..runtime.errors import InputError, warn
from ..runtime.outputs import check_writable, replacing
from .columns import Frame, chosen_functions
from .content import Content, SurfaceFunctions
from .tables import observed_tables, tables_of
from .volumes import Columns, as_mesh, as_voxels
from .writer import write_content


def export(
    content: Content,
    path: Path,
    frame: Frame = -1,
    tables_only: bool = False,
    field: str | None = None,
) -> None:
    """The extension decides. Where it could be the surface or the tables, it is the surface."""
    tables = tables_of(content.command, content.summary)
    of_surface = [] if tables_only or content.functions is None else [".vtkhdf", *WRITERS]
    of_tables = list(TABLE_WRITERS) if tables or not of_surface else []
    has_bulk = bool(of_surface and content.surface.bulks)
    of_surface += list(IMAGE_WRITERS) if has_bulk else []
    suffixes = tuple(dict.fromkeys(of_surface + of_tables))
    suffix = format_of(path, suffixes, f"a result of '{content.command}'")
    check_writable(path)
    check_distinct([path], content.inputs)
    if suffix not in of_surface and (chosen := _chosen_tables(content, tables, suffix, field)):
        tables, field = chosen, None
    if field is not None and (suffix == ".vtkhdf" or suffix not in of_surface):
        raise InputError(f"{path}: this file takes all fields. Leave --field out.")
    if suffix == ".vtkhdf":
        if content.is_series and frame not in (-1, "all"):
            warn(f"{path} gets all frames, whatever --frame says. For one, write .vtp.")
        write_content(content, path)
    elif has_bulk and (suffix in IMAGE_WRITERS or (suffix == ".vtu" and _has_bulk(content, field))):
        _export_bulk(content, path, suffix, frame, field)
    elif suffix in of_surface:
        functions = content.surface
        columns = chosen_functions(functions, field, frame)
        functions = _on_one_surface(functions, columns, path)
        check_fits(path, len(columns) * len(functions.points))
        fields = {title: functions.values(*which) for title, which in columns.items()}
        points = functions.points[:, : functions.dimension]
        write_mesh(path, MeshWithValues(points, functions.cells, fields, content.world))
    else:
        with replacing(path) as temporary:
            temporary.write_text(TABLE_WRITERS[suffix](tables), encoding="utf-8")


def _on_one_surface(functions: SurfaceFunctions, columns: Columns, path: Path) -> SurfaceFunctions:
    frames = {frame for _, frame in columns.values()}
    if functions.moves and len(frames) > 1:
        raise InputError(
            f"{path}: this file holds one surface, and each frame has its own. Name one "
            "--frame, write .vtkhdf, or take all at fixed points with 'cutfem sample'."
        )
    return functions.on(min(frames))


def _chosen_tables(
    content: Content, tables: list[Table], suffix: str, field: str | None
) -> list[Table]:
    """Those of a species, if one is named. A CSV file holds one kind of row, so it gets the
    observed numbers of a run in place of its species, and the parameters of a fit.
    """
    if field is not None:
        return [each for each in tables if field in (each.attributes.get("species"), each.title)]
    if suffix != ".csv":
        return []
    if content.command == "fit":
        return tables[:1]
    return observed_tables(content.summary) if "observed" in content.summary else []


def _has_bulk(content: Content, field: str | None) -> bool:
    return field is None or field in content.surface.bulks


def _export_bulk(
    content: Content, path: Path, suffix: str, frame: Frame, field: str | None
) -> None:
    functions, world = content.surface, content.world
    chosen = chosen_functions(functions, field, frame)
    columns = {title: which for title, which in chosen.items() if which[0] in functions.bulks}
    if not columns:
        raise InputError(f"{path}: {field} lives on the surface, and has no voxels. Write .vtp.")
    if left_out := [name for name in functions.names if not field and name not in functions.bulks]:
        warn(f"{path} holds the bulk, without {', '.join(left_out)}. For the surface, write .vtp.")
    if suffix in IMAGE_WRITERS:
        write_image(path, suffix, replace(as_voxels(functions, columns, path), unit=world.unit))
    else:
        mesh = as_mesh(_on_one_surface(functions, columns, path), columns, path)
        write_mesh(path, replace(mesh, placement=world))
