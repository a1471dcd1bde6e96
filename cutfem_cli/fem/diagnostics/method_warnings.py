"""Where the settings of a method cost accuracy."""

import numpy as np

from ...config.problem import Method
from ...runtime.notices import Kind, of_kind
from ..forms.conditions import Value
from ..forms.stabilization import default_tau, stabilization_of, strength
from ..operators.coefficients import Coefficients
from ..operators.operator import Operator

# Multiples of the τ that suits the diffusion, from which the form may be swamped
_SMEARING_TAU = 4
_STIFFENING_TAU = 50
_NOTICEABLE = 0.05  # added diffusion, of the true one
_NOTICEABLE_DAMPING = 0.02


def method_warnings(operator: Operator) -> list[str]:
    if operator.space.mesh.is_bulk:
        return of_kind(Kind.UNRESOLVED, _unresolved_layer(operator.coefficients))
    if operator.coefficients.diffusion.number == 0:
        return of_kind(Kind.METHOD, _without_diffusion(operator.method))
    return of_kind(Kind.METHOD, _swamping(operator) + _limited_order(operator.method))


def stationary_warnings(operator: Operator) -> list[str]:
    coefficients = operator.coefficients
    warnings = method_warnings(operator)
    if coefficients.convection_dominated:
        reaction = coefficients.integrals.means(coefficients.reaction.then(np.abs)).min()
        warnings += of_kind(Kind.METHOD, undamped_transport(coefficients, reaction))
    return warnings


def undamped_transport(coefficients: Coefficients, reaction: float) -> list[str]:
    """What does not flow away is damped by diffusion and reaction, and by the penalty too."""
    if coefficients.convection is None or not coefficients.convection.dominates:
        return []
    diffusion = abs(coefficients.diffusion.mean) / coefficients.integrals.space.mesh.radius**2
    damping = diffusion + reaction
    if not damping:
        if not coefficients.conserving.any():
            return []
        return [
            "nothing but the stabilization of transport mixes the streamlines, so the steady state "
            "is that of a very small diffusion. Without one, each streamline keeps its own amount."
        ]
    share = coefficients.convection.damping() / damping
    if share <= _NOTICEABLE_DAMPING:
        return []
    return [
        f"the stabilization of transport damps smooth functions {share:.2g} times as much as "
        "diffusion and reaction do, so the steady state may be off by as large a share. "
        "Use more cells."
    ]


def _unresolved_layer(coefficients: Coefficients) -> list[str]:
    """Where a flow leaves a bulk through a value, u falls to that value in a layer."""
    convection = coefficients.convection
    values = [each for each in coefficients.boundary.conditions if isinstance(each, Value)]
    if not (values and convection) or coefficients.diffusion.number == 0:
        return []
    edge = values[0].part.measure
    outflow = (np.asarray(convection.flow.velocity.at(edge.points)) * edge.conormals).sum(axis=0)
    leaves = outflow > 0.5 * convection.flow.speeds[edge.elements]
    if not (leaves & (convection.dominance[edge.elements] > 0)).any():
        return []
    return [
        "the flow leaves the bulk where it has a value, through a layer that is thinner than a "
        "cell. Unless it brings that value, the solution overshoots there. Use more cells."
    ]


def _without_diffusion(method: Method) -> list[str]:
    if not method.tau:
        return []
    return [
        f"a species flows with no diffusion, and τ = {method.tau:g} smooths it as if it had some. "
        "Leave out method.tau: transport has a stabilization of its own."
    ]


def _swamping(operator: Operator) -> list[str]:
    """A given τ is the same everywhere. The harmonic mean tells how small the diffusion gets."""
    method = operator.method
    mesh = operator.space.mesh
    if not method.tau or operator.tau_per_diffusion is not None:
        return []
    harmonic_mean = operator.coefficients.diffusion.harmonic_mean
    default = default_tau(method, mesh, abs(operator.coefficients.diffusion.mean))
    suitable = default_tau(method, mesh, abs(harmonic_mean))

    if stabilization_of(method).adds_diffusion:
        added = strength(method, mesh) * mesh.volume / mesh.area
        swamps = added > _NOTICEABLE * harmonic_mean and method.tau > _SMEARING_TAU * suitable
    else:
        swamps = method.tau > _STIFFENING_TAU * suitable
    if not swamps:
        return []
    if method.tau > _SMEARING_TAU * default:
        return [
            f"τ = {method.tau:g} swamps the form on a surface of this size, and the solution will "
            f"be too smooth. τ has units: the default here is {default:.3g}. "
            "Leave out method.tau to use it."
        ]
    return [
        f"τ = {method.tau:.3g} swamps the form where the diffusion is small, and the solution will "
        "be too smooth there. Leave out method.tau: the default follows the diffusion."
    ]


def _limited_order(method: Method) -> list[str]:
    entry = stabilization_of(method)
    least_power = entry.least_h_power(method.order) if entry.least_h_power else entry.h_power
    found = []
    if method.tau and method.h_power < least_power:
        found.append(
            f"{method.stabilization} stabilization with h_power {method.h_power:g} limits the "
            f"order of convergence at order {method.order}. Use h_power {least_power:g}, "
            "or normal_gradient with its defaults."
        )
    if method.order > 1 and not (method.tau and entry.suits_high_orders):
        cause = f"{method.stabilization} stabilization"
        if not method.tau:
            cause = "the rounding errors of an unstabilized method"
        found.append(
            f"{cause} may limit the order of convergence at order {method.order}. "
            "Use normal_gradient stabilization."
        )
    return found
