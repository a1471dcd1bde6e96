"""Join the vertices of a soup of triangles, so that neighbours share their edges."""

import itertools

import numpy as np

from cutfem_kernels.jit import Array

from ..pieces import label_pieces
from ..triangles import Sides, TriangleMesh, side_codes

_HASH_MULTIPLIER = np.uint64(0x9E3779B97F4A7C15)  # 2⁶⁴ over the golden ratio, which mixes bits well
_NEIGHBOURS = 4  # that each loose vertex is joined to; larger clusters join through chains
_MOST_STITCHES = 6  # rounds
_NEEDLE = 1e-10  # area over the longest side squared


def weld_equal_vertices(vertices: Array, triangles: Array) -> tuple[Array, Array]:
    """The mesh with one vertex at each position, and none that no triangle uses."""
    used = np.zeros(len(vertices), bool)
    used[triangles] = True
    if not used.all():
        vertices, triangles = vertices[used], (np.cumsum(used) - 1)[triangles]
    vertices = vertices + 0.0  # adding zero turns −0 into 0, which has other bits
    groups, representatives = _group_equal_rows(vertices)
    order = np.argsort(representatives)  # that of the file, in which neighbours are near in memory
    return vertices[representatives[order]], _tidied(np.argsort(order)[groups][triangles])


def weld_cracks(vertices: Array, triangles: Array, edges: Sides, distance: float) -> Array:
    """The triangles after joining the boundary vertices that are within `distance`."""
    from scipy.spatial import KDTree  # slow to import, and a watertight mesh does not need it

    loose = np.unique(np.concatenate([edges.starts[edges.lone], edges.ends[edges.lone]]))
    points = vertices[loose]
    _, neighbours = KDTree(points).query(points, k=_NEIGHBOURS, distance_upper_bound=distance)
    found = neighbours < len(loose)
    neighbours = np.where(found, neighbours, np.arange(len(loose))[:, None])
    clusters, count = label_pieces(neighbours.astype(np.uint32), len(loose))

    representatives = np.empty(count, np.int64)
    representatives[clusters] = loose
    replacements = np.arange(len(vertices))
    replacements[loose] = representatives[clusters]
    return _tidied(replacements[triangles])


def stitch_cracks(mesh: TriangleMesh, distance: float) -> TriangleMesh:
    """Close T-junctions: split each lone side at the loose vertices within `distance` of it."""
    for _ in range(_MOST_STITCHES):
        sides = mesh.sides
        lone = np.flatnonzero(sides.lone)
        on_sides = _vertices_on_sides(mesh, lone, distance) if len(lone) else {}
        if not on_sides:
            break
        fans = {}  # for one side of each triangle; its others have their turn in the next round
        for side, between in on_sides.items():
            chain = [sides.starts[side], *between, sides.ends[side]]
            apex = mesh.cells[side // 3, (side + 2) % 3]
            fans[side // 3] = [(*pair, apex) for pair in itertools.pairwise(chain)]
        added = np.array([triangle for fan in fans.values() for triangle in fan])
        cells = np.concatenate([np.delete(mesh.cells, list(fans), axis=0), added])
        mesh = TriangleMesh(mesh.vertices, _tidied(cells))
    return mesh


def _vertices_on_sides(mesh: TriangleMesh, lone: Array, distance: float) -> dict[int, list[int]]:
    """For each lone side that has any, in their order along it."""
    from scipy.spatial import KDTree  # slow to import

    sides = mesh.sides
    loose = np.unique(np.concatenate([sides.starts[lone], sides.ends[lone]]))
    starts = mesh.vertices[sides.starts[lone]]
    steps = mesh.vertices[sides.ends[lone]] - starts
    lengths = np.linalg.norm(steps, axis=1)
    nearby = KDTree(mesh.vertices[loose]).query_ball_point(starts + steps / 2, lengths / 2)
    which = np.repeat(np.arange(len(lone)), [len(found) for found in nearby])
    candidates = loose[np.fromiter(itertools.chain.from_iterable(nearby), int)]

    offsets = mesh.vertices[candidates] - starts[which]
    along = np.einsum("ij,ij->i", offsets, steps[which]) / lengths[which] ** 2
    on_side = np.linalg.norm(offsets - along[:, None] * steps[which], axis=1) <= distance
    on_side &= (mesh.cells[lone[which] // 3] != candidates[:, None]).all(axis=1)
    found: dict[int, list[int]] = {}
    for k in np.flatnonzero(on_side)[np.argsort(along[on_side])]:
        found.setdefault(int(lone[which[k]]), []).append(int(candidates[k]))
    return found


def without_loose_needles(mesh: TriangleMesh) -> TriangleMesh:
    """Drop the triangles on the edge that have no area, and so cannot tell which way is out."""
    while True:
        on_edge = np.flatnonzero(mesh.sides.lone.reshape(-1, 3).any(axis=1))
        longest = mesh.lengths(side_codes(mesh.cells[on_edge])).max(axis=1, initial=0.0)
        needles = on_edge[mesh.areas[on_edge] <= _NEEDLE * longest**2]
        if not len(needles):
            return mesh
        mesh = TriangleMesh(mesh.vertices, np.delete(mesh.cells, needles, axis=0))


def _tidied(triangles: Array) -> Array:
    """Drop repeated triangles, those that repeat a vertex, and any trace of their orientation."""
    triangles = np.sort(triangles, axis=1)
    a, b, c = triangles.T
    triangles = triangles.compress((a < b) & (b < c), axis=0)
    _, representatives = _group_equal_rows(triangles)
    return triangles.take(np.sort(representatives), axis=0)


def _group_equal_rows(rows: Array) -> tuple[Array, Array]:
    """A number for each row (n, 3) of 64-bit values, the same for equal rows, and one row of each.

    Sorting by a hash is several times faster than sorting by three columns.
    """
    bits = np.ascontiguousarray(rows).view(np.uint64)
    hashes = _hashes(bits)
    order = np.argsort(hashes)
    differs = _differs_from_next(bits.take(order, axis=0))
    hashes_collide = (differs & (np.diff(hashes[order]) == 0)).any()
    if hashes_collide:
        order = np.lexsort(bits.T)
        differs = _differs_from_next(bits.take(order, axis=0))
    starts_group = np.ones(len(rows), bool)
    starts_group[1:] = differs
    groups = np.empty(len(rows), np.int64)
    groups[order] = np.cumsum(starts_group) - 1
    return groups, order[starts_group]


def _hashes(rows: Array) -> Array:
    hashes = np.zeros(len(rows), np.uint64)
    for column in rows.T:
        hashes = (hashes ^ column ^ (column >> np.uint64(29))) * _HASH_MULTIPLIER
        hashes ^= hashes >> np.uint64(32)
    return hashes


def _differs_from_next(rows: Array) -> Array:
    a, b, c = (rows[1:] != rows[:-1]).T
    return a | b | c
