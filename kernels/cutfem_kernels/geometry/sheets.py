"""Give each lattice node one copy for each sheet of a mesh that passes through its support.

A node's support is convex, so a triangle meets it in one piece. Each pair of a triangle and a node
of one of its fragments has a slot. Two slots of a node are joined where the triangles' common edge
meets the support, and each class of slots is a copy.

The fragments of triangle t are first[t] … first[t + 1] − 1. Its slots are a hash table of node
keys, with room for four nodes a fragment and one slot to spare.
"""

from ..jit import Array, inline, kernel
from .clip import ON_PLANE, PLANES
from .lattice import STEPS, VERTICES, coordinate
from .pieces import unite

EMPTY = -1
_VERTEX_OFFSETS = VERTICES @ STEPS


@inline
def _table(first: Array, t: int) -> tuple[int, int]:
    """Where the slots of a triangle start and stop."""
    return 4 * first[t] + t, 4 * first[t + 1] + t + 1


@inline
def _slot(keys: Array, first: Array, t: int, key: int) -> int:
    """The slot of triangle t that has this key, or else the empty one where it belongs."""
    start, stop = _table(first, t)
    mixed = (
        coordinate(key, 0) * 73856093 + coordinate(key, 1) * 19349663 + coordinate(key, 2) * 7919
    )
    slot = start + mixed % (stop - start)
    while keys[slot] != key and keys[slot] != EMPTY:
        slot = slot + 1 if slot + 1 < stop else start
    return slot


@kernel
def fill_slots(start: int, stop: int, first: Array, codes: Array, keys: Array, out: Array) -> None:
    """For the triangles start … stop − 1, out (fragments, 4) = the slots of the fragments' nodes.

    keys (slots,) starts as EMPTY.
    """
    for t in range(start, stop):
        for f in range(first[t], first[t + 1]):
            for v in range(4):
                key = (codes[f] >> 3) + _VERTEX_OFFSETS[codes[f] & 7, v]
                slot = _slot(keys, first, t, key)
                keys[slot] = key
                out[f, v] = slot


@inline
def _meets_support(a: Array, b: Array, key: int) -> bool:
    """Whether the segment from a to b comes within 1 of the node, in all six families of planes."""
    low = 0.0
    high = 1.0
    reach = 1.0 + 10 * ON_PLANE
    for family in range(6):
        offset = 0.0
        slope = 0.0
        for axis in range(3):
            offset += PLANES[family, axis] * (a[axis] - coordinate(key, axis))
            slope += PLANES[family, axis] * (b[axis] - a[axis])
        if slope == 0.0:
            if abs(offset) > reach:
                return False
            continue
        enters = (-reach - offset) / slope
        leaves = (reach - offset) / slope
        low = max(low, min(enters, leaves))
        high = min(high, max(enters, leaves))
    return low <= high


@kernel
def join_across_edges(
    vertices: Array, triangles: Array, twins: Array, first: Array, keys: Array, parents: Array
) -> None:
    """twins (count, 2) are sides, as 3·triangle + corner, that lie on one edge."""
    for pair in range(twins.shape[0]):
        t, corner = divmod(twins[pair, 0], 3)
        other = twins[pair, 1] // 3
        a = vertices[triangles[t, corner]]
        b = vertices[triangles[t, (corner + 1) % 3]]
        if first[t + 1] - first[t] > first[other + 1] - first[other]:
            t, other = other, t  # go through the shorter table
        start, stop = _table(first, t)
        for slot in range(start, stop):
            if keys[slot] != EMPTY:
                twin = _slot(keys, first, other, keys[slot])
                if keys[twin] != EMPTY and _meets_support(a, b, keys[slot]):
                    unite(parents, slot, twin)


@kernel
def number_copies(keys: Array, parents: Array) -> int:
    """Replace each used slot's parent by the number of its class, and return their count.

    The first entries of `keys` become those of the classes.
    """
    count = 0
    for slot in range(keys.shape[0]):
        if keys[slot] == EMPTY:
            continue
        if parents[slot] == slot:
            keys[count] = keys[slot]
            parents[slot] = count
            count += 1
        else:
            parents[slot] = parents[parents[slot]]
    return count


@kernel
def group_fragments(nodes: Array, kinds: Array, order: Array, out: Array) -> int:
    """out[f] = the element of each fragment: those with the same four nodes share one.

    nodes (fragments, 4). `order` sorts the fragments by their first node and kind, and is changed
    to sort them by their elements. Returns the number of elements.
    """
    count = 0
    done = 0
    while done < order.shape[0]:
        leader = order[done]
        for k in range(done, order.shape[0]):
            f = order[k]
            if nodes[f, 0] != nodes[leader, 0] or kinds[f] != kinds[leader]:
                break
            same = True
            for v in range(1, 4):
                same &= nodes[f, v] == nodes[leader, v]
            if same:
                order[k] = order[done]
                order[done] = f
                out[f] = count
                done += 1
        count += 1
    return count
