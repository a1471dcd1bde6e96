"""Species that diffuse, flow and react, discrete in space: M·κ·dc/dt = M·R(c, t) − T(c, t).

κ are the capacities, R the rates of `kinetics`, and T is `transport`.
"""

import functools

import numpy as np

from cutfem_kernels.jit import Array

from ..config.problem import Method, Problem, SolverSpec
from ..linalg.sparse import Sparse
from ..stepping.settling import settle
from ..stepping.trbdf2 import Equations
from . import forms, norms
from .assembly import Assembler
from .coupling import groups_of, potentials
from .data import SurfaceData
from .implicit import GroupSolvers
from .integrals import Integrals
from .kinetics import Kinetics, at_time
from .linear_theory import LinearTheory
from .linearized import Dynamics
from .measures import BAND
from .method_warnings import method_warnings, undamped_transport
from .nodes import Nodes
from .space import Space
from .steady import Steady, consistent_start, mean_warnings, steady_state
from .terms import Coefficient, Term, gradient, normal_derivative
from .tessellation import Tessellation
from .transport import Transport

_MASS_PENALTY = 0.03
_SPECK_PENALTY = 0.01
_UNRESOLVED = 0.75  # of a species' range, within one element
_NOTICEABLE_RANGE = 0.05  # of its size

Measurements = dict[str, dict[str, float | None]]
"""For each species its `mass`, `min`, `max`, `l2_error` and `h1_error`."""


