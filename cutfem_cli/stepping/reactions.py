"""The rates R, which couple the species node by node, and what a step needs of their Jacobian."""

from collections.abc import Callable

import numpy as np

from cutfem_kernels.jit import Array
from cutfem_kernels.linalg import pointwise

from ..runtime import threads

_NODES = 32_768  # that one thread takes at a time
FASTEST = 0.6
"""The largest |scale·λ| of a growing mode. The scheme has a pole at 1, and damps it beyond."""
_GROWING = 1e-3
"""Re λ/|λ| from which a mode counts as growing. A pure oscillation is left to the user's step."""

_UNDAMPED = -1e-6
"""Re λ/|λ| from which a mode never dies out, so that no course ends at a state that has it."""

_ROUNDING = 1e-9  # of the largest |λ|: a smaller one is that of a conserved sum


def solve_at_nodes(jacobian: Array, scale: float, x: Array) -> None:
    """x ← (I − scale·J)⁻¹·x."""
    species, nodes = x.shape

    def solve(span: threads.Span) -> None:
        pointwise.solve_at_nodes(*span, jacobian, scale, np.empty((species, species)), x)

    threads.each(solve, threads.spans(nodes, _NODES))


def growth_outruns(jacobian: Array, scale: float) -> bool:
    """Whether, at some node, J has a growing mode that an implicit stage of this scale would damp.

    Every eigenvalue is looked at. The determinant of I − scale·J would not do: it cannot see an
    even number of such modes, nor a complex pair.
    """
    size = FASTEST / scale

    @np.errstate(all="ignore")
    def outruns(span: threads.Span) -> bool:
        nodes = np.empty(span[1] - span[0], np.int64)
        count = pointwise.find_fast_nodes(*span, jacobian, _GROWING * size, size, nodes)
        if not count:
            return False
        values = eigenvalues(scale * jacobian[:, :, nodes[:count]])
        return bool((~(np.abs(values) <= FASTEST) & is_growing(values)).any())

    return any(threads.each(outruns, threads.spans(jacobian.shape[2], _NODES)))


def largest_rate(rates: Array, counts: Callable[[Array], Array]) -> float:
    """The largest |λ| of those that count, and are not zero but for rounding."""
    sizes = np.abs(rates)
    return float(sizes[counts(rates) & (sizes > _ROUNDING * sizes.max(initial=0))].max(initial=0))


def is_undamped(rates: Array) -> Array:
    return rates.real > _UNDAMPED * np.abs(rates)


def is_growing(rates: Array) -> Array:
    """Whether each λ is that of a growing mode. One that has overflowed counts too."""
    return ~(rates.real <= _GROWING * np.abs(rates))


def eigenvalues(matrices: Array) -> Array:
    """(size, count), of matrices (size, size, count). Formulas for up to two are far faster."""
    if len(matrices) == 1:
        return matrices[0]
    if len(matrices) == 2:
        (a, b), (c, d) = matrices
        root = np.sqrt(((a - d) / 2) ** 2 + b * c + 0j)
        return np.stack([(a + d) / 2 + root, (a + d) / 2 - root])
    return np.linalg.eigvals(np.nan_to_num(np.moveaxis(matrices, 2, 0))).T
