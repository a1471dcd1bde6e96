"""`time.events`: species are set at given or repeated times."""

from ..formulas.parser import Formula
from ..runtime.errors import nearest_name, quoted
from .keys import EVENT_KEYS
from .names import TIME
from .pools import Pools
from .section import Value
from .specs import Equation, Event

_MOST_REPEATS = 1_000_000


def read_events(
    value: Value, end: float, equation: Equation, known: set[str], pools: Pools
) -> tuple[Event, ...]:
    """`known` are the coordinates and the fields."""
    if value.node.items == ():
        return ()
    if not pools.regions:
        raise value.error("events set species, and the equation has none. Remove this key.")
    events = tuple(_event(item, end, known, pools) for item in value.each())
    for name, formula in (each for event in events for each in event.set.items()):
        if equation.species[name].is_algebraic:
            raise formula.place.error(
                f"{name} has no capacity, so it follows from the others at all times. Set those."
            )
    return events


def _event(value: Value, end: float, known: set[str], pools: Pools) -> Event:
    keys = value.section(EVENT_KEYS)
    every = keys.optional("every", Value.number, above=0)
    if every is None and keys.get("until"):
        raise keys.value("until").error("this key ends a repetition. Add 'every', or remove it.")
    if every is not None and end > _MOST_REPEATS * every:
        raise keys.value("every").error(
            f"that makes over {_MOST_REPEATS:,} events. Make it longer, or write it as a rate."
        )
    given = keys.get("at") or keys.get("every") or keys.need("at", "1")
    settings = keys.need("set", f"{{{next(iter(pools.regions))}: 0}}").entries()
    if not settings:
        raise keys.value("set").error("name a species and its new value, as in {c: 0}.")
    return Event(
        place=value.place,
        set={name: _setting(name, each, known, pools) for name, each in settings.items()},
        at=tuple(sorted({item.number(least=0) for item in given.each()})),
        every=every,
        until=keys.optional("until", Value.number, least=0),
    )


def _setting(name: str, value: Value, known: set[str], pools: Pools) -> Formula:
    if name not in pools.regions:
        raise value.error(
            f"there is no species {quoted(name)}. {nearest_name(name, pools.regions)} To change "
            "anything else in time, write it as a formula in t, such as k*(t > 1)."
        )
    if value.node.empty:
        raise value.error("the value is empty. Give a number or a formula.")
    formula = pools.formula(value, known | {TIME, *pools.regions}, pools.regions[name])
    pools.check_is_seen_from(pools.regions[name], formula)
    return formula
