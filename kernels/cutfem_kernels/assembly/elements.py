"""Element matrices and vectors, from basis functions tabulated at quadrature points.

The points of element e are first[e] … first[e + 1] − 1, and n = len(size) is the number of its
basis functions. Derivatives have a row for each element if they are constant, or else each point.

first (elements + 1,); weights (points,); dofs (elements, n); u (dofs,).
"""

import numpy as np

from ..intrinsics import local_floats
from ..jit import Array, Size, kernel


@kernel
def add_products(
    size: Size,
    first: Array,
    weights: Array,
    test: Array,
    trial: Array,
    low: int,
    high: int,
    out: Array,
) -> None:
    """out[e, i, j] += Σ_q Σ_d weights[q]·test[q, d, i]·trial[q, d, j], for low ≤ d < high.

    test and trial (points, directions, n); out (elements, n, n).
    """
    n = len(size)
    row = local_floats(size)
    for e in range(out.shape[0]):
        for i in range(n):
            for j in range(n):
                row[j] = out[e, i, j]
            for q in range(first[e], first[e + 1]):
                for d in range(low, high):
                    factor = weights[q] * test[q, d, i]
                    for j in range(n):
                        row[j] += factor * trial[q, d, j]
            for j in range(n):
                out[e, i, j] = row[j]


@kernel
def element_sums(first: Array, weights: Array, out: Array) -> None:
    """out[e] = Σ_q weights[q]. out (elements,)."""
    for e in range(out.shape[0]):
        total = 0.0
        for q in range(first[e], first[e + 1]):
            total += weights[q]
        out[e] = total


@kernel
def add_load(
    size: Size, first: Array, weights: Array, test: Array, dofs: Array, out: Array
) -> None:
    """out[dofs[e, i]] += Σ_q weights[q]·test[q, i]. test (points, n); out (dofs,)."""
    n = len(size)
    local = local_floats(size)
    for e in range(dofs.shape[0]):
        for i in range(n):
            local[i] = 0.0
        for q in range(first[e], first[e + 1]):
            for i in range(n):
                local[i] += weights[q] * test[q, i]
        for i in range(n):
            out[dofs[e, i]] += local[i]


@kernel
def interpolate(size: Size, first: Array, values: Array, dofs: Array, u: Array, out: Array) -> None:
    """out[q] = Σ_i u[dofs[e, i]]·values[q, i]. values (points, n); out (points,)."""
    n = len(size)
    local = local_floats(size)
    for e in range(dofs.shape[0]):
        for i in range(n):
            local[i] = u[dofs[e, i]]
        for q in range(first[e], first[e + 1]):
            total = 0.0
            for i in range(n):
                total += local[i] * values[q, i]
            out[q] = total


@kernel
def gradient_errors(
    size: Size,
    first: Array,
    frames: Array,
    table: Array,
    dofs: Array,
    u: Array,
    exact: Array,
    out: Array,
) -> None:
    """out[0, q] = |P_h ∇e|² and out[1, q] = (n_h·∇e)², for ∇e = exact[:, q] − ∇u_h.

    table[row, d, i] is the derivative of basis function i along frames[row, d].
    frames (rows, 3, 3); table (rows, 3, n); exact (3, points); out (2, points).
    """
    n = len(size)
    by_element = table.shape[0] == dofs.shape[0]
    a = b = c = 0.0
    for e in range(dofs.shape[0]):
        for q in range(first[e], first[e + 1]):
            row = e if by_element else np.int64(q)
            if not by_element or q == first[e]:
                a = b = c = 0.0
                for i in range(n):
                    value = u[dofs[e, i]]
                    a += value * table[row, 0, i]
                    b += value * table[row, 1, i]
                    c += value * table[row, 2, i]
            x = exact[0, q]
            y = exact[1, q]
            z = exact[2, q]
            r = frames[row, 0, 0] * x + frames[row, 0, 1] * y + frames[row, 0, 2] * z - a
            s = frames[row, 1, 0] * x + frames[row, 1, 1] * y + frames[row, 1, 2] * z - b
            t = frames[row, 2, 0] * x + frames[row, 2, 1] * y + frames[row, 2, 2] * z - c
            out[0, q] = r * r + s * s
            out[1, q] = t * t


@kernel
def directional_derivatives(
    first: Array, frames: Array, table: Array, tangents: int, field: Array, along: Array, out: Array
) -> None:
    """out[q, i] = P_h w·∇N_i and along[q] = |P_h w|², for w = field[:, q].

    P_h projects onto the first `tangents` of a frame. `frames` and `table` as in `gradient_errors`;
    field (3, points); out (points, n).
    """
    by_element = table.shape[0] == first.shape[0] - 1
    for e in range(first.shape[0] - 1):
        for q in range(first[e], first[e + 1]):
            row = e if by_element else np.int64(q)
            x = field[0, q]
            y = field[1, q]
            z = field[2, q]
            r = frames[row, 0, 0] * x + frames[row, 0, 1] * y + frames[row, 0, 2] * z
            s = frames[row, 1, 0] * x + frames[row, 1, 1] * y + frames[row, 1, 2] * z
            t = frames[row, 2, 0] * x + frames[row, 2, 1] * y + frames[row, 2, 2] * z
            t = t if tangents == 3 else 0.0
            along[q] = r * r + s * s + t * t
            for i in range(table.shape[2]):
                out[q, i] = r * table[row, 0, i] + s * table[row, 1, i] + t * table[row, 2, i]


@kernel
def apply_tensors(
    first: Array,
    frames: Array,
    table: Array,
    tangents: int,
    tensors: Array,
    weights: Array,
    out: Array,
) -> None:
    """out[row, c, i] += Σ_d weights[q]·(t_c·tensors[:, :, q]·t_d)·table[row, d, i].

    The t are the first `tangents` of the frame, and q are the points of the row. `frames` and
    `table` as in `gradient_errors`; tensors (3, 3, points), symmetric; out like `table`.
    """
    by_element = table.shape[0] == first.shape[0] - 1
    for e in range(first.shape[0] - 1):
        for q in range(first[e], first[e + 1]):
            row = e if by_element else np.int64(q)
            for c in range(tangents):
                x = y = z = 0.0
                for j in range(3):
                    factor = weights[q] * frames[row, c, j]
                    x += factor * tensors[j, 0, q]
                    y += factor * tensors[j, 1, q]
                    z += factor * tensors[j, 2, q]
                for d in range(tangents):
                    entry = x * frames[row, d, 0] + y * frames[row, d, 1] + z * frames[row, d, 2]
                    for i in range(table.shape[2]):
                        out[row, c, i] += entry * table[row, d, i]
