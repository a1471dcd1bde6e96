"""Find the active mesh T_h, and cut its tetrahedra with the zero set of φ_h.

A node is inside where φ ≤ 0. Zero has one fixed side, so a surface on a grid face is found once,
and this side keeps the convex edges of such a surface sharp.

phi (nodes,) has the values of φ_h, tets (elements, 4) the nodes of each tetrahedron, and
kinds (elements,) its kind, as in `lattice`.
"""

import math
from typing import Any

import numpy as np

from ..jit import Array, Index, inline, kernel
from ..lanes import LANES, four, item, load_vertices, table
from .lattice import AXES, CORNER_NUMBERS, CORNER_OFFSETS, VERTICES, coordinate, search


def _polygon(inside: int) -> list[tuple[int, int]]:
    """The cut edges (inner vertex, outer vertex), anticlockwise from outside for kind 0."""
    inner = [v for v in range(4) if inside >> v & 1]
    outer = [v for v in range(4) if v not in inner]
    edges = [(i, j) for i in inner for j in outer]
    if len(edges) == 4:
        edges[2], edges[3] = edges[3], edges[2]  # neighbours must share a vertex
    if edges:
        p, q, r = (VERTICES[0, i] + VERTICES[0, j] for i, j in edges[:3])
        outwards = VERTICES[0, outer[0]] - VERTICES[0, inner[0]]
        if np.cross(q - p, r - p) @ outwards < 0:
            edges.reverse()
    return edges


def _four_edges(inside: int) -> list[tuple[int, int]]:
    """A triangle repeats its last, which spares loops a branch."""
    edges = _polygon(inside) or [(0, 0)]
    return (edges + 3 * edges[-1:])[:4]


def packed(numbers: Array) -> int:
    """Two bits for each. Vector instructions look a number up faster in that than in an array."""
    return sum(int(number) << 2 * place for place, number in enumerate(numbers))


POLYGON_SIZE = np.array([len(_polygon(inside)) for inside in range(16)])
"""(bits of the inner vertices,): the number of corners of K, which is 0, 3 or 4."""
POLYGON = np.array([_four_edges(inside) for inside in range(16)])
"""(bits of the inner vertices, corner, 2): the edges that K = Γ_h ∩ T has its corners on."""

MIRRORED = np.array([np.linalg.det(np.eye(3)[axes]) < 0 for axes in AXES])
"""(kind,): whether the tetrahedron is a mirror image of kind 0."""

# POLYGON for each corner, as bits: 32 for the inner ends of the edges, and 32 for the outer ones.
_EDGES = tuple(np.uint64(packed(POLYGON[:, corner].T.ravel())) for corner in range(4))
_FIRST_AXES = packed(AXES[:, 0])
_SECOND_AXES = packed(AXES[:, 1])

# For each kind, one bit for each corner of the cube that is a vertex.
_CORNER_BITS = (1 << CORNER_NUMBERS).sum(axis=1)
# A cube's corners are four rows of two along z, and the two are neighbours among sorted keys.
_ROW_OFFSETS = CORNER_OFFSETS[::2].copy()
# Between the largest cosine and the 2 that stands for none so far.
_ABOVE_ANY_COSINE = 1.5

Barycentric = tuple[float, float, float, float]


@inline
def _corner_signs(cube: int, nodes: Array, low: Array, high: Array, at: Array) -> tuple[int, int]:
    """The bits of the cube's inner corners and of its outer ones; NaN is neither.

    Moves the cursors `at` forward to the cube's four rows in `nodes`.
    """
    inside = outside = 0
    for row in range(4):
        place = at[row]
        while nodes[place] < cube + _ROW_OFFSETS[row]:
            place += 1
        at[row] = place
        for step in range(2):
            inside |= (low[place + step] <= 0.0) << (2 * row + step)
            outside |= (high[place + step] > 0.0) << (2 * row + step)
    return inside, outside


@kernel
def find_cut(
    cubes: Array, nodes: Array, low: Array, high: Array, at: Array, used: Array, out: Array
) -> int:
    """Write 8·key + kind for each tetrahedron on which φ changes sign, and return their number.

    `nodes` holds all corners of the sorted `cubes`. `low` and `high` are both φ there, or its least
    and its largest value over some times. used (nodes,) marks the vertices of T_h, and every corner
    of a cut cube that is NaN. at (4,) is work space; out (6·cubes,).
    """
    count = 0
    for row in range(4):
        at[row] = search(nodes, cubes[0] + _ROW_OFFSETS[row])
    for cube in cubes:
        inside, outside = _corner_signs(cube, nodes, low, high, at)
        if inside == 0 or outside == 0:
            continue
        needed = ~(inside | outside)
        for kind in range(6):
            bits = _CORNER_BITS[kind]
            is_cut = ((bits & inside) != 0) & ((bits & outside) != 0)
            # Always written, and kept only if cut: a branch here could not be predicted.
            out[count] = 8 * cube + kind
            count += is_cut
            needed |= bits * is_cut
        for corner in range(8):
            used[at[corner >> 1] + (corner & 1)] |= (needed >> corner) & 1
    return count


@inline
def vertex_values(phi: Array, tets: Array, e: int) -> Barycentric:
    """φ_h at the four vertices of tetrahedron e."""
    return phi[tets[e, 0]], phi[tets[e, 1]], phi[tets[e, 2]], phi[tets[e, 3]]


@inline
def inner_bits(f: Barycentric) -> int:
    """Bit v is set if vertex v is inside."""
    return (f[0] <= 0.0) + 2 * (f[1] <= 0.0) + 4 * (f[2] <= 0.0) + 8 * (f[3] <= 0.0)


