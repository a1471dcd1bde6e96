"""Read numbers from a text table, however a person or a spreadsheet saved it."""

import csv
import io
import itertools
import re
import unicodedata
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from cutfem_kernels.jit import Array

from ..config.text import UNREADABLE, decode, read_bytes
from ..runtime.errors import InputError, Place, quoted

_NUMBER = re.compile(r"[-+]?([0-9]+[.,]?[0-9]*|[.,][0-9]+)([eE][-+]?[0-9]+)?")
_THOUSANDS = re.compile(r"[-+]?[1-9][0-9]{0,2},[0-9]{3}")

Row = tuple[int, list[str]]
"""A line's number and its cells."""


@dataclass(frozen=True)
class TextTable:
    path: Path
    names: list[str] | None
    """The header, if there is one."""
    rows: list[Row]
    separator: str

    @property
    def width(self) -> int:
        return len(self.rows[0][1])

    def find(self, name: str) -> int | None:
        """The column called `name`, in any case, perhaps with a unit: x, "X (mm)", x_um."""
        for pattern in (re.escape(name), rf"(.*[\W_])?{re.escape(name)}([\W_].*)?"):
            found = [
                k for k, own in enumerate(self.names or ()) if re.fullmatch(pattern, own, re.I)
            ]
            if len(found) > 1:
                raise InputError(
                    f"{self.path}: {len(found)} columns could be '{name}'. Rename all but one."
                )
            if found:
                return found[0]
        return None

    def texts(self, column: int) -> list[str]:
        for line, cells in self.rows:
            if UNREADABLE in cells[column]:
                raise Place(str(self.path), line).error(
                    f"{quoted(cells[column])} is not in a Unicode encoding. Save the file as UTF-8."
                )
        return [cells[column] for _, cells in self.rows]

    def numbers(self, columns: list[int]) -> Array:
        """(rows, columns)"""
        cells = [(line, _plain(row[column])) for line, row in self.rows for column in columns]
        for line, cell in cells:
            if not _NUMBER.fullmatch(cell):
                found = f"{quoted(cell)} is not a number" if cell else "a number is missing"
                raise Place(str(self.path), line).error(
                    f"{found}. Write one like -1.25, with no unit or thousands separator."
                )
        if commas := [(line, cell) for line, cell in cells if "," in cell]:
            mixed = any("." in cell for _, cell in cells)
            if mixed or (
                self.separator != ";" and all(_THOUSANDS.fullmatch(cell) for _, cell in commas)
            ):
                raise Place(str(self.path), commas[0][0]).error(
                    f"{quoted(commas[0][1])} is ambiguous: "
                    "the comma may mark decimals or thousands. "
                    "Use decimal points throughout, and no thousands separator."
                )
        values = np.array([cell.replace(",", ".") for _, cell in cells], float)
        if not np.isfinite(values).all():
            raise Place(str(self.path), cells[np.isfinite(values).argmin()][0]).error(
                "a number overflows. Rescale it."
            )
        return values.reshape(-1, len(columns))


def _plain(cell: str) -> str:
    return unicodedata.normalize("NFKC", cell).replace("−", "-").lstrip("'")


def _count_numbers(cells: list[str]) -> int:
    return sum(bool(_NUMBER.fullmatch(_plain(cell))) for cell in cells)


def _split(text: str, separator: str) -> list[Row]:
    reader = csv.reader(
        io.StringIO(text.replace("\t", " ") if separator == " " else text),
        delimiter=separator,
        skipinitialspace=True,
    )
    rows = [(reader.line_num, [cell.strip() for cell in cells]) for cells in reader]
    if separator == " ":
        rows = [(line, list(filter(None, cells))) for line, cells in rows]
    return [row for row in rows if any(row[1])]


def _separator(text: str, single_column: bool) -> str:
    """The one that makes the most cells numbers and the fewest anything else. Commas come last."""
    sample = "\n".join(text.split("\n", 200)[:200])

    def merit(separator: str) -> tuple[int, float]:
        rows = [cells for _, cells in _split(sample, separator)]
        full = [cells for cells in rows if _count_numbers(cells) >= (1 if single_column else 3)]
        return len(full), sum(_count_numbers(cells) / len(cells) for cells in full)

    for separator in ";\t|":
        if merit(separator)[0] > 0.4 * merit(",")[0] and separator in sample:
            return separator
    headed = any(
        len(cells) > 1 and not _count_numbers(cells) for _, cells in _split(sample, ",")[:5]
    )
    return max(", " if headed and single_column else " ,", key=merit)


def read_table(path: Path, single_column: bool = False) -> TextTable:
    """Title lines, comments and empty rows are skipped. A row that is cut short is refused."""
    text, least = decode(read_bytes(path)), 1 if single_column else 3
    try:
        separator = _separator(text, single_column)
        rows = _split(text, separator)
    except csv.Error as error:
        raise InputError(f"{path}: this is not a text table ({error}). Save it as CSV.") from None

    def is_comment(cells: list[str]) -> bool:
        marked = cells[0].startswith(("#", "%", "//"))
        return marked and (separator == " " or _count_numbers(cells) < least)

    lines = [row for row in rows if not is_comment(row[1])]
    widths = Counter(len(cells) for _, cells in lines if _count_numbers(cells) >= least)
    if not widths:
        wanted = "a number" if single_column else "three numbers"
        raise InputError(f"{path}: no line has {wanted}. Give one row for each point.")
    width = widths.most_common(1)[0][0]
    data = list(itertools.dropwhile(lambda row: not _starts_data(row[1], width, least), lines))
    for line, cells in data:
        if len(cells) < width or any(cells[width:]):
            raise Place(str(path), line).error(
                f"this row has {len(cells)} cells, and the others {width}. Complete or remove it."
            )
    used = [k for k in range(width) if any(cells[k] for _, cells in data)]
    above = [cells for line, cells in rows if line < data[0][0]]
    kept = [(line, [cells[k] for k in used]) for line, cells in data]
    return TextTable(path, _header(above, used, least), kept, separator)


def _starts_data(cells: list[str], width: int, least: int) -> bool:
    """A first row that is damaged is data too, and must not pass for a title."""
    numbers = _count_numbers(cells)
    return 2 * numbers > least and (len(cells) == width or numbers == len(cells))


def _header(above: list[list[str]], used: list[int], least: int) -> list[str] | None:
    """Of the lines above the data, the one with x, y and z, or else the last that names columns."""
    lines = [[cell.lstrip("#%/ ") for cell in cells if cell not in ("#", "%")] for cells in above]
    named = [[cells[k] for k in used] for cells in reversed(lines) if len(cells) > used[-1]]
    named = [names for names in named if sum(map(bool, names)) >= least]
    return max(named, key=lambda names: set("xyz") <= {n.lower() for n in names}, default=None)


def read_points(path: Path) -> tuple[Array, dict[str, Array]]:
    """The points (n, 3), and the table's other columns as text."""
    table = read_table(path)
    named = [table.find(axis) for axis in "xyz"]
    columns = [k for k in named if k is not None]
    if len(set(columns)) < 3:
        if table.width != 3:
            raise InputError(
                f"{path}: it has {table.width} columns, and no header says which are x, y and z. "
                "Add one. With decimal commas, separate the columns by semicolons."
            )
        columns = [0, 1, 2]
    others = [k for k in range(table.width) if k not in columns]
    names = table.names or []
    return table.numbers(columns), {
        names[k] or f"column {k + 1}": np.array(table.texts(k), object) for k in others
    }
