"""The numbers that a summary has for a state: masses, ranges and errors."""

from collections.abc import Sequence

import numpy as np

from cutfem_kernels.jit import Array

from ...config.names import at_time
from ...formulas.parser import Formula
from ..forms.data import SurfaceData
from ..model.model import Model
from ..model.stationary import Solution
from . import norms

ERROR_KEYS = ("l2_error", "h1_error", "h1_seminorm_error", "energy_error")

Measurements = dict[str, dict[str, float | None]]
"""For each species its `mass`, `min`, `max`, `l2_error` and `h1_error`."""


def measure(model: Model, state: Array, time: float) -> Measurements:
    """The range is that on Γ_h, or in the bulk. With no `exact`, errors are None."""
    found: Measurements = {}
    for each in model.variables:
        u = state[each.part]
        compartment, integrals = each.compartment, each.integrals
        values = values_on(model, compartment.name, u)
        found[each.name] = {
            "mass": float((integrals.of_basis * u).sum()),
            "min": float(values.min()),
            "max": float(values.max()),
            "l2_error": None,
            "h1_error": None,
        }
        if exact := model.equations.species[each.name].exact:
            data, expr = compartment.data, at_time(exact.expr, time)
            if each.name in model.equations.potentials:
                # Where the mean of a potential is free, it is given that of `exact`.
                shifts = integrals.means(data.scalar(exact, expr)) - integrals.means_of_function(u)
                is_free = model.transport[each.number, each.number].conserving
                u = u + compartment.space.pieces.spread(is_free * shifts)
            (errors,) = norms.errors(compartment.space, [u], data.with_gradient(exact, expr))
            found[each.name] |= {"l2_error": errors.l2, "h1_error": errors.h1}
    return found


def values_on(model: Model, region: str, u: Array) -> Array:
    """Of a function of this region: at the vertices of Γ_h, and at the nodes within any bulk."""
    bulk = model.regions.bulks.get(region)
    if bulk is None:
        return model.compartments[region].tessellation.values(u)
    on_borders = [
        model.compartments[each.name].tessellation.values(u[each.traces[region]])
        for each in bulk.borders
    ]
    return np.concatenate([*on_borders, u[bulk.within]])


def measure_errors(
    solutions: Sequence[Solution], data: SurfaceData, exact: Formula | None
) -> list[dict[str, float | None]]:
    """The ERROR_KEYS of solutions on one space, with the same coefficients."""
    if exact is None:
        return [dict.fromkeys(ERROR_KEYS) for _ in solutions]
    space = solutions[0].operator.space
    reference = data.with_gradient(exact)
    functions = _with_means_of(exact, solutions, data)
    found = []
    for solution, u, errors in zip(
        solutions, functions, norms.errors(space, functions, reference), strict=True
    ):
        energy = None
        if data.extension == "closest_point":  # off Γ, only then is `exact` what u_h approximates
            energy = norms.energy_error(space, solution.operator.energy_terms(), u, reference)
        values = errors.l2, errors.h1, errors.h1_seminorm, energy
        found.append(dict(zip(ERROR_KEYS, values, strict=True)))
    return found


def _with_means_of(exact: Formula, solutions: Sequence[Solution], data: SurfaceData) -> list[Array]:
    """Of all solutions of each discrete problem, the one that has the means of `exact`."""
    operator = solutions[0].operator
    if not operator.coefficients.conserving.any():
        return [solution.u for solution in solutions]
    integrals = operator.coefficients.integrals
    means = integrals.means(data.scalar(exact))
    shifts = [means - integrals.means_of_function(solution.u) for solution in solutions]
    return [
        solution.u + operator.space.pieces.spread(shift) * solution.steady_density
        for solution, shift in zip(solutions, shifts, strict=True)
    ]