@inline
def pick(choices: tuple[Any, ...], which: Index) -> Any:
    """choices[which], without a branch."""
    a, b, c, d = choices
    low = b if which & 1 else a
    high = d if which & 1 else c
    return high if which & 2 else low


@inline
def polygon_corner(f: Barycentric, corner: Index) -> Barycentric:
    """The zero of φ_h on one cut edge (i, j): λ_i = 1 − t and λ_j = t, found without a branch."""
    edges = np.int64(pick(_EDGES, corner)) >> 2 * inner_bits(f)
    i = edges & 3
    j = (edges >> 32) & 3
    inner = pick(f, i)
    outer = pick(f, j)
    return on_edge(i, j, inner / (inner - outer))


@inline
def on_edge(i: Index, j: Index, t: float) -> Barycentric:
    """The point that lies the share t of the way from vertex i to vertex j."""
    s = 1.0 - t
    return (
        s if i == 0 else t if j == 0 else 0.0,
        s if i == 1 else t if j == 1 else 0.0,
        s if i == 2 else t if j == 2 else 0.0,
        s if i == 3 else t if j == 3 else 0.0,
    )


@inline
def triangle_area(p: Barycentric, q: Barycentric, r: Barycentric) -> float:
    """In squared cells. Along the tetrahedron's own axes, ξ = (1 − λ₀, λ₂ + λ₃, λ₃)."""
    # u = ξ(q) − ξ(p) and v = ξ(r) − ξ(p)
    u0 = p[0] - q[0]
    u2 = q[3] - p[3]
    v0 = p[0] - r[0]
    v2 = r[3] - p[3]
    u1 = u2 + (q[2] - p[2])
    v1 = v2 + (r[2] - p[2])
    x = u1 * v2 - u2 * v1
    y = u2 * v0 - u0 * v2
    z = u0 * v1 - u1 * v0
    return 0.5 * math.sqrt(x * x + y * y + z * z)


@inline
def along_xyz(kind: Index, a: float, b: float, c: float) -> tuple[float, float, float]:
    """Turn components along a tetrahedron's own axes into components along x, y and z."""
    first = (_FIRST_AXES >> 2 * kind) & 3
    second = (_SECOND_AXES >> 2 * kind) & 3
    return (
        a if first == 0 else b if second == 0 else c,
        a if first == 1 else b if second == 1 else c,
        a if first == 2 else b if second == 2 else c,
    )


@inline
def unit_slope(f: Barycentric) -> tuple[float, float, float]:
    """n_h = ∇φ_h/|∇φ_h| along the tetrahedron's own axes, whatever the magnitude of φ."""
    a = f[1] - f[0]
    b = f[2] - f[1]
    c = f[3] - f[2]
    scale = 1.0 / max(abs(a), max(abs(b), abs(c)))
    a = a * scale
    b = b * scale
    c = c * scale
    scale = 1.0 / math.sqrt(a * a + b * b + c * c)
    return a * scale, b * scale, c * scale


@kernel
def facet_areas(phi: Array, tets: Array, out: Array) -> None:
    """out[e] = the area of K = Γ_h ∩ T, in squared cells. out (elements,)."""
    values = table()
    count = tets.shape[0]
    for start in range(0, count, LANES):
        for lane in range(LANES):
            load_vertices(phi, tets, item(start, lane, count), values, lane)
        for lane in range(min(LANES, count - start)):
            f = four(values, lane)
            p = polygon_corner(f, 0)
            r = polygon_corner(f, 2)
            first = triangle_area(p, polygon_corner(f, 1), r)
            out[np.uint64(start + lane)] = first + triangle_area(p, r, polygon_corner(f, 3))


@kernel
def cone_heights(keys: Array, phi: Array, tets: Array, kinds: Array, out: Array) -> None:
    """out[e] = n_h·(x − the first node) for the points x of its facet, in cells."""
    for e in range(tets.shape[0]):
        f = vertex_values(phi, tets, e)
        a, b, c = unit_slope(f)
        height = -f[0] / (a * (f[1] - f[0]) + b * (f[2] - f[1]) + c * (f[3] - f[2]))
        normal = along_xyz(kinds[e], a, b, c)
        for axis in range(3):
            way = coordinate(keys[tets[e, 0]], axis) - coordinate(keys[0], axis)
            height += normal[axis] * way
        out[e] = height


@kernel
def normal_agreement(phi: Array, tets: Array, kinds: Array, seen: Array, least: Array) -> None:
    """least[node] = the smallest cosine between n_h of its first tetrahedron and of another.

    seen (nodes, 3) starts at zero and least (nodes,) at 2.
    """
    for e in range(tets.shape[0]):
        a, b, c = unit_slope(vertex_values(phi, tets, e))
        x, y, z = along_xyz(kinds[e], a, b, c)
        for v in range(4):
            node = tets[e, v]
            if least[node] > _ABOVE_ANY_COSINE:
                seen[node, 0] = x
                seen[node, 1] = y
                seen[node, 2] = z
            cosine = seen[node, 0] * x + seen[node, 1] * y + seen[node, 2] * z
            least[node] = min(least[node], cosine)


@kernel
def plane_alignment(phi: Array, tets: Array, out: Array) -> None:
    """out[first node] = the largest cosine between n_h and the normal of a face of the grid.

    Those normals are the axes, and the diagonals between two of them. out (nodes,).
    """
    for e in range(tets.shape[0]):
        a, b, c = unit_slope(vertex_values(phi, tets, e))
        slanted = math.sqrt(0.5) * max(abs(a - b), max(abs(b - c), abs(c - a)))
        out[tets[e, 0]] = max(max(abs(a), abs(b)), max(abs(c), slanted))
