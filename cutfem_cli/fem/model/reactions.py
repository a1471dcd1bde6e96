"""The rates R of a coupled group in one compartment, and the rule that takes them at the nodes.

On the surface, the fluxes of the group's bulk species count as rates too.
"""

import abc
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from cutfem_kernels.jit import Array

from ...config.names import TIME
from ...equations.switches import Ramp, has_switches
from ...formulas.calculus import derivatives
from ...formulas.graph import ZERO, Expr, variable, variables
from ...formulas.parser import Formula
from ...linalg.blocks import Block
from ...runtime.lazy import lazy
from ...stepping.model import RateJacobian
from ..forms.nodes import OfState, StateView
from .compartment import Compartment, Variable

_AT_AN_END = 1e-6  # of a ramp's width: a smaller move is that of a species which rests at its end

LazyJacobian = Callable[[], RateJacobian | None]


@dataclass(frozen=True)
class Rate:
    variable: Variable
    expr: Expr
    formula: Formula
    """What it comes from, which messages quote."""


def slopes_of(rates: Sequence[Expr], species: Sequence[str]) -> list[Expr]:
    """∂R/∂c, row by row."""
    columns = [derivatives(rates, variable(name)) for name in species]
    return [entry for row in zip(*columns, strict=True) for entry in row]


def constant_matrix(entries: Sequence[Expr]) -> Array | None:
    """(species, species, 1), if all entries are numbers."""
    if any(entry.number is None for entry in entries):
        return None
    count = round(len(entries) ** 0.5)
    return np.reshape([entry.number for entry in entries], (count, count, 1))


class Reactions(abc.ABC):
    at_nodes: bool
    """Its rule: the rates are taken at the nodes and interpolated, and not integrated."""

    def __init__(self, compartment: Compartment, view: StateView, rates: Sequence[Rate]) -> None:
        self.compartment = compartment
        self.variables = [rate.variable for rate in rates]
        self._view = view
        self._rates = rates
        self._exprs = [rate.expr for rate in rates]
        self._slopes = slopes_of(self._exprs, [each.name for each in self.variables])
        self._constant_slopes = constant_matrix(self._slopes)
        self.is_coupled = any(slope is not ZERO for slope in self._slopes)
        """Some rate has a slope by some species."""
        self.uses_time = TIME in variables(*self._exprs)
        self.pools = [name for name in view.uniform_in(*self._exprs) if name in view.pools]

    @lazy
    def is_local(self) -> bool:
        """Whether a step deals with the rates node by node, and not in its matrix.

        Integrated rates go into the matrix, and so does the uniform decay of a species that
        diffuses.
        """
        first, *others = self.variables
        slopes = self._constant_slopes
        is_decay = not others and slopes is not None and slopes.item() < 0
        is_linear = not (self.pools or has_switches(self._exprs, [first.name]))
        return self.at_nodes and (first.is_pointwise or not (is_decay and is_linear))

    @abc.abstractmethod
    def add(self, state: Array, time: float, a: float, vector: Array) -> LazyJacobian:
        """Add a·R: `at_nodes` to a state, which M is yet to be applied to, and else to a load."""

    @abc.abstractmethod
    def slopes(self, state: Array, time: float) -> Array:
        """∂R/∂c: (species, species, places). One place may stand for all."""

    @abc.abstractmethod
    def blocks(self, state: Array, time: float) -> list[Block]:
        """The derivatives of the rates' load vectors by the species."""

    @abc.abstractmethod
    def _loads_of(self, exprs: Sequence[Expr]) -> OfState:
        """(species, nodes): those that other rates would have by this rule."""

    def add_pool_effect(self, pool: str, state: Array, time: float, vector: Array) -> None:
        """Add the derivative of the rates' load by this pool."""
        if pool in self.pools:
            loads = np.nan_to_num(self._pool_effects[pool](state, time), posinf=0.0, neginf=0.0)
            self._add_loads(1.0, loads, vector)

    @lazy
    def _pool_effects(self) -> dict[str, OfState]:
        return {k: self._loads_of(derivatives(self._exprs, variable(k))) for k in self.pools}

    def _add_loads(self, a: float, loads: Array, vector: Array) -> None:
        for each, load in zip(self.variables, loads, strict=True):
            self._view.add(each.name, a * load, vector)

    @abc.abstractmethod
    def check_at_start(self, state: Array) -> None:
        """Refuses a rate that is not finite."""

    def stop_at_switches(self, state: Array, proposed: Array, time: float, all_kinds: bool) -> bool:
        """As `SemiDiscrete.stop_at_switches`."""
        return False

    def jacobian(self, state: Array, time: float) -> RateJacobian | None:
        return self._over_capacity(self.slopes(state, time)) if self.is_coupled else None

    def _over_capacity(self, slopes: Array) -> RateJacobian:
        """The Jacobian of the rates over the capacities.

        For its growth, a bulk may take part as a whole that is well mixed, or hold its trace fixed.
        """
        capacities = self._capacities
        changing = [k for k, each in enumerate(self.variables) if each.capacity.any()]
        own = [k for k in changing if self._lives_here(self.variables[k])]
        return RateJacobian(
            species=[each.number for each in self.variables],
            matrix=slopes if (capacities == 1).all() else slopes / capacities[:, None],
            at_nodes=self.at_nodes,
            growing=[changing] if own == changing else [changing, own],
        )

    def _lives_here(self, each: Variable) -> bool:
        return each.compartment.name in self.compartment.site.names

    @lazy
    def _capacities(self) -> Array:
        """(species, places). That of a bulk is what it holds for a unit of the surface's area."""
        rows = []
        for each in self.variables:
            row = each.capacity if self.at_nodes else each.capacity.mean(keepdims=True)
            row = np.where(row > 0, row, 1.0)
            if not self._lives_here(each):
                row = row * each.integrals.areas.sum() / self.compartment.space.mesh.area
            rows.append(row)
        return np.stack(np.broadcast_arrays(*rows))

    def _pairs(self) -> list[tuple[int, int, Expr]]:
        """The rows and columns of ∂R/∂c that are not zero, each with its slope."""
        places = np.ndindex(len(self.variables), len(self.variables))
        return [(i, j, s) for (i, j), s in zip(places, self._slopes, strict=True) if s is not ZERO]


