"""The Model: a problem's equations on one mesh, as M·κ·dc/dt = G(c, t).

G is the sum of three kinds of terms: `reactions`, `sources`, and less the blocks of `transport`.
Every command builds a Model, for one unknown or many, on a surface, in a bulk or in motion.
"""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Collection, Sequence
from typing import TYPE_CHECKING

import numpy as np

from cutfem_kernels.jit import Array

from ...config.specs import Method
from ...equations.exact import stationary_source
from ...equations.system import Equations
from ...formulas.graph import Expr
from ...formulas.parser import Formula
from ...runtime.lazy import lazy
from ...stepping.layout import Layout
from ...stepping.model import Jacobians, RateJacobian, SemiDiscrete
from ...stepping.scales import Scales
from ..forms.nodes import StateView
from ..operators.operator import Operator
from ..operators.transport_block import TransportBlock
from . import starting
from .compartment import Compartment, Compartments, Variable
from .meetings import check_meetings, not_meeting
from .sources import SourceTerm
from .transport import TransportBuilder

if TYPE_CHECKING:  # a stationary equation needs none of these, and they are slow to import
    from ...linalg.blocks import Block
    from ...stepping.pulses import Watch
    from .behaviour import Behaviour
    from .linear_theory import LinearTheory
    from .pools import PoolSlopes, PoolValue
    from .reactions import LazyJacobian, Reactions


