"""The state in which no species changes."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from cutfem_kernels.jit import Array

from ...config.problem import Equation, SolverSpec, entries_of
from ...formulas.graph import variables
from ...linalg.solver import Outcome
from ...runtime.errors import ComputationError
from ...stepping.newton import NEARBY, Root, Steps, find_root, is_isolated
from .balance import Balance, some_states
from .coupling import is_linear
from .dwarfed import dwarfed_species, dwarfed_warnings
from .dynamics import Dynamics
from .imbalance import check_sources
from .linear_theory import LinearTheory
from .totals import Totals

# Newton's own step, over the time of the slowest process
_LONGEST_IF_REGULAR = 1e12
_LONGEST = 1e7
_LONGEST_IF_DELICATE = 1e4
_STIFFEST = 1e13  # that step over the time of the fastest process on the grid
_SAME_PATTERN = 0.05  # of a species' range
_LAGGED = 20  # steps
_LEAD_IN = 20  # time steps, each of which doubles the fastest mode

_DRIFTS = (
    "this state is only nearly steady, and may go on changing slowly, as when a pattern drifts "
    "over the grid on a symmetric surface. See the residual, and 'cutfem evolve'."
)
_BY_TIME_STEPS = (
    "Newton's method cannot tell which steady state 'initial' leads to, so time steps were taken "
    "until the species stood still. Those add a relative error of about 1e-4."
)
_ONE_OF_MANY = (
    "this is one of a family of steady states, and 'initial' may lead to another. "
    "'cutfem evolve' shows where the species go."
)
_NOT_REACHED = "time steps from 'initial' do not lead to this steady state, so it may be unstable."

Settle = Callable[[float, float], Array | None]
"""Takes time steps from the start until they stand still, as `stepping.settling` does."""


@dataclass(frozen=True)
class Steady:
    state: Array
    residuals: list[float]
    """Relative ones: at the start, and after each step."""
    vanishing: list[int]
    """The species that are zero, as far as the iteration can tell."""
    linear_solver: Outcome | None
    """Its last one, with the most iterations that it took in any step."""
    warnings: list[str]


def steady_state(
    dynamics: Dynamics,
    theory: LinearTheory,
    equation: Equation,
    start: Array,
    spec: SolverSpec,
    settle: Settle,
) -> Steady:
    """The totals that the equations conserve are those of `start`."""
    layout = dynamics.layout
    linear = is_linear(equation)
    species = [k for k in range(len(layout)) if k not in dynamics.potentials]
    conserved = dynamics.totals_kept(
        species, [start] if linear else some_states(dynamics, start), 0.0
    )
    totals = conserved.joined(dynamics.free_means)
    balance = Balance(dynamics, theory, range(len(layout)), start, totals, spec, linear)
    manufactured = any(each.exact for each in equation.species.values())
    warnings = [] if manufactured else check_sources(dynamics, equation, conserved, start)

    steps = _steps(dynamics, theory, balance, start, any_root=manufactured)
    may_lag = _has_held_nonlinear_diffusion(dynamics, equation)
    search = _Search(balance, theory, start, steps, spec.tolerance, conserved, settle, may_lag)
    root, doubts = search.run()
    first = layout.largest(start)
    sizes = np.maximum(first, layout.largest(root.state))
    dwarfed = dwarfed_species(dynamics, root.state, 0.0, first, sizes, steps.slowest)
    if not linear and not first[dwarfed].all():
        steps = dataclasses.replace(steps, own_scale=tuple(dwarfed))
        root, doubts = dataclasses.replace(search, steps=steps).run()
    if not balance.linearized.is_exact or _BY_TIME_STEPS in doubts:
        doubts += dwarfed_warnings(list(equation.species), dwarfed, sizes)
    of_transport = [each.transport(each.rows.of(start), 0.0) for each in dynamics.compartments]
    terms = balance.inertia(start) / steps.slowest, *of_transport
    residuals = root.relative_residuals(max(float(np.linalg.norm(each)) for each in terms))
    if not root.converged:
        raise _failure(root, residuals[-1], balance.fault)

    if not manufactured and (growth := theory.uniform_growth(root.state, 0.0)):
        verdict = "may be unstable" if equation.bulks else "unstable"
        doubts.append(
            f"this steady state is nearly uniform, and by linear theory {verdict}, with a rate "
            f"of about {growth:.2g}. 'cutfem evolve' shows where a disturbance leads."
        )
    sizes = layout.largest(root.state)
    is_dwarfed = np.isin(np.arange(len(layout)), dwarfed)
    vanishing = np.flatnonzero(sizes <= 1e-7 * first + 1e-11 * sizes.max() * ~is_dwarfed)
    outcomes = balance.linearized.outcomes
    last = (
        dataclasses.replace(outcomes[-1], iterations=balance.most_iterations) if outcomes else None
    )
    return Steady(root.state, residuals, vanishing.tolist(), last, warnings + doubts)


def _has_held_nonlinear_diffusion(dynamics: Dynamics, equation: Equation) -> bool:
    """Then time steps would have to take a front from the edge's values through every cell."""
    names = set(equation.species)
    if any(len(equation.diffusions_of(name)) > 1 for name in names):
        return False
    return any(
        names & variables(*entries_of(species.diffusion))
        and movement.operator.coefficients.boundary.pieces_with_values().any()
        for species, movement in zip(equation.species.values(), dynamics.movements, strict=True)
    )


