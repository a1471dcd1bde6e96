"""What the control of steps and a scheme for one step say to each other."""

from dataclasses import dataclass
from typing import NamedTuple, Protocol

from cutfem_kernels.jit import Array

from .model import SemiDiscrete
from .pulses import Path


@dataclass(frozen=True)
class Past:
    """What a scheme of several steps remembers."""

    differences: tuple[Array, ...]
    """The first divided difference of the last states, and under error control the second."""
    sizes: tuple[float, ...]
    """Of as many steps, the latest first."""


@dataclass(frozen=True)
class Frame:
    """A state, with all that is needed to go on from it."""

    time: float
    state: Array
    steps: int
    """Taken so far."""
    size: float
    """Of the step to try next."""
    iterations: int
    """The most that the linear solver took in one step since the last frame."""
    peak: float
    """The largest magnitude of any species so far."""
    past: Past | None = None
    path: Path | None = None
    """Through the step that has led here, if it was wanted. It ends before any event."""


@dataclass(frozen=True)
class Attempt:
    """A step to take."""

    start: Frame
    size: float
    end: float
    """Its time, which is the start's plus the size but for rounding."""
    next_end: float | None
    """Where the step after it is likely to end, if there is one."""
    tolerance: float
    """Of the step's error."""
    stage_tolerance: float
    """Of the iteration for a stage."""
    is_controlled: bool
    """Its error is wanted."""
    is_part: bool
    """It is a part of a given step, which was too long."""
    is_last_resort: bool
    """It is so short that whatever still jumps in it will do so in any step."""
    margin: float
    """Formulas are taken this far within the step, so as to be on its side of any switch."""

    def inner(self, time: float) -> float:
        """This time, moved to at least the `margin` within the step. Formulas are taken there."""
        return min(max(time, self.start.time + self.margin), self.end - self.margin)


class Step(NamedTuple):
    state: Array
    iterations: int
    """Of the linear solver, for all species and stages."""
    error: float = 0.0
    """The local error over the species' scales."""
    past: Past | None = None
    events: tuple[str, ...] = ()
    """What the user should know of it."""
    error_if_doubled: float | None = None
    """The error that a step of twice the size would have. None for a scheme of second order."""
    path: Path | None = None
    """A parabola through it. Only steps of Runge and Kutta's kind have one."""


class Scheme(Protocol):
    @property
    def first_step(self) -> float | None:
        """The size to try first, if steps are chosen. None means a small share of a period."""

    def step(self, attempt: Attempt) -> Step:
        """Raises StepTooLong."""

    def model_at(self, time: float) -> SemiDiscrete: ...

    def forget(self) -> None:
        """Drop all that a run which starts from the last step would not have."""
