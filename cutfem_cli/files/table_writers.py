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
    "τ": r"$\tau$",
    "κ": r"$\kappa$",
    "δ": r"$\delta$",
    "²": "$^2$",
}


def escape_latex(text: str) -> str:
    return text.translate(str.maketrans(_IN_LATEX))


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

    def cells(self) -> list[list[str]]:
        return [[column.text(row) for column in self.columns] for row in self.rows]

    def records(self) -> np.ndarray[Any, Any]:
        """A structured array, with NaN for what is missing."""
        types = [(c.key, np.int64 if c.format == "d" else np.float64) for c in self.columns]
        rows = [
            tuple(np.nan if row[key] is None else row[key] for key, _ in types) for row in self.rows
        ]
        return np.array(rows, types)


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
    writer = csv.DictWriter(text, keys, lineterminator="\n")
    writer.writeheader()
    writer.writerows(rows)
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
    def number(text: str) -> str:
        if text == "-":
            return "--"
        with_power = re.sub(r"e([-+]\d+)", lambda match: rf" \cdot 10^{{{int(match[1])}}}", text)
        return f"${with_power}$"

    lines = [r"% Needs \usepackage{booktabs}."]
    for table in tables:
        caption = escape_latex(f"{table.title[0].upper()}{table.title[1:]}. {table.note}".strip())
        headings = [column.latex or escape_latex(column.title) for column in table.columns]
        lines += [r"\begin{table}[htbp]", r"\centering", rf"\caption{{{caption}}}"]
        lines += [rf"\begin{{tabular}}{{{'r' * len(headings)}}}", r"\toprule"]
        lines += [" & ".join(headings) + r" \\", r"\midrule"]
        lines += [" & ".join(map(number, row)) + r" \\" for row in table.cells()]
        lines += [r"\bottomrule", r"\end{tabular}", r"\end{table}", ""]
    return "\n".join(lines)


TABLE_WRITERS: dict[str, Callable[[list[Table]], str]] = {
    ".csv": as_csv,
    ".md": as_markdown,
    ".tex": as_latex,
}
