"""What the multifrontal factorizations have in common, on the tree of `dissection`.

Front f eliminates p unknowns, its *pivots*, which couple to a *border* of b later ones. Its p
columns of L are its *panel*, a dense, column-major (p + b) × p matrix. Its b × b Schur complement
is its *update*, which goes to its parent.
"""

from typing import NamedTuple

from ..intrinsics import prefetch
from ..jit import Array, inline


class Tree(NamedTuple):
    """The fronts, each after those below it. Unknowns are numbered in the order of elimination."""

    parents: Array
    """(fronts,), −1 for the root."""
    pivots: Array
    """(fronts + 1,): those of front f are pivots[f] … pivots[f + 1] − 1."""
    borders: Array
    """(fronts + 1,): where each front's part of `border` and `relative` starts."""
    panel_starts: Array
    """(fronts + 1,)"""
    border: Array
    """The unknowns of all borders."""
    relative: Array
    """Their rows in the parent front."""


class Source(NamedTuple):
    """The matrix to factorize."""

    indptr: Array
    indices: Array
    data: Array
    order: Array
    """Its rows, in the order of elimination."""
    rank: Array
    """The inverse of `order`."""
    raised: Array
    """What to add to its diagonal."""


@inline
def shape(tree: Tree, f: int) -> tuple[int, int]:
    """p and b."""
    return tree.pivots[f + 1] - tree.pivots[f], tree.borders[f + 1] - tree.borders[f]


@inline
def number_rows(tree: Tree, f: int, rows: Array) -> None:
    """rows[unknown] = its row in the panel, for the pivots and the border of front f."""
    p, b = shape(tree, f)
    for i in range(p):
        rows[tree.pivots[f] + i] = i
    for i in range(b):
        rows[tree.border[tree.borders[f] + i]] = p + i


@inline
def collect(tree: Tree, children: Array, f: int, m: int, x: Array, carry: Array) -> None:
    """Add what the children owe to the pivots of front f, and start its own debt with the rest.

    x (n·m,) has m right-hand sides, unknown by unknown. carry (len(border)·m,) has what each front
    owes to its border. children (fronts, 2), or −1.
    """
    p, b = shape(tree, f)
    at_pivots = x[tree.pivots[f] * m :]
    owed = carry[tree.borders[f] * m :]
    for i in range(b * m):
        owed[i] = 0.0
    for child in children[f]:
        if child >= 0:
            for k in range(tree.borders[child], tree.borders[child + 1]):
                row = tree.relative[k]
                target, at = (at_pivots, row * m) if row < p else (owed, (row - p) * m)
                for c in range(m):
                    target[at + c] += carry[k * m + c]


@inline
def look_back(column: Array, length: int) -> None:
    """Fetch an earlier column: the processor does not foresee a walk backwards by short runs."""
    for line in range(length // 8 + 1):
        prefetch(column, 8 * line - max(1024, length))


@inline
def subtract(scale: float, column: Array, count: int, x: Array) -> None:
    for i in range(count):
        x[i] -= scale * column[i]
