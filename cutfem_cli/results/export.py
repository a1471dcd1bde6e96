"""A result in other programs' formats."""

from pathlib import Path

from ..files.mesh_writers import WRITERS, MeshWithValues, write_mesh
from ..files.table_writers import TABLE_WRITERS
from ..runtime.outputs import check_suffix, check_writable, replacing
from .content import Content
from .tables import tables_of
from .writer import write_content


def export(content: Content, path: Path, frame: int = -1, tables_only: bool = False) -> None:
    """The extension decides. Where it could be the surface or the tables, it is the surface."""
    tables = tables_of(content.command, content.summary)
    of_surface = [] if tables_only or content.functions is None else [".vtkhdf", *WRITERS]
    of_tables = list(TABLE_WRITERS) if tables or not of_surface else []
    suffixes = tuple(dict.fromkeys(of_surface + of_tables))
    suffix = check_suffix(path, suffixes, f"a result of '{content.command}'")
    check_writable(path)
    if suffix == ".vtkhdf":
        write_content(content, path)
    elif suffix in of_surface:
        functions = content.surface
        fields = {name: functions.values(name, frame) for name in functions.names}
        points = functions.points[:, : functions.dimension]
        write_mesh(path, MeshWithValues(points, functions.cells, fields))
    else:
        with replacing(path) as temporary:
            temporary.write_text(TABLE_WRITERS[suffix](tables), encoding="utf-8")
