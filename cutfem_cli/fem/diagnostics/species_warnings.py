"""What may make the answer for a system of species other than was meant."""

import functools
from collections.abc import Sequence

import numpy as np

from cutfem_kernels.jit import Array

from ...config.problem import Equation, is_zero
from ..forms.conditions import Value
from ..model.dynamics import Dynamics

_UNRESOLVED = 0.75  # of a species' range, within one element
_NOTICEABLE_RANGE = 0.05  # of its size
_MISSED = 0.1  # of its size
_GONE = 1e-6  # of its first size


def doubtful_species(equation: Equation, dimension: int) -> list[str]:
    warnings = []
    for name, species in equation.species.items():
        flows = bool(equation.velocity_of(name))
        if species.is_algebraic and species.velocity is None and flows:
            warnings.append(
                f"{name} has no capacity, and the equation's velocity carries it too. If it is a "
                f"potential, give it 'velocity: {[0] * dimension}'."
            )
        moves = flows or species.cross_diffusion or not is_zero(species.diffusion)
        if species.flux and not is_zero(species.flux) and not moves:
            warnings.append(
                f"{name} does not move in its bulk, so its flux acts on a layer of about one cell, "
                "whatever the grid. Give it a diffusion, or let it live on the surface."
            )
    return warnings


def unresolved_fronts(dynamics: Dynamics, names: Sequence[str], state: Array) -> list[str]:
    """Equations that sharpen their own solution may outrun any grid."""
    for k, u in enumerate(dynamics.layout.split(state)):
        whole = np.ptp(u)
        if dynamics.algebraic[k] or whole < _NOTICEABLE_RANGE * np.abs(u).max():
            continue
        nodes = dynamics.homes[k][0].nodes
        elements = nodes.space.unknowns.elements.unknowns
        values = [u.take(unknowns) for unknowns in elements.T]
        ranges = functools.reduce(np.maximum, values) - functools.reduce(np.minimum, values)
        if ranges.max() > _UNRESOLVED * whole * nodes.space.order:
            where = nodes.text_of(int(elements[ranges.argmax(), 0]))
            return [
                f"in the last state, {names[k]} runs through most of its range within one cell, "
                f"at {where}. The grid does not resolve that: use more cells."
            ]
    return []


def missed_values(
    dynamics: Dynamics, names: Sequence[str], state: Array, time: float, first: Array
) -> list[str]:
    """Nitsche's method gives way where a bulk has a layer that is thinner than a cell."""
    layout = dynamics.layout
    sizes = layout.largest(state) + _GONE * layout.largest(first)
    warnings = []
    for k, u in enumerate(layout.split(state)):
        operator = dynamics.movements[k].operator
        if not operator.space.mesh.is_bulk or operator.coefficients.convection:
            continue
        for condition in operator.coefficients.boundary.conditions:
            assert isinstance(condition, Value)
            points = condition.part.measure.points
            given = condition.given(time)
            gap = np.average(np.abs(points.interpolate(u) - given), weights=points.weights)
            if gap > _MISSED * max(np.abs(given).max(), sizes[k]):
                warnings.append(
                    f"in the last state, {names[k]} misses its value by {gap:.2g} on average, "
                    "as its layer at the surface is thinner than a cell. Use more cells."
                )
    return warnings
