"""Species that diffuse, flow and react, discrete in space: M·κ·dc/dt = M·R(c, t) − T(c, t).

κ are the capacities, R the rates of `kinetics`, and T is `transport`. Each region has its own, in a
`Compartment`.
"""

import functools
from collections.abc import Mapping
from typing import Any

import numpy as np

from cutfem_kernels.jit import Array

from ...config.names import at_time
from ...config.problem import SURFACE, Method, Problem, SolverSpec
from ...stepping.settling import settle
from ...stepping.stages import Equations
from ..diagnostics import norms
from ..diagnostics.fibres import check_mixes_fibres
from ..diagnostics.method_warnings import method_warnings, undamped_transport
from ..diagnostics.species_warnings import doubtful_species, missed_values, unresolved_fronts
from ..forms.data import SurfaceData
from ..forms.terms import Coefficient
from ..spaces.regions import Regions
from ..spaces.tessellation import Tessellation
from .algebraic import consistent_start
from .compartments import compartments_of
from .coupling import groups_of, potentials
from .dwarfed import dwarfed_species, dwarfed_warnings
from .dynamics import Dynamics
from .imbalance import mean_warnings
from .implicit import GroupSolvers
from .linear_theory import LinearTheory
from .steady import Steady, steady_state

Measurements = dict[str, dict[str, float | None]]
"""For each species its `mass`, `min`, `max`, `l2_error` and `h1_error`."""


class SpeciesSystem:
    def __init__(
        self, regions: Regions, data: SurfaceData, problem: Problem, method: Method
    ) -> None:
        self.regions = regions
        self._problem = problem
        self._equation = equation = problem.equation
        self.names = list(equation.species)
        self._groups = groups_of(equation)

        compartments, self._guess = compartments_of(regions, data, problem, method)
        self.dynamics = Dynamics(compartments, potentials(equation))
        self._theory = LinearTheory(equation, self.dynamics)
        self.operators = [each.transport.described(row) for each, row in self.dynamics.homes]
        """For each species, the one whose method a summary gives."""
        own = [movement.operator for movement in self.dynamics.movements]
        self.warnings = [text for each in own for text in method_warnings(each)]
        self.warnings += doubtful_species(equation, regions.surface.grid.dimension)

    @property
    def is_plain(self) -> bool:
        return all(group.is_plain for group in self._groups)

    @property
    def homes(self) -> dict[str, str]:
        """The region of each species."""
        return {name: each.region for name, each in self._equation.species.items()}

    def functions(self, state: Array) -> dict[str, Array]:
        return dict(zip(self.names, self.dynamics.layout.split(state), strict=True))

    def initial_state(self) -> Array:
        """Refuses formulas that are not finite at t = 0, and a problem that is ill-posed then."""
        equation = self._equation
        dynamics = self.dynamics
        state = self._guess
        if dynamics.algebraic.any():
            state = consistent_start(dynamics, equation, state, self._problem.solver)
        for each in dynamics.compartments:
            each.kinetics.check_at_start(each.rows.of(state))
        if fault := self._theory.fault(state, 0.0):
            raise equation.place.error(f"the problem is ill-posed at t = 0: {fault}")
        if dynamics.potentials:
            self.warnings += mean_warnings(dynamics, equation, state, 0.0)
        return state

    def equations(self) -> Equations:
        """For the time steps."""
        if not self.is_plain:
            self.warnings += self._unused_solver("species with coupled or changing transport")
        return self._equations(self._problem.solver)

    def _equations(self, spec: SolverSpec) -> Equations:
        theory = self._theory
        return Equations(
            dynamics=self.dynamics,
            solver=GroupSolvers(self.dynamics, self._groups, spec),
            fault=theory.fault if theory.changes else None,
            growth=None if self.is_plain else theory.uniform_growth,
        )

    def steady_state(self) -> Steady:
        for name, movement in zip(self.names, self.dynamics.movements, strict=True):
            check_mixes_fibres(self._equation, name, movement.operator.coefficients)
        start = self.initial_state()

        def settled(fastest: float, slowest: float) -> Array | None:
            return settle(self._equations(SolverSpec()), self.names, start, fastest, slowest)

        spec = self._problem.solver
        steady = steady_state(self.dynamics, self._theory, self._equation, start, spec, settled)
        dampings = self._theory.damping(steady.state)
        for operator, damping in zip(self.operators, dampings, strict=True):
            self.warnings += undamped_transport(operator.coefficients, damping)
        self.warnings += self._unused_solver("for a steady state, species")
        self.warnings += self.last_warnings(steady.state, 0.0)
        return steady

    def measure(self, state: Array, time: float) -> Measurements:
        """The range is that on Γ_h, or in the bulk. With no `exact`, errors are None."""
        found: Measurements = {}
        for k, (name, u) in enumerate(self.functions(state).items()):
            species = self._equation.species[name]
            compartment, _ = self.dynamics.homes[k]
            values = self.tessellation.values(self.regions.trace(species.region, u))
            if species.region != SURFACE:
                values = np.append(values, u[self.regions.bulks[species.region].within])
            found[name] = {
                "mass": float((compartment.integrals.of_basis * u).sum()),
                "min": float(values.min()),
                "max": float(values.max()),
                "l2_error": None,
                "h1_error": None,
            }
            if species.exact:
                data = compartment.nodes.data
                expr = at_time(species.exact.expr, time)
                if k in self.dynamics.potentials:
                    u = self._with_means(u, k, data.scalar(species.exact, expr))
                exact = data.with_gradient(species.exact, expr)
                (errors,) = norms.errors(compartment.nodes.space, [u], exact)
                found[name] |= {"l2_error": errors.l2, "h1_error": errors.h1}
        return found

    def last_warnings(self, state: Array, time: float) -> list[str]:
        """About the state that a computation ends with."""
        dynamics = self.dynamics
        found = mean_warnings(dynamics, self._equation, state, time) if dynamics.potentials else []
        found = [each for each in found if each not in self.warnings]
        if not self.is_plain:
            found += unresolved_fronts(dynamics, self.names, state)
        return found + missed_values(dynamics, self.names, state, time, self._guess)

    def size_warnings(self, state: Array, time: float, history: Mapping[str, Any]) -> list[str]:
        """For a run that has ended. The `history` has each species' `min` and `max` by frame."""
        sizes = np.abs([[history[name]["min"], history[name]["max"]] for name in self.names]).max(1)
        first, largest = sizes[:, 0], sizes.max(axis=1)
        dwarfed = dwarfed_species(self.dynamics, state, time, first, largest, time)
        return dwarfed_warnings(self.names, dwarfed, largest)

    @functools.cached_property
    def tessellation(self) -> Tessellation:
        return Tessellation.of(self.regions.surface)

    def _with_means(self, u: Array, species: int, wanted: Coefficient) -> Array:
        """A potential with the means of another function, on the pieces where they are free."""
        integrals = self.dynamics.homes[species][0].integrals
        shifts = integrals.means(wanted) - integrals.means_of_function(u)
        return u + integrals.space.pieces.spread(
            self.dynamics.movements[species].conserving * shifts
        )

    def _unused_solver(self, subject: str) -> list[str]:
        kind = self._problem.solver.kind
        if kind in ("auto", "direct") or self._equation.bulks:
            return []
        return [f"{subject} are always factorized, so solver.kind: {kind} is not used for them."]
