"""Refine the grid until the estimated error is below `grid.accuracy`."""

import abc
import contextlib
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Generic, TypeVar

from ..config.problem import Problem
from ..fem.diagnostics.unresolved import Effect, Unresolved, notices
from ..geometry.grid import Grid
from ..geometry.needs import Need
from ..runtime import memory
from ..runtime.errors import ComputationError, InputError, percent
from ..runtime.notices import Kind, Notice
from .extrapolation import SATURATING, Estimate, Expectation, at_best_rate, extrapolated
from .setup import Setup

Answer = TypeVar("Answer")

USUAL_ACCURACY = 0.01

_AIM = 0.85  # of the accuracy, so that one more grid is enough
_APART = 1.5  # the least ratio of two grids whose difference tells more than their positions
_SMALLEST_STEP = 1.15  # the ratio of the cells of two successive grids, at least
_LARGEST_STEP = 2.6  # and at most. A longer way is taken in equal steps
_LONG_STEP = 3.3  # the most that the first grid is foreseen beyond the finest coarse one
_LOW_BY = 0.5  # an observed rate counts as low if it is this far below the best
_MOST_LUCK = 1.8  # the largest ratio of a foreseen error to the extrapolated one that counts
_FEWEST_CELLS = 4
_BUDGET = 2e9  # bytes. Time follows memory, and a run of this size takes about a minute
_OUT_OF_REACH = 1.4  # times the most cells. What asks for no more may be resolved by the most
_JUST_RESOLVED = 0.05  # the usual error where a front has the spacing that it needs


@dataclass(frozen=True)
class Refined(Generic[Answer]):
    answer: Answer
    estimate: float | None
    """The relative error. None if the user fixed the grid, or if comparing grids tells nothing."""
    warnings: list[str]
    is_resolved: bool = True
    """Nothing was found to be too narrow for the grid."""


