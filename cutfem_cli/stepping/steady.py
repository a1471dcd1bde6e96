"""The steady state: where the course of time ends. There are two ways to it.

1. *Straight*, by Newton's method from the start, where there can be no other end.
2. *Along the course*, by time steps under error control, until Newton's method is sure to converge
   to the state that they approach.

Either way, the state counts only if its own residual is small.
"""

import dataclasses
import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from cutfem_kernels.jit import Array

from ..config.problem import TimeSpec
from ..runtime import progress
from ..runtime.errors import ComputationError, Place, percent
from ..runtime.notices import Kind, Notice
from .controller import StepController
from .model import SemiDiscrete
from .newton import Newton, Root, SteadySolver
from .pulses import Path
from .reactions import growth_rate
from .stability import is_isolated, undamped_rate
from .trbdf2 import TrBdf2

_MOST_STEPS = {1e-3: 1500, 5e-5: 5000, 2.5e-6: 12_000}
"""By the tolerance of the steps. The loosest only has to find the way to an isolated root. Where
the root is one of a family, the steps' errors stay in it, so the course is followed again."""
_LOOSE = max(_MOST_STEPS)
_GAIN = 20 ** (2 / 3)  # in accuracy, from each of these to the next
_ON_THE_WAY = 1e-3  # of a species, or of a hundredth of its peak: the error that steps may leave

_STRETCHING = 4  # each stretch of time is this many times as long as the one before
_CALM = 0.3  # of the scales: Newton's method is tried after a stretch that changed no more
_NEAR = 0.02  # of the scales: how far it may go from there
_SETTLED = 1e-5  # the same, where the way matters
_RESIDUAL = 1e-6  # of the scales: a change this small must explain a root's residual
_NEGLIGIBLE = 1e-4  # of the largest sizes: what may be left of a course that ends only at t = ∞
_SLOWING = 0.9  # the most of a stretch's change over that of the one before, if there is an end
_E_FOLDS = 100  # of an instability, after which it has had its chance to lead elsewhere
_DRIFT = 1e-3  # of the rates' own growth: a slower one is a pattern's drift over the grid

# The step of Newton's matrix, over the time that the slowest process takes, or the course so far
_LONG_IF_REGULAR = 1e12
_LONG = 1e7
_LONG_AFTER_COURSE = 1e5
_STIFFEST = 1e13
"""No step is longer than this many times the fastest process, or its matrix would lose M."""


@dataclass(frozen=True)
class Steady:
    state: Array
    residuals: list[float]
    """Relative ones: at the start, and after each step of Newton's."""
    vanishing: Array
    """(species,): those that are zero, as far as the search can tell."""
    time_steps: int
    notices: list[str]


@dataclass(frozen=True)
class _Stretch:
    """The end of a stretch of the course."""

    state: Array
    time: float
    changes: Array
    """(species,): the largest within it."""
    moves: Array
    """A random mixture of the changes in all steps so far."""
    mean: Array
    """Of its states."""


