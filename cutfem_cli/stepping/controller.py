"""The choice of steps: halve one that fails or errs too much, and double one that was easy."""

import dataclasses
import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from cutfem_kernels.jit import Array

from ..config.specs import TimeSpec
from ..runtime import progress
from ..runtime.errors import ComputationError
from .model import Impasse, StepTooLong
from .pulses import INSTANT, SwitchTimes
from .schedule import CLOSE, is_saved, period_of
from .scheme import Attempt, Frame, Scheme
from .stops import Events, Stops

_FIRST_STEP = 1 / 64  # of a period, if steps are chosen
_SAME_SIZE = 1e-6  # steps that differ by this share are the same
_EASY = 2 / 3  # of the tolerance, for the error that a doubled step would have
_SHORTEST = 2.0**-46  # of the time so far, which a shorter step would hardly change
_LAST_RESORT = 2.0**-12  # of a period
_MOST_PARTS = 20_000  # of one given step
_LARGEST_VALUE = 1e100
_LENIENCY = 8.0  # times the tolerance, for a step that is repeated from another run

Report = Callable[[str], None]
"""Is told the events of each step that is taken."""


@dataclasses.dataclass(frozen=True)
class Plan:
    """What a run is to honour besides its frames."""

    switch_times: SwitchTimes | None = None
    stops: Sequence[float] = ()
    """Steps end on both."""
    events: Events | None = None
    wants_paths: bool = False
    repeats: bool = False
    """The `stops` are the steps of a run that is nearly the same, and it takes just those. So the
    difference of the two has no noise from the choice of steps."""


class _Span(NamedTuple):
    """A period, or its part between two stops. Steps are this over a power of two."""

    origin: float
    stop: float
    factor: float = 1.0
    """Between ½ and 1: such a step over the next longer one that would divide the period."""


_NO_PLAN = Plan()


