"""Integrals over the volume that Γ_h sweeps between two times.

`before` and `after` are φ_h at those, as `phi` in `cut`. normals (nodes, 3) are the nodal values of
a linear vector field N.
"""

import math

from .cut import (
    POLYGON_SIZE,
    Barycentric,
    inner_bits,
    polygon_corner,
    triangle_area,
    unit_slope,
    vertex_values,
)
from .intrinsics import local_floats
from .jit import Array, Index, inline, kernel
from .lattice import AXES
from .linear import PATH
from .volume import PART_COUNTS, part_corner, volume_share

_SIXTEEN = (0,) * 16
_MOST_WIDENING = 0.5  # where the grid does not resolve the curvature

Vector = tuple[float, float, float]


@inline
def _add_square(p: Barycentric, weight: float, out: Array) -> None:
    """out[4·i + j] += weight·p[i]·p[j]"""
    for i in range(4):
        out[4 * i] += weight * p[i] * p[0]
        out[4 * i + 1] += weight * p[i] * p[1]
        out[4 * i + 2] += weight * p[i] * p[2]
        out[4 * i + 3] += weight * p[i] * p[3]


@inline
def _plus(p: Barycentric, q: Barycentric) -> Barycentric:
    return p[0] + q[0], p[1] + q[1], p[2] + q[2], p[3] + q[3]


@inline
def _add_inside(f: Barycentric, sign: float, out: Array) -> None:
    """out[4·i + j] += sign·∫λ_i·λ_j, where φ_h ≤ 0."""
    within = inner_bits(f)
    if within == 15 or PART_COUNTS[15 - within] == 1:  # the whole, less at most one tetrahedron
        for k in range(16):
            out[k] += sign * (2.0 if k % 5 == 0 else 1.0) / 120
        within = 15 - within
        sign = -sign
    for part in range(PART_COUNTS[within]):
        a = part_corner(f, within, part, 0)
        b = part_corner(f, within, part, 1)
        c = part_corner(f, within, part, 2)
        d = part_corner(f, within, part, 3)
        weight = sign * volume_share(a, b, c, d) / 120
        _add_square(a, weight, out)
        _add_square(b, weight, out)
        _add_square(c, weight, out)
        _add_square(d, weight, out)
        _add_square(_plus(_plus(a, b), _plus(c, d)), weight, out)


@inline
def _add_facet(f: Barycentric, out: Array) -> None:
    """out[4·i + j] += ∫λ_i·λ_j, where φ_h = 0."""
    a = polygon_corner(f, 0)
    b = polygon_corner(f, 1)
    for corner in range(2, POLYGON_SIZE[inner_bits(f)]):
        c = polygon_corner(f, corner)
        weight = triangle_area(a, b, c) / 12
        _add_square(a, weight, out)
        _add_square(b, weight, out)
        _add_square(c, weight, out)
        _add_square(_plus(_plus(a, b), c), weight, out)
        b = c


@inline
def _derivatives(along: Vector) -> Barycentric:
    """Of the λ_i, along a vector that is given in the tetrahedron's own axes."""
    a, b, c = along
    return -a, a - b, b - c, c


@inline
def _normal(normals: Array, node: Index, kind: Index) -> Vector:
    """In the tetrahedron's own axes."""
    return normals[node, AXES[kind, 0]], normals[node, AXES[kind, 1]], normals[node, AXES[kind, 2]]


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
    block = local_floats(_SIXTEEN)
    swept = local_floats(_SIXTEEN)
    for e in range(tets.shape[0]):
        old = vertex_values(before, tets, e)
        new = vertex_values(after, tets, e)
        for k in range(16):
            block[k] = swept[k] = 0.0
        if POLYGON_SIZE[inner_bits(new)]:
            _add_facet(new, block)
            _add_square(_derivatives(unit_slope(new)), penalties[0] / 6, block)
        elif POLYGON_SIZE[inner_bits(old)]:
            _add_square(_derivatives(unit_slope(old)), penalties[0] / 6, block)
        _add_inside(new, 1.0, swept)
        _add_inside(old, -1.0, swept)

        x = y = z = curvature = 0.0
        for m in range(4):
            a, b, c = _normal(normals, tets[e, m], kinds[e])
            x += a / 4
            y += b / 4
            z += c / 4
            curvature += _derivatives((a, b, c))[m]
        steepness = math.sqrt(
            (new[1] - new[0]) ** 2 + (new[2] - new[1]) ** 2 + (new[3] - new[2]) ** 2
        )
        volume = 0.0
        for m in range(4):
            widening = curvature * new[m] / (steepness + 1e-300)
            narrowing = 1 - max(-_MOST_WIDENING, min(widening, _MOST_WIDENING))
            slopes = _derivatives(_normal(normals, tets[e, m], kinds[e]))
            for j in range(4):
                volume += swept[4 * m + j]
                for i in range(4):
                    block[4 * i + j] -= narrowing * slopes[i] * swept[4 * m + j]
        _add_square(_derivatives((x, y, z)), penalties[1] * abs(volume), block)
        spread = penalties[2] * abs(volume) * max(1 - (x * x + y * y + z * z), 0.0)
        for i in range(4):
            for j in range(4):
                out[e, i, j] = block[4 * i + j] + spread * PATH[i, j]
