"""The implicit stages of one time step, and the checks that every scheme makes of it.

A stage has the Jacobian M·κ − a·∂G/∂c, and is solved by an iteration on a matrix that is close to
that. Anderson mixing makes up for the difference. For a species with no capacity, it makes G zero.
"""

import math
from collections.abc import Callable

import numpy as np

from cutfem_kernels.jit import Array

from ..runtime.notices import Kind, Notice
from .anderson import Anderson
from .model import IllPosed, ImplicitSolver, Jacobians, SemiDiscrete, StepTooLong
from .pulses import Path
from .reactions import FASTEST, eigenvalues, growth_outruns, is_growing, largest_rate
from .scales import size_at_switches
from .scheme import Attempt

_MOST_ITERATIONS = 60
_DIVERGING = 10  # the growth of the change in one iteration
_PATIENCE = 6  # iterations on a matrix that lags, which cost about as much as a new one
_MOST_RENEWALS = 3  # of that matrix for slow convergence, in one stage
# Assumed for the first iteration, whose contraction is not known yet
_FIRST_CONTRACTION = 0.9
_FIRST_CONTRACTION_IF_LAGGING = 0.999  # an old matrix may hide most of the error
_ROUNDING = 1e-14  # a change of this share of a species is nothing else
_INNER = 1e-3  # the residual of an iterative solver, within the stage's own iteration
_LARGEST_RESIDUAL = 1e150  # whose squares do not overflow

_UNDERSHOOT = 0.003
"""Of its size: how much further below zero one step may take a species that is never negative."""

_SEED = 0.01
"""Of its largest value. Where a species is smaller, the step's error says nothing of its growth."""

_FAINT = 0.1
"""Of its size. Where waves grow, a species whose range is smaller is measured against that."""

ERROR_OF_GROWTH = {2: 0.04, 4: 0.004}
"""A step of the order p in which a species grows by exp(z) errs by about this times z^(p + 1)."""


