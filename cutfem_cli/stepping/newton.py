"""Newton's method for G(c) = 0.

Its matrix is M·κ − a·∂G/∂c, that of one very long time step of the size a. So it changes no sum
that the equations conserve, where ∂G/∂c alone would be singular.
"""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from cutfem_kernels.jit import Array

from ..runtime import progress
from .model import ImplicitSolver, SemiDiscrete

_MOST_STEPS = 60
_MOST_HALVINGS = 60
_CONTRACTING = 0.5  # the next correction over this one, at most
_AT_ROUNDING = 1e-7  # of the scales: a correction this small that does not shrink is rounding

# Relative residuals of an iterative solver
FOR_A_STEP = 1e-6
_FOR_A_CORRECTION = 0.05


class SteadySolver(ImplicitSolver, Protocol):
    """It holds the conserved totals of a state at those of the start."""

    can_freeze: bool
    """Some diffusion depends on the species, and `prepare` can take it as given."""

    def balanced(self, residual: Array) -> Array:
        """The residual without what would change a conserved total."""


@dataclass(frozen=True)
class Root:
    state: Array
    residuals: list[Array]
    """(species,): the norms of G at the start, and after each step."""
    converged: bool
    errors: Array
    """(species,): the size of the last correction, which is about the distance from the root."""


@dataclass(frozen=True)
class _Trial:
    state: Array
    residual: Array
    correction: Array
    """The next Newton correction, with the same matrix."""
    contraction: float
    """The norm of the correction over that of the change."""
    size: float
    """The largest change of a species, relative to its scale."""
    error: float
    """The largest correction of a species, relative to its scale."""


class Newton:
    def __init__(
        self,
        model: SemiDiscrete,
        solver: SteadySolver,
        a: float,
        tolerance: float,
        time: float = 0.0,
    ) -> None:
        """`tolerance` is for the error of each species, relative to its scale."""
        self._model = model
        self._solver = solver
        self._a = a
        self._time = time
        self._tolerance = tolerance
        self._inner = 0.5 * tolerance if model.is_linear else FOR_A_STEP

    def root(self, start: Array, reach: Array | None = None) -> Root:
        """With a `reach` for each species, it gives up beyond that, or where a step is not sure.

        With none, it shortens such a step. The solver is left with a matrix from near the root.
        """
        with np.errstate(all="ignore"), progress.task("Newton", _MOST_STEPS) as advance:
            return self._search(start, reach, advance)

    def _search(self, start: Array, reach: Array | None, advance: progress.Advance) -> Root:
        model, layout = self._model, self._model.layout
        state, residual = start, self.residual(start)
        norms = [layout.norms(residual)]
        distances = np.zeros(len(layout))
        if not norms[0].any():
            self._prepare(state)
            return Root(state, norms, True, distances)
        while len(norms) <= _MOST_STEPS and np.isfinite(norms[-1]).all():
            advance(1)
            change = self._change(state, residual)
            distances = layout.largest(change)
            moved = state + change
            at_a_switch = model.stop_at_switches(state, moved, self._time, all_kinds=True)
            if reach is not None and not (layout.largest(moved - start) <= reach).all():
                break
            if at_a_switch:
                state, residual = moved, self.residual(moved)
            else:
                trial = self._try(state, change)
                if self._is_last(trial):
                    state = trial.state + trial.correction
                    norms.append(layout.norms(self.residual(state)))
                    is_finite = bool(np.isfinite(norms[-1]).all())
                    return Root(state, norms, is_finite, layout.largest(trial.correction))
                if self._is_sure(trial):
                    state, residual = trial.state, trial.residual
                elif reach is None and (careful := self._careful_step(state, residual, change)):
                    state, residual = careful
                else:
                    break
            norms.append(layout.norms(residual))
        return Root(state, norms, False, distances)

    def residual(self, state: Array) -> Array:
        """G as the solver sees it, or NaN where the equations are ill-posed."""
        if not np.isfinite(state).all() or self._model.fault(state, self._time):
            return state * np.nan
        return self._solver.balanced(self._model.residual(state, self._time)[0])

    def _prepare(self, state: Array, frozen: bool = False) -> None:
        self._solver.forget()
        self._solver.prepare(self._a, state, self._time, frozen)

    def _change(self, state: Array, residual: Array, frozen: bool = False) -> Array:
        self._prepare(state, frozen)
        change = self._a * residual
        self._solver.solve(change, list, state, self._inner)
        return change

    def _is_last(self, trial: _Trial) -> bool:
        if trial.contraction < _CONTRACTING:
            return trial.error <= self._tolerance
        return trial.size + trial.error <= _AT_ROUNDING

    def _is_sure(self, trial: _Trial) -> bool:
        """It contracts, or only algebraic species were left to move."""
        is_done = trial.error <= min(_AT_ROUNDING, _CONTRACTING * trial.size)
        return trial.contraction < _CONTRACTING or is_done

    def _careful_step(
        self, state: Array, residual: Array, change: Array
    ) -> tuple[Array, Array] | None:
        """A part of the step, which leaves a smaller correction: the new state and its residual.

        With a diffusion that depends on the species, such parts would take a front from the edge's
        values through one cell at a time. So the step is then one with that diffusion frozen.
        """
        if self._solver.can_freeze:
            moved = state + self._change(state, residual, frozen=True)
            if np.isfinite(new_residual := self.residual(moved)).all():
                return moved, new_residual
        for halvings in range(1, _MOST_HALVINGS):
            trial = self._try(state, change, 0.5**halvings)
            if trial.contraction < _CONTRACTING:
                return trial.state, trial.residual
        return None

    def _try(self, start: Array, change: Array, share: float = 1.0) -> _Trial:
        """For a `share` of the change, the correction is what that leaves beyond the rest of it."""
        model, layout = self._model, self._model.layout
        state = start + share * change
        residual = self.residual(state)
        correction = self._a * residual
        self._solver.solve(
            correction, list, state, _FOR_A_CORRECTION if share == 1 else self._inner
        )
        correction -= (1 - share) * change

        sizes = layout.largest(state)
        responses = model.responses(model.rate_jacobians(start, self._time), self._a, sizes)
        scales = model.scales.at_rest(sizes, responses)
        changes = share * layout.largest(change)
        leading = ~model.algebraic | model.algebraic.all() | (not changes[~model.algebraic].any())
        weights = leading / (scales + changes)  # algebraic species follow from the others
        length = share * np.linalg.norm(weights * layout.norms(change))
        return _Trial(
            state=state,
            residual=residual,
            correction=correction,
            contraction=float(
                np.linalg.norm(weights * layout.norms(correction)) / (length + 1e-300)
            ),
            size=float((changes / scales).max()),
            error=float((layout.largest(correction) / scales).max()),
        )