def _steps(
    dynamics: Dynamics, theory: LinearTheory, balance: Balance, start: Array, any_root: bool
) -> Steps:
    """The longer Newton's step, the less a matrix tells of what the equations conserve."""
    slowest, fastest = theory.slowest_and_fastest(start)
    longest = _LONGEST_IF_REGULAR if balance.is_linear else _LONGEST
    if len(balance.linearized.totals) or balance.has_immobile_species:
        mesh = dynamics.compartments[0].nodes.space.mesh
        stiffness = fastest / slowest * (mesh.radius / mesh.grid.spacing) ** 2
        most = _LONGEST if balance.linearized.is_exact else _LONGEST_IF_DELICATE
        longest = min(max(_STIFFEST / stiffness, _LONGEST_IF_DELICATE), most)
    first = 0.0 if dynamics.algebraic.all() else 1 / fastest
    return Steps(first, 1 / slowest, longest / slowest, any_root)


@dataclass(frozen=True)
class _Search:
    """Newton's method, and what is tried where its answer is not the one that time leads to."""

    balance: Balance
    theory: LinearTheory
    start: Array
    steps: Steps
    tolerance: float
    conserved: Totals
    settle: Settle
    may_lag: bool

    def run(self) -> tuple[Root, list[str]]:
        """Also returns what to warn of."""
        root = self._root(lagged=_LAGGED) if self.may_lag else None
        if root is None or not root.converged:
            root = self._root()
        is_as_asked = root.converged and (self.steps.any_root or not root.residuals[0])
        if is_as_asked or not self.steps.first:
            return root, []
        root = self._rather_stable(root) if root.converged else self._kept_above_zero(root)
        if root.converged and self._is_isolated(root):
            return root, []
        if root.at_rest and self._same_pattern(root.at_rest.state, root.state):
            return dataclasses.replace(root.at_rest, converged=True), [_DRIFTS]

        settled = self.settle(self.steps.first, self.steps.slowest)
        if settled is not None:
            residual = float(np.linalg.norm(self.balance.force(settled)))
            return Root(settled, [*root.residuals, residual], converged=True), [_BY_TIME_STEPS]
        if root.converged:
            return root, [_ONE_OF_MANY]
        damped = self._root(first=0.0)
        if damped.converged and self._is_isolated(damped):
            return damped, [_NOT_REACHED]
        return root, []

    def _root(self, **changes: object) -> Root:
        steps = dataclasses.replace(self.steps, **changes)  # type: ignore[arg-type]
        return find_root(self.balance, self.start, steps, self.tolerance)

    def _is_isolated(self, root: Root) -> bool:
        """For linear equations, a long step leads where time does in any case."""
        return self.balance.is_linear or is_isolated(self.balance, root.state, self.start)

    def _rather_stable(self, root: Root) -> Root:
        """If Newton's method has jumped to an unstable state, give the instability time to grow."""
        growth = self.theory.uniform_growth(root.state, 0.0)
        largest = self.balance.layout.largest
        if not growth or (largest(root.state - self.start) <= NEARBY * largest(root.state)).all():
            return root
        other = self._root(first=0.5 / growth, lead_in=_LEAD_IN)
        if other.converged:
            return other
        self.balance.linearize(root.state, self.steps.longest)
        return root

    def _kept_above_zero(self, failed: Root) -> Root:
        """The grid's ripples take a concentration below zero, from where its rate may run away."""
        layout = self.balance.layout
        pools = self.conserved.pools
        in_totals = {k for members, _ in self.conserved.rows() for k in pools.species[members]}
        pairs = zip(layout.split(self.start), layout.split(failed.state), strict=True)
        fallen = tuple(
            k
            for k, (first, last) in enumerate(pairs)
            if first.min() >= 0 and last.min() < -first.max()
            if k not in in_totals and not self.balance.algebraic[k]
        )
        other = self._root(not_negative=fallen) if fallen else failed
        return other if other.converged else failed

    def _same_pattern(self, one: Array, other: Array) -> bool:
        """Whether the species take the same values as often in both states, wherever that is."""
        shares = np.linspace(0.05, 0.95, 10)
        layout = self.balance.layout
        first, second = (
            np.array([np.quantile(u, shares) for u in layout.split(state)])[~self.balance.algebraic]
            for state in (one, other)
        )
        allowed = _SAME_PATTERN * (np.ptp(first, axis=1) + 0.01 * np.abs(first).max(axis=1))
        return bool((np.abs(first - second).max(axis=1) < allowed).all())


def _failure(root: Root, residual: float, fault: str | None) -> ComputationError:
    on_the_way = f"On the way, {fault} " if fault else ""
    return ComputationError(
        f"Newton's method found no steady state: the residual is {residual:.2e} after "
        f"{len(root.residuals) - 1} steps, with values up to {np.abs(root.state).max():.3g}. "
        f"{on_the_way}There may be none. Start from an 'initial' that is closer to one, or see "
        "with 'cutfem evolve' where the species go. If they make a pattern, try "
        "'method.stabilization: normal_gradient'."
    )
