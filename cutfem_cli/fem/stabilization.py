"""The stabilizations. A new one is a function here and a line in STABILIZATIONS."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass

from ..config.problem import Method
from ..geometry.mesh import ActiveMesh
from .forms import FULL, NORMAL, FaceTerm, Term, VolumeTerm, add_gradients


def full_gradient(scale: float) -> Term:
    """s_h(v, w) = h·(∇v, ∇w)_Th, with `scale` for τ·h."""
    return VolumeTerm(lambda p, blocks: add_gradients(p, scale * p.weights, FULL, blocks))


def normal_gradient(scale: float) -> Term:
    """h⁻¹·(n_h·∇v, n_h·∇w)_Th, with `scale` for τ/h."""
    return VolumeTerm(lambda p, blocks: add_gradients(p, scale * p.weights, NORMAL, blocks))


def face(scale: float) -> Term:
    """j_h(v, w) = (n_F·[∇v], n_F·[∇w])_Fh, with `scale` for τ."""
    return FaceTerm(scale)


@dataclass(frozen=True)
class Stabilization:
    term: Callable[[float], Term]
    default: float
    """τ on a surface with ℓ = 1 and diffusion 1."""
    length_power: int
    """Without its power of h, the term is this power of a length larger than a_h."""


H_POWERS = {"full_gradient": 1.0, "face": 0.0, "normal_gradient": -1.0, "none": 0.0}
STABILIZATIONS = {
    "full_gradient": Stabilization(full_gradient, 0.1, 1),
    "face": Stabilization(face, 0.1, 0),
    "normal_gradient": Stabilization(normal_gradient, 1.0, 1),
}


def default_tau(method: Method, mesh: ActiveMesh, diffusion: float) -> float:
    """A τ with the right unit, so that a problem and its scaled copy have the same solution."""
    if method.stabilization not in STABILIZATIONS:
        return 0.0
    kind = STABILIZATIONS[method.stabilization]
    return kind.default * diffusion / mesh.length ** (kind.length_power + method.h_power)


def with_tau(method: Method, mesh: ActiveMesh, diffusion: float) -> Method:
    if method.tau is not None:
        return method
    return dataclasses.replace(method, tau=default_tau(method, mesh, diffusion))


def scale(method: Method, mesh: ActiveMesh) -> float:
    """τ·h^h_power."""
    assert method.tau is not None
    return method.tau * mesh.grid.h**method.h_power


def terms(method: Method, mesh: ActiveMesh) -> list[Term]:
    return [STABILIZATIONS[method.stabilization].term(scale(method, mesh))] if method.tau else []


def method_warnings(
    method: Method, mesh: ActiveMesh, diffusion: float, harmonic: float
) -> list[str]:
    """Where the settings cost accuracy, given the mean and the harmonic mean of the diffusion."""
    found, tau, usual = [], method.tau or 0.0, default_tau(method, mesh, diffusion)
    if method.stabilization == "full_gradient":  # it adds diffusion; the others stiffen the space
        added = scale(method, mesh) * len(mesh.tets) * mesh.grid.spacing**3 / 6 / mesh.area
        swamps = added > 0.05 * harmonic and tau * diffusion > 4 * usual * harmonic
    else:
        swamps = tau * diffusion > 50 * usual * harmonic
    if swamps and tau > 4 * usual:
        found.append(
            f"τ = {tau:g} swamps the form on a surface of this size, and the solution will be too "
            f"smooth. τ has units: the default here is {usual:.3g}. Leave out method.tau to use it."
        )
    elif swamps:
        found.append(
            f"τ = {tau:.3g} swamps the form where the diffusion is small, and the solution will be "
            f"too smooth there. Try method.tau={usual * harmonic / diffusion:.2g}."
        )
    least_power = {"full_gradient": method.order, "face": 0, "normal_gradient": -1}
    if method.tau and method.h_power < least_power[method.stabilization]:
        found.append(
            f"{method.stabilization} stabilization with h_power {method.h_power:g} limits the "
            "order "
            f"of convergence at order {method.order}. Use h_power "
            f"{least_power[method.stabilization]}, or normal_gradient with its defaults."
        )
    if method.order > 1 and (not method.tau or method.stabilization == "face"):
        cause = (
            "face stabilization" if method.tau else "the rounding errors of an unstabilized method"
        )
        found.append(
            f"{cause} may limit the order of convergence at order {method.order}. "
            "Use normal_gradient stabilization."
        )
    return found
