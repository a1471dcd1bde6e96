"""A_h = a_h + (c·v, w)_Kh + transport + τ·stabilization: an equation's terms under one method."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cutfem_kernels.jit import Array

from ..config.problem import Method
from ..linalg.sparse import Sparse
from . import forms
from .assembly import Assembler
from .coefficients import Coefficients
from .space import Space
from .stabilization import stabilization_of, strength, with_tau
from .terms import Term


@dataclass(frozen=True)
class Operator:
    coefficients: Coefficients
    method: Method
    """With its τ."""

    @classmethod
    def of(cls, coefficients: Coefficients, method: Method) -> "Operator":
        mesh = coefficients.integrals.space.mesh
        return cls(coefficients, with_tau(method, mesh, coefficients.mean_diffusion))

    @property
    def space(self) -> Space:
        return self.coefficients.integrals.space

    def stiffness(self) -> Term:
        """a_h"""
        return forms.STIFFNESS[self.method.form](self.coefficients.diffusion)

    def reaction_terms(self) -> list[Term]:
        reaction = self.coefficients.reaction
        return [] if reaction.number == 0 else [forms.mass(reaction)]

    def equation_terms(self) -> list[Term]:
        """All but the method's stabilization."""
        convection = self.coefficients.convection
        transport = convection.terms() if convection else []
        return [self.stiffness(), *self.reaction_terms(), *transport]

    def stabilization_terms(self) -> list[Term]:
        factor = strength(self.method, self.space.mesh)
        return [term.times(factor) for term in stabilization_of(self.method).terms]

    def energy_terms(self) -> list[Term]:
        """Those of the energy norm."""
        return [self.stiffness(), *self.reaction_terms(), *self.stabilization_terms()]

    def matrix(self) -> Sparse:
        return Assembler(self.space).matrix(self.equation_terms() + self.stabilization_terms())

    def null_vectors(self) -> list[Array]:
        """The test functions that A_h is blind to. Their parts on each piece are so separately.

        They are the constants where there is no reaction, and φ_h where nothing controls the normal
        slope. From order 2 the multiples of φ_h are too, and are not listed.
        """
        space = self.space
        coefficients = self.coefficients
        vectors = []
        if coefficients.reaction_free.any():
            vectors.append(space.pieces.spread(coefficients.reaction_free).astype(float))
        if self.method.form == "tangential" and not self.method.tau:
            uncontrolled = np.ones(space.pieces.count, bool)
            if coefficients.convection:
                uncontrolled = ~coefficients.convection.dominated_pieces()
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

    def of(self, operator: Operator) -> Sparse:
        if self._alone:  # then keeping the parts would only cost memory
            return operator.matrix()
        method = operator.method
        if method.form not in self._of_forms:
            self._of_forms[method.form] = self._assembler.matrix(operator.equation_terms())
        matrix = self._of_forms[method.form]
        if not method.tau:
            return matrix
        name = method.stabilization
        if name not in self._of_stabilizations:
            self._of_stabilizations[name] = self._assembler.matrix(stabilization_of(method).terms)
        return matrix.plus(strength(method, operator.space.mesh), self._of_stabilizations[name])
