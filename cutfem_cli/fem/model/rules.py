"""By which rule each rate of a coupled group enters the model.

| Where | Terms in the species | The others |
|---|---|---|
| A surface with no bulk | At the nodes | At the nodes |
| The same, for a species that is a stationary equation | Integrated | Integrated |
| The contacts of a group in several regions, with the fluxes | Integrated | Integrated |
| The box, and the edge of a surface for a flux that uses the species | Integrated | Integrated |
| A bulk | At the nodes, unless they vary in space | Integrated |

Whatever the rule, a rate keeps the amount of its factors in space: `RegionData.averaged` puts their
projections in their place. A source whose peak may travel has no such factor, and is integrated.
"""

import dataclasses
from collections.abc import Iterator, Mapping

import numpy as np

from ...config.names import TIME
from ...config.specs import Species
from ...equations.exact import Source, forcing_at
from ...equations.features import travelling_terms
from ...equations.separation import separated
from ...equations.signs import Signs
from ...equations.switches import ramps_in
from ...equations.system import Equations, Site
from ...formulas.calculus import derivatives
from ...formulas.graph import ZERO, Expr, split_sum, substitute, variable
from ...formulas.parser import Formula
from ...formulas.tensors import NORMAL
from ..forms.diffusivity import Diffusivity
from ..forms.nodes import StateView
from ..forms.terms import by_element
from .compartment import Compartment, Variable
from .edges import sides_of_the_box
from .integrated_reactions import EdgeReactions, IntegratedReactions
from .reactions import NodalReactions, Rate, Reactions
from .sources import SourceTerm

_BLUR = 5e-4
"""Of a threshold, in an integrated rate. No iteration can put each quadrature point on a ramp, so
that must be wide enough for time steps to enter."""

_VANISHING = 1e-10  # of the rate at which an exact solution changes
_NO_DIFFUSION = 1e-7  # of the strongest, for the weakest


def terms_of_rates(
    group: Equations,
    signs: Signs,
    compartment: Compartment,
    view: StateView,
    variables: Mapping[str, Variable],
    diffusions: Mapping[str, Diffusivity],
) -> tuple[list[Reactions], list[SourceTerm]]:
    """The reactions and the sources of a coupled group in one compartment.

    `diffusions` has each species' own diffusion.
    """
    region, site, is_bulk = compartment.name, compartment.site, compartment.is_bulk
    given = group.rates_at(site)
    living_here = [name for name in given if group.species[name].region in site.names]
    forced = {k: forcing_at(group, k, site, _normal(compartment, group.species[k])) for k in given}
    if not (group.is_mixed or compartment.space.moves):
        forced = {n: _unless_vanishing(forced[n], group.species[n], compartment) for n in forced}
    formulas = {name: _formula_of(group, name, site) for name in given}
    in_space = {*"xyz", *group.fields}
    sources = {}
    is_integrated = group.varies_in_space(region) if is_bulk else group.is_mixed
    if _is_a_stationary_equation(group, compartment, diffusions):
        is_integrated = True
        for name, rate in given.items():
            own = variable(name)
            given[name] = derivatives([rate], own)[0] * own
            sources[name] = substitute(rate, {own: ZERO})
    else:
        for name in living_here:
            reacting, source = split_sum(given[name], group.of_the_state)
            travelling, others = travelling_terms(source, in_space)
            if is_bulk:
                rough, rest = _rough_terms_in_time(others, formulas[name], compartment)
                given[name], sources[name] = reacting + rough, travelling + rest
            elif travelling is not ZERO and _takes_a_load(variables[name], compartment):
                given[name], sources[name] = reacting + others, travelling
    given = {name: compartment.region_data.averaged(given[name], formulas[name]) for name in given}
    source_terms = [
        SourceTerm(variables[name], _source(group, name, expr + forced.pop(name)), group)
        for name, expr in sources.items()
    ]

    exprs = list(given.values())
    if not group.is_linear_at(site):
        exprs = signs.continued(given, _BLUR * is_integrated)
    rates = [
        Rate(variables[name], expr + forced.get(name, ZERO), formulas[name])
        for name, expr in zip(given, exprs, strict=True)
    ]
    reactions: list[Reactions] = []
    if any(rate.expr is not ZERO for rate in rates):
        if is_integrated:
            immobile = [] if is_bulk else list(filter(group.is_immobile, living_here))
            reactions.append(IntegratedReactions(compartment, view, rates, immobile))
        else:
            reactions.append(NodalReactions(compartment, view, rates, ramps_in(given)))
    if is_bulk:
        reactions += _on_the_box(group, signs, compartment, view, variables)
    elif any(map(group.edge_reactions_of, group.species)):
        reactions += _on_the_edge(group, signs, compartment, view, variables)
    return reactions, [each for each in source_terms if not each.is_zero]


