"""Solve with one matrix over several fields after another. Each replaces the one before."""

from collections.abc import Sequence
from typing import Protocol

import numpy as np

from cutfem_kernels.jit import Array

from ..config.problem import SolverSpec
from ..geometry.pieces import Pieces
from ..runtime import memory
from ..runtime.errors import ComputationError
from .blocks import Block, common_pattern, joined
from .lu import LU, RELATIVE_SIZE
from .null_space import NullSpace
from .ordering import Ordering
from .solver import LinearSolver, Outcome
from .system import Positions, System


class BlockSolver(Protocol):
    is_exact: bool

    def prepare(self, blocks: Sequence[Block], hard_to_smooth: Sequence[int]) -> None: ...

    def solve(self, b: Array, tolerance: float) -> tuple[Array, Outcome]:
        """A singular matrix may give NaN."""


class BlockFactor:
    """By LU."""

    is_exact = True

    def __init__(self, fields: Sequence[Array]) -> None:
        """Each field is given by the keys of its unknowns."""
        self._fields = fields
        self._ordered: tuple[Array, Ordering] | None = None
        self._factor: LU | None = None

    def prepare(self, blocks: Sequence[Block], hard_to_smooth: Sequence[int]) -> None:
        self._factor = None
        sizes = [len(keys) for keys in self._fields]
        matrix = joined([*blocks, *self._fill(blocks)], sizes).to_sparse()
        if self._ordered is None or not np.array_equal(self._ordered[0], matrix.indices):
            ordering = Ordering.of(matrix, np.concatenate(self._fields))
            _check_memory(RELATIVE_SIZE * ordering.bytes)
            self._ordered = matrix.indices, ordering
        self._factor = LU(matrix, self._ordered[1])

    def _fill(self, blocks: Sequence[Block]) -> list[Block]:
        """Zeros that give all fields on the same unknowns one pattern.

        Those of a node then lie in one front, where any of them can be the pivot.
        """
        zeros = []
        for first in {id(keys): k for k, keys in enumerate(self._fields)}.values():
            alike = [k for k, keys in enumerate(self._fields) if keys is self._fields[first]]
            whole = [each.matrix for each in blocks if each.row in alike and each.is_whole]
            pattern = common_pattern(whole)
            zeros += [Block(i, j, pattern, 0.0) for i in alike for j in alike]
        return zeros

    def solve(self, b: Array, tolerance: float) -> tuple[Array, Outcome]:
        assert self._factor is not None
        return self._factor.solve(b, np.empty(len(b))), Outcome("direct", 1, 0.0, [len(b)])


class BlockIteration:
    """By BiCGStab, with multigrid for all fields together, or with what the `spec` names."""

    is_exact = False

    def __init__(
        self, fields: Sequence[Array], order: int, smooths: bool, spec: SolverSpec
    ) -> None:
        """Unless Gauss-Seidel `smooths`, `auto` is ILU."""
        self._fields = fields
        self._order = order
        self._smooths = smooths
        self._spec = spec
        self._solver: LinearSolver | None = None

    def prepare(self, blocks: Sequence[Block], hard_to_smooth: Sequence[int]) -> None:
        self._solver = None
        matrix = joined(blocks, [len(keys) for keys in self._fields])
        system = System(
            matrix=matrix,
            positions=Positions(
                np.concatenate(self._fields),
                self._order,
                reach=2,
                fields=self._fields,
                hard_to_smooth=hard_to_smooth,
            ),
            null_space=NullSpace(Pieces(np.empty(0, np.uint32), 1), []),
            symmetric=False,
            positive=self._smooths,
            factorize_first=False,
        )
        self._solver = LinearSolver(system, self._spec)

    def solve(self, b: Array, tolerance: float) -> tuple[Array, Outcome]:
        assert self._solver is not None
        if not np.isfinite(b).all():
            return b * np.nan, Outcome("none", 0, np.nan, [])
        return self._solver.solve(b, tolerance)


def _check_memory(need: float) -> None:
    room = memory.available_bytes()
    if need > room:
        raise ComputationError(
            f"the factorization of the coupled species needs about {memory.size_text(need)} of "
            f"memory, and {memory.size_text(room)} is available. Use fewer cells."
        )
