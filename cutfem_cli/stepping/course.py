"""Follow the course of time towards its end, in stretches that get longer and longer."""

import dataclasses
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from cutfem_kernels.jit import Array

from ..config.specs import TimeSpec
from ..runtime import progress
from ..runtime.errors import Place
from .controller import StepController
from .model import SemiDiscrete
from .newton import SteadySolver
from .rest import STIFFEST, Processes, Rest
from .stability import local_growth, undamped_rate
from .trbdf2 import TrBdf2

_STRETCHING = 4  # each stretch is this many times as long as the one before
_SAME_SHAPE = 0.02  # of the species' norms
_LONG = 1e5  # the step of Newton's matrix, over the time so far
_LEAST_LONG = 100  # the least such ratio, where the fastest process would have it shorter
_STIFF_RATES = 1e3  # times as fast as transport, before they cost a step's matrix as many digits

E_FOLDS = 100
"""Of an instability. After so many, it has had its chance to lead elsewhere."""


@dataclass(frozen=True)
class Stretch:
    state: Array
    time: float
    """The state and the time are those at the end of the stretch."""
    changes: Array
    """(species,): how far each has been from the stretch's first state, at most."""
    moves: Array
    """A random mixture of the changes in all steps so far."""
    mean: Array
    """The state, averaged over the time of the stretch."""


class Course:
    def __init__(
        self, model: SemiDiscrete, solver: SteadySolver, start: Array, tolerance: float
    ) -> None:
        """The `tolerance` is that of the steps."""
        self.before = self.last = Stretch(start, 0.0, np.zeros(len(model.layout)), 0 * start, start)
        self.state = start
        """That after the latest step."""
        self.steps = 0
        self.notices: list[str] = []
        self._model = model
        self._solver = solver
        self._tolerance = tolerance
        self._random = np.random.default_rng(0)
        self._step_size: float | None = None

    def stretches(self, most_steps: int) -> Iterator[Stretch]:
        """The start is the first. They end after `most_steps`, or where steps can get no longer."""
        self._model.scales.restart(self._model.layout.largest(self.state))
        length = 1 / Processes.at(self._model, self.state).fastest
        yield self.last
        with progress.task("following the course", most_steps) as advance:
            while self.steps < most_steps and length < self._longest_stretch():
                self.before, self.last = self.last, self._follow(length, most_steps, advance)
                length *= _STRETCHING
                yield self.last

    @property
    def keeps_its_shape(self) -> bool:
        """Whether the state has at most moved from one place to another, in the last stretch."""
        earlier, later = (self._model.layout.norms(each.state) for each in (self.before, self.last))
        return bool((np.abs(later - earlier) <= _SAME_SHAPE * later).all())

    @property
    def long_step(self) -> float:
        """The size of a step that stands for all the time to come."""
        processes, time = Processes.at(self._model, self.state), self.last.time
        longest = max(processes.longest_step, _LEAST_LONG * time)
        return min(_LONG * (time or 1 / processes.slowest), longest)

    def _longest_stretch(self) -> float:
        processes = Processes.at(self._model, self.state)
        return STIFFEST / max(processes.on_the_grid, processes.fastest / _STIFF_RATES)

    def _follow(self, length: float, most_steps: int, advance: progress.Advance) -> Stretch:
        layout, last = self._model.layout, self.last
        time = TimeSpec(Place("time"), length, None, 1, None, self._tolerance, seed=0)
        scheme = TrBdf2(self._model, self._solver, self._growth_of_a_pattern())
        controller = StepController(scheme, time, solver_tolerance=0.0)
        frame = controller.first_frame(last.state)
        frame = dataclasses.replace(frame, size=self._step_size or frame.size)
        changes, moves, integral = np.zeros(len(layout)), last.moves.copy(), np.zeros(layout.size)
        for after in controller.steps(frame, self.notices.append, last.time):
            changes = np.maximum(changes, layout.largest(after.state - last.state))
            moves += self._random.uniform(0.5, 1.5) * (after.state - frame.state)
            integral += (after.time - frame.time) * after.state
            frame, self.state, self._step_size = after, after.state, after.size
            self.steps += 1
            advance(1)
            if self.steps == most_steps:
                break
        return Stretch(frame.state, last.time + frame.time, changes, moves, integral / frame.time)

    def _growth_of_a_pattern(self) -> float | None:
        """The rate at which a finished pattern drifts. Its rates alone would grow far faster."""
        model, state, time = self._model, self.state, self.last.time
        if not self.keeps_its_shape or local_growth(model, state) * time < E_FOLDS:
            return None
        _, is_uniform = model.uniform_growth(state)
        if is_uniform:
            return None
        scales = Rest(model, self._solver, state, time).scales
        self._solver.forget()
        self._solver.prepare(self.long_step, state, 0.0)
        return undamped_rate(model, self._solver, self.long_step, scales)
