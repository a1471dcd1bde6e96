"""What is kept of a run in time to compare it with others, and how far two such runs differ."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

import numpy as np

from cutfem_kernels.jit import Array

from ..config.names import NOISE
from ..config.specs import TimeSpec
from ..equations.system import Equations
from ..fem.diagnostics.comparison import Home, Norms, compared, distance_between, relative
from ..fem.diagnostics.unresolved import Unresolved
from ..fem.observables.readings import Observed
from ..fem.spaces.space import Space
from ..formulas.graph import variables
from ..stepping.schedule import CLOSE, frame_before, frame_times_near, with_fewer_frames
from ..stepping.stops import event_stops

THINNINGS = 4, 2
"""The coarsest run, and those up to twice as fine, have fewer frames by these factors."""

_SHARES = 0.0, 1 / 8, 1 / 4, 1 / 2, 3 / 4, 1.0  # of a run: the frames that are compared
_FADED = 1e-3  # of a species' largest size, below which its errors are measured against that
_IN_PASSING = 0.1  # the same of its size in the second half, as it may be passing through zero

# A pattern
_UNRELATED = 0.3  # of its variation: the difference of two that have their spots in other places
_AMPLIFIED = 3.0  # its variation over that of its start
_VISIBLE = 0.05  # its variation over its size


def compared_times(time: TimeSpec) -> list[float]:
    """In place of a frame soon after an event, they have the last one before it."""
    fewer, events = with_fewer_frames(time, THINNINGS[0]), event_stops(time)
    times = frame_times_near(fewer, [share * time.end for share in _SHARES])
    early = [each for each in times if _since_event(time, each) < 1 and events.until(each) > 0]
    before = [frame_before(fewer, events.until(each)) for each in early]
    return sorted({*times, *before} - set(early) | {0.0, time.end})


def _since_event(time: TimeSpec, now: float) -> float:
    """From 0 at an event to 1 half way to the next one, or to the end."""
    events = event_stops(time)
    last, following = events.until(now), min(events.after(now), time.end)
    if last < 0:
        return 1.0
    return min(2 * (now - last) / (following - last), 1.0) if now > last else 0.0


def _weights(time: TimeSpec, times: list[float]) -> Array:
    """How much each frame counts, since a value that jumps in space is resolved on no grid."""
    from_start = np.minimum(2 * np.array(times) / time.end, 1.0)
    weights = np.minimum(from_start, [_since_event(time, each) for each in times])
    return weights / weights.max() if weights.any() else from_start


@dataclass(frozen=True)
class KeptFrame:
    homes: Mapping[str, Home]
    functions: Mapping[str, Array]
    """Both are by the species and the maps."""
    shape: Space | None = None
    """That of a surface which is a part of the solution."""


@dataclass(frozen=True)
class Curves:
    """The observed numbers of a run, in all its frames."""

    times: list[float] = field(default_factory=list)
    values: dict[str, list[float | None]] = field(default_factory=dict)
    floors: dict[str, float] = field(default_factory=dict)
    """Their typical sizes, as far as they are known. No error is measured against less."""

    def add(self, time: float, observed: Observed) -> None:
        self.times.append(time)
        for name, value in observed.items():
            self.values.setdefault(name, []).append(value)

    def meet(self, sizes: Mapping[str, float]) -> None:
        for name, size in sizes.items():
            self.floors[name] = max(self.floors.get(name, 0.0), size)


@dataclass(frozen=True)
class Course:
    """A run on one grid."""

    frames: list[KeptFrame]
    """At the `compared_times`."""
    steps: int
    """0 if it needs none, and so has no error in time."""
    unresolved: list[Unresolved]
    curves: Curves


def difference(
    equations: Equations, time: TimeSpec, coarse: Course, fine: Course, noticeable: float
) -> float | None:
    """The relative one of the worst observable, or in L² of the worst species or shape.

    It is None for two different patterns. Those differ by more than what is `noticeable`.
    """
    weights = _weights(time, compared_times(time))
    norms = _norms(coarse, fine, list(equations.species))
    maps = [name for name in fine.frames[-1].functions if name not in equations.species]
    ends = coarse.frames[-1], fine.frames[-1]
    of_maps = [_difference_of_maps(name, *ends, time.end) for name in maps]
    worst = max([_difference_of_curves(time, coarse.curves, fine.curves), *of_maps])
    for group in equations.groups:
        for name, species in group.species.items():
            own = norms[name]
            errors = weights * relative(own.difference, species.scale or _scales(own.size, weights))
            if errors[-1] > noticeable and _is_a_pattern(group, own):
                return None
            worst = max(worst, float(errors.max()))
    for weight, a, b in zip(weights, coarse.frames, fine.frames, strict=True):
        if weight and a.shape and b.shape:
            worst = max(worst, weight * distance_between(a.shape, b.shape))
    return worst


def _difference_of_curves(time: TimeSpec, coarse: Curves, fine: Curves) -> float:
    """Over each one's largest size, in all frames that both have but the start and the events."""
    events = event_stops(time)
    others = np.searchsorted(fine.times, np.multiply(coarse.times, 1 - CLOSE))
    counts = np.isclose(np.take(fine.times, others), coarse.times, rtol=CLOSE, atol=0)
    is_settled = counts & [each > 0 and not events.has(each) for each in coarse.times]
    counts = is_settled if is_settled.any() else counts
    worst = 0.0
    for name, values in fine.values.items():
        found, earlier = np.array(values, float), np.array(coarse.values[name], float)
        floors = (each.floors.get(name, 0.0) for each in (coarse, fine))
        scale = max(np.fmax.reduce(np.abs(found), initial=0.0), *floors)
        error = np.fmax.reduce(np.abs(found[others] - earlier)[counts], initial=0.0)
        worst = max(worst, float(error / scale) if scale else 0.0)
    return worst