class SpeciesSystem:
    def __init__(self, space: Space, data: SurfaceData, problem: Problem, method: Method) -> None:
        self.names = list(problem.equation.species)
        self.space = space
        self._problem = problem
        self._equation = equation = problem.equation
        self._groups = groups_of(equation)
        self._nodes = nodes = Nodes(space, data, self.names)

        integrals = Integrals(space)
        kinetics = Kinetics(nodes, equation)
        self._guess = kinetics.initial_values(problem.time.seed if problem.time else 0)
        with np.errstate(all="ignore"):  # `initial_state` refuses what is not finite
            transport = Transport(nodes, integrals, problem, method, self._guess)
        mass = definite_mass_matrix(space)
        self._dynamics = Dynamics(
            integrals, mass, kinetics.capacities(), kinetics, transport, potentials(equation)
        )
        self._theory = LinearTheory(nodes, equation, self._dynamics)
        self.operators = [transport.described(k) for k in range(len(self.names))]
        """For each species, the one whose method a summary gives."""
        self.warnings = [text for each in transport.own for text in method_warnings(each.operator)]
        self.warnings += self._carried_algebraic_species()

    @property
    def is_plain(self) -> bool:
        return all(group.is_plain for group in self._groups)

    def initial_state(self) -> Array:
        """Refuses formulas that are not finite at t = 0, and a problem that is ill-posed then."""
        equation = self._equation
        state = self._guess
        if any(species.is_algebraic for species in equation.species.values()):
            state = consistent_start(
                self._dynamics, equation, state, self._problem.solver.tolerance
            )
        self._dynamics.kinetics.check_at_start(state)
        if fault := self._theory.fault(state, 0.0):
            raise equation.place.error(f"the problem is ill-posed at t = 0: {fault}")
        if self._dynamics.potentials:
            self.warnings += mean_warnings(self._dynamics, equation, state)
        return state

    def equations(self) -> Equations:
        """For the time steps."""
        if not self.is_plain:
            self.warnings += self._unused_solver("species with coupled or changing transport")
        return self._equations(self._problem.solver)

    def _equations(self, spec: SolverSpec) -> Equations:
        dynamics = self._dynamics
        theory = self._theory
        return Equations(
            times_mass=dynamics.times_mass,
            capacities=dynamics.capacities,
            reactions=dynamics.kinetics,
            transport=dynamics.transport,
            solver=GroupSolvers(dynamics, self._groups, spec),
            fault=theory.fault if theory.changes else None,
            growth=None if self.is_plain else theory.uniform_growth,
        )

    def steady_state(self) -> Steady:
        start = self.initial_state()
        tolerance = self._problem.solver.tolerance

        def settled(fastest: float, slowest: float) -> Array | None:
            return settle(self._equations(SolverSpec()), self.names, start, fastest, slowest)

        steady = steady_state(
            self._dynamics, self._theory, self._equation, start, tolerance, settled
        )
        for operator, damping in zip(
            self.operators, self._theory.damping(steady.state), strict=True
        ):
            self.warnings += undamped_transport(operator.coefficients, damping)
        self.warnings += self._unused_solver("for a steady state, species")
        self.warnings += self.resolution_warnings(steady.state)
        return steady

    def measure(self, state: Array, time: float) -> Measurements:
        """The range is that on Γ_h. Errors are None for a species with no `exact`."""
        found: Measurements = {}
        for k, (name, species) in enumerate(self._equation.species.items()):
            u = state[k]
            values = self._tessellation.values(u)
            found[name] = {
                "mass": float((self._dynamics.integrals.of_basis * u).sum()),
                "min": float(values.min()),
                "max": float(values.max()),
                "l2_error": None,
                "h1_error": None,
            }
            if species.exact:
                data = self._nodes.data
                expr = at_time(species.exact.expr, time)
                if k in self._dynamics.potentials:
                    u = self._with_means(u, k, data.scalar(species.exact, expr))
                (errors,) = norms.errors(self.space, [u], data.with_gradient(species.exact, expr))
                found[name] |= {"l2_error": errors.l2, "h1_error": errors.h1}
        return found

    def resolution_warnings(self, state: Array) -> list[str]:
        """Equations that sharpen their own solution may outrun any grid."""
        elements = self.space.unknowns.elements.unknowns
        for name, u, species in zip(
            self.names, state, self._equation.species.values(), strict=True
        ):
            whole = np.ptp(u)
            if self.is_plain or species.is_algebraic or whole < _NOTICEABLE_RANGE * np.abs(u).max():
                continue
            ranges = np.ptp(u[elements], axis=1) / self.space.order
            if ranges.max() > _UNRESOLVED * whole:
                where = self._nodes.data.text_of(
                    self._nodes.points[:, elements[ranges.argmax(), 0]]
                )
                return [
                    f"in the last state, {name} runs through most of its range within one cell, "
                    f"at {where}. The grid does not resolve that: use more cells."
                ]
        return []

    @functools.cached_property
    def _tessellation(self) -> Tessellation:
        return Tessellation.of(self.space)

    def _with_means(self, u: Array, species: int, wanted: Coefficient) -> Array:
        """A potential with the means of another function, on the pieces where they are free."""
        integrals = self._dynamics.integrals
        shifts = integrals.means(wanted) - integrals.means_of_function(u)
        return u + self.space.pieces.spread(self._dynamics.conserving[species] * shifts)

    def _unused_solver(self, subject: str) -> list[str]:
        kind = self._problem.solver.kind
        if kind in ("auto", "direct"):
            return []
        return [f"{subject} are always factorized, so solver.kind: {kind} is not used for them."]

    def _carried_algebraic_species(self) -> list[str]:
        return [
            f"{name} has no capacity, and the equation's velocity carries it too. If it is a "
            f"potential, give it 'velocity: {[0] * self.space.grid.dimension}'."
            for name, species in self._equation.species.items()
            if species.is_algebraic
            and species.velocity is None
            and self._equation.velocity_of(name)
        ]


def definite_mass_matrix(space: Space) -> Sparse:
    """(v, w)_Kh + 0.03·h/k²·(n_h·∇v, n_h·∇w)_Th

    The first term alone is singular. The second is zero for w = 1, so it changes no mass. At an
    edge or a crease, an element may hold too little of Γ_h for both. So there is also
    0.01·h·(h/ℓ)^(k−1)·(∇v, ∇w)_Th on a surface that may have those.
    """
    penalty = _MASS_PENALTY * space.grid.h / space.order**2
    terms = [forms.mass(), Term(penalty, normal_derivative, normal_derivative, over=BAND)]
    if space.mesh.fragments is not None:
        h = space.grid.h
        penalty = _SPECK_PENALTY * h * min(h / space.mesh.radius, 1.0) ** (space.order - 1)
        terms.append(Term(penalty, gradient, gradient, over=BAND))
    return Assembler(space).matrix(terms)
