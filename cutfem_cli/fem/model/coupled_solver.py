"""Solve with the one matrix M·κ − a·∂G/∂c of some species.

It is that of an implicit step of the size a. A very long step is one of Newton's method.
"""

import dataclasses
import itertools

import numpy as np

from cutfem_kernels.jit import Array

from ...config.specs import SolverSpec
from ...equations.system import Subsystem
from ...linalg.block_solvers import BlockFactor, BlockIteration, BlockSolver, NodeIteration
from ...linalg.blocks import Block
from ...linalg.solver import Outcome
from ...stepping.model import Jacobians, RateJacobian
from ..operators.systems import factorizes_coupled, for_coupled_multigrid
from .model import Model
from .pools import PoolCorrection
from .totals import conserved_totals, free_means

_POTENTIAL_SHIFT = 1e-7  # of the rate of diffusion over the length ℓ, which makes a matrix regular
_STIFF = 30.0  # a rate over all else in its row, from which Gauss-Seidel no longer smooths
_STALE = 10.0  # times the present stiffness. A matrix with more makes corrections look too small
_UNIT_STEP = 256.0  # units are powers of this, so that species of like sizes have the same
_LEAST_UNIT, _LEAST_UNIT_IN_SINGLE_PRECISION = 1e-100, 1e-30
_IF_NEARLY_SINGULAR = 1e-10  # the residual of an iteration


