"""The course of a dissipative linear problem with constant data, which needs no steps.

For M·κ·dc/dt = f − A·c, let Z = (M·κ + a·A)⁻¹·M·κ, whose eigenvalues z lie between 0 and 1. Then

    c(t) = c(0) + g(Z)·w,    w = (M·κ + a·A)⁻¹·a·G(c(0)),    g(z) = (1 − exp(τ − τ/z))/(1 − z),

with τ = t/a. A few Lanczos vectors of Z give g(Z)·w for a wide range of times, each for one solve
(van den Eshof and Hochbruck, "Preconditioning Lanczos approximations to the matrix exponential").
Each state comes from c(0) alone, so errors do not add up, and a resumed run has the same ones. Only
one that has faded into the rounding errors of c(0) comes from the state before. After an event,
the state that it has left takes the place of c(0).
"""

import math

import numpy as np

from cutfem_kernels.jit import Array

from ..config.specs import TimeSpec
from ..linalg import vectors
from ..runtime.errors import ComputationError
from .model import ImplicitSolver, SemiDiscrete, StepTooLong
from .schedule import CLOSE, period_of
from .scheme import Attempt, Frame, Step
from .stops import Events

_SHARE = 0.01  # of the tolerance. Two more digits cost about five solves
_WINDOW = 64.0  # the latest time that one basis serves, over the earliest
_BEST_TAU = 8.0
_ROUNDING = 1e-14  # times τ²: the bound of the error cannot be computed below this
_NOISE = 5e-11  # of c(0): about the error that this leaves
_TIGHTEST = 1e-9  # tolerance
_INVARIANT = 1e-13  # a new direction that is shorter is made of rounding errors
_SAMPLES = 0.5 + 0.5 * np.cos(np.pi * (np.arange(160) + 0.5) / 160)  # of z


class Exponential:
    """A `Scheme`, for a model that `is_dissipative` and a solver that has all of its matrix."""

    def __init__(
        self,
        model: SemiDiscrete,
        solver: ImplicitSolver,
        start: Array,
        time: TimeSpec,
        solver_tolerance: float,
        events: Events | None = None,
        shortest: float = math.inf,
    ) -> None:
        """The `start` is that before any event. No state is wanted sooner after it, or after an
        event, than a period or the `shortest`.
        """
        self.first_step = period_of(time)
        self._shortest = min(shortest, self.first_step)
        self._model, self._solver, self._events = model, solver, events
        self._origin, self._start = 0.0, start
        """The time of the last event or else 0, and the state then."""
        self._next_event = events.stops.after(-time.end) if events else math.inf
        self._end = time.end
        self._solver_tolerance = solver_tolerance
        self._basis: _Basis | None = None

    def model_at(self, time: float) -> SemiDiscrete:
        return self._model

    def forget(self) -> None:
        """What it keeps depends on the problem alone."""

    def step(self, attempt: Attempt) -> Step:
        self._pass_events(attempt.start, attempt.tolerance)
        step = self._after(attempt.end - self._origin, attempt.tolerance)
        if step is None and attempt.start.time > self._origin:
            basis = self._basis_from(attempt.start.state, attempt.size / _BEST_TAU)
            step = self._from_basis(basis, attempt.size, attempt.tolerance)
        if step is None:
            raise StepTooLong("a species fades into the rounding errors")
        return step

    def _pass_events(self, now: Frame, tolerance: float) -> None:
        """A run that is resumed finds the states at the earlier ones again."""
        events = self._events
        while events and self._next_event <= events.stops.until(now.time):
            time = self._next_event
            before = None
            if not events.stops.has(now.time):
                before = (
                    self._after(time - self._origin, tolerance) if time else Step(self._start, 0)
                )
            if before is None:  # the event is now, or its state has faded into the rounding errors
                self._origin, self._start = now.time, now.state
            else:
                self._origin, self._start = time, events.apply(before.state, time)
            self._next_event, self._basis = events.stops.after(self._origin), None

    @property
    def _duration(self) -> float:
        """From the origin to the next event, or to the end."""
        return min(self._next_event, self._end) - self._origin

    def _after(self, time: float, tolerance: float) -> Step | None:
        """The state at this time after the origin, or None as for `_from_basis`."""
        a = self._a_for(time)
        if self._basis is None or self._basis.a != a:
            self._basis = None  # its memory is needed
            self._basis = self._basis_from(self._start, a)
        return self._from_basis(self._basis, time, tolerance)

    def _basis_from(self, start: Array, a: float) -> "_Basis":
        return _Basis(self._model, self._solver, start, a, self._solver_tolerance)

    def _from_basis(self, basis: "_Basis", time: float, tolerance: float) -> Step | None:
        """The state at this time after the basis's start. None if rounding hides a species then."""
        model, before = self._model, basis.iterations
        counts = [1] * len(model.layout)
        while True:  # the error is measured against the very state that is sought
            state = basis.state_at(time, counts)
            present = model.layout.largest(state)
            sizes = model.scales.at_rest(present)
            needed = basis.counts_for(time, _SHARE * tolerance * sizes, counts)
            if needed == counts:
                break
            counts = needed
        rounding = _NOISE * model.layout.largest(basis.start)
        if (rounding > max(tolerance, _TIGHTEST) * np.maximum(sizes, present)).any():
            return None
        return Step(state, basis.iterations - before)

    def _a_for(self, time: float) -> float:
        """The windows of time are counted back from the next event, or from the end."""
        later_windows = max(math.floor(math.log(self._duration / time, _WINDOW) - CLOSE), 0)
        latest = self._duration / _WINDOW**later_windows
        earliest = max(latest / _WINDOW, min(self._shortest, latest))
        return math.sqrt(earliest * latest) / _BEST_TAU


