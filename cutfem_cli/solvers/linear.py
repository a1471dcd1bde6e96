"""Choose a linear solver, run it, and check its answer."""

import functools
import math
from dataclasses import dataclass

import numpy as np

from cutfem_kernels.jit import Array

from ..config.problem import Method, SolverSpec
from ..fem.operator import Operator
from ..fem.space import Space
from ..fem.sparse import Sparse
from ..runtime import memory, progress
from ..runtime.errors import ComputationError, warn
from . import krylov
from .cholesky import Cholesky, NotPositiveDefinite
from .kernel import Kernel
from .lu import LU
from .multigrid import Multigrid
from .ordering import Ordering
from .smoother import inverse_diagonal

_DIRECT_UP_TO = (30_000, 50_000, 100_000, 1_500_000)  # unknowns, by order
_MOST_ITERATIONS = {"multigrid": 2000, "direct": 60}
_PATIENCE = 12
"""Multigrid iterations for each digit and order, before `auto` tries a factorization instead."""


@dataclass(frozen=True)
class System:
    """A matrix, and what solvers need to know about it."""

    matrix: Sparse
    space: Space
    method: Method
    kernel: Kernel | None
    symmetric: bool
    positive: bool
    """It is symmetric positive semidefinite, or close enough to that for smoothing to work."""
    faces: bool
    """It couples neighbouring elements."""

    @classmethod
    def of(
        cls, matrix: Sparse, operator: Operator, method: Method, with_mass: bool = False
    ) -> "System":
        """For A_h, or `with_mass` for a definite mass matrix plus a multiple of A_h."""
        kernel = [] if with_mass else operator.kernel(method)
        return cls(
            matrix,
            operator.space,
            method,
            kernel=Kernel(operator.space, kernel) if kernel else None,
            symmetric=operator.convection is None,
            positive=not operator.negative_reaction and not operator.transport_rules,
            faces=operator.transport_rules or (method.stabilization == "face" and bool(method.tau)),
        )


@dataclass(frozen=True)
class Outcome:
    kind: str
    iterations: int
    residual: float
    """‖b − A·x‖/‖b‖, computed afresh."""


def preferred_kind(method: Method, unknowns: float) -> str:
    """What `auto` tries first: the faster one in docs/performance.md."""
    if method.order == 1:
        return "direct" if unknowns <= _DIRECT_UP_TO[0] * (1 if method.tau else 4) else "multigrid"
    suits_multigrid = method.stabilization == "normal_gradient" and method.tau
    return (
        "multigrid" if suits_multigrid and unknowns > _DIRECT_UP_TO[method.order - 1] else "direct"
    )


