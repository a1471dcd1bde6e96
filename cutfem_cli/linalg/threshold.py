"""An LU factorization that drops its small entries, for transport on a surface.

A flow carries each value along a narrow path, so most entries of the exact factors are all but
zero. What is left has about the same size for an unknown on any grid, and needs about as many
iterations.
"""

import math

import numpy as np

from cutfem_kernels.jit import Array
from cutfem_kernels.linalg import threshold
from cutfem_kernels.linalg.fronts import Source, Tree

from ..runtime import progress, threads
from .fronts import Fronts
from .ordering import Ordering
from .sparse import Sparse

BYTES = 60.0
"""About the memory that the factors take, for each entry of the matrix."""

_DROPPED = 0.7  # over √unknowns, as what is dropped adds up along a path
_MOST_DROPPED = 1e-3


class ThresholdLU:
    def __init__(self, matrix: Sparse, ordering: Ordering) -> None:
        self._ordering = ordering
        self._fronts = Fronts(ordering)
        size = matrix.size
        # Memory that is never written takes none, so there is room for the exact factors.
        starts = _room(ordering.tree)
        self._factors = threshold.Factors(
            bounds=np.empty((size, 3), np.int64),
            columns=np.empty(starts[-1], np.uint32),
            values=np.empty(starts[-1], np.float32),
            pivots=np.empty(size),
        )
        roots = np.empty(size)
        threads.each(
            lambda rows: threshold.root_sizes(*rows, matrix.indptr, matrix.data, roots),
            matrix.spans,
        )
        roots = roots.take(ordering.order)
        source = Source(*matrix.arrays, ordering.order, ordering.rank, np.zeros(size))
        tolerance = min(_DROPPED / math.sqrt(size), _MOST_DROPPED)

        with progress.task("factorizing", size) as advance:

            def factorize(fronts: threads.Span) -> None:
                start, stop = self._rows(fronts)
                earlier, later = np.empty((2, size), np.int64)
                work = np.zeros(size), np.zeros(size, bool), earlier, later
                first = int(starts[fronts[0]])
                threshold.factorize(
                    start, stop, source, roots, tolerance, first, self._factors, work
                )
                advance(stop - start)

            self._fronts.upwards(factorize)

    def _rows(self, fronts: threads.Span) -> threads.Span:
        pivots = self._ordering.tree.pivots
        return int(pivots[fronts[0]]), int(pivots[fronts[1]])

    def solve(self, b: Array, out: Array) -> Array:
        x = b.take(self._ordering.order)
        self._fronts.upwards(lambda each: threshold.forward(*self._rows(each), self._factors, x))
        self._fronts.downwards(lambda each: threshold.backward(*self._rows(each), self._factors, x))
        return x.take(self._ordering.rank, out=out, mode="clip")


def _room(tree: Tree) -> Array:
    """(fronts + 1,): where the entries of each front's rows start, if none is dropped."""
    pivots, borders = np.diff(tree.pivots), np.diff(tree.borders)
    from_below = np.bincount(tree.border, np.repeat(pivots, borders), tree.pivots[-1])
    before = np.append(0, np.cumsum(from_below.astype(np.int64)))
    return tree.panel_starts + before[tree.pivots]
