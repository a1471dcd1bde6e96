"""Find the active mesh T_h, and cut its tetrahedra with the zero set of φ_h.

A node is inside where φ ≤ 0. Zero has one fixed side, so a surface on a grid face is found once,
and this side keeps the convex edges of such a surface sharp.
"""

import math

import numpy as np

from .jit import Array, inline, kernel
from .lattice import AXES, CUBE_CORNERS, STEPS, VERTICES, search


def _polygon(inside: int) -> list[tuple[int, int]]:
    """The cut edges (inner vertex, outer vertex), anticlockwise from outside for kind 0."""
    inner = [v for v in range(4) if inside >> v & 1]
    outer = [v for v in range(4) if v not in inner]
    edges = [(i, j) for i in inner for j in outer]
    if len(edges) == 4:
        edges[2:] = edges[3], edges[2]
    if edges:
        p, q, r = (VERTICES[0, i] + VERTICES[0, j] for i, j in edges[:3])
        if np.cross(q - p, r - p) @ (VERTICES[0, outer[0]] - VERTICES[0, inner[0]]) < 0:
            edges.reverse()
    return edges


POLYGON_SIZE = np.array([len(_polygon(inside)) for inside in range(16)])
POLYGON = np.array([(_polygon(inside) + [(0, 0)] * 4)[:4] for inside in range(16)])
"""(bits of the inner vertices, corner, 2): the edges that K = Γ_h ∩ T has its corners on."""

MIRRORED = np.array([np.linalg.det(np.eye(3)[axes]) < 0 for axes in AXES])
_CORNER_BITS = (1 << (VERTICES @ np.array([4, 2, 1]))).sum(axis=1)
_ROW_OFFSETS = CUBE_CORNERS[::2] @ STEPS

Barycentric = tuple[float, float, float, float]


@kernel
def find_cut(cubes: Array, nodes: Array, phi: Array, at: Array, used: Array, out: Array) -> int:
    """Write 8·key + kind for each tetrahedron on which φ changes sign, and return their number.

    `nodes` holds all corners of the sorted `cubes`; used (nodes,) marks the vertices of T_h, and
    every corner of a cut cube that is NaN. at (4,) is work space; out (6·cubes,).
    """
    count = 0
    for row in range(4):
        at[row] = search(nodes, cubes[0] + _ROW_OFFSETS[row])
    for cube in cubes:
        inside = outside = 0
        for row in range(4):
            place = at[row]
            while nodes[place] < cube + _ROW_OFFSETS[row]:
                place += 1
            at[row] = place
            for step in range(2):
                inside |= (phi[place + step] <= 0.0) << (2 * row + step)
                outside |= (phi[place + step] > 0.0) << (2 * row + step)
        if inside == 0 or outside == 0:
            continue
        needed = ~(inside | outside)
        for kind in range(6):
            bits = _CORNER_BITS[kind]
            is_cut = ((bits & inside) != 0) & ((bits & outside) != 0)
            out[count] = 8 * cube + kind
            count += is_cut
            needed |= bits * is_cut
        for corner in range(8):
            used[at[corner >> 1] + (corner & 1)] |= (needed >> corner) & 1
    return count


@inline
def vertex_values(phi: Array, tets: Array, e: int) -> Barycentric:
    return phi[tets[e, 0]], phi[tets[e, 1]], phi[tets[e, 2]], phi[tets[e, 3]]


@inline
def inner_bits(f: Barycentric) -> int:
    return (f[0] <= 0.0) + 2 * (f[1] <= 0.0) + 4 * (f[2] <= 0.0) + 8 * (f[3] <= 0.0)


@inline
def polygon_corner(phi: Array, tets: Array, e: int, inside: int, corner: int) -> Barycentric:
    """The zero of φ_h on one cut edge."""
    i, j = POLYGON[inside, corner, 0], POLYGON[inside, corner, 1]
    inner, outer = phi[tets[e, i]], phi[tets[e, j]]
    t = inner / (inner - outer)
    s = 1.0 - t
    return (
        s * (i == 0) + t * (j == 0),
        s * (i == 1) + t * (j == 1),
        s * (i == 2) + t * (j == 2),
        s * (i == 3) + t * (j == 3),
    )


@inline
def triangle_area(p: Barycentric, q: Barycentric, r: Barycentric) -> float:
    """In squared cells. Along the tetrahedron's own axes, ξ = (1 − λ₀, λ₂ + λ₃, λ₃)."""
    u0, u2, v0, v2 = p[0] - q[0], q[3] - p[3], p[0] - r[0], r[3] - p[3]
    u1, v1 = u2 + (q[2] - p[2]), v2 + (r[2] - p[2])
    x, y, z = u1 * v2 - u2 * v1, u2 * v0 - u0 * v2, u0 * v1 - u1 * v0
    return 0.5 * math.sqrt(x * x + y * y + z * z)


@inline
def along_xyz(kind: int, a: float, b: float, c: float) -> tuple[float, float, float]:
    """Turn components along a tetrahedron's own axes into components along x, y and z."""
    first, second = AXES[kind, 0], AXES[kind, 1]
    return (
        a if first == 0 else b if second == 0 else c,
        a if first == 1 else b if second == 1 else c,
        a if first == 2 else b if second == 2 else c,
    )


@inline
def unit_slope(f: Barycentric) -> tuple[float, float, float]:
    """n_h = ∇φ_h/|∇φ_h| along the tetrahedron's own axes, whatever the magnitude of φ."""
    a, b, c = f[1] - f[0], f[2] - f[1], f[3] - f[2]
    scale = 1.0 / max(abs(a), max(abs(b), abs(c)))
    a, b, c = a * scale, b * scale, c * scale
    scale = 1.0 / math.sqrt(a * a + b * b + c * c)
    return a * scale, b * scale, c * scale


@kernel
def facet_areas(phi: Array, tets: Array, out: Array) -> None:
    """out[e] = the area of K = Γ_h ∩ T, in squared cells."""
    for e in range(tets.shape[0]):
        inside = inner_bits(vertex_values(phi, tets, e))
        p, q = polygon_corner(phi, tets, e, inside, 0), polygon_corner(phi, tets, e, inside, 1)
        area = 0.0
        for corner in range(2, POLYGON_SIZE[inside]):
            r = polygon_corner(phi, tets, e, inside, corner)
            area += triangle_area(p, q, r)
            q = r
        out[e] = area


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
            if least[node] > 1.5:
                seen[node, 0], seen[node, 1], seen[node, 2] = x, y, z
            cosine = seen[node, 0] * x + seen[node, 1] * y + seen[node, 2] * z
            least[node] = min(least[node], cosine)


@kernel
def plane_alignment(phi: Array, tets: Array, out: Array) -> None:
    """out[first node] = the largest cosine between n_h and the normal of a face of the grid."""
    for e in range(tets.shape[0]):
        a, b, c = unit_slope(vertex_values(phi, tets, e))
        slanted = math.sqrt(0.5) * max(abs(a - b), max(abs(b - c), abs(c - a)))
        out[tets[e, 0]] = max(max(abs(a), abs(b)), max(abs(c), slanted))
