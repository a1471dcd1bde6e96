"""Species that diffuse, flow and react, discrete in space: M·dc/dt = M·R(c, t) − A·c + F(t).

Each species has one block of M and of A. Only the rates R couple them. F comes through the edge.
"""

import dataclasses
import functools
from collections.abc import Sequence

import numpy as np

from cutfem_kernels.jit import Array

from ..config.problem import Method, Problem, SolverSpec, Species
from ..formulas.parser import Formula
from ..linalg import vectors
from ..linalg.solver import LinearSolver
from ..linalg.sparse import BlockDiagonal, Sparse
from ..stepping.trbdf2 import Equations
from . import forms, norms
from .assembly import Assembler
from .boundary import Boundary
from .coefficients import Coefficients
from .data import SurfaceData
from .edge_parts import EdgePart, divide_edge
from .integrals import Integrals
from .kinetics import Kinetics, at_time
from .measures import BAND
from .method_warnings import method_warnings
from .operator import Operator
from .space import Space
from .systems import time_step_system
from .terms import Term, gradient, normal_derivative
from .tessellation import Tessellation

_MASS_PENALTY = 0.03
_SPECK_PENALTY = 0.01

Measurements = dict[str, dict[str, float | None]]
"""For each species its `mass`, `min`, `max`, `l2_error` and `h1_error`."""


class SpeciesSystem:
    def __init__(self, space: Space, data: SurfaceData, problem: Problem, method: Method) -> None:
        equation = problem.equation
        self.names = list(equation.species)
        self.integrals = Integrals(space)
        self._space = space
        self._data = data
        self._species = equation.species

        edges = divide_edge(space, problem.boundary, data.fields, self.names)

        # On a closed surface, species with the same diffusion share an operator and its matrices.
        identities: list[object] = []
        operators = []
        shared = []
        for (name, species), edge in zip(equation.species.items(), edges, strict=True):
            identity = name if edge else species.diffusion.expr
            if identity not in identities:
                identities.append(identity)
                operators.append(self._operator(species, edge, equation.velocity, method))
            shared.append(identities.index(identity))
        self.operators = [operators[k] for k in shared]
        self.warnings = [text for operator in operators for text in method_warnings(operator)]

        matrices = [operator.matrix() for operator in operators]
        mass = definite_mass_matrix(space)
        self.kinetics = Kinetics(space, data, equation)
        self.equations = Equations(
            mass=BlockDiagonal([mass] * len(shared)),
            operator=BlockDiagonal([matrices[k] for k in shared]),
            reactions=self.kinetics,
            solve=_ImplicitSolver(mass, operators, matrices, shared, problem.solver),
            inflow=self._inflow if any(edge.has_load for edge in self._boundaries) else None,
        )

    @property
    def _boundaries(self) -> list[Boundary]:
        return [operator.coefficients.boundary for operator in self.operators]

    def _inflow(self, time: float) -> Array:
        """F(t)"""
        loads = np.zeros((len(self.names), self._space.size))
        for boundary, load in zip(self._boundaries, loads, strict=True):
            boundary.add_load(time, load)
        return loads

    def _operator(
        self,
        species: Species,
        edge: list[EdgePart],
        velocity: Sequence[Formula] | None,
        method: Method,
    ) -> Operator:
        coefficients = Coefficients.of(
            self.integrals, self._data, edge, species.diffusion, None, velocity, species.exact
        )
        convection = coefficients.convection
        flows = convection is not None and convection.speeds.any()
        if coefficients.mean_diffusion == 0 and not flows:
            # There is no form to stabilize, and a given τ would only make the species diffuse.
            method = dataclasses.replace(method, tau=0.0)
        return Operator.of(coefficients, method)

    @functools.cached_property
    def _tessellation(self) -> Tessellation:
        return Tessellation.of(self._space)

    def measure(self, state: Array, time: float) -> Measurements:
        """The range is that on Γ_h. Errors are None for a species with no `exact`."""
        found: Measurements = {}
        for (name, species), u in zip(self._species.items(), state, strict=True):
            values = self._tessellation.values(u)
            found[name] = {
                "mass": float((self.integrals.of_basis * u).sum()),
                "min": float(values.min()),
                "max": float(values.max()),
                "l2_error": None,
                "h1_error": None,
            }
            if species.exact:
                exact = self._data.with_gradient(species.exact, at_time(species.exact.expr, time))
                (errors,) = norms.errors(self._space, [u], exact)
                found[name] |= {"l2_error": errors.l2, "h1_error": errors.h1}
        return found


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


class _ImplicitSolver:
    """Solves with M + a·A, and keeps the solvers of the last two values of a."""

    def __init__(
        self,
        mass: Sparse,
        operators: list[Operator],
        matrices: list[Sparse],
        shared: list[int],
        spec: SolverSpec,
    ) -> None:
        """Species i has the operator and the matrix number shared[i]."""

        @functools.lru_cache(maxsize=2)
        def solvers(a: float) -> list[LinearSolver]:
            return [
                LinearSolver(time_step_system(operator, mass.plus(a, matrix)), spec)
                for operator, matrix in zip(operators, matrices, strict=True)
            ]

        self._solvers = solvers
        self._shared = shared
        self._conserving = [operator.coefficients.conserving for operator in operators]
        self._integrals = operators[0].coefficients.integrals

    def __call__(self, a: float, right_sides: Array) -> int:
        solvers = self._solvers(a)
        iterations = 0
        for b, index in zip(right_sides, self._shared, strict=True):
            x, outcome = solvers[index].solve(b)
            np.add(x, self._mass_defect(b, x, self._conserving[index]), out=b)
            iterations += outcome.iterations
        return iterations

    def _mass_defect(self, b: Array, x: Array, conserving: Array) -> Array:
        """The constant on each conserving piece that gives x the mass of b, at any tolerance."""
        integrals = self._integrals
        pieces = integrals.space.pieces
        if pieces.count == 1:
            return conserving * (b.sum() - vectors.dot(integrals.of_basis, x)) / integrals.areas
        return pieces.spread(conserving * integrals.means_of_load(b - integrals.of_basis * x))
