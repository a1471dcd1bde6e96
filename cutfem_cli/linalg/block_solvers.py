"""Solve with one matrix over several fields after another. Each replaces the one before."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Protocol

import numpy as np

from cutfem_kernels.jit import Array

from ..config.specs import SolverSpec
from ..geometry.pieces import Pieces
from ..runtime import memory
from ..runtime.errors import ComputationError
from .blocks import Block, common_pattern, joined
from .lu import LU, RELATIVE_SIZE
from .node_blocks import NodeBlocks
from .null_space import NullSpace
from .ordering import Ordering
from .solver import LinearSolver, Outcome
from .sparse import Sparse
from .system import Kept, Matrix, NearKernel, Positions, System


class BlockSolver(Protocol):
    is_exact: bool
    roughest: float
    """The residual that is worth reaching, where the matrix is itself a tenth off."""

    def prepare(self, blocks: Sequence[Block], hard_to_smooth: Sequence[int]) -> None: ...

    def solve(self, b: Array, tolerance: float) -> tuple[Array, Outcome]:
        """A singular matrix may give NaN."""


class BlockFactor:
    """Solves by an LU factorization of all blocks together."""

    is_exact = True
    roughest = 0.0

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


class _Iteration:
    is_exact = False
    roughest = 0.0
    _solver: LinearSolver | None = None

    def solve(self, b: Array, tolerance: float) -> tuple[Array, Outcome]:
        assert self._solver is not None
        if not np.isfinite(b).all():
            return b * np.nan, Outcome("none", 0, np.nan, [])
        return self._solver.solve(b, tolerance)


class NodeIteration(_Iteration):
    """By BiCGStab with multigrid, for fields that all have the same unknowns."""

    roughest = 0.1

    def __init__(
        self,
        count: int,
        positions: Positions,
        near_kernel: Callable[[], NearKernel] | None,
        spec: SolverSpec,
    ) -> None:
        """For so many fields. The `positions` and the `near_kernel` are those of one."""
        self._count = count
        self._positions = dataclasses.replace(positions, keys=np.repeat(positions.keys, count))
        self._near_kernel = None
        if near_kernel:
            weights = np.repeat(near_kernel().weights, count)
            self._near_kernel = functools.partial(NearKernel, weights, np.empty(0, int))
        self._spec = dataclasses.replace(spec, kind="auto")  # which factorizes if multigrid stalls
        self._pattern: Sparse | None = None

    def prepare(self, blocks: Sequence[Block], hard_to_smooth: Sequence[int]) -> None:
        self._solver = None
        known = [self._pattern] if self._pattern else []
        pattern = common_pattern([*known, *(each.matrix for each in blocks)]).to_sparse()
        if not self._pattern or pattern.entries > self._pattern.entries:
            self._pattern = pattern
            self._positions = dataclasses.replace(self._positions, kept=Kept())
        matrix = NodeBlocks.zeros(self._pattern, self._count)
        for each in blocks:
            matrix.add(each.row, each.column, each.matrix.to_sparse(), each.factors)
        system = _system(matrix, self._positions, smooths=True)
        system = dataclasses.replace(system, near_kernel=self._near_kernel)
        self._solver = LinearSolver(system, self._spec)

    def solve(self, b: Array, tolerance: float) -> tuple[Array, Outcome]:
        by_nodes = np.stack(np.split(b, self._count), axis=1).ravel()
        x, outcome = super().solve(by_nodes, tolerance)
        return x.reshape(-1, self._count).T.ravel(), outcome


class BlockIteration(_Iteration):
    """By BiCGStab for any fields, with multigrid or with what the `spec` names."""

    def __init__(
        self, fields: Sequence[Array], order: int, smooths: bool, spec: SolverSpec
    ) -> None:
        """Unless Gauss-Seidel `smooths`, `auto` is ILU."""
        self._fields = fields
        self._order = order
        self._smooths = smooths
        self._spec = spec

    def prepare(self, blocks: Sequence[Block], hard_to_smooth: Sequence[int]) -> None:
        self._solver = None
        matrix = joined(blocks, [len(keys) for keys in self._fields])
        keys = np.concatenate(self._fields)
        positions = Positions(
            keys, self._order, reach=2, fields=self._fields, hard_to_smooth=hard_to_smooth
        )
        self._solver = LinearSolver(_system(matrix, positions, self._smooths), self._spec)


def _system(matrix: Matrix, positions: Positions, smooths: bool) -> System:
    no_null_space = NullSpace(Pieces(np.empty(0, np.uint32), 1), [])
    return System(
        matrix, positions, no_null_space, symmetric=False, positive=smooths, factorize_first=False
    )


def _check_memory(need: float) -> None:
    room = memory.available_bytes()
    if need > room:
        raise ComputationError(
            f"the factorization of the coupled species needs about {memory.size_text(need)} of "
            f"memory, and {memory.size_text(room)} is available. Use fewer cells."
        )
