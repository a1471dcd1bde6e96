"""A problem's equations, and how its species depend on each other."""

import dataclasses
import functools
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from ..config.anatomy import BOX_SIDES
from ..config.names import TIME, UNKNOWN
from ..config.specs import (
    BoundaryEntry,
    Diffusion,
    Equation,
    Event,
    Pool,
    Species,
    SurfaceSpec,
    Tensor,
    entries_of,
    is_zero,
)
from ..formulas.calculus import derivatives
from ..formulas.graph import (
    MEASURED,
    ZERO,
    Expr,
    nodes_of_kind,
    remembered,
    split_sum,
    variable,
    variables,
)
from ..formulas.parser import Formula
from .switches import has_jumps, has_switches, time_switches


class Site(NamedTuple):
    """Where rates act together: in a bulk, on a part of the surfaces, or on a side of the box."""

    names: tuple[str, ...]
    """What it belongs to. Their rates act there, and the fluxes through them."""
    seen: frozenset[str]
    """The regions whose species have values there."""

    @classmethod
    def within(cls, region: str) -> "Site":
        return cls((region,), frozenset([region]))


@dataclass(frozen=True)
class Subsystem:
    """Species that have one matrix in a time step."""

    names: tuple[str, ...]
    is_plain: bool
    """It is one species on the surface, with fixed transport and a constant capacity above 0."""
    holds_rates: bool
    """Its matrix has the Jacobian of its rates, which is otherwise dealt with node by node."""
    changes: bool
    """Its matrix depends on the time or on the species."""


