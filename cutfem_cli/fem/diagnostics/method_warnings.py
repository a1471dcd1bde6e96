"""Where the settings of a method cost accuracy."""

import dataclasses

import numpy as np

from ...config.problem import Problem
from ...config.specs import Method
from ...equations.stabilization import h_power_of_tau, stabilization_of
from ...runtime.errors import percent, quoted
from ...runtime.notices import Kind, of_kind
from ..forms.conditions import Value
from ..forms.stabilization import default_tau
from ..forms.terms import DerivativeAlong, gradient, tangential_gradient, value
from ..operators.coefficients import Coefficients
from ..operators.operator import Operator
from ..spaces.measures import BAND, DOMAIN, Measure
from . import norms

# Multiples of the τ that suits the diffusion, from which the form may be swamped
_SMEARING_TAU = 4
_STIFFENING_TAU = 50
_SMEARING = 0.4  # added diffusion over (h/ℓ)², about that of the full gradient term at such a τ
_NOTICEABLE = 0.05  # added diffusion, of the true one
_NOTICEABLE_DAMPING = 0.02  # by the penalty of transport, over that by diffusion and reaction
_LEAVING = 0.5  # of the speed: with more across the edge, the flow leaves rather than grazes


def method_warnings(operator: Operator) -> list[str]:
    if operator.space.mesh.is_bulk:
        return of_kind(Kind.UNRESOLVED, _unresolved_layer(operator.coefficients))
    found = about_the_matrix(operator)
    if operator.coefficients.diffusion.number == 0:
        return found + of_kind(Kind.METHOD, _without_diffusion(operator))
    return found + of_kind(Kind.METHOD, _swamping(operator) + _limited_order(operator.method))


def unused_settings(problem: Problem) -> list[str]:
    """Notices about a stabilization of the problem's own: unused parts, and a τ with no unit."""
    own = [method.own for method in problem.methods if method.own]
    found = [note for each in own for note in each.notes]
    equation = problem.equation
    only_in_bulk = equation.bulks and not equation.on_surfaces
    if own and (only_in_bulk or problem.study.region in problem.anatomy.regions):
        found.append(
            f"the stabilization {quoted(own[0].name)} is not used: it is for the surface, and a "
            "bulk has its ghost penalty."
        )
    found += [
        f"the stabilization {quoted(each.stabilization)} is zero at order {each.order}, since all "
        "its terms have higher derivatives."
        for each in problem.methods
        if each.own and not stabilization_of(dataclasses.replace(each, tau=None))
        if any(part.products for part in each.own.parts)
    ]
    about_tau = [
        f"the unit of τ cannot be told from the formulas of {quoted(each.stabilization)}, so its "
        "default suits only a surface of size about 1. Give method.tau."
        for each in problem.methods
        if not (each.has_given_tau or stabilization_of(each).gives_tau_a_unit)
    ]
    unused = of_kind(Kind.UNUSED, dict.fromkeys(found))
    return unused + of_kind(Kind.METHOD, dict.fromkeys(about_tau))


def about_the_matrix(operator: Operator) -> list[str]:
    subject = f"the stabilization {quoted(operator.method.stabilization)}"
    found = []
    if not operator.stabilization.is_symmetric:
        found.append(f"{subject} is not symmetric, and so neither is the matrix.")
    if operator.is_made_indefinite:
        found.append(
            f"{subject} leaves the matrix indefinite, so the method is not stable and its answers "
            "may be far off. Check its signs."
        )
    return of_kind(Kind.METHOD, found)


def unkept_mass(operator: Operator) -> list[str]:
    """A warning if the stabilization changes the mass of a species."""
    if not operator.changes_mass.any():
        return []
    name = quoted(operator.method.stabilization)
    text = f"the stabilization {name} is not zero for v = 1, so the species do not keep their mass."
    return of_kind(Kind.METHOD, [text])


