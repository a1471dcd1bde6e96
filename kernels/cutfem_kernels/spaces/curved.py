"""The Lagrange basis of order k, and the map Θ_h(x) = x + Σ_i d_i N_i(x) that curves the mesh.

Node i of an element has the multi-index powers[i], of sum k, and the basis function
N_i = Π_v L(powers[i, v], λ_v), where L(a, λ) = Π_{m<a} (kλ − m)/(m + 1).

An element has n nodes, and its points are first[e] … first[e + 1] − 1.
"""

import math

import numpy as np

from ..geometry.cut import along_xyz, unit_slope, vertex_values
from ..geometry.lattice import AXES
from ..intrinsics import local_floats
from ..jit import Array, Size, inline, kernel, reduction
from .quadrature import write_frame

# The table of L(a, λ_v) has a row for each of the four λ_v, with the powers a = 0 … 4.
_ROW = 5
_INVERSES = 1 / np.arange(1, _ROW)
_TABLE_SIZE: Size = (0,) * (4 * _ROW)


@kernel
def quadratic_basis(bary: Array, values: Array) -> None:
    """The values (points, 10) that `lagrange_basis` gives for k = 2, many times faster."""
    for q in range(bary.shape[0]):
        a, b, c, d = bary[q, 0], bary[q, 1], bary[q, 2], bary[q, 3]
        row = values[q]
        row[0], row[1], row[2], row[3] = a * (2 * a - 1), 4 * a * b, 4 * a * c, 4 * a * d
        row[4], row[5], row[6] = b * (2 * b - 1), 4 * b * c, 4 * b * d
        row[7], row[8] = c * (2 * c - 1), 4 * c * d
        row[9] = d * (2 * d - 1)


@kernel
def lagrange_basis(powers: Array, bary: Array, values: Array, slopes: Array) -> None:
    """values (points, n) = N_i; slopes (points, 3, n) = ∂N_i/∂ξ along the element's own axes.

    powers (n, 4); bary (points, 4).
    """
    order = powers[0, 0] + powers[0, 1] + powers[0, 2] + powers[0, 3]
    factor = local_floats(_TABLE_SIZE)
    slope = local_floats(_TABLE_SIZE)
    for q in range(bary.shape[0]):
        # factor[_ROW·v + a] = L(a, λ_v), and `slope` has its derivative by λ_v.
        for v in range(4):
            factor[_ROW * v] = 1.0
            slope[_ROW * v] = 0.0
            for m in range(order):
                at = _ROW * v + m
                term = order * bary[q, v] - m
                factor[at + 1] = factor[at] * term * _INVERSES[m]
                slope[at + 1] = (slope[at] * term + factor[at] * order) * _INVERSES[m]
        for i in range(powers.shape[0]):
            a = powers[i, 0]
            b = _ROW + powers[i, 1]
            c = 2 * _ROW + powers[i, 2]
            d = 3 * _ROW + powers[i, 3]
            front = factor[a] * factor[b]
            back = factor[c] * factor[d]
            # ∂N_i/∂λ_v for v = 0 … 3
            d0 = slope[a] * factor[b] * back
            d1 = factor[a] * slope[b] * back
            d2 = front * slope[c] * factor[d]
            d3 = front * factor[c] * slope[d]
            values[q, i] = front * back
            slopes[q, 0, i] = d1 - d0
            slopes[q, 1, i] = d2 - d1
            slopes[q, 2, i] = d3 - d2


@kernel
def gather_shifts(shifts: Array, dofs: Array, kinds: Array, out: Array) -> None:
    """out (elements, 3, n) = the nodes' shifts (dofs, 3), in cells along the element's own axes."""
    for e in range(dofs.shape[0]):
        for axis in range(3):
            for i in range(dofs.shape[1]):
                out[e, axis, i] = shifts[dofs[e, i], AXES[kinds[e], axis]]


@reduction
def jacobians(
    size: Size, first: Array, local: Array, values: Array, slopes: Array, moves: Array, out: Array
) -> None:
    """moves (points, 3) = Θ_h(x) − x and out (points, 3, 3) = DΘ_h, from `gather_shifts`.

    `values` and `slopes` have a row for each point, or for the points of one element, repeated.
    """
    repeated = values.shape[0] < out.shape[0]
    for e in range(local.shape[0]):
        for q in range(first[e], first[e + 1]):
            row = q - first[e] if repeated else q
            for axis in range(3):
                move = a = b = c = 0.0
                for i in range(len(size)):
                    shift = local[e, axis, i]
                    move += shift * values[row, i]
                    a += shift * slopes[row, 0, i]
                    b += shift * slopes[row, 1, i]
                    c += shift * slopes[row, 2, i]
                moves[q, axis] = move
                out[q, axis, 0] = a
                out[q, axis, 1] = b
                out[q, axis, 2] = c
                out[q, axis, axis] += 1.0


