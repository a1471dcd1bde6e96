"""The tables of each command's summary."""

from collections.abc import Callable, Sequence

from ..files.table_writers import TEXT, Column, Table
from .batch_table import batch_table
from .content import Summary
from .fit_tables import fit_tables
from .labels import method_label, method_phrases
from .side_by_side import side_by_side

_CELLS = Column("cells", "d")
_DOFS = Column("dofs", "d")
_H = Column("h", latex="$h$")
_LEVEL = Column("level", "d", "k", "$k$")
_TAU = Column("tau", heading="τ")
_ERRORS = {
    "h1": Column("h1_error", heading="H1 error", latex=r"$\|u_h - u\|_{1,\Gamma_h}$"),
    "l2": Column("l2_error", heading="L2 error", latex=r"$\|u_h - u\|_{\Gamma_h}$"),
    "energy": Column("energy_error", heading="energy error", latex=r"$\|u_h - u^e\|_{A_h}$"),
}
_OPTIONAL = {
    "iterations": Column("iterations", "d"),
    "time": Column("seconds", ".3f"),
    "entries": Column("nonzeros", "d", "entries"),
    "stabilization": Column("stabilization_norm", heading="s_h^½", latex="$s_h(u_h, u_h)^{1/2}$"),
}
_SECTIONS = {
    **{
        key: column.title
        for norm, column in _ERRORS.items()
        for key in (column.key, f"published_{norm}", f"{norm}_eoc")
    },
    "iterations": "iterations",
    "seconds": "time",
    "nonzeros": "entries of the matrix",
    "stabilization_norm": "stabilization of the solution",
    "kappa_max": "condition number",
    **dict.fromkeys(("scaled_min", "scaled_max", "scaled_mean"), "κ/cells²"),
}
"""What each column stands under, if methods are side by side."""
_OF_A_SPECIES = Column("mass", ".10g"), Column("min", ".6g"), Column("max", ".6g")
_ESTIMATED = "There is no exact solution: errors and rates are estimates from successive levels."
_PUBLISHED = "The published values are the paper's. On coarse levels they depend on its quadrature."
_SQUARED_H = "Its table was made with h² in the stabilization, where its definition has h."


def normalization(summary: Summary) -> str:
    """What normalized eigenvalues have been multiplied by."""
    if "volume" in summary:
        return "area" if summary["dimension"] == 2 else "volume^⅔"
    return "length²" if summary.get("dimension") == 2 else "area"


def _scalars(entry: Summary) -> Summary:
    return {key: value for key, value in entry.items() if isinstance(value, str | int | float)}


def _convergence_tables(summary: Summary) -> list[Table]:
    return [_convergence_table(table, summary.get("columns", ())) for table in summary["tables"]]


def _convergence_table(table: Summary, optional: Sequence[str]) -> Table:
    last = table["rows"][-1]
    columns = [_LEVEL, _CELLS, _H, _DOFS]
    if "tau_formula" in table:
        columns.append(_TAU)
    if "step" in last:
        columns.append(Column("step", latex=r"$\Delta t$"))
    for norm, errors in _ERRORS.items():
        if norm == "energy" and all(row.get("energy_error") is None for row in table["rows"]):
            continue
        columns.append(errors)
        if f"published_{norm}" in last:
            columns.append(Column(f"published_{norm}", ".2e", "published"))
        columns.append(Column(f"{norm}_eoc", ".2f", "EOC"))
    columns += [
        column for name, column in _OPTIONAL.items() if name in optional and column.key in last
    ]

    note = _ESTIMATED if table["estimated"] else ""
    if "published_l2" in last:
        note = f"{_PUBLISHED}\n{_SQUARED_H}" if table["h_power"] == 2 else _PUBLISHED
    return Table(method_label(table), columns, table["rows"], _scalars(table), note)


def _condition_tables(summary: Summary) -> list[Table]:
    return [_condition_table(summary, curve) for curve in summary["curves"]]


def _condition_table(summary: Summary, curve: Summary) -> Table:
    """Of one method, with a row for each grid or each τ."""
    members = [summary["series"][index] for index in curve["series"]]
    rows = [series | {"lower_bounds": _lower_bounds(series)} for series in members]
    by_tau = summary["sweep"] == "tau"
    shared = ["form", "stabilization", "h_power", "order", "scaling"]
    columns = [_CELLS, _H]
    if by_tau:
        columns.insert(0, _TAU)
    elif "tau_formula" in members[0]:
        columns.append(_TAU)
        shared.append("tau_formula")
    else:
        shared.append("tau")
    if summary["samples"] == 1:
        columns += [Column("kappa_max", ".4e", "κ"), Column("scaled_max", "#.4g", "κ/cells²")]
    else:
        for statistic in ("min", "max", "mean"):
            columns.append(Column(f"scaled_{statistic}", "#.4g", f"{statistic} κ/cells²"))

    notes = []
    if curve["exponent"] is not None:
        notes.append(f"Fitted: κ grows as h^{curve['exponent']:.2f}.")
    beyond = sum(sum(series["beyond_precision"]) for series in members)
    if beyond:
        notes.append(f"At {beyond} points κ is beyond double precision; '>' marks lower bounds.")
    title = method_label(members[0], with_tau=not by_tau)
    attributes = _scalars({key: members[0][key] for key in shared})
    return Table(title, columns, rows, attributes, " ".join(notes))


