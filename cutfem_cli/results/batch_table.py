"""The table of a batch, with a row for each case. It has no times, so a rerun gives the same."""

import dataclasses
import json
from collections import Counter
from pathlib import PurePath
from typing import Any

from ..files.table_writers import TEXT, Column, Row, Table, as_text
from ..runtime.errors import first_few, plural
from .content import Summary

_OF_ALL = {"cells": "d", "dofs": "d", "components": "d", "area": ".7g"}
_BY_FRAME = {"dofs": "dof_counts", "components": "piece_counts", "area": "areas"}
_IF_GIVEN = {
    "estimated_error": ".2g",
    "l2_error": ".4e",
    "h1_error": ".4e",
    "iterations": "d",
    "steps": "d",
    "rms": ".4g",
}
_OF_A_SPECIES = {"mass": ".10g", "min": ".6g", "max": ".6g", "l2_error": ".4e"}
_WORDS = ("message", "warnings", "result")
_TAKEN = ("case", "status", "config", *_WORDS)

_MOST_PRINTED_NUMBERS = 9  # columns
_MOST_PRINTED_WARNINGS = 5


def batch_table(summary: Summary) -> Table:
    cases = summary["cases"]
    formats = {"case": "d"}
    for key in cases[0]["values"]:
        formats[key] = _format_of([case["values"][key] for case in cases])
    formats["status"] = "d"
    rows = []
    for number, case in enumerate(cases):
        result = case["summary"] or {}
        numbers = _numbers(result)
        formats |= {key: format_ for key, (_, format_) in numbers.items()}
        row: Row = {"case": number, "status": case["status"], "message": case["message"]}
        for key, value in case["values"].items():
            is_plain = isinstance(value, str) or formats[key] != TEXT
            row[key] = value if is_plain else json.dumps(value)
        row |= {key: value for key, (value, _) in numbers.items()}
        row["warnings"] = " ".join(result.get("warnings", ())) or None
        row["result"] = result.get("output") and PurePath(result["output"]).name
        rows.append(row)
    formats |= dict.fromkeys(_WORDS, TEXT)
    columns = [Column(key, format_) for key, format_ in formats.items()]
    rows = [dict.fromkeys(formats) | row for row in rows]
    return Table(f"{summary['batch_of']} on {plural(len(cases), 'case')}", columns, rows)


def _format_of(values: list[Any]) -> str:
    if all(type(value) is int and abs(value) < 2**53 for value in values):
        return "d"
    return ".10g" if all(type(value) in (int, float) for value in values) else TEXT


def _numbers(result: Summary) -> dict[str, tuple[Any, str]]:
    """The value and the format of each that the case has: of a series, in its last frame."""
    last = {key: result[name][-1] for key, name in _BY_FRAME.items() if name in result}
    if "regions" in result:  # `dof_counts` has only the surface's, so those of t = 0 stand
        last.pop("dofs", None)
    result = result | last
    found = {key: (result.get(key), format_) for key, format_ in (_OF_ALL | _IF_GIVEN).items()}
    if "volumes" in result:
        found["volume"] = result["volumes"][-1], ".7g"
    for k, value in enumerate(result.get("eigenvalues", ())):
        found[f"lambda_{k}"] = value, ".7g"
    for name, entry in result.get("parameters", {}).items():
        found[f"fitted({name})"] = entry["value"], ".6g"
        found |= {f"{key}({name})": (entry[key], ".2g") for key in ("standard_error", "grid_error")}
        low, high = entry["interval"] or (None, None)
        found |= {f"low({name})": (low, ".6g"), f"high({name})": (high, ".6g")}
        found |= {f"{key}({name})": (int(entry[key]), "d") for key in ("identifiable", "at_bound")}
    for name, values in result.get("observed", {}).items():
        key = f"observed({name})" if name in (*found, *_TAKEN) else name
        found[key] = values[-1] if isinstance(values, list) else values, ".7g"
    for name, entry in result.get("maps", {}).items():
        found |= {f"{key}({name})": (value, ".6g") for key, value in entry.items()}
    functions = {"u": result["u"]} if "u" in result else result.get("species", {})
    for name, history in functions.items():
        for key, format_ in _OF_A_SPECIES.items():
            values = history.get(key)
            found[f"{key}({name})"] = values[-1] if isinstance(values, list) else values, format_
    return {key: entry for key, entry in found.items() if entry[0] is not None}


def batch_text(summary: Summary) -> str:
    """The first columns of the table, with the messages below it."""
    table = batch_table(summary)
    cases = summary["cases"]
    columns = [column for column in table.columns if column.key not in _WORDS]
    shown = len(cases[0]["values"]) + 2 + _MOST_PRINTED_NUMBERS
    note = ""
    if len(columns) > shown:
        note = f"The file, and --export, have {plural(len(columns) - shown, 'more column')}."
    blocks = [as_text([dataclasses.replace(table, columns=columns[:shown], note=note)])]

    lines = [
        f"Case {k} failed: {case['message']}" for k, case in enumerate(cases) if case["status"]
    ]
    warned = [
        (k, warning)
        for k, case in enumerate(cases)
        for warning in (case["summary"] or {}).get("warnings", ())
    ]
    counts = Counter(warning for _, warning in warned)
    for warning, count in counts.most_common(_MOST_PRINTED_WARNINGS):
        numbers = first_few([str(k) for k, other in warned if other == warning], 8)
        lines.append(f"Warning for {'case' if count == 1 else 'cases'} {numbers}: {warning}")
    if len(counts) > _MOST_PRINTED_WARNINGS:
        lines.append("The column 'warnings' of the file, and of --export, has the other warnings.")
    return "\n\n".join([*blocks, "\n".join(lines)]).strip("\n")
