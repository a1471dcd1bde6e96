"""Initial values, sources and barriers that are narrower than the grid resolves."""

import contextlib
import math
from collections.abc import Iterator

import numpy as np

from cutfem_kernels.jit import Array

from ...config.anatomy import BOX_SIDES
from ...config.names import at_time
from ...config.specs import Diffusion, entries_of
from ...equations.features import spatial_factors
from ...formulas.graph import ZERO, constant, substitute, variable, variables
from ...formulas.parser import Formula
from ...runtime.errors import InputError, quoted
from ..data.region import Examined
from ..data.widths import Feature, features, half_way
from ..model.compartment import Compartment, Variable
from ..model.model import Model
from .unresolved import Effect, Unresolved, place_text

# Widths at half the height, in distances between nodes: the least that counts as resolved, and
# what is asked for
_OF_A_START = 2.5, 3.5
_OF_A_SOURCE = 1.5, 2.5
_OF_A_BARRIER = 2.0, 2.5  # in cells, as it must hold a layer of elements that are √3 across

_NOTABLE = 0.3  # of a datum's range, within one element
_FEW, _MOST = 0.2, 0.5  # of the elements, and of a datum's amount
_CONTRAST = 10.0  # between the diffusion in a barrier or a channel, and beside it
_TIGHT = 1e-3  # of the diffusion beside it: where a barrier has less, it all but holds
_SPREAD = 4 * math.sqrt(math.log(2))  # the width of a point that has diffused, over √(D·t)


def narrow_data(model: Model, end: float | None = None) -> list[Unresolved]:
    """For a run to this `end`, or else for a steady state. Each formula is named once at most."""
    found: dict[str, Unresolved] = {}
    for each in model.variables:
        for key, one in _of_a_variable(model, each, end):
            found.setdefault(key, one)
    return list(found.values())


def _of_a_variable(
    model: Model, each: Variable, end: float | None
) -> Iterator[tuple[str, Unresolved]]:
    """Each with the text of its formula."""
    equations = model.equations
    species = equations.species[each.name]
    for diffusion in equations.equation.diffusions_of(each.name).values():
        for barrier in _barriers(model, each.compartment, diffusion, end):
            yield diffusion.text, barrier
    if end is not None and not species.is_algebraic:
        starts = [("the initial value", species.initial, 0.0)] if species.initial else []
        starts += [
            ("the event", event.set[each.name], event.at[0])
            for event in equations.events
            if each.name in event.set and event.at[0] < end
        ]
        for what, setting, time in starts:
            for start in _narrow_start(model, each, what, setting, (time, end)):
                yield setting.text, start
    if equations.is_stationary:  # what is only sampled may be missed by all grids alike
        source = None if species.exact else equations.equation.source
        terms = [
            (source, species.region, Effect.SHOWS),
            (equations.equation.reaction, species.region, Effect.HIDES),
        ]
    else:
        effect = Effect.HIDES if _growth(model, each) > 0 else Effect.SHOWS
        terms = [(species.rate, species.region, effect)]
        terms += [(k, at, effect) for at, k in species.flux.items() if at not in BOX_SIDES]
        terms += [(species.capacity, species.region, Effect.SHOWS)]
        terms += [(k, at, Effect.HIDES) for at, k in species.value.items() if at not in BOX_SIDES]
    for formula, region, effect in terms:
        if formula is not None:
            for term in _narrow_factors(model.compartments[region], formula, effect):
                yield formula.text, term


def _growth(model: Model, each: Variable) -> float:
    """How fast its rates may amplify it. If they do, a peak that is too low may fail to ignite."""
    assert model.behaviour is not None
    return 0.0 if model.group_of(each.name).is_linear else model.behaviour.growths[each.name]


def _narrowest(examined: Examined, only_if_sparse: bool = False) -> Feature | None:
    """A datum is sparse if a few elements hold most of it. Otherwise its details average out."""
    if not examined.may_hide:
        return None
    integrated = examined.integrated
    whole = integrated.highest.max() - integrated.lowest.min()
    among = np.flatnonzero(integrated.highest - integrated.lowest > _NOTABLE * whole)
    if only_if_sparse:
        usual = np.median(integrated.amounts / np.maximum(integrated.sizes, 1e-300))
        amounts = np.abs(integrated.amounts - usual * integrated.sizes)
        if len(among) > _FEW * len(amounts) or amounts[among].sum() < _MOST * amounts.sum():
            return None
    return next(iter(features(examined.datum, examined.rough, integrated, among)), None)


