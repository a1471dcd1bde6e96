"""Divide the edge among the entries of `boundary`. At each point, the first that matches holds."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from cutfem_kernels.jit import Array

from ...config.specs import BoundaryEntry
from ...geometry.edge import Edge
from ...geometry.region import Margin
from ...runtime.errors import plural
from ..spaces.measures import EdgeMeasure
from ..spaces.quadrature import Batch
from ..spaces.space import Space
from .terms import Field

_ALONG_THE_LINE = 0.01  # cells: an edge this close to a comparison's zero line lies on it
_ACROSS_A_STRIP = 0.1  # of its width: the most that this may be, or it would take in both sides
_SINGLE_PRECISION = 3e-7  # of the coordinates
_SLIVERS = 0.1  # cells, in all
_NO_LENGTH = 1e-12  # cells
_INWARDS = 0.25  # cells, over which a margin's slope is taken


@dataclass(frozen=True)
class EdgePart:
    entry: BoundaryEntry | None
    """None for what no entry matches."""
    measure: EdgeMeasure


def divide_edge(
    space: Space,
    entries: Sequence[BoundaryEntry],
    fields: Mapping[str, Field],
    species: Sequence[str | None],
    refined: Callable[[Edge], Edge],
) -> list[list[EdgePart]]:
    """The parts for each species, or for the one stationary unknown. Refuses an unused entry.

    All species have the same measures. Their segments are `refined` for the sake of the data.
    """
    if not len(space.mesh.edge):
        if entries:
            raise entries[0].place.error(
                "the surface is closed, so this entry matches no edge. "
                "Remove it, or open the surface with 'where' under 'surface'."
            )
        return [[] for _ in species]

    margins = [[Margin(each, fields) for each in entry.where or ()] for entry in entries]
    edge = space.mesh.edge.split_by_grid()
    for margin in (margin for of_entry in margins for margin in of_entry):
        at_starts, at_ends = _margin_at_ends(space, edge, margin)
        crossed = np.flatnonzero(at_starts * at_ends < 0)
        edge = edge.split(crossed, at_starts[crossed] / (at_starts - at_ends)[crossed])
    matches = [_matches(space, edge, *pair) for pair in zip(entries, margins, strict=True)]

    winners = np.full((len(species), len(edge)), len(entries))
    for number, entry in reversed(list(enumerate(entries))):
        applies = [entry.species is None or name in entry.species for name in species]
        winners[np.outer(applies, matches[number])] = number
    for number, entry in enumerate(entries):
        if number not in winners:
            raise entry.place.error(
                "earlier entries take all of the edge that this one matches. "
                "The first match holds, so put it before them."
            )
    combinations, parts = np.unique(winners, axis=1, return_inverse=True)
    measures = [
        EdgeMeasure.of(space, refined(edge.only(parts.ravel() == part)))
        for part in range(combinations.shape[1])
    ]
    choices = [*entries, None]
    return [
        [EdgePart(choices[n], measure) for n, measure in zip(numbers, measures, strict=True)]
        for numbers in combinations
    ]


def _matches(space: Space, edge: Edge, entry: BoundaryEntry, margins: list[Margin]) -> Array:
    """(segments,). No margin changes its sign within a segment."""
    matches = np.ones(len(edge), bool)
    if entry.loop is not None:
        if max(entry.loop) >= edge.loop_count:
            raise entry.place.error(
                f"there is no loop {max(entry.loop)}: the edge has "
                f"{plural(edge.loop_count, 'loop')}, counted from 0. Choose one of those."
            )
        matches = np.isin(edge.loops, entry.loop)
    with_the_lines = matches.copy()
    for margin in margins:
        means = _margin_at_ends(space, edge, margin).mean(axis=0)
        matches &= margin.accepts(means)
        with_the_lines &= means >= 0

    # `x < 1e-9` cannot be told from `x < 0` on the side x = 0, but for slivers of the next sides.
    length, of_lines = edge.lengths[matches].sum(), edge.lengths[with_the_lines & ~matches].sum()
    if length < _SLIVERS * min(of_lines, 1.0):
        matches = with_the_lines & (length > _NO_LENGTH)
    if not matches.any():
        hint = "Check its comparison. 'cutfem info' on a result lists the edge's loops."
        if of_lines:
            hint = "Where the edge lies on the comparison's zero line, use <= or >=."
        raise entry.place.error(f"this entry matches no edge of the surface. {hint}")
    return matches


def _margin_at_ends(space: Space, edge: Edge, margin: Margin) -> Array:
    """(2, segments). It is zero on those that run along the zero line, up to the edge's error."""
    batch = Batch(space, space.mesh.elements_at(edge.triangles, edge.middles))
    inside = edge.middles - _INWARDS * edge.conormals
    points = [batch.at(nodes).xyz for nodes in (edge.starts, edge.ends, inside)]
    at_start, at_end, at_inside = map(margin, points)
    values = np.stack([at_start, at_end])
    slopes = np.abs(at_inside - values.mean(axis=0)) / _INWARDS  # for each cell
    width = 2 * space.mesh.area / (edge.lengths.sum() * space.grid.face_area)  # in cells
    reach = min(_ALONG_THE_LINE, _ACROSS_A_STRIP * width)
    on_line = np.abs(values).max(axis=0) <= reach * slopes

    # A steady distance is the user's own margin, as in `x < 0.001`, and no error of the edge.
    rounding = _SINGLE_PRECISION * np.abs(points[0]).max() / space.grid.spacing
    for loop in np.unique(edge.loops[on_line]):
        near = on_line & (edge.loops == loop) & (edge.lengths > _SLIVERS)
        distances = values[:, near] / np.maximum(slopes[near], 1e-300)
        if near.any() and distances.min() > max(rounding, distances.max() / 2):
            on_line[edge.loops == loop] = False
    values[:, on_line] = 0.0
    return values
