"""The multifrontal Cholesky factorization A = L·Lᵀ. `fronts` has its words."""

import numpy as np

from ..blas import LOWER, PLAIN, RIGHT, TRANSPOSED, gemm, potrf, syrk, trsm
from ..jit import Array, inline, kernel, reduction
from ..octets import WIDTH, less, load, store, times, zeros
from .fronts import Source, Tree, collect, look_back, number_rows, shape, subtract


@kernel
def pass_up(tree: Tree, child: int, update: Array, panels: Array, parent_update: Array) -> None:
    """Add a child's update to its parent's panel and update, and clear it."""
    _pass_up(tree, child, update, panels, parent_update)


@inline
def _pass_up(tree: Tree, child: int, update: Array, panels: Array, parent_update: Array) -> None:
    parent = tree.parents[child]
    p, b = shape(tree, parent)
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
def _add_matrix(
    tree: Tree, f: int, source: Source, scale: float, rows: Array, panel: Array
) -> None:
    """Add the pivots' columns of A to the panel. rows (n,) gets each unknown's row in it."""
    indptr, indices, data, order, rank, raised = source
    p, b = shape(tree, f)
    start = tree.pivots[f]
    number_rows(tree, f, rows)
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
    scale: float,
    rows: Array,
    panels: Array,
    updates: Array,
    places: Array,
    info: Array,
) -> bool:
    """Eliminate the subtree of fronts start … stop − 1; False if A is not positive definite.

    A is the source, with its diagonal raised, times `scale`.
    The update of front f is at updates[places[f − start]]. Panels and updates start at zero.
    rows (n,) is work space, and so is info (1,), an int64 that starts at zero.
    """
    for f in range(start, stop):
        p, b = shape(tree, f)
        panel = panels[tree.panel_starts[f] :]
        update = updates[places[f - start] :]
        _add_matrix(tree, f, source, scale, rows, panel)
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
def _forward_block(panel: Array, p: int, b: int, at_pivots: Array, owed: Array) -> None:
    for j in range(p):
        column = panel[j * (p + b) :]
        solved = times(1 / column[j], load(at_pivots, j))
        store(at_pivots, j, solved)
        for i in range(j + 1, p):
            store(at_pivots, i, less(load(at_pivots, i), column[np.uint64(i)], solved))
        for i in range(b):
            store(owed, i, less(load(owed, i), column[np.uint64(p + i)], solved))


@inline
def _backward_block(panel: Array, p: int, b: int, at_pivots: Array, known: Array) -> None:
    for j in range(p - 1, -1, -1):
        column = panel[j * (p + b) :]
        look_back(column, p + b)
        total = load(at_pivots, j)
        other = zeros()  # one sum would make each product wait for the one before
        for i in range(b):
            other, total = less(total, column[np.uint64(p + i)], load(known, i)), other
        for i in range(p - 1, j, -1):
            other, total = less(total, column[np.uint64(i)], load(at_pivots, i)), other
        store(at_pivots, j, times(1 / column[j], less(total, -1.0, other)))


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
    """x ← L⁻¹x on these fronts. The arguments are those of `collect`."""
    for f in range(start, stop):
        p, b = shape(tree, f)
        panel = panels[tree.panel_starts[f] :]
        at_pivots = x[tree.pivots[f] * m :]
        owed = carry[tree.borders[f] * m :]
        collect(tree, children, f, m, x, carry)
        if m == 1:
            for j in range(p):
                column = panel[j * (p + b) :]
                at_pivots[j] /= column[j]
                subtract(at_pivots[j], column[j + 1 :], p - j - 1, at_pivots[j + 1 :])
                subtract(at_pivots[j], column[p:], b, owed)
        elif m == WIDTH:
            _forward_block(panel, p, b, at_pivots, owed)
        elif p:
            trsm((RIGHT, LOWER, TRANSPOSED, PLAIN, m, p, 1.0, panel, p + b, at_pivots, m))
            gemm((PLAIN, TRANSPOSED, m, b, p, -1.0, at_pivots, m, panel[p:], p + b, 1.0, owed, m))


@reduction
def backward(
    tree: Tree, start: int, stop: int, panels: Array, m: int, x: Array, carry: Array
) -> None:
    """x ← L⁻ᵀx on these fronts, whose ancestors are done. `carry` is work space."""
    for f in range(stop - 1, start - 1, -1):
        p, b = shape(tree, f)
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
                look_back(column, p + b)
                near = column[1:]  # the rows of the later pivots
                far = column[p - j :]  # those of the border
                later = at_pivots[j + 1 :]
                total = 0.0
                for i in range(p - j - 1):
                    total += near[i] * later[i]
                for i in range(b):
                    total += far[i] * known[i]
                at_pivots[j] = (at_pivots[j] - total) / column[0]
        elif m == WIDTH:
            _backward_block(panel, p, b, at_pivots, known)
        elif p:
            gemm((PLAIN, PLAIN, m, p, b, -1.0, known, m, panel[p:], p + b, 1.0, at_pivots, m))
            trsm((RIGHT, LOWER, PLAIN, PLAIN, m, p, 1.0, panel, p + b, at_pivots, m))