def stationary_warnings(operator: Operator) -> list[str]:
    coefficients = operator.coefficients
    warnings = method_warnings(operator)
    if (coefficients.conserving & ~operator.conserving).any():
        text = (
            f"the stabilization {quoted(operator.method.stabilization)} is not zero on constants. "
            "With no reaction it alone fixes the mean of u, which need not be zero. The errors "
            "leave that constant out."
        )
        warnings += of_kind(Kind.METHOD, [text])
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
    leaves = outflow > _LEAVING * convection.flow.speeds[edge.elements]
    if not (leaves & (convection.dominance[edge.elements] > 0)).any():
        return []
    return [
        "the flow leaves the bulk where it has a value, through a layer that is thinner than a "
        "cell. Unless it brings that value, the solution overshoots there. Use more cells."
    ]


def _without_diffusion(operator: Operator) -> list[str]:
    method = operator.method
    if not operator.stabilization:
        return []
    if not operator.stabilization.is_proportional_to_tau:
        return [
            "a species flows with no diffusion, and the stabilization "
            f"{quoted(method.stabilization)} smooths it as if it had some. Transport has a "
            "stabilization of its own."
        ]
    return [
        f"a species flows with no diffusion, and τ = {method.tau:g} smooths it as if it had some. "
        "Leave out method.tau: transport has a stabilization of its own."
    ]


def _swamping(operator: Operator) -> list[str]:
    """A given τ is the same everywhere. The harmonic mean tells how small the diffusion gets."""
    method = operator.method
    mesh = operator.space.mesh
    if not operator.stabilization or operator.tau_per_diffusion is not None:
        return []
    harmonic_mean = operator.coefficients.diffusion.harmonic_mean
    added = _added_diffusion(operator)
    if operator.stabilization.varies_in_space or not operator.stabilization.is_proportional_to_tau:
        if added <= max(_NOTICEABLE, _SMEARING * (mesh.grid.h / mesh.radius) ** 2) * harmonic_mean:
            return []
        return [
            f"the stabilization {quoted(method.stabilization)} adds "
            f"{percent(added / harmonic_mean)} to the diffusion, and the solution will be too "
            "smooth."
        ]
    assert method.tau is not None
    default = default_tau(method, mesh, abs(operator.coefficients.diffusion.mean))
    suitable = default_tau(method, mesh, abs(harmonic_mean))

    if operator.stabilization.adds_diffusion:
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


def _added_diffusion(operator: Operator) -> float:
    """The mean of what the stabilization adds to D for smooth functions."""
    space = operator.space
    of_slopes = [
        dataclasses.replace(term, trial=value, test=value)
        for term in operator.stabilization_terms()
        if term.trial in (gradient, tangential_gradient)
    ]
    sizes: dict[Measure, float] = {BAND: space.mesh.volume, DOMAIN: space.mesh.area}
    if all(term.over in sizes and term.number is not None for term in of_slopes):
        total = sum((term.number or 0.0) * sizes[term.over] for term in of_slopes)
    else:
        total = (norms.energy(space, of_slopes, np.ones(space.size)) or 0.0) ** 2
    terms = operator.stabilization_terms()
    if along_vectors := [term for term in terms if isinstance(term.trial, DerivativeAlong)]:
        total += sum(
            (norms.energy(space, along_vectors, x) or 0.0) ** 2 for x in space.node_points()
        )
    return total / space.mesh.area


def _limited_order(method: Method) -> list[str]:
    stabilization = stabilization_of(method)
    name = f"{method.stabilization} stabilization"
    name = f"the stabilization {quoted(method.stabilization)}" if method.own else name
    verb = "may limit" if stabilization.varies_in_space else "limits"
    limits = f"{verb} the order of convergence at order {method.order}"
    found = []
    for over, power in stabilization.lacking_powers(h_power_of_tau(method)).items():
        if not method.own:
            found.append(
                f"{name} with h_power {method.h_power:g} {limits}. "
                f"Use h_power {method.h_power + power:g}, or normal_gradient with its defaults."
            )
        else:
            found.append(f"{name} {limits}. Under '{over}', it lacks a factor h^{power:g}.")
    if method.order > 1 and not stabilization.suits_high_orders:
        cause = name if stabilization else "the rounding errors of an unstabilized method"
        advice = "Use normal_gradient stabilization."
        if method.own:
            advice = "A normal derivative under 'band' keeps it."
        found.append(
            f"{cause} may limit the order of convergence at order {method.order}. {advice}"
        )
    return found
