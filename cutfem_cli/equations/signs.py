"""What interval arithmetic proves about the signs of the species and of their rates' slopes.

A species is *never negative* if its data are not negative, and its rate is not negative where it is
zero and the others are within their ranges. The grid's ripples still take it a little below zero,
where a rate such as c·(1 − c) would run away. So rates are `continued` to negative values.
"""

import math
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from cutfem_kernels.formulas import opcodes as op
from cutfem_kernels.jit import Array

from ..config.names import TIME
from ..config.specs import entries_of
from ..formulas.calculus import derivatives
from ..formulas.graph import (
    ZERO,
    Expr,
    apply,
    in_order,
    remembered,
    substitute,
    variable,
    variables,
)
from ..formulas.normal_form import NormalForms, Product, Sum
from ..formulas.program import Program
from .conservation import conserved_weights, stoichiometry
from .switches import has_switches, ramps_for, sharp_part
from .system import Equations

DataRanges = Callable[[str, Sequence[str]], tuple[Array, Array]]
"""Lower and upper bounds (names, places) of these coordinates and fields, in a region."""

_MOST_SWEEPS = 50

Range = tuple[float, float]


@dataclass(frozen=True, eq=False)
class Signs:
    """The species of a coupled group that are never negative, and the bounds that follow."""

    equations: Equations
    data: DataRanges
    never_negative: frozenset[str]

    @classmethod
    def of(cls, equations: Equations, data: DataRanges, at_start: Collection[str]) -> "Signs":
        """The species `at_start` begin with no negative value.

        All of them are assumed to stay so, and those that may not are dropped until none is left.
        """
        signs = cls(equations, data, frozenset(at_start))
        while True:
            proven = frozenset(filter(signs._stays_above_zero, signs.never_negative))
            if proven == signs.never_negative:
                return signs
            signs = cls(equations, data, proven)

    def bounds(self, expr: Expr, region: str, given: Mapping[str, Range] | None = None) -> Range:
        """The range of a formula over a region, all times and all values of the species.

        The variables in `given` keep to the ranges that it has for them.
        """
        if expr.number is not None:
            return expr.number, expr.number
        ranges = dict.fromkeys([TIME, *self.never_negative], (0.0, math.inf)) | dict(given or {})
        in_space = sorted(variables(expr) & {*"xyz", *self.equations.fields})
        ranges |= {name: self.range_of(name) for name in variables(expr) - {*in_space, *ranges}}
        lower, upper = (
            np.vstack([rows, np.repeat(np.array(ends)[:, None], rows.shape[1], axis=1)])
            for rows, ends in zip(
                self.data(region, in_space), zip(*ranges.values(), strict=True), strict=True
            )
        )
        program = Program([expr], list(map(variable, [*in_space, *ranges])))
        low, high = program.bounds(lower, upper)
        return float(low.min()), float(high.max())

    def range_of(self, name: str) -> Range:
        """The range of a pool, or of a species that is not known to stay above zero."""
        pool = self.equations.equation.pools.get(name)
        is_not_negative = pool and self.bounds(pool.integrand, pool.region)[0] >= 0
        return 0.0 if is_not_negative else -math.inf, math.inf

    def _stays_above_zero(self, name: str) -> bool:
        equations = self.equations
        species = equations.species[name]
        if species.exact:  # its source is whatever that takes
            return False
        at_zero = {variable(name): ZERO}
        if not all(_is_finite(substitute(each, at_zero)) for each in equations.expressions):
            return False  # as with 1/c, which must not be shown a zero
        crossing = [
            entry for each in species.cross_diffusion.values() for entry in entries_of(each)
        ]
        if any(substitute(entry, at_zero) is not ZERO for entry in crossing):
            return False
        if species.is_algebraic and not self._only_loses_by_itself(name):
            return False
        settings = [event.set[name].expr for event in equations.events if name in event.set]
        if not all(self.bounds(each, species.region)[0] >= 0 for each in settings):
            return False
        gains = [*equations.reactions_of(name)]
        gains += [(each.expr, region) for each, region in equations.placed_edge_data(name)]
        return all(self.bounds(substitute(gain, at_zero), region)[0] >= 0 for gain, region in gains)

    def _only_loses_by_itself(self, name: str) -> bool:
        """Whether no term that names this species in its own rate is ever positive.

        For a species with no capacity, that takes the place of a start above zero.
        """
        forms = NormalForms()
        return all(
            self.bounds(factor * forms.product(product), region)[1] <= 0
            for rate, region in self.equations.reactions_of(name)
            for product, factor in forms.of(rate).items()
            if name in variables(forms.product(product))
        )

    def may_grow_from_nothing(self, name: str) -> bool:
        """Whether a tiny amount of this species may make more of itself, without the others."""
        slopes = [
            (derivatives([r], variable(name))[0], at) for r, at in self.equations.reactions_of(name)
        ]
        return any(not self.bounds(slope, at, {name: (0, 0)})[1] <= 0 for slope, at in slopes)

    def falls_with_itself(self, name: str) -> bool:
        """Whether no term of this species' rate or flux ever rises with the species."""
        own = variable(name)
        forms = NormalForms()
        for rate, region in self.equations.reactions_of(name):
            if has_switches([rate], [name]):
                return False
            slopes = [derivatives([rate], own)[0]]
            if not self.bounds(slopes[0], region)[1] <= 0:
                # Over a common denominator, the slope of c/(K + c) has nothing left to cancel.
                slopes = []
                for product, factor in forms.of(rate).items():
                    above = forms.product((k, power) for k, power in product if power > 0)
                    below = forms.product((k, -power) for k, power in product if power < 0)
                    of_above, of_below = derivatives([above, below], own)
                    slopes.append(factor * forms.sum(forms.of(of_above * below - above * of_below)))
            if not all(self.bounds(slope, region)[1] <= 0 for slope in slopes):
                return False
        return True

    def largest_stimulus(self, name: str, sizes: Mapping[str, float]) -> float:
        """A bound on the terms of its rate that may be pulses, or 0 if there is none.

        Where they have no bound for all values of the species, it is that for these `sizes`.
        """
        species = self.equations.species[name]
        pulses = sharp_part(species.rate.expr, self.equations.changing)
        within = {other: (-size, size) for other, size in sizes.items()}
        for ranges in {}, within:
            largest = max(map(abs, self.bounds(pulses, species.region, ranges | {name: (0, 0)})))
            if math.isfinite(largest):
                return largest
        return 0.0

    def clipped(self, expr: Expr) -> Expr:
        """With max(c, 0) for each species c that is never negative."""
        return with_clipped(expr, self.never_negative)

    def continued(self, rates: Mapping[str, Expr], blur: float = 0.0) -> list[Expr]:
        """The rates of some species, for values below zero too, and with ramps for their jumps.

        They see max(c, 0). But a term that uses c up goes on below zero along its tangent, so that
        it leads c back to zero and gives no negative root. It does so in the other rates that have
        it too, as far as that is safe, and always so that it keeps the sums that they conserve.
        """
        return _continued(tuple(rates.items()), self.never_negative, blur)


