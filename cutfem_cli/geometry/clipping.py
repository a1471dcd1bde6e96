"""The active mesh of a list of triangles.

Area, pieces and topology are the triangles' own, on any grid: where several sheets pass a lattice
node, each gets its own copy of it. `cutfem_kernels.geometry.clip` and `sheets` have the details.
"""

import dataclasses
import itertools

import numpy as np

from cutfem_kernels.geometry import clip, sheets
from cutfem_kernels.jit import Array

from ..runtime import progress, threads
from ..runtime.errors import ComputationError
from .fragments import Fragments, Polygons
from .grid import Grid
from .keys import grouped, in_order
from .mesh import ActiveMesh
from .triangles import TriangleMesh

NUDGE = 1e-7
"""Cells. What lies on the grid's faces or edges is cut as if it lay this much beside them.

Otherwise neighbouring elements could share no face, and no ghost penalty could tie them together.
"""
_NUDGE_DIRECTION = np.array([1.0, 2.4, 4.1])  # along no face
_FRAGMENTS_AT_A_TIME = 40_000

Corners = tuple[Array, Array]
"""Of some fragments: how many each has, and all of them (count, 3)."""


def clipped_mesh(surface: TriangleMesh, grid: Grid) -> ActiveMesh:
    """The surface must lie within the grid's box."""
    _ = surface.sides  # which both copies share
    vertices = np.maximum((surface.vertices - grid.origin_in_space) / grid.spacing, 0.0)
    triangles = surface.moved(vertices)
    nudged = surface.moved(vertices + NUDGE * _NUDGE_DIRECTION)
    first, codes, parts = _clip(nudged)
    nodes = _nodes_by_sheet(nudged, first, codes)
    return _holding(grid, triangles, first, codes, nodes, parts, -NUDGE * _NUDGE_DIRECTION)


def part_of(mesh: ActiveMesh, triangles: TriangleMesh, owners: Array) -> ActiveMesh:
    """The active mesh of some triangles of a level set's Γ_h, each within its owner.

    Here too there are sheets, so that the two banks of a narrow slit stay apart.
    """
    first = np.arange(len(owners) + 1)
    codes = 8 * mesh.corners(owners) + mesh.kinds[owners]
    nodes = _nodes_by_sheet(triangles, first, codes)
    corners = triangles.vertices[triangles.cells].reshape(-1, 3)
    parts = [(np.full(len(owners), 3, np.uint8), corners)]
    part = _holding(mesh.grid, triangles, first, codes, nodes, parts, np.zeros(3))
    return dataclasses.replace(part, phi=mesh.phi[np.searchsorted(mesh.keys, part.keys)])


def _holding(
    grid: Grid,
    triangles: TriangleMesh,
    first: Array,
    codes: Array,
    nodes: tuple[Array, Array],
    parts: list[Corners],
    shift: Array,
) -> ActiveMesh:
    """Fragments with the same four nodes make an element. The `shift` is for their corners."""
    keys, fragment_nodes = nodes
    kinds = (codes & 7).astype(np.uint8)
    _, order = grouped(6 * fragment_nodes[:, 0].astype(np.int64) + kinds, 6 * len(keys))
    elements = np.empty(len(codes), np.uint32)
    count = sheets.group_fragments(fragment_nodes, kinds, order, elements)
    element_starts = np.append(0, np.cumsum(np.bincount(elements, minlength=count)))
    leaders = order[element_starts[:-1]]

    sources = np.repeat(np.arange(len(first) - 1, dtype=np.int32), np.diff(first))
    polygons = Polygons(*_in_order(parts, order, shift), sources.take(order), element_starts)
    fragments = Fragments(triangles, first, elements, polygons)
    return ActiveMesh.holding(
        fragments, grid, keys, np.empty(0), fragment_nodes.take(leaders, axis=0), kinds[leaders]
    )


def _in_order(parts: list[Corners], order: Array, shift: Array) -> tuple[Array, Array]:
    """Where the corners of each fragment start, in this order, and the corners."""
    sizes = np.concatenate([sizes for sizes, _ in parts])
    starts = np.zeros(len(sizes) + 1, np.int64)
    np.cumsum(sizes.take(order), out=starts[1:])
    targets = np.empty(len(sizes), np.int64)
    targets[order] = starts[:-1]
    out = np.empty((starts[-1], 3))
    firsts = np.cumsum([0, *(len(sizes) for sizes, _ in parts)])
    threads.each(
        lambda k: clip.move_corners(parts[k][1], parts[k][0], targets[firsts[k] :], shift, out),
        range(len(parts)),
    )
    return starts, out


