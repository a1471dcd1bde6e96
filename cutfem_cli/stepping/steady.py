"""The steady state: where the course of time ends. There are two ways to it.

1. *Straight*, by Newton's method from the start, where there can be no other end.
2. *Along the course*, by time steps under error control, until Newton's method is sure to converge
   to the state that they approach.

Either way, the state counts only if its own residual is small.
"""

import dataclasses
import math
from dataclasses import dataclass

import numpy as np

from cutfem_kernels.jit import Array

from ..runtime.errors import ComputationError, percent
from ..runtime.notices import Kind, Notice
from .course import E_FOLDS, Course
from .model import SemiDiscrete
from .newton import Newton, Root, SteadySolver
from .pulses import Path
from .rest import Processes, Rest
from .stability import instability, is_isolated

_MOST_STEPS = {1e-3: 1500, 5e-5: 5000, 2.5e-6: 12_000}
"""By the tolerance of the steps. The loosest only has to find the way to an isolated root. Where
the root is one of a family, the steps' errors stay in it, so the course is followed again."""
_GAIN = 20 ** (2 / 3)  # in accuracy, from each of these to the next
_ON_THE_WAY = 1e-3  # of a species, or of a hundredth of its peak: the error that steps may leave

_CALM = 0.3  # of the scales: Newton's method is tried after a stretch that changed no more
_NEAR = 0.02  # of the scales: how far it may go from there
_SETTLED = 1e-5  # of the scales: how far it may go if the root is one of a family
_NEGLIGIBLE = 1e-4  # of the largest sizes: what may be left of a course that ends only at t = ∞
_SLOWING = 0.9  # the most of a stretch's change over that of the one before, if there is an end
_NOTHING = 1e-7  # of its scale: a species that is smaller is rounding errors

# The step of Newton's matrix on the straight way, over the time of the slowest process
_LONG_IF_REGULAR = 1e12
_LONG = 1e7


@dataclass(frozen=True)
class Steady:
    state: Array
    residuals: list[float]
    """Relative ones: at the start, and after each step of Newton's."""
    vanishing: Array
    """(species,): those that are zero, as far as the search can tell."""
    time_steps: int
    notices: list[str]
    depends_on_the_way: bool = False