def _difference_of_maps(name: str, coarse: KeptFrame, fine: KeptFrame, end: float) -> float:
    """Where one has no time yet, that is the `end` at the earliest."""
    maps = ([np.nan_to_num(each.functions[name], nan=end)] for each in (coarse, fine))
    norms = compared(coarse.homes[name], fine.homes[name], *maps)
    return float(norms.relative[0])


def _scales(sizes: Array, weights: Array) -> Array:
    """For each frame. A species that is still rising is measured against what it rises to."""
    later = np.maximum.accumulate(sizes[::-1])[::-1]
    return np.maximum(later, max(_FADED * sizes.max(), _IN_PASSING * sizes[weights == 1].max()))


def _norms(coarse: Course, fine: Course, species: list[str]) -> dict[str, Norms]:
    """For each species, with an entry for each frame. Those with one home share the work."""
    together: dict[tuple[int, int], list[tuple[int, str]]] = {}
    for k, (a, b) in enumerate(zip(coarse.frames, fine.frames, strict=True)):
        for name in species:
            together.setdefault((id(a.homes[name]), id(b.homes[name])), []).append((k, name))
    found = {name: np.empty((3, len(fine.frames))) for name in species}
    for members in together.values():
        k, name = members[0]
        norms = compared(
            coarse.frames[k].homes[name],
            fine.frames[k].homes[name],
            _functions(coarse, members),
            _functions(fine, members),
        )
        for (k, name), *numbers in zip(members, *vars(norms).values(), strict=True):
            found[name][:, k] = numbers
    return {name: Norms(*rows) for name, rows in found.items()}


def _functions(course: Course, members: Iterable[tuple[int, str]]) -> list[Array]:
    return [course.frames[k].functions[name] for k, name in members]


def _is_a_pattern(group: Equations, norms: Norms) -> bool:
    """Whether a species of this group has features whose places are a matter of chance.

    They are if they come from `noise`, which is another on each grid. They are too if nothing in
    the equations prefers any place, and they have grown out of a faint start.
    """
    if norms.difference[-1] < _UNRELATED * norms.variation[-1]:
        return False
    if any(
        each.initial and NOISE in variables(each.initial.expr) for each in group.species.values()
    ):
        return True
    has_places = group.is_mixed or group.boundary or variables(*group.expressions) - group.changing
    has_grown = norms.variation[-1] > max(
        _AMPLIFIED * norms.variation[0], _VISIBLE * norms.size[-1]
    )
    interact = len(group.species) > 1 and not group.is_linear
    return bool(interact and has_grown and not has_places)
