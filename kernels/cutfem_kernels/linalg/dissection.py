"""Nested dissection by lattice planes, and the pattern of the Cholesky factor that it gives.

A front is a separator, or a leaf of the tree. Front f eliminates the unknowns
order[pivots[f] … pivots[f + 1] − 1], and comes after the fronts below it.
"""

import numpy as np

from ..jit import Array, inline, kernel

LEAF = 24


@kernel
def highest_neighbours(
    start: int, stop: int, indptr: Array, indices: Array, heights: Array, out: Array
) -> None:
    """out[i, d] = the largest heights[j, d] over the columns j of the rows start … stop."""
    for i in range(start, stop):
        a = b = c = d = e = f = np.uint32(0)
        for k in range(indptr[i], indptr[i + 1]):
            j = indices[k]
            a, b, c = max(a, heights[j, 0]), max(b, heights[j, 1]), max(c, heights[j, 2])
            d, e, f = max(d, heights[j, 3]), max(e, heights[j, 4]), max(f, heights[j, 5])
        out[i, 0], out[i, 1], out[i, 2], out[i, 3], out[i, 4], out[i, 5] = a, b, c, d, e, f


@inline
def _best_plane(nodes: Array, heights: Array, tops: Array, counts: Array) -> tuple[int, int]:
    """The direction and height whose separator is smallest for the two parts it leaves."""
    best, choice = 0.0, (-1, 0)
    for d in range(6):
        low = high = heights[nodes[0], d]
        for node in nodes:
            low, high = min(low, heights[node, d]), max(high, heights[node, d])
        for height in range(low, high + 1):
            counts[height, 0] = counts[height, 1] = 0
        for node in nodes:
            counts[heights[node, d], 0] += 1
            counts[min(tops[node, d], high), 1] += 1
        reached = below = 0
        for height in range(low, high):
            reached += counts[height, 0]
            below += counts[height, 1]
            merit = float(below) * (nodes.shape[0] - reached) / (reached - below + 1)
            if merit > best:
                best, choice = merit, (d, height)
    return choice


@kernel
def dissect(
    heights: Array, tops: Array, order: Array, spare: Array, counts: Array, stack: Array, out: Array
) -> int:
    """Permute `order`, write (first pivot, parent, depth) of each front from the root down.

    heights (n, 6) ≥ 0 are the nodes' heights over six families of planes, `tops` their highest
    neighbours. spare (n,), counts (heights, 2) and stack (n, 4) are work space. Returns the count.
    """
    stack[0, 0], stack[0, 1], stack[0, 2], stack[0, 3] = 0, order.shape[0], -1, 0
    waiting, fronts = 1, 0
    while waiting:
        waiting -= 1
        start, stop, depth = stack[waiting, 0], stack[waiting, 1], stack[waiting, 3]
        out[fronts, 0], out[fronts, 1], out[fronts, 2] = start, stack[waiting, 2], depth
        d, height = -1, 0
        if stop - start > LEAF:
            d, height = _best_plane(order[start:stop], heights, tops, counts)
        if d >= 0:
            for i in range(start, stop):
                spare[i] = order[i]
            end = start
            for part in range(3):  # below the plane, above it, and the separator
                begin = end
                for i in range(start, stop):
                    node = spare[i]
                    if (1 if heights[node, d] > height else 2 * (tops[node, d] > height)) == part:
                        order[end] = node
                        end += 1
                if part < 2:
                    stack[waiting, 0], stack[waiting, 1] = begin, end
                    stack[waiting, 2], stack[waiting, 3] = fronts, depth + 1
                    waiting += 1
                out[fronts, 0] = begin
        fronts += 1
    return fronts


@kernel
def trace_borders(
    indptr: Array,
    indices: Array,
    order: Array,
    front_of: Array,
    parents: Array,
    pivots: Array,
    last: Array,
    sizes: Array,
    layout: tuple[Array, Array, Array],
) -> None:
    """Count into `sizes` each front's border: the later unknowns that its columns of L reach.

    front_of is by unknown, and last (fronts,) starts at −1. Unless they are empty, the `border` and
    `relative` of the layout (borders, border, relative) are filled as `fronts` describes them.
    """
    borders, border, relative = layout
    for i in range(order.shape[0]):
        home = front_of[order[i]]
        for k in range(indptr[order[i]], indptr[order[i] + 1]):
            f = front_of[indices[k]]
            while (f < home) & (last[f] != i):
                last[f], up = i, parents[f]
                if border.shape[0]:
                    place = borders[f] + sizes[f]
                    border[place] = i
                    above = pivots[up + 1] - pivots[up] + sizes[up] - (last[up] == i)
                    relative[place] = i - pivots[up] if up == home else above
                sizes[f] += 1
                f = np.uint32(up)
