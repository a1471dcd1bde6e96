"""Refine the grid until the estimated error is below `grid.accuracy`."""

import contextlib
import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Generic, TypeVar

from ..config.problem import Problem
from ..geometry.domain import Domain
from ..geometry.grid import Grid
from ..geometry.needs import Need
from ..runtime import memory
from ..runtime.errors import ComputationError, InputError, percent
from ..runtime.notices import Kind, Notice
from .extrapolation import Estimate, Expectation, at_best_rate, extrapolated

Answer = TypeVar("Answer")

USUAL_ACCURACY = 0.01

_AIM = 0.85  # of the accuracy, so that one more grid is enough
_APART = 1.5  # the least ratio of two grids whose difference tells more than their positions
_SMALLEST_STEP = 1.15
_LARGEST_STEP = 2.6
_LONG_STEP = 3.3
_FEWEST_CELLS = 4
_BUDGET = 2e9  # bytes. Time follows memory, and a run of this size takes about a minute


@dataclass(frozen=True)
class Refined(Generic[Answer]):
    answer: Answer
    estimate: float | None
    """The relative error. None if the user fixed the grid."""
    warnings: list[str]


@dataclass(frozen=True)
class Ladder(Generic[Answer]):
    """The answers of one problem on finer and finer grids."""

    domain: Domain
    compute: Callable[[Grid], Answer]
    difference: Callable[[Answer, Answer], float]
    """Between a coarse answer and a finer one, relative to the finer."""
    expected: Expectation
    need: Need
    """That of `compute`."""
    _differences: dict[tuple[int, int], float] = field(default_factory=dict, init=False)
    """By the cells of both grids. Successive estimates have some in common."""

    def climb(self, first: Grid, effort: float = 1.0) -> Refined[Answer]:
        """`effort` is the time that `compute` takes for a byte, over the usual time."""
        self.domain.check_size(first, self.need)
        if self.domain.spec.is_fixed:
            return Refined(self.compute(first), None, [])

        accuracy = self.domain.spec.accuracy or USUAL_ACCURACY
        most = self._most_cells(first, effort)
        answers = self._coarse_answers(first)
        cells = max(first.cells, min(self._shortcut(answers, accuracy), most))
        foreseen = 0.0
        while True:
            answers[cells] = self.compute(self._grid(cells))
            estimate = self._estimate(answers, foreseen)
            error = estimate.error if estimate else None
            if error is not None and error <= accuracy:
                return Refined(answers[cells], error, [])
            if most < _SMALLEST_STEP * cells:
                return Refined(
                    answers[cells],
                    error,
                    [Notice(Kind.ACCURACY, _shortfall(error, accuracy, cells))],
                )
            finer = min(math.ceil(cells * self._step(estimate, accuracy)), most)
            foreseen = (error or 0.0) * (cells / finer) ** self.expected.best_rate
            cells = finer

    def _coarse_answers(self, first: Grid) -> dict[int, Answer]:
        """By their cells. A grid may be too coarse to hold the problem, and is then left out."""
        answers = {}
        for cells in first.cells // 4, first.cells // 2:
            with contextlib.suppress(InputError, ComputationError):
                if cells >= _FEWEST_CELLS:
                    answers[cells] = self.compute(self._grid(cells))
        return answers

    def _shortcut(self, answers: dict[int, Answer], accuracy: float) -> int:
        """The cells that two coarse answers ask for, if those are within one long step. Else 0."""
        if len(answers) < 2:
            return 0
        coarse, fine = sorted(answers)
        difference = self._between(answers, coarse, fine)
        error = at_best_rate(fine / coarse, difference, self.expected)
        step = (error / (_AIM * accuracy)) ** (1 / self.expected.best_rate)
        return math.ceil(fine * step) if step <= _LONG_STEP else 0

    def _between(self, answers: dict[int, Answer], coarse: int, fine: int) -> float:
        if (coarse, fine) not in self._differences:
            self._differences[coarse, fine] = self.difference(answers[coarse], answers[fine])
        return self._differences[coarse, fine]

    def _grid(self, cells: int) -> Grid:
        return Grid.covering(self.domain.box, cells)

    def _most_cells(self, grid: Grid, effort: float) -> int:
        room = min(_BUDGET / effort, memory.available_bytes() / 2)
        refinement = self.domain.memory(grid, self.need).refinement_within(room)
        return min(int(grid.cells * refinement), self.domain.most_cells)

    def _estimate(self, answers: dict[int, Answer], foreseen: float) -> Estimate | None:
        """For the finest answer. None if there are too few to tell.

        It is `foreseen` from the last estimate at the best rate. A much smaller one is partly luck.
        """
        chosen: list[int] = []
        for cells in sorted(answers, reverse=True):
            if not chosen or _APART * cells <= chosen[-1]:
                chosen.append(cells)
        if len(chosen) < 3:
            return None
        fine, middle, coarse = chosen[:3]
        earlier = self._between(answers, coarse, middle)
        later = self._between(answers, middle, fine)
        found = extrapolated((coarse, middle, fine), earlier, later, self.expected)
        foreseen = min(max(foreseen, found.error), 1.8 * found.error)
        return Estimate(math.sqrt(found.error * foreseen), found.rate)

    def _step(self, estimate: Estimate | None, accuracy: float) -> float:
        """By how much to refine. A low rate often rises, so a long way is gone in equal steps."""
        if estimate is None:
            return 2.0
        rate = (estimate.rate + self.expected.best_rate) / 2
        way = max((estimate.error / (_AIM * accuracy)) ** (1 / rate), _SMALLEST_STEP)
        return way ** (1 / math.ceil(math.log(way, _LARGEST_STEP)))


def _shortfall(estimate: float | None, accuracy: float, cells: int) -> str:
    reached = "could not be estimated" if estimate is None else f"is about {percent(estimate)}"
    return (
        f"the error {reached} at {cells:,} cells, where grid.accuracy asks for "
        f"{percent(accuracy)}. A finer grid would take minutes, or more memory than there is. "
        "To go on, set grid.cells. If the surface and the data are smooth, raise method.order."
    )


def unused_accuracy(problem: Problem, command: str) -> list[str]:
    if problem.grid.accuracy is None:
        return []
    text = f"'{command}' does not refine its grid, so grid.accuracy is not used. Set grid.cells."
    return [Notice(Kind.UNUSED, text)]
