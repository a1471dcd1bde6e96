"""A threaded sparse Cholesky factorization for matrices on a lattice.

`cutfem_kernels.cholesky` says what fronts, panels and updates are.
"""

import contextlib
from collections.abc import Callable

import numpy as np

from cutfem_kernels import cholesky
from cutfem_kernels.jit import Array

from ..runtime import progress, threads
from ..runtime.threads import Span
from .ordering import Ordering
from .sparse import Sparse

# Entries of L that one thread takes at a time. Within a subtree the updates reuse their memory.
_SMALLEST_SUBTREE = 500_000
_LARGEST_SUBTREE = 6_000_000
_LARGEST_SHIFT = 1e-7
# In single precision, the fill starts from this and not from zero. It is far below the rounding
# errors, and keeps products from becoming subnormal numbers, which some processors are slow at.
_FLOOR = 1e-15

Wave = list[Span]
"""Ranges of fronts that do not depend on each other."""


class NotPositiveDefinite(ArithmeticError):
    pass


class Cholesky:
    """Solves with A + shift·diag(A). A small shift makes a singular A usable in CG."""

    def __init__(
        self, matrix: Sparse, ordering: Ordering, shift: float | Array = 0.0, single: bool = False
    ) -> None:
        """In `single` precision it takes half the time and memory, and only `solve` may be used."""
        self._ordering = ordering
        self._tree = ordering.tree
        self._children = _children(self._tree)
        self._waves = _waves(self._tree, self._children)
        self._panels = np.empty(self._tree.panel_starts[-1], np.float32 if single else float)
        self._empty_entry = _FLOOR if single else 0.0
        self._waiting_updates: dict[int, Array] = {}

        diagonal = matrix.diagonal()
        largest = diagonal.max() or 1.0
        self._scale = 1 / largest if single else 1.0
        raised = np.where(diagonal == 0, largest, shift * diagonal)
        source = cholesky.Source(*matrix.arrays, ordering.order, ordering.rank, raised, self._scale)
        with threads.serial_blas, progress.task("factorizing", len(self._panels)) as advance:
            for wave in self._waves:
                threads.each(lambda fronts: advance(self._eliminate(*fronts, source)), wave)

    @classmethod
    def regularized(cls, matrix: Sparse, ordering: Ordering, shift: float) -> "Cholesky":
        """With the least shift from `shift` on that rounding errors allow."""
        while True:
            try:
                return cls(matrix, ordering, shift)
            except NotPositiveDefinite:
                if shift >= _LARGEST_SHIFT:
                    raise
                shift = max(100 * shift, 1e-14)

    def round_to_single(self) -> None:
        """That halves its memory. Unlike factorizing in single precision, it cannot fail."""
        largest = max(self._panels.max(), -self._panels.min())
        self._panels *= 1 / largest
        self._panels = self._panels.astype(np.float32)
        self._scale = largest**-2

    def _eliminate(self, start: int, stop: int, source: cholesky.Source) -> float:
        """Factorize a subtree, or one front above others. Returns its entries of L."""
        tree = self._tree
        root = stop - 1
        depths = self._ordering.depths[start:stop] - self._ordering.depths[root]
        room = np.zeros(depths.max() + 1, np.int64)  # fronts of equal depth take turns in theirs
        np.maximum.at(room, depths, np.diff(tree.borders[start : stop + 1]) ** 2)
        places = (np.cumsum(room) - room)[depths]
        # Memory that is read before it is written, as that of np.zeros would be, is mapped twice.
        updates = np.full(room.sum() + 1, 0.0, self._panels.dtype)
        self._panels[tree.panel_starts[start] : tree.panel_starts[stop]] = self._empty_entry

        for child in self._children[root].tolist():
            if child in self._waiting_updates:
                update = self._waiting_updates.pop(child)
                cholesky.pass_up(tree, child, update, self._panels, updates)
        rows = np.empty(len(self._ordering.order), np.uint32)
        info = np.zeros(1, np.int64)
        positive = cholesky.factorize(
            tree, start, stop, source, rows, self._panels, updates, places, info
        )
        if not positive:
            raise NotPositiveDefinite
        self._waiting_updates[root] = updates if start == root else updates[: room[0]].copy()
        return float(tree.panel_starts[stop] - tree.panel_starts[start])

    def solve(self, b: Array, out: Array | None = None) -> Array:
        """For b of shape (n,) or (n, right-hand sides)."""
        if self._panels.dtype == float:
            return self._backward(self.forward(b), out)
        size = np.abs(b).max() or 1.0
        x = self._backward(self.forward((b / size).astype(np.float32)), None)
        return np.multiply(x, size * self._scale, out=out, dtype=float)

    def forward(self, b: Array) -> Array:
        """L⁻¹b, with its rows in the order of elimination."""

        def substitute(fronts: Span, columns: int, x: Array, carry: Array) -> None:
            cholesky.forward(self._tree, self._children, *fronts, self._panels, columns, x, carry)

        y = b.take(self._ordering.order, axis=0)
        self._sweep(substitute, self._waves, y)
        return y

    def backward(self, y: Array) -> Array:
        """L⁻ᵀy, the transpose of `forward`."""
        return self._backward(np.array(y, order="C"), None)

    def _backward(self, y: Array, out: Array | None) -> Array:
        """Overwrites y."""

        def substitute(fronts: Span, columns: int, x: Array, carry: Array) -> None:
            cholesky.backward(self._tree, *fronts, self._panels, columns, x, carry)

        self._sweep(substitute, self._waves[::-1], y)
        return y.take(self._ordering.rank, axis=0, out=out, mode="clip")

    def _sweep(
        self, substitute: Callable[[Span, int, Array, Array], None], waves: list[Wave], y: Array
    ) -> None:
        x = y.reshape(-1)
        columns = y.size // len(y)
        carry = np.empty(len(self._tree.border) * columns + 1, y.dtype)
        with threads.serial_blas if columns > 1 else contextlib.nullcontext():
            for wave in waves:
                threads.each(lambda fronts: substitute(fronts, columns, x, carry), wave)


def _children(tree: cholesky.Tree) -> Array:
    """(fronts, 2), or −1 for a leaf. The second child is the front just before its parent."""
    children = np.full((len(tree.parents), 2), -1)
    fronts = np.arange(len(tree.parents) - 1)
    parents = tree.parents[:-1]
    children[parents, (parents == fronts + 1).astype(int)] = fronts
    return children


def _waves(tree: cholesky.Tree, children: Array) -> list[Wave]:
    """Whole subtrees come first, the largest ahead, and then the fronts above them by depth."""

    def entries(fronts: Span) -> int:
        return tree.panel_starts[fronts[1]] - tree.panel_starts[fronts[0]]

    most = np.clip(tree.panel_starts[-1] // 8, _SMALLEST_SUBTREE, _LARGEST_SUBTREE)
    subtrees: Wave = []
    above: list[Wave] = []
    at_this_depth = [(0, len(tree.parents))]
    while at_this_depth:
        roots: Wave = []
        halves: Wave = []
        for start, stop in at_this_depth:
            if stop - start > 1 and entries((start, stop)) > most:
                middle = int(children[stop - 1, 0]) + 1
                roots.append((stop - 1, stop))
                halves += [(start, middle), (middle, stop - 1)]
            else:
                subtrees.append((start, stop))
        if roots:
            above.append(roots)
        at_this_depth = halves
    return [sorted(subtrees, key=entries, reverse=True), *reversed(above)]