class NodalReactions(Reactions):
    at_nodes = True

    def __init__(
        self,
        compartment: Compartment,
        view: StateView,
        rates: Sequence[Rate],
        ramps: Sequence[Ramp],
    ) -> None:
        super().__init__(compartment, view, rates)
        nodes = compartment.nodes
        outputs = self._exprs + (self._slopes if self._constant_slopes is None else [])
        self._evaluate = nodes.function(outputs, view, slopes_from=len(rates))
        self._ramps: OfState | None = None
        if ramps:
            self._ramps = nodes.function([each for ramp in ramps for each in ramp], view)

    def add(self, state: Array, time: float, a: float, vector: Array) -> LazyJacobian:
        values, slopes = self._at(state, time)
        for each, row in zip(self.variables, values, strict=True):
            vector[each.part] += a * row
        return lambda: self._over_capacity(slopes) if self.is_coupled else None

    def _loads_of(self, exprs: Sequence[Expr]) -> OfState:
        evaluate, rows = self.compartment.nodes.function(exprs, self._view), self.variables
        return lambda state, time: np.array(
            [each.mass @ values for each, values in zip(rows, evaluate(state, time), strict=True)]
        )

    def _at(self, state: Array, time: float) -> tuple[Array, Array]:
        count = len(self.variables)
        out = self._evaluate(state, time)
        if self._constant_slopes is not None:
            return out, self._constant_slopes
        return out[:count], out[count:].reshape(count, count, -1)

    def slopes(self, state: Array, time: float) -> Array:
        return self._at(state, time)[1] if self._constant_slopes is None else self._constant_slopes

    def blocks(self, state: Array, time: float) -> list[Block]:
        slopes = self.slopes(state, time)
        rows = self.variables
        return [
            Block(rows[i].number, rows[j].number, rows[i].mass, slope.number or slopes[i, j])
            for i, j, slope in self._pairs()
        ]

    def stop_at_switches(self, state: Array, proposed: Array, time: float, all_kinds: bool) -> bool:
        if self._ramps is None:
            return False
        shape = -1, len(Ramp._fields), self.compartment.space.size
        position, width, feedback = np.moveaxis(self._ramps(state, time).reshape(shape), 1, 0)
        later, later_width, _ = np.moveaxis(self._ramps(proposed, time).reshape(shape), 1, 0)
        counts = feedback <= 0 if all_kinds else feedback < 0
        counts &= np.abs(later - position) > _AT_AN_END * width
        side = (position >= 0).astype(int) - (position < -width)
        later_side = (later >= 0).astype(int) - (later < -later_width)
        leaps = counts & (side * later_side < 0)
        if leaps.any():
            # The ramp's width is that at the threshold, which the first share comes close to.
            share = position / (position - later)
            middle = -0.5 * (width + share * (later_width - width))
            shares = np.where(leaps, (position - middle) / (position - later), 1.0).min(axis=0)
            for each in self.variables:
                part = each.part
                proposed[part] = state[part] + shares * (proposed[part] - state[part])
        return bool((counts & (side != later_side)).any())

    def check_at_start(self, state: Array) -> None:
        if not np.isfinite(self._at(state, 0.0)[0]).all():
            for rate in self._rates:
                self.compartment.nodes.of_state(rate.expr, rate.formula, self._view, state, 0.0)
