"""The multifrontal Cholesky factorization A = L·Lᵀ, on the tree of `dissection`.

Front f has p pivots and a border of b later unknowns, border[borders[f] … borders[f + 1] − 1];
`relative` has their rows in the parent front. Its p columns of L are a dense, column-major
(p + b) × p panel at panels[panel_starts[f]]. Its b × b Schur complement is its update.
"""

from .blas import LOWER, PLAIN, RIGHT, TRANSPOSED, gemm, potrf, syrk, trsm
from .intrinsics import prefetch
from .jit import Array, inline, kernel, reduction

Tree = tuple[Array, Array, Array, Array, Array, Array]
"""parents, pivots, borders, panel_starts, border, relative."""
Source = tuple[Array, Array, Array, Array, Array, Array]
"""The CSR arrays of A, the order of elimination, its inverse, and what to add to the diagonal."""


@inline
def _shape(tree: Tree, f: int) -> tuple[int, int]:
    return tree[1][f + 1] - tree[1][f], tree[2][f + 1] - tree[2][f]


@kernel
def pass_up(tree: Tree, child: int, update: Array, panels: Array, parent_update: Array) -> None:
    """Add a child's update to its parent's panel and update, and clear it."""
    parents, _, borders, panel_starts, _, relative = tree
    p, b = _shape(tree, parents[child])
    rows = relative[borders[child] : borders[child + 1]]
    size = rows.shape[0]
    for j in range(size):
        if rows[j] < p:
            target, start = panels, panel_starts[parents[child]] + rows[j] * (p + b)
        else:
            target, start = parent_update, (rows[j] - p) * b - p
        column = update[j * size :]
        for i in range(j, size):
            target[start + rows[i]] += column[i]
            column[i] = 0.0


@inline
def _add_matrix(tree: Tree, f: int, source: Source, rows: Array, panel: Array) -> None:
    indptr, indices, data, order, rank, raised = source
    (p, b), start = _shape(tree, f), tree[1][f]
    for i in range(p):
        rows[start + i] = i
    for i in range(b):
        rows[tree[4][tree[2][f] + i]] = p + i
    for j in range(p):
        column, unknown = panel[j * (p + b) :], order[start + j]
        column[j] += raised[unknown]
        for k in range(indptr[unknown], indptr[unknown + 1]):
            i = rank[indices[k]]
            later = i >= start + j  # the others add zero to the diagonal, which spares a branch
            column[rows[max(i, start + j)]] += data[k] * later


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
    rows (n,) and info (1,), an int32, are work space.
    """
    for f in range(start, stop):
        p, b = _shape(tree, f)
        panel, update = panels[tree[3][f] :], updates[places[f - start] :]
        _add_matrix(tree, f, source, rows, panel)
        if p:
            potrf((LOWER, p, panel, p + b, info))
            if info[0]:
                return False
        if p and b:
            trsm((RIGHT, LOWER, TRANSPOSED, PLAIN, b, p, 1.0, panel, p + b, panel[p:], p + b))
            syrk((LOWER, PLAIN, b, p, -1.0, panel[p:], p + b, 1.0, update, b))
        if f < stop - 1:
            pass_up(tree, f, update, panels, updates[places[tree[0][f] - start] :])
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
    _, pivots, borders, panel_starts, _, relative = tree
    for f in range(start, stop):
        p, b = _shape(tree, f)
        panel, own, owed = panels[panel_starts[f] :], x[pivots[f] * m :], carry[borders[f] * m :]
        for i in range(b * m):
            owed[i] = 0.0
        for child in children[f]:
            if child >= 0:
                for k in range(borders[child], borders[child + 1]):
                    row = relative[k]
                    target, at = (own, row * m) if row < p else (owed, (row - p) * m)
                    for c in range(m):
                        target[at + c] += carry[k * m + c]
        if m == 1:
            for j in range(p):
                column = panel[j * (p + b) :]
                own[j] /= column[j]
                _subtract(own[j], column[j + 1 :], p - j - 1, own[j + 1 :])
                _subtract(own[j], column[p:], b, owed)
        elif p:
            trsm((RIGHT, LOWER, TRANSPOSED, PLAIN, m, p, 1.0, panel, p + b, own, m))
            gemm((PLAIN, TRANSPOSED, m, b, p, -1.0, own, m, panel[p:], p + b, 1.0, owed, m))


@reduction
def backward(
    tree: Tree, start: int, stop: int, panels: Array, m: int, x: Array, carry: Array
) -> None:
    """x ← L⁻ᵀx on these fronts, whose ancestors are done. `carry` is work space."""
    _, pivots, borders, panel_starts, border, _ = tree
    for f in range(stop - 1, start - 1, -1):
        p, b = _shape(tree, f)
        panel, own, known = panels[panel_starts[f] :], x[pivots[f] * m :], carry[borders[f] * m :]
        for i in range(b):
            at = border[borders[f] + i] * m
            for c in range(m):
                known[i * m + c] = x[at + c]
        if m == 1:
            for j in range(p - 1, -1, -1):
                column = panel[j * (p + b) + j :]
                _look_back(column, p + b)
                near, far, later, total = column[1:], column[p - j :], own[j + 1 :], 0.0
                for i in range(p - j - 1):
                    total += near[i] * later[i]
                for i in range(b):
                    total += far[i] * known[i]
                own[j] = (own[j] - total) / column[0]
        elif p:
            gemm((PLAIN, PLAIN, m, p, b, -1.0, known, m, panel[p:], p + b, 1.0, own, m))
            trsm((RIGHT, LOWER, PLAIN, PLAIN, m, p, 1.0, panel, p + b, own, m))
