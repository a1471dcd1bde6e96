"""The section `method`: one method, or lists of them to compare."""

import dataclasses
import itertools
from collections.abc import Iterator, Mapping, Sequence

from .keys import HOMES, KEYS
from .problem import AUTO, EXTENSIONS, FORMS, ORDERS, SCALINGS, UNSTABILIZED, Method
from .section import Section, Value, spelling

MAX_METHODS = 200

HPowers = Mapping[str, float]
"""The stabilizations that there are, each with its default power of h."""


def read_methods(
    value: Value, h_powers: HPowers, faceted: bool, needs_normal_term: bool, open_order: int
) -> tuple[Method, ...]:
    """The order is the `open_order` if it is `auto`, or if there is no section."""
    methods: list[Method] = []
    for entry in value.each():
        for method in _combinations(
            entry.section(KEYS["method"], HOMES), h_powers, faceted, needs_normal_term, open_order
        ):
            if method not in methods:
                methods.append(method)
            if len(methods) > MAX_METHODS:
                raise value.error(f"over {MAX_METHODS} methods are listed. Split the study.")
    if len({(method.order, method.extension) for method in methods}) > 1:
        raise value.error("all listed methods must have the same order and extension.")
    return tuple(methods)


def order_is_auto(value: Value) -> bool:
    return all(_is_auto(entry.section(KEYS["method"], HOMES)) for entry in value.each())


def _is_auto(keys: Section) -> bool:
    given = keys.get("order")
    return given is not None and spelling(given.text()) == AUTO and given.text() not in given.names


def _order(value: Value) -> int:
    return value.integer(min(ORDERS), max(ORDERS))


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


def _combinations(
    keys: Section, h_powers: HPowers, faceted: bool, needs_normal_term: bool, open_order: int
) -> Iterator[Method]:
    """A mapping stands for all combinations of the values that it lists."""
    order = (
        open_order
        if _is_auto(keys) or not keys.whole.entries()
        else _order(keys.value("order", "1"))
    )
    extension = keys.value("extension", "formula").choice(EXTENSIONS)
    given_power = keys.optional("h_power", _h_power)
    usual = (
        "full_gradient" if (order == 1 and not needs_normal_term) or faceted else "normal_gradient"
    )
    if faceted and not keys.get("stabilization") and given_power is None:
        given_power = float(order)  # facets have no smooth normal, and this keeps the order
    forms = _choices(keys.value("form", "tangential"), FORMS)
    stabilizations = _choices(keys.value("stabilization", usual), list(h_powers))
    taus = keys.optional("tau", _taus) or [None]
    scalings = _choices(keys.value("scaling", "none"), SCALINGS)
    place = (keys.get("tau") or keys.whole).place

    for form, name, tau, scaling in itertools.product(forms, stabilizations, taus, scalings):
        h_power = h_powers[name]
        if name == UNSTABILIZED:
            tau = 0.0
        elif given_power is not None:
            h_power = given_power
        yield Method(place, form, name, tau, h_power, order, extension, scaling)


def _choices(value: Value, options: Sequence[str]) -> list[str]:
    return list(dict.fromkeys(item.choice(options) for item in value.each()))


def _taus(value: Value) -> list[float | None]:
    return [item.number(least=0) for item in value.each()]


def _h_power(value: Value) -> float:
    if abs(value.number()) > 8:
        raise value.error("must be between -8 and 8.")
    return value.number()
