"""The source that makes a given formula the exact solution."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass

from ...config.names import TIME
from ...config.problem import OUTSIDE, SURFACE, Equation, entries_of
from ...formulas.calculus import LevelSets, derivatives, dot, gradient
from ...formulas.graph import ONE, ZERO, Expr, remembered, substitute, variable, variables
from ...formulas.parser import Formula
from ...formulas.tensors import NORMAL, applied, projected
from ...geometry.surface import Surface
from ..forms.conditions import Exact


@dataclass(frozen=True)
class Source:
    expr: Expr
    formula: Formula
    """What it comes from, which messages quote."""
    relation: str = ""
    """How messages relate the two, as in "'x/z' gives a source that is Inf"."""


def stationary_source(
    equation: Equation, surface: Surface | None, fields: Collection[str]
) -> Source:
    """The one that is given, or else f = div_Γ(u·b) − div_Γ(D∇_Γu) + c·u for u = `exact`."""
    if equation.source:
        return Source(equation.source.expr, equation.source)
    exact = equation.exact
    if not exact:
        raise equation.place.error("give 'source' or 'exact', for example 'source: 2*z'.")
    velocity = [component.expr for component in equation.velocity or ()]
    outflow = _outflow(stationary_exact(equation, exact), velocity, surface, fields)
    return Source(outflow + equation.reaction.expr * exact.expr, exact, "gives a source that")


def stationary_exact(equation: Equation, exact: Formula) -> Exact:
    return Exact(exact, [(entries_of(equation.diffusion), exact.expr)])


def species_exact(equation: Equation, name: str, exact: Formula) -> Exact:
    diffusing = [
        (
            [_at_exact(entry, equation, exact) for entry in entries_of(diffusion)],
            _at_exact(variable(other), equation, exact),
        )
        for other, diffusion in equation.diffusions_of(name).items()
    ]
    return Exact(exact, diffusing)


def forced_rates(
    equation: Equation, surface: Surface | None, fields: Collection[str]
) -> list[Expr]:
    """Each species' rate, plus the source that makes its `exact` a solution."""
    rates = []
    for name, species in equation.species.items():
        rate = species.rate.expr
        if exact := species.exact:
            exact_rate = _at_exact(rate, equation, exact)
            change = derivatives([exact.expr], variable(TIME))[0]
            if species.capacity:
                change = species.capacity.expr * change
            if surface and surface.expr and TIME in variables(surface.expr):
                held = species.capacity.expr * exact.expr if species.capacity else exact.expr
                change += _carried(surface.expr, held)
            if species.region == SURFACE:
                velocity = _exact_velocity(equation, name, exact)
                outflow = _outflow(species_exact(equation, name, exact), velocity, surface, fields)
            else:
                flux = _exact_flux(equation, name, exact)
                _check_derivable(flux, fields, exact)
                outflow = sum((gradient(each)[axis] for axis, each in enumerate(flux)), ZERO)
            rate += change + outflow - exact_rate
        rates.append(rate)
    return rates


def forced_flux(equation: Equation, name: str) -> Expr:
    """What enters a bulk species through the surface, plus what its `exact` lacks of that."""
    species = equation.species[name]
    flux = species.flux.expr if species.flux else ZERO
    if species.exact is None or species.value:
        return flux
    normal = [-each for each in NORMAL] if species.region == OUTSIDE else NORMAL
    lacking = exact_inflow(equation, name, species.exact, normal) - _at_exact(
        flux, equation, species.exact
    )
    return flux + lacking


def exact_inflow(equation: Equation, name: str, exact: Formula, normal: Sequence[Expr]) -> Expr:
    """Into a bulk, through a boundary with this outward normal."""
    return -dot(_exact_flux(equation, name, exact), normal)


def _exact_flux(equation: Equation, name: str, exact: Formula) -> list[Expr]:
    """u·b − Σ D∇u, in a bulk."""
    flux = [exact.expr * each for each in _exact_velocity(equation, name, exact)] or [ZERO] * 3
    for entries, u in species_exact(equation, name, exact).diffusing:
        flux = [a - b for a, b in zip(flux, applied(entries, gradient(u)), strict=True)]
    return flux


def _exact_velocity(equation: Equation, name: str, exact: Formula) -> list[Expr]:
    return [_at_exact(each.expr, equation, exact) for each in equation.velocity_of(name) or ()]


def _check_derivable(coefficients: Sequence[Expr], fields: Collection[str], exact: Formula) -> None:
    if measured := variables(*coefficients) & set(fields):
        raise exact.place.error(
            f"deriving the source from 'exact' needs derivatives of the field '{min(measured)}', "
            "which are unknown. Give 'source' as well."
        )


def _at_exact(expr: Expr, equation: Equation, needed_by: Formula) -> Expr:
    """With the exact solutions in place of the species."""
    exacts = {
        variable(name): species.exact.expr
        for name, species in equation.species.items()
        if species.exact
    }
    found = substitute(expr, exacts)
    if unknown := variables(found) & set(equation.species):
        raise needed_by.place.error(
            f"the source for 'exact' depends on the species '{min(unknown)}'. "
            "Give that one an 'exact' too."
        )
    return found


def _outflow(
    exact: Exact, velocity: Sequence[Expr], surface: Surface | None, fields: Collection[str]
) -> Expr:
    """div_Γ(u·b) − Σ div_Γ(D∇_Γu), on the level set through each point."""
    place = exact.formula.place
    if surface is None or surface.expr is None:
        raise place.error(
            "deriving the source from 'exact' needs the curvature, which a surface from a file "
            "or from arrays does not have. Give 'source' as well, or a level_set formula."
        )
    coefficients = [entry for entries, _ in exact.diffusing for entry in entries]
    _check_derivable([*coefficients, *velocity], fields, exact.formula)
    diffusing = tuple((tuple(entries), u) for entries, u in exact.diffusing)
    return _outflow_on(surface.expr, diffusing, tuple(velocity), exact.formula.expr)


@remembered
def _outflow_on(
    phi: Expr,
    diffusing: tuple[tuple[tuple[Expr, ...], Expr], ...],
    velocity: tuple[Expr, ...],
    flowing: Expr,
) -> Expr:
    calculus = LevelSets(phi)
    outflow = ZERO
    for entries, u in diffusing:
        if len(entries) == 1:
            outflow -= calculus.diffusion(entries[0], u)
        else:
            flux = applied(entries, projected(gradient(u), calculus.normal))
            outflow -= calculus.transport(flux, ONE)
    return outflow + calculus.transport(velocity, flowing) if velocity else outflow


@remembered
def _carried(phi: Expr, held: Expr) -> Expr:
    return LevelSets(phi).carried(held, variable(TIME))
