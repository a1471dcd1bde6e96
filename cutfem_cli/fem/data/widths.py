"""How narrow the narrowest peak or dip of a datum is, found along lines through it."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from cutfem_kernels.jit import Array

from ..spaces.measures import DOMAIN
from ..spaces.quadrature import Batch, Points
from .datum import Datum
from .integration import Integrated
from .simplices import Simplices

_SAMPLED = 48  # elements
_DISTANCES = 6 * 2.0 ** (-np.arange(36)[::-1] / 3)  # in cells
_ANGLES = np.pi * np.arange(6) / 6
_GOLDEN = (1 + 5**0.5) / 2
_IN_SPACE = np.array(
    [*np.eye(3), *(np.roll([0, 1, sign * _GOLDEN], k) for k in range(3) for sign in (1, -1))]
)


@dataclass(frozen=True)
class Feature:
    place: Array
    """(3,)"""
    width: float
    """Where the datum is at the level of its rim."""
    inner: float
    outer: float
    """The datum's values in it and beside it."""


Rim = Callable[[Array, Array], Array]
"""The level at which features end, from their inner and outer values."""


def half_way(inner: Array, outer: Array) -> Array:
    return (inner + outer) / 2


def features(
    datum: Datum, rough: Simplices | None, found: Integrated, among: Array, rim: Rim = half_way
) -> list[Feature]:
    """The peaks and dips in a sample of the elements `among`, the narrowest first.

    Those that are over a few cells wide are left out, and so are plain jumps.
    """
    if not len(among):
        return []
    places, directions = _extremes(datum, rough, _sample(found, among))
    spacing = datum.space.grid.spacing
    inner = datum.around(places.T)
    for is_last in False, False, True:
        reach, outer = _reach(datum, places, directions * spacing, inner, rim)
        chords = reach.sum(axis=2)
        if not is_last:  # from the rim of a wide feature to its middle
            rows, longest = np.arange(len(places)), chords.argmax(axis=1)
            shifts = (reach[rows, longest] @ (0.5, -0.5))[:, None] * directions[rows, longest]
            moved = places + spacing * shifts
            stays_in = np.abs(datum.around(moved.T) - inner) < np.abs(rim(inner, outer) - inner)
            places = np.where(stays_in[:, None], moved, places)
            inner = datum.around(places.T)
    widths = np.where((reach < _DISTANCES[-1]).all(axis=2), chords, np.inf).min(axis=1)
    return [
        Feature(places[k], float(spacing * widths[k]), float(inner[k]), float(outer[k]))
        for k in np.argsort(widths)
        if np.isfinite(widths[k])
    ]


def _sample(found: Integrated, among: Array) -> Array:
    """Half are those whose means show least of their extremes, and half are spread evenly."""
    means = found.amounts[among] / np.maximum(found.sizes[among], 1e-300)
    lowest, highest = found.lowest[among], found.highest[among]
    shown = np.minimum(means - lowest, highest - means) / (highest - lowest)
    spread = np.linspace(0, len(among) - 1, _SAMPLED // 2).astype(int)
    return among[np.union1d(np.argsort(shown)[: _SAMPLED // 2], spread)]


def _extremes(datum: Datum, rough: Simplices | None, elements: Array) -> tuple[Array, Array]:
    """Where each element has its lowest and its highest value, and the directions to go there."""
    space = datum.space
    rules = [DOMAIN.rule(Batch(space, elements), 2)]
    if rough is not None and (chosen := np.isin(rough.elements, elements)).any():
        rules.append(rough[chosen].quadrature(1))
    inputs = np.hstack([datum.inputs(each) for each in rules])
    owners = np.concatenate([each.repeated(np.asarray(each.batch.elements)) for each in rules])
    in_order = np.lexsort((datum.program(datum.expr)(inputs)[0], owners))
    starts = np.searchsorted(owners[in_order], elements)
    ends = in_order[np.concatenate([starts, np.append(starts[1:], len(owners)) - 1])]
    directions = np.concatenate([_directions(each) for each in rules])
    return inputs[:3, ends].T, directions[ends]


def _directions(points: Points) -> Array:
    """(points, directions, 3): unit vectors along the domain."""
    space = points.batch.space
    if space.mesh.is_bulk:
        in_plane = np.stack([np.cos(_ANGLES), np.sin(_ANGLES), 0 * _ANGLES], axis=1)
        vectors = in_plane if space.grid.dimension == 2 else _IN_SPACE
        vectors = vectors / np.linalg.norm(vectors, axis=1, keepdims=True)
        return np.broadcast_to(vectors, (len(points), *vectors.shape))
    if space.grid.dimension == 2:
        return np.cross(points.normals.T, (0, 0, 1))[:, None]
    frames = points.derivatives.frames
    frames = points.repeated(frames) if points.derivatives_are_constant else frames
    return np.stack([np.cos(_ANGLES), np.sin(_ANGLES)], axis=1) @ frames[:, :2]


def _reach(
    datum: Datum, places: Array, steps: Array, inner: Array, rim: Rim
) -> tuple[Array, Array]:
    """(places, directions, 2): the steps both ways until the datum reaches the rim's level.

    The outer values are returned too. Each is the one on its lines that is furthest from the inner.
    """
    offsets = steps[:, :, None, None] * np.outer((1, -1), _DISTANCES)[:, :, None]
    points = (places[:, None, None, None] + offsets).reshape(-1, 3).T
    values = datum.around(np.ascontiguousarray(points)).reshape(offsets.shape[:-1])
    rises = np.nan_to_num(values - inner[:, None, None, None], posinf=0.0, neginf=0.0)
    on_all = rises.reshape(len(places), -1)
    largest = on_all[np.arange(len(places)), np.abs(on_all).argmax(axis=1)]
    to_rim = (rim(inner, inner + largest) - inner)[:, None, None, None]
    is_beyond = rises * np.sign(to_rim) > np.abs(to_rim)
    first = _DISTANCES[is_beyond.argmax(axis=3)] * 2 ** (-1 / 6)
    return np.where(is_beyond.any(axis=3), first, _DISTANCES[-1]), inner + largest