class Model(SemiDiscrete):
    def __init__(
        self,
        equations: Equations,
        compartments: Compartments,
        method: Method,
        start: Array | None = None,
        behaviour: Behaviour | None = None,
    ) -> None:
        """The `start` has the initial values, with guesses for the algebraic species. By default it
        is zero. A later surface of a motion has the `behaviour` of the first.
        """
        self.equations = equations
        self.compartments = dict(compartments)
        self.regions = next(iter(compartments.values())).regions
        self.surface = compartments[next(iter(self.regions.surfaces))]
        """The compartment of the first surface."""
        if len(self.regions.surfaces) > 1:
            check_meetings(equations, self.regions)
        grid = self.surface.space.grid
        self.method = method.on_grid(grid.h, grid.spacing)
        self.names = list(equations.species)
        homes = [compartments[species.region] for species in equations.species.values()]
        self.layout = Layout.of(home.space.size for home in homes)
        self.start = np.zeros(self.layout.size) if start is None else start
        self.algebraic = np.array([each.is_algebraic for each in equations.species.values()])
        self.is_linear = equations.is_linear
        self.behaviour = behaviour or self._analysed()
        self.scales = self.behaviour.scales if self.behaviour else Scales(1)
        self._pools: dict[str, PoolValue] = {}
        self.views = {name: self._view_from(each) for name, each in compartments.items()}
        self._pools = self._pool_values() if equations.equation.pools else {}
        self.views = {k: dataclasses.replace(v, pools=self._pools) for k, v in self.views.items()}

        self.transport: dict[tuple[int, int], TransportBlock] = {}
        """By the variable of the equation, and the one that it acts on."""
        shared: dict[object, TransportBlock] = {}
        for group in equations.groups:
            self._add_transport(group, shared)
        self.even_sources: Array | None = None
        """A load that balances the sources of the conserved totals, for a steady state."""
        self.variables = [self._variable(k) for k in range(len(self.names))]

    def _analysed(self) -> Behaviour | None:
        if self.equations.is_stationary:
            return None
        from .behaviour import Behaviour

        return Behaviour.of(self.equations, self.compartments, self.functions(self.start))

    def _view_from(self, home: Compartment) -> StateView:
        of_regions = dict(home.contact.traces) if home.contact else {}
        if not (home.contact or home.is_bulk):  # a surface that consists of several contacts
            for region in self.regions.adjacencies[home.name]:
                if trace := self.regions.trace(home.name, region):
                    of_regions[region] = trace.unknowns
        species = self.equations.species.items()
        traces = {name: of_regions[k.region] for name, k in species if k.region in of_regions}
        numbers = {name: k for k, name in enumerate(self.names)}
        return StateView(self.layout, numbers, traces, self.scales.typical, self._pools)

    def place_for(
        self, region: str, formula: Formula, *more: Expr
    ) -> tuple[Compartment, StateView]:
        """A region, or the part of a surface that has all species in a formula and in `more`."""
        home, name = self.compartments[region], region
        needed = self.equations.regions_in(formula.expr, *more)
        if not needed <= home.site.seen:
            contact = self.regions.where_all_touch(region, needed)
            if contact is None:
                whole = dataclasses.replace(formula, expr=sum(more, formula.expr))
                raise not_meeting(self.equations, whole, region)
            name = contact.name
            if name not in self.compartments:
                part = Compartment(name, self.regions, home.data, self.equations, contact)
                self.compartments[name], self.views[name] = part, self._view_from(part)
        return self.compartments[name], self.views[name]

    def _pool_values(self) -> dict[str, PoolValue]:
        from .pools import pool_values

        clipped = self.behaviour.clipped if self.behaviour else lambda expr: expr
        return pool_values(self.equations, self.place_for, clipped)

    def _add_transport(self, group: Equations, shared: dict[object, TransportBlock]) -> None:
        method = self.method if group.is_mixed else self.method.without_bulk or self.method
        first = next(iter(group.species))
        signs = self.behaviour and self.behaviour.signs[first]
        growth = self.behaviour.growths[first] if self.behaviour else 0.0
        clipped = signs.clipped if signs else lambda expr: expr
        for name in dict.fromkeys(each.region for each in group.species.values()):
            place = self.compartments[name], self.views[name]
            builder = TransportBuilder(group, *place, method, self.start, clipped, growth)
            for (row, column), block in builder.blocks(shared).items():
                self.transport[self.names.index(row), self.names.index(column)] = block

    def _variable(self, number: int) -> Variable:
        name = self.names[number]
        species = self.equations.species[name]
        compartment = self.compartments[species.region]
        is_alone = not self.group_of(name).is_mixed and self.equations.is_immobile(name)
        is_pointwise = is_alone and self.transport[number, number].is_empty
        capacity = starting.capacity(compartment, species)
        return Variable(
            name, number, self.layout.parts[number], compartment, capacity, is_pointwise
        )

    def group_of(self, name: str) -> Equations:
        return next(group for group in self.equations.groups if name in group.species)

    def numbers_of(self, names: Collection[str]) -> list[int]:
        return [k for k, name in enumerate(self.names) if name in names]

    def functions(self, state: Array) -> dict[str, Array]:
        return dict(zip(self.names, self.layout.split(state), strict=True))

    @property
    def operators(self) -> list[Operator]:
        """For each variable, that of its own diffusion and flow at t = 0."""
        return [self.transport[k, k].operator for k in range(len(self.names))]

    @lazy
    def _rate_terms(self) -> tuple[list[Reactions], list[SourceTerm]]:
        equations = self.equations
        if equations.is_stationary:  # its reaction is a part of its operator, and is fused with it
            return [], [SourceTerm(self.variables[0], stationary_source(equations), equations)]
        from .rules import terms_of_rates

        assert self.behaviour is not None
        variables = dict(zip(self.names, self.variables, strict=True))
        diffusions = {
            name: operator.coefficients.diffusion
            for name, operator in zip(self.names, self.operators, strict=True)
        }
        reactions, sources = [], []
        for group in equations.groups:
            signs = self.behaviour.signs[next(iter(group.species))]
            for name in self._sites_of(group):
                place = self.compartments[name], self.views[name]
                rates, loads = terms_of_rates(group, signs, *place, variables, diffusions)
                reactions += rates
                sources += loads
        return reactions, sources

    def _sites_of(self, group: Equations) -> list[str]:
        """The compartments in which its rates and fluxes act."""
        homes = {each.region for each in group.species.values()}
        if not group.is_mixed:
            return list(homes)
        contacts = self.regions.contacts.items()
        return [*group.bulks, *(name for name, each in contacts if homes & each.regions)]

    @property
    def reactions(self) -> list[Reactions]:
        return self._rate_terms[0]

    @property
    def sources(self) -> list[SourceTerm]:
        return self._rate_terms[1]

    # The mass, the residual and the Jacobian

    def apply_mass(self, change: Array) -> Array:
        return self._times_mass(self._times_capacity(change.copy()))

    def _times_capacity(self, state: Array) -> Array:
        """Multiply a state by κ, in place."""
        for each in self.variables:
            if (each.capacity != 1).any():
                state[each.part] *= each.capacity
        return state

    def _times_mass(self, state: Array) -> Array:
        out = np.empty(len(state))
        for each in self.variables:
            each.mass.multiply(state[each.part], out[each.part])
        return out

    def residual(
        self, state: Array, time: float, a: float = 1.0, lag: Array | None = None
    ) -> tuple[Array, Jacobians]:
        gains, jacobians = self.gains(state, time, a, lag)
        return self._less_transport(gains, state, time, a), jacobians

    def linear_residual(
        self, state: Array, time: float, a: float, lag: Array | None = None
    ) -> Array:
        reactions = [each for each in self.reactions if not each.is_local]
        return self._less_transport(self._gains(reactions, state, time, a, lag)[0], state, time, a)

    def local_rates(self, state: Array, time: float) -> tuple[Array, Jacobians]:
        rates = np.zeros(len(state))
        slopes = [each.add(state, time, 1.0, rates) for each in self.reactions if each.is_local]
        for each in self.variables:
            rates[each.part] /= each.capacity
        return rates, self._jacobians_from(slopes, state, time)

    def _less_transport(self, gains: Array, state: Array, time: float, a: float) -> Array:
        """Subtract a·A(c, t)·c from the gains, in place."""
        for (row, column), block in self.transport.items():
            if not block.is_empty:
                u = self._seen_from(row).values(self.names[column], state)
                gains[self.layout.parts[row]] -= a * block.times(u, state, time)
        return gains

    def _seen_from(self, row: int) -> StateView:
        return self.views[self.variables[row].compartment.name]

    def gains(
        self, state: Array, time: float, a: float = 1.0, lag: Array | None = None
    ) -> tuple[Array, Jacobians]:
        """The `residual` without transport, but with what the data on the edges let in."""
        return self._gains(self.reactions, state, time, a, lag)

    def _gains(
        self, reactions: Sequence[Reactions], state: Array, time: float, a: float, lag: Array | None
    ) -> tuple[Array, Jacobians]:
        densities = None if lag is None else self._times_capacity(lag)
        slopes = []
        for each in reactions:
            if each.at_nodes:
                densities = np.zeros(len(state)) if densities is None else densities
                slopes.append(each.add(state, time, a, densities))
        loads = np.zeros(len(state)) if densities is None else self._times_mass(densities)
        slopes += [each.add(state, time, a, loads) for each in reactions if not each.at_nodes]
        if self.even_sources is not None:
            loads += a * self.even_sources
        for source in self.sources:
            loads[source.variable.part] += a * source.load(time)
        for (row, _), block in self.transport.items():
            if block.has_load:
                loads[self.layout.parts[row]] += a * block.load(state, time)
        return loads, self._jacobians_from(slopes, state, time)

    def jacobian(
        self, state: Array, time: float, rows: Collection[int], with_rates: bool, frozen: bool
    ) -> list[Block]:
        """The blocks of ∂G/∂c for the equations of some variables.

        They leave out the `pool_slopes`, and if `frozen`, how the diffusions and the velocities
        depend on the species.
        """
        from ...linalg.blocks import Block

        blocks = []
        for (row, column), block in self.transport.items():
            if row not in rows or block.is_empty:
                continue
            matrices = [(column, matrix) for matrix in block.matrices(state, time)]
            view = self._seen_from(row)
            if not frozen:
                u = view.values(self.names[column], state)
                matrices += block.slopes(state, time, u).items()
            for k, matrix in matrices:
                blocks.append(Block(row, k, matrix, -1.0, None, view.traces.get(self.names[k])))
        if not with_rates:
            return blocks
        for each in self.reactions:
            if any(variable.number in rows for variable in each.variables):
                blocks += [block for block in each.blocks(state, time) if block.row in rows]
        return blocks

    @lazy
    def acting_pools(self) -> list[str]:
        """The pools through which a species acts on a rate."""
        of_species = self.equations.pools_of(self.names)
        return [
            k for k in self._pools if k in of_species and any(k in r.pools for r in self.reactions)
        ]

    def pool_slopes(self, state: Array, time: float) -> PoolSlopes:
        """Of the `acting_pools`."""
        from .pools import PoolSlopes

        gradients: dict[str, Array] = {}
        for name in self.equations.pools:
            gradients[name] = self._pools[name].gradient(state, time, gradients)
        effects = np.zeros((len(self.acting_pools), len(state)))
        for name, effect in zip(self.acting_pools, effects, strict=True):
            for each in self.reactions:
                each.add_pool_effect(name, state, time, effect)
        return PoolSlopes(effects, np.array([gradients[name] for name in self.acting_pools]))

    def _jacobians_from(
        self, slopes: Sequence[LazyJacobian], state: Array, time: float
    ) -> Jacobians:
        if self.acting_pools:
            slopes = [*slopes, functools.partial(self._through_pools, state, time)]
        return functools.cache(lambda: [found for each in slopes if (found := each())])

    def _through_pools(self, state: Array, time: float) -> RateJacobian:
        """How fast the species act on each other through the pools.

        It does not tell growth, which it could only together with the local slopes.
        """
        slopes = self.pool_slopes(state, time)
        starts = [part.start for part in self.layout.parts]
        effects = np.add.reduceat(slopes.effects, starts, axis=1)
        gradients = np.add.reduceat(slopes.gradients, starts, axis=1)
        amounts = self._mean_capacities * [each.load_of_one.sum() for each in self.variables]
        matrix = (effects / amounts).T @ gradients
        species = list(range(len(self.names)))
        return RateJacobian(species, matrix[:, :, None], at_nodes=False, growing=[], is_local=False)

    # What else the steppers ask

    @lazy
    def is_homogeneous(self) -> bool:
        has_data = any(each.has_load or each.changes for each in self.transport.values())
        return not (self.reactions or self.sources or has_data)

    @lazy
    def is_dissipative(self) -> bool:
        if not self.is_linear or any(len(group.species) > 1 for group in self.equations.groups):
            return False
        for each in self.variables:
            block = self.transport[each.number, each.number]
            has_changing_edge = block.has_load and self.group_of(each.name).uses_time
            is_symmetric = len(each.capacity) == 1 and block.operator.is_symmetric
            if block.changes or has_changing_edge or not (is_symmetric and each.capacity[0]):
                return False
            if not block.operator.has_plain_stabilization:
                return False
        if any(r.uses_time or (r.is_local and r.is_coupled) for r in self.reactions):
            return False
        grows = any(each.matrix.max() > 0 for each in self.rate_jacobians(self.start, 0.0))
        return not (grows or any(source.changes for source in self.sources))

    @lazy
    def has_local_rates(self) -> bool:
        is_plain = all(group.is_plain for group in self.equations.groups)
        return is_plain and self.equations.has_smooth_rates

    @lazy
    def watches(self) -> Sequence[Watch]:
        from .watches import watches_of

        assert self.behaviour is not None
        signs, places = self.behaviour.signs, (self.compartments, self.views)
        return [w for each in self.variables for w in watches_of(signs[each.name], each, *places)]

    @lazy
    def continued(self) -> Sequence[int]:
        signs = self.behaviour.signs if self.behaviour else {}
        names = [name for name in signs if name in signs[name].never_negative]
        return [k for k in self.numbers_of(names) if not self.algebraic[k]]

    @lazy
    def switching(self) -> Sequence[int]:
        return self.numbers_of(self.equations.jumping)

    def rate_jacobians(self, state: Array, time: float) -> list[RateJacobian]:
        slopes = [functools.partial(each.jacobian, state, time) for each in self.reactions]
        return self._jacobians_from(slopes, state, time)()

    def stop_at_switches(
        self, state: Array, proposed: Array, time: float, all_kinds: bool = False
    ) -> bool:
        stops = [each.stop_at_switches(state, proposed, time, all_kinds) for each in self.reactions]
        return any(stops)

    @lazy
    def _theory(self) -> LinearTheory:
        from .linear_theory import LinearTheory

        assert self.behaviour is not None
        return LinearTheory(self.behaviour, self.variables, self.views, self.transport)

    def fault(self, state: Array, time: float) -> str | None:
        return self._theory.fault(state, time)

    def wave_growth(self, state: Array, time: float, is_faint: bool) -> float:
        return self._theory.wave_growth(state, time, is_faint)

    def uniform_growth(self, state: Array) -> tuple[float, bool]:
        return self._theory.uniform_growth(state)

    @property
    def transport_rates(self) -> tuple[Array, Array]:
        changes = any(block.changes for block in self.transport.values())
        return self._transport_rates_now() if changes else self._fixed_transport_rates

    @lazy
    def _fixed_transport_rates(self) -> tuple[Array, Array]:
        return self._transport_rates_now()

    def _transport_rates_now(self) -> tuple[Array, Array]:
        over_domain, over_cell = np.zeros((2, len(self.names), len(self.names)))
        for (row, column), block in self.transport.items():
            space = self.variables[row].compartment.space
            diffusion, speed = np.divide(block.strengths, self._mean_capacities[row])
            radius, cell = space.mesh.radius, space.grid.spacing / space.order
            over_domain[row, column] = diffusion / radius**2 + speed / radius
            over_cell[row, column] = diffusion / cell**2 + speed / cell
        return over_domain, over_cell

    @lazy
    def _mean_capacities(self) -> Array:
        """(species,): the mean of each κ. An algebraic species counts with 1."""
        return np.array([each.capacity.mean() or 1.0 for each in self.variables])

    @lazy
    def mass_norms(self) -> Array:
        ones = np.concatenate([each.load_of_one for each in self.variables])
        return self._mean_capacities * self.layout.norms(ones)

    def mean_rates(self, residual: Array) -> Array:
        sizes = [np.abs(each.load_of_one).sum() for each in self.variables]
        sums = [np.abs(part).sum() for part in self.layout.split(residual)]
        return np.divide(sums, sizes * self._mean_capacities)

    def net_rates(self, residual: Array) -> Array:
        rates = []
        for k, each in enumerate(self.variables):
            means = each.integrals_of(residual[each.part]) / each.integrals.areas
            rates.append(np.abs(means * self.transport[k, k].conserving).max())
        return rates / self._mean_capacities
