"""Solve G(c) = 0 by Newton's method, from far away too.

Where a step of Newton's is not to be trusted, a linearized implicit time step takes its place,
which is known as pseudo-transient continuation. Such steps follow the equations' own course, so
they lead to the state that a long run would reach. Equations without a time derivative get a
damped step.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from cutfem_kernels.jit import Array

from ..runtime import progress

_MOST_TRIALS = 400
_CONTRACTING = 0.5  # the next correction over this one, at most
_EASY = 0.25  # the same, that a time step aims at
_NEARBY = 0.2  # of the state: a step of Newton's up to this may ignore a growing mode
_CLOSE = 0.02  # and one up to this may run against the equations' course
_AT_ROUNDING = 1e-7  # a correction this small that does not shrink is all rounding errors
_NEGLIGIBLE = 1e-6  # of the largest species
_STEPS_BETWEEN_TRIES = 3


class Balance(Protocol):
    """M·κ·dc/dt = G(c), for states of shape (species, nodes)."""

    def force(self, state: Array) -> Array:
        """G, with NaN for a state that is not allowed."""

    def inertia(self, change: Array) -> Array:
        """M·κ·change"""

    def linearize(self, state: Array, step: float) -> None: ...

    def solve(self, b: Array) -> Array:
        """With M·κ − step·∂G/∂c, as last linearized."""

    def outruns(self, state: Array, step: float) -> bool:
        """Whether an implicit step of this size would damp a mode that grows."""


@dataclass(frozen=True)
class Steps:
    first: float
    """The first time step to try. It is 0 for equations without a time derivative."""
    longest: float
    """It stands for Newton's own step, and keeps the matrix regular where totals are conserved."""
    any_root: bool = False
    """Newton's step is taken whenever it converges, also towards an unstable state."""


@dataclass(frozen=True)
class Root:
    state: Array
    residuals: list[float]
    """‖G‖ at the start, and after each step."""
    converged: bool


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
        self._trials = 0
        self._step = steps.first
        self._state = start
        self._first_sizes = np.abs(start).max(axis=1, keepdims=True)
        self._force = balance.force(start)
        self._residuals = [_norm(self._force)]

    def run(self) -> Root:
        if self._residuals[0] == 0:
            return Root(self._state, self._residuals, converged=True)
        while self._trials < _MOST_TRIALS and np.isfinite(self._residuals[-1]):
            self._balance.linearize(self._state, self._steps.longest)
            trial = self._try(self._steps.longest)
            if self._is_last(trial):
                self._accept(trial)
                return Root(trial.state + trial.correction, self._residuals, converged=True)
            if self._is_trusted(trial):
                self._accept(trial)
            elif not (self._take_time_steps() if self._steps.first else self._take_damped_step()):
                break
        return Root(self._state, self._residuals, converged=False)

    def _is_last(self, trial: _Trial) -> bool:
        if trial.contraction < _CONTRACTING:
            return trial.error <= self._tolerance
        return trial.size + trial.error <= _AT_ROUNDING

    def _is_trusted(self, trial: _Trial) -> bool:
        if not trial.contraction < _CONTRACTING:
            return False
        if self._steps.any_root or not self._steps.first or trial.size <= _CLOSE:
            return True
        nothing_grows = not self._balance.outruns(self._state, self._steps.longest)
        return nothing_grows or (trial.follows_course and trial.size <= _NEARBY)

    def _take_time_steps(self) -> bool:
        """Returns False if none succeeds."""
        taken = 0
        shortest = 1e-14 * self._steps.first
        while taken < _STEPS_BETWEEN_TRIES and self._trials < _MOST_TRIALS:
            while self._step > shortest and self._balance.outruns(self._state, self._step):
                self._step /= 2
            if self._step <= shortest:
                return False
            self._balance.linearize(self._state, self._step)
            trial = self._try(self._step)
            if trial.contraction < _CONTRACTING or trial.size + trial.error <= _AT_ROUNDING:
                self._accept(trial)
                taken += 1
                growth = np.clip(_EASY / max(trial.contraction, 1e-9), 1.0, 10.0)
                self._step = min(self._step * growth, self._steps.longest)
            else:
                self._step /= 4
        return True

    def _take_damped_step(self) -> bool:
        for halvings in range(1, 60):
            trial = self._try(self._steps.longest, share=0.5**halvings, counts=False)
            if trial.contraction < _CONTRACTING:
                self._accept(trial)
                return True
        return False

    def _try(self, step: float, share: float = 1.0, counts: bool = True) -> _Trial:
        """With the matrix as it is, and only a `share` of the change that it gives."""
        self._trials += counts
        balance = self._balance
        whole = balance.solve(step * self._force)
        change = share * whole
        state = self._state + change
        force = balance.force(state)
        correction = balance.solve(step * force - balance.inertia(change)) - (1 - share) * whole

        sizes = np.abs([self._state, state]).max(axis=(0, 2))[:, None] + 1e-3 * self._first_sizes
        sizes += max(_NEGLIGIBLE * sizes.max(), 1e-290)
        return _Trial(
            state=state,
            force=force,
            size=float(np.abs(change / sizes).max()),
            contraction=_norm(correction / sizes) / max(_norm(change / sizes), 1e-300),
            correction=correction,
            error=float(np.abs(correction / sizes).max()),
            follows_course=bool((change * self._force / sizes**2).sum() >= 0),
        )

    def _accept(self, trial: _Trial) -> None:
        self._state = trial.state
        self._force = trial.force
        self._residuals.append(_norm(trial.force))
        digits = max(-np.log10(max(trial.size, self._tolerance)), self._digits)
        self._advance(digits - self._digits)
        self._digits = digits


def _norm(values: Array) -> float:
    return float(np.sqrt((values * values).sum()))
