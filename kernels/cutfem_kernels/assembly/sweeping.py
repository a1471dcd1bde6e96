"""Integrals over the volume that Γ_h sweeps between two times, LANES elements at once.

`before` and `after` are φ_h at those times, as `phi` in `cut`. normals (nodes, 3) are the nodal
values of a linear vector field N.

The part of a tetrahedron where φ_h ≤ 0 is always a prism, if some of its corners may coincide. So
one formula, with no branch, serves all cases.
"""

import math

import numpy as np

from ..geometry.cut import Barycentric, inner_bits, on_edge, packed, pick, unit_slope
from ..geometry.lattice import AXES
from ..jit import Array, Index, inline, kernel
from ..lanes import LANES, four, item, load_vertices, store_four, table
from .linear import PATH, facet_mass, write_facets

_MOST_WIDENING = 0.5  # where the grid does not resolve the curvature


def _prism(inside: int) -> list[tuple[int, int]]:
    """Its lower triangle, then the upper. (i, j) is the zero on an edge, and (i, i) a vertex."""
    inner = [v for v in range(4) if inside >> v & 1]
    outer = [v for v in range(4) if v not in inner]
    if len(inner) == 1:
        return 3 * [(inner[0], inner[0])] + [(inner[0], j) for j in outer]
    if len(inner) == 2:
        return [(i, j) for i in inner for j in (i, *outer)]
    if len(inner) == 3:
        return [(i, i) for i in inner] + [(i, outer[0]) for i in inner]
    return [(v, v) if inner else (0, 0) for v in (0, 0, 0, 1, 2, 3)]


_PRISMS = np.array([_prism(inside) for inside in range(16)])
# For each corner, as bits: 32 for the first vertices, and 32 for the second ones.
_LOWER, _UPPER = (
    tuple(np.uint64(packed(_PRISMS[:, corner].T.ravel())) for corner in corners)
    for corners in ((0, 1, 2, 2), (3, 4, 5, 5))
)


@inline
def _prism_corner(f: Barycentric, code: Index) -> Barycentric:
    ends = np.int64(code) >> 2 * inner_bits(f)
    i = ends & 3
    j = (ends >> 32) & 3
    first = pick(f, i)
    share = first / (first - pick(f, j))
    return on_edge(i, j, 0.0 if i == j else share)


@inline
def _volume(a: Barycentric, b: Barycentric, c: Barycentric, d: Barycentric) -> float:
    u0, u1, u2 = b[1] - a[1], b[2] - a[2], b[3] - a[3]
    v0, v1, v2 = c[1] - a[1], c[2] - a[2], c[3] - a[3]
    w0, w1, w2 = d[1] - a[1], d[2] - a[2], d[3] - a[3]
    return abs(u0 * (v1 * w2 - v2 * w1) - u1 * (v0 * w2 - v2 * w0) + u2 * (v0 * w1 - v1 * w0)) / 6


@inline
def _mean_product(u: Barycentric, v: Barycentric) -> float:
    """Over a tetrahedron, of two linear functions with these values at its corners."""
    products = u[0] * v[0] + u[1] * v[1] + u[2] * v[2] + u[3] * v[3]
    return (products + (u[0] + u[1] + u[2] + u[3]) * (v[0] + v[1] + v[2] + v[3])) * (1 / 20)


@inline
def _at_corners(
    lower: Array, upper: Array, i: int, lane: int
) -> tuple[Barycentric, Barycentric, Barycentric]:
    """λ_i at the corners of the prism's three tetrahedra."""
    a, b, c = lower[i, lane], lower[4 + i, lane], lower[8 + i, lane]
    d, e, f = upper[i, lane], upper[4 + i, lane], upper[8 + i, lane]
    return (a, b, c, f), (a, b, e, f), (a, d, e, f)


@inline
def _is_cut(f: Barycentric) -> bool:
    return 0 < inner_bits(f) < 15


@inline
def _derivatives(a: float, b: float, c: float) -> Barycentric:
    """Of the λ_i, along a vector that is given in the tetrahedron's own axes."""
    return -a, a - b, b - c, c


@inline
def _add_inside(values: Array, sign: float, out: Array) -> None:
    """out[4·i + j] += sign·∫λ_i·λ_j where φ_h ≤ 0, for j ≤ i."""
    lower = table()
    upper = table()
    volumes = table()
    for corner in range(3):
        below, above = lower[4 * corner :], upper[4 * corner :]
        for lane in range(LANES):
            store_four(_prism_corner(four(values, lane), pick(_LOWER, corner)), below, lane)
        for lane in range(LANES):
            store_four(_prism_corner(four(values, lane), pick(_UPPER, corner)), above, lane)
    for lane in range(LANES):
        a, b, c = four(lower, lane), four(lower[4:], lane), four(lower[8:], lane)
        d, e, f = four(upper, lane), four(upper[4:], lane), four(upper[8:], lane)
        volumes[0, lane] = sign * _volume(a, b, c, f)
        volumes[1, lane] = sign * _volume(a, b, e, f)
        volumes[2, lane] = sign * _volume(a, d, e, f)
    for i in range(4):
        for j in range(i + 1):
            for lane in range(LANES):
                u = _at_corners(lower, upper, i, lane)
                v = _at_corners(lower, upper, j, lane)
                out[4 * i + j, lane] += (
                    volumes[0, lane] * _mean_product(u[0], v[0])
                    + volumes[1, lane] * _mean_product(u[1], v[1])
                    + volumes[2, lane] * _mean_product(u[2], v[2])
                )