class _Basis:
    """A Lanczos process for each species. They share their solves."""

    def __init__(
        self, model: SemiDiscrete, solver: ImplicitSolver, start: Array, a: float, tolerance: float
    ) -> None:
        self.start, self.a = start, a
        self.iterations = 0
        self._model, self._solver, self._tolerance = model, solver, tolerance
        self._processes = [_Lanczos() for _ in model.names]
        self._weighted = model.residual(start, 0.0, a)[0]
        """What the next vectors are solved for: this at first, and then M·κ times the last ones."""

    def state_at(self, time: float, counts: list[int]) -> Array:
        """The state at this time after the start, from `counts` vectors of each species."""
        state = self.start.copy()
        parts = self._model.layout.split(state)
        for process, count, part in zip(self._processes, counts, parts, strict=True):
            self._provide(process, count)
            process.add_change(time / self.a, count, part)
        return state

    def counts_for(self, time: float, errors: Array, at_least: list[int]) -> list[int]:
        """The vectors that each species needs for these errors."""
        counts = []
        for process, error, count in zip(self._processes, errors, at_least, strict=True):
            while not process.is_within(error, time / self.a, count):
                count += 1
                self._provide(process, count)
            counts.append(count)
        return counts

    def _provide(self, process: "_Lanczos", count: int) -> None:
        while len(process.couplings) < count and not process.is_complete:
            self._extend()

    def _extend(self) -> None:
        model, weighted = self._model, self._weighted
        new = weighted.copy()
        self._solver.prepare(self.a, self.start, 0.0)
        self.iterations += self._solver.solve(new, list, np.zeros(len(new)), self._tolerance)
        if not np.isfinite(new).all():
            raise ComputationError("the solution overflows double precision. Rescale the problem.")
        for stage in _Lanczos.recur, _Lanczos.orthogonalize, _Lanczos.append:
            for process, part in zip(self._processes, model.layout.parts, strict=True):
                if not process.is_complete:
                    stage(process, new[part], weighted[part])
                if process.is_complete:
                    new[part] = weighted[part] = 0.0
            if stage is not _Lanczos.append:
                weighted = model.apply_mass(new)
        self._weighted = weighted


class _Lanczos:
    """Vectors that are orthonormal with the weight M·κ, in which Z is tridiagonal."""

    def __init__(self) -> None:
        self.is_complete = False
        """Z leads to no other direction."""
        self.couplings: list[float] = []
        """Of each vector with the next."""
        self._diagonal: list[float] = []
        self._vectors: list[Array] = []
        self._peaks: list[float] = []
        self._first_length = 0.0
        self._spectra: dict[int, tuple[Array, Array]] = {}

    # The three stages that make the next vector out of `new`. Each works in place.

    def recur(self, new: Array, last_weighted: Array) -> None:
        """Take the last two vectors out of Z times the last. Before there is one, `new` is w."""
        if not self._vectors:  # its squares must stay within range
            self._first_length = float(np.abs(new).max())
            new /= self._first_length or 1.0
            return
        self._diagonal.append(vectors.dot(new, last_weighted))
        shares = self._diagonal[-1:] + self.couplings[-1:]
        for share, each in zip(shares, reversed(self._vectors), strict=False):
            vectors.combine(-share, each, 1.0, new)

    def orthogonalize(self, new: Array, weighted: Array) -> None:
        """Take out what rounding errors have left of all vectors. `weighted` is M·κ·new."""
        for each in self._vectors:
            vectors.combine(-vectors.dot(each, weighted), each, 1.0, new)

    def append(self, new: Array, weighted: Array) -> None:
        length = math.sqrt(max(vectors.dot(new, weighted), 0.0))
        if self._vectors:
            self.couplings.append(length)
        else:
            self._first_length *= length
        self.is_complete = length <= (_INVARIANT if self._vectors else 0.0)
        if not self.is_complete:
            weighted /= length
            self._vectors.append(new / length)
            self._peaks.append(float(np.abs(self._vectors[-1]).max()))

    def add_change(self, tau: float, count: int, out: Array) -> None:
        if count := min(count, len(self.couplings)):
            values, modes = self._spectrum(count)
            factors = self._first_length * modes @ (_g(values, tau) * modes[0])
            for factor, each in zip(factors, self._vectors, strict=False):
                vectors.combine(factor, each, 1.0, out)

    def is_within(self, error: float, tau: float, count: int) -> bool:
        """Whether so many vectors err by no more than this.

        Their error is e(Z) times the next vector, for a function e that is bounded here.
        """
        if self.is_complete and count >= len(self.couplings):
            return True
        values, modes = self._spectrum(count)
        slopes = (_g(_SAMPLES, tau)[:, None] - _g(values, tau)) / (_SAMPLES[:, None] - values)
        bound = self.couplings[count - 1] * np.abs(slopes @ (modes[0] * modes[-1])).max()
        is_small = self._first_length * bound * self._peaks[count] <= error
        return bool(is_small or bound <= _ROUNDING * max(tau, 1.0) ** 2)

    def _spectrum(self, count: int) -> tuple[Array, Array]:
        if count not in self._spectra:
            matrix = np.diag(self._diagonal[:count]) + np.diag(self.couplings[: count - 1], -1)
            self._spectra[count] = np.linalg.eigh(matrix)
        return self._spectra[count]


def _g(z: Array, tau: float) -> Array:
    z = z.clip(1e-100, 1 - 1e-16)  # rounding errors may put it beyond
    return -np.expm1(tau * (z - 1) / z) / (1 - z)
