"""A depth-buffer rasterizer, so that pictures need neither a display nor OpenGL."""

import math

from ..jit import Array, inline, kernel

# A pixel this far outside, in barycentric coordinates, is still drawn, so that no seams show.
_OVERLAP = 1e-9


@inline
def _pixel_range(a: float, b: float, c: float, pixels: int) -> tuple[int, int]:
    """The first and last pixel between three coordinates, within the picture."""
    first = max(math.ceil(min(a, min(b, c))), 0)
    last = min(math.floor(max(a, max(b, c))), pixels - 1)
    return first, last


@kernel
def rasterize(
    points: Array, triangles: Array, first: int, depth: Array, hits: Array, bary: Array
) -> None:
    """Draw the triangles, numbered from `first`. points (n, 3) are column, row and nearness.

    At each pixel, depth (rows, columns) keeps the greatest nearness, `hits` that triangle's number
    and bary (rows, columns, 3) the barycentric coordinates there.
    """
    for t in range(triangles.shape[0]):
        a = points[triangles[t, 0]]
        b = points[triangles[t, 1]]
        c = points[triangles[t, 2]]
        area = (b[0] - a[0]) * (c[1] - a[1]) - (b[1] - a[1]) * (c[0] - a[0])
        if area == 0.0:
            continue
        left, right = _pixel_range(a[0], b[0], c[0], depth.shape[1])
        top, bottom = _pixel_range(a[1], b[1], c[1], depth.shape[0])
        for y in range(top, bottom + 1):
            for x in range(left, right + 1):
                r = ((b[0] - x) * (c[1] - y) - (b[1] - y) * (c[0] - x)) / area
                s = ((c[0] - x) * (a[1] - y) - (c[1] - y) * (a[0] - x)) / area
                u = 1.0 - r - s
                nearness = r * a[2] + s * b[2] + u * c[2]
                if min(r, min(s, u)) >= -_OVERLAP and nearness > depth[y, x]:
                    depth[y, x] = nearness
                    hits[y, x] = first + t
                    bary[y, x, 0] = r
                    bary[y, x, 1] = s
                    bary[y, x, 2] = u


@kernel
def add_vertex_normals(points: Array, triangles: Array, out: Array) -> None:
    """out[v] += twice the area times the normal, for each triangle around vertex v.

    points and out (vertices, 3); triangles (count, 3).
    """
    for t in range(triangles.shape[0]):
        a = points[triangles[t, 0]]
        b = points[triangles[t, 1]]
        c = points[triangles[t, 2]]
        for axis in range(3):
            j = (axis + 1) % 3
            k = (axis + 2) % 3
            component = (b[j] - a[j]) * (c[k] - a[k]) - (b[k] - a[k]) * (c[j] - a[j])
            for v in range(3):
                out[triangles[t, v], axis] += component
