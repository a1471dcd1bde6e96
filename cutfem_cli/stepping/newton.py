"""Solve G(c) = 0 by Newton's method, from far away too.

Where a step of Newton's is not to be trusted, a linearized implicit time step takes its place,
which is known as pseudo-transient continuation. Such steps follow the equations' own course, so
they lead to the state that a long run would reach. Equations without a time derivative get a
damped step.
"""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from cutfem_kernels.jit import Array

from ..runtime import progress
from .layout import Layout

_MOST_TRIALS = 400
_MOST_TRIALS_AT_REST = 150
_AT_REST = 0.01  # of the state: a smaller change in a long step, or in the slowest process's time
_LONG = 10  # times the first step
_CONTRACTING = 0.5  # the next correction over this one, at most
_EASY = 0.25  # the same, that a time step aims at
NEARBY = 0.2  # of the state: a step of Newton's up to this may ignore a growing mode
_CLOSE = 0.02  # and one up to this may run against the equations' course
_AT_ROUNDING = 1e-7  # a correction this small that does not shrink is all rounding errors
_NEUTRAL = 0.01  # the share of a disturbance that the longest step leaves
_NEGLIGIBLE = 1e-6  # of the largest species, for one whose start does not tell its size
_STEPS_BETWEEN_TRIES = 3
_ON_THE_WAY = 0.5, 0.2  # the shares of a long step at which its linearization is checked too


class Balance(Protocol):
    """M·κ·dc/dt = G(c)."""

    layout: Layout
    algebraic: Array
    """(species,): those whose κ is 0."""
    is_linear: bool

    def force(self, state: Array) -> Array:
        """G, with NaN for a state that is not allowed."""

    def inertia(self, change: Array) -> Array:
        """M·κ·change"""

    def linearize(self, state: Array, step: float, lagged: bool = False) -> None:
        """If `lagged`, as if the diffusions did not depend on the species."""

    def solve(self, b: Array, roughly: bool = False) -> Array:
        """With M·κ − step·∂G/∂c, as last linearized. `roughly` is enough for a correction."""

    def outruns(self, state: Array, step: float) -> bool:
        """Whether an implicit step of this size would damp a mode that grows."""


@dataclass(frozen=True)
class Steps:
    first: float
    """The first time step to try. It is 0 for equations without a time derivative."""
    slowest: float
    """The time that the slowest process takes."""
    longest: float
    """It stands for Newton's own step. Where totals are conserved, that would be singular."""
    any_root: bool = False
    """Newton's step is taken whenever it converges, also towards an unstable state."""
    lead_in: int = 0
    """So many time steps come before all else, and are no longer than the first."""
    not_negative: tuple[int, ...] = ()
    """Time steps keep these species from falling below zero."""
    own_scale: tuple[int, ...] = ()
    """The errors of these species are not measured against any share of the others."""
    lagged: int = 0
    """If not 0, at most so many long steps with lagged diffusions replace the time steps."""


@dataclass(frozen=True)
class Root:
    state: Array
    residuals: list[float]
    """‖G‖ at the start, and after each step."""
    converged: bool
    at_rest: "Root | None" = None
    """If it has not: where the time steps first nearly stood still."""

    def relative_residuals(self, least: float) -> list[float]:
        """Over the first one, or over `least` if that is more."""
        size = max(self.residuals[0], least, 1e-300)
        return [residual / size for residual in self.residuals]


@dataclass(frozen=True)
class _Trial:
    state: Array
    force: Array
    size: float
    """Of the change, relative to the species."""
    contraction: float
    """The correction that would follow with the same matrix, over the change."""
    correction: Array
    error: float
    """The size of that correction."""
    follows_course: bool


def find_root(balance: Balance, start: Array, steps: Steps, tolerance: float) -> Root:
    """`tolerance` is for the error of each species, relative to its largest value."""
    with np.errstate(all="ignore"), progress.task("Newton", -np.log10(tolerance)) as advance:
        return _Search(balance, start, steps, tolerance, advance).run()


