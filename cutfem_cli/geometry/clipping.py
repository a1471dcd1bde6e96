"""The active mesh of a list of triangles.

Area, pieces and topology are the triangles' own, on any grid: where several sheets pass a lattice
node, each gets its own copy of it. `sheets` and `cutfem_kernels.geometry.clip` have the details.
"""

import dataclasses
import itertools
from dataclasses import dataclass

import numpy as np

from cutfem_kernels.geometry import clip, sheets
from cutfem_kernels.jit import Array

from ..runtime import progress, threads
from ..runtime.errors import ComputationError
from .fragments import Fragments, Polygons
from .grid import Grid
from .keys import grouped
from .mesh import ActiveMesh
from .sheets import nodes_by_sheet
from .triangles import TriangleMesh

NUDGE = 1e-7
"""Cells. What lies on the grid's faces or edges is cut as if it lay this much beside them.

Otherwise neighbouring elements could share no face, and no ghost penalty could tie them together.
"""
NUDGE_DIRECTION = np.array([1.0, 2.4, 4.1])  # along no face
_FRAGMENTS_AT_A_TIME = 40_000, 500_000
"""The least and the most. Most of the room that a large part leaves unused is never touched."""
_TRIANGLES_AT_A_TIME = 16_384


@dataclass(frozen=True)
class _Clipped:
    """Fragments, triangle by triangle in the order of the work."""

    numbers: Array
    """(triangles,): those that they have in their mesh."""
    first: Array
    """(triangles + 1,): where the fragments of each start."""
    codes: Array
    """(fragments,): 8·key + kind of each one's tetrahedron."""
    sizes: Array
    corner_starts: Array
    corners: Array
    """`sizes`, `corner_starts` and `corners` are as in `Polygons`."""

    def in_order_of_the_mesh(self, values: Array) -> tuple[Array, Array]:
        """`first`, and these values of the fragments, in the mesh's own order of triangles."""
        counts = np.diff(self.first)
        first = np.zeros_like(self.first)
        first[1:][self.numbers] = counts
        shifts = np.cumsum(first, out=first).take(self.numbers) - self.first[:-1]
        moved = np.empty_like(values)

        def move(span: threads.Span) -> None:
            part, (start, stop) = slice(*span), self.first[list(span)]
            moved[np.arange(start, stop) + shifts[part].repeat(counts[part])] = values[start:stop]

        threads.each(move, threads.spans(len(counts), _TRIANGLES_AT_A_TIME))
        return first, moved


def clipped_mesh(surface: TriangleMesh, grid: Grid) -> ActiveMesh:
    """The surface must lie within the grid's box."""
    ordered, numbers = surface.in_spatial_order
    vertices = np.maximum((surface.vertices - grid.origin_in_space) / grid.spacing, 0.0)
    nudged = ordered.moved(vertices + NUDGE * NUDGE_DIRECTION)
    clipped = _Clipped(numbers, *_clip(nudged))
    nodes = nodes_by_sheet(nudged, numbers, clipped.first, clipped.codes)
    return _holding(grid, surface.moved(vertices), clipped, *nodes)


def part_of(mesh: ActiveMesh, triangles: TriangleMesh, owners: Array) -> ActiveMesh:
    """The active mesh of some triangles of a level set's Γ_h, each within its owner.

    Here too there are sheets, so that the two banks of a narrow slit stay apart.
    """
    first = np.arange(len(owners) + 1)
    codes = mesh.codes(owners)
    corners = triangles.vertices[triangles.cells].reshape(-1, 3)
    corner_starts = np.arange(0, len(corners), 3, dtype=np.uint32)
    sizes = np.full(len(owners), 3, np.uint8)
    clipped = _Clipped(first[:-1], first, codes, sizes, corner_starts, corners)
    nodes = nodes_by_sheet(triangles, clipped.numbers, first, codes)
    part = _holding(mesh.grid, triangles, clipped, *nodes)
    return dataclasses.replace(part, phi=mesh.phi[np.searchsorted(mesh.keys, part.keys)])


