"""Turn a soup of triangles into closed, oriented shells, whose winding number says what is inside.

The file's own orientation is never used. Shells that cross each other are united, and one that
lies wholly within another is a cavity.
"""

from dataclasses import dataclass

import numpy as np

from cutfem_kernels.jit import Array

from ..mesh import label_pieces
from ..triangle_tree import TriangleTree

_WELD = 2e-6  # of the mesh's size: single precision, or six printed digits


@dataclass(frozen=True)
class Solid:
    vertices: Array
    triangles: Array
    tree: TriangleTree
    boundary_edges: int
    """Around real holes, which have been closed with fans. Cracks without area do not count."""


class NotASolid(ValueError):
    pass


def solid_from(vertices: Array, triangles: Array) -> Solid:
    vertices, triangles = _welded(vertices, triangles)
    size = float(np.ptp(vertices, axis=0).max())
    edges = _Edges(triangles)
    if edges.lone.any():
        triangles = _tidied(_near_vertices_joined(vertices, edges, _WELD * size)[triangles])
        edges = _Edges(triangles)
    if not len(triangles):
        raise NotASolid("all its triangles are degenerate")
    patches, flipped = _patches(edges)
    oriented = np.where(flipped[:, None], triangles[:, ::-1], triangles)
    all_vertices, caps, cap_patches, on_lone = _caps(vertices, edges, patches, flipped)
    holes = caps[on_lone]
    if len(holes):
        gaps = (
            TriangleTree(vertices, triangles).closest(all_vertices[holes].mean(axis=1).T).distances
        )
        holes = holes[np.isin(holes[:, 2], holes[gaps > _WELD * size, 2])]
    closed, patches = np.concatenate([oriented, caps]), np.concatenate([patches, cap_patches])
    volumes = _volumes(all_vertices, closed, patches)
    if np.abs(volumes).max() <= 1e-9 * size**3:
        raise NotASolid(
            f"it encloses no volume, and has {np.count_nonzero(edges.lone):,} boundary edges"
        )
    closed = np.where((volumes < 0)[patches, None], closed[:, ::-1], closed)
    tree = TriangleTree(all_vertices, closed)
    if (
        len(volumes) > 1
        and (cavities := _cavities(tree, all_vertices, closed, patches, size)).any()
    ):
        closed = np.where(cavities[patches, None], closed[:, ::-1], closed)
        tree = TriangleTree(all_vertices, closed)
    return Solid(all_vertices, closed, tree, len(holes))


def _row_groups(rows: Array) -> tuple[Array, Array]:
    """A number for each row (n, 3) of 64-bit values, the same for equal rows, and one row of each.

    Sorting by a hash is several times faster than sorting by three columns.
    """
    bits, key = np.ascontiguousarray(rows).view(np.uint64), np.zeros(len(rows), np.uint64)
    for column in bits.T:
        key = (key ^ column ^ (column >> np.uint64(29))) * np.uint64(0x9E3779B97F4A7C15)
        key ^= key >> np.uint64(32)
    order = np.argsort(key)
    ordered = bits.take(order, axis=0)
    differ = (ordered[1:] != ordered[:-1]).any(axis=1)
    if (differ & (np.diff(key[order]) == 0)).any():
        order = np.lexsort(bits.T)
        differ = (bits[order[1:]] != bits[order[:-1]]).any(axis=1)
    new = np.append(True, differ)[: len(rows)]
    groups = np.empty(len(rows), np.int64)
    groups[order] = np.cumsum(new) - 1
    return groups, order[new]


def _welded(vertices: Array, triangles: Array) -> tuple[Array, Array]:
    used = np.zeros(len(vertices), bool)
    used[triangles] = True
    vertices, triangles = vertices[used] + 0.0, (np.cumsum(used) - 1)[triangles]
    groups, ones = _row_groups(vertices)
    return vertices[ones], _tidied(groups[triangles])


def _tidied(triangles: Array) -> Array:
    """Without repeated triangles or repeated vertices, and with no trace of their orientation."""
    triangles = np.sort(triangles, axis=1)
    triangles = triangles[(triangles[:, 0] < triangles[:, 1]) & (triangles[:, 1] < triangles[:, 2])]
    return triangles[_row_groups(triangles)[1]]


