"""A threaded sparse Cholesky factorization for matrices on a lattice."""

import contextlib
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from cutfem_kernels.jit import Array
from cutfem_kernels.linalg import cholesky
from cutfem_kernels.linalg.fronts import Source, Tree

from ..runtime import memory, threads
from ..runtime.errors import ComputationError
from ..runtime.threads import Span
from .fronts import Fronts
from .ordering import Ordering
from .sparse import Sparse

_LARGEST_SHIFT = 1e-7
_ROUNDING = 1e-10  # of the diagonal
_ROUNDED_AT_A_TIME = 1 << 20  # entries
# In single precision, the fill starts from this and not from zero. It is far below the rounding
# errors, and keeps products from becoming subnormal numbers, which some processors are slow at.
_FLOOR = 1e-15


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
        self._fronts = Fronts(ordering)
        self._dtype = dtype = np.float32 if single else float
        """That of the vectors in a solve."""
        self._panels: Array = np.empty(self._tree.panel_starts[-1], dtype)

        diagonal = matrix.diagonal()
        self._largest = largest = diagonal.max() or 1.0
        self._scale = 1 / largest if single else 1.0
        raised = np.where(diagonal == 0, largest, shift * diagonal)
        source = Source(*matrix.arrays, ordering.order, ordering.rank, raised)
        self._fronts.eliminate(_Elimination(self._tree, source, self._scale, self._panels), dtype)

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
        """Halve the factor's memory and the time of a solve, which must then be for one vector.

        Unlike factorizing in single precision, it cannot fail, and tiny values keep their digits.
        """
        rounded = np.empty(len(self._panels), np.float32)

        def round_(span: Span) -> None:
            np.multiply(self._panels[slice(*span)], self._largest**-0.5, out=rounded[slice(*span)])

        threads.each(round_, threads.spans(len(rounded), _ROUNDED_AT_A_TIME))
        self._panels, self._scale = rounded, 1 / self._largest

    def solve(self, b: Array, out: Array | None = None) -> Array:
        """For b of shape (n,) or (n, right-hand sides)."""
        if self._dtype is float:
            x = self._backward(self.forward(b), out)
            return x if self._scale == 1 else np.multiply(x, self._scale, out=x)
        size = np.abs(b).max() or 1.0
        x = self._backward(self.forward((b / size).astype(np.float32)), None)
        return np.multiply(x, size * self._scale, out=out, dtype=float)

    def forward(self, b: Array) -> Array:
        """L⁻¹b, with its rows in the order of elimination."""

        def substitute(fronts: Span, columns: int, x: Array, carry: Array) -> None:
            children = self._fronts.children
            cholesky.forward(self._tree, children, *fronts, self._panels, columns, x, carry)

        y = b.take(self._ordering.order, axis=0)
        self._sweep(substitute, self._fronts.upwards, y)
        return y

    def backward(self, y: Array) -> Array:
        """L⁻ᵀy, the transpose of `forward`."""
        return self._backward(np.array(y, order="C"), None)

    def _backward(self, y: Array, out: Array | None) -> Array:
        """Overwrites y."""

        def substitute(fronts: Span, columns: int, x: Array, carry: Array) -> None:
            cholesky.backward(self._tree, *fronts, self._panels, columns, x, carry)

        self._sweep(substitute, self._fronts.downwards, y)
        return y.take(self._ordering.rank, axis=0, out=out, mode="clip")

    def _sweep(
        self,
        substitute: Callable[[Span, int, Array, Array], None],
        walk: Callable[[Callable[[Span], None]], None],
        y: Array,
    ) -> None:
        x = y.reshape(-1)
        columns = y.size // len(y)
        carry = np.empty(len(self._tree.border) * columns + 1, y.dtype)
        with threads.serial_blas if columns > 1 else contextlib.nullcontext():
            walk(lambda fronts: substitute(fronts, columns, x, carry))


def is_semidefinite(matrix: Sparse, keys: Array) -> bool:
    """Whether a symmetric matrix is semidefinite but for rounding. `keys` place its unknowns."""
    ordering = Ordering.of(matrix, keys)
    if ordering.bytes > (room := memory.available_bytes()):
        raise ComputationError(
            "to tell whether the matrix is definite needs about "
            f"{memory.size_text(ordering.bytes)} of memory, and {memory.size_text(room)} is "
            "available. Use fewer cells."
        )
    try:
        Cholesky(matrix, ordering, _ROUNDING)
    except NotPositiveDefinite:
        return False
    return True


@dataclass(frozen=True)
class _Elimination:
    tree: Tree
    source: Source
    scale: float
    panels: Array

    def clear(self, fronts: Span) -> None:
        empty = 0.0 if self.panels.dtype == float else _FLOOR
        self.panels[slice(*self.tree.panel_starts[list(fronts)])] = empty

    def pass_up(self, child: int, update: Array, parent_update: Array) -> None:
        cholesky.pass_up(self.tree, child, update, self.panels, parent_update)

    def factorize(self, fronts: Span, updates: Array, places: Array) -> None:
        rows = np.empty(len(self.source.order), np.uint32)
        info = np.zeros(1, np.int64)
        if not cholesky.factorize(
            self.tree, *fronts, self.source, self.scale, rows, self.panels, updates, places, info
        ):
            raise NotPositiveDefinite
