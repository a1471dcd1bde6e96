"""A threaded sparse Cholesky factorization for matrices on a lattice."""

import contextlib
from typing import Any

import numpy as np

from cutfem_kernels import cholesky
from cutfem_kernels.jit import Array

from ..fem.sparse import Sparse
from ..runtime import progress, threads
from .ordering import Ordering

# Entries of L that one thread takes at a time. Within a subtree the updates reuse their memory.
_SUBTREE = (500_000, 6_000_000)


class NotPositiveDefinite(ArithmeticError):
    pass


class Cholesky:
    """Solves with A + shift·diag(A). A small shift makes a singular A usable in CG."""

    def __init__(self, matrix: Sparse, ordering: Ordering, shift: float | Array = 0.0) -> None:
        self._ordering, self._tree, diagonal = ordering, ordering.tree, matrix.diagonal()
        raised = np.where(diagonal == 0, diagonal.max() or 1.0, shift * diagonal)
        source, entries = (*matrix.arrays, ordering.order, ordering.rank, raised), self._tree[3][-1]
        self._panels, self._updates = np.zeros(entries), dict[int, Array]()
        self._plan()
        with threads.serial_blas, progress.task("factorizing", entries) as advance:
            for wave in self._waves:
                threads.each(lambda fronts: advance(self._eliminate(*fronts, source)), wave)

    @classmethod
    def regularized(cls, matrix: Sparse, ordering: Ordering, shift: float) -> "Cholesky":
        """With the least shift from `shift` on that rounding errors allow."""
        while True:
            try:
                return cls(matrix, ordering, shift)
            except NotPositiveDefinite:
                if shift >= 1e-7:
                    raise
                shift = max(100 * shift, 1e-14)

    def _plan(self) -> None:
        """Whole subtrees come first, and then the fronts above them, depth by depth."""
        parents, starts = self._tree[0], self._tree[3]
        self._children = np.full((len(parents), 2), -1)
        fronts = np.arange(len(parents) - 1)
        self._children[parents[:-1], (parents[:-1] == fronts + 1).astype(int)] = fronts
        most = np.clip(starts[-1] // 8, *_SUBTREE)
        subtrees, waves, waiting = [], [], [(0, len(parents))]
        while waiting:
            large = [(a, b) for a, b in waiting if b - a > 1 and starts[b] - starts[a] > most]
            subtrees += [span for span in waiting if span not in large]
            waves.append([(b - 1, b) for _, b in large])
            middles = [int(self._children[b - 1, 0]) + 1 for _, b in large]
            waiting = [
                s for (a, b), m in zip(large, middles, strict=True) for s in ((a, m), (m, b - 1))
            ]
        subtrees.sort(key=lambda span: starts[span[0]] - starts[span[1]])
        self._waves = [subtrees, *filter(None, reversed(waves))]

    def _eliminate(self, start: int, stop: int, source: cholesky.Source) -> float:
        depths = self._ordering.depths[start:stop] - self._ordering.depths[stop - 1]
        room = np.zeros(depths.max() + 1, np.int64)  # fronts of equal depth take turns
        np.maximum.at(room, depths, np.diff(self._tree[2][start : stop + 1]) ** 2)
        updates, places = np.zeros(room.sum() + 1), (np.cumsum(room) - room)[depths]
        for child in self._children[stop - 1].tolist():
            if child in self._updates:
                cholesky.pass_up(self._tree, child, self._updates.pop(child), self._panels, updates)
        rows, info = np.empty(len(self._ordering.order), np.uint32), np.zeros(1, np.int32)
        if not cholesky.factorize(
            self._tree, start, stop, source, rows, self._panels, updates, places, info
        ):
            raise NotPositiveDefinite
        self._updates[stop - 1] = updates if len(room) == 1 else updates[: room[0]].copy()
        return float(self._tree[3][stop] - self._tree[3][start])

    def solve(self, b: Array, out: Array | None = None) -> Array:
        """For b of shape (n,) or (n, right-hand sides)."""
        return self._backward(self.forward(b), out)

    def forward(self, b: Array) -> Array:
        """L⁻¹b, with its rows in the order of elimination."""
        y = b.take(self._ordering.order, axis=0)
        self._sweep(cholesky.forward, (self._tree, self._children), self._waves, y)
        return y

    def backward(self, y: Array) -> Array:
        """L⁻ᵀy, the transpose of `forward`."""
        return self._backward(np.array(y, order="C"), None)

    def _backward(self, y: Array, out: Array | None) -> Array:
        self._sweep(cholesky.backward, (self._tree,), self._waves[::-1], y)
        return y.take(self._ordering.rank, axis=0, out=out, mode="clip")

    def _sweep(self, kernel: Any, tree: Any, waves: list[list[threads.Span]], y: Array) -> None:
        x, m = y.reshape(-1), y.size // len(y)
        carry = np.empty(len(self._tree[4]) * m + 1)
        with threads.serial_blas if m > 1 else contextlib.nullcontext():
            for wave in waves:
                threads.each(lambda fronts: kernel(*tree, *fronts, self._panels, m, x, carry), wave)
