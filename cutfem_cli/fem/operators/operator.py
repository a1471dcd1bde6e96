"""A_h = a_h + (c·v, w)_Kh + transport + edge terms + penalties + τ·stabilization."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass

from cutfem_kernels.jit import Array

from ...config.problem import Method
from ...linalg.sparse import Sparse
from ...linalg.system import Matrix
from ...runtime.lazy import lazy
from ..assembly.assembler import Assembler
from ..forms import bilinear
from ..forms.stabilization import default_tau, ghost_term, in_bulk, stabilization_of, strength
from ..forms.terms import Term
from ..spaces.space import Space
from . import penalties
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
    """Its equations may, which a penalty asks."""
    growth: float = 0.0
    """The same for how fast their species may grow."""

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
            return cls(coefficients, dataclasses.replace(method, tau=tau))
        return cls.following(coefficients, method, default_tau(method, mesh, 1.0))

    @classmethod
    def _in_bulk(cls, coefficients: Coefficients, method: Method) -> "Operator":
        """Of the method's τ, only 0 carries over."""
        ratio = _GHOST_PENALTY_AT_A_VALUE if coefficients.boundary.conditions else _GHOST_PENALTY
        return cls.following(coefficients, in_bulk(method), 0.0 if method.tau == 0 else ratio)

    @classmethod
    def following(cls, coefficients: Coefficients, method: Method, ratio: float) -> "Operator":
        """With τ = ratio·D, place by place."""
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
        terms = stabilization_of(self.method).terms
        if self.tau_per_diffusion is None:
            return [term.times(strength(self.method, self.space.mesh)) for term in terms]
        factor = self.tau_per_diffusion * self.space.grid.h**self.method.h_power
        if self.space.mesh.is_bulk:
            strongest = self.coefficients.diffusion.local_strongest
            return [ghost_term(strongest, factor, self.space.mesh)]
        local = self.coefficients.diffusion.local
        return [
            Term(local, term.trial, term.test, term.over, factor * (term.number or 0.0))
            for term in terms
        ]

    def energy_terms(self) -> list[Term]:
        """Those of the energy norm."""
        return self.stiffness_terms() + self.reaction_terms() + self.stabilization_terms()

    def matrix(self) -> Sparse:
        return Assembler(self.space).matrix(self.terms())

    def compact_matrix(self) -> Matrix:
        """The same, if it is only to be solved with."""
        return Assembler(self.space).compact_matrix(self.terms())

    def null_vectors(self) -> list[Array]:
        """The test functions that A_h is blind to. Their parts on each piece are so separately.

        They are the constants on conserving pieces, and φ_h where nothing controls the normal
        slope. From order 2 the multiples of φ_h are too, and are not listed.
        """
        space = self.space
        coefficients = self.coefficients
        vectors = []
        if coefficients.conserving.any():
            vectors.append(space.pieces.spread(coefficients.conserving).astype(float))
        on_level_set = space.mesh.is_level_set and not space.mesh.is_bulk
        if self.method.form == "tangential" and not self.method.tau and on_level_set:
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
        self._of_stabilizations: dict[str, Sparse] = {}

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
        if not method.tau:
            return matrix
        if operator.tau_per_diffusion is not None:
            return matrix.plus(1.0, self._assembler.matrix(operator.stabilization_terms()))
        name = method.stabilization
        if name not in self._of_stabilizations:
            self._of_stabilizations[name] = self._assembler.matrix(stabilization_of(method).terms)
        return matrix.plus(strength(method, operator.space.mesh), self._of_stabilizations[name])
