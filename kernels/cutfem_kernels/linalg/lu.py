"""The multifrontal factorization A = L·U of a matrix with a symmetric pattern. See `fronts`.

The top of a panel holds both L and U of the pivots. The rest of their rows of U is the front's
*wing*, which is stored transposed, as a column-major b × p matrix. Rows are exchanged among the
pivots of one front only.
"""

from typing import NamedTuple

from ..blas import LOWER, PLAIN, RIGHT, TRANSPOSED, UNIT, UPPER, gemm, getrf, trsm
from ..jit import Array, inline, kernel, reduction
from .fronts import Source, Tree, collect, look_back, number_rows, shape, subtract

_TINY = 1e-16  # in place of a pivot that is zero, in a matrix whose rows have the size 1


class Factors(NamedTuple):
    panels: Array
    wings: Array
    wing_starts: Array
    """(fronts + 1,)"""
    exchanges: Array
    """(n,): for each pivot in turn, the one of its front that it changed rows with."""


@kernel
def pass_up(tree: Tree, child: int, update: Array, factors: Factors, parent_update: Array) -> None:
    """Add a child's update to its parent's panel, wing and update, and clear it."""
    _pass_up(tree, child, update, factors, parent_update)


@inline
def _pass_up(tree: Tree, child: int, update: Array, factors: Factors, parent_update: Array) -> None:
    parent = tree.parents[child]
    p, b = shape(tree, parent)
    panel = factors.panels[tree.panel_starts[parent] :]
    wing = factors.wings[factors.wing_starts[parent] :]
    rows = tree.relative[tree.borders[child] : tree.borders[child + 1]]
    size = rows.shape[0]
    among_pivots = 0  # the rows ascend, so these come first
    while among_pivots < size and rows[among_pivots] < p:
        among_pivots += 1

    for j in range(size):
        column = update[j * size :]
        if j < among_pivots:
            for i in range(size):
                panel[rows[j] * (p + b) + rows[i]] += column[i]
        else:
            for i in range(among_pivots):
                wing[rows[i] * b + rows[j] - p] += column[i]
            for i in range(among_pivots, size):
                parent_update[(rows[j] - p) * b + rows[i] - p] += column[i]
        for i in range(size):
            column[i] = 0.0


@inline
def _entry(source: Source, row: int, column: int) -> float:
    for k in range(source.indptr[row], source.indptr[row + 1]):
        if source.indices[k] == column:
            return source.data[k]
    return 0.0


@inline
def _add_matrix(tree: Tree, f: int, source: Source, rows: Array, panel: Array, wing: Array) -> None:
    """Add the pivots' rows and columns of A."""
    indptr, indices, data, order, rank, raised = source
    p, b = shape(tree, f)
    start = tree.pivots[f]
    number_rows(tree, f, rows)
    for j in range(p):
        unknown = order[start + j]
        panel[j * (p + b) + j] += raised[unknown]
        for k in range(indptr[unknown], indptr[unknown + 1]):
            other = rank[indices[k]]
            if other >= start + p:
                wing[j * b + rows[other] - p] += data[k]
                panel[j * (p + b) + rows[other]] += _entry(source, indices[k], unknown)
            elif other >= start:
                panel[rows[other] * (p + b) + j] += data[k]


@inline
def _factorize_pivots(
    p: int, b: int, panel: Array, wing: Array, exchanges: Array, work: Array, info: Array
) -> None:
    """LAPACK counts the exchanged rows from 1, so a zero in `work` is the upper half of one."""
    getrf((p, p, panel, p + b, work, info))
    stride = 2 if work[1] == 0 else 1
    for j in range(p):
        other = work[stride * j] - 1
        exchanges[j] = other
        if other != j:
            for i in range(b):
                wing[j * b + i], wing[other * b + i] = wing[other * b + i], wing[j * b + i]
        if panel[j * (p + b) + j] == 0:
            panel[j * (p + b) + j] = _TINY


@kernel
def factorize(
    tree: Tree,
    start: int,
    stop: int,
    source: Source,
    factors: Factors,
    updates: Array,
    places: Array,
    work: tuple[Array, Array, Array],
) -> None:
    """Eliminate the subtree of fronts start … stop − 1.

    The update of front f is at updates[places[f − start]]. Factors and updates start at zero.
    `work` has room for n uint32, for 2·p int32, and for one int64.
    """
    rows, exchanged, info = work
    for f in range(start, stop):
        p, b = shape(tree, f)
        panel = factors.panels[tree.panel_starts[f] :]
        wing = factors.wings[factors.wing_starts[f] :]
        update = updates[places[f - start] :]
        _add_matrix(tree, f, source, rows, panel, wing)
        if p:
            exchanges = factors.exchanges[tree.pivots[f] :]
            _factorize_pivots(p, b, panel, wing, exchanges, exchanged, info)
        if p and b:
            trsm((RIGHT, UPPER, PLAIN, PLAIN, b, p, 1.0, panel, p + b, panel[p:], p + b))
            trsm((RIGHT, LOWER, TRANSPOSED, UNIT, b, p, 1.0, panel, p + b, wing, b))
            gemm((PLAIN, TRANSPOSED, b, b, p, -1.0, panel[p:], p + b, wing, b, 1.0, update, b))
        if f < stop - 1:
            _pass_up(tree, f, update, factors, updates[places[tree.parents[f] - start] :])


@kernel
def forward(
    tree: Tree, children: Array, start: int, stop: int, factors: Factors, x: Array, carry: Array
) -> None:
    """x ← L⁻¹x on these fronts, with the rows exchanged. The arguments are those of `collect`."""
    for f in range(start, stop):
        p, b = shape(tree, f)
        panel = factors.panels[tree.panel_starts[f] :]
        at_pivots = x[tree.pivots[f] :]
        owed = carry[tree.borders[f] :]
        collect(tree, children, f, 1, x, carry)
        for j in range(p):
            other = factors.exchanges[tree.pivots[f] + j]
            at_pivots[j], at_pivots[other] = at_pivots[other], at_pivots[j]
        for j in range(p):
            column = panel[j * (p + b) :]
            subtract(at_pivots[j], column[j + 1 :], p - j - 1, at_pivots[j + 1 :])
            subtract(at_pivots[j], column[p:], b, owed)


@reduction
def backward(tree: Tree, start: int, stop: int, factors: Factors, x: Array, carry: Array) -> None:
    """x ← U⁻¹x on these fronts, whose ancestors are done. `carry` is work space."""
    for f in range(stop - 1, start - 1, -1):
        p, b = shape(tree, f)
        panel = factors.panels[tree.panel_starts[f] :]
        wing = factors.wings[factors.wing_starts[f] :]
        at_pivots = x[tree.pivots[f] :]
        known = carry[tree.borders[f] :]
        for i in range(b):
            known[i] = x[tree.border[tree.borders[f] + i]]
        for j in range(p - 1, -1, -1):
            row = wing[j * b :]
            look_back(row, b)
            total = 0.0
            for i in range(b):
                total += row[i] * known[i]
            at_pivots[j] -= total
        for j in range(p - 1, -1, -1):
            column = panel[j * (p + b) :]
            at_pivots[j] /= column[j]
            subtract(at_pivots[j], column, j, at_pivots)
