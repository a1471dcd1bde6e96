"""The part of a region where some comparisons hold, as simplices that are cut along its rim."""

import dataclasses
from collections.abc import Callable
from typing import TypeVar

import numpy as np

from cutfem_kernels.jit import Array

from ...formulas.graph import ONE, Expr, variables
from ...formulas.parser import Formula
from ...runtime import threads
from ...runtime.lazy import lazy
from ..data.datum import Datum
from ..data.integration import add_load
from ..data.simplices import Simplices
from ..data.subdivision import subdivided
from ..model.compartment import Compartment
from ..spaces.measures import DOMAIN
from ..spaces.quadrature import Batch, Points

Found = TypeVar("Found")

_WITHIN = 1e-8  # of the way to the centre
_BATCHES = 8  # in a block
_MOST_KEPT = 1_500_000  # linear elements, whose points stay in memory


class Piece:
    """Some simplices, with the points that formulas are taken at. Each is a *member*."""

    def __init__(self, simplices: Simplices) -> None:
        self.simplices = simplices

    def __len__(self) -> int:
        return len(self.simplices)

    @lazy
    def rule(self) -> Points:
        return self.simplices.quadrature(DOMAIN.matrix_degree(self.simplices.datum.space.order, 0))

    @lazy
    def corners(self) -> Points:
        """Just within them, and so on their side of a rim."""
        corners = self.simplices.corners
        return self.simplices.points(corners + _WITHIN * (corners.mean(1, keepdims=True) - corners))

    @lazy
    def centres(self) -> Points:
        return self.simplices.points(self.simplices.corners.mean(axis=1, keepdims=True))


class Block:
    """Some whole elements, with the points that formulas are taken at. Each is a member."""

    def __init__(self, datum: Datum, elements: Array) -> None:
        self._datum, self._elements = datum, elements
        self._batch = Batch(datum.space, elements)

    @lazy
    def rule(self) -> Points:
        return self._batch.in_domain(DOMAIN.matrix_degree(self._datum.space.order, 0))

    @lazy
    def corners(self) -> Points:
        return self._batch.placed(*self._batch.corner_rule())

    @lazy
    def sizes(self) -> Array:
        """Of the members."""
        return np.diff(np.append(0.0, self.rule.weights.cumsum())[self.rule.first])

    @lazy
    def nodes(self) -> Array:
        """(nodes of an element, members)"""
        return np.ascontiguousarray(self._batch.unknowns.T, np.intp)

    def simplices(self, is_chosen: Array) -> Simplices:
        return Simplices.of(self._datum, self._elements[is_chosen])


class Part:
    def __init__(
        self, home: Compartment, indicator: Expr, details: Expr, formula: Formula, is_fleeting: bool
    ) -> None:
        """It is where the `indicator` is 1. Its simplices also follow the jumps and peaks of the
        `details`. Both are formulas in space, and messages quote the `formula`.
        """
        self._indicator, self._is_fleeting = indicator, is_fleeting
        expr = indicator + details
        data = home.data if variables(expr) else dataclasses.replace(home.data, surface=None)
        self._datum = Datum(home.space, data, expr, formula)
        self._loads: dict[Expr, Array] = {}

    @classmethod
    def of(cls, home: Compartment, indicator: Expr, details: Expr, formula: Formula) -> "Part":
        """Observables share one, and so do the runs of a fit."""
        if (indicator, details) not in home.parts:
            home.parts[indicator, details] = cls(
                home, indicator, details, formula, home.space.moves
            )
        part: Part = home.parts[indicator, details]
        return part

    @lazy
    def _rough(self) -> Simplices | None:
        return subdivided(self._datum, self._is_fleeting, cuts_all=True)

    @lazy
    def _whole(self) -> Array:
        """The elements that lie in it, and that need no subdividing."""
        space = self._datum.space
        is_smooth = np.ones(space.element_count, bool)
        if self._rough is not None:
            is_smooth[self._rough.elements] = False
        elements = np.flatnonzero(is_smooth)
        if self._indicator is ONE:
            return elements

        def holds(span: threads.Span) -> Array:
            chosen = elements[slice(*span)]
            return chosen[self._holds_at(Batch(space, chosen).first_points())]

        spans = threads.spans(len(elements), 8 * space.batch_size)
        return np.concatenate([elements[:0], *threads.each(holds, spans)])

    def _holds_at(self, points: Points) -> Array:
        return self._datum.program(self._indicator)(self._datum.inputs(points))[0] > 0

    @lazy
    def _rim(self) -> Simplices | None:
        """Those of the rough simplices that lie in it."""
        rough = self._rough
        if rough is None or self._indicator is ONE:
            return rough
        return rough[self._holds_at(Piece(rough).centres)]

    @property
    def is_kept(self) -> bool:
        """Whether it gives the same blocks each time, or makes them anew to save memory."""
        return len(self._whole) * self._datum.space.order**3 <= _MOST_KEPT

    def each(self, work: Callable[[Block | Piece], Found]) -> list[Found]:
        """For its whole elements in blocks, and then for its rim in pieces. On all threads."""

        @np.errstate(all="ignore")
        def run(share: threads.Span | Block | Piece) -> Found:
            return work(self._block(share) if isinstance(share, tuple) else share)

        return threads.each(run, self._shares)

    @lazy
    def _shares(self) -> list[threads.Span | Block | Piece]:
        count, rim = _BATCHES * self._datum.space.batch_size, self._rim
        spans = threads.spans(len(self._whole), count)
        shares: list[threads.Span | Block | Piece] = [
            self._block(span) if self.is_kept else span for span in spans
        ]
        if rim is not None:
            rim = dataclasses.replace(rim, datum=self._plain, inputs=rim.inputs[:, :, :3])
            shares += [Piece(rim[slice(*span)]) for span in threads.spans(len(rim), count)]
        return shares

    def _block(self, span: threads.Span) -> Block:
        return Block(self._plain, self._whole[slice(*span)])

    @lazy
    def _plain(self) -> Datum:
        """One whose inputs are just the coordinates."""
        datum = self._datum
        data = dataclasses.replace(datum.data, surface=None)
        plain = Datum(datum.region, data, ONE, datum.formula)
        vars(plain)["space"] = datum.space
        return plain

    def load(self, expr: Expr, values_at: Callable[[Points], Array]) -> Array:
        """(unknowns,): the integrals of a formula in space times each basis function."""
        if expr not in self._loads:
            load = np.zeros(self._datum.space.size)
            for share in self._shares:  # on one thread, as they have unknowns in common
                threads.check_interrupt()
                rule = (self._block(share) if isinstance(share, tuple) else share).rule
                add_load(rule, rule.weights * values_at(rule), load)
            self._loads[expr] = load
        return self._loads[expr]

    @lazy
    def size(self) -> float:
        return sum(self.each(lambda share: float(share.rule.weights.sum())))
