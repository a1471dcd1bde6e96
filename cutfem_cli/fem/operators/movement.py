"""What one species' diffusion and flow move in one equation: a block of the matrix A(c, t).

The terms that do not change are assembled once.
"""

import dataclasses
from dataclasses import dataclass

import numpy as np

from cutfem_kernels.jit import Array

from ...linalg.shared_rows import SharedRows
from ...linalg.sparse import Sparse
from ..assembly.assembler import Assembler
from ..assembly.whole_cubes import completed
from ..forms.changing import ChangingDiffusion, ChangingVelocity
from ..forms.terms import Term
from .coefficients import Coefficients
from .operator import Operator


@dataclass(frozen=True)
class _Assembled:
    time: float
    state: Array
    """The species that the coefficients depend on."""
    operator: Operator
    matrix: Sparse


class Movement:
    def __init__(
        self,
        operator: Operator,
        diffusion: ChangingDiffusion | None,
        velocity: ChangingVelocity | None,
        once: Assembler,
        again: Assembler,
    ) -> None:
        """The `operator` is that of t = 0. The terms that change are assembled `again`."""
        self.operator = operator
        self._diffusion = diffusion
        self._velocity = velocity
        self._assembler = again
        self._species = sorted({k for each in (diffusion, velocity) if each for k in each.species})
        self._latest: _Assembled | None = None
        fixed, _ = self._terms(operator)
        coefficients = operator.coefficients
        self._is_blind_to_constants = not coefficients.convection and self.conserving.all()
        self.changes = bool(diffusion or velocity)
        self.fixed = [completed(operator.space, fixed, once.matrix(fixed))] if fixed else []
        """One matrix, or none."""

    @property
    def conserving(self) -> Array:
        """(pieces,): those where what passes the edge never depends on the species."""
        coefficients = self.operator.coefficients
        boundary = coefficients.boundary
        if self._velocity:
            return ~boundary.pieces_with_an_edge()
        if self._diffusion:
            return coefficients.conserving & ~boundary.pieces_with_values()
        return coefficients.conserving

    def matrices(self, state: Array, time: float) -> list[Sparse | SharedRows]:
        """Their sum is the block."""
        return [*self.fixed, self._assembled(state, time).matrix] if self.changes else self.fixed

    def times(self, u: Array, state: Array, time: float) -> Array:
        """(the block)·u. Where a constant gives zero, its rounding errors are kept out."""
        if self._is_blind_to_constants:
            u = u - u[0]
        first, *others = (matrix @ u for matrix in self.matrices(state, time))
        return sum(others, first)

    def add_load(self, state: Array, time: float, vector: Array) -> None:
        """Of the data on the edge."""
        operator = self._assembled(state, time).operator if self.changes else self.operator
        operator.coefficients.boundary.add_load(time, vector)

    def slopes(self, state: Array, time: float, u: Array) -> dict[int, Sparse]:
        """The derivative of (the block)·u − (the load) by each species, through the coefficients.

        The penalties that stabilize a flow are taken as fixed.
        """
        if not self._species:
            return {}
        operator = self._operator_at(state, time, with_slopes=True)
        _, terms = self._terms(operator)
        loads = [(term, given(time)) for term, given in operator.coefficients.boundary.loads]
        found = {k: self._assembler.slope_matrix(terms, u, loads, k) for k in self._species}
        return {k: matrix for k, matrix in found.items() if matrix is not None}

    def _terms(self, operator: Operator) -> tuple[list[Term], list[Term]]:
        """Those that are fixed, and those that change."""
        fixed: list[Term] = []
        changing: list[Term] = []
        (changing if self._diffusion else fixed).extend(operator.diffusion_terms())
        (changing if self._velocity else fixed).extend(operator.flow_terms())
        (changing if self._diffusion or self._velocity else fixed).extend(operator.penalty_terms())
        follows = self._diffusion and operator.tau_per_diffusion is not None
        (changing if follows else fixed).extend(operator.stabilization_terms())
        return fixed, changing

    def _assembled(self, state: Array, time: float) -> _Assembled:
        used = state[self._species]
        latest = self._latest
        if latest is None or latest.time != time or not np.array_equal(latest.state, used):
            operator = self._operator_at(state, time)
            _, terms = self._terms(operator)
            latest = self._latest = _Assembled(time, used, operator, self._assembler.matrix(terms))
        return latest

    def _operator_at(self, state: Array, time: float, with_slopes: bool = False) -> Operator:
        first = self.operator.coefficients
        diffusion = first.diffusion
        flow = first.convection.flow if first.convection else None
        if self._diffusion:
            diffusion = self._diffusion.at(state, time, with_slopes)
        if self._velocity:
            flow = self._velocity.at(state, time, with_slopes)
        now = Coefficients.of(first.integrals, first.boundary.conditions, diffusion, flow)
        return dataclasses.replace(self.operator, coefficients=now)