class StepController:
    def __init__(
        self,
        scheme: Scheme,
        time: TimeSpec,
        solver_tolerance: float,
        plan: Plan = _NO_PLAN,
    ) -> None:
        self._scheme = scheme
        self._plan = plan
        self._switch_times = plan.switch_times
        self._stops = Stops([*plan.stops, *(plan.events.stops.times if plan.events else ())], time)
        self._allowed_error = time.tolerance * (_LENIENCY if plan.repeats else 1.0)
        self._time_before = 0.0
        self._time = time
        self._period = period_of(time)
        self._adaptive = time.step is None
        # A stage is solved well within the error that is allowed, or else as well as can be.
        self._stage_tolerance = 0.02 * time.tolerance if self._adaptive else 10 * solver_tolerance

    def first_frame(self, state: Array) -> Frame:
        size = self._period
        if self._adaptive and not self._plan.repeats:
            share = (self._scheme.first_step or _FIRST_STEP * size) / size
            size *= 2.0 ** min(round(math.log2(share)), 0)
        peak = float(np.abs(state).max())
        return self._after_events(Frame(0.0, state, steps=0, size=size, iterations=0, peak=peak))

    def _after_events(self, now: Frame) -> Frame:
        """They happen as their time is reached, and so never again in a run that is resumed."""
        events = self._plan.events
        if events is None or not events.stops.has(now.time):
            return now
        state = events.apply(now.state, now.time)
        model = self._scheme.model_at(now.time)
        sizes = model.layout.largest(state)
        model.scales.reached(sizes)
        self._scheme.forget()
        peak = max(now.peak, float(sizes.max()))
        return dataclasses.replace(now, state=state, peak=peak, past=None)

    def frames(
        self,
        start: Frame,
        report: Report = lambda _: None,
        peaks: Array | None = None,
        look: Callable[[Frame], None] = lambda _: None,
    ) -> Iterator[Frame]:
        """The frames to save after `start`, the one at the end included.

        The `peaks` are the species' largest sizes in any frames before the start. `look` sees the
        state after each step.
        """
        peaks = self._restart(start, 0.0 if peaks is None else peaks)
        most_iterations = 0
        shown = start.time
        with progress.task("evolving", self._time.end - start.time) as advance:
            for now in self.steps(start, report):
                advance(now.time - shown)
                shown = now.time
                look(now)
                most_iterations = max(most_iterations, now.iterations)
                if is_saved(self._time, now.time, now.steps):
                    yield dataclasses.replace(now, iterations=most_iterations, path=None)
                    most_iterations = 0
                    peaks = self._restart(now, peaks)

    def _restart(self, frame: Frame, peaks: Array | float) -> Array:
        """Forget all that a run which is resumed from this frame would not know."""
        model = self._scheme.model_at(frame.time)
        self._scheme.forget()
        model.scales.restart(np.maximum(peaks, model.layout.largest(frame.state)))
        return model.scales.peaks

    def steps(
        self, now: Frame, report: Report = lambda _: None, time_before: float = 0.0
    ) -> Iterator[Frame]:
        """The state after each. Messages add `time_before` to the time."""
        self._time_before = time_before
        while now.time < self._time.end:
            span = self._span_around(now.time)
            steps_before = now.steps
            if self._plan.repeats:
                now = dataclasses.replace(now, size=self._period)
            while now.time < span.stop:
                now = self._after_events(self._advance(now, span, report))
                if not self._adaptive and now.steps - steps_before > _MOST_PARTS:
                    raise self._blow_up(now, f"one step took over {_MOST_PARTS:,} shorter ones")
                if now.peak > _LARGEST_VALUE:
                    raise self._blow_up(now, "it is about to overflow")
                yield now

    def _span_around(self, time: float) -> _Span:
        """The last one stops at the end."""
        end, period = self._time.end, self._period
        number = math.floor(time / period + CLOSE)
        whole = number * period, (number + 1) * period
        if whole[1] > end - CLOSE * min(period, end):
            whole = whole[0], end
        origin, stop = (
            max(whole[0], self._stops.until(time)),
            min(whole[1], self._stops.after(time)),
        )
        if (origin, stop) == whole:
            return _Span(origin, stop)
        # Spans that differ by rounding errors get the same steps, and so the same matrices.
        share = (stop - origin) / period
        factor = share / 2.0 ** math.ceil(math.log2(share) - _SAME_SIZE)
        return _Span(origin, stop, round(factor, 10))

    def _advance(self, now: Frame, span: _Span, report: Report) -> Frame:
        """Take one step within a span, as long a one as succeeds."""
        origin, stop, factor = span
        size = now.size * factor
        switch = None
        if self._switch_times:
            switch = self._switch_times.first(now.time, min(now.time + size, stop))
            if self._switch_times.has(now.time):  # the steps before it say nothing of those after
                now = dataclasses.replace(now, past=None)
        while True:
            # After a switch, a shorter step leads back to a multiple of the size.
            beyond = (now.time - origin) % size if self._switch_times else 0.0
            is_aligned = min(beyond, size - beyond) < _SAME_SIZE * size
            longest = min(size if is_aligned else size - beyond, (switch or stop) - now.time)
            cut_short = longest < size * (1 - _SAME_SIZE)
            taken = _as_a_part_of(size, longest) if cut_short else size
            time = _reached(now.time, taken, switch or stop)
            try:
                step = self._scheme.step(self._attempt(now, taken, time))
            except StepTooLong as failure:
                if isinstance(failure, Impasse) and self._is_located(now, taken):
                    raise ComputationError(failure.message(self._time_before + time)) from None
                size = self._shortened(now, size, taken / 2, str(failure))
                continue
            if step.error <= self._allowed_error:
                break
            longest = taken / 2 ** self._halvings(step.error)
            size = self._shortened(now, size, longest, "the error cannot be controlled")

        easy = (step.error_if_doubled or 8 * step.error) <= _EASY * self._time.tolerance
        if easy and not cut_short and self._can_double(size, time - span.origin, time == stop):
            size = min(2 * size, factor * self._period)
        model = self._scheme.model_at(time)
        sizes = model.layout.largest(step.state)
        model.scales.reached(sizes)
        peak = max(now.peak, float(sizes.max()))
        for event in step.events:
            report(event)
        size = _as_a_part_of(self._period, size / factor)
        path = step.path if self._plan.wants_paths else None
        return Frame(time, step.state, now.steps + 1, size, step.iterations, peak, step.past, path)

    def _attempt(self, now: Frame, size: float, end: float) -> Attempt:
        goes_on = end < self._time.end
        return Attempt(
            start=now,
            size=size,
            end=end,
            next_end=_reached(end, size, self._span_around(end).stop) if goes_on else None,
            tolerance=self._time.tolerance,
            stage_tolerance=self._stage_tolerance,
            is_controlled=self._adaptive,
            is_part=not self._adaptive and size < 0.75 * self._period,
            is_last_resort=size < _LAST_RESORT * self._period,
            margin=min(INSTANT * end, size / 4) if self._switch_times or self._stops else 0.0,
        )

    def _is_located(self, now: Frame, size: float) -> bool:
        """Whether a step of this size tells the time of an event well enough."""
        return size < 1e-3 * min(self._period, max(now.time, 1e-6 * self._period))

    def _halvings(self, error: float) -> int:
        """How many bring the error within the tolerance, as each divides it by 8."""
        excess = error / self._time.tolerance
        return math.ceil(math.log2(excess if excess < 1e6 else 1e6) / 3)

    def _shortened(self, now: Frame, size: float, longest: float, cause: str) -> float:
        while size > longest * (1 + _SAME_SIZE):
            size /= 2
        if size < _SHORTEST * max(now.time, 1e-6 * self._period):
            raise self._blow_up(now, f"{cause}, however short the step")
        return size

    def _can_double(self, size: float, into_period: float, at_stop: bool) -> bool:
        """Whether steps of twice the size would end on the period's stop."""
        pairs = into_period / (2 * size)
        aligned = at_stop or abs(pairs - round(pairs)) < 0.01
        return aligned and 1.5 * size < self._period

    def _blow_up(self, now: Frame, cause: str) -> ComputationError:
        model = self._scheme.model_at(now.time)
        sizes = model.layout.largest(now.state)
        time = self._time_before + now.time
        if model.algebraic.any() and sizes.max() < now.peak:
            return ComputationError(
                f"the run cannot go on from t = {time:.6g}: {cause}. Check that the equations "
                "with no capacity still have a solution then."
            )
        return ComputationError(
            f"the solution blows up at t = {time:.6g}: {cause}, with "
            f"|{model.names[int(sizes.argmax())]}| up to {sizes.max():.3g}. Check the rates."
        )


def _as_a_part_of(whole: float, part: float) -> float:
    """One that is the whole over a power of two but for rounding becomes exactly that."""
    exact = whole * 2.0 ** round(math.log2(part / whole))
    return exact if abs(exact - part) < CLOSE * part else part


def _reached(time: float, size: float, stop: float) -> float:
    """By a step, which ends exactly on a stop that it all but reaches."""
    return stop if stop - time - size < _SAME_SIZE * size else time + size
