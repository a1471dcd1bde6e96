"""Cut triangles into *fragments*: the convex polygons that they have in each tetrahedron.

The tetrahedra are exactly the cells of six families of planes: x, y, z, x − y, y − z and x − z
equal to a whole number. All points are in lattice coordinates.
"""

import itertools

import numpy as np

from ..jit import Array, inline, kernel
from .lattice import AXES, BITS

PLANES = np.array([[1, 0, 0], [0, 1, 0], [0, 0, 1], [1, -1, 0], [0, 1, -1], [1, 0, -1]], float)
_PLUS, _MINUS = PLANES.argmax(axis=1).astype(np.uint8), PLANES.argmin(axis=1).astype(np.uint8)
ON_PLANE = 1e-9
"""A point this close to a plane lies on it, so that rounding errors cut off no slivers."""
MOST_CORNERS = 16
"""A triangle has three, and each of the twelve cuts may add one."""


def _kind(x_over_y: bool, y_over_z: bool, x_over_z: bool) -> int:
    """The tetrahedron whose axes are in this order. No area has an order that is a circle."""
    wins = [x_over_y + x_over_z, (not x_over_y) + y_over_z, (not y_over_z) + (not x_over_z)]
    return AXES.tolist().index(sorted(range(3), key=lambda axis: -wins[axis]))


_KINDS = np.array([_kind(*order) for order in itertools.product((False, True), repeat=3)])


@inline
def _height(polygon: Array, corner: int, family: int) -> float:
    height = polygon[corner, _PLUS[family]] - (family > 2) * polygon[corner, _MINUS[family]]
    whole = np.rint(height)
    return whole if abs(height - whole) < ON_PLANE else height


@inline
def _layers(polygon: Array, size: int, family: int) -> tuple[int, int]:
    """The first and the last layer between two planes that the polygon has a part in.

    One that lies in a plane belongs to the layer above.
    """
    low = high = _height(polygon, 0, family)
    for corner in range(1, size):
        height = _height(polygon, corner, family)
        low = min(low, height)
        high = max(high, height)
    first = int(np.floor(low))
    return first, max(int(np.ceil(high)) - 1, first)


@inline
def _cut(polygon: Array, size: int, family: int, plane: int, side: float, out: Array) -> int:
    """Write the part that is above (`side` 1) or below (−1) a plane, and return its size."""
    count = 0
    before = size - 1
    was = side * (_height(polygon, before, family) - plane)
    for corner in range(size):
        now = side * (_height(polygon, corner, family) - plane)
        if was * now < 0.0 and count < MOST_CORNERS:
            t = was / (was - now)
            for axis in range(3):
                start = polygon[before, axis]
                out[count, axis] = start + t * (polygon[corner, axis] - start)
            count += 1
        if now >= 0.0 and count < MOST_CORNERS:
            for axis in range(3):
                out[count, axis] = polygon[corner, axis]
            count += 1
        before = corner
        was = now
    return count


@inline
def _code(layers: Array) -> int:
    """8·key + kind of the tetrahedron that is the intersection of these six layers."""
    i = layers[0]
    j = layers[1]
    k = layers[2]
    order = 4 * (layers[3] >= i - j) + 2 * (layers[4] >= j - k) + (layers[5] >= i - k)
    return 8 * ((((i << BITS) + j) << BITS) + k) + _KINDS[order]


@kernel
def foresee_fragments(vertices: Array, triangles: Array, out: Array) -> None:
    """out[t] = a little more than the usual number of fragments of the triangles up to t."""
    total = 0.0
    for t in range(triangles.shape[0]):
        a, b, c = vertices[triangles[t, 0]], vertices[triangles[t, 1]], vertices[triangles[t, 2]]
        reach = doubled_area = 0.0
        for i, j in (0, 1), (1, 2), (2, 0):
            reach += abs(a[i] - b[i]) + abs(b[i] - c[i]) + abs(c[i] - a[i])
            doubled_area += ((b[i] - a[i]) * (c[j] - a[j]) - (b[j] - a[j]) * (c[i] - a[i])) ** 2
        total += 1 + 1.5 * reach + 5 * np.sqrt(doubled_area)
        out[t] = total


@kernel
def clip_triangles(
    vertices: Array,
    triangles: Array,
    work: Array,
    state: Array,
    counts: Array,
    codes: Array,
    sizes: Array,
    corners: Array,
) -> tuple[int, int]:
    """Returns how many fragments and corners there are. Those that have room are written.

    counts (triangles,) gets the number of each triangle's fragments, `codes` their tetrahedra as
    8·key + kind, `sizes` their numbers of corners, and corners (…, 3) those in turn.

    The search is depth first, with one family of planes at each depth. work (8, MOST_CORNERS, 3)
    has room for a polygon of each depth and a spare one; state (5, 7) has what is named below. A
    polygon that lies within one layer is not cut, and keeps its `place` in `work`.
    """
    layer, first_layer, last_layer, size, place = state[0], state[1], state[2], state[3], state[4]
    place[0] = 0
    fragments = 0
    written = 0
    for t in range(triangles.shape[0]):
        before = fragments
        for corner in range(3):
            for axis in range(3):
                work[0, corner, axis] = vertices[triangles[t, corner], axis]
        size[0] = 3
        first_layer[0], last_layer[0] = _layers(work[0], 3, 0)
        layer[0] = first_layer[0] - 1
        depth = 0
        while depth >= 0:
            layer[depth] += 1
            if layer[depth] > last_layer[depth]:
                depth -= 1
                continue
            count, at = size[depth], place[depth]
            is_last = layer[depth] == last_layer[depth]
            if layer[depth] > first_layer[depth]:
                target = depth + 1 if is_last else 7
                count = _cut(work[at], count, depth, layer[depth], 1.0, work[target])
                at = target
            if not is_last:
                count = _cut(work[at], count, depth, layer[depth] + 1, -1.0, work[depth + 1])
                at = depth + 1
            if count < 3:
                continue
            part = work[at]
            if depth < 5:
                depth += 1
                size[depth], place[depth] = count, at
                first_layer[depth], last_layer[depth] = _layers(part, count, depth)
                layer[depth] = first_layer[depth] - 1
                continue
            if fragments < codes.shape[0] and written + count <= corners.shape[0]:
                codes[fragments] = _code(layer)
                sizes[fragments] = count
                _copy(part, count, corners, written)
            fragments += 1
            written += count
        counts[t] = fragments - before
    return fragments, written


@kernel
def move_corners(corners: Array, sizes: Array, starts: Array, shift: Array, out: Array) -> None:
    """The polygons of these sizes follow each other. Each goes to its start in `out`, shifted."""
    read = 0
    for f in range(sizes.shape[0]):
        for corner in range(sizes[f]):
            for axis in range(3):
                out[starts[f] + corner, axis] = corners[read, axis] + shift[axis]
            read += 1


@inline
def _copy(polygon: Array, size: int, out: Array, start: int) -> None:
    for corner in range(size):
        for axis in range(3):
            out[start + corner, axis] = polygon[corner, axis]
