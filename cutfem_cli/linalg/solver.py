"""Choose a linear solver, run it, and check its answer."""

import dataclasses
import functools
import math
from dataclasses import dataclass

import numpy as np

from cutfem_kernels.jit import Array

from ..config.specs import SolverSpec
from ..runtime import progress
from ..runtime.errors import ComputationError, warn
from . import krylov, vectors
from .cholesky import NotPositiveDefinite
from .preconditioners import PRECONDITIONERS, SINGLE, FactorTooLarge, Preconditioner
from .system import System

_DIVERGED = 1e6  # a relative residual at which an iteration is given up
_NEARLY_EXACT = 3e-12  # the relative residual that a factor in single precision is iterated to
_ROUGHEST = 1e-3  # a relative residual that an outer iteration can still go on from
_TRUSTED = 1e-15  # of the true residual: below that, the running one is all rounding errors


@dataclass(frozen=True)
class Outcome:
    kind: str
    iterations: int
    residual: float
    """‖b − A·x‖/‖b‖, computed afresh unless an outer iteration wants only a digit or two."""
    levels: list[int]
    """The unknowns of each level of the preconditioner."""


class LinearSolver:
    """Keeps its preconditioner from one right-hand side to the next."""

    def __init__(self, system: System, spec: SolverSpec) -> None:
        self._system = system
        self._spec = spec
        self._kinds = _kinds_to_try(system, spec)
        self._preconditioner: Preconditioner | None = None
        self._is_inner = False
        self.is_rough = system.solved_roughly

    def solve(self, b: Array, tolerance: float | None = None) -> tuple[Array, Outcome]:
        """Raises ComputationError rather than return a wrong answer.

        An iteration that checks the answer by itself gives its own `tolerance`. That replaces the
        one of the spec, for later calls too.
        """
        self._is_inner = tolerance is not None
        if tolerance is not None:
            self._spec = dataclasses.replace(self._spec, tolerance=tolerance)
        size = float(max(b.max(), -b.min()))
        if size == 0:
            return np.zeros(len(b)), Outcome(_reported(self._kinds[0]), 0, 0.0, [len(b)])
        if not (math.isfinite(size) and self._matrix_is_finite):
            raise ComputationError("the system overflows double precision. Rescale the problem.")
        if 1e-50 < size < 1e50:
            return self._solve_with_any_kind(b)
        x, outcome = self._solve_with_any_kind(b / size)  # whose squares are within range
        return size * x, outcome

    @functools.cached_property
    def _matrix_is_finite(self) -> bool:
        """Judged by a sample of its entries."""
        data = self._system.matrix.data.reshape(-1)
        return bool(np.isfinite(data[:: len(data) // 100_000 | 1]).all())

    def _solve_with_any_kind(self, b: Array) -> tuple[Array, Outcome]:
        iterations = 0
        residual = 1.0
        while True:
            kind, *fallbacks = self._kinds
            self._preconditioner = self._preconditioner or self._prepare(kind)
            if self._preconditioner is not None:
                setting = self._system, self._spec, self._is_inner
                attempt = _Attempt(*setting, kind, self._preconditioner, b)
                attempt.run(patient=not fallbacks)
                iterations += attempt.iterations
                residual = attempt.residual
                if residual <= self._spec.tolerance or attempt.at_rounding_floor():
                    levels = self._preconditioner.levels
                    return attempt.x, Outcome(_reported(kind), iterations, residual, levels)
                del attempt  # its memory is needed for the next kind
            if not fallbacks:
                raise self._failure(iterations, residual)
            self._kinds = fallbacks
            self._preconditioner = None

    def _prepare(self, kind: str) -> Preconditioner | None:
        """None if this kind cannot serve the system."""
        try:
            return PRECONDITIONERS[kind](self._system)
        except NotPositiveDefinite:
            return None
        except FactorTooLarge as error:
            if self._spec.kind == "auto":
                return None
            raise ComputationError(f"{error} Use solver.kind: auto, or fewer cells.") from None

    def _failure(self, iterations: int, residual: float) -> ComputationError:
        spec = self._spec
        if spec.tolerance < 1e-12 and residual < 1e-10:
            advice = "Double precision cannot reach that: raise solver.tolerance."
        elif spec.max_iterations:
            advice = "Raise solver.max_iterations, or leave it out."
        elif spec.kind != "auto":
            advice = "Try solver.kind: auto, a stabilized method, or a larger solver.tolerance."
        else:
            advice = (
                "The problem may be nearly singular: check the reaction and the units, stabilize "
                "the method, raise solver.tolerance, or try solver.kind: direct."
            )
        return ComputationError(
            f"the {spec.kind} solver did not converge: the residual is {residual:.2e} after "
            f"{iterations} iterations, and the tolerance {spec.tolerance:g}. {advice}"
        )


def _reported(kind: str) -> str:
    return "direct" if kind == SINGLE else kind


def _kinds_to_try(system: System, spec: SolverSpec) -> list[str]:
    """An iteration comes last in any case, for a factor that does not fit in memory."""
    if spec.kind != "auto":
        return [spec.kind]
    smooths = system.positive or system.symmetric
    iteration = "multigrid" if smooths and not system.is_local else "ilu"
    if system.factorize_first and system.single_precision_first:
        return [SINGLE, "direct", iteration]
    if system.factorize_first or (system.symmetric and not system.positive):
        return ["direct", iteration]
    return [iteration, "direct", iteration]


class _Attempt:
    """One run of a Krylov method with one preconditioner, from x = 0."""

    def __init__(
        self,
        system: System,
        spec: SolverSpec,
        is_inner: bool,
        kind: str,
        preconditioner: Preconditioner,
        b: Array,
    ) -> None:
        self._is_inner = is_inner
        self.x = np.zeros(len(b))
        self.iterations = 0
        self.residual = 1.0
        self._system = system
        self._tolerance = spec.tolerance
        # Whoever factorizes expects nearly all digits, and high orders need them.
        self._aim = min(spec.tolerance, _NEARLY_EXACT) if kind == SINGLE else spec.tolerance
        self._kind = _reported(kind)
        self._preconditioner = preconditioner
        self._most_iterations = spec.max_iterations or _usual_limit(self._kind, len(b))
        self._b = b
        self._b_norm = vectors.norm(b)
        self._r = b.copy()
        self._digits_gained = 0.0

    def run(self, patient: bool) -> None:
        """Unless it is `patient`, it gives up where progress is slow."""
        if self._kind != "direct":
            self._iterate_with_restarts(patient)
            return
        self._refine()
        if self.residual > self._tolerance and self.iterations < self._most_iterations:
            refined = self.x.copy()
            before = self.residual
            self._iterate_with_restarts(patient)
            if not self.residual < before:
                self.x = refined
                self.residual = before

    def _refine(self) -> None:
        """x += (the factorization)⁻¹·r, for as long as that pays. Once is usually enough.

        Unlike a Krylov method, this is not led astray by a null space that is not known.
        """
        correction = np.empty_like(self.x)
        while True:
            before = self.residual
            self._precondition(self._r, correction)
            self.x += correction
            self.iterations += 1
            self._update_residual()
            if not self._worth_going_on(before):
                return

    def _iterate_with_restarts(self, patient: bool) -> None:
        """The running residual drifts from the true one, so it starts again from that.

        For the digit or two that an outer iteration may ask for, the drift does not count.
        """
        is_rough = self._is_inner and self._aim > _ROUGHEST
        with progress.task("solving", -math.log10(self._tolerance)) as advance:
            while True:
                before = self.residual
                running = self._iterate(patient, advance)
                if running is None or (is_rough and running <= self._aim):
                    self.residual = 1.0 if running is None else running
                    return
                self._update_residual()
                if not self._worth_going_on(before):
                    return

    def _worth_going_on(self, residual_before: float) -> bool:
        halved = self._aim < self.residual < 0.5 * residual_before
        return halved and self.iterations < self._most_iterations

    def _iterate(self, patient: bool, advance: progress.Advance) -> float | None:
        """Until the running residual is small. Returns that, or None if it gave up."""
        system = self._system
        method = krylov.conjugate_gradients if system.is_definite else krylov.bicgstab
        goal = max(self._aim, _TRUSTED * self.residual)
        running = self.residual
        for norm in method(system.matrix, self._precondition, self.x, self._r):
            self.iterations += 1
            running = norm / self._b_norm
            if not goal < running < _DIVERGED or self.iterations >= self._most_iterations:
                break
            digits = max(-math.log10(running), self._digits_gained)
            advance(digits - self._digits_gained)
            self._digits_gained = digits
            if not patient and self._stalled():
                return None
        return running

    def _stalled(self) -> bool:
        """Whether a factorization would be faster than going on.

        Healthy multigrid takes about three iterations a digit, times the elements' order. This
        allows seven, after a start of twelve. ILU takes more as the grid gets finer, and so does a
        factorization.
        """
        if self._kind == "ilu":
            allowed = 50 + math.sqrt(len(self.x)) * (0.4 + 0.15 * self._digits_gained)
            return self.iterations > allowed
        allowed = 12 + 7.2 * self._digits_gained
        return self.iterations > allowed * self._system.positions.subdivision

    def _precondition(self, r: Array, out: Array) -> None:
        """Rounding lets r drift into the null space, which the preconditioner would magnify."""
        self._preconditioner.apply(self._system.null_space.remove(r), out)

    def _update_residual(self) -> None:
        self._system.matrix.multiply(self.x, self._r)
        vectors.combine(1.0, self._b, -1.0, self._r)
        self.residual = vectors.norm(self._r) / self._b_norm

    def at_rounding_floor(self) -> bool:
        """A usual tolerance cannot be met where A·x is a tiny difference of large terms."""
        if self._is_inner:
            return self.residual < _ROUGHEST
        if self._tolerance < 1e-11 or not self.residual < 1e-5:
            return False
        terms = vectors.norm(self._system.matrix.diagonal() * self.x)
        if self.residual > 8 * np.finfo(float).eps * terms / self._b_norm:
            return False
        warn(f"rounding errors keep the residual above the tolerance {self._tolerance:g}.")
        return True


def _usual_limit(kind: str, unknowns: int) -> int:
    if kind == "direct":
        return 60
    if kind == "multigrid":
        return 2000
    return 2000 + 50 * math.isqrt(unknowns)
