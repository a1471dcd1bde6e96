"""The integrals of monomials over the fragments of a mesh's triangles in each element.

The monomials are those of ξ, the coordinates along the element's own axes, in the order of POWERS.
`spaces.fragments` says how fragments are listed.
"""

import itertools

import numpy as np

from ..geometry.cut import triangle_area
from ..geometry.lattice import AXES
from ..intrinsics import local_floats, prefetch
from ..jit import Array, Size, inline, kernel
from ..spaces.fragments import AHEAD, barycentric, fetch_corners

_ALL_POWERS = itertools.product(range(4, -1, -1), repeat=3)
POWERS = np.array(sorted((each for each in _ALL_POWERS if sum(each) <= 4), key=sum))
"""(monomials, 3): 1, x, y, z, xx, xy, xz, yy, yz, zz, xxx and so on."""
PAIRS = np.array(list(itertools.combinations_with_replacement(range(3), 2)))
"""(6, 2): the axes a ≤ b of the products n_a·n_b."""

_THREE: Size = (0, 0, 0)


@inline
def _of_degree(degree: int, x: float, y: float, z: float, values: Array) -> None:
    """Write the monomials of this degree, from those of the degree below."""
    start = degree * (degree + 1) * (degree + 2) // 6
    below = degree * (degree + 1) // 2
    for m in range(below):
        values[start + m] = x * values[start - below + m]
    for m in range(degree):
        values[start + below + m] = y * values[start - degree + m]
    values[start + below + degree] = z * values[start - 1]


@kernel
def of_fragments(
    plain_size: Size,
    normal_size: Size,
    elements: tuple[Array, Array, Array],
    fragments: tuple[Array, Array, Array, Array],
    normals: Array,
    rule: Array,
    out: Array,
) -> None:
    """Add to out[e] the first p moments ∫ξ^m, and then for each pair the first q of ∫n_a·n_b·ξ^m.

    p and q are the lengths of the two sizes, and areas are in cells. `elements` has the cubes, the
    kinds and the starts; `fragments` has sizes, corner_starts, corners and sources.
    normals (triangles, 3).
    """
    p, q = len(plain_size), len(normal_size)
    cubes, kinds, starts = elements
    sizes, corner_starts, corners, sources = fragments
    normal = local_floats(_THREE)
    values = local_floats(plain_size)
    sums = local_floats(plain_size)
    for e in range(kinds.shape[0]):
        for f in range(starts[e], starts[e + 1]):
            prefetch(normals, 3 * sources[min(f + AHEAD, sources.shape[0] - 1)])
            fetch_corners(corner_starts, corners, f)
            for m in range(p):
                sums[m] = 0.0
            a = barycentric(corners[corner_starts[f]], cubes[e], kinds[e])
            b = barycentric(corners[corner_starts[f] + 1], cubes[e], kinds[e])
            for corner in range(corner_starts[f] + 2, corner_starts[f] + sizes[f]):
                c = barycentric(corners[corner], cubes[e], kinds[e])
                area = triangle_area(a, b, c)
                for k in range(rule.shape[0]):
                    r, s, t = rule[k, 0], rule[k, 1], rule[k, 2]
                    z = r * a[3] + s * b[3] + t * c[3]
                    y = z + r * a[2] + s * b[2] + t * c[2]
                    x = y + r * a[1] + s * b[1] + t * c[1]
                    values[0] = rule[k, 3] * area
                    _of_degree(1, x, y, z, values)
                    _of_degree(2, x, y, z, values)
                    if p > 10:
                        _of_degree(3, x, y, z, values)
                        _of_degree(4, x, y, z, values)
                    for m in range(p):
                        sums[m] += values[m]
                b = c

            for m in range(p):
                out[e, m] += sums[m]
            if not q:
                continue
            for axis in range(3):
                normal[axis] = normals[sources[f], AXES[kinds[e], axis]]
            for pair in range(6):
                product = normal[PAIRS[pair, 0]] * normal[PAIRS[pair, 1]]
                for m in range(q):
                    out[e, p + pair * q + m] += product * sums[m]
