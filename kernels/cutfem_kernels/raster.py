"""A depth-buffer rasterizer, so that pictures need neither a display nor OpenGL."""

import math

from .jit import Array, kernel


@kernel
def rasterize(
    points: Array, triangles: Array, first: int, depth: Array, hits: Array, bary: Array
) -> None:
    """Draw the triangles, numbered from `first`. points (n, 3) are column, row and nearness.

    At each pixel, depth (rows, columns) keeps the greatest nearness, `hits` that triangle's number
    and bary (rows, columns, 3) the barycentric coordinates there.
    """
    for t in range(triangles.shape[0]):
        a, b, c = points[triangles[t, 0]], points[triangles[t, 1]], points[triangles[t, 2]]
        area = (b[0] - a[0]) * (c[1] - a[1]) - (b[1] - a[1]) * (c[0] - a[0])
        if area == 0.0:
            continue
        left = max(math.ceil(min(a[0], min(b[0], c[0]))), 0)
        right = min(math.floor(max(a[0], max(b[0], c[0]))), depth.shape[1] - 1)
        top = max(math.ceil(min(a[1], min(b[1], c[1]))), 0)
        bottom = min(math.floor(max(a[1], max(b[1], c[1]))), depth.shape[0] - 1)
        for y in range(top, bottom + 1):
            for x in range(left, right + 1):
                r = ((b[0] - x) * (c[1] - y) - (b[1] - y) * (c[0] - x)) / area
                s = ((c[0] - x) * (a[1] - y) - (c[1] - y) * (a[0] - x)) / area
                u = 1.0 - r - s
                nearness = r * a[2] + s * b[2] + u * c[2]
                if min(r, min(s, u)) >= -1e-9 and nearness > depth[y, x]:
                    depth[y, x], hits[y, x] = nearness, first + t
                    bary[y, x, 0], bary[y, x, 1], bary[y, x, 2] = r, s, u


@kernel
def add_vertex_normals(points: Array, triangles: Array, out: Array) -> None:
    """out[v] += twice the area times the normal, for each triangle around vertex v."""
    for t in range(triangles.shape[0]):
        a, b, c = points[triangles[t, 0]], points[triangles[t, 1]], points[triangles[t, 2]]
        for axis in range(3):
            j, k = (axis + 1) % 3, (axis + 2) % 3
            component = (b[j] - a[j]) * (c[k] - a[k]) - (b[k] - a[k]) * (c[j] - a[j])
            for v in range(3):
                out[triangles[t, v], axis] += component
