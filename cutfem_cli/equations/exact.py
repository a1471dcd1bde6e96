"""The source that makes a given formula the exact solution."""

from collections.abc import Sequence
from dataclasses import dataclass

from ..config.names import TIME, UNKNOWN
from ..config.specs import Equation, Species, entries_of
from ..formulas.calculus import LevelSets, derivatives, dot, gradient
from ..formulas.graph import ONE, ZERO, Expr, remembered, substitute, variable, variables
from ..formulas.parser import Formula
from ..formulas.tensors import applied, projected
from .system import Equations, Site


@dataclass(frozen=True)
class Exact:
    """An exact solution u."""

    formula: Formula
    diffusing: Sequence[tuple[Sequence[Expr], Expr]]
    """What diffuses in its equation: the entries of each D, and the function that it acts on."""


@dataclass(frozen=True)
class Source:
    expr: Expr
    formula: Formula
    """What it comes from, which messages quote."""
    relation: str = ""
    """How messages relate the two, as in "'x/z' gives a source that is Inf"."""


def stationary_source(equations: Equations) -> Source:
    """The given source, or else f = div_Γ(u·b) − div_Γ(D∇_Γu) + c·u for u = `exact`."""
    equation = equations.equation
    if equation.source:
        return Source(equation.source.expr, equation.source)
    exact = equation.exact
    if not exact:
        raise equation.place.error("give 'source' or 'exact', for example 'source: 2*z'.")
    source = forcing(equations, UNKNOWN) + equation.reaction.expr * exact.expr
    return Source(source, exact, "gives a source that")


def species_exact(equation: Equation, name: str, exact: Formula) -> Exact:
    diffusing = [
        (
            [_at_exact(entry, equation, exact) for entry in entries_of(diffusion)],
            _at_exact(variable(other), equation, exact),
        )
        for other, diffusion in equation.diffusions_of(name).items()
    ]
    return Exact(exact, diffusing)


@remembered
def forcing(equations: Equations, name: str) -> Expr:
    """What a species' rate lacks to make its `exact` a solution.

    It is zero if the species has no `exact`. It is also zero if a `speed` moves the surface, since
    the surface is then not known beforehand.
    """
    equation = equations.equation
    species = equation.species[name]
    exact = species.exact
    if not (exact and equations.is_manufactured):
        return ZERO
    exact_rate = _at_exact(species.rate.expr, equation, exact)
    held = _times_capacity(species, exact)
    change = derivatives([held], variable(TIME))[0]
    phi = equations.level_sets.get(species.region)
    if phi and TIME in variables(phi):
        change += LevelSets(phi).carried(held, variable(TIME))
    if species.region in equation.anatomy.surfaces:
        return change + _outflow(equations, name, exact) - exact_rate
    flux = _exact_flux(equation, name, exact)
    _check_derivable(flux, equations, exact)
    outflow = sum((gradient(each)[axis] for axis, each in enumerate(flux)), ZERO)
    return change + outflow - exact_rate


def forcing_at(equations: Equations, name: str, site: Site, normal: Sequence[Expr] | None) -> Expr:
    """What a species' rate or flux at one site lacks to make its `exact` a solution.

    If the species' bulk ends at the site, `normal` is its outward normal there.
    """
    equation = equations.equation
    species = equation.species[name]
    exact = species.exact
    if exact is None or not equations.is_manufactured or equation.value_on(name, site.names):
        return ZERO
    acting = equations.formulas_at(site, name)
    if species.region in site.names:
        lacking = ZERO if acting else _at_exact(species.rate.expr, equation, exact)
        return forcing(equations, name) + lacking
    given = _at_exact(sum((each.expr for each in acting), ZERO), equation, exact)
    if not normal:
        return ZERO - given
    inflow = exact_inflow(equation, name, exact, normal)
    if equations.moves and not species.is_algebraic:  # a flux is that through the moving surface
        inflow += _times_capacity(species, exact) * dot(_motion(equations, exact), normal)
    return inflow - given


def _times_capacity(species: Species, exact: Formula) -> Expr:
    """κ·u, the density of what a species holds."""
    return species.capacity.expr * exact.expr if species.capacity else exact.expr


def _motion(equations: Equations, exact: Formula) -> list[Expr]:
    """The velocity of the surface along its normal."""
    (phi,) = equations.level_sets.values()
    if phi is None:
        raise exact.place.error(
            "deriving the flux from 'exact' needs the speed of the surface, which a film does not "
            "have as a formula. Give 'initial' in its place, or a level_set."
        )
    slope = gradient(phi)
    factor = ZERO - derivatives([phi], variable(TIME))[0] / dot(slope, slope)
    return [factor * each for each in slope]


def exact_inflow(equation: Equation, name: str, exact: Formula, normal: Sequence[Expr]) -> Expr:
    """The flux of `exact` into a bulk, through a boundary with this outward normal."""
    return -dot(_exact_flux(equation, name, exact), normal)


def _exact_flux(equation: Equation, name: str, exact: Formula) -> list[Expr]:
    """u·b − Σ D∇u, in a bulk."""
    flux = [exact.expr * each for each in _exact_velocity(equation, name, exact)] or [ZERO] * 3
    for entries, u in species_exact(equation, name, exact).diffusing:
        flux = [a - b for a, b in zip(flux, applied(entries, gradient(u)), strict=True)]
    return flux


def _exact_velocity(equation: Equation, name: str, exact: Formula) -> list[Expr]:
    return [_at_exact(each.expr, equation, exact) for each in equation.velocity_of(name) or ()]


def _check_derivable(coefficients: Sequence[Expr], equations: Equations, exact: Formula) -> None:
    if measured := variables(*coefficients) & equations.fields:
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


def _outflow(equations: Equations, name: str, exact: Formula) -> Expr:
    """div_Γ(u·b) − Σ div_Γ(D∇_Γu), on the level set through each point."""
    velocity = _exact_velocity(equations.equation, name, exact)
    diffusing = species_exact(equations.equation, name, exact).diffusing
    level_set = equations.level_sets.get(equations.species[name].region)
    if level_set is None:
        raise exact.place.error(
            "deriving the source from 'exact' needs the curvature, which a surface from a file "
            "or from arrays does not have. Give 'source' as well, or a level_set formula."
        )
    coefficients = [entry for entries, _ in diffusing for entry in entries]
    _check_derivable([*coefficients, *velocity], equations, exact)
    calculus = LevelSets(level_set)
    outflow = ZERO
    for entries, u in diffusing:
        if len(entries) == 1:
            outflow -= calculus.diffusion(entries[0], u)
        else:
            flux = applied(entries, projected(gradient(u), calculus.normal))
            outflow -= calculus.transport(flux, ONE)
    return outflow + calculus.transport(velocity, exact.expr) if velocity else outflow
