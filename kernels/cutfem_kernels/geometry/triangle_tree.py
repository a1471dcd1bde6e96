"""A bounding box tree over triangles, for closest points and for rays.

corners (triangles, 3, 3) is in the tree's order. Node 1 is the root, node n has the children 2n and
2n + 1, and the last half of the nodes are the leaves: leaf k of L holds the triangles
⌊k·T/L⌋ … ⌊(k + 1)·T/L⌋ − 1. boxes (2L, 6) has each node's lower and upper corner.
A search keeps the nodes that it has yet to visit in the work space stack (STACK,).
"""

import math

from ..jit import Array, inline, kernel
from .triangle import SNAP_MARGIN, Vector, closest_on_triangle, crossing, may_meet_box, snap

STACK = 128
"""More than the depth of any tree."""

_ROOT = 1
_NO_NODE = 0
_NO_ROOM = -1
# About this many centres tell the longest side of a range well enough.
_SAMPLES = 64


@kernel
def split_nodes(centres: Array, order: Array, start: int, stop: int, width: int) -> None:
    """Halve the ranges start … stop − 1 of `width` equal ones, each across its longest side.

    centres (triangles, 3) is permuted along with order (triangles,).
    """
    total = order.shape[0]
    for k in range(start, stop):
        low = k * total // width
        high = (k + 1) * total // width - 1
        axis = _longest_axis(centres, low, high)
        _select(centres, order, axis, low, high, (2 * k + 1) * total // (2 * width))


@inline
def _longest_axis(centres: Array, low: int, high: int) -> int:
    longest_axis = 0
    longest = 0.0
    for axis in range(3):
        least = math.inf
        most = -math.inf
        for i in range(low, high + 1, 1 + (high - low) // _SAMPLES):
            least = min(least, centres[i, axis])
            most = max(most, centres[i, axis])
        if most - least > longest:
            longest_axis = axis
            longest = most - least
    return longest_axis


@inline
def _median(a: float, b: float, c: float) -> float:
    return max(min(a, b), min(max(a, b), c))


@inline
def _select(centres: Array, order: Array, axis: int, low: int, high: int, middle: int) -> None:
    """Quickselect: permute low … high so that no centre before `middle` exceeds one after it."""
    while low < high:
        inner = (2 * low + high) // 3
        pivot = _median(centres[low, axis], centres[inner, axis], centres[high, axis])
        i = low
        j = high
        while i <= j:
            while centres[i, axis] < pivot:
                i += 1
            while centres[j, axis] > pivot:
                j -= 1
            if i <= j:
                order[i], order[j] = order[j], order[i]
                for a in range(3):
                    centres[i, a], centres[j, a] = centres[j, a], centres[i, a]
                i += 1
                j -= 1
        if middle <= j:
            high = j
        elif middle >= i:
            low = i
        else:
            break


@inline
def _is_leaf(boxes: Array, node: int) -> bool:
    return 2 * node >= boxes.shape[0]


@inline
def _leaf_triangles(corners: Array, boxes: Array, node: int) -> tuple[int, int]:
    """The start and stop of a leaf's triangles."""
    leaves = boxes.shape[0] // 2
    k = node - leaves
    return k * corners.shape[0] // leaves, (k + 1) * corners.shape[0] // leaves


@kernel
def fit_boxes(corners: Array, boxes: Array) -> None:
    """boxes[node] = the smallest box around the node's triangles."""
    for node in range(boxes.shape[0] - 1, 0, -1):
        for axis in range(3):
            if _is_leaf(boxes, node):
                least = math.inf
                most = -math.inf
                start, stop = _leaf_triangles(corners, boxes, node)
                for t in range(start, stop):
                    for v in range(3):
                        least = min(least, corners[t, v, axis])
                        most = max(most, corners[t, v, axis])
            else:
                least = min(boxes[2 * node, axis], boxes[2 * node + 1, axis])
                most = max(boxes[2 * node, 3 + axis], boxes[2 * node + 1, 3 + axis])
            boxes[node, axis] = least
            boxes[node, 3 + axis] = most


@inline
def _column(vectors: Array, i: int) -> Vector:
    return vectors[0, i], vectors[1, i], vectors[2, i]


@inline
def _squared_box_distance(boxes: Array, node: int, p: Vector) -> float:
    x = max(max(boxes[node, 0] - p[0], p[0] - boxes[node, 3]), 0.0)
    y = max(max(boxes[node, 1] - p[1], p[1] - boxes[node, 4]), 0.0)
    z = max(max(boxes[node, 2] - p[2], p[2] - boxes[node, 5]), 0.0)
    return x * x + y * y + z * z


@inline
def _descend(
    boxes: Array, node: int, p: Vector, best: float, stack: Array, depth: int
) -> tuple[int, int]:
    """Follow the nearer child down to a leaf, and put the farther ones on the stack.

    Boxes beyond the squared distance `best` are dropped. Returns the leaf or _NO_NODE, and the
    new depth. Comparisons are used as numbers, since branches on them cannot be predicted.
    """
    while node > _NO_NODE and not _is_leaf(boxes, node):
        left = _squared_box_distance(boxes, 2 * node, p)
        right = _squared_box_distance(boxes, 2 * node + 1, p)
        node = 2 * node + (right < left)
        stack[depth] = node ^ 1  # its sibling
        depth += max(left, right) < best
        node *= min(left, right) < best
    return node, depth


@kernel
def closest(
    corners: Array, boxes: Array, points: Array, stack: Array, found: Array, out: Array
) -> None:
    """For points (3, n): found (n,) the closest triangle, out (3, n) the distance, λ₁ and λ₂.

    Each search starts from the previous point's triangle, which is usually close.
    """
    winner = 0
    for i in range(points.shape[1]):
        p = _column(points, i)
        best, best_r, best_s = closest_on_triangle(corners, winner, p)
        stack[0] = _ROOT
        depth = 1
        while depth:
            depth -= 1
            node = stack[depth]
            if _squared_box_distance(boxes, node, p) >= best:
                continue
            node, depth = _descend(boxes, node, p, best, stack, depth)
            if node == _NO_NODE:
                continue
            start, stop = _leaf_triangles(corners, boxes, node)
            for t in range(start, stop):
                squared_distance, r, s = closest_on_triangle(corners, t, p)
                if squared_distance < best:
                    winner = t
                    best = squared_distance
                    best_r = r
                    best_s = s
        found[i] = winner
        out[0, i] = math.sqrt(best)
        out[1, i] = best_r
        out[2, i] = best_s


@inline
def _push_children(node: int, stack: Array, depth: int) -> int:
    stack[depth] = 2 * node
    stack[depth + 1] = 2 * node + 1
    return depth + 2


@inline
def _boxes_apart(boxes: Array, node: int, centre: Vector, half: Vector) -> bool:
    apart = False
    for axis in range(3):
        above = boxes[node, axis] > centre[axis] + half[axis]
        below = boxes[node, 3 + axis] < centre[axis] - half[axis]
        apart |= above | below
    return apart


@kernel
def touches(
    corners: Array, boxes: Array, centres: Array, halves: Array, stack: Array, out: Array
) -> None:
    """out[i] is false only if no triangle meets the box centres[:, i] ± halves[:, i].

    centres and halves (3, n); out (n,).
    """
    for i in range(centres.shape[1]):
        centre = _column(centres, i)
        half = _column(halves, i)
        hit = False
        stack[0] = _ROOT
        depth = 1
        while depth and not hit:
            depth -= 1
            node = stack[depth]
            if _boxes_apart(boxes, node, centre, half):
                continue
            if not _is_leaf(boxes, node):
                depth = _push_children(node, stack, depth)
                continue
            start, stop = _leaf_triangles(corners, boxes, node)
            for t in range(start, stop):
                hit = hit or may_meet_box(corners, t, centre, half)
        out[i] = hit


@inline
def _line_misses_box(boxes: Array, node: int, x: float, y: float) -> bool:
    within_x = min(x - boxes[node, 0], boxes[node, 3] - x)
    within_y = min(y - boxes[node, 1], boxes[node, 4] - y)
    return min(within_x, within_y) < -SNAP_MARGIN


@inline
def _find_crossings(
    corners: Array, boxes: Array, x: float, y: float, stack: Array, hits: Array
) -> int:
    """Write each `crossing` of a vertical line to `hits`. Returns their number, or _NO_ROOM."""
    count = 0
    stack[0] = _ROOT
    depth = 1
    while depth:
        depth -= 1
        node = stack[depth]
        if _line_misses_box(boxes, node, x, y):
            continue
        if not _is_leaf(boxes, node):
            depth = _push_children(node, stack, depth)
            continue
        start, stop = _leaf_triangles(corners, boxes, node)
        for t in range(start, stop):
            height, sign = crossing(corners, t, snap(x), snap(y))
            if sign:
                if count == hits.shape[0]:
                    return _NO_ROOM
                hits[count, 0] = height
                hits[count, 1] = sign
                count += 1
    return count


@kernel
def winding(
    corners: Array, boxes: Array, points: Array, stack: Array, hits: Array, out: Array
) -> bool:
    """out[i] = the winding number: the signed crossings of the ray from points[:, i] along +z.

    All coordinates are within ±1. x and y are rounded to integers, so that a ray through an edge or
    a vertex is counted exactly once. Points on one vertical line share its crossings, which go to
    hits (room, 2); returns False if there is too little room. points (3, n); out (n,).
    """
    count = 0
    x = y = math.nan
    for i in range(points.shape[1]):
        if points[0, i] != x or points[1, i] != y:
            x = points[0, i]
            y = points[1, i]
            count = _find_crossings(corners, boxes, x, y, stack, hits)
            if count == _NO_ROOM:
                return False
        total = 0.0
        for k in range(count):
            total += hits[k, 1] if hits[k, 0] > points[2, i] else 0.0
        out[i] = total
    return True
