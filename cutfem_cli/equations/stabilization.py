"""What the formulas of a stabilization say of it, with no mesh."""

import dataclasses
import functools
import math
from dataclasses import dataclass

from ..config.specs import Method
from ..config.stabilizations import BAND, FACES, H_POWER, SPACING, SURFACE, TAU, Definition, H, Part
from ..formulas.bilinear import NORMAL_SLOPE, TANGENTIAL, VALUE, Operand, Product, Taken
from ..formulas.graph import COORDINATES, ZERO, Expr, constant, substitute, variables
from ..formulas.normal_form import NormalForms, is_zero
from ..runtime.errors import Place

_USUAL_TAU = 0.1
_USUAL_TAU_ALONG_NORMALS = 1.0  # such a term does not act on smooth functions, and may be stronger
_SMALL_H = 2.0**-21  # at which a function of h behaves as a power
_NEARLY_WHOLE = 0.01  # a power that is measured at _SMALL_H is rounded if it is this close
_ROUNDING = 1e-9  # of a power of h
_ACROSS = Taken.NORMAL, Taken.JUMP


@dataclass(frozen=True)
class Integral:
    """One product of a formula, over its part."""

    part: Part
    product: Product

    @property
    def operands(self) -> tuple[Operand, Operand]:
        return self.product.trial, self.product.test

    def is_square_of(self, operand: Operand, over: str) -> bool:
        return self.part.over == over and self.operands == (operand, operand)

    @functools.cached_property
    def summands(self) -> list[tuple[float, float]]:
        """For each summand of the coefficient, its powers of h and of τ."""
        return _summands(self.product.coefficient)

    def h_power(self, in_tau: float = 0.0) -> float:
        """It falls as this power of h on smooth functions, unless it is zero on them.

        τ itself may be the power `in_tau` of h.
        """
        powers = (of_h + (in_tau * of_tau if of_tau > 0 else 0.0) for of_h, of_tau in self.summands)
        return min(powers) + (self.part.over == BAND)

    @property
    def varies_in_space(self) -> bool:
        vectors = (each for operand in self.operands for each in operand.vector)
        return bool(variables(self.product.coefficient, *vectors) & variables(*COORDINATES))

    @property
    def missing_derivatives(self) -> int:
        """How many derivatives it takes fewer than the two of a_h."""
        return 2 - sum(each.derivatives for each in self.operands)


def _powers(factors: list[tuple[Expr, int]]) -> tuple[float, float]:
    """The powers of h and of τ in a product of powers. A function of τ makes the second NaN."""
    of_h = of_tau = 0.0
    for factor, power in factors:
        names = variables(factor)
        if TAU.value in names:
            of_tau += power if factor is TAU else math.nan
        elif names <= variables(H, SPACING):
            fine, coarse = (
                abs(substitute(factor, {H: constant(h), SPACING: constant(h / 2)}).value)
                for h in (_SMALL_H, 2 * _SMALL_H)
            )
            if 0 < fine < math.inf and 0 < coarse < math.inf:
                of_h += power * (math.log2(coarse) - math.log2(fine))
    return (round(of_h) if abs(of_h - round(of_h)) < _NEARLY_WHOLE else round(of_h, 9)), of_tau


def _summands(expr: Expr) -> list[tuple[float, float]]:
    forms = NormalForms()
    return [
        _powers([(forms.product([(number, 1)]), power) for number, power in summand])
        for summand in forms.of(expr)
    ]


def h_power_of_tau(method: Method) -> float:
    """The lowest power of h in the method's formula for τ, or 0 if τ is no formula."""
    summands = _summands(method.tau_formula.expr) if method.tau_formula else []
    return min((power for power, _ in summands), default=0.0)


