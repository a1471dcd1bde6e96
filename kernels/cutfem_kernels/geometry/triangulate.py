"""Γ_h as welded, outward-oriented triangles.

A vertex lies on a lattice edge, and belongs to that edge's lower node: bit d of marks[node] stands
for the edge in direction d = 4·dx + 2·dy + dz. Bit 0 is a vertex at the node itself, where all
of its edges' vertices fall together. `phi`, `tets` and `kinds` are as in `cut`.
"""

import numpy as np

from ..intrinsics import popcount
from ..jit import Array, Index, inline, kernel
from .cut import MIRRORED, POLYGON, POLYGON_SIZE, inner_bits, vertex_values
from .lattice import CORNER_NUMBERS, CORNER_OFFSETS, coordinate


@inline
def _direction(kind: int, i: Index, j: Index) -> int:
    """The direction d of the edge between two vertices of a tetrahedron."""
    return CORNER_NUMBERS[kind, i] ^ CORNER_NUMBERS[kind, j]


@inline
def _node_and_bit(code: Index) -> tuple[Index, Index]:
    """Unpack a vertex's 8·node + bit."""
    return np.uint32(code >> 3), np.uint8(code & 7)


@kernel
def mark_touched(phi: Array, tets: Array, resolution: float, touched: Array) -> None:
    """touched[node] = 1 where Γ_h passes within `resolution` of an edge's length from the node."""
    for e in range(tets.shape[0]):
        inside = inner_bits(vertex_values(phi, tets, e))
        for corner in range(POLYGON_SIZE[inside]):
            i = tets[e, POLYGON[inside, corner, 0]]
            j = tets[e, POLYGON[inside, corner, 1]]
            limit = resolution * (phi[j] - phi[i])
            if -phi[i] <= limit:
                touched[i] = 1
            elif phi[j] <= limit:
                touched[j] = 1


@kernel
def count_triangles(phi: Array, tets: Array) -> int:
    """The number of triangles of Γ_h in these tetrahedra. A quadrilateral counts as two."""
    count = 0
    for e in range(tets.shape[0]):
        count += POLYGON_SIZE[inner_bits(vertex_values(phi, tets, e))] - 2
    return count


@inline
def _vertex(tets: Array, e: int, kind: int, inside: int, corner: int, touched: Array) -> Index:
    """8·node + bit of a corner of the polygon."""
    i = np.uint8(POLYGON[inside, corner, 0])
    j = np.uint8(POLYGON[inside, corner, 1])
    if touched.shape[0]:
        if touched[tets[e, i]]:
            return np.uint64(8 * tets[e, i])
        if touched[tets[e, j]]:
            return np.uint64(8 * tets[e, j])
    return np.uint64(8 * tets[e, min(i, j)] + _direction(kind, i, j))


@kernel
def cut_triangles(
    start: int,
    stop: int,
    phi: Array,
    tets: Array,
    kinds: Array,
    touched: Array,
    marks: Array,
    out: Array,
    owners: Array,
) -> int:
    """Write the triangles that have three different vertices, mark those, and return the count.

    out (triangles, 3) takes 8·node + bit for each vertex, owners (triangles,) each one's
    tetrahedron. `touched` may be empty.
    """
    count = 0
    for e in range(np.uint32(start), np.uint32(stop)):
        inside = inner_bits(vertex_values(phi, tets, e))
        kind = kinds[e]
        p = _vertex(tets, e, kind, inside, 0, touched)
        q = _vertex(tets, e, kind, inside, 1, touched)
        for corner in range(2, POLYGON_SIZE[inside]):
            r = _vertex(tets, e, kind, inside, corner, touched)
            if p != q and q != r and r != p:
                mirrored = MIRRORED[kind]  # then q and r change places
                t = np.uint64(count)
                out[t, 0] = p
                out[t, 1] = r if mirrored else q
                out[t, 2] = q if mirrored else r
                owners[t] = e
                for code in (p, q, r):
                    node, bit = _node_and_bit(code)
                    marks[node] |= 1 << bit
                count += 1
            q = r
    return count


@kernel
def number_vertices(
    marks: Array, first: Array, owners: Array, triangles: Array, homes: Array
) -> None:
    """Replace what `cut_triangles` wrote to `triangles` by the numbers of the vertices.

    first[node] counts the vertices of the nodes before it. homes (vertices,) takes a tetrahedron of
    each.
    """
    for t in range(triangles.shape[0]):
        for v in range(3):
            node, bit = _node_and_bit(triangles[t, v])
            vertex = np.uint32(first[node] + popcount(marks[node] & ((1 << bit) - 1)))
            triangles[t, v] = vertex
            homes[vertex] = owners[t]


@kernel
def list_vertices(start: int, stop: int, marks: Array, out: Array) -> None:
    """Write 8·node + bit for the vertices of the nodes start … stop − 1, in their order.

    `out` has room for one more, as each is written and then kept only if it is marked.
    """
    count = np.uint64(0)
    for node in range(np.uint32(start), np.uint32(stop)):
        for bit in range(8):
            out[count] = 8 * node + bit
            count += np.uint64((marks[node] >> bit) & 1)


@kernel
def place_vertices(
    keys: Array, phi: Array, tets: Array, codes: Array, homes: Array, out: Array
) -> None:
    """out (vertices, 3) = their lattice coordinates. codes (vertices,) has 8·node + bit."""
    for vertex in range(homes.shape[0]):
        node, bit = _node_and_bit(codes[vertex])
        key = keys[node]
        far_end = key + CORNER_OFFSETS[bit]
        other = node
        for v in range(4):
            candidate = tets[homes[vertex], v]
            other = candidate if keys[candidate] == far_end else other
        step = phi[node] / (phi[node] - phi[other]) if bit else 0.0
        for axis in range(3):
            out[vertex, axis] = coordinate(key, axis) + step * ((bit >> (2 - axis)) & 1)