class SteadySearch:
    def __init__(
        self, model: SemiDiscrete, solver: SteadySolver, start: Array, tolerance: float
    ) -> None:
        self._model = model
        self._layout = model.layout
        self._solver = solver
        self._start = start
        self._tolerance = tolerance
        self._courses: list[Course] = []
        model.scales.restart(model.layout.largest(start))

    @np.errstate(all="ignore")
    def straight(self, is_regular: bool, any_root: bool) -> Steady | None:
        """The root that Newton's method finds from the start, or None if that fails.

        `is_regular` says that no mode is neutral. `any_root` is for equations that are made to have
        the start as their solution.
        """
        model, solver = self._model, self._solver
        processes = Processes.at(model, self._start)
        a = _LONG_IF_REGULAR / processes.slowest
        if not is_regular:
            a = min(_LONG / processes.slowest, processes.longest_step)
        root = Newton(model, solver, a, self._tolerance).root(self._start)
        if not self._is_a_root(root):
            return None
        if any_root or model.algebraic.all():
            return self._found(root)
        if not (model.is_linear or self._is_isolated(root, root.state - self._start)):
            return None
        return self._found(root, *_if_unstable(instability(model, solver, root.state, a)))

    @np.errstate(all="ignore")
    def along_the_course(self) -> Steady:
        """Raises ComputationError if the species come to no rest."""
        looser = None
        for tolerance, most_steps in _MOST_STEPS.items():
            self._model.scales.slack = max(_MOST_STEPS) / tolerance
            course = Course(self._model, self._solver, self._start, tolerance)
            self._courses.append(course)
            try:
                found = self._root_at_the_end(course, most_steps)
            except ComputationError as error:
                raise self._failure(course, f"In time, {error}") from None
            ending = self._restless if course.steps == most_steps else self._ever_slower
            steady = found or ending(course)
            left = math.inf if looser is None else self._error_of(steady, looser)
            if not steady.depends_on_the_way or left <= _ON_THE_WAY:
                return steady
            looser = steady
        text = f"this steady state depends on the way to it, and may be off by {percent(left)}."
        return dataclasses.replace(steady, notices=[*steady.notices, Notice(Kind.ACCURACY, text)])

    def _root_at_the_end(self, course: Course, most_steps: int) -> Steady | None:
        model, solver = self._model, self._solver
        unstable_since = math.inf
        for stretch in course.stretches(most_steps):
            scales = self._rest(stretch.state).scales
            if not (stretch.changes <= _CALM * scales).all():
                continue
            a = course.long_step
            root = Newton(model, solver, a, self._tolerance).root(stretch.state, _NEAR * scales)
            if not self._is_a_root(root):
                continue
            # A pulse of a rate between the two might end the course before the root.
            way = Path(0.0, stretch.time or a, (0.0, 1.0), (stretch.state, root.state))
            if any(each.missed(way, scales[each.species], _NEAR) for each in model.watches):
                continue
            distance = (self._layout.largest(root.state - stretch.state) / scales).max()
            is_one_of_many = stretch.time > 0 and not self._is_isolated(root, stretch.moves)
            if is_one_of_many and distance > _SETTLED:
                continue
            rate = instability(model, solver, root.state, a)
            starts_on_it = stretch.time == 0 and distance <= self._tolerance
            if rate and not starts_on_it:
                unstable_since = min(unstable_since, stretch.time)
                if rate * (stretch.time - unstable_since) < E_FOLDS:
                    continue
            return self._found(root, *_if_unstable(rate), depends_on_the_way=is_one_of_many)
        return None

    def _ever_slower(self, course: Course) -> Steady:
        """For a course that outlasts the longest steps. Its changes may be a geometric series."""
        names, last = list(self._model.names), course.last
        peaks = self._model.scales.at_rest(self._model.scales.peaks)
        still_moves = last.changes > self._tolerance * peaks
        ratios = np.where(still_moves, last.changes / course.before.changes, 0.0)
        if not (ratios < _SLOWING).all():
            raise self._failure(course, f"{names[np.argmin(ratios < _SLOWING)]} is still changing.")
        left = last.changes * np.maximum(ratios / (1 - ratios), 1.0)
        if not self._rest(last.state).has_small_residual(self._tolerance, left):
            raise self._failure(course, "The rates do not balance.")
        shares = left / peaks
        text = (
            f"{names[shares.argmax()]} comes to rest ever more slowly. This is the state at "
            f"t = {last.time:.3g}, and it will yet change by about {percent(shares.max())} of its "
            "largest size."
        )
        notices = [Notice(Kind.NOT_AT_REST, text)] if shares.max() > _NEGLIGIBLE else []
        return self._found(self._as_root(last.state, left), *notices, depends_on_the_way=True)

    def _restless(self, course: Course) -> Steady:
        """For a course that has used up its steps, as one does that drifts or oscillates."""
        last = course.last
        rest = self._rest(last.state)
        negligible = _NEGLIGIBLE * rest.scales
        if course.keeps_its_shape and rest.has_small_residual(self._tolerance, negligible):
            text = (
                "this state is only nearly steady, and may go on changing slowly, as when a "
                "pattern drifts over the grid. See the residual, and 'cutfem evolve'."
            )
            return self._found(
                self._as_root(last.state, negligible), Notice(Kind.NOT_AT_REST, text)
            )
        swings = np.maximum(course.before.changes, last.changes)
        root = Newton(self._model, self._solver, course.long_step, self._tolerance).root(last.mean)
        is_amid = self._layout.largest(root.state - last.mean) <= 2 * swings + _NEAR * rest.scales
        if not (is_amid.all() and self._is_a_root(root)):
            raise self._failure(course, "The species are not at rest.")
        text = (
            f"the species had not come to rest by t = {last.time:.3g}, and may oscillate for ever. "
            "This steady state lies near their mean. 'cutfem evolve' shows their course."
        )
        return self._found(root, Notice(Kind.UNSTABLE, text))

    def _rest(self, state: Array) -> Rest:
        time = self._courses[-1].last.time if self._courses else 0.0
        return Rest(self._model, self._solver, state, time)

    def _norms(self, state: Array) -> Array:
        return self._layout.norms(self._rest(state).residual())

    def _as_root(self, state: Array, errors: Array) -> Root:
        return Root(state, [self._norms(state)], True, errors)

    def _is_a_root(self, root: Root) -> bool:
        return root.converged and self._rest(root.state).has_small_residual(self._tolerance)

    def _is_isolated(self, root: Root, moves: Array) -> bool:
        return is_isolated(self._model, self._solver, moves, self._rest(root.state).scales)

    def _error_of(self, steady: Steady, with_looser_steps: Steady) -> float:
        errors = self._layout.largest(steady.state - with_looser_steps.state) / (_GAIN - 1)
        sizes = self._rest(steady.state).scales + self._model.scales.peaks / 100
        return float((errors / sizes).max())

    def _found(self, root: Root, *notices: str, depends_on_the_way: bool = False) -> Steady:
        rest = self._rest(root.state)
        steps = sum(course.steps for course in self._courses)
        norms = [self._norms(self._start), *root.residuals] if steps else root.residuals
        of_course = self._courses[-1].notices[:1] if self._courses else []
        return Steady(
            state=root.state,
            residuals=rest.relative(norms),
            vanishing=self._layout.largest(root.state) <= 10 * root.errors + _NOTHING * rest.scales,
            time_steps=steps,
            notices=[*of_course, *notices],
            depends_on_the_way=depends_on_the_way,
        )

    def _failure(self, course: Course, cause: str) -> ComputationError:
        state = course.state
        _, residual = self._rest(state).relative([self._norms(self._start), self._norms(state)])
        return ComputationError(
            f"the search found no steady state: the residual is {residual:.2e} after "
            f"{course.steps:,} time steps, past t = {course.last.time:.3g}, with values up to "
            f"{np.abs(state).max():.3g}. {cause} There may be none: 'cutfem evolve' shows where "
            "the species go."
        )


def _if_unstable(rate: float) -> list[str]:
    text = (
        "this steady state is unstable: a disturbance grows or oscillates, with a rate of about "
        f"{rate:.2g}. 'cutfem evolve' shows where it leads."
    )
    return [Notice(Kind.UNSTABLE, text)] if rate else []
