"""One triangle against a point, a box or a ray. Triangle t is corners[t], of shape (3, 3)."""

import math

from ..jit import Array, inline

Vector = tuple[float, float, float]

# Keeps 0/0 out of the projection onto an edge of no length.
_LEAST_SQUARED_LENGTH = 1e-300
# With a smaller sin² of the angle at its first corner, a triangle's normal is rounding noise.
_NEEDLE = 1e-24
# Coordinates within ±1 become integers whose doubled triangle areas still fit in 64 bits.
_SNAP_SCALE = 2.0**29
SNAP_MARGIN = 2 / _SNAP_SCALE
"""More than `snap` can change the difference of two coordinates."""


@inline
def _corner_from(corners: Array, t: int, v: int, p: Vector) -> Vector:
    """Corner v, with p as the origin."""
    return corners[t, v, 0] - p[0], corners[t, v, 1] - p[1], corners[t, v, 2] - p[2]


@inline
def _minus(a: Vector, b: Vector) -> Vector:
    return a[0] - b[0], a[1] - b[1], a[2] - b[2]


@inline
def _dot(a: Vector, b: Vector) -> float:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@inline
def _cross(a: Vector, b: Vector) -> Vector:
    return a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]


@inline
def _closest_on_segment(a: Vector, edge: Vector) -> tuple[float, float]:
    """The squared distance of the origin from a + t·edge, 0 ≤ t ≤ 1, and that t."""
    t = min(max(-_dot(a, edge) / max(_dot(edge, edge), _LEAST_SQUARED_LENGTH), 0.0), 1.0)
    q = a[0] + t * edge[0], a[1] + t * edge[1], a[2] + t * edge[2]
    return _dot(q, q), t


@inline
def closest_on_triangle(corners: Array, t: int, p: Vector) -> tuple[float, float, float]:
    """The squared distance from p, and λ₁ and λ₂ of the closest point. Needles are just edges."""
    a = _corner_from(corners, t, 0, p)
    b = _corner_from(corners, t, 1, p)
    c = _corner_from(corners, t, 2, p)
    ab = _minus(b, a)
    ac = _minus(c, a)
    normal = _cross(ab, ac)
    size = _dot(normal, normal)

    # The projection of p onto the plane has λ₁ = r/size and λ₂ = s/size.
    r = _dot(_cross(ac, a), normal)
    s = _dot(_cross(a, ab), normal)
    projects_inside = (r >= 0.0) & (s >= 0.0) & (r + s <= size)
    if projects_inside & (size > _NEEDLE * _dot(ab, ab) * _dot(ac, ac)):
        return _dot(a, normal) ** 2 / size, r / size, s / size

    to_ab, along_ab = _closest_on_segment(a, ab)
    to_ac, along_ac = _closest_on_segment(a, ac)
    to_bc, along_bc = _closest_on_segment(b, _minus(c, b))
    if to_bc < min(to_ab, to_ac):
        return to_bc, 1.0 - along_bc, along_bc
    if to_ab <= to_ac:
        return to_ab, along_ab, 0.0
    return to_ac, 0.0, along_ac


@inline
def _separates(axis: Vector, a: Vector, b: Vector, c: Vector, half: Vector) -> bool:
    """Whether the triangle abc and the box ±half lie apart along this axis."""
    p = _dot(axis, a)
    q = _dot(axis, b)
    r = _dot(axis, c)
    reach = abs(axis[0]) * half[0] + abs(axis[1]) * half[1] + abs(axis[2]) * half[2]
    return min(p, min(q, r)) > reach or max(p, max(q, r)) < -reach


@inline
def may_meet_box(corners: Array, t: int, centre: Vector, half: Vector) -> bool:
    """False if the triangle's normal or a coordinate axis separates it from centre ± half."""
    a = _corner_from(corners, t, 0, centre)
    b = _corner_from(corners, t, 1, centre)
    c = _corner_from(corners, t, 2, centre)
    return not (
        _separates(_cross(_minus(b, a), _minus(c, a)), a, b, c, half)
        or _separates((1.0, 0.0, 0.0), a, b, c, half)
        or _separates((0.0, 1.0, 0.0), a, b, c, half)
        or _separates((0.0, 0.0, 1.0), a, b, c, half)
    )


@inline
def snap(x: float) -> int:
    """A coordinate within ±1 as an integer, for which `crossing` is exact."""
    return math.floor(x * _SNAP_SCALE + 0.5)


@inline
def _side(ax: int, ay: int, bx: int, by: int) -> tuple[int, int]:
    """Twice the area of (origin, a, b), and its sign with the origin moved by (ε, ε²)."""
    area = ax * by - ay * bx
    if area:
        leading_term = area
    elif ay != by:
        leading_term = ay - by
    else:
        leading_term = bx - ax
    return area, (leading_term > 0) - (leading_term < 0)


@inline
def crossing(corners: Array, t: int, x: int, y: int) -> tuple[float, int]:
    """Where the vertical line through the snapped (x, y) meets the triangle.

    Returns the height, and the sign of the normal's z, which is 0 if the line misses.
    """
    ax = snap(corners[t, 0, 0]) - x
    ay = snap(corners[t, 0, 1]) - y
    bx = snap(corners[t, 1, 0]) - x
    by = snap(corners[t, 1, 1]) - y
    cx = snap(corners[t, 2, 0]) - x
    cy = snap(corners[t, 2, 1]) - y
    u, sign = _side(bx, by, cx, cy)
    v, second_sign = _side(cx, cy, ax, ay)
    w, third_sign = _side(ax, ay, bx, by)
    if sign == 0 or sign != second_sign or sign != third_sign:
        return 0.0, 0
    z = corners[t, 0, 2]
    return z + (v * (corners[t, 1, 2] - z) + w * (corners[t, 2, 2] - z)) / (u + v + w), sign
