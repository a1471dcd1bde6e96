"""The multifrontal Cholesky factorization A = L·Lᵀ, on the tree of `dissection`.

Front f eliminates p unknowns, its *pivots*, which couple to a *border* of b later ones. Its p
columns of L are its *panel*, a dense, column-major (p + b) × p matrix. Its b × b Schur complement
is its *update*, which goes to its parent.
"""

from typing import NamedTuple

from .blas import LOWER, PLAIN, RIGHT, TRANSPOSED, gemm, potrf, syrk, trsm
from .intrinsics import prefetch
from .jit import Array, inline, kernel, reduction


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
    scale: float
    """What to multiply it by after that."""


@inline
def _shape(tree: Tree, f: int) -> tuple[int, int]:
    """p and b."""
    return tree.pivots[f + 1] - tree.pivots[f], tree.borders[f + 1] - tree.borders[f]


@kernel
def pass_up(tree: Tree, child: int, update: Array, panels: Array, parent_update: Array) -> None:
    """Add a child's update to its parent's panel and update, and clear it."""
    _pass_up(tree, child, update, panels, parent_update)


@inline
def _pass_up(tree: Tree, child: int, update: Array, panels: Array, parent_update: Array) -> None:
    parent = tree.parents[child]
    p, b = _shape(tree, parent)
    rows = tree.relative[tree.borders[child] : tree.borders[child + 1]]
    size = rows.shape[0]
    for j in range(size):
        if rows[j] < p:
            target = panels
            start = tree.panel_starts[parent] + rows[j] * (p + b)
        else:
            target = parent_update
            start = (rows[j] - p) * b - p
        column = update[j * size :]
        for i in range(j, size):
            target[start + rows[i]] += column[i]
            column[i] = 0.0


@inline
def _add_matrix(tree: Tree, f: int, source: Source, rows: Array, panel: Array) -> None:
    """Add the pivots' columns of A to the panel. rows (n,) gets each unknown's row in it."""
    indptr, indices, data, order, rank, raised, scale = source
    p, b = _shape(tree, f)
    start = tree.pivots[f]
    for i in range(p):
        rows[start + i] = i
    for i in range(b):
        rows[tree.border[tree.borders[f] + i]] = p + i
    for j in range(p):
        column = panel[j * (p + b) :]
        unknown = order[start + j]
        column[j] += scale * raised[unknown]
        for k in range(indptr[unknown], indptr[unknown + 1]):
            i = rank[indices[k]]
            later = i >= start + j  # the others add zero to the diagonal, which spares a branch
            column[rows[max(i, start + j)]] += scale * data[k] * later


@kernel
def factorize(
    tree: Tree,
    start: int,
    stop: int,
    source: Source,
    rows: Array,
    panels: Array,
    updates: Array,
    places: Array,
    info: Array,
) -> bool:
    """Eliminate the subtree of fronts start … stop − 1; False if A is not positive definite.

    The update of front f is at updates[places[f − start]]. Panels and updates start at zero.
    rows (n,) is work space, and so is info (1,), an int64 that starts at zero.
    """
    for f in range(start, stop):
        p, b = _shape(tree, f)
        panel = panels[tree.panel_starts[f] :]
        update = updates[places[f - start] :]
        _add_matrix(tree, f, source, rows, panel)
        if p:
            potrf((LOWER, p, panel, p + b, info))
            if info[0]:
                return False
        if p and b:
            trsm((RIGHT, LOWER, TRANSPOSED, PLAIN, b, p, 1.0, panel, p + b, panel[p:], p + b))
            syrk((LOWER, PLAIN, b, p, -1.0, panel[p:], p + b, 1.0, update, b))
        if f < stop - 1:
            _pass_up(tree, f, update, panels, updates[places[tree.parents[f] - start] :])
    return True


@inline
def _look_back(column: Array, length: int) -> None:
    """Fetch an earlier column: the processor does not foresee a walk backwards by short runs."""
    for line in range(length // 8 + 1):
        prefetch(column, 8 * line - max(1024, length))


@inline
def _subtract(scale: float, column: Array, count: int, x: Array) -> None:
    for i in range(count):
        x[i] -= scale * column[i]


@kernel
def forward(
    tree: Tree,
    children: Array,
    start: int,
    stop: int,
    panels: Array,
    m: int,
    x: Array,
    carry: Array,
) -> None:
    """x ← L⁻¹x on these fronts. x (n·m,) has m right-hand sides, unknown by unknown.

    carry (len(border)·m,) takes what each front owes to its border; children (fronts, 2) or −1.
    """
    for f in range(start, stop):
        p, b = _shape(tree, f)
        panel = panels[tree.panel_starts[f] :]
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
        if m == 1:
            for j in range(p):
                column = panel[j * (p + b) :]
                at_pivots[j] /= column[j]
                _subtract(at_pivots[j], column[j + 1 :], p - j - 1, at_pivots[j + 1 :])
                _subtract(at_pivots[j], column[p:], b, owed)
        elif p:
            trsm((RIGHT, LOWER, TRANSPOSED, PLAIN, m, p, 1.0, panel, p + b, at_pivots, m))
            gemm((PLAIN, TRANSPOSED, m, b, p, -1.0, at_pivots, m, panel[p:], p + b, 1.0, owed, m))


@reduction
def backward(
    tree: Tree, start: int, stop: int, panels: Array, m: int, x: Array, carry: Array
) -> None:
    """x ← L⁻ᵀx on these fronts, whose ancestors are done. `carry` is work space."""
    for f in range(stop - 1, start - 1, -1):
        p, b = _shape(tree, f)
        panel = panels[tree.panel_starts[f] :]
        at_pivots = x[tree.pivots[f] * m :]
        known = carry[tree.borders[f] * m :]
        for i in range(b):
            at = tree.border[tree.borders[f] + i] * m
            for c in range(m):
                known[i * m + c] = x[at + c]
        if m == 1:
            for j in range(p - 1, -1, -1):
                column = panel[j * (p + b) + j :]
                _look_back(column, p + b)
                near = column[1:]  # the rows of the later pivots
                far = column[p - j :]  # those of the border
                later = at_pivots[j + 1 :]
                total = 0.0
                for i in range(p - j - 1):
                    total += near[i] * later[i]
                for i in range(b):
                    total += far[i] * known[i]
                at_pivots[j] = (at_pivots[j] - total) / column[0]
        elif p:
            gemm((PLAIN, PLAIN, m, p, b, -1.0, known, m, panel[p:], p + b, 1.0, at_pivots, m))
            trsm((RIGHT, LOWER, PLAIN, PLAIN, m, p, 1.0, panel, p + b, at_pivots, m))
