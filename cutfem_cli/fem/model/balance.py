"""The equations of some species, as Newton's method sees them."""

from collections.abc import Sequence

import numpy as np

from cutfem_kernels.jit import Array

from ...config.problem import SolverSpec
from ...stepping.reactions import FASTEST, growth_outruns
from .dynamics import Dynamics
from .linear_theory import LinearTheory
from .linearized import Linearized
from .totals import Totals

# Relative residuals of an iterative solver
_FOR_A_STEP = 1e-6
_FOR_A_CORRECTION = 0.05
_IF_NEARLY_SINGULAR = 1e-10


class Balance:
    """A `newton.Balance`, with the other species held at a given state."""

    def __init__(
        self,
        dynamics: Dynamics,
        theory: LinearTheory | None,
        members: Sequence[int],
        held: Array,
        totals: Totals,
        spec: SolverSpec,
        is_linear: bool = False,
    ) -> None:
        self.fault: str | None = None
        """The last reason that a state was not allowed for."""
        self.layout = dynamics.layout.only(members)
        self.algebraic = dynamics.algebraic[list(members)]
        self.linearized = Linearized(dynamics, members, True, totals, spec)
        self.is_linear = is_linear
        self.has_immobile_species = any(
            each.operator.coefficients.diffusion.number == 0 and not is_algebraic
            for each, is_algebraic in zip(dynamics.movements, dynamics.algebraic, strict=True)
        )
        """Then the matrix of a long step may be nearly singular at every node."""
        self.most_iterations = 0
        """That the linear solver has taken."""
        self._dynamics = dynamics
        self._theory = theory
        self._members = list(members)
        self._are_all = len(members) == len(dynamics.layout)
        self._held = held
        self._tolerance = 0.5 * spec.tolerance if is_linear else _FOR_A_STEP
        self._step: float | None = None

    def whole(self, state: Array) -> Array:
        if self._are_all:
            return state
        whole = self._held.copy()
        self._dynamics.layout.put(whole, self._members, state)
        return whole

    def force(self, state: Array) -> Array:
        whole = self.whole(state)
        if not np.isfinite(state).all():
            return state * np.nan
        if self._theory and (fault := self._theory.fault(whole, 0.0)):
            self.fault = fault
            return state * np.nan
        force, _ = self._dynamics.force(whole, 0.0)
        return self.linearized.totals.balanced(self._dynamics.layout.take(force, self._members))

    def inertia(self, change: Array) -> Array:
        return self._dynamics.layout.take(self._dynamics.inertia(self.whole(change)), self._members)

    def linearize(self, state: Array, step: float, lagged: bool = False) -> None:
        if not (self.is_linear and step == self._step):
            self.linearized.prepare(step, self.whole(state), 0.0, lagged)
            self._step = step

    def solve(self, b: Array, roughly: bool = False) -> Array:
        tolerance = _FOR_A_CORRECTION if roughly else self._tolerance
        x = self.linearized.solve(
            b, _IF_NEARLY_SINGULAR if self.has_immobile_species else tolerance
        )
        self.most_iterations = max(self.most_iterations, self.linearized.outcomes[-1].iterations)
        return x

    def outruns(self, state: Array, step: float) -> bool:
        assert self._theory is not None
        whole = self.whole(state)
        if any(growth_outruns(each, step) for each in self._dynamics.jacobians(whole, 0.0)):
            return True
        return step * self._theory.uniform_growth(whole, 0.0) > FASTEST


def some_states(dynamics: Dynamics, state: Array) -> list[Array]:
    """This one, and random ones of very different sizes: enough to tell what the rates conserve."""
    random = np.random.default_rng(0)
    sizes = dynamics.layout.largest(state)
    sizes[sizes == 0] = 1.0
    others = (random.uniform(low, high, len(state)) for low, high in ((0.0, 2.0), (-1e3, 1e3)))
    return [state, *(dynamics.layout.scaled(each, sizes) for each in others)]
