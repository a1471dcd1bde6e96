"""Linear elements on the facets K = Γ_h ∩ T of a level set, without tables of basis functions.

A facet is one triangle or two. Arrays over triangles have them last, so that loops over them use
vector instructions. Point k of a rule on triangle t has the number k·triangles + t. A rule is as in
`quadrature`, and `phi`, `tets` and `kinds` are as in `cut`.
"""

import numpy as np

from .cut import (
    POLYGON_SIZE,
    Barycentric,
    along_xyz,
    inner_bits,
    polygon_corner,
    triangle_area,
    unit_slope,
    vertex_values,
)
from .jit import Array, inline, kernel, reduction
from .lattice import AXES, coordinate

# ∇λ_i·∇λ_j for a spacing of 1, as the vertices make a path along the axes.
_PATH = np.array([[1.0, -1, 0, 0], [-1, 2, -1, 0], [0, -1, 2, -1], [0, 0, -1, 1]])


@inline
def _polygon(
    phi: Array, tets: Array, e: int
) -> tuple[Barycentric, Barycentric, Barycentric, Barycentric, int]:
    """K's corners and their number. A triangle repeats its last, which spares callers a branch."""
    inside = inner_bits(vertex_values(phi, tets, e))
    size = POLYGON_SIZE[inside]
    return (
        polygon_corner(phi, tets, e, inside, 0),
        polygon_corner(phi, tets, e, inside, 1),
        polygon_corner(phi, tets, e, inside, 2),
        polygon_corner(phi, tets, e, inside, size - 1),
        size,
    )


@inline
def _add_mass(p: Barycentric, q: Barycentric, r: Barycentric, weight: float, block: Array) -> None:
    """block[i, j] += weight·(the mean of λ_i·λ_j over the triangle with these corners)."""
    sums = p[0] + q[0] + r[0], p[1] + q[1] + r[1], p[2] + q[2] + r[2], p[3] + q[3] + r[3]
    for i in range(4):
        for j in range(4):
            products = p[i] * p[j] + q[i] * q[j] + r[i] * r[j] + sums[i] * sums[j]
            block[i, j] += weight / 12 * products


@kernel
def add_constant_forms(phi: Array, tets: Array, factors: Array, out: Array) -> None:
    """out[e] += the sum of five forms times their `factors`, on a grid of spacing 1.

    They are (∇v, ∇w)_K, (n_h·∇v, n_h·∇w)_K, (v, w)_K, (∇v, ∇w)_T and (n_h·∇v, n_h·∇w)_T.
    """
    for e in range(tets.shape[0]):
        values = vertex_values(phi, tets, e)
        inside = inner_bits(values)
        p = polygon_corner(phi, tets, e, inside, 0)
        q = polygon_corner(phi, tets, e, inside, 1)
        area = 0.0
        for corner in range(2, POLYGON_SIZE[inside]):
            r = polygon_corner(phi, tets, e, inside, corner)
            part = triangle_area(p, q, r)
            _add_mass(p, q, r, factors[2] * part, out[e])
            area += part
            q = r
        a, b, c = unit_slope(values)
        along_normal = -a, a - b, b - c, c
        whole = factors[0] * area + factors[3] / 6
        normal = factors[1] * area + factors[4] / 6
        for i in range(4):
            for j in range(4):
                out[e, i, j] += whole * _PATH[i, j] + normal * (along_normal[i] * along_normal[j])


@inline
def _write_corner(
    corner: Barycentric, kind: int, cube: int, which: int, t: int, bary: Array, xyz: Array
) -> None:
    for v in range(4):
        bary[t, which, v] = corner[v]
    x, y, z = along_xyz(kind, 1 - corner[0], corner[2] + corner[3], corner[3])
    xyz[which, 0, t] = coordinate(cube, 0) + x
    xyz[which, 1, t] = coordinate(cube, 1) + y
    xyz[which, 2, t] = coordinate(cube, 2) + z


