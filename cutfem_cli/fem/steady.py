"""States in which species do not change: of all of them, or of the algebraic ones at the start."""

import dataclasses
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from cutfem_kernels.jit import Array

from ..config.problem import Equation
from ..geometry.grid import round_radius
from ..runtime.errors import ComputationError, percent
from ..stepping.newton import NEARBY, Root, Steps, find_root, is_isolated
from ..stepping.reactions import FASTEST, growth_outruns, per_capacity
from .linear_theory import LinearTheory
from .linearized import Dynamics, Linearized
from .totals import Totals

_FAR_FROM_BALANCE = 0.02, 0.05  # of the sources, on fine grids and on coarse ones
_NOTICEABLE_IMBALANCE = 0.005
_SAME_PATTERN = 0.05  # of a species' range
_ONE_OF_MANY = (
    "this is one of a family of steady states, and 'initial' may lead to another. "
    "'cutfem evolve' shows where the species go."
)
_LEAD_IN = 20  # time steps, each of which doubles the fastest mode


@dataclass(frozen=True)
class Steady:
    state: Array
    residuals: list[float]
    """Relative ones: at the start, and after each step."""
    vanishing: list[int]
    """The species that are zero, as far as the iteration can tell."""
    warnings: list[str]


class _Balance:
    """A `newton.Balance` of some species, with the others held at a given state."""

    def __init__(
        self,
        dynamics: Dynamics,
        theory: LinearTheory | None,
        members: Sequence[int],
        held: Array,
        totals: Totals,
    ) -> None:
        self.fault: str | None = None
        """The last reason that a state was not allowed for."""
        self.algebraic = np.asarray(~dynamics.capacities[list(members)].any(axis=1))
        self._dynamics = dynamics
        self._theory = theory
        self._members = list(members)
        self._held = held
        self._linearized = Linearized(dynamics, members, True, totals)

    def whole(self, state: Array) -> Array:
        whole = self._held.copy()
        whole[self._members] = state
        return whole

    def force(self, state: Array) -> Array:
        whole = self.whole(state)
        if not np.isfinite(state).all():
            return state * np.nan
        if self._theory and (fault := self._theory.fault(whole, 0.0)):
            self.fault = fault
            return state * np.nan
        return self._linearized.totals.balanced(self._dynamics.force(whole, 0.0)[self._members])

    def inertia(self, change: Array) -> Array:
        return self._dynamics.times_mass(self._dynamics.capacities[self._members] * change)

    def linearize(self, state: Array, step: float) -> None:
        self._linearized.factorize(step, self.whole(state), 0.0)

    def solve(self, b: Array) -> Array:
        return self._linearized.solve(b)

    def outruns(self, state: Array, step: float) -> bool:
        assert self._theory is not None
        whole = self.whole(state)
        _, jacobian = self._dynamics.kinetics(whole, 0.0)
        if jacobian.size and growth_outruns(
            per_capacity(jacobian, self._dynamics.capacities), step
        ):
            return True
        return step * self._theory.uniform_growth(whole, 0.0) > FASTEST


def consistent_start(
    dynamics: Dynamics, equation: Equation, guess: Array, tolerance: float
) -> Array:
    """With the algebraic species solved for. One that has no `initial` starts from 0, or else 1."""
    species = list(equation.species.values())
    algebraic = [k for k, each in enumerate(species) if each.is_algebraic]
    _check_determined(dynamics, equation, algebraic, guess)
    balance = _Balance(dynamics, None, algebraic, guess, dynamics.free_means)
    unknown = [
        not (species[k].initial or species[k].exact or k in dynamics.potentials) for k in algebraic
    ]
    for value in (0.0, 1.0) if any(unknown) else (0.0,):
        start = np.where(np.array(unknown)[:, None], value, guess[algebraic])
        root = find_root(balance, start, Steps(first=0.0, slowest=1.0), tolerance)
        if root.converged:
            return balance.whole(root.state)
    if not np.isfinite(root.residuals[0]):  # the caller names the formula
        return balance.whole(start)
    names = ", ".join(name for name, each in equation.species.items() if each.is_algebraic)
    raise ComputationError(
        f"Newton's method found no values at t = 0 for {names}, with no capacity: the residual "
        f"is {_relative(root, 0.0)[-1]:.2e}. Check that the equation has a solution, or give "
        "an 'initial' as a first guess."
    )


def _check_determined(
    dynamics: Dynamics, equation: Equation, algebraic: list[int], guess: Array
) -> None:
    """Refuse algebraic equations whose total does not depend on the algebraic species."""
    conserving = np.zeros_like(dynamics.conserving)
    others = [k for k in algebraic if k not in dynamics.potentials]
    conserving[others] = dynamics.conserving[others]
    jacobians = [each[:, algebraic] for each in _some_jacobians(dynamics, guess) if each.size]
    totals = Totals.kept_by(dynamics.integrals, jacobians, conserving)
    if len(totals):
        name = list(equation.species)[np.abs(totals.weights[0]).max(axis=1).argmax()]
        raise equation.species[name].place.error(
            f"{name} has no capacity, and the equations without one do not determine it. "
            f"Give it a capacity, or a rate that depends on it, such as '… - {name}'."
        )


