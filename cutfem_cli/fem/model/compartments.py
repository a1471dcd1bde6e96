"""From a problem's species to their compartments, and their first state."""

import numpy as np

from cutfem_kernels.jit import Array

from ...config.problem import SURFACE, Equation, Method, Problem, is_zero
from ...linalg.shared_rows import SharedRows
from ...linalg.sparse import Sparse
from ...stepping.layout import Layout
from ..assembly import whole_cubes
from ..assembly.assembler import Assembler
from ..assembly.integrals import Integrals
from ..forms import bilinear
from ..forms.data import SurfaceData
from ..forms.nodes import Nodes
from ..forms.stabilization import ghost_term, mass_penalty
from ..forms.terms import Term, gradient
from ..spaces.measures import BAND
from ..spaces.regions import Regions
from ..spaces.space import Space
from . import species_edges, starting
from .bulk_sources import split_off_sources
from .compartment import Compartment, Rows
from .coupling import varies_in_space
from .integrated_rates import IntegratedKinetics
from .kinetics import Kinetics, NodalKinetics
from .sources import forced_flux, forced_rates
from .transport import Transport

_SPECK_PENALTY = 0.01
_GHOST_MASS = 0.001


def compartments_of(
    regions: Regions, data: SurfaceData, problem: Problem, method: Method
) -> tuple[list[Compartment], Array]:
    """The surface's comes last. The state has only guesses for the algebraic species.

    On a surface that has moved, the state is zero.
    """
    equation = problem.equation
    names = list(equation.species)
    species = list(equation.species.values())
    layout = Layout.of(regions.space(each.region).size for each in species)
    rates = dict(zip(names, forced_rates(equation, data.surface, data.fields), strict=True))
    start = np.zeros(layout.parts[-1].stop)
    found: list[Compartment] = []

    for region in *equation.bulks, SURFACE:
        space = regions.space(region)
        own = [k for k, each in enumerate(species) if each.region == region]
        others = [k for k in range(len(names)) if k not in own and region == SURFACE]
        rows = Rows(layout, own, {k: regions.bulks[species[k].region].traces for k in others})
        local = [names[k] for k in rows.species]
        nodes = Nodes(space, data if region == SURFACE else data.in_bulk(), local, len(own))
        seed = problem.time.seed if problem.time else 0
        for k in own if data.time == 0 else ():
            start[layout.parts[k]] = starting.initial_values(nodes, species[k], seed, k)

        assembler = Assembler(space)
        mass = definite_mass_matrix(space, assembler)
        own_rates = [rates[names[k]] for k in own]
        formulas = [species[k].rate for k in own]
        kinetics: Kinetics
        if region != SURFACE:
            bulk = regions.bulks[region]
            conditions = species_edges.on_surface(bulk, nodes, equation)
            left, sources = split_off_sources(bulk, nodes.data, equation, local, own_rates)
            if varies_in_space(equation, region):
                kinetics = IntegratedKinetics(nodes, left, formulas, sources)
            else:
                kinetics = NodalKinetics(nodes, left, formulas, mass, sources)
        else:
            conditions = species_edges.on_edge(nodes, problem)
            fluxes = [forced_flux(equation, names[k]) for k in others]
            formulas += [species[k].flux or species[k].exact or species[k].rate for k in others]
            if others:
                immobile = [row for row, name in enumerate(nodes.own) if _stays(equation, name)]
                kinetics = IntegratedKinetics(nodes, own_rates + fluxes, formulas, None, immobile)
            else:
                kinetics = NodalKinetics(nodes, own_rates, formulas, mass)

        integrals = Integrals(
            space, mass @ np.ones(space.size) if space.mesh.is_bulk or space.moves else None
        )
        with np.errstate(all="ignore"):  # what is not finite at the start is refused later
            transport = Transport(
                nodes, integrals, equation, conditions, method, rows.of(start), assembler
            )
        capacities = starting.capacities(nodes, [species[k] for k in own])
        held = [_held_by_bulk(found, k) / space.mesh.area for k in others]
        found.append(
            Compartment(rows, nodes, integrals, mass, capacities, held, kinetics, transport)
        )
    return found, start


def _stays(equation: Equation, name: str) -> bool:
    """No flow moves this species, and no gradient of a species on the surface."""
    diffusions = equation.diffusions_of(name)
    on_surface = [diffusions[other] for other in equation.names_in(SURFACE) if other in diffusions]
    return all(map(is_zero, on_surface)) and not equation.velocity_of(name)


def _held_by_bulk(bulks: list[Compartment], species: int) -> float:
    """∫κ"""
    (bulk,) = (each for each in bulks if species in each.rows.own)
    capacity = bulk.capacities[bulk.rows.own.index(species)].mean()
    return float(capacity * bulk.integrals.areas.sum())


def definite_mass_matrix(space: Space, assembler: Assembler) -> Sparse | SharedRows:
    """(v, w)_Kh + 0.03·h/k²·(n_h·∇v, n_h·∇w)_Th

    The first term alone is singular. The second is zero for w = 1, so it changes no mass. At an
    edge or a crease, an element may hold too little of Γ_h for both. So there is also
    0.01·h·(h/ℓ)^(k−1)·(∇v, ∇w)_Th on a surface that may have those.

    In a bulk it is (v, w)_Ωh + 0.001·h³·(n_F·[∇v], n_F·[∇w]) on the faces beside the band.
    """
    h = space.grid.h
    terms = [bilinear.mass()]
    if space.mesh.is_bulk:
        terms.append(ghost_term(1.0, _GHOST_MASS * h**3 / space.order**2, space.mesh))
    else:
        terms.append(mass_penalty(space))
    if space.mesh.fragments is not None:
        penalty = _SPECK_PENALTY * h * min(h / space.mesh.radius, 1.0) ** (space.order - 1)
        terms.append(Term(penalty, gradient, gradient, over=BAND))
    return whole_cubes.completed(space, terms, assembler.matrix(terms))
