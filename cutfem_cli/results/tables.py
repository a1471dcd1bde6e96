"""The tables of a result, and their forms as text, CSV, Markdown and LaTeX."""

import csv
import io
import re
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..fem.stabilization import H_POWERS

Summary = dict[str, Any]


@dataclass(frozen=True)
class Column:
    key: str
    heading: str
    latex: str
    format: str


@dataclass(frozen=True)
class Table:
    title: str
    columns: list[Column]
    rows: list[dict[str, Any]]
    attributes: dict[str, Any] = field(default_factory=dict)
    note: str = ""

    def cells(self) -> list[list[str]]:
        def text(row: dict[str, Any], column: Column) -> str:
            value = row[column.key]
            bound = ">" if column.key in row.get("lower_bounds", ()) else ""
            return "-" if value is None else bound + format(value, column.format).rstrip(".")

        return [[text(row, column) for column in self.columns] for row in self.rows]

    def records(self) -> np.ndarray[Any, Any]:
        """A structured array, with NaN for what is missing."""
        kinds = [(c.key, np.int64 if c.format == "d" else np.float64) for c in self.columns]
        rows = [tuple(np.nan if row[k] is None else row[k] for k, _ in kinds) for row in self.rows]
        return np.array(rows, kinds)


def _column(key: str, heading: str = "", latex: str = "", format: str = ".3e") -> Column:
    return Column(key, heading or key, latex or escape_latex(heading or key), format)


