"""BDF2 with steps of any size, the scheme on a moving surface: second order and L-stable.

The earlier states are carried along with the motion onto the surface at the step's end. There the
step is one implicit stage, as on a fixed surface. So each step needs one new surface, and no more.

A carried vector may be longer than a state. The rest is what the motion has swept up, and enters
the stage as a load.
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
    """A step, or one of the parts of a first step."""

    start: float
    end: float
    next_end: float | None
    """Where the one after it is likely to end."""
    may_jump: bool
    """Otherwise the surface must not outrun its band."""
    origin: float
    """The start of the step that it is a part of."""
    size_before: float | None
    """The size of the leg before it, if the scheme remembers that."""
    inner: tuple[float, float]
    """The times at which formulas are taken for its start and its end."""
    tolerance: float
    is_controlled: bool
    """Both are those of the `Attempt`."""


class Carried(NamedTuple):
    vectors: list[Array]
    events: tuple[str, ...]


class ChangingModel(Protocol):
    """Equations whose unknowns change with the time."""

    def model_at(self, time: float) -> SemiDiscrete: ...

    def solver_at(self, time: float) -> ImplicitSolver: ...

    def carry(self, vectors: Sequence[Array], leg: Leg) -> Carried:
        """What the motion alone makes of each. The first is the state, which may drive it.

        It is linear in the others, and raises StepTooLong.
        """

    def swept_load(self, densities: Array, time: float) -> Array:
        """The load of the part of a carried vector which follows the state."""

    def correction(self, state: Array, leg: Leg) -> Array | None:
        """A small term that the motion adds to G at the leg's end. It is taken explicitly."""

    def error_of_the_shape(self, state: Array, leg: Leg) -> float:
        """The relative error of the shape in the latest leg, which has led to this state."""

    def sizes_of(self, error: Array, time: float) -> Array:
        """(species,): how large it is, apart from what no shorter step would mend."""


class Bdf2:
    """A `Scheme`."""

    first_step: float | None = None

    def __init__(self, changing: ChangingModel) -> None:
        self._changing = changing

    def model_at(self, time: float) -> SemiDiscrete:
        return self._changing.model_at(time)

    def forget(self) -> None:
        """No step uses the solver of another."""

    def step(self, attempt: Attempt) -> Step:
        start = attempt.start
        ends = [attempt.end]
        reached = Step(start.state, 0, past=start.past)
        if start.past is None or attempt.size > _MOST_GROWTH * start.past.sizes[0]:
            ends = [attempt.end - (1 - share) * attempt.size for share in _FIRST_PARTS]
            reached = Step(start.state, 0)
        nexts = [*ends[1:], attempt.next_end]
        for first, end, next_end in zip([start.time, *ends], ends, nexts, strict=False):
            leg = Leg(
                start=first,
                end=end,
                next_end=next_end,
                may_jump=attempt.is_last_resort,
                origin=start.time,
                size_before=reached.past.sizes[0] if reached.past else None,
                inner=(attempt.inner(first), attempt.inner(end)),
                tolerance=attempt.tolerance,
                is_controlled=attempt.is_controlled,
            )
            reached = self._part(reached, leg, attempt)
        return reached

    @np.errstate(all="ignore")
    def _part(self, before: Step, leg: Leg, attempt: Attempt) -> Step:
        past = before.past or Past((), ())
        (carried, *differences), events = self._changing.carry(
            [before.state, *past.differences], leg
        )
        end, time = leg.end, leg.inner[1]
        model, solver = self._changing.model_at(end), self._changing.solver_at(end)
        size = end - leg.start
        spans = size + np.cumsum([0.0, *past.sizes])  # from the earlier states to the end
        count = model.layout.size
        start = carried[:count]

        def swept(vector: Array) -> Array | None:
            return self._changing.swept_load(vector[count:], end) if len(vector) > count else None

        # M·κ·(c − base) = a·G(c) + what is swept up. With no past, that is Euler's step.
        a, base, guess = size, carried, start
        if differences:
            a = size * spans[1] / (size + spans[1])
            base = carried + size**2 / (size + spans[1]) * differences[0]
            guess = start + size * differences[0][:count]
        stages = Stages(model, solver, float(a), attempt)
        solver.forget()
        stages.prepare(start, time, functools.cache(lambda: model.rate_jacobians(start, time)))
        known = swept(base)
        if known is not None and (correction := self._changing.correction(guess, leg)) is not None:
            known += a * correction
        state = stages.solve(start if stages.are_stiff else guess, base[:count], known, time)
        stages.check(Path(leg.inner[0], time, (0.0, 1.0), (start, state)))

        found = [np.append(state - start, -carried[count:]) / size]
        for earlier, span in zip(differences, spans[1:], strict=True):
            found.append((found[-1] - earlier) / span)
        error, of_the_shape = 0.0, self._changing.error_of_the_shape(state, leg)
        if len(found) == 3:  # the solver filters the stiff modes out
            third = a * spans[0] * spans[1] * found[2]
            local, more = model.apply_mass(third[:count]), swept(third)
            errors = stages.correction(local if more is None else local + more)
            error = max(
                stages.error(self._changing.sizes_of(errors, end), start, state), of_the_shape
            )
        kept = 2 if attempt.is_controlled else 1
        past = Past(tuple(found[:kept]), (size, *past.sizes)[:kept])
        events = before.events + events + stages.notices(start)
        return Step(state, before.iterations + stages.iterations, error, past, events)