def steady_state(
    dynamics: Dynamics,
    theory: LinearTheory,
    equation: Equation,
    start: Array,
    tolerance: float,
    settle: Callable[[float, float], Array | None],
) -> Steady:
    """The totals that the equations conserve are those of `start`.

    `settle` takes time steps from there until they stand still, as `stepping.settling` does.
    """
    conserving = dynamics.conserving
    conserving[list(dynamics.potentials)] = False
    conserved = Totals.kept_by(dynamics.integrals, _some_jacobians(dynamics, start), conserving)
    balance = _Balance(
        dynamics, theory, range(len(start)), start, conserved.joined(dynamics.free_means)
    )
    manufactured = any(species.exact for species in equation.species.values())
    warnings = [] if manufactured else _check_sources(dynamics, equation, conserved, start)

    slowest, fastest = theory.slowest_and_fastest(start)
    first = 1 / fastest if dynamics.capacities.any() else 0.0
    steps = Steps(first, 1 / slowest, any_root=manufactured)
    root = find_root(balance, start, steps, tolerance)
    if root.converged and not manufactured:
        root = _rather_stable(balance, theory, start, root, steps, tolerance)
    elif not root.converged and first:
        root, doubts = _second_tries(balance, start, root, steps, conserved, tolerance)
        warnings += doubts
    if first and root.residuals[0] and not manufactured:
        is_sure = root.converged and (root.at_rest or is_isolated(balance, root.state, start))
        if not is_sure:
            root, doubts = _by_course_of_time(balance, root, settle(first, steps.slowest))
            warnings += doubts
    if not root.converged and first:
        damped = find_root(balance, start, Steps(0.0, steps.slowest), tolerance)
        if damped.converged and is_isolated(balance, damped.state, start):
            root = damped
            warnings.append(
                "time steps from 'initial' do not lead to this steady state, so it may be unstable."
            )

    terms = slowest * balance.inertia(start), dynamics.transport(start, 0.0)
    residuals = _relative(root, max(float(np.linalg.norm(each)) for each in terms))
    if not root.converged:
        raise _failure(root, residuals[-1], balance.fault)
    if not manufactured and (growth := theory.uniform_growth(root.state, 0.0)):
        warnings.append(
            "this steady state is nearly uniform, and by linear theory unstable, with a rate "
            f"of about {growth:.2g}. 'cutfem evolve' shows where a disturbance leads."
        )
    sizes, first_sizes = np.abs([root.state, start]).max(axis=2)
    vanishing = np.flatnonzero(sizes <= 1e-7 * first_sizes + 1e-11 * sizes.max())
    return Steady(root.state, residuals, vanishing.tolist(), warnings)


def _rather_stable(
    balance: _Balance,
    theory: LinearTheory,
    start: Array,
    root: Root,
    steps: Steps,
    tolerance: float,
) -> Root:
    """If Newton's method has jumped to an unstable state, give the instability time to grow."""
    growth = theory.uniform_growth(root.state, 0.0)
    distances, sizes = np.abs([root.state - start, root.state]).max(axis=2)
    if not growth or (distances <= NEARBY * sizes).all():
        return root
    patient = Steps(0.5 / growth, steps.slowest, lead_in=_LEAD_IN)
    other = find_root(balance, start, patient, tolerance)
    return other if other.converged else root


def _second_tries(
    balance: _Balance, start: Array, failed: Root, steps: Steps, conserved: Totals, tolerance: float
) -> tuple[Root, list[str]]:
    """Where time steps have led to no steady state. Also returns what to warn of."""
    # The grid's ripples take a concentration below zero, from where its rate may run away.
    fallen = (start.min(axis=1) >= 0) & (failed.state.min(axis=1) < -start.max(axis=1))
    fallen &= ~conserved.weights.any(axis=(0, 2)) & ~balance.algebraic
    if fallen.any():
        kept_up = dataclasses.replace(steps, not_negative=tuple(np.flatnonzero(fallen).tolist()))
        if (root := find_root(balance, start, kept_up, tolerance)).converged:
            return root, []
    if failed.at_rest and _same_pattern(failed.at_rest.state, failed.state, ~balance.algebraic):
        return dataclasses.replace(failed.at_rest, converged=True, at_rest=failed.at_rest), [
            "this state is only nearly steady: its pattern keeps its form but drifts slowly, as "
            "the grid makes it do on a symmetric surface. See the residual."
        ]
    return failed, []


