"""The names that a problem defines for its formulas: parameters, fields and species."""

import graphlib
from collections.abc import Iterator, Mapping

from ..formulas.graph import COORDINATES, Expr, variables
from ..formulas.parser import NAME, Formula, names_in, plain, resolve
from ..runtime.errors import nearest_name, quoted
from .document import Node
from .overrides import SOURCE
from .section import Value

SPACE = {axis.value: axis for axis in COORDINATES}
TIME, NOISE = "t", "noise"


def check_names(*groups: Mapping[str, Value], evolving: bool) -> None:
    """Each name must be usable in a formula, and mean one thing."""
    taken = dict.fromkeys(SPACE, "a coordinate") | {"pi": "the constant π"}
    if evolving:
        taken |= {TIME: "the time", NOISE: "the noise of initial values"}
    for group in groups:
        for name, value in group.items():
            if not NAME.fullmatch(name) or not NAME.fullmatch(plain(name)):
                raise value.error(
                    f"{quoted(name)} cannot be a name. Use letters, digits and _, a letter first."
                )
            if plain(name) in taken:
                raise value.error(f"the name '{name}' is already {taken[plain(name)]}. Rename it.")
            taken[plain(name)] = f"used by {value.place.key}"


def read_parameters(
    parameters: Mapping[str, Value], unknowns: Mapping[str, Expr]
) -> dict[str, Expr]:
    """All names with their meanings. Parameters may use each other, in any order."""
    values = {plain(name): value for name, value in parameters.items()}
    needs = {}
    for name, value in values.items():
        if value.node.empty:
            raise value.error("the value is empty. Give a number or a formula.")
        needs[name] = {resolve(used, values) or "" for used in names_in(value.text())} - {""}
    try:
        order = list(graphlib.TopologicalSorter(needs).static_order())
    except graphlib.CycleError as error:
        cycle = error.args[1]
        path = " → ".join(cycle[:6])
        raise values[cycle[0]].error(f"defined by itself ({path}). Break the circle.") from None
    names = {**SPACE, **unknowns}
    for name in order:
        names[name] = Value(values[name].node, values[name].place, names).formula().expr
    return names


def check_new_parameters(parameters: Mapping[str, Value], original: Node, root: Node) -> None:
    """A parameter that `--set` adds and nothing uses is a misspelt one."""
    written = [name for name in parameters if name in set(_keys(original))]
    for name, value in parameters.items():
        added = value.place.source == SOURCE and name not in written
        if added and not any(plain(name) in names_in(text) for text in _texts(root)):
            hint = nearest_name(name, written) if written else "Use it in a formula."
            raise value.error(f"no formula uses a parameter {quoted(name)}. {hint}")


def _keys(node: Node) -> Iterator[str | None]:
    for _, section in node.pairs or ():
        yield from (key.text for key, _ in section.pairs or ())


def _texts(node: Node) -> Iterator[str]:
    if node.text is not None:
        yield node.text
    for child in node.items or [value for _, value in node.pairs or ()]:
        yield from _texts(child)


def formula_of(value: Value, allowed: set[str]) -> Formula:
    """A formula that depends on the `allowed` coordinates and variables only."""
    formula = value.formula()
    forbidden = sorted(variables(formula.expr) - allowed)
    if forbidden:
        axes = [axis for axis in SPACE if axis in allowed]
        usable = ", ".join([*axes, *sorted(allowed - set(SPACE))])
        reason = ", and grid.dimension is 2" if forbidden[0] == "z" else ""
        raise value.error(
            f"{quoted(formula.text)} depends on {forbidden[0]}{reason}. Here use only {usable}."
        )
    return formula
