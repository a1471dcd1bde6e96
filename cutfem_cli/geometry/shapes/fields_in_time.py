"""Fields that change with time. Each becomes a formula in t, which is linear between its data."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Generic, TypeVar

import numpy as np

from cutfem_kernels.jit import Array

from ...config.keys import IMAGE_KEYS
from ...config.names import TIME
from ...config.specs import DataSpec
from ...files.choice import by_distinct_names, chosen
from ...files.formats import TABLES, WORKBOOK, kind_by_name
from ...files.tables import TextTable
from ...files.time_tables import read_time_table, time_column, without_unit
from ...formulas.graph import ZERO, Expr, measured, variable
from ...formulas.measured import Measured
from ...runtime.errors import InputError
from .surfaces import refuse_keys

Field = TypeVar("Field")


@dataclass(frozen=True)
class InTime(Generic[Field]):
    spec: DataSpec
    expr: Expr
    first: float
    last: float
    """The times that its data cover."""
    frames: dict[str, Field]
    """The fields in space that the formula names."""


def film(name: str, spec: DataSpec, times: Array, frames: Sequence[Field]) -> InTime[Field]:
    """Of frames at these times. It may lack those that come after the end of the run."""
    named = {f"{name}, frame {k}": each for k, each in enumerate(frames)}  # which no user can write
    terms = []
    for k, key in enumerate(named):
        near = times[max(k - 1, 0) : k + 2]
        terms.append(measured(Measured(near, near == times[k]), variable(TIME)) * variable(key))
    return InTime(spec, sum(terms, ZERO), float(times[0]), float(times[-1]), named)


def frames_until(times: Array, end: float) -> range:
    """The frames that a run to this end needs."""
    return range(min(int(np.searchsorted(times, end * (1 - 1e-9))) + 1, len(times)))


def course(name: str, spec: DataSpec, vertex_count: int | None) -> InTime[Field] | None:
    """The field in a table with a column of times. None if the file is no such table."""
    is_a_table = spec.file and kind_by_name(spec.file) in (*TABLES, WORKBOOK)
    if not (spec.file and is_a_table) or spec.mesh or spec.mask or spec.vertices:
        return None
    try:
        table = read_time_table(spec.file, [name])
        column = time_column(table)
    except InputError:
        if vertex_count:  # the reader of lists says what is wrong, if anything is
            return None
        raise
    if column is None or len(table.layout.rows) == vertex_count:
        return None
    if spec.array == (table.names or [])[column]:  # some statistic of that name
        return None
    refuse_keys(spec, (*IMAGE_KEYS, "coordinates"), "images")

    times, values = table.values(column), table.values(_column_of(name, spec, table, column))
    (rows,) = np.nonzero(np.isfinite(times) & np.isfinite(values))
    if len(rows) < 2:
        raise spec.place.error(f"{spec.name} has under two rows with a time and a value.")
    if (falls := np.diff(times[rows]) < 0).any():
        row = rows[falls.argmax() + 1]
        raise table.error(
            table.layout.rows[row].line, f"the time falls to {times[row]:g}. Sort the rows by it."
        )
    times, values = times[rows], values[rows]
    expr = measured(Measured(times, values), variable(TIME))
    return InTime(spec, expr, float(times[0]), float(times[-1]), {})


def _column_of(name: str, spec: DataSpec, table: TextTable, of_times: int) -> int:
    """The column that `array` names, or else the field's own name, or else the only one."""
    others = [k for k in range(table.width) if k != of_times]
    headings = [(table.names or [])[k] for k in others]
    wanted = spec.array or name
    for same in str, without_unit, lambda text: without_unit(text).casefold():
        found = [k for k, text in zip(others, headings, strict=True) if same(text) == same(wanted)]
        if len(found) == 1:
            return found[0]
    return chosen(spec, by_distinct_names(headings, others), "column")
