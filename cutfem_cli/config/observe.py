"""The section `observe`: the numbers and the maps that a run reports."""

from ..formulas.graph import variable, variables
from ..formulas.parser import NAME, Formula
from ..runtime.errors import quoted
from .comparisons import comparisons_in
from .keys import OBSERVABLE_KEYS, OBSERVED
from .names import TIME, UNKNOWN, formula_of
from .pools import Pools
from .regions import read_region
from .section import Section, Value
from .shapes import read_point
from .specs import Equation, Observable

TIME_COLUMNS = TIME, "time"
"""What tables call the time."""


def read_observables(
    value: Value, equation: Equation, known: set[str], pools: Pools
) -> dict[str, Observable]:
    """`known` are the coordinates and the fields. A stationary equation's solution is u."""
    if not equation.species and "u" not in value.names:
        value = value.using({"u": variable(UNKNOWN)})
    allowed = known | ({TIME, *equation.species} if equation.species else {UNKNOWN})
    found = {}
    for name, entry in value.entries().items():
        if not NAME.fullmatch(name) or name.lower() in TIME_COLUMNS:
            raise entry.error(
                f"{quoted(name)} cannot be the name of a column beside the time. Use letters, "
                "digits and _, a letter first."
            )
        if entry.node.text is not None and not entry.node.empty:
            raise entry.error(f"say what to take of it, as in {{mean: {quoted(entry.text())}}}.")
        if entry.node.empty:  # as `--set observe.NAME=` leaves it
            continue
        found[name] = _observable(entry.section(OBSERVABLE_KEYS), equation, allowed, pools)
        if found[name].is_a_map and name in equation.species:
            raise entry.error("a map is stored beside the species, so it needs a name of its own.")
    return found


def _observable(keys: Section, equation: Equation, allowed: set[str], pools: Pools) -> Observable:
    keys.at_most_one(*OBSERVED)
    kind = next((kind for kind in OBSERVED if keys.get(kind)), None)
    if kind is None:
        raise keys.whole.error(f"give one of {', '.join(OBSERVED)}, with its formula.")
    _check_keys_suit(kind, keys)
    items = [keys.value(kind), *(keys.optional("where", Value.each) or ())]
    written = [formula_of(item, allowed, is_nonlocal=True) for item in items]
    region = _region(keys, written, equation, pools)
    formula, *where = (pools.taken_out_of(each, region) for each in written)
    for each in formula, *where:
        pools.check_is_seen_from(region, each)
    if kind == "first_time":
        comparisons_in(formula)  # refuses anything else
    return Observable(
        place=keys.whole.place,
        kind=kind,
        formula=formula,
        region=region,
        where=tuple(found for each in where for found in comparisons_in(each)),
        at=keys.optional("at", read_point, 3 if "z" in allowed else 2),
    )


def _check_keys_suit(kind: str, keys: Section) -> None:
    if kind == "value":
        keys.need("at", "[0, 0, 1]")
        keys.at_most_one("at", "where")
    elif point := keys.get("at"):
        raise point.error(
            f"only a 'value' is taken at a point. For a part, give '{kind}' a 'where'."
        )


def _region(keys: Section, written: list[Formula], equation: Equation, pools: Pools) -> str:
    """The given one, or that of the species outside any pool, or else the one that has them all."""
    anatomy = equation.anatomy
    first = anatomy.surfaces[0]
    if given := keys.get("region"):
        region = read_region(given, anatomy)
        if region not in (*anatomy.surfaces, *anatomy.declared, *equation.bulks):
            raise given.error(f"no species lives {region}, so that region is not computed.")
        return region
    scratch = Pools(pools.regions, anatomy)
    named = variables(*(scratch.taken_out_of(each, first).expr for each in written))
    if len(anatomy.surfaces) > 1 and not pools.region_of(named) and not scratch.found:
        keys.need("region", first)
    return pools.region_of(named) or pools.region_of(pools.regions) or first