def _normal(home: Compartment, species: Species) -> list[Expr] | None:
    """The outward one of its bulk, if that ends at this contact."""
    side = home.contact.sides.get(species.region) if home.contact else None
    return [side * each for each in NORMAL] if side else None


def _takes_a_load(each: Variable, home: Compartment) -> bool:
    """Whether a source of this site can be a `SourceTerm`, which acts on all of a region."""
    return not each.is_pointwise and each.compartment is home


def _on_the_box(
    group: Equations,
    signs: Signs,
    bulk: Compartment,
    view: StateView,
    variables: Mapping[str, Variable],
) -> Iterator[Reactions]:
    """One for each side that has a flux."""
    fluxes = [group.species[name].flux for name in group.equation.names_in(bulk.name)]
    for side, measure in sides_of_the_box(bulk.space, bulk.name, fluxes).items():
        site = Site((side,), bulk.site.seen)
        given = group.rates_at(site)
        exprs = given.values() if group.is_linear_at(site) else signs.continued(given, _BLUR)
        rates = [
            Rate(
                variables[name],
                expr + forcing_at(group, name, site, None),
                dataclasses.replace(_formula_of(group, name, site), expr=given[name]),
            )
            for name, expr in zip(given, exprs, strict=True)
        ]
        yield EdgeReactions(bulk, view, rates, measure)


def _on_the_edge(
    group: Equations,
    signs: Signs,
    surface: Compartment,
    view: StateView,
    variables: Mapping[str, Variable],
) -> Iterator[Reactions]:
    """One for each part of the edge that has such fluxes. All species have the same parts."""
    for conditions in zip(*(surface.conditions[name] for name in group.species), strict=True):
        fluxes: dict[str, Formula] = {}
        for (name, species), condition in zip(group.species.items(), conditions, strict=True):
            fluxes[name] = dataclasses.replace(species.rate, expr=ZERO)
            flux = condition.part.entry.flux if condition.part.entry else None
            if isinstance(flux, Formula) and group.is_a_reaction(flux):
                fluxes[name] = flux
        exprs = signs.continued({name: flux.expr for name, flux in fluxes.items()}, _BLUR)
        rates = [
            Rate(variables[name], expr, fluxes[name])
            for name, expr in zip(fluxes, exprs, strict=True)
        ]
        if any(expr is not ZERO for expr in exprs):
            yield EdgeReactions(surface, view, rates, conditions[0].part.measure)


def _unless_vanishing(forced: Expr, species: Species, home: Compartment) -> Expr:
    """The source for an `exact`, less its terms in time if those are zero at all nodes.

    They are for a true solution, although their formula is not zero off the surface.
    """
    if not species.exact or forced is ZERO:
        return forced
    parts = separated(forced, derivatives([species.exact.expr], variable(TIME))[0])
    if parts is None:
        return forced
    of_source = parts[0]
    factors = [each.get(time, ZERO) for time in of_source if time for each in parts]
    if not factors:
        return forced
    sizes = np.abs(home.nodes.function(factors)(np.empty(0), 0.0)).max(axis=1)
    return of_source.get((), ZERO) if (sizes[::2] <= _VANISHING * sizes[1::2]).all() else forced


def _formula_of(group: Equations, name: str, site: Site) -> Formula:
    """What its rate at this site comes from."""
    species = group.species[name]
    return next(iter(group.formulas_at(site, name)), species.exact or species.rate)


def _rough_terms_in_time(source: Expr, formula: Formula, home: Compartment) -> tuple[Expr, Expr]:
    """Those that would have to be subdivided in every step to be integrated, and the rest."""
    in_time, constant = split_sum(source, [TIME])
    if home.region_data.averaged(in_time, formula) is in_time:
        return ZERO, source
    return in_time, constant


def _source(group: Equations, name: str, expr: Expr) -> Source:
    species = group.species[name]
    return Source(expr, species.exact or species.rate, "gives a source that" * bool(species.exact))


def _is_a_stationary_equation(
    group: Equations, compartment: Compartment, diffusions: Mapping[str, Diffusivity]
) -> bool:
    """Whether the group is one species that could be written as `equation`, with some data.

    It then gets the very same terms. Without data its steady state is zero by either rule, and at
    the nodes its decay is exact.
    """
    name, *others = group.species
    if (
        others
        or group.is_mixed
        or not group.is_linear
        or group.uses_time
        or compartment.space.moves
    ):
        return False
    species = group.species[name]
    data = [substitute(species.rate.expr, {variable(name): ZERO})]
    data += [each.expr for each in group.edge_data_of(name)]
    if not species.exact and all(each is ZERO for each in data):
        return False
    weakest, strongest = (
        by_element(each, compartment.space)
        for each in (diffusions[name].local, diffusions[name].local_strongest)
    )
    return bool(np.all(weakest > _NO_DIFFUSION * strongest))
