"""BDF2 with steps of any size, the scheme on a moving surface: second order and L-stable.

The earlier states are carried along with the motion onto the surface at the step's end. There the
step is one implicit stage, as on a fixed surface. So each step needs one new surface, and no more.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np

from cutfem_kernels.jit import Array

from .model import ImplicitSolver, SemiDiscrete
from .pulses import Path
from .scheme import Attempt, Past, Step
from .stages import Stages

_FIRST_PARTS = 0.25, 0.5, 1.0
"""Where the parts of a step with no past end. Euler's error in the first is of second order too."""
_MOST_GROWTH = 2.4  # of a step over the one before, beyond which BDF2 is not stable


class Leg(NamedTuple):
    start: float
    end: float
    next_end: float | None
    """Where the one after it is likely to end."""
    may_jump: bool
    """Otherwise the surface must not outrun its band."""


class Carried(NamedTuple):
    states: list[Array]
    events: tuple[str, ...]


class Course(Protocol):
    """Equations whose unknowns change with the time."""

    def model_at(self, time: float) -> SemiDiscrete: ...

    def solver_at(self, time: float) -> ImplicitSolver: ...

    def carry(self, states: Sequence[Array], leg: Leg) -> Carried:
        """What the motion alone makes of each. The first is the species' own.

        It is linear, and raises StepTooLong.
        """

    def sizes_of(self, error: Array, time: float) -> Array:
        """(species,): how large it is, apart from what no shorter step would mend."""


class Bdf2:
    """A `Scheme`."""

    first_step: float | None = None

    def __init__(self, course: Course) -> None:
        self._course = course

    def model_at(self, time: float) -> SemiDiscrete:
        return self._course.model_at(time)

    def forget(self) -> None:
        """No step uses the solver of another."""

    def step(self, attempt: Attempt) -> Step:
        start = attempt.start
        ends = [attempt.end]
        reached = Step(start.state, 0, past=start.past)
        if start.past is None or attempt.size > _MOST_GROWTH * start.past.sizes[0]:
            ends = [attempt.end - (1 - share) * attempt.size for share in _FIRST_PARTS]
            reached = Step(start.state, 0)
        for times in zip([start.time, *ends], ends, [*ends[1:], attempt.next_end], strict=False):
            reached = self._part(reached, Leg(*times, attempt.is_last_resort), attempt)
        return reached

    @np.errstate(all="ignore")
    def _part(self, before: Step, leg: Leg, attempt: Attempt) -> Step:
        past = before.past or Past((), ())
        (start, *differences), events = self._course.carry([before.state, *past.differences], leg)
        end = leg.end
        model, solver = self._course.model_at(end), self._course.solver_at(end)
        time = attempt.inner(end)
        size = end - leg.start
        spans = size + np.cumsum([0.0, *past.sizes])  # from the earlier states to the end

        # M·κ·(c − base) = a·G(c). With no past, that is Euler's step.
        a, base, guess = size, start, start
        if differences:
            a = size * spans[1] / (size + spans[1])
            base = start + size**2 / (size + spans[1]) * differences[0]
            guess = start + size * differences[0]
        stages = Stages(model, solver, float(a), attempt)
        solver.forget()
        stages.prepare(start, time, functools.cache(lambda: model.rate_jacobians(start, time)))
        state = stages.solve(start if stages.are_stiff else guess, base, None, time)
        stages.check(Path(attempt.inner(leg.start), time, (0.0, 1.0), (start, state)))

        found = [(state - start) / size]
        for earlier, span in zip(differences, spans[1:], strict=True):
            found.append((found[-1] - earlier) / span)
        error = 0.0
        if len(found) == 3:  # the solver filters the stiff modes out
            local = model.apply_mass(a * spans[0] * spans[1] * found[2])
            errors = self._course.sizes_of(stages.correction(local), end)
            error = stages.error(errors, start, state)
        kept = 2 if attempt.is_controlled else 1
        past = Past(tuple(found[:kept]), (size, *past.sizes)[:kept])
        events = before.events + events + stages.notices(start)
        return Step(state, before.iterations + stages.iterations, error, past, events)