_SPECIAL = {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
_SYMBOLS = {
    "τ": r"$\tau$",
    "κ": r"$\kappa$",
    "δ": r"$\delta$",
    "²": "$^2$",
    "<": "$<$",
    ">": "$>$",
    "|": "$|$",
}


def escape_latex(text: str) -> str:
    return "".join(
        _SPECIAL.get(c) or _SYMBOLS.get(c) or ("\\" + c if c in "&%$#_{}" else c) for c in text
    )


def method_label(method: Summary, with_tau: bool = True) -> str:
    parts = [f"{method['form']} form"]
    if method["stabilization"] == "none":
        parts.append("no stabilization")
    else:
        parts.append(f"{method['stabilization'].replace('_', ' ')} stabilization")
        if with_tau:
            parts.append(f"τ = {method['tau']:.4g}")
        if method["h_power"] != H_POWERS[method["stabilization"]]:
            parts.append(f"h power {method['h_power']:g}")
    if method["order"] > 1:
        parts.append(f"order {method['order']}")
    if method.get("scaling") == "diagonal":
        parts.append("diagonal scaling")
    return ", ".join(parts)


def _attributes(entry: Summary) -> Summary:
    return {k: v for k, v in entry.items() if isinstance(v, str | int | float)}


_CELLS, _DOFS, _H = (
    _column("cells", format="d"),
    _column("dofs", format="d"),
    _column("h", latex="$h$"),
)
_ERRORS = {
    "h1": ("H1 error", r"$\|u_h - u\|_{1,\Gamma_h}$"),
    "l2": ("L2 error", r"$\|u_h - u\|_{\Gamma_h}$"),
    "energy": ("energy error", r"$\|u_h - u^e\|_{A_h}$"),
}


def convergence_tables(summary: Summary) -> list[Table]:
    tables = []
    for table in summary["tables"]:
        last = table["rows"][-1]
        columns = [_column("level", "k", "$k$", "d"), _CELLS, _H, _DOFS]
        columns += [_column("step", latex=r"$\Delta t$")] * ("step" in last)
        for norm, (heading, latex) in _ERRORS.items():
            if norm != "energy" or last.get("energy_error") is not None:
                columns += [
                    _column(f"{norm}_error", heading, latex),
                    _column(f"{norm}_eoc", "EOC", format=".2f"),
                ]
        title = method_label(table) + (
            f", species {table['species']}" if "species" in table else ""
        )
        note = "There is no exact solution: errors and rates are estimates from successive levels."
        tables.append(
            Table(title, columns, table["rows"], _attributes(table), note * table["estimated"])
        )
    return tables


def _kappas(series: Summary) -> Table:
    keys = ("delta", "kappa", "lambda_min", "lambda_max", "beyond_precision")
    columns = [_column(key, format="d" if key == "beyond_precision" else ".6e") for key in keys]
    rows = [
        dict(zip(keys, row, strict=True))
        for row in zip(*(series[key] for key in keys), strict=True)
    ]
    return Table(method_label(series), columns, rows, _attributes(series))


def condition_tables(summary: Summary) -> list[Table]:
    """One table for each method, with a row for each grid or each τ."""
    by_tau, tables = summary["sweep"] == "tau", []
    for curve in summary["curves"]:
        members = [summary["series"][index] for index in curve["series"]]
        rows = [{**s, "lower_bounds": _lower_bounds(s)} for s in members]
        columns = [_column("tau", "τ")] * by_tau + [_CELLS, _H]
        if summary["samples"] == 1:
            columns += [
                _column("kappa_max", "κ", format=".4e"),
                _column("scaled_max", "κ/cells²", format="#.4g"),
            ]
        else:
            columns += [
                _column(f"scaled_{k}", f"{k} κ/cells²", format="#.4g")
                for k in ("min", "max", "mean")
            ]
        notes = (
            [f"Fitted: κ grows as h^{curve['exponent']:.2f}."]
            if curve["exponent"] is not None
            else []
        )
        if beyond := sum(sum(s["beyond_precision"]) for s in members):
            notes.append(
                f"At {beyond} points κ is beyond double precision; '>' marks lower bounds."
            )
        title = method_label(members[0], with_tau=not by_tau)
        attributes = {
            k: members[0][k] for k in ("form", "stabilization", "h_power", "order", "scaling")
        }
        attributes |= {} if by_tau else {"tau": members[0]["tau"]}
        tables.append(Table(title, columns, rows, attributes, " ".join(notes)))
    return tables


def _lower_bounds(series: Summary) -> list[str]:
    beyond = series["beyond_precision"]
    return ["kappa_max", "scaled_max", "scaled_mean"] * any(beyond) + ["scaled_min"] * all(beyond)


def eigen_tables(summary: Summary) -> list[Table]:
    rows = [{"index": k, "eigenvalue": value} for k, value in enumerate(summary["eigenvalues"])]
    columns = [_column("index", format="d"), _column("eigenvalue", format=".10g")]
    title = "eigenvalues times area" if summary["normalized"] else "eigenvalues"
    return [Table(title, columns, rows, {"normalized": summary["normalized"]})]


def evolve_tables(summary: Summary) -> list[Table]:
    tables = []
    for name, history in summary["species"].items():
        columns = [_column("time", format=".6g"), _column("mass", format=".10g")]
        columns += [_column("min", format=".6g"), _column("max", format=".6g")]
        if history["l2_error"][-1] is not None:
            columns += [_column(f"{norm}_error", *_ERRORS[norm]) for norm in ("h1", "l2")]
        rows = [
            {"time": t, **{k: v[i] for k, v in history.items()}}
            for i, t in enumerate(summary["times"])
        ]
        tables.append(Table(f"species {name}", columns, rows, {"species": name}))
    return tables


_TABLES: dict[str, Callable[[Summary], list[Table]]] = {
    "convergence": convergence_tables,
    "condition": condition_tables,
    "eigen": eigen_tables,
    "evolve": evolve_tables,
}


def tables_of(command: str, summary: Summary) -> list[Table]:
    return _TABLES[command](summary) if command in _TABLES else []


def datasets(command: str, summary: Summary) -> dict[str, Table]:
    """The tables that go into the result file, by name."""
    found = {f"{command}_{k}": table for k, table in enumerate(tables_of(command, summary))}
    return found | {
        f"series_{k}": _kappas(series) for k, series in enumerate(summary.get("series", ()))
    }


def as_text(tables: list[Table]) -> str:
    blocks = []
    for table in tables:
        rows = [[column.heading for column in table.columns], *table.cells()]
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = ["  ".join(map(str.rjust, row, widths)) for row in rows]
        blocks.append("\n".join(filter(None, (table.title, *lines, table.note))))
    return "\n\n".join(blocks)


def as_csv(tables: list[Table]) -> str:
    """One long table at full precision, with each row's method in its first columns."""
    rows = [
        {**table.attributes, **{column.key: row[column.key] for column in table.columns}}
        for table in tables
        for row in table.rows
    ]
    text = io.StringIO()
    writer = csv.DictWriter(
        text, list({key: 0 for row in rows for key in row}), lineterminator="\n"
    )
    writer.writeheader()
    writer.writerows(rows)
    return text.getvalue()


def as_markdown(tables: list[Table]) -> str:
    def escaped(text: str) -> str:
        return re.sub(r"([\\`*_|<>\[\]^])", r"\\\1", text)

    blocks = []
    for table in tables:
        rows = [[c.heading for c in table.columns], ["---:"] * len(table.columns), *table.cells()]
        lines = "\n".join(f"| {' | '.join(map(escaped, row))} |" for row in rows)
        blocks += [f"**{escaped(table.title)}**", lines, escaped(table.note)]
    return "\n\n".join(filter(None, blocks)) + "\n"


def as_latex(tables: list[Table]) -> str:
    def number(text: str) -> str:
        power = re.sub(r"e([-+]\d+)", lambda match: rf" \cdot 10^{{{int(match[1])}}}", text)
        return "--" if text == "-" else f"${power}$"

    lines = [r"% Needs \usepackage{booktabs}."]
    for table in tables:
        caption = escape_latex(f"{table.title[0].upper()}{table.title[1:]}. {table.note}".strip())
        lines += [r"\begin{table}[htbp]", r"\centering", rf"\caption{{{caption}}}"]
        lines += [rf"\begin{{tabular}}{{{'r' * len(table.columns)}}}", r"\toprule"]
        lines += [" & ".join(column.latex for column in table.columns) + r" \\", r"\midrule"]
        lines += [" & ".join(map(number, row)) + r" \\" for row in table.cells()]
        lines += [r"\bottomrule", r"\end{tabular}", r"\end{table}", ""]
    return "\n".join(lines)
