"""The penalties that an operator gets beside its method's stabilization, and those of the mass.

To add one, write a function from a `Setting` to its terms, and list it in PENALTIES. Every command
then has it, and its pattern and its part of the Jacobian follow from the terms. They must be
symmetric, and zero on constants so that they change no mass.
"""

from collections.abc import Callable
from dataclasses import dataclass

from ...config.specs import Method
from ...equations.stabilization import stabilization_of
from ..forms.stabilization import ghost_term, mass_penalty
from ..forms.terms import ElementValues, Term, gradient, normal_derivative, normal_jump
from ..spaces.measures import BAND, FACES
from ..spaces.space import Space
from .coefficients import Coefficients

_NORMAL_GRADIENT = 0.1  # over h: a change across the band then diffuses like a wave of a few cells
_NORMAL_GRADIENT_ON_FACETS = 1.5  # over ℓ, at most
_OVER_THE_GROWTH = 2.0  # how much faster a change across the band is to decay than it may grow
_FLOW_ACROSS_THE_BAND = 0.05
_SPECK_MASS = 0.01
_GHOST_MASS = 0.001


@dataclass(frozen=True)
class Setting:
    """All that a penalty may depend on."""

    space: Space
    coefficients: Coefficients
    method: Method
    makes_patterns: bool
    """The equations that it belongs to may make patterns by themselves."""
    growth: float
    """The fastest rate at which their species may grow, times the capacity. Infinite if unknown."""


def near_the_edge(setting: Setting) -> list[Term]:
    """The ghost penalty, for elements in which an edge leaves only a speck of Γ_h."""
    if setting.space.mesh.is_bulk:  # there it is the stabilization
        return []
    stabilization = stabilization_of(setting.method)
    on_all_edges = bool(stabilization) and not stabilization.holds_specks
    return setting.coefficients.boundary.ghost_terms(on_all_edges)


def normal_gradient(setting: Setting) -> list[Term]:
    """0.1/h·(D·n_h·∇v, n_h·∇w)_Th at most

    Under the full gradient or the face term alone, a change across the band is as slow as a long
    wave. So equations that make patterns would make one across the band too, and a front would
    tilt across it and lose its speed.

    At a crease the term acts on smooth functions, and would cost the rate of convergence. So where
    only the rates amplify, it is just large enough to outweigh their growth, and vanishes with h.
    """
    space, mesh = setting.space, setting.space.mesh
    stabilization = stabilization_of(setting.method)
    if mesh.is_bulk or stabilization.holds_normal_slope or not stabilization:
        return []
    most = _NORMAL_GRADIENT / mesh.grid.h
    least = most if setting.makes_patterns else 0.0
    if not mesh.is_level_set:
        most = min(most, _NORMAL_GRADIENT_ON_FACETS / mesh.radius)
        least = min(least, most * min(mesh.grid.h / mesh.radius, 1.0) ** space.order)
    if not (least or setting.growth):
        return []
    needed = _OVER_THE_GROWTH * setting.growth * mass_penalty(space).scale
    mean = abs(setting.coefficients.diffusion.mean)
    factor = max(needed / mean, least) if needed < most * mean else most
    diffusion = setting.coefficients.diffusion.local
    return [Term(diffusion, normal_derivative, normal_derivative, BAND, factor)]


def against_flow(setting: Setting) -> list[Term]:
    """(θ·γ·h·|b|·n_F·[∇v], n_F·[∇w])_Fh + (θ·γₙ·max|b|·n_h·∇v, n_h·∇w)_Th

    θ is how far the flow dominates an element. A bulk has only the first term, times the spacing.
    """
    convection = setting.coefficients.convection
    if convection is None or not convection.dominates:
        return []
    grid = setting.space.grid
    speeds = convection.flow.speeds
    on_faces = convection.face_penalty * grid.h * speeds * convection.dominance
    if setting.space.mesh.is_bulk:
        return [Term(ElementValues(on_faces * grid.spacing), normal_jump, normal_jump, FACES)]
    in_band = convection.dominance * _FLOW_ACROSS_THE_BAND * speeds.max()
    return [
        Term(ElementValues(on_faces), normal_jump, normal_jump, over=FACES),
        Term(ElementValues(in_band), normal_derivative, normal_derivative, over=BAND),
    ]


PENALTIES: list[Callable[[Setting], list[Term]]] = [near_the_edge, normal_gradient, against_flow]


def of_the_mass(space: Space) -> list[Term]:
    """0.03·h/k²·(n_h·∇v, n_h·∇w)_Th, since (v, w)_Kh alone is singular.

    At an edge or a crease, an element may hold too little of Γ_h for both. So there is also
    0.01·h·(h/ℓ)^(k−1)·(∇v, ∇w)_Th on a surface that may have those.

    In a bulk it is 0.001·h³/k²·(n_F·[∇v], n_F·[∇w]) on the faces beside the band.
    """
    h = space.grid.h
    if space.mesh.is_bulk:
        terms = [ghost_term(1.0, _GHOST_MASS * h**3 / space.order**2, space.mesh)]
    else:
        terms = [mass_penalty(space)]
    if space.mesh.may_have_specks:
        penalty = _SPECK_MASS * h * min(h / space.mesh.radius, 1.0) ** (space.order - 1)
        terms.append(Term(penalty, gradient, gradient, over=BAND))
    return terms