@dataclass(frozen=True)
class Stabilization:
    """A stabilization at one order, with its `h_power`, and on no grid.

    A property that cannot be proved from the formulas counts as false.
    """

    integrals: tuple[Integral, ...]
    order: int

    def __bool__(self) -> bool:
        return bool(self.integrals)

    @property
    def place(self) -> Place:
        """That of its first formula."""
        return self.integrals[0].part.formula.place

    @property
    def couples_neighbours(self) -> bool:
        return any(each.part.over == FACES for each in self.integrals)

    @functools.cached_property
    def is_symmetric(self) -> bool:
        by_operands = {(each.part.over, *each.operands): each for each in self.integrals}
        return all(
            (mirror := by_operands.get((over, test, trial))) is not None
            and is_zero(each.product.coefficient - mirror.product.coefficient)
            for (over, trial, test), each in by_operands.items()
        )

    @functools.cached_property
    def is_proportional_to_tau(self) -> bool:
        return all(power == 1 for each in self.integrals for _, power in each.summands)

    @functools.cached_property
    def needs_orientation(self) -> bool:
        """It changes if n_h is turned round."""
        return any(each.product.changes_with_the_normal() for each in self.integrals)

    @functools.cached_property
    def _seeing_phi(self) -> list[Integral]:
        """The integrals that are not zero for the test function φ_h."""
        return [
            each
            for each in self.integrals
            if each.product.test.taken in _ACROSS
            or (each.product.test.taken is Taken.VALUE and each.part.over != SURFACE)
        ]

    @property
    def sees_normal_slope(self) -> bool:
        return bool(self._seeing_phi)

    @property
    def holds_small_cuts(self) -> bool:
        """It acts on the normal slope in whole elements, however little of Γ_h they have."""
        return any(each.part.over != SURFACE for each in self._seeing_phi)

    def holds_what_vanishes(self, form: str, order: int) -> bool:
        """Whether it and the form give energy to the functions that are zero on Γ_h."""
        if order == 1:
            return form != "tangential" or self.sees_normal_slope
        on_surface = {each.product.test for each in self._seeing_phi}
        needed = {Operand(Taken.NORMAL, k) for k in range(1 + (form != "tangential"), order + 1)}
        return self.holds_small_cuts or needed <= on_surface

    @property
    def suits_high_orders(self) -> bool:
        """It keeps the rates of orders above 1, given a high enough power of h."""
        as_larson_and_zahedi = all(
            any(each.is_square_of(Operand(taken, k), over) for each in self.integrals)
            for taken, over in ((Taken.JUMP, FACES), (Taken.NORMAL, SURFACE))
            for k in range(1, self.order + 1)
        )
        return self._in_the_band(NORMAL_SLOPE) is not None or as_larson_and_zahedi

    @functools.cached_property
    def holds_specks(self) -> bool:
        """It controls an element that an edge leaves only a speck of Γ_h in."""
        first_jump = Operand(Taken.JUMP, 1)
        return any(
            _is_uniform(each)
            and (each.is_square_of(TANGENTIAL, BAND) or each.is_square_of(first_jump, FACES))
            for each in self.integrals
        )

    @functools.cached_property
    def holds_normal_slope(self) -> bool:
        """It gives φ_h·(smooth) as much energy as other rough functions have.

        Multigrid then needs no second hierarchy, and works at high orders too.
        """
        across, along = self._in_the_band(NORMAL_SLOPE), self._in_the_band(TANGENTIAL)
        if across is None or not _is_uniform(across):
            return False
        return along is None or across.h_power() < along.h_power()

    def _in_the_band(self, operand: Operand) -> Integral | None:
        found = (each for each in self.integrals if each.is_square_of(operand, BAND))
        return next(found, None)

    @functools.cached_property
    def usual_tau(self) -> tuple[float, float]:
        """The default τ for ℓ = 1 and diffusion 1, and the power of ℓ to divide it by."""
        if not self._lengths_with_tau:
            return 0.0, 0.0
        taken = {operand.taken for each, _ in self._lengths_with_tau for operand in each.operands}
        usual = _USUAL_TAU_ALONG_NORMALS if taken == {Taken.NORMAL} else _USUAL_TAU
        return usual, min(power for _, power in self._lengths_with_tau)

    @property
    def _lengths_with_tau(self) -> list[tuple[Integral, float]]:
        """For each summand that has τ, the power of a length in its unit, over a_h's."""
        return [
            (each, of_h + (each.part.over == BAND) + each.missing_derivatives)
            for each in self.integrals
            for of_h, of_tau in each.summands
            if of_tau
        ]

    @property
    def gives_tau_a_unit(self) -> bool:
        """Whether τ has one unit in all terms. Only then does its default suit any surface."""
        found = self._lengths_with_tau
        return len({power for _, power in found}) < 2 and not any(
            each.varies_in_space or not all(of_tau in (0, 1) for _, of_tau in each.summands)
            for each, _ in found
        )

    @property
    def varies_in_space(self) -> bool:
        return any(each.varies_in_space for each in self.integrals)

    @property
    def takes_values(self) -> bool:
        return any(VALUE in each.operands for each in self.integrals)

    @property
    def adds_diffusion(self) -> bool:
        """It acts on smooth functions, so a large τ smears them. Others only stiffen the space."""
        return any(each.operands == (TANGENTIAL, TANGENTIAL) for each in self.integrals)

    def lacking_powers(self, in_tau: float) -> dict[str, float]:
        """For each part that limits the rate of convergence, the further power of h that it needs.

        What acts on smooth functions must fall as the L² error does. What is zero on them need only
        be no stiffer than a_h, and fall as h if it is not zero on a smooth test function too.
        """
        found: dict[str, float] = {}
        for each in self.integrals:
            trial, test = (operand.taken in _ACROSS for operand in each.operands)
            needed = -each.missing_derivatives if trial else self.order + 1
            lacking = (max(needed, 1) if trial and not test else needed) - each.h_power(in_tau)
            if lacking > _ROUNDING:
                found[each.part.over] = max(lacking, found.get(each.part.over, 0.0))
        return found


def _is_uniform(integral: Integral) -> bool:
    return variables(integral.product.coefficient) <= variables(TAU, H, SPACING)


def stabilization_of(method: Method) -> Stabilization:
    """The method's stabilization, without the terms that a τ of 0 removes."""
    return _analysed(method.definition, method.order, method.h_power, method.tau == 0)


@functools.lru_cache(maxsize=256)
def _analysed(definition: Definition, order: int, h_power: float, no_tau: bool) -> Stabilization:
    known = {H_POWER: constant(h_power), TAU: ZERO if no_tau else TAU}
    integrals = []
    for part in definition.parts:
        for product in part.products:
            coefficient = substitute(product.coefficient, known)
            is_seen = max(product.trial.derivatives, product.test.derivatives) <= order
            if is_seen and not is_zero(coefficient):
                product = dataclasses.replace(product, coefficient=coefficient)
                integrals.append(Integral(part, product))
    return Stabilization(tuple(integrals), order)
