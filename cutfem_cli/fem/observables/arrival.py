"""Maps of the time at which some comparisons first hold. Each node is followed by itself.

Within a step the species follow its path. Interval arithmetic bounds the comparisons along that,
so one that holds for a moment only is found too.
"""

import numpy as np

from cutfem_kernels.jit import Array

from ...config.comparisons import comparisons_in
from ...config.specs import Observable
from ...formulas.program import Program
from ...stepping.pulses import Path
from ...stepping.scheme import Frame
from ..model.meetings import check_seen_everywhere
from ..model.model import Model

_PARTS = 4  # that a span of time is cut into
_ROUNDS = 12
_MOST_SPANS = 8  # of one node at a time, the earliest. The bounds of a − b are loose where a ≈ b


class Arrival:
    def __init__(self, model: Model, observable: Observable) -> None:
        home = model.compartments[observable.region]
        comparisons = [*comparisons_in(observable.formula), *observable.where]
        margins = [each.margin for each in comparisons]
        if not home.is_bulk:
            for each in comparisons:
                check_seen_everywhere(model.equations, model.regions, home.name, each.formula)
        names, self._inputs = home.nodes.inputs_in_time(margins, model.views[home.name])
        self._margins = [(Program([k.margin], names), k.least_margin) for k in comparisons]
        self.times = np.full(home.space.size, np.nan)

    @np.errstate(invalid="ignore", over="ignore")
    def follow(self, frame: Frame) -> None:
        """Through the step that has led to it, and through any event at its time."""
        (nodes,) = np.nonzero(np.isnan(self.times))
        path = frame.path
        if path and len(nodes):
            marks = zip(path.states, path.times, strict=True)
            way = _Parabolas(path, [self._inputs(*each).take(nodes, 1) for each in marks])
            shares = self._first_shares(way)
            self.times[nodes] = path.start + shares * (path.end - path.start)
        if path is None or path.states[-1] is not frame.state:
            times = np.full(len(self.times), frame.time)
            holds = self._hold(np.vstack([times, self._inputs(frame.state, frame.time)]))
            self.times[holds & np.isnan(self.times)] = frame.time

    def _first_shares(self, way: "_Parabolas") -> Array:
        """Of the step, for each of its places. NaN where they do not hold in it."""
        found = np.full(way.places, np.nan)
        (places,) = np.nonzero(self._may_hold(*way.whole_box()))
        starts, length = np.zeros(len(places)), 1.0
        for _ in range(_ROUNDS):
            if not len(places):
                break
            length /= _PARTS
            starts = (starts[:, None] + length * np.arange(_PARTS)).ravel()
            places = places.repeat(_PARTS)
            at_ends, *box = way.spans(places, starts, length)
            holds = self._hold(at_ends)
            np.fmin.at(found, places[holds], starts[holds] + length)
            is_open = self._may_hold(*box) & ~(starts >= found[places])
            places, starts = places[is_open], starts[is_open]
            is_early = np.arange(len(places)) - np.searchsorted(places, places) < _MOST_SPANS
            places, starts = places[is_early], starts[is_early]
        return found

    def _hold(self, inputs: Array) -> Array:
        return np.all([margin(inputs)[0] >= least for margin, least in self._margins], axis=0)

    def _may_hold(self, lower: Array, upper: Array) -> Array:
        highest = [margin.bounds(lower, upper)[1] >= least for margin, least in self._margins]
        return np.all(highest, axis=0)


class _Parabolas:
    """The time and the other inputs along a path. Arrays are (inputs, places)."""

    def __init__(self, path: Path, inputs: list[Array]) -> None:
        self.places = inputs[0].shape[1]
        first, middle, last = (
            np.vstack([np.full(self.places, time), each])
            for time, each in zip(path.times, inputs, strict=True)
        )
        share = path.shares[1]
        self._first, self._last = first, last
        self._bulge = (middle - first - share * (last - first)) / (4 * share * (1 - share))
        self._bulge[0] = 0.0

    def whole_box(self) -> tuple[Array, Array]:
        return _box(self._first, self._last, self._bulge)

    def spans(self, places: Array, starts: Array, length: float) -> tuple[Array, Array, Array]:
        """The inputs at their ends, and their lowest and highest ones."""
        first, last, bulge = (k.take(places, 1) for k in (self._first, self._last, self._bulge))
        at_starts, at_ends = (
            first + shares * (last - first + 4 * (1 - shares) * bulge)
            for shares in (starts, starts + length)
        )
        return at_ends, *_box(at_starts, at_ends, length**2 * bulge)


def _box(first: Array, last: Array, bulge: Array) -> tuple[Array, Array]:
    lower, upper = np.minimum(first, last), np.maximum(first, last)
    return lower + np.minimum(bulge, 0.0), upper + np.maximum(bulge, 0.0)
