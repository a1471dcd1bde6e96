"""The stabilizations. All that depends on one is in its entry of STABILIZATIONS."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass

from ...config.problem import UNSTABILIZED, Method
from ...geometry.bulk import BulkMesh
from ...geometry.mesh import ActiveMesh
from ..spaces.measures import BAND, FACES
from ..spaces.space import Space
from .terms import AnyCoefficient, ElementValues, Term, gradient, normal_derivative, normal_jump


@dataclass(frozen=True)
class Stabilization:
    """τ·h^p times the sum of some terms.

    The terms have numbers as coefficients. They must be symmetric and zero on constants, and must
    not all be zero on φ_h. The energy norm, the matrix's pattern and the memory that it needs
    follow from them.
    """

    terms: tuple[Term, ...]
    h_power: float
    """The default p."""
    tau: float
    """The default τ, on a surface with ℓ = 1 and diffusion 1."""
    length_power: int
    """Without h^p, the terms are this power of a length larger than a_h. It gives τ its unit."""
    least_h_power: Callable[[int], float] | None = None
    """By order, the least p that keeps the rate of convergence. By default it is `h_power`."""
    adds_diffusion: bool = False
    """It acts on smooth functions, so a large τ smears them. Others only stiffen the space."""
    suits_high_orders: bool = True
    """It keeps the rates of orders above 1, given a high enough p."""
    holds_specks: bool = False
    """It controls an element that an edge leaves only a speck of Γ_h in."""
    holds_normal_slope: bool = False
    """It gives φ_h·(smooth) as much energy as other rough functions have.

    Multigrid then needs no second hierarchy, and works at high orders too.
    """

    @property
    def couples_neighbours(self) -> bool:
        return any(term.over is FACES for term in self.terms)


STABILIZATIONS = {
    # s_h(v, w) = h·(∇v, ∇w)_Th
    "full_gradient": Stabilization(
        terms=(Term(1.0, gradient, gradient, over=BAND),),
        h_power=1.0,
        tau=0.1,
        length_power=1,
        least_h_power=lambda order: order,
        adds_diffusion=True,
        holds_specks=True,
    ),
    # j_h(v, w) = (n_F·[∇v], n_F·[∇w])_Fh
    "face": Stabilization(
        terms=(Term(1.0, normal_jump, normal_jump, over=FACES),),
        h_power=0.0,
        tau=0.1,
        length_power=0,
        suits_high_orders=False,
        holds_specks=True,
    ),
    # h⁻¹·(n_h·∇v, n_h·∇w)_Th
    "normal_gradient": Stabilization(
        terms=(Term(1.0, normal_derivative, normal_derivative, over=BAND),),
        h_power=-1.0,
        tau=1.0,
        length_power=1,
        holds_normal_slope=True,
    ),
    UNSTABILIZED: Stabilization(terms=(), h_power=0.0, tau=0.0, length_power=0),
}

MASS_PENALTY = 0.03

GHOST = "ghost_penalty"
"""The one stabilization of a bulk: h·(n_F·[∇v], n_F·[∇w]) on the faces beside the band."""


def default_h_powers() -> dict[str, float]:
    """What reading a problem needs to know."""
    return {name: entry.h_power for name, entry in STABILIZATIONS.items()}


def stabilization_of(method: Method) -> Stabilization:
    """With τ = 0, any stabilization is none."""
    name = UNSTABILIZED if method.tau == 0 else method.stabilization
    return STABILIZATIONS["face" if name == GHOST else name]


def in_bulk(method: Method) -> Method:
    """A method's form and stabilization are those of the surface."""
    return dataclasses.replace(method, form="tangential", stabilization=GHOST, h_power=1.0)


def ghost_term(coefficient: AnyCoefficient, factor: float, mesh: ActiveMesh) -> Term:
    """factor·(coefficient·n_F·[∇v], n_F·[∇w]) on the faces beside the band of a bulk."""
    assert isinstance(mesh, BulkMesh)
    beside = ElementValues(mesh.beside_the_band)
    return Term(coefficient, normal_jump, normal_jump, FACES, factor, weight=beside)


def mass_penalty(space: Space, coefficient: AnyCoefficient = 1.0) -> Term:
    """0.03·h/k²·(coefficient·n_h·∇v, n_h·∇w)_Th, which makes a mass matrix on Γ_h definite."""
    factor = MASS_PENALTY * space.grid.h / space.order**2
    return Term(coefficient, normal_derivative, normal_derivative, BAND, factor)


def default_tau(method: Method, mesh: ActiveMesh, diffusion: float) -> float:
    """A τ with the right unit, so that a problem and its scaled copy have the same solution."""
    entry = STABILIZATIONS[method.stabilization]
    tau = entry.tau * diffusion / mesh.radius ** (entry.length_power + method.h_power)
    if entry.adds_diffusion and mesh.fragments is not None:
        # Around what is thinner than a cell, T_h is out of proportion with Γ_h.
        tau *= min(mesh.grid.h * mesh.area / mesh.volume, 1.0)
    return tau


def strength(method: Method, mesh: ActiveMesh) -> float:
    """τ·h^p."""
    assert method.tau is not None
    return method.tau * mesh.grid.h**method.h_power