def _holding(
    grid: Grid, triangles: TriangleMesh, clipped: _Clipped, keys: Array, fragment_nodes: Array
) -> ActiveMesh:
    """Fragments with the same four nodes make an element."""
    kinds = clipped.codes.astype(np.uint8) & 7
    _, order = grouped(6 * fragment_nodes[:, 0] + kinds, 6 * len(keys))
    elements = np.empty(len(kinds), np.uint32)
    starts = np.empty(len(kinds) + 1, np.int64)
    starts = starts[: 1 + sheets.group_fragments(fragment_nodes, kinds, order, elements, starts)]
    leaders = order.take(starts[:-1])

    sources = clipped.numbers.astype(np.int32).repeat(np.diff(clipped.first))
    by_fragment = clipped.sizes, clipped.corner_starts, sources
    sizes, corner_starts, sources = threads.each(lambda each: each[order], by_fragment)
    polygons = Polygons(sizes, corner_starts, clipped.corners, sources, starts)
    fragments = Fragments(triangles, *clipped.in_order_of_the_mesh(elements), polygons)
    tets = fragment_nodes.take(leaders, axis=0)
    return ActiveMesh.holding(fragments, grid, keys, np.empty(0), tets, kinds[leaders])


def off_nodes(mesh: ActiveMesh) -> ActiveMesh:
    """A level set's mesh, with Γ_h nudged away from the nodes that it passes through."""
    sizes = np.abs(mesh.phi)
    near = mesh.tets[(sizes < NUDGE * sizes.max())[mesh.tets].any(axis=1)]
    least = np.zeros(len(sizes))
    np.maximum.at(least, near, NUDGE * sizes[near].max(axis=1, keepdims=True))
    phi = np.where(mesh.phi > 0, 1.0, -1.0) * np.maximum(sizes, least)
    return dataclasses.replace(mesh, phi=phi)


def _clip(triangles: TriangleMesh) -> tuple[Array, Array, Array, Array, Array]:
    """The fields of `_Clipped` from `first` on."""
    cells = triangles.cells
    expected = np.zeros(len(cells) + 1)
    clip.foresee_fragments(triangles.vertices, cells, expected[1:])
    limits = np.arange(0, expected[-1], np.clip(expected[-1] / 16, *_FRAGMENTS_AT_A_TIME))
    ends = np.unique([*np.searchsorted(expected, limits), len(cells)])
    parts = [slice(*span) for span in itertools.pairwise(ends.tolist())]
    rooms = np.outer(np.diff(expected[ends]).astype(int) + 8, (1, 4))
    first = np.zeros(len(cells) + 1, np.int64)
    while True:  # twice at most
        found, needs = _clip_with_rooms(triangles, parts, rooms, first[1:])
        if found:
            return np.cumsum(first, out=first), *found
        rooms = needs


def _clip_with_rooms(
    triangles: TriangleMesh, parts: list[slice], rooms: Array, counts: Array
) -> tuple[tuple[Array, Array, Array, Array] | None, Array]:
    """The fields of `_Clipped` from `codes` on, or None if room lacks, and the rooms needed.

    rooms (parts, 2) are for fragments and for corners. The corners stay where they are written.
    """
    starts = np.cumsum([(0, 0), *rooms], axis=0)
    if starts[-1, 1] >= 2**32:
        raise ComputationError("the triangles have about 2³⁰ fragments or more. Use fewer cells.")
    codes, sizes = np.empty(starts[-1, 0], np.int64), np.empty(starts[-1, 0], np.uint8)
    corners = np.empty((starts[-1, 1], 3))

    with progress.task("cutting", len(counts)) as advance:

        def clip_part(k: int) -> tuple[int, int]:
            part, own, of_corners = parts[k], slice(*starts[k : k + 2, 0]), starts[k : k + 2, 1]
            needs = clip.clip_triangles(
                triangles.vertices,
                triangles.cells[part],
                NUDGE * NUDGE_DIRECTION,
                np.empty((clip.WORK, clip.MOST_CORNERS, 3)),
                np.empty((4, 6), np.int64),
                counts[part],
                codes[own],
                sizes[own],
                corners[slice(*of_corners)],
            )
            advance(part.stop - part.start)
            return needs

        needs = np.array(threads.each(clip_part, range(len(parts))))
    if (needs > rooms).any():
        return None, needs

    corner_starts = np.empty(needs[:, 0].sum(), np.uint32)
    done = 0
    for (start, first_corner), count in zip(starts[:-1], needs[:, 0], strict=True):
        own, packed = slice(start, start + count), slice(done, done + count)
        codes[packed], sizes[packed] = codes[own], sizes[own]
        corner_starts[packed] = first_corner + np.cumsum(sizes[packed], dtype=int) - sizes[packed]
        done += count
    return (codes[:done], sizes[:done], corner_starts, corners), needs