def _peak_text(home: Compartment, formula: Diffusion, feature: Feature) -> str:
    return (
        f"{quoted(formula.text)} has a feature at {place_text(home.space, feature.place)} that "
        f"is about {feature.width:.2g} wide"
    )


def _narrow_start(
    model: Model, each: Variable, kind: str, formula: Formula, times: tuple[float, float]
) -> Iterator[Unresolved]:
    """Peaks that are too narrow, in a value that is set at the first of the `times`.

    A peak does no harm if it spreads before the rates act on it, and before the second time.
    """
    home, in_space = each.compartment, each.compartment.region_data.in_space
    expr, duration = at_time(formula.expr, times[0]), times[1] - times[0]
    least, wanted = np.divide(_OF_A_START, home.space.order)
    diffusion = abs(model.operators[each.number].coefficients.diffusion.mean) / each.capacity.mean()
    for part in [expr] if variables(expr) <= in_space else spatial_factors(expr, in_space):
        feature = _narrowest(home.region_data.examined(part, formula))
        if feature is None:
            continue
        growth = _growth(model, each)
        width = math.hypot(
            feature.width, _SPREAD * math.sqrt(diffusion / max(1 / duration, growth))
        )
        if width < least * home.space.grid.spacing:
            what = f"{kind} {_peak_text(home, formula, feature)}. Its amount is kept"
            effect = Effect.HIDES if growth > 0 else Effect.SHOWS
            yield Unresolved(f"{what}, but not its height", width / wanted, effect)


def _narrow_factors(home: Compartment, formula: Diffusion, effect: Effect) -> Iterator[Unresolved]:
    least, wanted = np.divide(_OF_A_SOURCE, home.space.order)
    (expr,) = entries_of(formula)
    for factor in spatial_factors(expr, home.region_data.in_space):
        with contextlib.suppress(InputError):  # by itself, a factor need not be finite
            feature = _narrowest(home.region_data.examined(factor, formula), only_if_sparse=True)
            if feature and feature.width < least * home.space.grid.spacing:
                yield Unresolved(_peak_text(home, formula, feature), feature.width / wanted, effect)


def _barriers(
    model: Model, home: Compartment, given: Diffusion, end: float | None
) -> Iterator[Unresolved]:
    """Quadrature takes the mean of a diffusion, so a thin barrier leaks, however tight it is."""
    least, wanted = _OF_A_BARRIER
    spacing = home.space.grid.spacing
    sizes = {variable(name): constant(0.5) for name in model.names}  # any that is not 0 or 1
    trace = substitute(sum(entries_of(given)[::4], ZERO), sizes)
    at_times = [trace] if end is None else [at_time(trace, share * end) for share in (0, 0.5, 1)]
    for expr in dict.fromkeys(at_times):
        with contextlib.suppress(InputError):  # for these values of the species
            for feature in _contrasts(home.region_data.examined(expr, given)):
                low, high = sorted(map(abs, (feature.inner, feature.outer)))
                matters = high > _CONTRAST * low and 2 * feature.width * high > spacing * low
                if matters and feature.width < least * spacing:
                    kind = "barrier" if abs(feature.inner) == low else "channel"
                    what = (
                        f"the diffusion {quoted(given.text)} has a {kind} at "
                        f"{place_text(home.space, feature.place)} that is about "
                        f"{feature.width:.2g} wide"
                    )
                    what += ", and it will leak" * (kind == "barrier")
                    yield Unresolved(what, feature.width / wanted, Effect.HIDES)


def _contrasts(examined: Examined) -> list[Feature]:
    if not examined.may_hide:
        return []
    integrated = examined.integrated
    low, high = np.sort(np.abs([integrated.lowest, integrated.highest]), axis=0)
    among = np.flatnonzero(high > _CONTRAST * low)
    return features(examined.datum, examined.rough, integrated, among, _rim_of_a_barrier)


def _rim_of_a_barrier(inner: Array, outer: Array) -> Array:
    """Most of its resistance lies in its core. A channel counts at half its height."""
    of_core = np.minimum(np.maximum(2 * inner, _TIGHT * outer), half_way(inner, outer))
    return np.where((inner >= 0) & (inner < outer), of_core, half_way(inner, outer))
