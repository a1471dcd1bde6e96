"""The names that a problem defines for its formulas: parameters, fields and species."""

import graphlib
from collections.abc import Iterator, Mapping

from ..formulas.graph import COORDINATES, Expr, constant, substitute, variable, variables
from ..formulas.parser import NAME, Formula, names_in, plain, resolve
from ..runtime.errors import nearest_name, quoted
from .document import Node
from .overrides import SOURCE
from .section import Value

SPACE = {axis.value: axis for axis in COORDINATES}
TIME = "t"
NOISE = "noise"
UNKNOWN = "the unknown"
"""The one species of a stationary equation. Only under `observe` is it named, as u."""

CURVATURE, VOLUME, AREA = "the curvature", "the volume", "the area"
NORMAL_COMPONENTS = tuple(f"the normal's {axis}" for axis in "xyz")
OF_THE_SHAPE = {
    "curvature": CURVATURE,
    "volume": VOLUME,
    "area": AREA,
    **dict(zip(("nx", "ny", "nz"), NORMAL_COMPONENTS, strict=True)),
}
"""What a surface's `speed` may use. The variables have names that no user can write."""

_LONGEST_SHOWN_CIRCLE = 6


def at_time(expr: Expr, time: float) -> Expr:
    return substitute(expr, {variable(TIME): constant(time)})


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
    names = {**SPACE, **unknowns}
    for name in _in_order_of_use(values):
        value = values[name]
        names[name] = Value(value.node, value.place, names).formula(is_nonlocal=True).expr
    return names


def _in_order_of_use(parameters: Mapping[str, Value]) -> list[str]:
    """The parameters' names, each after those that its formula uses."""
    uses = {}
    for name, value in parameters.items():
        if value.node.empty:
            raise value.error("the value is empty. Give a number or a formula.")
        meant = (resolve(written, parameters) for written in names_in(value.text()))
        uses[name] = {other for other in meant if other is not None}
    try:
        return list(graphlib.TopologicalSorter(uses).static_order())
    except graphlib.CycleError as error:
        _, circle = error.args
        path = " → ".join(circle[:_LONGEST_SHOWN_CIRCLE])
        culprit = parameters[circle[0]]
        raise culprit.error(f"defined by itself ({path}). Break the circle.") from None


def check_new_parameters(parameters: Mapping[str, Value], original: Node, root: Node) -> None:
    """A parameter that `--set` adds and nothing uses is a misspelt one."""
    original_keys = set(_keys_within_sections(original))
    written = [name for name in parameters if name in original_keys]
    for name, value in parameters.items():
        added = value.place.source == SOURCE and name not in written
        if added and not any(plain(name) in names_in(text) for text in _texts(root)):
            hint = nearest_name(name, written) if written else "Use it in a formula."
            raise value.error(f"no formula uses a parameter {quoted(name)}. {hint}")


def _keys_within_sections(root: Node) -> Iterator[str | None]:
    for _, section in root.pairs or ():
        for key, _ in section.pairs or ():
            yield key.text


def _texts(node: Node) -> Iterator[str]:
    """The text of every value at or below this node."""
    if node.text is not None:
        yield node.text
    for item in node.items or ():
        yield from _texts(item)
    for _, value in node.pairs or ():
        yield from _texts(value)


def formula_of(value: Value, allowed: set[str], is_nonlocal: bool = False) -> Formula:
    """A formula that depends on the `allowed` coordinates and variables only."""
    formula = value.formula(is_nonlocal)
    forbidden = sorted(variables(formula.expr) - allowed)
    if forbidden:
        axes = [axis for axis in SPACE if axis in allowed]
        written = {meaning: name for name, meaning in OF_THE_SHAPE.items()}
        others = sorted(written.get(name, name) for name in allowed - {*SPACE, UNKNOWN})
        usable = ", ".join([*axes, *others])
        reason = ", which only a surface's 'speed' may" if forbidden[0] in written else ""
        if forbidden[0] == "z" or (forbidden[0] in written and CURVATURE in allowed):
            reason = ", and grid.dimension is 2"
        raise value.error(
            f"{quoted(formula.text)} depends on {forbidden[0]}{reason}. Here use only {usable}."
        )
    return formula