@np.errstate(all="ignore")
def is_isolated(balance: Balance, root: Array, start: Array) -> bool:
    """Whether the last linearization, near the root, brings it back from any disturbance.

    If not, there is a family of steady states, as when a reactant is used up. Then only the course
    of time tells which one is reached. The disturbances are made by the equations themselves, so
    they change nothing that those conserve.
    """
    layout = balance.layout
    sizes = layout.largest(start, root) + 1e-290
    shares = np.random.default_rng(0).uniform(0.1, 0.2, len(sizes))
    others = start, root + layout.scaled(np.ones(len(root)), sizes * shares)
    disturbance = np.nan_to_num([balance.force(each) for each in others]).sum(axis=0)
    once = balance.solve(disturbance)
    twice = balance.solve(balance.inertia(once), roughly=True)
    sizes += _NEGLIGIBLE * sizes.max()
    first, second = (_norm(layout.largest(each) / sizes) for each in (once, twice))
    return not second > _NEUTRAL * first


class _Search:
    def __init__(
        self,
        balance: Balance,
        start: Array,
        steps: Steps,
        tolerance: float,
        advance: Callable[[float], None],
    ) -> None:
        self._balance = balance
        self._steps = steps
        self._tolerance = tolerance
        self._advance = advance
        self._digits = 0.0
        self._trials_left = _MOST_TRIALS
        self._lagged_left = steps.lagged
        self._at_rest: Root | None = None
        self._first_rest = start
        self._step = steps.first
        self._state = start
        self._first_sizes = balance.layout.largest(start)
        self._force = balance.force(start)
        self._residuals = [_norm(self._force)]

    def run(self) -> Root:
        if self._residuals[0] == 0:
            return Root(self._state, self._residuals, converged=True)
        self._take_time_steps(self._steps.lead_in, longest=self._steps.first)
        while self._trials_left > 0 and np.isfinite(self._residuals[-1]):
            self._balance.linearize(self._state, self._steps.longest)
            trial = self._try()
            if self._is_last(trial):
                state = trial.state + trial.correction
                return Root(state, [*self._residuals, _norm(self._balance.force(state))], True)
            if self._is_trusted(trial):
                self._accept(trial)
            elif not self._go_on_with_care():
                break
        return Root(self._state, self._residuals, False, self._at_rest)

    def _go_on_with_care(self) -> bool:
        """Returns False if no step succeeds."""
        if self._steps.lagged:
            return self._take_lagged_step()
        if self._steps.first:
            return self._take_time_steps(_STEPS_BETWEEN_TRIES, self._steps.longest)
        return self._take_damped_step()

    def _is_last(self, trial: _Trial) -> bool:
        if trial.contraction < _CONTRACTING:
            return trial.error <= self._tolerance
        return trial.size + trial.error <= _AT_ROUNDING

    def _is_trusted(self, trial: _Trial) -> bool:
        if not trial.contraction < _CONTRACTING:  # unless only algebraic species are left to move
            return trial.error <= min(_AT_ROUNDING, _CONTRACTING * trial.size)
        if self._steps.any_root or not self._steps.first or trial.size <= _CLOSE:
            return True
        nothing_grows = not self._balance.outruns(self._state, self._steps.longest)
        return nothing_grows or (trial.follows_course and trial.size <= NEARBY)

    def _take_time_steps(self, count: int, longest: float) -> bool:
        taken = 0
        shortest = 1e-14 * self._steps.first
        while taken < count and self._trials_left > 0:
            while self._step > shortest and self._balance.outruns(self._state, self._step):
                self._step /= 2
            if self._step <= shortest:
                return False
            self._balance.linearize(self._state, self._step)
            trial = self._try(self._step)
            if trial.contraction < _CONTRACTING or trial.size + trial.error <= _AT_ROUNDING:
                self._accept_time_step(trial)
                taken += 1
                growth = np.clip(_EASY / max(trial.contraction, 1e-9), 1.0, 10.0)
                self._step = min(self._step * growth, longest)
            else:
                self._step /= 4
        return True

    def _accept_time_step(self, trial: _Trial) -> None:
        state = trial.state + trial.correction
        for species in self._steps.not_negative:
            values = self._balance.layout.split(state)[species]
            np.maximum(values, 0.0, out=values)
        force = self._balance.force(state)
        is_allowed = np.isfinite(force).all()
        self._accept(dataclasses.replace(trial, state=state, force=force) if is_allowed else trial)
        lengths = max(self._step / self._steps.slowest, 1.0)
        if self._step > _LONG * self._steps.first and trial.size < _AT_REST * lengths:
            self._note_rest()

    def _note_rest(self) -> None:
        """Keep the best state near the one where the time steps first nearly stood still."""
        if self._at_rest is None:
            self._first_rest = self._state
            self._trials_left = min(self._trials_left, _MOST_TRIALS_AT_REST)
        else:
            largest = self._balance.layout.largest
            is_near = largest(self._state - self._first_rest) <= NEARBY * largest(self._first_rest)
            is_better = self._residuals[-1] < self._at_rest.residuals[-1]
            if not (is_better and (is_near | self._balance.algebraic).all()):
                return
        self._at_rest = Root(self._state, list(self._residuals), converged=False)

    def _take_lagged_step(self) -> bool:
        """Picard's. It keeps within the range of the data, and needs no test of its length."""
        balance = self._balance
        longest = self._steps.longest
        if not self._lagged_left or balance.outruns(self._state, longest):
            return False
        self._lagged_left -= 1
        balance.linearize(self._state, longest, lagged=True)
        change = balance.solve(longest * self._force)
        for share in 1.0, 0.5, 0.25:
            state = self._state + share * change
            force = balance.force(state)
            if np.isfinite(force).all():
                self._move_to(state, force)
                return True
        return False

    def _take_damped_step(self) -> bool:
        for halvings in range(1, 60):
            trial = self._try(share=0.5**halvings)
            if trial.contraction < _CONTRACTING:
                self._accept(trial)
                return True
        return False

    def _try(self, time_step: float | None = None, share: float = 1.0) -> _Trial:
        """A time step, or a `share` of Newton's step, with the matrix as it is."""
        self._trials_left -= share == 1
        balance = self._balance
        step = time_step or self._steps.longest
        layout = balance.layout
        change = balance.solve(step * self._force)
        change *= share
        state = self._state + change
        force = balance.force(state)
        rest = step * force - balance.inertia(change) if time_step else step * force
        correction = balance.solve(rest, roughly=share == 1)
        if share < 1:
            correction -= (1 / share - 1) * change

        sizes = layout.largest(self._state, state) + 1e-3 * self._first_sizes
        has_no_scale = (self._first_sizes == 0) | balance.algebraic
        has_no_scale[list(self._steps.own_scale)] = False
        sizes += has_no_scale * _NEGLIGIBLE * sizes.max() + 1e-290
        leading = ~balance.algebraic | balance.algebraic.all()  # the others follow from these
        length = max(_norm(layout.scaled(change, leading / sizes)), 1e-300)
        trial = _Trial(
            state=state,
            force=force,
            size=float((layout.largest(change) / sizes).max()),
            contraction=_norm(layout.scaled(correction, leading / sizes)) / length,
            correction=correction,
            error=float((layout.largest(correction) / sizes).max()),
            follows_course=bool(layout.scaled(change * self._force, leading / sizes**2).sum() >= 0),
        )
        if balance.is_linear or not (trial.contraction < _CONTRACTING and trial.size > _CLOSE):
            return trial
        # A step may leap over a root, to another one or to where the rates have died away.
        for part in _ON_THE_WAY:
            excess = balance.force(self._state + part * change) - (1 - part * share) * self._force
            deviation = balance.solve(step * excess - part * balance.inertia(change), roughly=True)
            if not _norm(layout.scaled(deviation, leading / sizes)) < _CONTRACTING * part * length:
                return dataclasses.replace(trial, contraction=np.inf, error=np.inf)
        return trial

    def _accept(self, trial: _Trial) -> None:
        self._move_to(trial.state, trial.force)
        digits = max(-np.log10(max(trial.size, self._tolerance)), self._digits)
        self._advance(digits - self._digits)
        self._digits = digits

    def _move_to(self, state: Array, force: Array) -> None:
        self._state = state
        self._force = force
        self._residuals.append(_norm(force))


def _norm(values: Array) -> float:
    return float(np.sqrt((values * values).sum()))
