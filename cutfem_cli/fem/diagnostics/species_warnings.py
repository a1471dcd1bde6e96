"""What may make the answer for a system of species other than was meant."""

import numpy as np

from cutfem_kernels.jit import Array

from ...config.specs import Equation, SolverSpec, is_zero
from ...runtime.notices import Kind, Notice, of_kind
from ..forms.conditions import Value
from ..model.imbalance import mean_notices
from ..model.meetings import partial_rates
from ..model.model import Model
from .method_warnings import method_warnings, undamped_transport, unkept_mass

_MISSED = 0.1  # of a species' size: a larger gap from its value on the edge gets a warning
_GONE = 1e-6  # of a species' first size: the least that its size counts as


def at_the_start(model: Model, spec: SolverSpec, is_steady: bool) -> list[str]:
    warnings = [text for operator in model.operators for text in method_warnings(operator)]
    warnings += [text for operator in model.operators for text in unkept_mass(operator)]
    dimension = model.surface.space.grid.dimension
    warnings += _doubtful_species(model.equations.equation, dimension)
    warnings += partial_rates(model.equations, model.regions)
    is_plain = all(group.is_plain for group in model.equations.groups)
    if model.equations.is_mixed or (is_plain and not is_steady):
        return warnings
    subject = "species with coupled or changing transport"
    subject = "for a steady state, species" if is_steady else subject
    unused = f"so solver.kind: {spec.kind} is not used."
    if spec.kind in ("jacobi", "ilu"):
        warnings.append(Notice(Kind.UNUSED, f"{subject} are factorized or get multigrid, {unused}"))
    elif spec.kind == "multigrid" and any(
        each.coefficients.convection_dominated for each in model.operators
    ):
        text = f"{subject} are factorized where a flow dominates, {unused}"
        warnings.append(Notice(Kind.UNUSED, text))
    return warnings


def at_the_end(model: Model, state: Array, time: float) -> list[str]:
    """About the state that a computation ends with."""
    unresolved = _missed_values(model, state, time)
    return mean_notices(model, state, time) + of_kind(Kind.UNRESOLVED, unresolved)


def at_rest(model: Model, state: Array) -> list[str]:
    """The warnings about a steady state, which include those `at_the_end`."""
    dampings = np.zeros(len(model.names))
    for each in model.rate_jacobians(state, 0.0):
        dampings[each.species] += np.abs(each.diagonal).mean(axis=1)
    pairs = zip(model.operators, dampings, strict=True)
    warnings = [
        text for op, damping in pairs for text in undamped_transport(op.coefficients, damping)
    ]
    return of_kind(Kind.METHOD, warnings) + at_the_end(model, state, 0.0)


def _doubtful_species(equation: Equation, dimension: int) -> list[str]:
    warnings = []
    for name, species in equation.species.items():
        flows = bool(equation.velocity_of(name))
        if species.is_algebraic and species.velocity is None and flows:
            warnings.append(
                f"{name} has no capacity, and the equation's velocity carries it too. If it is a "
                f"potential, give it 'velocity: {[0] * dimension}'."
            )
        moves = flows or species.cross_diffusion or not is_zero(species.diffusion)
        if not (moves or all(map(is_zero, species.flux.values()))):
            warnings.append(
                f"{name} does not move in its bulk, so its flux acts on a layer of about one cell, "
                "whatever the grid. Give it a diffusion, or let it live on the surface."
            )
    return warnings


def _missed_values(model: Model, state: Array, time: float) -> list[str]:
    """Nitsche's method gives way where a bulk has a layer that is thinner than a cell."""
    layout = model.layout
    sizes = layout.largest(state) + _GONE * layout.largest(model.start)
    warnings = []
    for k, (name, u) in enumerate(model.functions(state).items()):
        operator = model.operators[k]
        if not operator.space.mesh.is_bulk or operator.coefficients.convection:
            continue
        for condition in operator.coefficients.boundary.conditions:
            assert isinstance(condition, Value)
            points = condition.part.measure.points
            given = condition.given(time)
            gap = np.average(np.abs(points.interpolate(u) - given), weights=points.weights)
            if gap > _MISSED * max(np.abs(given).max(), sizes[k]):
                warnings.append(
                    f"in the last state, {name} misses its value by {gap:.2g} on average, "
                    "as its layer at the surface is thinner than a cell. Use more cells."
                )
    return warnings