def off_nodes(mesh: ActiveMesh) -> ActiveMesh:
    """A level set's mesh, with Γ_h nudged away from the nodes that it passes through."""
    sizes = np.abs(mesh.phi)
    near = mesh.tets[(sizes < NUDGE * sizes.max())[mesh.tets].any(axis=1)]
    least = np.zeros(len(sizes))
    np.maximum.at(least, near, NUDGE * sizes[near].max(axis=1, keepdims=True))
    phi = np.where(mesh.phi > 0, 1.0, -1.0) * np.maximum(sizes, least)
    return dataclasses.replace(mesh, phi=phi)


def _clip(triangles: TriangleMesh) -> tuple[Array, Array, list[Corners]]:
    """Where each triangle's fragments start, their tetrahedra, and their corners."""
    cells = triangles.cells
    expected = np.empty(len(cells))
    clip.foresee_fragments(triangles.vertices, cells, expected)
    limits = np.arange(0, expected[-1], _FRAGMENTS_AT_A_TIME)[1:]
    ends = np.unique([0, *np.searchsorted(expected, limits), len(cells)]).tolist()
    counts = np.empty(len(cells), np.int64)

    with progress.task("cutting", len(cells)) as advance:

        def clip_some(span: threads.Span) -> tuple[Array, Array, Array]:
            part = slice(*span)
            room = int(expected[span[1] - 1] - (expected[span[0] - 1] if span[0] else 0)) + 8
            found = _clip_with_room(triangles.vertices, cells[part], counts[part], room)
            advance(span[1] - span[0])
            return found

        parts = threads.each(clip_some, list(itertools.pairwise(ends)))
    codes = np.concatenate([each[0] for each in parts])
    return np.append(0, np.cumsum(counts)), codes, [each[1:] for each in parts]


def _clip_with_room(
    vertices: Array, cells: Array, counts: Array, room: int
) -> tuple[Array, Array, Array]:
    work = np.empty((8, clip.MOST_CORNERS, 3))
    state = np.empty((5, 7), np.int64)
    corner_room = 4 * room
    while True:
        codes = np.empty(room, np.int64)
        sizes = np.empty(room, np.uint8)
        corners = np.empty((corner_room, 3))
        count, corner_count = clip.clip_triangles(
            vertices, cells, work, state, counts, codes, sizes, corners
        )
        if count <= room and corner_count <= corner_room:
            return codes[:count], sizes[:count], corners[:corner_count]
        room = count
        corner_room = corner_count


def _nodes_by_sheet(triangles: TriangleMesh, first: Array, codes: Array) -> tuple[Array, Array]:
    """The ascending keys of the nodes' copies, and those of each fragment, (fragments, 4)."""
    count = len(triangles.cells)
    slot_count = 4 * len(codes) + count
    if slot_count >= 2**32:
        raise ComputationError("the triangles have over 2³⁰ fragments. Use fewer cells.")
    keys = np.full(slot_count, sheets.EMPTY, np.int64)
    slots = np.empty((len(codes), 4), np.uint32)
    triangles_each = max(count * _FRAGMENTS_AT_A_TIME // len(codes), 1)
    threads.each(
        lambda span: sheets.fill_slots(*span, first, codes, keys, slots),
        threads.spans(count, triangles_each),
    )

    parents = np.arange(slot_count, dtype=np.uint32)
    links = triangles.sides.links
    for start, stop in threads.spans(len(links), 4 * triangles_each):
        threads.check_interrupt()
        sheets.join_across_edges(
            triangles.vertices, triangles.cells, links[start:stop], first, keys, parents
        )
    keys, numbers = in_order(keys[: sheets.number_copies(keys, parents)])
    threads.each(
        lambda span: numbers.take(parents.take(slots[slice(*span)]), out=slots[slice(*span)]),
        threads.spans(len(slots), _FRAGMENTS_AT_A_TIME),
    )
    return keys, slots
