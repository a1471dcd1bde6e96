"""The measured values of a fit, from a table."""

import re
from dataclasses import dataclass

import numpy as np

from cutfem_kernels.jit import Array

from ..config.problem import Problem
from ..config.section import spelling
from ..config.specs import FitSpec
from ..config.text import read_bytes
from ..files.tables import TextTable
from ..files.time_tables import read_time_table, time_column, without_unit
from ..runtime.errors import InputError, first_few, nearest_name, plural, quoted, warn
from ..runtime.notices import Kind, Notice

_SPREAD = "sd|std|stdev|s\\.d\\.|se|sem|err|error"
_OF_DEVIATIONS = [
    re.compile(rf"(?i)(.+?)[\s_.-]+(?:{_SPREAD})"),
    re.compile(rf"(?i)(.+?)\s*[(\[](?:± ?)?(?:{_SPREAD})[)\]]"),
    re.compile(rf"(?i)(?:{_SPREAD})[\s_.-]+(.+)"),
]


@dataclass(frozen=True)
class Data:
    """All arrays have an entry for each value. A stationary problem has all at the time 0."""

    names: list[str]
    """Of the observables that were measured."""
    curves: Array
    """For each value, the index of its observable in `names`."""
    times: Array
    values: Array
    deviations: Array
    """NaN for a curve that has none."""


def read_data(problem: Problem, spec: FitSpec) -> Data:
    observed = [name for name, each in problem.observe.items() if not each.is_a_map]
    if not observed:
        raise spec.place.error(
            "a fit compares the data with numbers under 'observe', and there are none. Add, for "
            "example, 'observe: {spot: {mean: c, where: z > 0.9}}'."
        )
    try:
        read_bytes(spec.data, 0)
    except InputError as error:
        raise spec.place.error(str(error)) from None
    table = read_time_table(spec.data, observed, may_be_one_column=problem.time is None)
    if table.names is None:
        raise InputError(
            f"{table.path}: no line names its columns. Add the header 't,{','.join(observed)}'."
        )
    time_column_index = time_column(table) if problem.equation.species else None
    if time_column_index is None and problem.evolves:
        raise InputError(f"{table.path}: no column is called t or time. Rename or add one.")
    times = (
        np.zeros(len(table.layout.rows))
        if time_column_index is None
        else table.values(time_column_index)
    )
    columns, deviation_columns = _matched(table, observed, time_column_index)

    names = [name for name in observed if name in columns.values()]
    parts = []
    for column, name in columns.items():
        values = table.values(column)
        rows = np.flatnonzero(np.isfinite(values))
        deviations = np.full(len(values), np.nan)
        _check_rows(table, rows, np.isfinite(times), f"{name} has a value, and no time.")
        if name in deviation_columns:
            deviations = table.values(deviation_columns[name])
            cause = f"the standard deviation of {name} must be above 0 wherever that has a value."
            _check_rows(table, rows, deviations > 0, cause)
        parts.append(
            [np.full(len(rows), names.index(name)), times[rows], values[rows], deviations[rows]]
        )
    arrays = [np.concatenate(each) for each in zip(*parts, strict=True)]
    all_times = arrays[1]
    if early := int((all_times < 0).sum()):
        text = f"{table.path} has {plural(early, 'value')} before t = 0, which the fit leaves out."
        warn(Notice(Kind.UNUSED, text))
    curves, times, values, deviations = (each[all_times >= 0] for each in arrays)
    if len(values) < len(spec.parameters):
        raise InputError(
            f"{table.path}: it has {plural(len(values), 'value')} to fit, for "
            f"{plural(len(spec.parameters), 'parameter')}. Measure more, or fit fewer."
        )
    if time_column_index is not None and not times.max() > 0:
        raise InputError(f"{table.path}: it has no value after t = 0. Check the column of times.")
    kept, curves = np.unique(curves, return_inverse=True)
    return Data([names[k] for k in kept], curves, times, values, deviations)


def _check_rows(table: TextTable, rows: Array, is_right: Array, cause: str) -> None:
    for row in rows[~is_right[rows]]:
        raise table.error(table.layout.rows[row].line, f"{cause} Complete or remove the row.")


def _matched(
    table: TextTable, observed: list[str], time_column_index: int | None
) -> tuple[dict[int, str], dict[str, int]]:
    """The observable of each column with values, and the column of each one's deviations.

    Several columns with one heading are repeats of the measurement.
    """

    def meant(text: str) -> str | None:
        alike = [name for name in observed if spelling(name) == spelling(text)]
        return text if text in observed else alike[0] if len(alike) == 1 else None

    def deviates(heading: str) -> str | None:
        texts = heading, without_unit(heading)
        matches = filter(None, (form.fullmatch(text) for text in texts for form in _OF_DEVIATIONS))
        return next(filter(None, (meant(without_unit(each[1])) for each in matches)), None)

    columns: dict[int, str] = {}
    deviation_columns: dict[str, int] = {}
    headings, unmatched = table.names or [], []
    for column, heading in enumerate(headings):
        if column == time_column_index:
            continue
        if heading not in observed and (name := deviates(heading)):
            rivals = [deviation_columns.setdefault(name, column)]
        elif name := meant(without_unit(heading)):
            columns[column] = name
            rivals = [k for k in columns if columns[k] == name and headings[k] != heading]
        else:
            unmatched += [heading] if heading else []  # one with none numbers the rows
            continue
        for rival in (k for k in rivals if k != column):
            raise InputError(
                f"{table.path}: both {quoted(headings[rival])} and {quoted(heading)} could be the "
                f"column for {name}. Rename one. Repeats of a measurement have the same heading."
            )
    listed = first_few(list(map(quoted, unmatched)), 6)
    if not columns:
        hint = nearest_name(unmatched[0], observed) if unmatched else ""
        raise InputError(
            f"{table.path}: no column has the name of a number under 'observe'"
            + (f": it has {listed}. {hint}" if unmatched else f". Those are {', '.join(observed)}.")
        )
    if unmatched:
        subject = "the column" if len(unmatched) == 1 else "each of the columns"
        text = (
            f"{table.path}: {subject} {listed} matches nothing observed, and is left out. The "
            f"observed numbers are {first_few(observed, 8)}."
        )
        warn(Notice(Kind.UNUSED, text))
    return columns, deviation_columns