@remembered
def _continued(
    pairs: tuple[tuple[str, Expr], ...], never_negative: frozenset[str], blur: float
) -> list[Expr]:
    rates = dict(pairs)
    ramps = ramps_for(list(rates.values()), list(rates), blur)

    def as_seen(expr: Expr) -> Expr:
        return with_clipped(substitute(expr, ramps), never_negative)

    forms = NormalForms()
    sums = {name: forms.of(rate) for name, rate in rates.items()}
    continued = {name: as_seen(rate) for name, rate in rates.items()}
    losses = [(name, product) for name in rates if name in never_negative for product in sums[name]]
    receivers = list(rates)
    if not _pass_on_no_more(sums, losses):
        weights = conserved_weights(stoichiometry(list(rates.values()), rates))
        receivers = [name for name, column in zip(rates, weights.T, strict=True) if column.any()]
    for name in (name for name in rates if name in never_negative):
        own = variable(name)
        slopes = dict.fromkeys([name, *receivers], ZERO)
        for product, factor in sums[name].items():
            slope = substitute(derivatives([forms.product(product)], own)[0], {own: ZERO})
            if slope is not ZERO and _is_finite(slope):
                of_a_loss = apply(op.MAX if factor < 0 else op.MIN, slope, 0.0)
                for other in slopes:
                    slopes[other] += sums[other].get(product, 0.0) * of_a_loss
        below_zero = own - as_seen(own)
        for other, slope in slopes.items():
            continued[other] += apply(op.GATE, below_zero, below_zero * as_seen(slope))
    return list(continued.values())


def _pass_on_no_more(sums: Mapping[str, Sum], losses: Sequence[tuple[str, Product]]) -> bool:
    """Whether the species have weights by which no term makes more of others than it uses up.

    If not, as when adults die and give birth, negative amounts would breed.
    """
    weights = dict.fromkeys(sums, 1.0)
    for _ in range(_MOST_SWEEPS):
        before = dict(weights)
        for name, product in losses:
            if product and (used := -sums[name][product]) > 0:
                made = sum(weights[k] * sums[k].get(product, 0.0) for k in sums if k != name)
                weights[name] = max(weights[name], made / used)
        if all(math.isclose(weights[name], before[name]) for name in sums):
            return all(map(math.isfinite, weights.values()))
    return False


@remembered
def with_clipped(expr: Expr, names: frozenset[str]) -> Expr:
    return substitute(expr, {c: apply(op.MAX, c, 0.0) for c in map(variable, names)})


def _is_finite(expr: Expr) -> bool:
    """Whether a formula has only finite numbers and no division by zero, unlike (c^0.3)′ at 0."""
    nodes = in_order([expr])
    divides_by_zero = any(node.opcode == op.DIVIDE and node.operands[1] is ZERO for node in nodes)
    return not divides_by_zero and all(math.isfinite(node.number or 0.0) for node in nodes)
