"""The section `fit`: the measured curves, and the parameters that are free."""

import math
from collections.abc import Mapping
from pathlib import Path

from ..formulas.parser import plain
from ..runtime.errors import nearest_name, quoted
from .section import Section, Value
from .shapes import read_path
from .specs import FitSpec

_MOST_STARTS = 10_000


def read_fit(keys: Section, folder: Path, parameters: Mapping[str, Value]) -> FitSpec:
    given = keys.need("parameters", "{D: [0.001, 10]}")
    listed = given.node.pairs is None
    entries = {item.text(): item for item in given.each()} if listed else given.entries()
    if not entries:
        raise given.error("name a parameter and its bounds, as in {D: [0.001, 10]}.")
    start = {name: _start(name, entry, parameters) for name, entry in entries.items()}
    return FitSpec(
        place=keys.whole.place,
        data=read_path(keys.need("data", "curves.csv"), folder),
        parameters={
            name: (-math.inf, math.inf) if listed or entry.node.empty else _bounds(entry)
            for name, entry in entries.items()
        },
        start=start,
        starts=keys.value("starts", "1").integer(1, _MOST_STARTS),
    )


def _start(name: str, entry: Value, parameters: Mapping[str, Value]) -> float:
    if name not in parameters:
        hint = f" {nearest_name(name, parameters)}" if parameters else ""
        raise entry.error(
            f"{quoted(name)} is not under 'parameters', which has the value to start from.{hint}"
        )
    number = entry.names[plain(name)].number
    if number is None:
        raise entry.error(
            f"{name} is a formula, and only a number can be fitted. Name a number within it."
        )
    return number


def _bounds(value: Value) -> tuple[float, float]:
    ends = value.each()
    if len(ends) != 2:
        raise value.error("write the bounds as [low, high], with points, not decimal commas.")
    low, high = map(_bound, ends)
    if not low < high:
        raise value.error(f"[{low:g}, {high:g}] is no interval. Write the lower bound first.")
    return low, high


def _bound(value: Value) -> float:
    text = value.text().lower().replace(".inf", "inf")
    return float(text) if text.lstrip("+-") in ("inf", "infinity") else value.number()
