"""The connected pieces of a mesh, by union-find."""

from ..jit import Array, inline, kernel


@inline
def _root(parents: Array, node: int) -> int:
    """The lowest node of this node's piece so far. The path to it is halved on the way."""
    while parents[node] != node:
        parents[node] = parents[parents[node]]
        node = parents[node]
    return node


@inline
def unite(parents: Array, a: int, b: int) -> None:
    """Join the pieces of two nodes. A node's parent is never above it."""
    first = _root(parents, int(a))
    second = _root(parents, int(b))
    parents[max(first, second)] = min(first, second)


@kernel
def join(elements: Array, parents: Array) -> None:
    """Join the nodes of each element (count, n). parents (nodes,) starts as 0, 1, 2, …"""
    for e in range(elements.shape[0]):
        root = _root(parents, elements[e, 0])
        for v in range(1, elements.shape[1]):
            other = _root(parents, elements[e, v])
            parents[max(root, other)] = min(root, other)
            root = min(root, other)


@kernel
def label(parents: Array) -> int:
    """Replace each parent by the number of the node's piece, and return the count of pieces.

    A parent is never above its child, so it has its number by the time that the child is reached.
    """
    count = 0
    for node in range(parents.shape[0]):
        if parents[node] == node:
            parents[node] = count
            count += 1
        else:
            parents[node] = parents[parents[node]]
    return count
