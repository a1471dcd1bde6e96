"""Write a result file. docs/results.md specifies it."""

from __future__ import annotations

from pathlib import Path

from ..runtime.outputs import replacing
from .content import Content
from .datasets import open_file
from .header import check_replaceable, write_header
from .series import SeriesWriter
from .surface_groups import write_stationary
from .tables import stored_tables


def write_content(content: Content, path: Path) -> None:
    """It replaces an earlier result, but no other file."""
    check_replaceable(path)
    if content.is_series:
        SeriesWriter(content, path, room=0).close()
        return
    with replacing(path) as temporary, open_file(temporary, "w") as file:
        write_header(file, content)
        for name, table in stored_tables(content.command, content.summary).items():
            dataset = file.create_dataset(f"tables/{name}", data=table.records())
            dataset.attrs.update(table.attributes)
        if content.functions is not None:
            write_stationary(file, content.functions)
