"""A_h = a_h + (c·v, w)_Kh + transport + edge terms + penalties + τ·stabilization."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cutfem_kernels.jit import Array

from ...config.specs import Method
from ...equations.stabilization import Stabilization, stabilization_of
from ...linalg.cholesky import is_semidefinite
from ...linalg.sparse import Sparse
from ...linalg.system import Matrix
from ...runtime.lazy import lazy
from ..assembly.assembler import Assembler
from ..forms import bilinear
from ..forms.stabilization import default_tau, ghost_term, in_bulk, terms_of
from ..forms.terms import Term
from ..spaces.space import Space
from . import penalties, stabilizing
from .coefficients import Coefficients

_GHOST_PENALTY = 0.01
_GHOST_PENALTY_AT_A_VALUE = 0.05  # which Nitsche's method needs


@dataclass(frozen=True)
class Operator:
    coefficients: Coefficients
    method: Method
    """With its τ."""
    tau_per_diffusion: float | None = None
    """If τ follows the local diffusion, their ratio. The method's is then that of its mean."""
    makes_patterns: bool = False
    """Its equations may make patterns by themselves. `penalties.normal_gradient` needs to know."""
    growth: float = 0.0
    """The fastest rate at which their species may grow, times the capacity."""

    @classmethod
    def of(cls, coefficients: Coefficients, method: Method) -> "Operator":
        """With the τ that the method was given, or else with the default."""
        mesh = coefficients.integrals.space.mesh
        if mesh.is_bulk:
            return cls._in_bulk(coefficients, method)
        if method.tau is not None:
            return cls(coefficients, method)
        diffusion = coefficients.diffusion
        if diffusion.number is not None:
            tau = default_tau(method, mesh, diffusion.number)
        elif stabilization_of(method).is_proportional_to_tau:
            return cls.following(coefficients, method, default_tau(method, mesh, 1.0))
        else:
            tau = default_tau(method, mesh, abs(diffusion.mean))
        return cls(coefficients, dataclasses.replace(method, tau=tau))

    @classmethod
    def _in_bulk(cls, coefficients: Coefficients, method: Method) -> "Operator":
        """Of the method's stabilization, only having none carries over."""
        ratio = _GHOST_PENALTY_AT_A_VALUE if coefficients.boundary.conditions else _GHOST_PENALTY
        return cls.following(
            coefficients, in_bulk(method), ratio if stabilization_of(method) else 0.0
        )

    @classmethod
    def following(cls, coefficients: Coefficients, method: Method, ratio: float) -> "Operator":
        """With the stabilization of τ = ratio, times D place by place."""
        tau = ratio * (abs(coefficients.diffusion.mean) or 1.0)
        return cls(coefficients, dataclasses.replace(method, tau=tau), ratio)

    @property
    def method_to_store(self) -> Method:
        """The one that gives this operator again."""
        if self.tau_per_diffusion is None:
            return self.method
        return dataclasses.replace(self.method, tau=None)

    @property
    def space(self) -> Space:
        return self.coefficients.integrals.space

    @property
    def stabilization(self) -> Stabilization:
        return stabilization_of(self.method)

    def stiffness_terms(self) -> list[Term]:
        """a_h"""
        return bilinear.STIFFNESS[self.method.form](self.coefficients.diffusion)

    def reaction_terms(self) -> list[Term]:
        reaction = self.coefficients.reaction
        return [] if reaction.number == 0 else [bilinear.mass(reaction)]

    def diffusion_terms(self) -> list[Term]:
        return self.stiffness_terms() + self.coefficients.boundary.diffusion_terms()

    def flow_terms(self) -> list[Term]:
        convection = self.coefficients.convection
        transport = [bilinear.transport(convection.flow.velocity)] if convection else []
        return transport + self.coefficients.boundary.flow_terms()

    def equation_terms(self) -> list[Term]:
        """All that no τ has a say in."""
        return self.diffusion_terms() + self.reaction_terms() + self.flow_terms()

    @lazy
    def penalty_terms(self) -> list[Term]:
        setting = penalties.Setting(
            self.space, self.coefficients, self.method, self.makes_patterns, self.growth
        )
        return [term for penalty in penalties.PENALTIES for term in penalty(setting)]

    def terms(self) -> list[Term]:
        return self.equation_terms() + self.penalty_terms + self.stabilization_terms()

    def stabilization_terms(self) -> list[Term]:
        diffusion = self.coefficients.diffusion
        if self.tau_per_diffusion is None:
            return self._plain_stabilization_terms
        if self.space.mesh.is_bulk:
            factor = self.tau_per_diffusion * self.space.grid.h
            return [ghost_term(diffusion.local_strongest, factor, self.space.mesh)]
        terms = self._plain_stabilization_terms
        return [dataclasses.replace(term, coefficient=diffusion.local) for term in terms]

    @lazy
    def _plain_stabilization_terms(self) -> list[Term]:
        """Without the diffusion that they may follow."""
        tau = self.method.tau if self.tau_per_diffusion is None else self.tau_per_diffusion
        assert tau is not None
        return terms_of(self.method, self.space, tau)

    def energy_terms(self) -> list[Term]:
        """Those of the energy norm."""
        return self.stiffness_terms() + self._positive_reaction() + self.stabilization_terms()

    def _positive_reaction(self) -> list[Term]:
        reaction = self.coefficients.reaction
        return [] if reaction.number == 0 else [bilinear.mass(reaction.then(np.abs))]

    @property
    def is_symmetric(self) -> bool:
        return self.coefficients.convection is None and self.stabilization.is_symmetric

    @lazy
    def has_plain_stabilization(self) -> bool:
        """It is symmetric, and its integrand is nowhere negative."""
        return self.stabilization.is_symmetric and self._stabilization_is_semidefinite

    @lazy
    def _stabilization_is_semidefinite(self) -> bool:
        return stabilizing.are_semidefinite(self._plain_stabilization_terms, self.space)

    @lazy
    def is_made_indefinite(self) -> bool:
        """Whether the stabilization leaves the matrix indefinite.

        Finding out takes a factorization, unless the stabilization's integrand is semidefinite.
        """
        if self._stabilization_is_semidefinite:
            return False
        halves = [term.times(0.5) for term in self.stabilization_terms()]
        terms = self.diffusion_terms() + self._positive_reaction() + self.penalty_terms
        matrix = Assembler(self.space).matrix(
            [*terms, *halves, *map(stabilizing.transposed, halves)]
        )
        return not is_semidefinite(matrix, self.space.unknowns.keys)

    @lazy
    def moves_constants(self) -> Array:
        """(pieces,): those on which the stabilization is not zero for u = 1."""
        return stabilizing.pieces_with_constants(self._plain_stabilization_terms, self.space)

    @lazy
    def changes_mass(self) -> Array:
        """(pieces,): those on which the stabilization is not zero for the test function 1."""
        terms = list(map(stabilizing.transposed, self._plain_stabilization_terms))
        return stabilizing.pieces_with_constants(terms, self.space)

    def check_solvable(self) -> None:
        """For a stationary problem."""
        if (self.changes_mass & ~self.moves_constants & self.coefficients.conserving).any():
            raise self.stabilization.place.error(
                "this stabilization has a term with the value of v, and none with that of u. "
                "With no reaction, the problem then has no solution or many. Make it symmetric."
            )

    @property
    def conserving(self) -> Array:
        """(pieces,): those on which it keeps ∫u, so that the solution is not unique."""
        return self.coefficients.conserving & ~self.changes_mass

    def matrix(self) -> Sparse:
        return Assembler(self.space).matrix(self.terms())

    def compact_matrix(self) -> Matrix:
        """The `matrix` in its smallest form, for a caller that only solves with it."""
        return Assembler(self.space).compact_matrix(self.terms())

    def null_vectors(self) -> list[Array]:
        """The test functions that A_h is blind to. Their parts on each piece are so separately.

        They are the constants on conserving pieces, and φ_h where nothing controls the normal
        slope. From order 2 the multiples of φ_h are too, and are not listed.
        """
        space = self.space
        coefficients = self.coefficients
        vectors = []
        if self.conserving.any():
            vectors.append(space.pieces.spread(self.conserving).astype(float))
        on_level_set = space.mesh.is_level_set and not space.mesh.is_bulk
        is_blind = self.method.form == "tangential" and not self.stabilization.sees_normal_slope
        if is_blind and on_level_set:
            uncontrolled = ~coefficients.boundary.pieces_with_values()
            if coefficients.convection:
                uncontrolled &= ~coefficients.convection.dominated_pieces()
            if uncontrolled.any():
                phi = space.from_vertices(space.mesh.phi)
                vectors.append(space.pieces.spread(uncontrolled) * phi)
        return vectors


