"""All that a solver is told about a linear system."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

from cutfem_kernels.jit import Array

from .node_blocks import NodeBlocks
from .null_space import NullSpace
from .ordering import Ordering
from .shared_rows import SharedRows
from .sparse import Sparse
from .stencil import Stencil

Matrix = Sparse | Stencil | SharedRows | NodeBlocks


@dataclass
class Kept:
    """What solvers have derived from one matrix's pattern, for others of that pattern."""

    ordering: Ordering | None = None
    levels: Any = None
    """Multigrid's finest `Level`. That class needs this module."""


@dataclass(frozen=True)
class Positions:
    """Where the unknowns lie. Multigrid coarsens by it, and a factorization is ordered by it."""

    keys: Array
    """(unknowns,): ascending lattice keys."""
    subdivision: int
    """Their lattice is this many times as fine as the grid."""
    reach: int
    """A row of the matrix couples unknowns that are at most this many cells apart."""
    in_sheets: bool = False
    """Unknowns may be close, or on one node, and have nothing to do with each other."""
    fields: Sequence[Array] = ()
    """If there are several, the keys of each. They follow each other in `keys`, and ascend."""
    hard_to_smooth: Sequence[int] = ()
    """Those fields that Gauss-Seidel hardly smooths, and that are cheap to factorize."""
    kept: Kept = field(default_factory=Kept, compare=False, repr=False)

    def ordering(self, matrix: Sparse) -> Ordering:
        """For a factorization."""
        self.kept.ordering = self.kept.ordering or Ordering.of(matrix, self.keys)
        return self.kept.ordering


@dataclass(frozen=True)
class NearKernel:
    """Vectors of low energy that are not smooth: `weights` times any smooth vector."""

    weights: Array
    """(unknowns,), in single precision."""
    rough: Array
    """The unknowns around which the energy is low even if the other factor is not smooth."""


@dataclass(frozen=True)
class System:
    matrix: Matrix
    positions: Positions
    null_space: NullSpace
    """Of the transposed matrix. Right-hand sides are orthogonal to it."""
    symmetric: bool = True
    positive: bool = True
    """It is symmetric positive semidefinite, or close enough to that for smoothing to work."""
    nearly_singular: bool = False
    """Beyond the null space, it may have eigenvalues at the level of rounding errors."""
    near_kernel: Callable[[], NearKernel] | None = None
    """It is computed only if multigrid needs it."""
    factorize_first: bool = True
    """A factorization is expected to be faster than multigrid."""
    single_precision_first: bool = False
    """It is large, definite, well conditioned, and solved once: a rough factor will serve."""
    solved_roughly: bool = False
    """It is large, and solved many times to a few digits: its factor may be rounded."""
    is_local: bool = False
    """Its inverse reaches only a few cells, so that coarse levels would not pay."""

    @property
    def is_definite(self) -> bool:
        """Whether Cholesky's factorization and conjugate gradients apply."""
        return self.symmetric and self.positive
