"""A bounding box tree over triangles, for closest points and for rays.

corners (triangles, 3, 3) is in the tree's order. Node 1 is the root, node n has the children 2n and
2n + 1, and the last half of the nodes are the leaves: leaf k of L holds the triangles
⌊k·T/L⌋ … ⌊(k + 1)·T/L⌋ − 1. boxes (2L, 6) has each node's lower and upper corner.
"""

import math

from .jit import Array, inline, kernel

Vector = tuple[float, float, float]
STACK = 128


@kernel
def split_nodes(centres: Array, order: Array, start: int, stop: int, width: int) -> None:
    """Halve the ranges start … stop − 1 of `width` equal ones, each across its longest side.

    centres (triangles, 3) is permuted along with `order`.
    """
    total = order.shape[0]
    for k in range(start, stop):
        low, high = k * total // width, (k + 1) * total // width - 1
        axis, longest = 0, 0.0
        for a in range(3):
            least, most = math.inf, -math.inf
            for i in range(low, high + 1, 1 + (high - low) // 64):
                least, most = min(least, centres[i, a]), max(most, centres[i, a])
            if most - least > longest:
                axis, longest = a, most - least
        _select(centres, order, axis, low, high, (2 * k + 1) * total // (2 * width))


@inline
def _select(centres: Array, order: Array, axis: int, low: int, high: int, middle: int) -> None:
    while low < high:
        p, q = centres[low, axis], centres[(2 * low + high) // 3, axis]
        pivot, i, j = max(min(p, q), min(max(p, q), centres[high, axis])), low, high
        while i <= j:
            while centres[i, axis] < pivot:
                i += 1
            while centres[j, axis] > pivot:
                j -= 1
            if i <= j:
                order[i], order[j] = order[j], order[i]
                for a in range(3):
                    centres[i, a], centres[j, a] = centres[j, a], centres[i, a]
                i, j = i + 1, j - 1
        if middle <= j:
            high = j
        elif middle >= i:
            low = i
        else:
            break


@inline
def _leaf(corners: Array, boxes: Array, node: int) -> tuple[int, int]:
    leaves = boxes.shape[0] // 2
    k = node - leaves
    return k * corners.shape[0] // leaves, (k + 1) * corners.shape[0] // leaves


@kernel
def fit_boxes(corners: Array, boxes: Array) -> None:
    for node in range(boxes.shape[0] - 1, 0, -1):
        for a in range(3):
            if 2 * node >= boxes.shape[0]:
                least, most = math.inf, -math.inf
                start, stop = _leaf(corners, boxes, node)
                for t in range(start, stop):
                    for v in range(3):
                        least, most = min(least, corners[t, v, a]), max(most, corners[t, v, a])
            else:
                least = min(boxes[2 * node, a], boxes[2 * node + 1, a])
                most = max(boxes[2 * node, 3 + a], boxes[2 * node + 1, 3 + a])
            boxes[node, a], boxes[node, 3 + a] = least, most


@inline
def _from(corners: Array, t: int, v: int, p: Vector) -> Vector:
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
def _on_segment(a: Vector, edge: Vector) -> tuple[float, float]:
    """The squared distance of the origin from a + t·edge, 0 ≤ t ≤ 1, and that t."""
    t = min(max(-_dot(a, edge) / max(_dot(edge, edge), 1e-300), 0.0), 1.0)
    q = a[0] + t * edge[0], a[1] + t * edge[1], a[2] + t * edge[2]
    return _dot(q, q), t


@inline
def _on_triangle(corners: Array, t: int, p: Vector) -> tuple[float, float, float]:
    """The squared distance from p, and λ₁ and λ₂ of the closest point. Needles are just edges."""
    a, b, c = _from(corners, t, 0, p), _from(corners, t, 1, p), _from(corners, t, 2, p)
    ab, ac = _minus(b, a), _minus(c, a)
    normal = _cross(ab, ac)
    size = _dot(normal, normal)
    r, s = _dot(_cross(ac, a), normal), _dot(_cross(a, ab), normal)
    if (r >= 0.0) & (s >= 0.0) & (r + s <= size) & (size > 1e-24 * _dot(ab, ab) * _dot(ac, ac)):
        return _dot(a, normal) ** 2 / size, r / size, s / size
    (first, u), (second, v) = _on_segment(a, ab), _on_segment(a, ac)
    third, w = _on_segment(b, _minus(c, b))
    if third < min(first, second):
        return third, 1.0 - w, w
    return (first, u, 0.0) if first <= second else (second, 0.0, v)


@inline
def _box_distance(boxes: Array, node: int, p: Vector) -> float:
    """Squared."""
    x = max(max(boxes[node, 0] - p[0], p[0] - boxes[node, 3]), 0.0)
    y = max(max(boxes[node, 1] - p[1], p[1] - boxes[node, 4]), 0.0)
    z = max(max(boxes[node, 2] - p[2], p[2] - boxes[node, 5]), 0.0)
    return x * x + y * y + z * z


@kernel
def closest(
    corners: Array, boxes: Array, points: Array, stack: Array, found: Array, out: Array
) -> None:
    """For points (3, n): found (n,) the closest triangle, out (3, n) the distance, λ₁ and λ₂.

    Each search starts from the previous point's triangle, which is usually close.
    """
    winner = 0
    for i in range(points.shape[1]):
        p = points[0, i], points[1, i], points[2, i]
        best, r, s = _on_triangle(corners, winner, p)
        stack[0], depth = 1, 1
        while depth:
            depth -= 1
            node = stack[depth]
            if _box_distance(boxes, node, p) >= best:
                continue
            while 0 < 2 * node < boxes.shape[0]:
                left, right = (
                    _box_distance(boxes, 2 * node, p),
                    _box_distance(boxes, 2 * node + 1, p),
                )
                node = 2 * node + (right < left)
                stack[depth] = node ^ 1
                depth += max(left, right) < best
                node *= min(left, right) < best
            if node:
                start, stop = _leaf(corners, boxes, node)
                for t in range(start, stop):
                    square, u, v = _on_triangle(corners, t, p)
                    if square < best:
                        best, r, s, winner = square, u, v, t
        found[i], out[0, i], out[1, i], out[2, i] = winner, math.sqrt(best), r, s


@inline
def _reach(normal: Vector, half: Vector) -> float:
    return abs(normal[0]) * half[0] + abs(normal[1]) * half[1] + abs(normal[2]) * half[2]


@inline
def _parts(axis: Vector, a: Vector, b: Vector, c: Vector, half: Vector) -> bool:
    """Whether this axis separates the triangle from the box ±half."""
    p, q, r, reach = _dot(axis, a), _dot(axis, b), _dot(axis, c), _reach(axis, half)
    return min(p, min(q, r)) > reach or max(p, max(q, r)) < -reach


@kernel
def touches(
    corners: Array, boxes: Array, centres: Array, halves: Array, stack: Array, out: Array
) -> None:
    """out[i] is false only if no triangle meets the box centres[:, i] ± halves[:, i]."""
    for i in range(centres.shape[1]):
        p, half = (
            (centres[0, i], centres[1, i], centres[2, i]),
            (halves[0, i], halves[1, i], halves[2, i]),
        )
        stack[0], depth, hit = 1, 1, False
        while depth and not hit:
            depth -= 1
            node, apart = stack[depth], False
            for k in range(3):
                apart |= (boxes[node, k] > p[k] + half[k]) | (boxes[node, 3 + k] < p[k] - half[k])
            if apart:
                continue
            if 2 * node < boxes.shape[0]:
                stack[depth], stack[depth + 1] = 2 * node, 2 * node + 1
                depth += 2
                continue
            start, stop = _leaf(corners, boxes, node)
            for t in range(start, stop):
                a, b, c = _from(corners, t, 0, p), _from(corners, t, 1, p), _from(corners, t, 2, p)
                hit = hit or not (
                    _parts(_cross(_minus(b, a), _minus(c, a)), a, b, c, half)
                    or _parts((1.0, 0.0, 0.0), a, b, c, half)
                    or _parts((0.0, 1.0, 0.0), a, b, c, half)
                    or _parts((0.0, 0.0, 1.0), a, b, c, half)
                )
        out[i] = hit


@inline
def _snap(x: float) -> int:
    return math.floor(x * 2.0**29 + 0.5)


@inline
def _side(ax: int, ay: int, bx: int, by: int) -> tuple[int, int]:
    """Twice the area of (origin, a, b), and its sign with the origin moved by (ε, ε²)."""
    area = ax * by - ay * bx
    lead = area if area else ay - by if ay != by else bx - ax
    return area, (lead > 0) - (lead < 0)


@kernel
def winding(
    corners: Array, boxes: Array, points: Array, stack: Array, hits: Array, out: Array
) -> bool:
    """out[i] = the winding number: the signed crossings of the ray from points[:, i] along +z.

    All coordinates are within ±1. x and y are rounded to integers, so that a ray through an edge or
    a vertex is counted exactly once. Points on one vertical line share its crossings, which go to
    hits (room, 2); returns False if there is too little room.
    """
    count, x, y, margin = 0, math.nan, math.nan, 2.0**-28
    for i in range(points.shape[1]):
        if points[0, i] != x or points[1, i] != y:
            x, y, count = points[0, i], points[1, i], 0
            stack[0], depth = 1, 1
            while depth:
                depth -= 1
                node = stack[depth]
                if (
                    min(
                        min(x - boxes[node, 0], boxes[node, 3] - x),
                        min(y - boxes[node, 1], boxes[node, 4] - y),
                    )
                    < -margin
                ):
                    continue
                if 2 * node < boxes.shape[0]:
                    stack[depth], stack[depth + 1] = 2 * node, 2 * node + 1
                    depth += 2
                    continue
                start, stop = _leaf(corners, boxes, node)
                for t in range(start, stop):
                    height, sign = _crossing(corners, t, _snap(x), _snap(y))
                    if sign:
                        if count == hits.shape[0]:
                            return False
                        hits[count, 0], hits[count, 1] = height, sign
                        count += 1
        total = 0.0
        for k in range(count):
            total += hits[k, 1] if hits[k, 0] > points[2, i] else 0.0
        out[i] = total
    return True


@inline
def _crossing(corners: Array, t: int, x: int, y: int) -> tuple[float, int]:
    ax, ay = _snap(corners[t, 0, 0]) - x, _snap(corners[t, 0, 1]) - y
    bx, by = _snap(corners[t, 1, 0]) - x, _snap(corners[t, 1, 1]) - y
    cx, cy = _snap(corners[t, 2, 0]) - x, _snap(corners[t, 2, 1]) - y
    (u, first), (v, second), (w, third) = (
        _side(bx, by, cx, cy),
        _side(cx, cy, ax, ay),
        _side(ax, ay, bx, by),
    )
    if first == 0 or first != second or first != third:
        return 0.0, 0
    z = corners[t, 0, 2]
    return z + (v * (corners[t, 1, 2] - z) + w * (corners[t, 2, 2] - z)) / (u + v + w), first