@inline
def _write_on_facets(old: Array, new: Array, penalty: float, out: Array) -> None:
    """out[4·i + j] = the first and the third form of `transfer_matrices`, for j ≤ i."""
    corners = table()
    areas = table()  # and then whether it is cut after, and whether at either time
    along_normal = table()
    write_facets(new, corners, areas)
    for lane in range(LANES):
        f, g = four(new, lane), four(old, lane)
        is_cut = _is_cut(f)
        areas[2, lane] = 1.0 if is_cut else 0.0
        areas[3, lane] = 1.0 if is_cut | _is_cut(g) else 0.0
        a, b, c = unit_slope(f if is_cut else g)
        store_four(_derivatives(a, b, c), along_normal, lane)
    for i in range(4):
        for j in range(i + 1):
            for lane in range(LANES):
                mass = facet_mass(corners, areas, i, j, lane)
                normal = penalty / 6 * along_normal[i, lane] * along_normal[j, lane]
                mass = mass if areas[2, lane] > 0 else 0.0  # where it is NaN
                out[4 * i + j, lane] = mass + (normal if areas[3, lane] > 0 else 0.0)


@kernel
def transfer_matrices(
    before: Array,
    after: Array,
    normals: Array,
    tets: Array,
    kinds: Array,
    penalties: Array,
    out: Array,
) -> None:
    """out[e, i, j] = the sum of four forms for v = λ_j and w = λ_i, on a grid of spacing 1.

        (v, w) on the facet after
        − (J·v, N·∇w) on the swept volume, which counts as negative where Γ_h moves inwards
        + penalties[0]·(n_h·∇v, n_h·∇w) on an element that is cut after, or else before
        + |the swept volume|·(penalties[1]·(N·∇v)·(N·∇w) + penalties[2]·(1 − |N|²)·∇v·∇w)

    J is 1 − div N·(the signed distance from the facet after). The last form takes N at the
    element's centre. out (elements, 4, 4).
    """
    old, new = table(), table()
    slopes = table()  # row 4·m + i: of λ_i, along N at vertex m
    centre = table()  # the same at the centre, the last form's two factors, and J at the vertices
    swept, on_facets, entries = table(), table(), table()
    along_normals, where_they_meet = penalties[1], penalties[2]
    count = tets.shape[0]
    for start in range(0, count, LANES):
        for lane in range(LANES):
            e = item(start, lane, count)
            load_vertices(before, tets, e, old, lane)
            load_vertices(after, tets, e, new, lane)
            x, y, z = AXES[kinds[e], 0], AXES[kinds[e], 1], AXES[kinds[e], 2]
            for m in range(4):
                node = tets[e, m]
                along = _derivatives(normals[node, x], normals[node, y], normals[node, z])
                store_four(along, slopes[4 * m :], lane)
        for row in range(16):
            for lane in range(LANES):
                swept[row, lane] = 0.0
        for side in range(2):
            _add_inside(old if side else new, 1.0 - 2 * side, swept)
        _write_on_facets(old, new, penalties[0], on_facets)
        for i in range(4):
            for j in range(i):
                for lane in range(LANES):
                    swept[4 * j + i, lane] = swept[4 * i + j, lane]
                    on_facets[4 * j + i, lane] = on_facets[4 * i + j, lane]
            for lane in range(LANES):
                total = slopes[i, lane] + slopes[4 + i, lane] + slopes[8 + i, lane]
                centre[i, lane] = (total + slopes[12 + i, lane]) / 4

        for lane in range(LANES):
            volume = 0.0
            for row in range(16):
                volume += swept[row, lane]
            square = centre[0, lane] ** 2 + (centre[0, lane] + centre[1, lane]) ** 2
            square += centre[3, lane] ** 2
            centre[4, lane] = along_normals * abs(volume)
            centre[5, lane] = where_they_meet * abs(volume) * max(1 - square, 0.0)
            curvature = slopes[0, lane] + slopes[5, lane] + slopes[10, lane] + slopes[15, lane]
            f = four(new, lane)
            steepness = math.sqrt((f[1] - f[0]) ** 2 + (f[2] - f[1]) ** 2 + (f[3] - f[2]) ** 2)
            centre[6, lane] = curvature / (steepness + 1e-300)
        for m in range(4):
            for lane in range(LANES):
                widening = centre[6, lane] * new[m, lane]
                centre[8 + m, lane] = 1 - max(-_MOST_WIDENING, min(widening, _MOST_WIDENING))
        for i in range(4):
            for j in range(4):
                for lane in range(LANES):
                    entry = on_facets[4 * i + j, lane] + centre[5, lane] * PATH[i, j]
                    entry += centre[4, lane] * centre[i, lane] * centre[j, lane]
                    for m in range(4):
                        flux = slopes[4 * m + i, lane] * swept[4 * m + j, lane]
                        entry -= centre[8 + m, lane] * flux
                    entries[4 * i + j, lane] = entry
        for lane in range(min(LANES, count - start)):
            for i in range(4):
                for j in range(4):
                    out[np.uint64(start + lane), i, j] = entries[4 * i + j, lane]
