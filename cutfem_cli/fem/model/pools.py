"""The values of the pools, and what the rates' Jacobian gains through them.

A pool m is an integral of a formula in the species. It adds the term (∂G/∂m)·(∂m/∂c) to ∂G/∂c,
which is dense but has the rank 1. So it is never formed: a solver corrects for it by the formula of
Sherman, Morrison and Woodbury, at the cost of one more solve for each pool.
"""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from cutfem_kernels.jit import Array

from ...config.names import TIME
from ...config.specs import Pool
from ...equations.switches import has_switches
from ...equations.system import Equations
from ...formulas.calculus import derivatives
from ...formulas.graph import ZERO, Expr, substitute, variable, variables
from ...formulas.parser import Formula
from ...linalg import vectors
from ...runtime.lazy import lazy
from ..forms.nodes import OfState, StateView
from .compartment import Compartment
from .load_rule import LoadRule


class PoolValue:
    """One pool, as a function of a state and a time.

    It takes the rule of the rates in its region. So f − mean(f) changes no mass at all.
    """

    def __init__(
        self,
        pool: Pool,
        home: Compartment,
        view: StateView,
        is_integrated: bool,
        clipped: Callable[[Expr], Expr],
    ) -> None:
        """The `view` has the pools before this one."""
        self._home, self._view, self._is_integrated = home, view, is_integrated
        self._factor = 1 / home.integrals.of_basis.sum() if pool.is_mean else 1.0
        expr = home.region_data.averaged(pool.integrand, pool.formula)
        self._species = view.species_in(expr)
        self._pools = [name for name in view.pools if name in variables(expr)]
        slopes = self._slopes_of(expr)
        changing = {*view.uniform_in(expr), *self._species}
        self._is_linear = not (variables(*slopes) & changing or has_switches([expr], changing))
        self._at_zero = substitute(expr, dict.fromkeys(map(variable, self._species), ZERO))
        self._is_linear &= not variables(self._at_zero) & changing
        self._expr = expr if self._is_linear else clipped(expr)

    def __call__(self, state: Array, time: float) -> float:
        if not self._is_linear:
            return float(self._shares(state, time).sum())
        at_zero, *weights = self._linear_shares
        functions = (self._view.values(name, state) for name in self._species)
        return float(at_zero.sum()) + sum(map(vectors.dot, weights, functions))

    def gradient(self, state: Array, time: float, earlier: Mapping[str, Array]) -> Array:
        """∂m/∂c, as a state. `earlier` has those of the pools before it."""
        view = self._view
        rows = self._linear_shares[1:] if self._is_linear else self._slope_shares(state, time)
        rows = np.nan_to_num(rows, posinf=0.0, neginf=0.0)
        gradient = np.zeros(len(state))
        for name, row in zip([*self._species, *self._pools], rows, strict=True):
            if name in earlier:
                gradient += row.sum() * earlier[name]
            else:
                view.add(name, row, gradient)
        return gradient

    def _slopes_of(self, expr: Expr) -> list[Expr]:
        return [derivatives([expr], variable(name))[0] for name in [*self._species, *self._pools]]

    @lazy
    def _shares(self) -> OfState:
        return self._shares_of([self._expr])

    @lazy
    def _slope_shares(self) -> OfState:
        return self._shares_of(self._slopes_of(self._expr))

    @lazy
    def _linear_shares(self) -> Array:
        return self._shares_of([self._at_zero, *self._slopes_of(self._expr)])(np.empty(0), 0.0)

    def _shares_of(self, outputs: Sequence[Expr]) -> OfState:
        """(outputs, nodes): of the nodes in the pool, for each of these integrands."""
        home, factor = self._home, self._factor
        if self._is_integrated and variables(*outputs):
            loads = LoadRule(home, self._view).loads(outputs)
            return lambda state, time: factor * loads(state, time)
        values, weights = home.nodes.function(outputs, self._view), factor * home.integrals.of_basis
        return lambda state, time: values(state, time) * weights


def pool_values(
    equations: Equations,
    place_for: Callable[[str, Formula], tuple[Compartment, StateView]],
    clipped: Callable[[Expr], Expr],
) -> dict[str, PoolValue]:
    """The values of the pools that need no other species than those of these equations."""
    values: dict[str, PoolValue] = {}
    for name, pool in equations.equation.pools.items():
        species = variables(pool.integrand) - {*"xyz", TIME, *equations.fields, *values}
        if not species <= set(equations.species):
            continue
        groups = [group for group in equations.groups if species & set(group.species)]
        home, view = place_for(pool.region, dataclasses.replace(pool.formula, expr=pool.integrand))
        if not home.is_bulk:
            is_integrated = any(group.is_mixed for group in groups)
        else:
            is_integrated = bool(variables(pool.integrand) & {*"xyz", *equations.fields})
            is_integrated |= any(group.varies_in_space(pool.region) for group in groups)
        view = dataclasses.replace(view, pools=dict(values))
        values[name] = PoolValue(pool, home, view, is_integrated, clipped)
    return values


@dataclass(frozen=True)
class PoolSlopes:
    """Both are (pools, unknowns of a state)."""

    effects: Array
    """∂G/∂m"""
    gradients: Array
    """∂m/∂c"""


class PoolCorrection:
    """Turns solutions with a matrix A into those with A − a·(∂G/∂m)·(∂m/∂c)."""

    def __init__(self, slopes_at: Callable[[Array, float], PoolSlopes]) -> None:
        self._slopes_at = slopes_at
        self._a, self._state, self._time = 0.0, np.empty(0), 0.0
        self._solved: PoolSlopes | None = None
        """With A⁻¹·a times the effects."""

    def prepare(self, a: float, state: Array, time: float) -> None:
        """For a new A."""
        self._a, self._state, self._time = a, state, time
        self._solved = None

    def correct(self, x: Array, solve: Callable[[Array], int]) -> int:
        """In place. `solve` overwrites b with A⁻¹·b. Both return their iterations."""
        iterations = 0
        if self._solved is None:
            self._solved = self._slopes_at(self._state, self._time)
            for effect in self._solved.effects:
                effect *= self._a
                iterations += solve(effect) if effect.any() else 0
        responses, gradients = self._solved.effects, self._solved.gradients
        matrix = np.eye(len(responses)) - np.einsum("kn,jn->kj", gradients, responses)
        try:
            changes = np.linalg.solve(matrix, np.einsum("kn,n->k", gradients, x))
        except np.linalg.LinAlgError:  # as for any singular matrix, the caller sees no number
            changes = np.full(len(matrix), np.nan)
        x += np.einsum("k,kn->n", changes, responses)
        return iterations