class CoupledSolver:
    """For one subsystem in a time step. It changes the totals as the right-hand side says."""

    def __init__(self, model: Model, subsystem: Subsystem, spec: SolverSpec) -> None:
        self.members = members = model.numbers_of(subsystem.names)
        self.holds_rates = subsystem.holds_rates
        self.lags = subsystem.changes
        self.outcome: Outcome | None = None
        """The last one, with the most iterations that any solve took."""
        self._model = model
        self._layout = model.layout.only(members)
        self._free_means = free_means(model, members)
        self._conserved = conserved_totals(model, members, with_rates=self.holds_rates)
        self._solver = _solver_for(model, members, spec, subsystem.changes)
        self._prepared: tuple[float, bool] | None = None
        self._units = self._sizes = np.ones(len(members))
        self._jacobians: list[RateJacobian] = []
        self._links: dict[tuple[int, int], Array] = {}

    def prepare(self, a: float, state: Array, time: float, frozen: bool = False) -> None:
        model, members = self._model, self.members
        sizes = model.scales.in_step(model.layout.largest(state), 0.0, 0.0)[members]
        units_hold = np.ptp(np.log(sizes) - np.log(self._sizes)) < 2 * np.log(_UNIT_STEP)
        if self._prepared == (a, frozen) and units_hold:
            return
        self._prepared = a, frozen
        self._sizes = sizes
        self._jacobians = model.rate_jacobians(state, time)
        self._links = self._links_at(self._jacobians)
        blocks = [
            dataclasses.replace(block, factors=-a * block.factors)
            for block in model.jacobian(state, time, members, self.holds_rates, frozen)
            if block.column in members
        ]
        for k in members:
            each = model.variables[k]
            shift = 0.0
            if each.name in model.equations.potentials:
                shift = a * _POTENTIAL_SHIFT * model.transport_rates[0][k, k]
            blocks.append(Block(k, k, each.mass, each.capacity + shift))
        self._units = units = self._natural_units(a, state, time)
        placed = []
        for block in blocks:
            i, j = members.index(block.row), members.index(block.column)
            factors = block.factors * (units[j] / units[i])
            placed.append(dataclasses.replace(block, row=i, column=j, factors=factors))
        self._solver.prepare(placed, () if self._solver.is_exact else self._hard_to_smooth(a))

    def forget(self) -> None:
        if self.lags:
            self._prepared = None

    def is_stale(self, jacobians: Jacobians) -> bool:
        if not (self.lags and self.holds_rates and self._prepared):
            return False
        a, _ = self._prepared
        for then, now in zip(self._jacobians, jacobians(), strict=True):
            if then.is_local and then.species[0] in self.members:
                inertia = 1 + a * self._model.transport_rates[0].diagonal()[then.species, None]
                before, present = a * np.abs(then.diagonal), a * np.abs(now.diagonal)
                if (before > _STALE * (inertia + present)).any():
                    return True
        return False

    def solve_for_members(self, b: Array, state: Array | None, tolerance: float) -> int:
        """Overwrite their part of b with the solution, and return the iterations."""
        layout = self._model.layout
        load = self._free_means.balanced(layout.take(b, self.members))
        if self.lags:
            tolerance = max(tolerance, self._solver.roughest)
        x, iterations = self._solve(load, tolerance)
        if state is not None:  # added in proportion to the species, so none appears from nothing
            shape = np.abs(layout.take(state, self.members) + x)
            self._conserved.adjust(x, self._conserved.of_load(load), shape)
        layout.put(b, self.members, x)
        return iterations

    def _solve(self, load: Array, tolerance: float) -> tuple[Array, int]:
        x, outcome = self._solver.solve(self._layout.scaled(load, 1 / self._units), tolerance)
        x = self._layout.scaled(x, self._units)
        self._clear_untouched(load, x)
        self._free_means.adjust(x, 0.0)  # the matrix hardly sees them
        most = max(outcome.iterations, self.outcome.iterations if self.outcome else 0)
        self.outcome = dataclasses.replace(outcome, iterations=most)
        return x, outcome.iterations

    def _clear_untouched(self, load: Array, x: Array) -> None:
        """Set x to zero where it is so exactly, since the solver's rounding errors would be seeds.

        That is where an equation has no load, and is coupled only to others like it.
        """
        model, members = self._model, self.members
        variables = [model.variables[k] for k in members]
        touched = {
            each.number: part != 0 if each.is_pointwise else part.any(keepdims=True)
            for each, part in zip(variables, self._layout.split(load), strict=True)
        }
        if all(each.all() for each in touched.values()):
            return
        for _, ((i, j), is_linked) in itertools.product(members, self._links.items()):
            if i in touched and j in touched and not touched[i].all():
                reached = is_linked & touched[j]
                is_pointwise = model.variables[i].is_pointwise
                touched[i] = touched[i] | (reached if is_pointwise else reached.any())
        for part, is_touched in zip(self._layout.split(x), touched.values(), strict=True):
            part *= is_touched

    def _links_at(self, jacobians: list[RateJacobian]) -> dict[tuple[int, int], Array]:
        """For pairs of variables, the places at which the first one's equation uses the second."""
        _, by_transport = self._model.transport_rates
        links = {(i, j): np.ones(1, bool) for i, j in np.argwhere(by_transport)}
        for each in jacobians:
            for i, j in np.argwhere(each.largest):
                places = each.matrix[i, j] != 0 if each.at_nodes else np.ones(1, bool)
                pair = each.species[i], each.species[j]
                links[pair] = links.get(pair, False) | places
        return {(i, j): places for (i, j), places in links.items() if i != j}

    def _natural_units(self, a: float, state: Array, time: float) -> Array:
        """(members,): about their sizes after a step. Pivots and residuals are judged in these."""
        model = self._model
        if len(self.members) == 1:
            return np.ones(1)
        strengths = model.couplings(self._jacobians) + model.transport_rates[0]
        own = strengths.diagonal().copy()
        np.fill_diagonal(strengths, 0.0)
        # How long each species gathers. One that nothing damps does so as long as any other.
        times = 1 / (np.where(own > 0, own, own[own > 0].min(initial=own.max())) + 1 / a)
        sizes = model.layout.largest(state)
        if not sizes.all():
            sizes += times * model.mean_rates(model.residual(state, time)[0])
        for _ in self.members:  # those that are nothing as yet take their sizes from the others
            sizes = np.where(sizes > 0, sizes, times * (strengths @ sizes))
        sizes = np.maximum(sizes, times * (strengths @ sizes) / _UNIT_STEP)[self.members]
        is_known = (sizes > 0) & np.isfinite(sizes)
        if not is_known.any():
            return np.ones(len(sizes))
        ratios = np.where(is_known, sizes, sizes[is_known].max()) / sizes[is_known].max()
        least = _LEAST_UNIT if self._solver.is_exact else _LEAST_UNIT_IN_SINGLE_PRECISION
        return _UNIT_STEP ** np.trunc(np.log(np.maximum(ratios, least)) / np.log(_UNIT_STEP))

    def _hard_to_smooth(self, a: float) -> list[int]:
        """The surface's species, if the rates of one outweigh all else in its rows.

        The matrix of an integrated rate is blind to what vanishes on Γ_h, and no coarse grid holds
        that. Rates at the nodes have the mass matrix, with its penalty.
        """
        model = self._model
        if all(each.at_nodes for each in model.reactions):
            return []
        on_surface = [k for k in self.members if not model.variables[k].compartment.is_bulk]
        others = ~model.algebraic + a * model.transport_rates[1].diagonal()
        is_stiff = a * model.couplings(self._jacobians).diagonal() > _STIFF * others
        return list(map(self.members.index, on_surface)) if is_stiff[on_surface].any() else []