@dataclass(frozen=True, eq=False)
class Equations:
    """For each species c: κ·∂c/∂t + div(c·w) − div(Σ D_j·∇c_j) = rate.

    A stationary equation is one such species, the UNKNOWN.
    """

    equation: Equation
    """As the user wrote it, but with these species only."""
    boundary: tuple[BoundaryEntry, ...] = ()
    level_sets: Mapping[str, Expr | None] = field(default_factory=dict)
    """φ of each surface that is a formula. The sources for `exact` need its curvature."""
    fields: frozenset[str] = frozenset()
    is_stationary: bool = False
    """The `equation` has a reaction, a source and a density in place of rates and capacities."""
    events: tuple[Event, ...] = ()
    moves: bool = False
    """The surface moves, and with it any bulk."""
    speed: Formula | None = None
    """The surface's speed along its normal, if that is what moves it."""

    @classmethod
    def of(
        cls,
        equation: Equation,
        boundary: tuple[BoundaryEntry, ...] = (),
        level_sets: Mapping[str, Expr | None] | None = None,
        fields: Iterable[str] = (),
        events: tuple[Event, ...] = (),
        surface: SurfaceSpec | None = None,
    ) -> "Equations":
        is_stationary = not equation.species
        if is_stationary:
            no_rate = Formula(ZERO, "0", equation.place)
            unknown = Species(equation.place, equation.diffusion, no_rate, None, equation.exact)
            unknown = dataclasses.replace(unknown, region=equation.anatomy.surfaces[0])
            equation = dataclasses.replace(equation, species={UNKNOWN: unknown})
        motion = (surface.moves, surface.speed) if surface else (False, None)
        known = level_sets or {}, frozenset(fields)
        return cls(equation, boundary, *known, is_stationary, events, *motion)

    def in_region(self, region: str, is_held: bool) -> "Equations":
        """The stationary equation there. A volume has u = 0 on its surfaces if it `is_held`."""
        unknown = self.species[UNKNOWN]
        held = self.equation.anatomy.regions[region].sides if is_held else ()
        value = dict.fromkeys(held, Formula(ZERO, "0", unknown.place))
        return self._with({UNKNOWN: dataclasses.replace(unknown, region=region, value=value)})

    def _with(self, species: dict[str, Species]) -> "Equations":
        equation = dataclasses.replace(self.equation, species=species)
        return dataclasses.replace(self, equation=equation)

    @property
    def species(self) -> dict[str, Species]:
        return self.equation.species

    @property
    def bulks(self) -> tuple[str, ...]:
        return self.equation.bulks

    @property
    def is_mixed(self) -> bool:
        """Its species live in a bulk or on several surfaces, so no nodes have all of them."""
        return self.equation.is_mixed

    @property
    def changing(self) -> set[str]:
        """The variables that change during a run. In a stationary problem, t may be a field."""
        return set() if self.is_stationary else {TIME, *self.of_the_state}

    @property
    def of_the_state(self) -> set[str]:
        """The species, and the pools in their equations."""
        return {*self.species, *self.pools}

    @functools.cached_property
    def pools(self) -> dict[str, Pool]:
        """The pools that the rates and the fluxes use, directly or not."""
        used = self.through_pools(variables(*self._all_reactions))
        return {name: pool for name, pool in self.equation.pools.items() if name in used}

    def through_pools(self, names: set[str]) -> set[str]:
        """These variables, and all that the pools among them use."""
        names = set(names)
        for name, pool in reversed(self.equation.pools.items()):
            if name in names:
                names |= variables(pool.integrand)
        return names

    def pools_of(self, species: Iterable[str]) -> set[str]:
        """The pools that depend on one of these species."""
        return {name for name in self.pools if not self.through_pools({name}).isdisjoint(species)}

    @property
    def is_manufactured(self) -> bool:
        """Some source is made to suit an exact solution."""
        return not self.speed and any(species.exact for species in self.species.values())

    def reactions_of(self, name: str) -> list[tuple[Expr, str]]:
        """A species' rate and its fluxes that count as one, each with its region."""
        species = self.species[name]
        fluxes = [(k.expr, species.region_of_boundary(at)) for at, k in species.flux.items()]
        fluxes += [(each.expr, species.region) for each in self.edge_reactions_of(name)]
        return [(species.rate.expr, species.region), *dict.fromkeys(fluxes)]

    def is_a_reaction(self, flux: Formula | str | None) -> bool:
        """Whether this flux through the edge depends on the state, and so is no datum."""
        known = {*"xyz", TIME, *self.fields}
        return isinstance(flux, Formula) and not variables(flux.expr) <= known

    def edge_reactions_of(self, name: str) -> list[Formula]:
        fluxes = [entry.flux for entry in self.edge_entries_of(name)]
        return [each for each in fluxes if isinstance(each, Formula) and self.is_a_reaction(each)]

    @property
    def has_edge_reactions(self) -> bool:
        """Whether a flux through the edge depends on the state, or any passes the box."""
        through_box = any(set(each.flux) & set(BOX_SIDES) for each in self.species.values())
        return through_box or any(map(self.edge_reactions_of, self.species))

    def regions_in(self, *exprs: Expr) -> set[str]:
        """The regions of the species that these formulas name."""
        return {self.species[name].region for name in variables(*exprs) & set(self.species)}

    def formulas_at(self, site: Site, name: str) -> list[Formula]:
        """A species' rate or fluxes. Each acts only where all species that it names have values."""
        species = self.species[name]
        if self.equation.value_on(name, site.names):
            return []
        given = {species.region: species.rate, **species.flux}
        found = [given[each] for each in site.names if each in given]
        return [each for each in found if self.regions_in(each.expr) <= site.seen]

    def rates_at(self, site: Site) -> dict[str, Expr]:
        """The sum of the `formulas_at` a site, for each species that has values there.

        The species that live at the site come first.
        """
        names = [name for name, species in self.species.items() if species.region in site.seen]
        names.sort(key=lambda name: self.species[name].region not in site.names)
        return {k: sum((each.expr for each in self.formulas_at(site, k)), ZERO) for k in names}

    def transport_of(self, name: str) -> list[Diffusion]:
        """The diffusions in a species' equation, and the components of its velocity."""
        diffusions = self.equation.diffusions_of(name).values()
        return [*diffusions, *(self.equation.velocity_of(name) or ())]

    def edge_entries_of(self, name: str) -> list[BoundaryEntry]:
        return [each for each in self.boundary if each.species is None or name in each.species]

    def edge_data_of(self, name: str) -> list[Formula]:
        """The values and the fluxes that a species is given on the edge of its region."""
        data = [each for entry in self.edge_entries_of(name) for each in (entry.value, entry.flux)]
        data += self.species[name].value.values()
        return [each for each in data if isinstance(each, Formula) and not self.is_a_reaction(each)]

    def placed_edge_data(self, name: str) -> list[tuple[Formula, str]]:
        """The `edge_data_of` a species, each with the region that it is taken in."""
        species = self.species[name]
        places = {id(k): species.region_of_boundary(at) for at, k in species.value.items()}
        return [(each, places.get(id(each), species.region)) for each in self.edge_data_of(name)]

    def formulas(self) -> list[Diffusion]:
        """All formulas that may use the time, except for the initial values and the `speed`."""
        formulas: list[Diffusion] = []
        for name, species in self.species.items():
            formulas += filter(None, [species.rate, species.exact, *species.flux.values()])
            formulas += [*self.transport_of(name), *self.edge_data_of(name)]
            formulas += self.edge_reactions_of(name)
        pools = self.pools.values()
        return formulas + [dataclasses.replace(each.formula, expr=each.integrand) for each in pools]

    @functools.cached_property
    def in_transport(self) -> dict[str, set[str]]:
        """For each species, the `changing` variables that its diffusions and velocity use."""
        return {
            name: self.changing
            & variables(*(entry for each in self.transport_of(name) for entry in entries_of(each)))
            for name in self.species
        }

    @functools.cached_property
    def _transported_by(self) -> dict[str, set[str]]:
        return {
            name: (used | set(self.equation.diffusions_of(name))) - {TIME}
            for name, used in self.in_transport.items()
        }

    @functools.cached_property
    def depends_on(self) -> dict[str, set[str]]:
        """For each species, those that its equation uses."""
        return {
            name: (used | self.through_pools(self._in_reactions_of(name))) & set(self.species)
            for name, used in self._transported_by.items()
        }

    def _in_reactions_of(self, name: str) -> set[str]:
        return variables(*(rate for rate, _ in self.reactions_of(name)))

    def feeds_back(self, name: str) -> bool:
        """Whether a species acts on itself by way of others, or of a pool."""
        if self._in_reactions_of(name) & self.pools_of([name]):
            return True
        upstream = self.depends_on[name] - {name}
        for _ in self.species:
            upstream = upstream.union(*(self.depends_on[other] for other in upstream - {name}))
        return name in upstream

    @functools.cached_property
    def groups(self) -> "list[Equations]":
        """The coupled groups. Nothing in one depends on another, not even its method."""
        return [
            self._with({name: self.species[name] for name in names})
            for names in connected(list(self.species), self.depends_on)
        ]

    @functools.cached_property
    def subsystems(self) -> list[Subsystem]:
        """The subsystems of a coupled group. Transport ties species together, and rates may too.

        The rates cannot be split off a step's matrix if a capacity is zero or varies. Nor can they
        if the group is in several regions or `has_edge_reactions`, as they are then integrated.
        """
        names = list(self.species)
        capacities = [each.capacity.expr.number for each in self.species.values() if each.capacity]
        can_split = all(capacities) and not (self.is_mixed or self.has_edge_reactions)
        subsystems = []
        for members in connected(names, self._transported_by) if can_split else [names]:
            changes = any(self.in_transport[name] for name in members)
            is_plain = can_split and len(members) == 1 and not changes
            holds_rates = not is_plain and members == names
            if holds_rates:
                changes |= bool(self._in_jacobian(self._all_reactions) & self.changing)
            subsystems.append(Subsystem(tuple(members), is_plain, holds_rates, changes))
        return subsystems

    @property
    def is_plain(self) -> bool:
        """Whether all subsystems of this coupled group are plain."""
        return all(each.is_plain for each in self.subsystems)

    @property
    def _all_reactions(self) -> list[Expr]:
        return [rate for name in self.species for rate, _ in self.reactions_of(name)]

    def _in_jacobian(self, rates: list[Expr]) -> set[str]:
        """The variables that the Jacobian of these rates depends on. A switch counts too."""
        used = [(rate, name) for rate in rates for name in variables(rate) & set(self.species)]
        slopes = [derivatives([rate], variable(name))[0] for rate, name in used]
        return variables(*slopes) | {name for rate, name in used if has_switches([rate], [name])}

    @remembered
    def is_linear_at(self, site: Site) -> bool:
        """Whether the `rates_at` it are linear in the species, for any values of the pools."""
        return not self._in_jacobian(list(self.rates_at(site).values())) & set(self.species)

    @property
    def has_only_constant_slopes(self) -> bool:
        """Whether the Jacobian of all rates and fluxes is a matrix of numbers."""
        return not self._in_jacobian(self._all_reactions)

    def has_constant_slopes(self, region: str) -> bool:
        """Whether the Jacobian of the rates in this bulk is a matrix of numbers."""
        return not self._in_jacobian(list(self.rates_at(Site.within(region)).values()))

    @functools.cached_property
    def is_linear(self) -> bool:
        """Whether rates, fluxes and transport are linear in the species, and use no pool.

        With a pool, no sparse matrix has all terms.
        """
        in_transport = set().union(*self.in_transport.values())
        if self.pools:
            return False
        return (self._in_jacobian(self._all_reactions) | in_transport).isdisjoint(self.species)

    @functools.cached_property
    def jumping(self) -> list[str]:
        """The species whose rates jump as some species passes a threshold."""
        rates = {name: [rate for rate, _ in self.reactions_of(name)] for name in self.species}
        return [name for name in self.species if has_jumps(rates[name], self.of_the_state)]

    @property
    def has_smooth_rates(self) -> bool:
        """Whether no rate or flux jumps or bends as a species passes a threshold."""
        return not has_switches(self._all_reactions, self.of_the_state)

    @property
    def expressions(self) -> list[Expr]:
        """The scalar entries of all `formulas`."""
        return [entry for formula in self.formulas() for entry in entries_of(formula)]

    @property
    def _with_speed(self) -> list[Expr]:
        """The `expressions`, with the surface's `speed` and the integrands of its pools."""
        if self.speed is None:
            return self.expressions
        used = self.through_pools(variables(self.speed.expr))
        pools = [each.integrand for name, each in self.equation.pools.items() if name in used]
        return [*self.expressions, self.speed.expr, *pools]

    @functools.cached_property
    def uses_time(self) -> bool:
        return TIME in variables(*self.expressions) & self.changing

    @property
    def time_switches(self) -> Expr:
        """A function of t that jumps whenever a formula switches, and is otherwise constant."""
        return time_switches(self._with_speed)

    @property
    def corners(self) -> list[float]:
        """The times at which measured data bend or jump."""
        data = nodes_of_kind(self._with_speed, MEASURED)
        return sorted({time for node in data for time in node.value.times.tolist()})

    def varies_in_space(self, region: str) -> bool:
        """Whether a rate in this bulk has a term that names a species and varies in space."""
        names = set(self.equation.names_in(region))
        names |= set(self.pools)
        terms = [split_sum(rate, names)[0] for rate in self.rates_at(Site.within(region)).values()]
        return bool(variables(*terms) - {TIME, *names})

    @property
    def varying_bulks(self) -> list[str]:
        """The bulks whose matrices may vary in space.

        A bulk is left out if it has no flow, each diffusion is a number, and only sources vary.
        """

        def is_uniform(name: str) -> bool:
            diffusions = self.equation.diffusions_of(name).values()
            numbers = [None if isinstance(d, Tensor) else d.expr.number for d in diffusions]
            return None not in numbers and not self.equation.velocity_of(name)

        return [
            region
            for region in self.bulks
            if self.is_stationary
            or not all(map(is_uniform, self.equation.names_in(region)))
            or self.varies_in_space(region)
        ]

    @functools.cached_property
    def potentials(self) -> list[str]:
        """The algebraic species that only enter by their gradient, so that their mean is free."""
        used = self.through_pools(variables(*self._all_reactions))
        used = used.union(*self.in_transport.values())
        return [
            name
            for name, species in self.species.items()
            if species.is_algebraic and name not in used
            if not is_zero(species.diffusion) and not self.equation.velocity_of(name)
        ]

    def is_immobile(self, name: str) -> bool:
        """No flow moves this species, and no gradient of a species in its region."""
        diffusions = self.equation.diffusions_of(name)
        neighbours = self.equation.names_in(self.species[name].region)
        own = [diffusions[other] for other in neighbours if other in diffusions]
        return all(map(is_zero, own)) and not self.equation.velocity_of(name)


def connected(names: list[str], uses: Mapping[str, set[str]]) -> list[list[str]]:
    """The sets in which names use each other, directly or not. Each keeps the order of `names`."""
    sets: list[set[str]] = []
    for name in names:
        joined = {name} | uses[name]
        joined = joined.union(*(other for other in sets if other & joined))
        sets = [other for other in sets if not other & joined] + [joined]
    ordered = [[name for name in names if name in members] for members in sets]
    return sorted(ordered, key=lambda members: names.index(members[0]))
