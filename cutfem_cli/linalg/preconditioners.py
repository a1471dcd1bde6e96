"""What each `solver.kind` preconditions with."""

import contextlib
from dataclasses import dataclass

import numpy as np

from ..runtime import memory
from . import threshold
from .cholesky import Cholesky
from .incomplete import IncompleteLU
from .krylov import Precondition
from .lu import LU, RELATIVE_SIZE
from .multigrid import Multigrid
from .ordering import Ordering
from .smoother import inverse_diagonal
from .sparse import Sparse
from .system import System

SINGLE = "direct, in single precision"
"""A kind that only `auto` chooses. It is reported as "direct"."""

_SURELY_FITS = 1e6  # bytes. Asking the system takes longer than factorizing that
_SHIFT = 1e-13  # of the diagonal, which lets a singular matrix be factorized
_SINGLE_SHIFT = 1e-6  # of the diagonal, for a singular matrix in single precision


class FactorTooLarge(MemoryError):
    """The message says how much memory it needs."""


@dataclass(frozen=True)
class Preconditioner:
    apply: Precondition
    levels: list[int]
    """The unknowns of each of its levels, from the finest down."""


def jacobi(system: System) -> Preconditioner:
    inverse = inverse_diagonal(system.matrix)
    return Preconditioner(lambda r, out: np.multiply(inverse, r, out=out), [system.matrix.size])


def multigrid(system: System) -> Preconditioner:
    cycle = Multigrid.of(system)
    return Preconditioner(cycle.solve, cycle.level_sizes())


def ilu(system: System) -> Preconditioner:
    """With a threshold on a surface. Fill would not pay for a local inverse, nor fit in a bulk."""
    matrix = system.matrix.to_sparse()
    may_fill = not (system.is_local or system.positions.fields)
    if may_fill and threshold.BYTES * matrix.entries < memory.available_bytes():
        with contextlib.suppress(MemoryError):  # of addresses, for the room that it leaves unused
            factor = threshold.ThresholdLU(matrix, system.positions.ordering(matrix))
            return Preconditioner(factor.solve, [matrix.size])
    return Preconditioner(IncompleteLU(matrix).solve, [matrix.size])


def direct(system: System) -> Preconditioner:
    """A factorization. Iterating with it removes the effects of its rounding errors and shift."""
    matrix = system.matrix.to_sparse()
    ordering = _ordering(matrix, system, 1 if system.is_definite else RELATIVE_SIZE)
    shift = _SHIFT if system.null_space or system.nearly_singular else 0.0
    if not system.is_definite:
        return Preconditioner(LU(matrix, ordering, shift).solve, [matrix.size])
    factor = Cholesky.regularized(matrix, ordering, shift)
    if system.solved_roughly:
        factor.round_to_single()
    return Preconditioner(factor.solve, [matrix.size])


def direct_in_single_precision(system: System) -> Preconditioner:
    """Each iteration gains about four digits, if the matrix is well conditioned."""
    matrix = system.matrix.to_sparse()
    shift = _SINGLE_SHIFT if system.null_space else 0.0
    factor = Cholesky(matrix, _ordering(matrix, system, 0.5), shift, single=True)
    return Preconditioner(factor.solve, [matrix.size])


def _ordering(matrix: Sparse, system: System, relative_size: float) -> Ordering:
    """Raises FactorTooLarge. The `relative_size` is that over a Cholesky factor's."""
    ordering = system.positions.ordering(matrix)
    need = relative_size * ordering.bytes
    if need > _SURELY_FITS and need > (room := memory.available_bytes()):
        raise FactorTooLarge(
            f"the direct solver needs about {memory.size_text(need)} of memory, and "
            f"{memory.size_text(room)} is available."
        )
    return ordering


PRECONDITIONERS = {
    "jacobi": jacobi,
    "multigrid": multigrid,
    "ilu": ilu,
    "direct": direct,
    SINGLE: direct_in_single_precision,
}