class SteadySearch:
    def __init__(
        self, model: SemiDiscrete, solver: SteadySolver, start: Array, tolerance: float
    ) -> None:
        self._model = model
        self._layout = model.layout
        self._solver = solver
        self._start = start
        self._tolerance = tolerance
        self._time_steps = 0
        self._notices: list[str] = []
        self._growth: float | None = None
        """If it is known, the rate of the fastest mode that grows in the next stretch."""
        model.scales.restart(model.layout.largest(start))

    @np.errstate(all="ignore")
    def straight(self, is_regular: bool, any_root: bool) -> Steady | None:
        """None if that fails. If the equations are known to be `regular`, no mode is neutral.

        `any_root` is for equations that are made to have the start as their solution.
        """
        slowest, _, stiffest = self._rates(self._start)
        a = _LONG_IF_REGULAR / slowest if is_regular else min(_LONG / slowest, _STIFFEST / stiffest)
        root = self._newton(a).root(self._start)
        if not root.converged or not self._has_small_residual(root.state):
            return None
        if any_root or self._model.algebraic.all():
            return self._found(root)
        if not self._model.is_linear and not self._is_isolated(root, root.state - self._start):
            return None
        return self._found(root, *_instability(self._undamped_rate(root, a)))

    @np.errstate(all="ignore")
    def along_the_course(self) -> Steady:
        """Raises ComputationError if the species come to no rest."""
        with progress.task("following the course", sum(_MOST_STEPS.values())) as advance:
            earlier = None
            for tolerance in _MOST_STEPS:
                self._model.scales.slack = _LOOSE / tolerance
                steady, depends_on_the_way = self._follow(tolerance, advance)
                error = math.inf if earlier is None else self._error_of(steady, earlier)
                if not depends_on_the_way or error <= _ON_THE_WAY:
                    return steady
                earlier = steady
        text = f"this steady state depends on the way to it, whose steps leave {percent(error)} of error."
        return dataclasses.replace(steady, notices=[*steady.notices, Notice(Kind.ACCURACY, text)])

    def _error_of(self, steady: Steady, with_looser_steps: Steady) -> float:
        errors = self._layout.largest(steady.state - with_looser_steps.state) / (_GAIN - 1)
        return float((errors / (self._scales(steady.state) + self._model.scales.peaks / 100)).max())

    def _follow(self, tolerance: float, advance: progress.Advance) -> tuple[Steady, bool]:
        """The end of the course, and whether that depends on the way."""
        start = self._start
        first = _Stretch(start, 0.0, np.zeros(len(self._layout)), 0 * start, start)
        stretches = [first]
        unstable_since = math.inf
        last_step = self._time_steps + _MOST_STEPS[tolerance]
        for stretch in self._course(first, tolerance, last_step, advance):
            stretches = [stretches[-1], stretch]
            scales = self._scales(stretch.state)
            self._growth = self._growth_of_a_pattern(*stretches)
            if not (stretch.changes <= _CALM * scales).all():
                continue
            a = self._long_step(stretch)
            root = self._newton(a).root(stretch.state, _NEAR * scales)
            if not (root.converged and self._is_in_sight(stretch.state, root.state, a)):
                continue
            if not self._has_small_residual(root.state):
                continue
            distances = self._layout.largest(root.state - stretch.state)
            is_one_of_many = bool(stretch.time) and not self._is_isolated(root, stretch.moves)
            if is_one_of_many and not (distances <= _SETTLED * scales).all():
                continue
            if rate := self._undamped_rate(root, a):
                unstable_since = min(unstable_since, stretch.time)
                is_on_it = not stretch.time and (distances <= self._tolerance * scales).all()
                if not is_on_it and rate * (stretch.time - unstable_since) < _E_FOLDS:
                    continue
            return self._found(root, *_instability(rate)), is_one_of_many
        if self._time_steps >= last_step:
            return self._restless(*stretches), False
        return self._ever_slower(*stretches), True

    def _course(
        self, stretch: _Stretch, tolerance: float, last_step: int, advance: progress.Advance
    ) -> Iterator[_Stretch]:
        """It ends with the `last_step`, or where steps can get no longer."""
        self._model.scales.restart(self._layout.largest(stretch.state))
        _, fastest, _ = self._rates(stretch.state)
        length, size = 1 / fastest, None
        random = np.random.default_rng(0)
        yield stretch
        while self._time_steps < last_step and length < self._horizon(stretch.state):
            time = TimeSpec(Place("time"), length, None, 1, None, tolerance, seed=0)
            controller = StepController(TrBdf2(self._model, self._solver, self._growth), time, 0.0)
            frame = controller.first_frame(stretch.state)
            frame = dataclasses.replace(frame, size=size or frame.size)
            changes = np.zeros(len(self._layout))
            moves, total = stretch.moves.copy(), np.zeros(len(frame.state))
            try:
                for after in controller.steps(frame, self._notices.append, stretch.time):
                    changes = np.maximum(changes, self._layout.largest(after.state - stretch.state))
                    moves += random.uniform(0.5, 1.5) * (after.state - frame.state)
                    total += (after.time - frame.time) * after.state
                    frame = after
                    self._time_steps += 1
                    advance(1)
                    if self._time_steps >= last_step:
                        break
            except ComputationError as error:
                raise self._failure(frame.state, f"In time, {error}") from None
            time_so_far = stretch.time + frame.time
            stretch = _Stretch(frame.state, time_so_far, changes, moves, total / frame.time)
            length, size = _STRETCHING * length, frame.size
            yield stretch

    def _ever_slower(self, before: _Stretch, last: _Stretch) -> Steady:
        """For a course that outlasts the longest steps. Its changes may sum as a geometric series."""
        peaks = self._model.scales.at_rest(self._model.scales.peaks)
        ratios = np.where(last.changes > self._tolerance * peaks, last.changes / before.changes, 0)
        if not (ratios < _SLOWING).all():
            name = self._model.names[int(np.argmin(ratios < _SLOWING))]
            raise self._failure(last.state, f"At t = {last.time:.3g}, {name} is still changing.")
        left = last.changes * np.maximum(ratios / (1 - ratios), 1.0)
        if not self._has_small_residual(last.state, left):
            raise self._failure(last.state, f"At t = {last.time:.3g}, the rates do not balance.")
        root = Root(last.state, [self._norms(last.state)], True, left)
        shares = left / peaks
        if shares.max() <= _NEGLIGIBLE:
            return self._found(root)
        text = (
            f"{self._model.names[int(shares.argmax())]} comes to rest ever more slowly. This is the "
            f"state at t = {last.time:.3g}, and it will yet change by about "
            f"{percent(shares.max())} of its largest size."
        )
        return self._found(root, Notice(Kind.NOT_AT_REST, text))

    def _restless(self, before: _Stretch, last: _Stretch) -> Steady:
        """For a course that has used up its steps, as one does that drifts or oscillates."""
        scales = self._scales(last.state)
        if self._keeps_its_shape(before, last) and self._has_small_residual(
            last.state, _NEGLIGIBLE * scales
        ):
            text = (
                "this state is only nearly steady, and may go on changing slowly, as when a pattern "
                "drifts over the grid on a symmetric surface. See the residual, and 'cutfem evolve'."
            )
            root = Root(last.state, [self._norms(last.state)], True, 0 * scales)
            return self._found(root, Notice(Kind.NOT_AT_REST, text))
        reach = np.maximum(2 * np.maximum(before.changes, last.changes), _NEAR * scales)
        root = self._newton(self._long_step(last)).root(last.mean)
        is_within = (self._layout.largest(root.state - last.mean) <= reach).all()
        if not (root.converged and is_within and self._has_small_residual(root.state)):
            raise self._failure(last.state, f"At t = {last.time:.3g}, the species are not at rest.")
        text = (
            f"the species had not come to rest by t = {last.time:.3g}, and may oscillate for ever. "
            "This steady state lies near their mean. 'cutfem evolve' shows their course."
        )
        return self._found(root, Notice(Kind.UNSTABLE, text))

    def _keeps_its_shape(self, before: _Stretch, last: _Stretch) -> bool:
        """Whether the state has at most moved from one place to another."""
        earlier, later = self._layout.norms(before.state), self._layout.norms(last.state)
        return bool((np.abs(later - earlier) <= _NEAR * later).all())

    def _growth_of_a_pattern(self, before: _Stretch, last: _Stretch) -> float | None:
        """The rate at which a finished pattern drifts. Its rates alone would grow far faster."""
        if not (last.time and self._keeps_its_shape(before, last)):
            return None
        local = self._local_growth(last.state)
        if local * last.time < _E_FOLDS or self._model.uniform_growth(last.state)[1]:
            return None
        a = self._long_step(last)
        self._solver.forget()
        self._solver.prepare(a, last.state, 0.0)
        return undamped_rate(self._model, self._solver, a, self._scales(last.state))

    def _newton(self, a: float) -> Newton:
        return Newton(self._model, self._solver, a, self._tolerance)

    def _horizon(self, state: Array) -> float:
        """The longest stretch. Stiff rates cost a step's matrix fewer digits than transport does."""
        _, over_cell = self._model.transport_rates
        of_transport = over_cell.diagonal()[~self._model.algebraic].max(initial=0.0)
        return _STIFFEST / max(of_transport, 1e-3 * self._rates(state)[2])

    def _long_step(self, stretch: _Stretch) -> float:
        slowest, _, stiffest = self._rates(stretch.state)
        longest = max(_STIFFEST / stiffest, 100 * stretch.time)
        return min(_LONG_AFTER_COURSE * (stretch.time or 1 / slowest), longest)

    def _rates(self, state: Array) -> tuple[float, float, float]:
        """Those of the slowest and the fastest process, and of the fastest on the grid."""
        model = self._model
        over_domain, over_cell = model.transport_rates
        couplings = model.couplings(model.rate_jacobians(state, 0.0))
        found = []
        for strengths in couplings, over_domain, over_cell:
            rates = np.sqrt(strengths * strengths.T)  # which has no unit but that of time
            found.append(rates[np.ix_(~model.algebraic, ~model.algebraic)].ravel())
        sizes = self._layout.largest(state)
        of_sources = (model.mean_rates(model.residual(state, 0.0)[0]) / sizes)[~model.algebraic]
        rates = np.concatenate(found[:2])
        if not rates.any():
            rates = np.append(of_sources, over_domain)
        rates = rates[(rates > 0) & np.isfinite(rates)]
        if not len(rates):
            return 1.0, 1.0, 1.0
        return rates.min(), rates.max(), max(found[2].max(initial=0.0), rates.max())

    def _scales(self, state: Array) -> Array:
        sizes = self._layout.largest(state)
        a = 1 / self._rates(state)[0]
        responses = self._model.responses(self._model.rate_jacobians(state, 0.0), a, sizes)
        return self._model.scales.at_rest(sizes, responses)

    def _is_in_sight(self, state: Array, root: Array, a: float) -> bool:
        """Whether no pulse of a rate lies between the two, where the course might end instead."""
        path = Path(0.0, a / _LONG_AFTER_COURSE, (0.0, 1.0), (state, root))
        scales = self._scales(state)
        return not any(
            each.missed(path, scales[each.species], _NEAR) for each in self._model.watches
        )

    def _is_isolated(self, root: Root, moves: Array) -> bool:
        return is_isolated(self._model, self._solver, moves, self._scales(root.state))

    def _undamped_rate(self, root: Root, a: float) -> float:
        """That of a mode which leads away from the root, or 0. An absent species stays absent."""
        model = self._model
        sizes = np.maximum(model.scales.peaks, self._layout.largest(root.state))
        of_waves, is_sure = model.uniform_growth(root.state)
        if is_sure and (sizes.all() or not of_waves):
            return of_waves
        local = max(of_waves, self._local_growth(root.state))
        if not local or not sizes.any():
            return 0.0
        self._solver.prepare(a, root.state, 0.0)
        rate = undamped_rate(model, self._solver, a, sizes)
        return rate if rate > _DRIFT * local else 0.0

    def _local_growth(self, state: Array) -> float:
        present = np.maximum(self._model.scales.peaks, self._layout.largest(state)) > 0
        jacobians = self._model.rate_jacobians(state, 0.0)
        return max(
            (growth_rate(p) for each in jacobians for p in each.for_growth(present)), default=0
        )

    def _has_small_residual(self, state: Array, allowed: Array | float = 0.0) -> bool:
        """Whether tiny changes of the species, or the `allowed` ones, could explain G."""
        model = self._model
        residual = self._solver.balanced(model.residual(state, 0.0)[0])
        scales = self._scales(state)
        changes = allowed + max(_RESIDUAL, 10 * self._tolerance) * scales
        _, over_cell = model.transport_rates
        of_rates = model.couplings(model.rate_jacobians(state, 0.0)) @ changes
        is_small = model.mean_rates(residual) <= of_rates + over_cell @ changes
        # Transport moves a species about, so it explains nothing of a net gain but rounding.
        has_no_gain = model.net_rates(residual) <= of_rates + over_cell @ scales / _STIFFEST
        return bool((is_small & has_no_gain).all())

    def _norms(self, state: Array) -> Array:
        return self._layout.norms(self._solver.balanced(self._model.residual(state, 0.0)[0]))

    def _relative(self, state: Array, norms: list[Array]) -> list[float]:
        """Each species' residual counts over its largest, or over the terms of its equation."""
        model = self._model
        strengths = model.couplings(model.rate_jacobians(state, 0.0)) + model.transport_rates[0]
        terms = model.mass_norms * (strengths @ self._scales(state))
        sizes = np.fmax(np.fmax.reduce(norms), terms) + 1e-300
        return [float((each / sizes).max()) for each in norms]

    def _found(self, root: Root, *notices: str) -> Steady:
        norms = [self._norms(self._start)] * bool(self._time_steps) + root.residuals
        rounding = 1e-7 * self._scales(root.state)
        vanishing = self._layout.largest(root.state) <= 10 * root.errors + rounding
        residuals = self._relative(root.state, norms)
        return Steady(
            root.state, residuals, vanishing, self._time_steps, [*self._notices[:1], *notices]
        )

    def _failure(self, state: Array, cause: str) -> ComputationError:
        _, residual = self._relative(state, [self._norms(self._start), self._norms(state)])
        return ComputationError(
            f"the search found no steady state: the residual is {residual:.2e} after "
            f"{self._time_steps:,} time steps, with values up to {np.abs(state).max():.3g}. {cause} "
            "There may be none: 'cutfem evolve' shows where the species go."
        )


def _instability(rate: float) -> list[str]:
    text = (
        f"this steady state is unstable: a disturbance grows or oscillates, with a rate of about "
        f"{rate:.2g}. 'cutfem evolve' shows where it leads."
    )
    return [Notice(Kind.UNSTABLE, text)] if rate else []