def _lower_bounds(series: Summary) -> list[str]:
    keys = []
    if any(series["beyond_precision"]):
        keys += ["kappa_max", "scaled_max", "scaled_mean"]
    if all(series["beyond_precision"]):
        keys.append("scaled_min")
    return keys


def _positions_table(series: Summary) -> Table:
    columns = [Column(key, ".6e") for key in ("delta", "kappa", "lambda_min", "lambda_max")]
    columns.append(Column("beyond_precision", "d"))
    rows = [
        {column.key: series[column.key][position] for column in columns}
        for position in range(len(series["delta"]))
    ]
    return Table(method_label(series), columns, rows, _scalars(series))


def _eigen_tables(summary: Summary) -> list[Table]:
    rows = [{"index": k, "eigenvalue": value} for k, value in enumerate(summary["eigenvalues"])]
    columns = [Column("index", "d"), Column("eigenvalue", ".10g")]
    title = "eigenvalues"
    if summary["normalized"]:
        title += f" times {normalization(summary)}"
    return [Table(title, columns, rows, {"normalized": summary["normalized"]})]


def _solve_tables(summary: Summary) -> list[Table]:
    """Only a steady state has one."""
    rows = [{"species": name} | each for name, each in summary.get("species", {}).items()]
    columns = [Column("species", TEXT), *_OF_A_SPECIES]
    if any(row["l2_error"] is not None for row in rows):
        columns += [_ERRORS["h1"], _ERRORS["l2"]]
    return [Table("steady state", columns, rows)] if rows else []


def _evolve_tables(summary: Summary) -> list[Table]:
    tables = []
    for name, history in summary["species"].items():
        columns = [Column("time", ".6g"), *_OF_A_SPECIES]
        if history["l2_error"][-1] is not None:
            columns += [_ERRORS["h1"], _ERRORS["l2"]]
        if "piece_counts" in summary:
            columns[1:1] = [Column("area", ".7g"), Column("pieces", "d")]
            history = history | {"area": summary["areas"], "pieces": summary["piece_counts"]}
        if "volumes" in summary:
            columns.insert(3, Column("volume", ".7g"))
            history = history | {"volume": summary["volumes"]}
        rows = [
            {"time": time} | {key: values[frame] for key, values in history.items()}
            for frame, time in enumerate(summary["times"])
        ]
        tables.append(Table(f"species {name}", columns, rows, {"species": name}))
    return tables


_TABLES: dict[str, Callable[[Summary], list[Table]]] = {
    "solve": _solve_tables,
    "convergence": _convergence_tables,
    "condition": _condition_tables,
    "eigen": _eigen_tables,
    "evolve": _evolve_tables,
    "fit": fit_tables,
    "batch": lambda summary: [batch_table(summary)],
}


def tables_of(command: str, summary: Summary) -> list[Table]:
    tables = _separate_tables(command, summary)
    tables = [_in_one(summary, tables)] if summary.get("side_by_side") else tables
    return tables + observed_tables(summary)


def observed_tables(summary: Summary) -> list[Table]:
    """A row for each time, or for each level of a study. A stationary solution has one row."""
    if "observed_tables" in summary:
        return list(map(_observed_by_level, summary["observed_tables"]))
    observed = summary.get("observed")
    if not observed:
        return []
    columns = [Column(name, ".7g") for name in observed]
    if "times" not in summary:
        return [Table("observed", columns, [observed])]
    cells = zip(summary["times"], *observed.values(), strict=True)
    rows = [dict(zip(["t", *observed], row, strict=True)) for row in cells]
    return [Table("observed", [Column("t", ".6g"), *columns], rows)]


def _observed_by_level(table: Summary) -> Table:
    columns = [_LEVEL, _CELLS, _H]
    for name in table["rows"][0]["observed"]:
        columns += [Column(f"observed {name}", ".8g", name), Column(f"eoc {name}", ".2f", "EOC")]
    rows = [
        row | {f"{key} {name}": v for key in ("observed", "eoc") for name, v in row[key].items()}
        for row in table["rows"]
    ]
    return Table(f"observed, {method_label(table)}", columns, rows, _scalars(table))


def _separate_tables(command: str, summary: Summary) -> list[Table]:
    return _TABLES[command](summary) if command in _TABLES else []


def _in_one(summary: Summary, tables: list[Table]) -> Table:
    """Those of a study."""
    if "tables" in summary:
        labels = [method_phrases(table, in_full=True) for table in summary["tables"]]
        return side_by_side(tables, labels, _LEVEL, _SECTIONS)
    firsts = [summary["series"][curve["series"][0]] for curve in summary["curves"]]
    if summary["sweep"] != "tau":
        labels = [method_phrases(series, in_full=True) for series in firsts]
        return side_by_side(tables, labels, _CELLS, _SECTIONS)
    labels = [
        [*method_phrases(series, with_tau=False, in_full=True), f"{series['cells']} cells"]
        for series in firsts
    ]
    return side_by_side(tables, labels, _TAU, _SECTIONS, left_out=(_CELLS, _H))


def stored_tables(command: str, summary: Summary) -> dict[str, Table]:
    """The tables that go into the result file, by name."""
    tables = {f"{command}_{k}": each for k, each in enumerate(_separate_tables(command, summary))}
    if summary.get("side_by_side"):
        tables["side_by_side"] = tables_of(command, summary)[0]
    tables |= {f"observed_{k}": each for k, each in enumerate(observed_tables(summary))}
    for k, series in enumerate(summary.get("series", ())):
        tables[f"series_{k}"] = _positions_table(series)
    return tables