@inline
def _cofactors(m: Array, q: int, i: int) -> tuple[float, float, float]:
    """Row i of det(m[q])·m[q]⁻ᵀ."""
    j = (i + 1) % 3
    k = (i + 2) % 3
    return (
        m[q, j, 1] * m[q, k, 2] - m[q, j, 2] * m[q, k, 1],
        m[q, j, 2] * m[q, k, 0] - m[q, j, 0] * m[q, k, 2],
        m[q, j, 0] * m[q, k, 1] - m[q, j, 1] * m[q, k, 0],
    )


@inline
def _determinant(m: Array, q: int, first_cofactors: tuple[float, float, float]) -> float:
    a, b, c = first_cofactors
    return a * m[q, 0, 0] + b * m[q, 0, 1] + c * m[q, 0, 2]


@kernel
def determinants(matrices: Array, out: Array) -> None:
    """out[q] = det matrices[q], for matrices (points, 3, 3)."""
    for q in range(matrices.shape[0]):
        out[q] = _determinant(matrices, q, _cofactors(matrices, q, 0))


@kernel
def move_points(first: Array, kinds: Array, moves: Array, cell: float, points: Array) -> None:
    """points (3, count) += cell·moves, for the moves (count, 3) of `jacobians`."""
    for e in range(kinds.shape[0]):
        for q in range(first[e], first[e + 1]):
            for axis in range(3):
                points[AXES[kinds[e], axis], q] += cell * moves[q, axis]


@kernel
def curved_frames(
    phi: Array, tets: Array, kinds: Array, first: Array, maps: Array, frames: Array, stretch: Array
) -> None:
    """The frames (points, 3, 3) around n = DΘ⁻ᵀn_h/|DΘ⁻ᵀn_h|, and the growth of area.

    stretch (points,) = det DΘ·|DΘ⁻ᵀn_h|; `maps` are the `jacobians`.
    """
    for e in range(tets.shape[0]):
        a, b, c = unit_slope(vertex_values(phi, tets, e))
        for q in range(first[e], first[e + 1]):
            r = _cofactors(maps, q, 0)
            s = _cofactors(maps, q, 1)
            t = _cofactors(maps, q, 2)
            x, y, z = along_xyz(
                kinds[e],
                r[0] * a + r[1] * b + r[2] * c,
                s[0] * a + s[1] * b + s[2] * c,
                t[0] * a + t[1] * b + t[2] * c,
            )
            length = math.sqrt(x * x + y * y + z * z)
            stretch[q] = length
            write_frame(x / length, y / length, z / length, frames, q)


@kernel
def curved_derivatives(
    kinds: Array, first: Array, maps: Array, frames: Array, slopes: Array, cell: float, out: Array
) -> None:
    """out[q, d, i] = frames[q, d]·DΘ⁻ᵀ∇N_i, with `slopes` as in `jacobians`.

    maps and frames (points, 3, 3); out (points, 3, n).
    """
    repeated = slopes.shape[0] < out.shape[0]
    for e in range(kinds.shape[0]):
        kind = kinds[e]
        for q in range(first[e], first[e + 1]):
            row = q - first[e] if repeated else q
            r = _cofactors(maps, q, 0)
            s = _cofactors(maps, q, 1)
            t = _cofactors(maps, q, 2)
            scale = 1 / (cell * _determinant(maps, q, r))
            for d in range(3):
                u = scale * frames[q, d, AXES[kind, 0]]
                v = scale * frames[q, d, AXES[kind, 1]]
                w = scale * frames[q, d, AXES[kind, 2]]
                a = u * r[0] + v * s[0] + w * t[0]
                b = u * r[1] + v * s[1] + w * t[1]
                c = u * r[2] + v * s[2] + w * t[2]
                for i in range(out.shape[2]):
                    out[q, d, i] = (
                        a * slopes[row, 0, i] + b * slopes[row, 1, i] + c * slopes[row, 2, i]
                    )
