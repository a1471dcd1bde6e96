"""Tables of numbers, and their forms as text, CSV, Markdown and LaTeX."""

import csv
import io
import re
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

Row = dict[str, Any]
"""A value for each column's key. Under "lower_bounds" it may list the keys that are only that."""

_IN_LATEX = {
    **{character: "\\" + character for character in "&%$#_{}"},
    **{character: f"${character}$" for character in "<>|"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "²": "$^2$",
    "³": "$^3$",
    "·": r"$\cdot$",
    "−": "$-$",
    "×": r"$\times$",
    "µ": r"$\mu$",
}
# The other Greek letters look like Latin ones, and LaTeX has no names for them.
_GREEK = "αβγδεζηθικλμνξπρσςτυφχψωϑϕϖϱϵΓΔΘΛΞΠΣΥΦΨΩ"
_GREEK_NAMES = """alpha beta gamma delta varepsilon zeta eta theta iota kappa lambda mu nu xi pi rho
    sigma varsigma tau upsilon varphi chi psi omega vartheta phi varpi varrho epsilon
    Gamma Delta Theta Lambda Xi Pi Sigma Upsilon Phi Psi Omega"""
_IN_LATEX |= {c: f"$\\{name}$" for c, name in zip(_GREEK, _GREEK_NAMES.split(), strict=True)}
_IN_LATEX |= dict(zip("ΑΒΕΖΗΙΚΜΝΟΡΤΧο", "ABEZHIKMNOPTXo", strict=True))
TEXT = "s"
"""The format of a column of text."""


def escape_latex(text: str) -> str:
    return " ".join(text.split()).translate(str.maketrans(_IN_LATEX))


def as_text_cell(text: str) -> str:
    """Keep a spreadsheet from running a user's text as a formula."""
    try:
        float(text)
    except ValueError:
        if text.lstrip().startswith(("=", "+", "-", "@")):
            return "'" + text
    return text


@dataclass(frozen=True)
class Column:
    key: str
    format: str = ".3e"
    heading: str = ""
    """By default the key."""
    latex: str = ""
    """By default the heading."""

    @property
    def title(self) -> str:
        return self.heading or self.key

    def text(self, row: Row) -> str:
        if row[self.key] is None:
            return "-"
        if self.format == TEXT:
            return " ".join(str(row[self.key]).split())
        number = format(row[self.key], self.format).rstrip(".")
        return f">{number}" if self.key in row.get("lower_bounds", ()) else number


@dataclass(frozen=True)
class Table:
    title: str
    columns: list[Column]
    rows: list[Row]
    attributes: dict[str, Any] = field(default_factory=dict)
    """What all rows have in common."""
    note: str = ""
    """In LaTeX, a power such as h^-2.00 in it is set as a formula."""

    def cells(self) -> list[list[str]]:
        return [[column.text(row) for column in self.columns] for row in self.rows]

    def records(self) -> np.ndarray[Any, Any]:
        """A structured array, with NaN for what is missing."""
        columns = []
        for column in self.columns:
            cells = [row[column.key] for row in self.rows]
            if column.format == TEXT:
                texts = ["" if cell is None else str(cell) for cell in cells]
                columns.append(np.array([text.encode(errors="replace") for text in texts], bytes))
            elif column.format == "d" and None not in cells:
                columns.append(np.array(cells, np.int64))
            else:
                columns.append(np.array([np.nan if c is None else c for c in cells], float))
        keys = [column.key for column in self.columns]
        records = np.empty(
            len(self.rows), [(k, c.dtype) for k, c in zip(keys, columns, strict=True)]
        )
        for key, values in zip(keys, columns, strict=True):
            records[key] = values
        return records


def as_text(tables: list[Table]) -> str:
    blocks = []
    for table in tables:
        rows = [[column.title for column in table.columns], *table.cells()]
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = ["  ".join(map(str.rjust, row, widths)) for row in rows]
        blocks.append("\n".join(filter(None, (table.title, *lines, table.note))))
    return "\n\n".join(blocks)


def as_csv(tables: list[Table]) -> str:
    """One long table at full precision, with each table's attributes in its first columns."""
    rows = [
        table.attributes | {column.key: row[column.key] for column in table.columns}
        for table in tables
        for row in table.rows
    ]
    keys = list(dict.fromkeys(key for row in rows for key in row))
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    lines: list[list[Any]] = [keys, *([row.get(key) for key in keys] for row in rows)]
    for cells in lines:
        writer.writerow(as_text_cell(cell) if isinstance(cell, str) else cell for cell in cells)
    return text.getvalue()


def as_markdown(tables: list[Table]) -> str:
    def escaped(text: str) -> str:
        return re.sub(r"([\\`*_|<>\[\]^])", r"\\\1", text)

    blocks = []
    for table in tables:
        headings = [column.title for column in table.columns]
        rows = [headings, ["---:"] * len(headings), *table.cells()]
        lines = "\n".join(f"| {' | '.join(map(escaped, row))} |" for row in rows)
        blocks += [f"**{escaped(table.title)}**", lines, escaped(table.note)]
    return "\n\n".join(filter(None, blocks)) + "\n"


def as_latex(tables: list[Table]) -> str:
    def cell(column: Column, text: str) -> str:
        if text == "-":
            return "--"
        if column.format == TEXT:
            return f"{{{escape_latex(text)}}}"  # a [ or * would belong to the line break before
        with_power = re.sub(r"e([-+]\d+)", lambda match: rf" \cdot 10^{{{int(match[1])}}}", text)
        return f"${with_power}$"

    lines = [r"% Needs \usepackage{booktabs}."]
    for table in tables:
        caption = escape_latex(f"{table.title[0].upper()}{table.title[1:]}. {table.note}")
        caption = re.sub(r"\bh\\textasciicircum\{\}(-?\d+\.\d+)", r"$h^{\1}$", caption)
        headings = [column.latex or escape_latex(column.title) for column in table.columns]
        lines += [r"\begin{table}[htbp]", r"\centering", rf"\caption{{{caption}}}"]
        lines += [rf"\begin{{tabular}}{{{'r' * len(headings)}}}", r"\toprule"]
        lines += [" & ".join(headings) + r" \\", r"\midrule"]
        lines += [" & ".join(map(cell, table.columns, row)) + r" \\" for row in table.cells()]
        lines += [r"\bottomrule", r"\end{tabular}", r"\end{table}", ""]
    return "\n".join(lines)


TABLE_WRITERS: dict[str, Callable[[list[Table]], str]] = {
    ".csv": as_csv,
    ".md": as_markdown,
    ".tex": as_latex,
}