def _by_course_of_time(
    balance: _Balance, doubtful: Root, settled: Array | None
) -> tuple[Root, list[str]]:
    if settled is None:
        return doubtful, [_ONE_OF_MANY] if doubtful.converged else []
    residual = float(np.linalg.norm(balance.force(settled)))
    return Root(settled, [*doubtful.residuals, residual], converged=True), [
        "Newton's method cannot tell which steady state 'initial' leads to, so time steps were "
        "taken until the species stood still. Those add a relative error of about 1e-4."
    ]


def _same_pattern(one: Array, other: Array, species: Array) -> bool:
    """Whether these species take the same values as often in both states, wherever that is."""
    shares = np.linspace(0.05, 0.95, 10)
    first, second = (np.quantile(each[species], shares, axis=1) for each in (one, other))
    return bool((np.abs(first - second) < _SAME_PATTERN * np.ptp(first, axis=0)).all())


def _failure(root: Root, residual: float, fault: str | None) -> ComputationError:
    on_the_way = f"On the way, {fault} " if fault else ""
    return ComputationError(
        f"Newton's method found no steady state: the residual is {residual:.2e} after "
        f"{len(root.residuals) - 1} steps, with values up to {np.abs(root.state).max():.3g}. "
        f"{on_the_way}There may be none. Start from an 'initial' that is closer to one, or see "
        "with 'cutfem evolve' where the species go. If they make a pattern, try "
        "'method.stabilization: normal_gradient'."
    )


def mean_warnings(dynamics: Dynamics, equation: Equation, state: Array) -> list[str]:
    """Say where the sources of a potential do not balance."""
    totals = dynamics.free_means
    unbalanced = _imbalances(dynamics, totals, state) > _discretization_error(dynamics)
    names = list(equation.species)
    return [
        f"only the gradient of {names[k]} matters, so its rate must have zero mean, and that mean "
        "was removed."
        for k, on_pieces in zip(dynamics.potentials, unbalanced, strict=True)
        if on_pieces.any() and not equation.species[names[k]].exact
    ]


def _check_sources(
    dynamics: Dynamics, equation: Equation, conserved: Totals, state: Array
) -> list[str]:
    """A total that only its sources change is steady if they balance. Nearly so is accepted."""
    imbalances = _imbalances(dynamics, conserved, state)
    of_grid = _discretization_error(dynamics)
    excess = imbalances / np.minimum(of_grid / 10, _NOTICEABLE_IMBALANCE)
    if not (excess > 1).any():
        return []
    total, piece = np.unravel_index(excess.argmax(), excess.shape)
    weights = conserved.weights[total, :, piece]
    weights = weights / weights[np.abs(weights).argmax()]
    names = [name for name, w in zip(equation.species, weights, strict=True) if abs(w) > 1e-9]
    on_piece = dynamics.integrals.space.pieces.labels == piece
    rate = weights @ dynamics.force(state, 0.0)[:, on_piece].sum(axis=1)
    message = f"the total of {' and '.join(names)} changes at the rate {rate:.3g}"
    if imbalances[total, piece] > np.clip(of_grid[piece], *_FAR_FROM_BALANCE):
        raise ComputationError(
            f"there is no steady state: {message} whatever the species are, and that residual "
            "stays. Balance its sources, or add a loss to a rate or to the edge."
        )
    return [
        f"{message}, which is {percent(imbalances[total, piece])} of its sources. An even source "
        "was added to balance that. Unless it falls with more cells, there is no steady state."
    ]


def _imbalances(dynamics: Dynamics, totals: Totals, state: Array) -> Array:
    rates = dynamics.times_mass(dynamics.kinetics(state, 0.0)[0])
    return totals.imbalances([rates, dynamics.transport.inflow(state, 0.0)])


def _discretization_error(dynamics: Dynamics) -> Array:
    """(pieces,): about the imbalance that the grid may give to sources that have none."""
    space = dynamics.integrals.space
    radii = round_radius(dynamics.integrals.areas, space.grid.dimension)
    return 2 * np.minimum(space.grid.spacing / radii, 0.3) ** (space.order + 1)


def _some_jacobians(dynamics: Dynamics, state: Array) -> list[Array]:
    """∂R/∂c at this state, and at random ones of very different sizes."""
    random = np.random.default_rng(0)
    sizes = np.abs(state).max(axis=1, keepdims=True)
    sizes[sizes == 0] = 1.0
    states = [state]
    for low, high in (0.0, 2.0), (-1e3, 1e3):
        states.append(sizes * random.uniform(low, high, state.shape))
    return [dynamics.kinetics(each, 0.0)[1] for each in states]


def _relative(root: Root, least: float) -> list[float]:
    """The residuals over the first one, or over `least` if that is more."""
    size = max(root.residuals[0], least, 1e-300)
    return [residual / size for residual in root.residuals]