class Stages:
    """Solves the stages of one step. They share the matrix M·κ − a·∂G/∂c.

    Each method raises StepTooLong.
    """

    def __init__(
        self,
        model: SemiDiscrete,
        solver: ImplicitSolver,
        a: float,
        attempt: Attempt,
        growth: float | None = None,
    ) -> None:
        """`growth` is the rate of the fastest mode that grows, if that is known."""
        self._growth = growth
        self.iterations = 0
        """Of the linear solver, for all species and stages."""
        self._model = model
        self._layout = model.layout
        self._solver = solver
        self._a = a
        self._attempt = attempt
        self._jacobians: Jacobians = list
        self._faint_start: Array | None = None
        """The start, if it is nearly uniform and waves grow on it."""

    def prepare(self, start: Array, time: float, jacobians: Jacobians) -> None:
        """The `jacobians` are those at the `start`."""
        self._jacobians = jacobians
        self._check_growth(jacobians, start)
        growth = self._growth
        if growth is None:
            ranges, sizes = self._layout.ranges(start), self._layout.largest(start)
            is_faint = bool(((ranges > 10 * _ROUNDING * sizes) & (ranges < _FAINT * sizes)).any())
            growth = self._model.wave_growth(start, time, is_faint)
            self._faint_start = start if is_faint and growth else None
        if self._a * growth > FASTEST:
            raise StepTooLong("the growth outruns the step")
        self._solver.prepare(self._a, start, time)

    @property
    def are_stiff(self) -> bool:
        """Stiff rates would make an extrapolated guess wild."""
        return any(
            self._a * np.sqrt((each.largest * each.largest.T).max()) > 1
            for each in self._jacobians()
        )

    def solve(self, guess: Array, base: Array, known: Array | None, time: float) -> Array:
        """Solve M·κ·(c − base) = a·G(c, time) + known."""

        def correct(state: Array) -> tuple[Array, Jacobians]:
            lag = None if state is base else base - state
            residual, jacobians = self.residual(state, time, lag)
            if known is not None:
                residual += known
            return self.correction(residual, jacobians, state), jacobians

        if self._solver.is_exact:
            change, jacobians = correct(guess)
            change += guess
            self._check_growth(jacobians, change)
            return change
        state = guess
        for _ in range(_MOST_RENEWALS if self._solver.lags else 0):
            state, converged = self._iterate(correct, state, time, _PATIENCE)
            if converged:
                return state
            self._renew(state, time)
        state, converged = self._iterate(correct, state, time, _MOST_ITERATIONS)
        if not converged:
            raise StepTooLong("the iteration for a step does not converge")
        return state

    def _iterate(
        self,
        correct: Callable[[Array], tuple[Array, Jacobians]],
        state: Array,
        time: float,
        most: int,
    ) -> tuple[Array, bool]:
        """The solution and True, or else the best iterate and False."""
        mixer = Anderson()
        scales = previous_size = None
        best = state, math.inf
        births = len(self._layout)  # each iteration may give rise to a species that was nothing
        for _ in range(most):
            change, jacobians = correct(state)
            proposed = state + change
            if self._model.stop_at_switches(state, proposed, time):
                self._renew(proposed, time)
                state, best = proposed, (proposed, math.inf)
                mixer = Anderson()
                scales = previous_size = None
                continue
            if scales is not None and births and self._has_outgrown(proposed, scales):
                births -= 1
                mixer, best = Anderson(), (state, math.inf)
                scales = previous_size = None
            if scales is None:
                scales = self._scales(state, proposed)
            size = float((self._largest(change, proposed) / scales).max())
            assumed = _FIRST_CONTRACTION_IF_LAGGING if self._solver.lags else _FIRST_CONTRACTION
            contraction = assumed if previous_size is None else size / previous_size
            if self._converged(size, contraction):
                self._check_growth(jacobians, proposed)
                return proposed, not self._solver.is_stale(jacobians)
            if not contraction <= _DIVERGING:
                break
            if size < best[1]:
                best = state, size
            state = mixer.next(proposed, self._layout.scaled(change, 1 / scales))
            previous_size = size
        return best[0], False

    def _has_outgrown(self, state: Array, scales: Array) -> bool:
        return bool((self._layout.largest(state) > _DIVERGING * scales).any())

    def _renew(self, state: Array, time: float) -> None:
        self._solver.forget()
        self._solver.prepare(self._a, state, time)

    def _converged(self, change: float, contraction: float) -> bool:
        """The error that is left is the sum of all further changes, a geometric series."""
        if change <= _ROUNDING:
            return True
        if not contraction < 1:
            return False
        return change * max(contraction / (1 - contraction), 0.01) <= self._attempt.stage_tolerance

    def residual(
        self, state: Array, time: float, lag: Array | None = None
    ) -> tuple[Array, Jacobians]:
        """a·G + M·κ·lag"""
        residual, jacobians = self._model.residual(state, time, self._a, lag)
        if not self._model.is_homogeneous and not np.isfinite(residual).all():
            self._check_well_posed(state, time)
            raise StepTooLong("a rate is NaN or Inf")
        return residual, jacobians

    def correction(
        self,
        residual: Array,
        jacobians: Jacobians | None = None,
        state: Array | None = None,
        tolerance: float = _INNER,
    ) -> Array:
        """Overwrite the residual with Newton's correction, by default for the start's Jacobian."""
        if not max(residual.max(), -residual.min()) < _LARGEST_RESIDUAL:
            raise StepTooLong("the values overflow")
        self.iterations += self._solver.solve(
            residual, jacobians or self._jacobians, state, tolerance
        )
        return residual

    def check(self, path: Path) -> None:
        """Refuse a step that ends where the equations are ill-posed, or leaps over anything."""
        model = self._model
        start, end = path.states[0], path.states[-1]
        self._check_well_posed(end, path.end)
        if not (model.watches or model.continued):
            return
        scales = self._scales(start, end)
        missed = np.zeros(len(scales))
        for watch in model.watches:
            missed[watch.species] += watch.missed(
                path, scales[watch.species], self._attempt.tolerance, self._attempt.is_part
            )
        if missed.any():
            model.scales.expect(missed)
            raise StepTooLong("a formula changes too abruptly")
        if not self._attempt.is_controlled:
            self._check_undershoot(start, end, scales)

    def _check_undershoot(self, start: Array, end: Array, scales: Array) -> None:
        """A step that is longer than a species lasts may overshoot zero, and stay there."""
        model = self._model
        is_brief = self._attempt.size * model.couplings(self._jacobians()).diagonal() > 1
        for k in model.continued:
            part = self._layout.parts[k]
            if (
                is_brief[k]
                and end[part].min() < min(start[part].min(), 0) - _UNDERSHOOT * scales[k]
            ):
                raise StepTooLong(f"{model.names[k]} falls below zero")

    def error(self, sizes: Array, start: Array, end: Array, order: int = 2) -> float:
        """The largest of a step's errors, each over its species' scale. `sizes` has the errors."""
        counted = np.where(self._model.algebraic, 0.0, sizes)  # those follow from the others
        of_seeds = ERROR_OF_GROWTH[order] * self._growth_of_seeds(start, end) ** (order + 1)
        error = max(float((counted / self._scales(start, end)).max()), of_seeds)
        if error > self._attempt.tolerance:
            self._model.scales.expect(self._layout.largest(end))
        return error

    def sizes_of(self, error: Array, end: Array) -> Array:
        """(species,): how large the error of a step to this end counts."""
        sizes = self._largest(error, end)
        for k in self._model.switching:
            own = error[self._layout.parts[k]]
            sizes[k] *= size_at_switches(own) / (np.abs(own).max() or 1.0)
        return sizes

    def _largest(self, error: Array, end: Array) -> Array:
        """(species,): the largest errors. A faint wave's counts as it will once that has grown.

        No wave is followed below the solver's own errors, which go by the change, or by rounding.
        """
        layout, start = self._layout, self._faint_start
        if start is None:
            return layout.largest(error)
        sizes = layout.largest(start, end)
        waves = np.maximum(layout.ranges(start), layout.ranges(end)) / _FAINT
        waves += layout.largest(end - start) + sizes * _ROUNDING / self._attempt.stage_tolerance
        return np.fmax(layout.largest(error), layout.ranges(error) / 2 * sizes / waves)

    def notices(self, start: Array) -> tuple[str, ...]:
        """Warnings of species that grow again after fading below what the tolerance controls."""
        model, scales = self._model, self._model.scales
        lost = scales.is_lost(slice(None), self._layout.largest(start)) & (scales.given == 0)
        if not lost.any():
            return ()
        notices = []
        for each in self._jacobians():
            (rows,) = np.nonzero(lost[each.species] & ~model.algebraic[each.species])
            if len(rows) and largest_rate(eigenvalues(each.matrix[rows][:, rows]), is_growing):
                names = " and ".join(model.names[each.species[row]] for row in rows)
                text = (
                    f"{names} had faded to below what the tolerance controls, and then the rates "
                    "turned to growth. What grows back may be all wrong in size and timing."
                )
                notices.append(Notice(Kind.AMPLIFIED, text))
        return tuple(notices)

    def _growth_of_seeds(self, start: Array, end: Array) -> float:
        """The largest exponent at nodes where a species is too small to count, but may yet grow."""
        scales = self._model.scales
        if not scales.self_growing.any():
            return 0.0
        fastest = 0.0
        for each in self._jacobians():
            for k, slopes in zip(each.species, each.diagonal, strict=True):
                if each.at_nodes and scales.self_growing[k] and not scales.given[k]:
                    before, after = start[self._layout.parts[k]], end[self._layout.parts[k]]
                    sizes = np.abs(before)
                    is_seed = (sizes < _SEED * sizes.max()) & ~scales.is_lost(k, before)
                    is_seed &= sizes > 0
                    seen = np.abs(np.log(np.abs(after[is_seed] / before[is_seed])))
                    of_rate = self._attempt.size * np.broadcast_to(slopes, sizes.shape)[is_seed]
                    fastest = np.fmin(seen, np.abs(of_rate)).max(initial=fastest)
        return float(fastest)

    def _check_well_posed(self, state: Array, time: float) -> None:
        if fault := self._model.fault(state, time):
            raise IllPosed(fault)

    def _check_growth(self, jacobians: Jacobians, state: Array) -> None:
        if self._growth is not None or not jacobians():
            return
        present = self._layout.largest(state) > 0
        parts = (part for each in jacobians() for part in each.for_growth(present))
        if any(growth_outruns(part, self._a) for part in parts):
            raise StepTooLong("the growth outruns the step")

    def _scales(self, before: Array, after: Array) -> Array:
        """(species,): what errors are measured against."""
        sizes = self._layout.largest(before, after)
        responses = self._model.responses(self._jacobians(), self._a, sizes)
        return self._model.scales.in_step(sizes, responses, self._attempt.size)
