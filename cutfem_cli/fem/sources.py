"""The source that makes a given formula the exact solution."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass

from ..config.names import TIME
from ..config.problem import Equation
from ..formulas.calculus import LevelSets, derivatives
from ..formulas.graph import Expr, substitute, variable, variables
from ..formulas.parser import Formula
from ..geometry.surface import Surface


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
    outflow = _outflow(exact, equation.diffusion, equation.velocity, surface, fields)
    return Source(outflow + equation.reaction.expr * exact.expr, exact, "gives a source that")


def forced_rates(
    equation: Equation, surface: Surface | None, fields: Collection[str]
) -> list[Expr]:
    """Each species' rate, plus the source that makes its `exact` a solution."""
    exacts = {
        variable(name): species.exact.expr
        for name, species in equation.species.items()
        if species.exact
    }
    rates = []
    for species in equation.species.values():
        rate = species.rate.expr
        exact = species.exact
        if exact:
            exact_rate = substitute(rate, exacts)
            unknown = variables(exact_rate) & set(equation.species)
            if unknown:
                raise exact.place.error(
                    f"the source for 'exact' depends on the species '{min(unknown)}'. "
                    "Give that one an 'exact' too."
                )
            change = derivatives([exact.expr], variable(TIME))[0]
            outflow = _outflow(exact, species.diffusion, equation.velocity, surface, fields)
            rate += change + outflow - exact_rate
        rates.append(rate)
    return rates


def _outflow(
    exact: Formula,
    diffusion: Formula,
    velocity: Sequence[Formula] | None,
    surface: Surface | None,
    fields: Collection[str],
) -> Expr:
    """div_Γ(u·b) − div_Γ(D∇_Γu) for u = `exact`, on the level set through each point."""
    if surface is None or surface.expr is None:
        raise exact.place.error(
            "deriving the source from 'exact' needs the curvature, which a surface from a file "
            "or from arrays does not have. Give 'source' as well, or a level_set formula."
        )
    b = [component.expr for component in velocity or ()]
    measured = variables(diffusion.expr, *b) & set(fields)
    if measured:
        raise exact.place.error(
            f"deriving the source from 'exact' needs derivatives of the field '{min(measured)}', "
            "which are unknown. Give 'source' as well."
        )
    calculus = LevelSets(surface.expr)
    outflow = -calculus.diffusion(diffusion.expr, exact.expr)
    return outflow + calculus.transport(b, exact.expr) if b else outflow