class Ladder(abc.ABC, Generic[Answer]):
    """The answers of one problem at one order, on finer and finer grids."""

    def __init__(self, setup: Setup, first: Grid, expected: Expectation, need: Need) -> None:
        """The `first` grid is the coarsest whose answer may be the result."""
        self.setup = setup
        self.first = first
        self.expected = expected
        self.early_rate = expected.best_rate
        """The rate of convergence by which the first grid is foreseen from the coarse ones."""
        self.accuracy = setup.problem.grid.accuracy or USUAL_ACCURACY
        self.budget = _BUDGET
        self.answers: dict[int, Answer] = {}
        """The answers so far, by the cells of their grids."""
        self._need = need
        self._differences: dict[tuple[int, int], float | None] = {}
        self._has_started = False

    @abc.abstractmethod
    def compute(self, grid: Grid, is_last: bool) -> Answer:
        """An answer that may become the result. If it `is_last`, it will."""

    @abc.abstractmethod
    def difference(self, coarse: Answer, fine: Answer) -> float | None:
        """The difference of two answers, relative to the finer. None if they need not agree."""

    def trial(self, grid: Grid) -> Answer:
        """An answer that only serves for comparing."""
        return self.compute(grid, False)

    def unresolved(self, answer: Answer) -> list[Unresolved]:
        return []

    def effort(self) -> float:
        """The time that `compute` takes for a byte, over the usual time."""
        return 1.0

    def accuracy_in_space(self) -> float:
        """What is left of the accuracy for the grid."""
        return self.accuracy

    def is_enough(self, cells: int) -> bool:
        """Whether the answer on this grid is to be the result, whatever its estimate."""
        return False

    def climb(self) -> Refined[Answer]:
        domain = self.setup.domain
        domain.check_size(self.first, self._need)
        if domain.spec.is_fixed:
            answer = self.compute(self.first, True)
            found = self.unresolved(answer)
            return Refined(answer, None, notices(found, self.first), not found)

        self.start()
        cells = domain.fitting(self.first_cells())
        while True:
            is_last = self._is_at_limit(cells) or self.is_enough(cells)
            self.answers[cells] = self.compute(self.grid(cells), is_last)
            estimate = self.estimate(cells)
            for level in 1, 0:  # the cheaper trial first
                if closer := self._closer_look(cells, estimate, is_last, level):
                    self._try(closer)
                    estimate = self.estimate(cells)
            if is_last or self._is_met(cells, estimate) or self._is_at_limit(cells):
                return self._outcome(cells, estimate)
            cells = domain.fitting(round(cells * self._step(cells, estimate)))

    def start(self, tried: Sequence[int] = ()) -> None:
        """Compute on the coarse grids, or on those that an earlier run has `tried`."""
        if not self._has_started:
            self._has_started = True
            for cells in tried or (self.first.cells // 4, self.first.cells // 2):
                self._try(cells if tried else self.setup.domain.fitting(cells))

    def _try(self, cells: int) -> None:
        """A grid may be too coarse to hold the problem, and is then left out."""
        with contextlib.suppress(InputError, ComputationError):
            if cells >= _FEWEST_CELLS:
                self.answers[cells] = self.trial(self.grid(cells))

    def _closer_look(self, cells: int, estimate: Estimate | None, is_last: bool, level: int) -> int:
        """The cells of a trial in a wide gap below this `level` of the compared grids, or else 0.

        An estimate may fail only because the grids that it compares are too coarse. One more trial
        between them then costs far less than a finer grid.
        """
        if estimate is None or self._is_met(cells, estimate) or self.cells_to_resolve(cells):
            return 0
        chosen = self.compared_with(cells)
        middle = chosen[1]
        at_best = at_best_rate(cells / middle, self.between(middle, cells) or 0.0, self.expected)
        may_do = at_best <= self.accuracy_in_space() or (is_last and estimate.error > 2 * at_best)
        is_wide = chosen[level] >= _SMALLEST_STEP * _APART * chosen[level + 1]
        if level:  # that gap only tells the rate, which seems low if the difference is very large
            is_low = estimate.rate < self.expected.best_rate
            may_do &= is_low and (self.between(chosen[2], middle) or 0.0) > SATURATING
        return int(chosen[level] / _APART) if may_do and is_wide else 0

    def first_cells(self) -> int:
        """The cells to start from: what the coarse answers ask for, if within one long step."""
        asked = self.cells_asked(self.early_rate)
        if len(self.answers) < 2 or asked > _LONG_STEP * max(self.answers):
            return self.first.cells
        return max(self.first.cells, min(math.ceil(asked), self.most_cells()))

    def cells_asked(self, rate: float) -> float:
        """The cells that the accuracy needs, if the two finest answers converge at this rate."""
        if len(self.answers) < 2:
            return math.inf
        coarse, fine = sorted(self.answers)[-2:]
        aim = _AIM * self.accuracy_in_space()
        to_resolve = self.cells_to_resolve(fine)
        if self._hidden(fine):  # then their difference tells nothing
            return to_resolve * max(_JUST_RESOLVED / aim, 1.0) ** (1 / rate)
        expected = Expectation(rate, self.expected.least_safety)
        error = at_best_rate(fine / coarse, self.between(coarse, fine) or 0.0, expected)
        return max(fine * (error / aim) ** (1 / rate), to_resolve)

    def work(self, cells: float) -> float:
        """The cost of an answer on so many cells, in the unit of the `budget`."""
        need = self.setup.domain.memory(self.first, self._need)
        return self.effort() * need.bytes(cells / self.first.cells)

    def most_cells(self) -> int:
        domain = self.setup.domain
        room = min(self.budget / self.effort(), memory.available_bytes() / 2)
        refinement = domain.memory(self.first, self._need).refinement_within(room)
        return min(int(self.first.cells * refinement), domain.most_cells)

    def grid(self, cells: int) -> Grid:
        return Grid.covering(self.setup.domain.box, cells)

    def between(self, coarse: int, fine: int) -> float | None:
        """The `difference` of the answers on two grids. It is kept for later estimates."""
        if (coarse, fine) not in self._differences:
            pair = self.answers[coarse], self.answers[fine]
            self._differences[coarse, fine] = self.difference(*pair)
        return self._differences[coarse, fine]

    def compared_with(self, cells: int) -> list[int]:
        """These cells, and up to two coarser ones, descending."""
        chosen = [cells]
        for each in sorted(self.answers, reverse=True):
            if _APART * each <= chosen[-1]:
                chosen.append(each)
        return chosen[:3]

    def estimate(self, cells: int) -> Estimate | None:
        """The error on this grid. None if there are too few answers, or if they need not agree.

        An error that is far below what the last estimate foresees at the best rate is partly
        luck, so it is raised towards that.
        """
        chosen = self.compared_with(cells)
        if len(chosen) < 3 or (later := self.between(chosen[1], cells)) is None:
            return None
        _, middle, coarse = chosen
        earlier = self.between(coarse, middle)
        found = extrapolated(
            (coarse, middle, cells), 1.0 if earlier is None else earlier, later, self.expected
        )
        before = max(each for each in self.answers if each < cells)
        last = self.estimate(before)
        foreseen = last.error * (before / cells) ** self.expected.best_rate if last else 0.0
        foreseen = min(max(foreseen, found.error), _MOST_LUCK * found.error)
        return Estimate(math.sqrt(found.error * foreseen), found.rate)

    def is_comparable(self, cells: int) -> bool:
        chosen = self.compared_with(cells)
        return len(chosen) < 2 or self.between(chosen[1], cells) is not None

    def cells_to_resolve(self, cells: int) -> float:
        """The cells that resolve the narrow features which the estimate misses, or else 0."""
        spacing = self.grid(cells).spacing
        found = self.unresolved(self.answers[cells])
        needs = [
            cells * spacing / each.spacing for each in found if each.effect is not Effect.SHOWS
        ]
        return max(needs, default=0.0)

    def _hidden(self, cells: int) -> list[Unresolved]:
        return [
            each for each in self.unresolved(self.answers[cells]) if each.effect is Effect.HIDES
        ]

    def _is_at_limit(self, cells: int) -> bool:
        """A finer grid would take too long, or would not resolve what this one's answer lacks."""
        most = self.most_cells()
        is_hopeless = cells in self.answers and self.cells_to_resolve(cells) > _OUT_OF_REACH * most
        return most < _SMALLEST_STEP * cells or is_hopeless

    def _is_met(self, cells: int, estimate: Estimate | None) -> bool:
        is_accurate = estimate is not None and estimate.error <= self.accuracy_in_space()
        return (is_accurate or not self.is_comparable(cells)) and not self.cells_to_resolve(cells)

    def _step(self, cells: int, estimate: Estimate | None) -> float:
        """By how much to refine.

        A low rate often rises, and a grid that is too fine costs more than one more grid. So this
        leans from a low rate towards the best, and goes a long way in equal steps.
        """
        way = max(self.cells_to_resolve(cells) / cells, _SMALLEST_STEP)
        if estimate:
            excess = estimate.error / (_AIM * self.accuracy_in_space())
            rate = (estimate.rate + self.expected.best_rate) / 2
            by_estimate = excess ** (1 / rate)
            at_best = self.cells_asked(self.expected.best_rate) / cells
            leaning = math.sqrt(by_estimate * min(max(at_best, 1.0), by_estimate))
            is_low = estimate.rate < self.expected.best_rate - _LOW_BY
            way = max(way, leaning if is_low else excess ** (1 / estimate.rate))
        elif self.is_comparable(cells):
            way = 2.0
        way = min(way, self.most_cells() / cells)
        return way ** (1 / math.ceil(math.log(way, _LARGEST_STEP)))

    def _outcome(self, cells: int, estimate: Estimate | None) -> Refined[Answer]:
        answer = self.answers[cells]
        found = self.unresolved(answer)
        if self._is_met(cells, estimate):
            return Refined(answer, estimate.error if estimate else None, [])
        warnings = notices(found, self.grid(cells))
        if self._hidden(cells):
            estimate = None
        error = estimate.error if estimate else None
        if error is None or error > self.accuracy_in_space():
            excuse = self._excuse(cells) if error and not found else ""
            warnings.append(Notice(Kind.ACCURACY, self.shortfall(error, cells) + excuse))
        return Refined(answer, error, warnings, not found)

    def _excuse(self, cells: int) -> str:
        for coarser in self.compared_with(cells)[1:]:
            if hidden := self._hidden(coarser):
                return (
                    f" The estimate may be too high, since on {coarser:,} cells {hidden[0].what}."
                )
        return ""

    def shortfall(self, error: float | None, cells: int) -> str:
        return (
            f"{reached_text(error, cells)}, where grid.accuracy asks for "
            f"{percent(self.accuracy)}. A grid that is fine enough would take minutes, or more "
            "memory than there is. To go on, set grid.cells. If the surface and the data are "
            "smooth, raise method.order."
        )


def reached_text(error: float | None, cells: int) -> str:
    reached = "could not be estimated" if error is None else f"is about {percent(error)}"
    return f"the error {reached} at {cells:,} cells"


def unused_accuracy(problem: Problem, command: str) -> list[str]:
    if problem.grid.accuracy is None:
        return []
    text = f"'{command}' does not refine its grid, so grid.accuracy is not used. Set grid.cells."
    return [Notice(Kind.UNUSED, text)]
