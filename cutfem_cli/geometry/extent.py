"""Find the extent of a formula's zero set, knowing nothing of its size or place.

Boxes are halved from an enormous one. Those that bounds show to have no zero are dropped, and so
are those within what has been found. The boxes with a sign change bound the surface from within,
and all that remain from without.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cutfem_kernels.jit import Array

from ..config.specs import Box
from ..formulas.program import Program
from ..runtime import threads
from .grid import cell_corners, in_space

# Few bits, so that halving is exact, but odd enough that corners miss a surface on round numbers.
# The smaller ones are for formulas that overflow, or have useless bounds, far away.
_RADII = tuple(1061 * 2.0**power for power in (34, 10, -2, -7))
_OFF_ORIGIN = np.array([[9.0], [23.0], [59.0]]) / 128
_BISECTIONS = 56
_MOST_BOXES = 30_000
_BOXES_AT_A_TIME = 16_384
_MARGIN = 0.08  # of the longest side


@dataclass(frozen=True)
class NoExtent:
    endless_axis: int | None = None
    """If None, no sign change was found."""
    nearly_zero: Array | None = None


def find_extent(phi: Program, dimension: int, margins: Sequence[Program] = ()) -> Box | NoExtent:
    """Of the part where all `margins` are positive."""
    failures = []
    for radius in _RADII:
        found = _search(phi, margins, dimension, radius)
        if not isinstance(found, NoExtent):
            return found
        failures.append(found)
    return failures[-2]  # its points are of a readable size


def extent_of(points: Array) -> Box:
    """The smallest box around points (n, 3)."""
    return tuple(zip(points.min(axis=0).tolist(), points.max(axis=0).tolist(), strict=True))


def enclosing(boxes: Sequence[Box]) -> Box:
    return extent_of(np.concatenate([np.transpose(box) for box in boxes]))


def padded(extent: Box, share: float = _MARGIN) -> Box:
    """A box with some room around `extent`, in short numbers."""
    longest = max(high - low for low, high in extent)
    margin = share * longest
    digits = 2 - int(np.floor(np.log10(share / _MARGIN * longest)))
    return tuple(
        (round(low - margin, digits), round(high + margin, digits)) for low, high in extent
    )


def _search(
    phi: Program, margins: Sequence[Program], dimension: int, radius: float
) -> Box | NoExtent:
    size = 2 * radius
    lower = np.full((dimension, 1), -1.0625 * radius)  # the lower corner of each box
    if margins:  # a plane through the origin would have no sign change in any box
        lower += _OFF_ORIGIN[:dimension]
    # Along each axis, the surface is known to reach down to `least` and up to `most`.
    least = np.full((dimension, 1), np.inf)
    most = np.full((dimension, 1), -np.inf)
    nearly_zero = None
    while lower.size and size > max(1e-15 * np.abs(lower).max(), 1e-100):
        size /= 2
        lower = _with_zeros(phi, margins, _corners(lower, size), size)
        values = _at_corners(phi, lower, size)
        changes_sign = np.asarray((values < 0).any(axis=0) & (values > 0).any(axis=0))
        if margins and changes_sign.any():
            ends = _around_zeros(phi, lower[:, changes_sign], size, values[:, changes_sign])
            changes_sign[changes_sign] = np.all(
                [margin(end)[0] > 0 for margin in margins for end in ends], 0
            )
        changes = lower.compress(changes_sign, axis=1)
        least = np.minimum(least, changes.min(axis=1, keepdims=True, initial=np.inf) + size)
        most = np.maximum(most, changes.max(axis=1, keepdims=True, initial=-np.inf))
        if np.isinf(least).any():  # no sign change so far
            sizes = np.nan_to_num(np.abs(values.T), nan=np.inf)
            nearly_zero = _corners(lower, size)[:, sizes.argmin()] if lower.size else None
            if lower.shape[1] > _MOST_BOXES:
                break
            continue
        beyond = np.maximum(least - lower, lower + size - most).max(axis=0)
        width = (most - least).max()
        if beyond.max(initial=0.0) <= width / 128 or size <= width / 4096:
            break
        # Where the bounds are too loose to follow everywhere, stay near what has been found.
        nearest = np.argsort(beyond, kind="stable")[np.count_nonzero(beyond <= 0) :]
        lower = lower.take(nearest[:_MOST_BOXES], axis=1)

    if np.isinf(least).any():
        return NoExtent(nearly_zero=nearly_zero)
    reach = np.maximum(-least, most)
    if reach.max() > radius / 2:
        return NoExtent(endless_axis=int(reach.argmax()))
    return tuple(zip((least - size).ravel().tolist(), (most + size).ravel().tolist(), strict=True))


def _around_zeros(phi: Program, lower: Array, size: float, values: Array) -> list[Array]:
    """In each box, two close points on either side of the surface, by bisection."""
    offsets = _offsets(len(lower), size)
    inner = in_space(lower + offsets[:, np.nanargmin(values, axis=0)])
    outer = in_space(lower + offsets[:, np.nanargmax(values, axis=0)])
    for _ in range(_BISECTIONS):
        middles = np.ascontiguousarray((inner + outer) / 2)
        inside = phi(middles)[0] < 0
        inner = np.where(inside, middles, inner)
        outer = np.where(inside, outer, middles)
    return [np.ascontiguousarray(inner), np.ascontiguousarray(outer)]


def _offsets(dimension: int, size: float) -> Array:
    """(dimension, corners): from a box's lower corner."""
    return size * cell_corners(dimension).T[:dimension]


def _corners(lower: Array, size: float) -> Array:
    """The corners of each box, one box after the other."""
    corners = [lower + offset[:, None] for offset in _offsets(len(lower), size).T]
    return np.stack(corners, axis=2).reshape(len(lower), -1)


def _at_corners(phi: Program, lower: Array, size: float) -> Array:
    """(corners, boxes)"""
    values = np.empty((2 ** len(lower), lower.shape[1]))

    def evaluate(span: threads.Span) -> None:
        part = slice(*span)
        for row, offset in zip(values, _offsets(len(lower), size).T, strict=True):
            row[part] = phi(in_space(lower[:, part] + offset[:, None]))[0]

    threads.each(evaluate, threads.spans(lower.shape[1], _BOXES_AT_A_TIME))
    return values


def _with_zeros(phi: Program, margins: Sequence[Program], lower: Array, size: float) -> Array:
    """The boxes in which φ may be zero while the margins are positive."""

    def may_be_zero(span: threads.Span) -> Array:
        part = lower[:, slice(*span)]
        box = in_space(part), in_space(part + size)
        low, high = phi.bounds(*box)
        possible = (low <= 0) & (high >= 0)
        for margin in margins:
            possible &= margin.bounds(*box)[1] >= 0
        return possible

    batch = min(max(64, 4_000_000 // (len(phi) + 1)), _BOXES_AT_A_TIME)
    possible = threads.each(may_be_zero, threads.spans(lower.shape[1], batch))
    return lower.compress(np.concatenate(possible), axis=1)
