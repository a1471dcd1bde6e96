"""The section `method`: one method, or lists of them to compare."""

import dataclasses
import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from ..formulas.graph import variable, variables
from ..formulas.parser import Formula
from ..runtime.errors import quoted
from .keys import EXTENSIONS, FORMS, HOMES, KEYS, ORDERS, SCALINGS
from .section import Section, Value, spelling
from .specs import AUTO, Method
from .stabilizations import (
    H_POWER,
    H_POWERS,
    OF_THE_GRID,
    TAU,
    UNSTABILIZED,
    Definition,
    read_stabilization,
)

MAX_METHODS = 200


@dataclass(frozen=True)
class Circumstances:
    """What the rest of a problem means for its methods."""

    axes: set[str]
    faceted: bool
    needs_normal_term: bool
    open_order: int
    """The order if it is `auto`, or if there is no section."""


def read_methods(value: Value, given: Circumstances) -> tuple[Method, ...]:
    methods: list[Method] = []
    for entry in value.each():
        for method in _combinations(entry.section(KEYS["method"], HOMES), given):
            if method not in methods:
                methods.append(method)
            if len(methods) > MAX_METHODS:
                raise value.error(f"over {MAX_METHODS} methods are listed. Split the study.")
    if len({method.extension for method in methods}) > 1:
        raise value.error("all listed methods must have the same extension.")
    names = [each.name for each in {method.own for method in methods if method.own}]
    if repeated := sorted(name for name in names if names.count(name) > 1):
        raise value.error(
            f"two different stabilizations have the name {quoted(repeated[0])}. "
            "Give each a 'name' of its own."
        )
    return tuple(methods)


def order_is_auto(value: Value) -> bool:
    found = [_is_auto(entry.section(KEYS["method"], HOMES)) for entry in value.each()]
    return all(found)


def _is_auto(keys: Section) -> bool:
    listed = keys.value("order", "1").each()
    found = [spelling(each.text()) == AUTO and each.text() not in each.names for each in listed]
    if any(found) and len(found) > 1:
        raise keys.value("order").error(f"'{AUTO}' cannot stand in a list. List numbers only.")
    return any(found)


def with_those_for_no_bulk(
    methods: Sequence[Method], others: Sequence[Method]
) -> tuple[Method, ...]:
    """The `others` were read from the same keys, with the defaults of a surface by itself."""
    if len(others) != len(methods):  # a default is listed too, so the user has chosen
        return tuple(methods)
    return tuple(
        method if other == method else dataclasses.replace(method, without_bulk=other)
        for method, other in zip(methods, others, strict=True)
    )


def _combinations(keys: Section, given: Circumstances) -> Iterator[Method]:
    """A mapping stands for all combinations of the values that it lists."""
    orders = [given.open_order]
    if keys.whole.entries() and not _is_auto(keys):
        orders = [
            each.integer(min(ORDERS), max(ORDERS)) for each in keys.value("order", "1").each()
        ]
    extension = keys.value("extension", "formula").choice(EXTENSIONS)
    forms = _choices(keys.value("form", "tangential"), FORMS)
    chosen: Sequence[str | Definition | None] = _stabilizations(keys, given.axes) or [None]
    taus = keys.optional("tau", _taus) or [None]
    powers = keys.optional("h_power", _h_powers) or [None]
    scalings = _choices(keys.value("scaling", "none"), SCALINGS)
    place = (keys.get("tau") or keys.whole).place

    for order, form, stabilization, power, tau, scaling in itertools.product(
        orders, forms, chosen, powers, taus, scalings
    ):
        if stabilization is None:
            is_plain = order == 1 and not given.needs_normal_term
            stabilization = "full_gradient" if is_plain or given.faceted else "normal_gradient"
            if given.faceted and power is None:
                power = float(order)  # facets have no smooth normal, and this keeps the order
        own = stabilization if isinstance(stabilization, Definition) else None
        name = stabilization if isinstance(stabilization, str) else stabilization.name
        if name == UNSTABILIZED or (own and not own.uses(TAU)):
            tau = 0.0
        if power is None or name == UNSTABILIZED or (own and not own.uses(H_POWER)):
            power = H_POWERS.get(name, 0.0)
        number, formula = (None, tau) if isinstance(tau, Formula) else (tau, None)
        yield Method(place, form, name, number, power, order, extension, scaling, own, formula)


def _stabilizations(keys: Section, axes: set[str]) -> list[str | Definition]:
    listed = keys.value("stabilization").each() if keys.get("stabilization") else []
    found = [read_stabilization(each, axes) for each in listed]
    own = [each for each in found if isinstance(each, Definition)]
    if not keys.get("h_power") and any(each.uses(H_POWER) for each in own):
        raise keys.whole.error(
            "a typed stabilization uses h_power, which has no default for it. Write the number "
            "in its formula. A key 'h_power' here would apply to the other stabilizations too."
        )
    if not own or any(each in H_POWERS and each != UNSTABILIZED for each in found):
        return found
    for key, symbol in ("tau", TAU), ("h_power", H_POWER):
        if keys.get(key) and not any(each.uses(symbol) for each in own):
            note = f"method.{key} has no effect, as no formula of the stabilization has '{key}'."
            found = [each if isinstance(each, str) else each.with_note(note) for each in found]
    return found


def _choices(value: Value, options: Sequence[str]) -> list[str]:
    return list(dict.fromkeys(item.choice(options) for item in value.each()))


def _taus(value: Value) -> list[float | Formula | None]:
    return [_tau(item) for item in value.each()]


def _tau(value: Value) -> float | Formula:
    """A number, or a formula in h."""
    free = {
        name: symbol
        for name, symbol in OF_THE_GRID.items()
        if value.names.get(name, variable(name)) is variable(name)
    }
    value = value.using(free)
    formula = value.formula()
    if formula.expr.number is not None:
        return value.number(least=0)
    if others := sorted(variables(formula.expr) - variables(*OF_THE_GRID.values())):
        raise value.error(
            f"{quoted(formula.text)} depends on {others[0]}. Give a number or a formula in h."
        )
    return formula


def _h_powers(value: Value) -> list[float | None]:
    if any(abs(item.number()) > 8 for item in value.each()):
        raise value.error("must be between -8 and 8.")
    return [item.number() for item in value.each()]
