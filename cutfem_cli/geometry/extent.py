"""Find the extent of a formula's zero set, knowing nothing of its size or place.

Boxes are halved from an enormous one. Those that bounds show to have no zero are dropped, and so
are those within what has been found. The boxes with a sign change bound the surface from within,
and all that remain from without.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cutfem_kernels.jit import Array

from ..config.problem import Box
from ..formulas.program import Program
from ..runtime import threads
from .grid import cell_corners, in_space

# Few bits, so that halving is exact, but odd enough that corners miss a surface on round numbers.
# The smaller ones are for formulas that overflow, or have useless bounds, far away.
_RADII = tuple(1061 * 2.0**power for power in (34, 10, -2, -7))
_OFF_ORIGIN = np.array([[9.0], [23.0], [59.0]]) / 128
_BISECTIONS = 56
_MOST_BOXES = 30_000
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
        corners = _corners(lower, size)
        values = phi(in_space(corners))[0].reshape(-1, 2**dimension)
        changes_sign = (values < 0).any(axis=1) & (values > 0).any(axis=1)
        if margins and changes_sign.any():
            ends = _around_zeros(
                phi, corners.reshape(dimension, *values.shape), values, changes_sign
            )
            changes_sign[changes_sign] = np.all(
                [margin(end)[0] > 0 for margin in margins for end in ends], 0
            )
        changes = lower[:, changes_sign]
        least = np.minimum(least, changes.min(axis=1, keepdims=True, initial=np.inf) + size)
        most = np.maximum(most, changes.max(axis=1, keepdims=True, initial=-np.inf))
        if np.isinf(least).any():  # no sign change so far
            sizes = np.nan_to_num(np.abs(values), nan=np.inf)
            nearly_zero = corners[:, sizes.argmin()] if lower.size else None
            if lower.shape[1] > _MOST_BOXES:
                break
            continue
        beyond = np.maximum(least - lower, lower + size - most).max(axis=0)
        width = (most - least).max()
        if beyond.max(initial=0.0) <= width / 128 or size <= width / 4096:
            break
        # Where the bounds are too loose to follow everywhere, stay near what has been found.
        nearest = np.argsort(beyond, kind="stable")[np.count_nonzero(beyond <= 0) :]
        lower = lower[:, nearest[:_MOST_BOXES]]

    if np.isinf(least).any():
        return NoExtent(nearly_zero=nearly_zero)
    reach = np.maximum(-least, most)
    if reach.max() > radius / 2:
        return NoExtent(endless_axis=int(reach.argmax()))
    return tuple(zip((least - size).ravel().tolist(), (most + size).ravel().tolist(), strict=True))


def _around_zeros(phi: Program, corners: Array, values: Array, chosen: Array) -> list[Array]:
    """In each chosen box, two close points on either side of the surface, by bisection."""
    boxes = np.flatnonzero(chosen)
    inner = in_space(corners[:, boxes, np.nanargmin(values[boxes], axis=1)])
    outer = in_space(corners[:, boxes, np.nanargmax(values[boxes], axis=1)])
    for _ in range(_BISECTIONS):
        middles = np.ascontiguousarray((inner + outer) / 2)
        inside = phi(middles)[0] < 0
        inner = np.where(inside, middles, inner)
        outer = np.where(inside, outer, middles)
    return [np.ascontiguousarray(inner), np.ascontiguousarray(outer)]


def _corners(lower: Array, size: float) -> Array:
    """The corners of each box, one box after the other."""
    dimension = len(lower)
    offsets = size * cell_corners(dimension).T[:dimension]
    return (lower[:, :, None] + offsets[:, None, :]).reshape(dimension, -1)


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

    batch = max(64, 4_000_000 // (len(phi) + 1))
    return lower[:, np.concatenate(threads.each(may_be_zero, threads.spans(lower.shape[1], batch)))]
