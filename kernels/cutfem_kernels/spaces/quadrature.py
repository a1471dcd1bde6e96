"""Quadrature on the facets K = Γ_h ∩ T and on the tetrahedra T, and the linear basis there.

The points of element e are first[e] … first[e + 1] − 1. A rule is (points, vertices + 1): each
row has barycentric coordinates and then a weight, and the weights sum to 1. `phi`, `tets` and
`kinds` are as in `cut`.
"""

import math

from ..geometry.cut import (
    POLYGON_SIZE,
    along_xyz,
    inner_bits,
    polygon_corner,
    triangle_area,
    unit_slope,
    vertex_values,
)
from ..geometry.lattice import AXES, coordinate
from ..jit import Array, inline, kernel


@kernel
def facet_rule(
    phi: Array, tets: Array, rule: Array, scale: float, first: Array, bary: Array, weights: Array
) -> None:
    """Put `rule` on each triangle of K, a quadrilateral being two. `scale` is a cell's face area.

    bary (points, 4) and weights (points,) have room for two triangles an element.
    """
    q = 0
    first[0] = 0
    for e in range(tets.shape[0]):
        values = vertex_values(phi, tets, e)
        a = polygon_corner(values, 0)
        b = polygon_corner(values, 1)
        for corner in range(2, POLYGON_SIZE[inner_bits(values)]):
            c = polygon_corner(values, corner)
            area = scale * triangle_area(a, b, c)
            for k in range(rule.shape[0]):
                r = rule[k, 0]
                s = rule[k, 1]
                t = rule[k, 2]
                w = rule[k, 3]
                bary[q, 0] = r * a[0] + s * b[0] + t * c[0]
                bary[q, 1] = r * a[1] + s * b[1] + t * c[1]
                bary[q, 2] = r * a[2] + s * b[2] + t * c[2]
                bary[q, 3] = r * a[3] + s * b[3] + t * c[3]
                weights[q] = w * area
                q += 1
            b = c
        first[e + 1] = q


@kernel
def flat_points(
    corners: Array, kinds: Array, first: Array, bary: Array, origin: Array, cell: float, out: Array
) -> None:
    """out (3, points) = origin + cell·(corner + ξ), with ξ = (1 − λ₀, λ₂ + λ₃, λ₃) along AXES.

    corners (elements,) has each cube's key; bary (points, 4); origin (3,).
    """
    for e in range(kinds.shape[0]):
        a = AXES[kinds[e], 0]
        b = AXES[kinds[e], 1]
        c = AXES[kinds[e], 2]
        xa = origin[a] + cell * coordinate(corners[e], a)
        xb = origin[b] + cell * coordinate(corners[e], b)
        xc = origin[c] + cell * coordinate(corners[e], c)
        for q in range(first[e], first[e + 1]):
            l0 = bary[q, 0]
            l2 = bary[q, 2]
            l3 = bary[q, 3]
            out[a, q] = xa + cell * (1 - l0)
            out[b, q] = xb + cell * (l2 + l3)
            out[c, q] = xc + cell * l3


@kernel
def barycentric(corners: Array, kinds: Array, points: Array, out: Array) -> None:
    """out[p] = λ of points[p], in lattice coordinates, in the tetrahedron corners[p], kinds[p].

    points (count, 3); out (count, 4).
    """
    for p in range(kinds.shape[0]):
        previous = 1.0
        for v in range(3):
            axis = AXES[kinds[p], v]
            xi = points[p, axis] - coordinate(corners[p], axis)
            out[p, v] = previous - xi
            previous = xi
        out[p, 3] = previous


@inline
def write_frame(x: float, y: float, z: float, frames: Array, row: int) -> None:
    """frames[row] = two unit tangents and then the unit normal (x, y, z), all orthogonal."""
    # The sign keeps the denominator away from zero.
    sign = math.copysign(1.0, z)
    a = -1.0 / (sign + z)
    b = x * y * a
    frames[row, 0, 0] = 1 + sign * x * x * a
    frames[row, 0, 1] = sign * b
    frames[row, 0, 2] = -sign * x
    frames[row, 1, 0] = b
    frames[row, 1, 1] = sign + y * y * a
    frames[row, 1, 2] = -y
    frames[row, 2, 0] = x
    frames[row, 2, 1] = y
    frames[row, 2, 2] = z


@kernel
def linear_derivatives(
    phi: Array, tets: Array, kinds: Array, cell: float, frames: Array, out: Array
) -> None:
    """out[e, d, i] = the derivative of λ_i along frames[e, d]: two tangents of K, then n_h.

    Writes both frames (elements, 3, 3) and out (elements, 3, 4).
    """
    for e in range(tets.shape[0]):
        a, b, c = unit_slope(vertex_values(phi, tets, e))
        x, y, z = along_xyz(kinds[e], a, b, c)
        write_frame(x, y, z, frames, e)
        _write_derivatives(kinds[e], 1.0 / cell, frames, out, e)


@kernel
def frames_around(normals: Array, frames: Array) -> None:
    """frames (points, 3, 3) for the unit normals (points, 3)."""
    for q in range(normals.shape[0]):
        write_frame(normals[q, 0], normals[q, 1], normals[q, 2], frames, q)


@kernel
def linear_derivatives_at(
    kinds: Array, first: Array, cell: float, frames: Array, out: Array
) -> None:
    """out[q, d, i] = the derivative of λ_i along frames[q, d], with a frame for each point."""
    for e in range(kinds.shape[0]):
        for q in range(first[e], first[e + 1]):
            _write_derivatives(kinds[e], 1.0 / cell, frames, out, q)


@inline
def _write_derivatives(kind: int, inverse_cell: float, frames: Array, out: Array, row: int) -> None:
    for d in range(3):
        a = inverse_cell * frames[row, d, AXES[kind, 0]]
        b = inverse_cell * frames[row, d, AXES[kind, 1]]
        c = inverse_cell * frames[row, d, AXES[kind, 2]]
        out[row, d, 0] = -a
        out[row, d, 1] = a - b
        out[row, d, 2] = b - c
        out[row, d, 3] = c
