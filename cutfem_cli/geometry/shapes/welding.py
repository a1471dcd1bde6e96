"""Join the vertices of a soup of triangles, so that neighbours share their edges."""

import numpy as np

from cutfem_kernels.jit import Array

from ..pieces import label_pieces

_HASH_MULTIPLIER = np.uint64(0x9E3779B97F4A7C15)  # 2⁶⁴ over the golden ratio, which mixes bits well
_NEIGHBOURS = 4  # that each loose vertex is joined to; larger clusters join through chains


class Edges:
    """Which sides of the triangles coincide.

    Side s of triangle t is number 3t + s, and runs from the triangle's vertex s to the next.
    """

    def __init__(self, triangles: Array) -> None:
        self.starts = triangles.ravel()
        self.ends = np.roll(triangles, -1, axis=1).ravel()
        codes = np.minimum(self.starts, self.ends) << 32 | np.maximum(self.starts, self.ends)
        order = np.argsort(codes)
        run_starts = np.flatnonzero(np.diff(codes[order], prepend=-1))
        run_lengths = np.diff(run_starts, append=len(codes))

        pairs = run_starts[run_lengths == 2]
        self.twins = order[pairs], order[pairs + 1]
        """The two sides on each edge that exactly two triangles share."""
        self.lone = np.zeros(len(codes), bool)
        """Whether a side is the only one on its edge."""
        self.lone[order[run_starts[run_lengths == 1]]] = True


def weld_equal_vertices(vertices: Array, triangles: Array) -> tuple[Array, Array]:
    """The mesh with one vertex at each position, and none that no triangle uses."""
    used = np.zeros(len(vertices), bool)
    used[triangles] = True
    vertices = vertices[used] + 0.0  # adding zero turns −0 into 0, which has other bits
    triangles = (np.cumsum(used) - 1)[triangles]
    groups, representatives = _group_equal_rows(vertices)
    return vertices[representatives], _tidied(groups[triangles])


def weld_cracks(vertices: Array, triangles: Array, edges: Edges, distance: float) -> Array:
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


def _tidied(triangles: Array) -> Array:
    """Drop repeated triangles, those that repeat a vertex, and any trace of their orientation."""
    triangles = np.sort(triangles, axis=1)
    a, b, c = triangles.T
    triangles = triangles[(a < b) & (b < c)]
    _, representatives = _group_equal_rows(triangles)
    return triangles[representatives]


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
    return (rows[1:] != rows[:-1]).any(axis=1)
