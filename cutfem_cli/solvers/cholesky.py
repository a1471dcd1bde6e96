"""A threaded sparse Cholesky factorization for matrices on a lattice."""

import contextlib
import dataclasses
import functools
from dataclasses import dataclass
from typing import Any

import numpy as np

from cutfem_kernels import cholesky, dissection, lattice
from cutfem_kernels.jit import Array

from ..fem.sparse import Sparse
from ..runtime import progress, threads

_PLANES = np.array([[1, 0, 0], [0, 1, 0], [0, 0, 1], [1, -1, 0], [1, 0, -1], [0, 1, -1]])
"""The normals of the planes that the faces of the tetrahedra lie in."""
_SUBTREE = 1_500_000  # entries of L that one thread takes at a time


class NotPositiveDefinite(ArithmeticError):
    pass


@dataclass(frozen=True)
class Ordering:
    """The elimination tree of a pattern, as `cutfem_kernels.cholesky` describes it."""

    order: Array
    parents: Array
    pivots: Array
    depths: Array
    borders: Array

    @classmethod
    def of(cls, matrix: Sparse, keys: Array) -> "Ordering":
        n = matrix.size
        heights = _PLANES @ lattice.unpack(keys)
        heights = np.ascontiguousarray((heights - heights.min(axis=1, keepdims=True)).T, np.uint32)
        tops, order = heights.copy(), np.arange(n, dtype=np.uint32)
        dissection.highest_neighbours(matrix.indptr, matrix.indices, heights, tops)
        counts = np.empty((int(heights.max()) + 1, 2), np.int64)
        stack, fronts = np.empty((n + 1, 4), np.int64), np.empty((2 * n, 3), np.int64)
        count = dissection.dissect(
            heights, tops, order, np.empty_like(order), counts, stack, fronts
        )
        starts, parents, depths = fronts[:count][::-1].T
        parents = np.where(parents < 0, -1, count - 1 - parents)
        tree = cls(
            order.astype(np.intp),
            parents,
            np.append(starts, n),
            depths.copy(),
            np.zeros(count + 1, np.int64),
        )
        nothing = np.empty(0, np.uint32)
        sizes = tree.trace(matrix, (tree.borders, tree.borders, nothing, nothing), np.empty(0))
        return dataclasses.replace(tree, borders=np.append(0, np.cumsum(sizes)))

    def trace(
        self, matrix: Sparse, layout: tuple[Array, Array, Array, Array], panels: Array
    ) -> Array:
        count, rank = len(self.parents), self.rank
        front_of = np.repeat(np.arange(count, dtype=np.int32), np.diff(self.pivots))
        last, sizes = np.full(count, -1), np.zeros(count, np.int64)
        dissection.trace_borders(
            matrix.arrays,
            self.order,
            rank,
            front_of,
            self.parents,
            self.pivots,
            last,
            sizes,
            layout,
            panels,
        )
        return sizes

    @functools.cached_property
    def rank(self) -> Array:
        """The inverse of `order`."""
        rank = np.empty(len(self.order), np.intp)
        rank[self.order] = np.arange(len(rank))
        return rank

    @property
    def panel_starts(self) -> Array:
        p = np.diff(self.pivots)
        return np.append(0, np.cumsum(p * (p + np.diff(self.borders))))

    @property
    def bytes(self) -> float:
        """The factor's memory, with the updates that wait while it is made."""
        return 8.0 * (self.panel_starts[-1] + 6 * float(np.diff(self.borders).max()) ** 2)


class Cholesky:
    """Solves with A + shift·diag(A). A small shift makes a singular A usable in CG."""

    def __init__(self, matrix: Sparse, ordering: Ordering, shift: float | Array = 0.0) -> None:
        self._ordering, starts = ordering, ordering.panel_starts
        border, relative = (np.empty(ordering.borders[-1], np.uint32) for _ in range(2))
        self._tree = ordering.parents, ordering.pivots, ordering.borders, starts, border, relative
        self._panels = np.zeros(starts[-1])
        ordering.trace(matrix, self._tree[2:], self._panels)
        self._rank = ordering.rank
        self._shift_diagonal(shift[ordering.order] if isinstance(shift, np.ndarray) else shift)
        self._plan()
        self._updates: dict[int, Array] = {}
        with threads.serial_blas, progress.task("factorizing", starts[-1]) as advance:
            for wave in self._waves:
                threads.each(lambda fronts: advance(self._eliminate(*fronts)), wave)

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

    def _shift_diagonal(self, shift: float | Array) -> None:
        _, pivots, borders, starts, _, _ = self._tree
        p = np.diff(pivots)
        column = np.arange(pivots[-1]) - np.repeat(pivots[:-1], p)
        places = np.repeat(starts[:-1], p) + column * np.repeat(p + np.diff(borders) + 1, p)
        diagonal = self._panels[places]
        self._panels[places] = np.where(
            diagonal == 0, diagonal.max() or 1.0, diagonal * (1 + shift)
        )

    def _plan(self) -> None:
        """Whole subtrees come first, and then the fronts above them, depth by depth."""
        parents, starts = self._tree[0], self._tree[3]
        self._children = np.full((len(parents), 2), -1)
        fronts = np.arange(len(parents) - 1)
        self._children[parents[:-1], (parents[:-1] == fronts + 1).astype(int)] = fronts
        subtrees, waves, waiting = [], [], [(0, len(parents))]
        while waiting:
            large = [(a, b) for a, b in waiting if b - a > 1 and starts[b] - starts[a] > _SUBTREE]
            subtrees += [span for span in waiting if span not in large]
            waves.append([(b - 1, b) for _, b in large])
            middles = [int(self._children[b - 1, 0]) + 1 for _, b in large]
            waiting = [
                s for (a, b), m in zip(large, middles, strict=True) for s in ((a, m), (m, b - 1))
            ]
        subtrees.sort(key=lambda span: starts[span[0]] - starts[span[1]])
        self._waves = [subtrees, *filter(None, reversed(waves))]

    def _eliminate(self, start: int, stop: int) -> float:
        depths = self._ordering.depths[start:stop] - self._ordering.depths[stop - 1]
        room = np.zeros(depths.max() + 1, np.int64)  # fronts of equal depth take turns
        np.maximum.at(room, depths, np.diff(self._tree[2][start : stop + 1]) ** 2)
        updates, places = np.zeros(room.sum() + 1), (np.cumsum(room) - room)[depths]
        for child in self._children[stop - 1].tolist():
            if child in self._updates:
                cholesky.pass_up(self._tree, child, self._updates.pop(child), self._panels, updates)
        if not cholesky.factorize(
            self._tree, start, stop, self._panels, updates, places, np.zeros(1, np.int32)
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
        return y.take(self._rank, axis=0, out=out, mode="clip")

    def _sweep(self, kernel: Any, tree: Any, waves: list[list[threads.Span]], y: Array) -> None:
        x, m = y.reshape(-1), y.size // len(y)
        carry = np.empty(len(self._tree[4]) * m + 1)
        with threads.serial_blas if m > 1 else contextlib.nullcontext():
            for wave in waves:
                threads.each(lambda fronts: kernel(*tree, *fronts, self._panels, m, x, carry), wave)