class SharedMatrices:
    """The matrices of several operators with the same coefficients. Each part is assembled once."""

    def __init__(self, operators: Sequence[Operator]) -> None:
        self._alone = len(operators) == 1
        self._assembler = Assembler(operators[0].space)
        self._of_forms: dict[str, Sparse] = {}
        self._of_stabilizations: dict[object, Sparse] = {}
        """With τ = 1."""

    def to_solve_with(self, operator: Operator) -> Matrix:
        return operator.compact_matrix() if self._alone else self.of(operator)

    def of(self, operator: Operator) -> Sparse:
        if self._alone:  # then keeping the parts would only cost memory
            return operator.matrix()
        method = operator.method
        if method.form not in self._of_forms:
            self._of_forms[method.form] = self._assembler.matrix(operator.equation_terms())
        matrix = self._of_forms[method.form]
        if operator.penalty_terms:
            matrix = matrix.plus(1.0, self._assembler.matrix(operator.penalty_terms))
        if not operator.stabilization:
            return matrix
        if (
            operator.tau_per_diffusion is not None
            or not operator.stabilization.is_proportional_to_tau
        ):
            return matrix.plus(1.0, self._assembler.matrix(operator.stabilization_terms()))
        key = method.stabilization, method.h_power
        if key not in self._of_stabilizations:
            self._of_stabilizations[key] = self._assembler.matrix(
                terms_of(method, operator.space, 1.0)
            )
        assert method.tau is not None
        return matrix.plus(method.tau, self._of_stabilizations[key])