class _Edges:
    """Side s of triangle t is number 3t + s, and runs from its vertex s to the next."""

    def __init__(self, triangles: Array) -> None:
        self.starts, self.ends = triangles.ravel(), np.roll(triangles, -1, axis=1).ravel()
        codes = np.minimum(self.starts, self.ends) << 32 | np.maximum(self.starts, self.ends)
        order = np.argsort(codes)
        firsts = np.flatnonzero(np.diff(codes[order], prepend=-1))
        counts = np.diff(firsts, append=len(codes))
        self.twins = order[firsts[counts == 2]], order[firsts[counts == 2] + 1]
        self.lone = np.zeros(len(codes), bool)
        self.lone[order[firsts[counts == 1]]] = True


def _near_vertices_joined(vertices: Array, edges: _Edges, distance: float) -> Array:
    """For each vertex the one that stands for it, after joining boundary vertices this close."""
    from scipy.spatial import KDTree

    loose = np.unique(np.concatenate([edges.starts[edges.lone], edges.ends[edges.lone]]))
    near = KDTree(vertices[loose]).query(vertices[loose], k=4, distance_upper_bound=distance)[1]
    near = np.where(near < len(loose), near, np.arange(len(loose))[:, None])
    labels, count = label_pieces(near.astype(np.uint32), len(loose))
    standing, ones = np.arange(len(vertices)), np.empty(count, np.int64)
    ones[labels] = loose
    standing[loose] = ones[labels]
    return standing


def _patches(edges: _Edges) -> tuple[Array, Array]:
    """Join triangles across edges that only two share: each one's patch, and whether to flip it.

    A triangle is two nodes, one for each orientation, joined to the neighbours that agree.
    """
    first, second = edges.twins
    clash = edges.starts[first] == edges.starts[second]
    links = np.stack([2 * (first // 3), 2 * (second // 3) + clash], axis=1).astype(np.uint32)
    labels = label_pieces(
        np.concatenate([links, links ^ np.uint32(1)]), 2 * len(edges.starts) // 3
    )[0]
    kept, flipped = labels[::2], labels[1::2]
    if (kept == flipped).any():
        raise NotASolid("it is one-sided, like a Möbius strip, so it has no inside")
    lower = np.minimum(kept, flipped)
    return (np.cumsum(np.bincount(lower) > 0) - 1)[lower], flipped < kept


def _caps(
    vertices: Array, edges: _Edges, patches: Array, flipped: Array
) -> tuple[Array, Array, Array, Array]:
    """Close each patch with a fan on each loop of its rim.

    Returns the vertices with the fans' centres, the fans, their patches, and which of them stand on
    an edge that no other triangle has.
    """
    on_rim = np.ones(len(edges.starts), bool)
    on_rim[edges.twins[0]] = on_rim[edges.twins[1]] = False
    rim = np.flatnonzero(on_rim)
    ends = np.stack([edges.ends[rim], edges.starts[rim]], axis=1)
    ends, own = np.where(flipped[rim // 3, None], ends[:, ::-1], ends), patches[rim // 3]
    nodes, links = np.unique(own[:, None] << 32 | ends, return_inverse=True)
    links = links.reshape(-1, 2).astype(np.uint32)
    labels, count = label_pieces(links, len(nodes))
    loops = labels[links[:, 0]].astype(np.int64)
    sums = [np.bincount(loops, vertices[ends[:, 0], axis], count) for axis in range(3)]
    centres = np.stack(sums, axis=1) / np.bincount(loops, minlength=count)[:, None]
    caps = np.column_stack([ends, len(vertices) + loops])
    return np.concatenate([vertices, centres]), caps, own, edges.lone[rim]


def _volumes(vertices: Array, triangles: Array, patches: Array) -> Array:
    a, b, c = ((vertices - vertices[0]).take(triangles[:, v], axis=0) for v in range(3))
    return np.bincount(patches, np.einsum("ij,ij->i", a, np.cross(b - a, c - a))) / 6


def _cavities(
    tree: TriangleTree, vertices: Array, triangles: Array, patches: Array, size: float
) -> Array:
    """The shells that have the same odd number of others around them everywhere."""
    corners = vertices[triangles]
    normals = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
    lengths = np.linalg.norm(normals, axis=1, keepdims=True)
    usable = np.flatnonzero(lengths[:, 0] > 10 * _WELD * size * np.ptp(corners, axis=1).max(axis=1))
    least, most = np.full(patches.max() + 1, 1 << 30), np.full(patches.max() + 1, -1)
    for weights in (0.9, 0.05, 0.05), (0.05, 0.05, 0.9):
        outside = weights @ corners[usable] + 0.1 * _WELD * size * normals[usable] / lengths[usable]
        around = tree.winding(outside.T)
        np.minimum.at(least, patches[usable], around)
        np.maximum.at(most, patches[usable], around)
    return (least == most) & (least % 2 == 1)
