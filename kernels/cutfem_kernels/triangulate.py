"""Γ_h as welded, outward-oriented triangles.

A vertex lies on a lattice edge, and belongs to that edge's lower node: bit d of marks[node] stands
for the edge in direction d = 4·dx + 2·dy + dz. Bit 0 is a vertex at the node itself, where all
of its edges' vertices fall together. `phi`, `tets` and `kinds` are as in `cut`.
"""

from .cut import MIRRORED, POLYGON, POLYGON_SIZE, inner_bits, vertex_values
from .intrinsics import popcount
from .jit import Array, inline, kernel
from .lattice import CORNER_NUMBERS, coordinate


@inline
def _direction(kind: int, i: int, j: int) -> int:
    """The direction d of the edge between two vertices of a tetrahedron."""
    return CORNER_NUMBERS[kind, i] ^ CORNER_NUMBERS[kind, j]


@inline
def _node_and_bit(code: int) -> tuple[int, int]:
    """Unpack a vertex's 8·node + bit."""
    return code >> 3, code & 7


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


@inline
def _vertex(tets: Array, e: int, kind: int, i: int, j: int, touched: Array) -> int:
    """8·node + bit of the vertex on the edge from the inner vertex i to the outer one j."""
    if touched[tets[e, i]]:
        return 8 * tets[e, i]
    if touched[tets[e, j]]:
        return 8 * tets[e, j]
    return 8 * tets[e, min(i, j)] + _direction(kind, i, j)


@kernel
def cut_triangles(
    phi: Array, tets: Array, kinds: Array, touched: Array, marks: Array, out: Array, owners: Array
) -> int:
    """Write the triangles that have three different vertices, mark those, and return the count.

    out (2·tets, 3) takes 8·node + bit for each vertex, owners (2·tets,) each one's tetrahedron.
    """
    count = 0
    for e in range(tets.shape[0]):
        inside = inner_bits(vertex_values(phi, tets, e))
        kind = kinds[e]
        p = _vertex(tets, e, kind, POLYGON[inside, 0, 0], POLYGON[inside, 0, 1], touched)
        q = _vertex(tets, e, kind, POLYGON[inside, 1, 0], POLYGON[inside, 1, 1], touched)
        for corner in range(2, POLYGON_SIZE[inside]):
            i = POLYGON[inside, corner, 0]
            j = POLYGON[inside, corner, 1]
            r = _vertex(tets, e, kind, i, j, touched)
            if p != q and q != r and r != p:
                mirrored = MIRRORED[kind]  # then q and r change places
                out[count, 0] = p
                out[count, 1 + mirrored] = q
                out[count, 2 - mirrored] = r
                owners[count] = e
                for v in range(3):
                    node, bit = _node_and_bit(out[count, v])
                    marks[node] |= 1 << bit
                count += 1
            q = r
    return count


@inline
def _other_end(tets: Array, kinds: Array, e: int, node: int, direction: int) -> int:
    """The node that the edge of tetrahedron e leads to, from `node` in this direction."""
    other = node
    for i in range(4):
        if tets[e, i] == node:
            for j in range(i + 1, 4):
                if _direction(kinds[e], i, j) == direction:
                    other = tets[e, j]
    return other


@kernel
def number_vertices(
    keys: Array,
    phi: Array,
    tets: Array,
    kinds: Array,
    marks: Array,
    first: Array,
    codes: Array,
    owners: Array,
    triangles: Array,
    points: Array,
    homes: Array,
) -> None:
    """Turn the `codes` and `owners` of `cut_triangles` into `triangles` of vertex numbers.

    first[node] counts the vertices of the nodes before it. points (vertices, 3) takes lattice
    coordinates, and homes (vertices,), which starts at its largest value, a tetrahedron of each.
    """
    for t in range(codes.shape[0]):
        for v in range(3):
            node, bit = _node_and_bit(codes[t, v])
            vertex = first[node] + popcount(marks[node] & ((1 << bit) - 1))
            triangles[t, v] = vertex
            if homes[vertex] < tets.shape[0]:  # an earlier triangle has placed it
                continue
            e = owners[t]
            homes[vertex] = e
            step = 0.0
            if bit:
                other = _other_end(tets, kinds, e, node, bit)
                step = phi[node] / (phi[node] - phi[other])
            for axis in range(3):
                along_axis = (bit >> (2 - axis)) & 1
                points[vertex, axis] = coordinate(keys[node], axis) + step * along_axis