@kernel
def list_triangles(
    phi: Array,
    tets: Array,
    kinds: Array,
    cubes: Array,
    owners: Array,
    areas: Array,
    bary: Array,
    xyz: Array,
) -> int:
    """Write each triangle's element, area and corners, in cells, and return their number.

    bary (triangles, corner, 4); xyz (corner, axis, triangles). There is room for two an element.
    """
    t = 0
    for e in range(tets.shape[0]):
        p, q, r, s, size = _polygon(phi, tets, e)
        kind = kinds[e]
        cube = cubes[e]
        for second, third, counts in (
            (q, r, True),
            (r, s, size == 4),
        ):  # the next overwrites a void one
            owners[t] = e
            areas[t] = triangle_area(p, second, third)
            _write_corner(p, kind, cube, 0, t, bary, xyz)
            _write_corner(second, kind, cube, 1, t, bary, xyz)
            _write_corner(third, kind, cube, 2, t, bary, xyz)
            t += counts
    return t


@kernel
def place_points(rule: Array, corners: Array, origin: Array, cell: float, out: Array) -> None:
    """out (axis, point of the rule, triangles) = origin + cell·(the rule's mean of the corners)."""
    for axis in range(3):
        for k in range(rule.shape[0]):
            r = cell * rule[k, 0]
            s = cell * rule[k, 1]
            u = cell * rule[k, 2]
            start = origin[axis]
            for t in range(out.shape[2]):
                mean = r * corners[0, axis, t] + s * corners[1, axis, t] + u * corners[2, axis, t]
                out[axis, k, t] = start + mean


@kernel
def add_load(
    rule: Array, source: Array, owners: Array, weights: Array, bary: Array, dofs: Array, out: Array
) -> None:
    """out[dofs[e, i]] += (source, λ_i) on the triangles. source (point of the rule, triangles)."""
    for t in range(owners.shape[0]):
        a = b = c = 0.0  # the source's moments for the three corners
        for k in range(rule.shape[0]):
            value = rule[k, 3] * source[k, t]
            a += value * rule[k, 0]
            b += value * rule[k, 1]
            c += value * rule[k, 2]
        for i in range(4):
            moment = a * bary[t, 0, i] + b * bary[t, 1, i] + c * bary[t, 2, i]
            out[dofs[owners[t], i]] += weights[t] * moment


@kernel
def describe_function(
    phi: Array,
    tets: Array,
    kinds: Array,
    dofs: Array,
    owners: Array,
    bary: Array,
    u: Array,
    cell: float,
    out: Array,
) -> None:
    """out (9, triangles) = u_h at the three corners, then ∇u_h, then n_h."""
    for t in range(owners.shape[0]):
        e = owners[t]
        a, b, c, d = vertex_values(u, dofs, e)
        for corner in range(3):
            at = bary[t, corner]
            out[corner, t] = a * at[0] + b * at[1] + c * at[2] + d * at[3]
        slopes = b - a, c - b, d - c
        normal = unit_slope(vertex_values(phi, tets, e))
        for step in range(3):
            out[3 + AXES[kinds[e], step], t] = slopes[step] * (1 / cell)
            out[6 + AXES[kinds[e], step], t] = normal[step]


@reduction
def squared_errors(rule: Array, weights: Array, known: Array, exact: Array) -> tuple[float, float]:
    """‖e‖² and ‖P_h∇e‖². `known` is from `describe_function`; exact (4, point, triangles)."""
    values = slopes = 0.0
    for k in range(rule.shape[0]):
        r = rule[k, 0]
        s = rule[k, 1]
        u = rule[k, 2]
        share = rule[k, 3]
        for t in range(weights.shape[0]):
            error = exact[0, k, t] - (r * known[0, t] + s * known[1, t] + u * known[2, t])
            x = exact[1, k, t] - known[3, t]
            y = exact[2, k, t] - known[4, t]
            z = exact[3, k, t] - known[5, t]
            along = x * known[6, t] + y * known[7, t] + z * known[8, t]
            x -= along * known[6, t]
            y -= along * known[7, t]
            z -= along * known[8, t]
            values += share * weights[t] * error * error
            slopes += share * weights[t] * (x * x + y * y + z * z)
    return values, slopes
