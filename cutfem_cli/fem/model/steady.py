"""The steady state of a model's species, and the values at the start of those with no capacity."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cutfem_kernels.jit import Array

from ...config.specs import SolverSpec
from ...equations.conservation import neutral_levels
from ...equations.system import Subsystem
from ...linalg.solver import Outcome
from ...runtime.errors import ComputationError
from ...stepping.newton import Newton
from ...stepping.steady import Steady, SteadySearch
from .coupled_solver import SteadySolver
from .imbalance import check_sources, even_sources
from .model import Model
from .totals import conserved_totals


@dataclass(frozen=True)
class SteadyState:
    state: Array
    residuals: list[float]
    """Relative ones, of the worst coupled group: at the start, and after each step of Newton's."""
    time_steps: int
    vanishing: list[str]
    """The species that are zero, as far as the search can tell."""
    linear_solver: Outcome | None
    """Its last outcome for the largest group, with the most iterations that it took in any step."""
    notices: list[str]


def steady_state(model: Model, spec: SolverSpec) -> SteadyState:
    """Each coupled group is searched by itself. Its conserved totals are those of the start."""
    state = model.start.copy()
    found, outcomes = [], []
    vanishing: list[str] = []
    for group in model.equations.groups:
        members = model.numbers_of(group.species)
        own = model
        if len(members) < len(model.names):
            own = Model(group, model.compartments, model.method, model.layout.take(state, members))
        steady, outcome = _of_a_group(own, spec)
        model.layout.put(state, members, steady.state)
        vanishing += [
            name for name, is_so in zip(own.names, steady.vanishing, strict=True) if is_so
        ]
        found.append(steady)
        outcomes += [outcome] if outcome else []
    steps = range(max(len(each.residuals) for each in found))
    return SteadyState(
        state=state,
        residuals=[max(each.residuals[: k + 1][-1] for each in found) for k in steps],
        time_steps=sum(each.time_steps for each in found),
        vanishing=vanishing,
        linear_solver=max(outcomes, key=lambda each: each.levels[:1], default=None),
        notices=[notice for each in found for notice in each.notices],
    )


def _of_a_group(model: Model, spec: SolverSpec) -> tuple[Steady, Outcome | None]:
    equations = model.equations
    start = initial_state(model, spec)
    solver = SteadySolver(model, _as_one(model, model.names), spec, start)
    notices = [] if equations.is_manufactured else check_sources(model, solver.totals, start)
    model.even_sources = even_sources(model, solver.totals, start)
    search = SteadySearch(model, solver, start, spec.tolerance)
    steady = None
    if equations.is_manufactured or model.algebraic.all() or _has_one_end(model):
        is_regular = model.is_linear and not (solver.totals or solver.is_nearly_singular)
        is_regular = is_regular and not _may_conserve_more(model)
        steady = search.straight(is_regular, any_root=equations.is_manufactured)
    steady = steady or search.along_the_course()
    steady.notices[:0] = notices
    return steady, solver.outcome


def _has_one_end(model: Model) -> bool:
    """Whether the course of time can end at no other state than the root of Newton's method.

    That is so for linear equations, and by the comparison principle for one species whose rate
    never rises with it, and whose velocity does not depend on it, nor its rate on a pool.
    """
    if model.is_linear:
        return True
    name, *others = model.names
    assert model.behaviour is not None
    if others or model.equations.pools or model.equations.equation.velocity_of(name):
        return False
    return model.behaviour.signs[name].falls_with_itself(name)


def _may_conserve_more(model: Model) -> bool:
    """Whether linear equations may conserve something besides their known totals.

    A coefficient that varies may vanish on a piece. Or the rates vanish for some uniform species in
    closed regions, and what is conserved is no sum with constant weights.
    """
    has_pieces = any(each.space.pieces.count > 1 for each in model.compartments.values())
    if has_pieces and not model.equations.has_only_constant_slopes:
        return True
    closed = [name for k, name in enumerate(model.names) if model.transport[k, k].conserving.any()]
    rates = [rate for name in model.names for rate, _ in model.equations.reactions_of(name)]
    return bool(closed) and len(neutral_levels(rates, closed)) > 0


def _as_one(model: Model, names: Sequence[str]) -> Subsystem:
    return Subsystem(tuple(names), is_plain=False, holds_rates=True, changes=not model.is_linear)


def initial_state(model: Model, spec: SolverSpec) -> Array:
    """Refuses formulas that are not finite at t = 0, and a problem that is ill-posed then."""
    state = consistent(model, spec, model.start, 0.0) if model.algebraic.any() else model.start
    for reactions in model.reactions:
        reactions.check_at_start(state)
    if fault := model.fault(state, 0.0):
        raise model.equations.equation.place.error(f"the problem is ill-posed at t = 0: {fault}")
    return state


def consistent(model: Model, spec: SolverSpec, state: Array, time: float) -> Array:
    """The state, with the algebraic species solved for.

    At the start, one that has no `initial` is sought from 0, or else from 1.
    """
    species = model.equations.species
    names = [name for name, each in species.items() if each.is_algebraic]
    _check_determined(model, names)
    unknown = [
        name
        for name in names
        if not (species[name].initial or species[name].exact or name in model.equations.potentials)
        if state is model.start
    ]
    for value in (0.0, 1.0) if unknown else (0.0,):
        start = state.copy()
        for k in model.numbers_of(unknown):
            start[model.layout.parts[k]] = value
        solver = SteadySolver(model, _as_one(model, names), spec, start)
        root = Newton(model, solver, 1.0, spec.tolerance, time).root(start)
        if root.converged:
            return root.state
    if not np.isfinite(root.residuals[0]).all():  # the caller names the formula
        return start
    raise ComputationError(
        f"Newton's method found no values at t = {time:g} for {', '.join(names)}, with no "
        f"capacity: the residual is {root.residuals[-1].max() / root.residuals[0].max():.2e}. "
        "Check that the equation has a solution, or give an 'initial' as a first guess."
    )


def _check_determined(model: Model, names: list[str]) -> None:
    """Refuse algebraic equations whose total does not depend on the algebraic species."""
    totals = conserved_totals(model, model.numbers_of(names))
    for stocks, weights in totals.rows:
        name = totals.variable_of(stocks[np.abs(weights).argmax()]).name
        raise model.equations.species[name].place.error(
            f"{name} has no capacity, and the equations without one do not determine it. "
            f"Give it a capacity, or a rate that depends on it, such as '… - {name}'."
        )