class LinearSolver:
    """Keeps its preconditioner from one right-hand side to the next.

    A factorization is used as a preconditioner too, which repairs its rounding errors and shift.
    """

    def __init__(self, system: System, spec: SolverSpec, prefer: str | None = None) -> None:
        self._system, self._spec = system, spec
        self._kinds = [spec.kind]
        if spec.kind == "auto":
            first = prefer or preferred_kind(system.method, system.matrix.size)
            # Multigrid is last too, with all patience, for a factor that does not fit in memory.
            hopeful = ["multigrid"] if first == "multigrid" and system.positive else []
            self._kinds = [*hopeful, "direct", "multigrid"]
        self._precondition: krylov.Preconditioner | None = None

    def solve(self, b: Array) -> tuple[Array, Outcome]:
        """Raises ComputationError rather than return a wrong answer."""
        tolerance = self._spec.tolerance
        size = float(max(b.max(), -b.min()))
        if size == 0:
            return np.zeros(len(b)), Outcome(self._kinds[0], 0, 0.0)
        if not (math.isfinite(size) and math.isfinite(self._largest_entry)):
            raise ComputationError("the system overflows double precision. Rescale the problem.")
        scale = 1.0 if 1e-50 < size < 1e50 else size
        b = b if scale == 1 else b / scale
        iterations, residual = 0, 1.0
        while True:
            last = len(self._kinds) == 1
            if self._prepare():
                x, count, residual = self._iterate(b, tolerance, patient=last)
                iterations += count
                if residual <= tolerance or self._at_rounding_floor(x, b, residual, tolerance):
                    return x if scale == 1 else scale * x, Outcome(
                        self._kinds[0], iterations, residual
                    )
            if last:
                raise self._failure(iterations, residual, tolerance)
            self._kinds.pop(0)
            self._precondition = None

    @functools.cached_property
    def _largest_entry(self) -> float:
        data = self._system.matrix.data
        return float(np.abs(data[:: max(1, len(data) // 100_000)]).max())

    def _prepare(self) -> bool:
        if self._precondition is None:
            build = {"jacobi": self._jacobi, "multigrid": self._multigrid, "direct": self._direct}
            try:
                self._precondition = build[self._kinds[0]]()
            except NotPositiveDefinite:
                return False
        return self._precondition is not None

    def _jacobi(self) -> krylov.Preconditioner:
        inverse = inverse_diagonal(self._system.matrix)
        return lambda r, out: np.multiply(inverse, r, out=out)

    def _multigrid(self) -> krylov.Preconditioner:
        system, method = self._system, self._system.method
        second = method.stabilization != "normal_gradient" or not method.tau
        return Multigrid.of(
            system.matrix, system.space, system.faces, system.symmetric, second
        ).solve

    def _direct(self) -> krylov.Preconditioner | None:
        system = self._system
        ordering = Ordering.of(system.matrix, system.space.keys)
        definite = system.symmetric and system.positive
        need, room = ordering.bytes * (1 if definite else 4), memory.available_bytes()
        if need > room:
            if self._spec.kind == "auto":
                return None
            raise ComputationError(
                f"the direct solver needs about {memory.size_text(need)} of memory, and "
                f"{memory.size_text(room)} is available. Use solver.kind: auto, or fewer cells."
            )
        shift = 1e-13 if system.kernel or not system.method.tau else 0.0
        if definite:
            return Cholesky.regularized(system.matrix, ordering, shift).solve
        return LU(system.matrix, ordering, shift).solve

    def _apply(self, r: Array, out: Array) -> None:
        """Rounding lets r drift into the kernel, which the preconditioner would magnify."""
        assert self._precondition is not None
        self._precondition(self._system.kernel.remove(r) if self._system.kernel else r, out)

    def _iterate(self, b: Array, tolerance: float, patient: bool) -> tuple[Array, int, float]:
        """Restarts from the true residual for as long as that helps."""
        system, size = self._system, krylov.norm(b)
        iterate = (
            krylov.conjugate_gradients if system.symmetric and system.positive else krylov.bicgstab
        )
        x, r, count, residual = np.zeros(len(b)), b.copy(), 0, 1.0

        def true_residual() -> float:
            system.matrix.multiply(x, r)
            krylov.combine(1.0, b, -1.0, r)
            return krylov.norm(r) / size

        if self._kinds[0] == "direct":  # which is usually done at once
            self._apply(r, x)
            if (residual := true_residual()) <= tolerance:
                return x, 1, residual
            count = 1
        digits, shown = -math.log10(tolerance), 0.0
        limit = self._spec.max_iterations or _MOST_ITERATIONS.get(
            self._kinds[0], 2000 + 50 * math.isqrt(len(b))
        )
        with progress.task("solving", digits) as advance:
            while True:
                before = residual
                for running in iterate(system.matrix, self._apply, x, r):
                    count += 1
                    if not max(tolerance, 1e-15 * before) < running / size < 1e6 or count >= limit:
                        break
                    advance(gain := max(-math.log10(running / size) - shown, 0.0))
                    shown += gain
                    if not patient and count > _PATIENCE * system.space.order * (1 + 0.6 * shown):
                        return x, count, 1.0
                residual = true_residual()
                if not tolerance < residual < 0.5 * before or count >= limit:
                    return x, count, residual

    def _at_rounding_floor(self, x: Array, b: Array, residual: float, tolerance: float) -> bool:
        """A usual tolerance cannot be met where A·x is a tiny difference of large terms."""
        if tolerance < 1e-11 or not residual < 1e-5:
            return False
        terms = krylov.norm(self._system.matrix.diagonal() * x)
        floor = 8 * np.finfo(float).eps * terms / krylov.norm(b)
        if residual <= floor:
            warn(f"rounding errors keep the residual above the tolerance {tolerance:g}.")
        return bool(residual <= floor)

    def _failure(self, iterations: int, residual: float, tolerance: float) -> ComputationError:
        if tolerance < 1e-12 and residual < 1e-10:
            advice = "Double precision cannot reach that: raise solver.tolerance."
        elif self._spec.max_iterations:
            advice = "Raise solver.max_iterations, or leave it out."
        elif self._spec.kind != "auto":
            advice = "Try solver.kind: auto, a stabilized method, or a larger solver.tolerance."
        else:
            advice = (
                "The problem may be nearly singular: check the reaction, stabilize the method, "
                "or raise solver.tolerance."
            )
        return ComputationError(
            f"the {self._spec.kind} solver did not converge: the residual is {residual:.2e} after "
            f"{iterations} iterations, and the tolerance {tolerance:g}. {advice}"
        )