class SteadySolver(CoupledSolver):
    """A `newton.SteadySolver`. The other species stand still, and so do the conserved totals."""

    is_exact = False

    def __init__(self, model: Model, subsystem: Subsystem, spec: SolverSpec, start: Array) -> None:
        super().__init__(model, subsystem, spec)
        equations = model.equations
        self.can_freeze = any(equations.in_transport[name] for name in subsystem.names)
        self.totals = self._conserved
        self._amounts = self.totals.of_state(model.layout.take(start, self.members))
        self._shares: Array | None = None
        """The stocks' shares in the rounding errors of a total's source: what each holds."""
        self.is_nearly_singular = any(
            equations.is_immobile(name) and not equations.species[name].is_algebraic
            for name in subsystem.names
        )
        """With an immobile species, the matrix of a long step may be so at every node."""
        self._pools = PoolCorrection(model.pool_slopes) if model.acting_pools else None

    def prepare(self, a: float, state: Array, time: float, frozen: bool = False) -> None:
        super().prepare(a, state, time, frozen)
        if self._pools:
            self._pools.prepare(a, state, time)
        if self.totals:
            self._shares = self.totals.shares_of_state(self._model.layout.take(state, self.members))

    def balanced(self, residual: Array) -> Array:
        layout = self._model.layout
        load = self._free_means.balanced(layout.take(residual, self.members))
        return self._placed(self.totals.balanced(load, self._shares), np.empty_like(residual))

    def solve(self, b: Array, jacobians: Jacobians, state: Array | None, tolerance: float) -> int:
        iterations = self._solve_sparse(b, state, tolerance)
        if self._pools:
            iterations += self._pools.correct(b, lambda v: self._solve_sparse(v, None, tolerance))
        return iterations

    def _solve_sparse(self, b: Array, state: Array | None, tolerance: float) -> int:
        layout = self._model.layout
        if self.is_nearly_singular:
            tolerance = min(tolerance, _IF_NEARLY_SINGULAR)
        x, iterations = self._solve(layout.take(self.balanced(b), self.members), tolerance)
        if state is None:
            self.totals.adjust(x, 0.0)
        else:
            own = layout.take(state, self.members)
            self.totals.adjust(x, self._amounts - self.totals.of_state(own), sizes=own)
        self._placed(x, b)
        return iterations

    def _placed(self, values: Array, whole: Array) -> Array:
        """The whole state, with these values for the members and zeros for the others."""
        whole[:] = 0.0
        self._model.layout.put(whole, self.members, values)
        return whole


def _solver_for(model: Model, members: list[int], spec: SolverSpec, changes: bool) -> BlockSolver:
    operators = [model.operators[k] for k in members]
    spaces = [operator.space for operator in operators]
    fields = [space.unknowns.keys for space in spaces]
    order, dimension = spaces[0].order, spaces[0].grid.dimension
    has_bulk = any(space.mesh.is_bulk or space is not spaces[0] for space in spaces)
    if factorizes_coupled(spec, has_bulk, sum(map(len, fields)), order, dimension, changes):
        return BlockFactor(fields)
    smooths = not any(operator.coefficients.convection_dominated for operator in operators)
    if has_bulk:
        return BlockIteration(fields, order, smooths, spec)
    if not smooths:
        return BlockFactor(fields)
    return NodeIteration(len(fields), *for_coupled_multigrid(operators[0]), spec)
