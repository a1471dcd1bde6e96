"""The stationary problem on one space: A_h(u_h, v) = l_h(v)."""

import functools
from collections.abc import Callable

import numpy as np

from cutfem_kernels.jit import Array

from ..config.problem import Equation, Method
from ..formulas.calculus import LevelSets
from ..formulas.graph import Expr, variables
from ..formulas.parser import Formula
from ..geometry.surface import Surface
from . import forms, stabilization
from .assembly import Assembler
from .convection import Convection
from .data import Coefficient, Data
from .space import Space
from .sparse import Sparse

ONE = Coefficient.constant(1.0)
DERIVED = "gives a source that"


def spatial_operator(
    surface: Surface,
    exact: Formula,
    diffusion: Formula,
    velocity: tuple[Formula, ...] | None,
    fields: set[str],
) -> Expr:
    """div_Γ(u·b) − div_Γ(D∇_Γu) for u = `exact`, on the level set through each point."""
    if surface.expr is None:
        raise exact.place.error(
            "deriving the source from 'exact' needs the curvature, which a surface from a file "
            "does not have. Give 'source' as well, or a level_set formula."
        )
    if used := variables(diffusion.expr, *(part.expr for part in velocity or ())) & fields:
        raise exact.place.error(
            f"deriving the source from 'exact' needs derivatives of the field '{min(used)}', "
            "which are unknown. Give 'source' as well."
        )
    calculus = LevelSets(surface.expr)
    result = -calculus.diffusion(diffusion.expr, exact.expr)
    return (
        result + calculus.transport([w.expr for w in velocity], exact.expr) if velocity else result
    )


def source_of(equation: Equation, surface: Surface, fields: set[str]) -> tuple[Formula, Expr, str]:
    """The formula that the source comes from, the source, and how messages relate the two."""
    if equation.source:
        return equation.source, equation.source.expr, ""
    if not equation.exact:
        raise equation.place.error("give 'source' or 'exact', for example 'source: 2*z'.")
    f = spatial_operator(surface, equation.exact, equation.diffusion, equation.velocity, fields)
    return equation.exact, f + equation.reaction.expr * equation.exact.expr, DERIVED


class Operator:
    """With `shared`, matrices are kept term by term for use by several methods."""

    def __init__(self, space: Space, data: Data, equation: Equation, shared: bool = False) -> None:
        self.space, self.data, self.equation, self._shared = space, data, equation, shared
        self.diffusion, self.reaction = (
            data.diffusion(equation.diffusion),
            data.scalar(equation.reaction),
        )
        self._parts: dict[str, Sparse] = {}

    @functools.cached_property
    def assembler(self) -> Assembler:
        return Assembler(self.space)

    @functools.cached_property
    def masses(self) -> Array:
        """∫ of each basis function over Γ_h."""
        return forms.load(self.space, ONE)

    @functools.cached_property
    def areas(self) -> Array:
        """Of each piece of Γ_h, curved if it is."""
        return self.space.mesh.areas if self.space.order == 1 else self.space.by_piece(self.masses)

    def means(self, coefficient: Coefficient) -> Array:
        """The mean over each piece."""
        if coefficient.number is not None:
            return np.full(len(self.space.mesh.areas), coefficient.number)
        return self.space.by_piece(forms.load(self.space, coefficient)) / self.areas

    def mean(self, coefficient: Coefficient) -> float:
        if coefficient.number is not None:
            return coefficient.number
        return float(np.average(self.means(coefficient), weights=self.areas))

    def _of_reaction(self, function: Callable[[Array], Array]) -> Array:
        c = self.reaction
        number = None if c.number is None else float(function(np.array(c.number)))
        return self.means(Coefficient(number, lambda points: function(c(points))))

    @functools.cached_property
    def mean_diffusion(self) -> float:
        return self.mean(self.diffusion)

    @functools.cached_property
    def floating(self) -> Array:
        """(pieces,): those without reaction, on which a constant can be added to the solution."""
        return self._of_reaction(np.abs) == 0

    @functools.cached_property
    def negative_reaction(self) -> bool:
        return bool(self._of_reaction(lambda c: np.minimum(c, 0.0)).any())

    @functools.cached_property
    def convection(self) -> Convection | None:
        velocity = self.equation.velocity
        return Convection(self.space, self.data.velocity(velocity)) if velocity else None

    @functools.cached_property
    def transport_rules(self) -> bool:
        """Whether some element has a Péclet number above 1, so that the face term is added."""
        return self.convection is not None and self.convection.peclet(self.mean_diffusion) > 1

    def resolved(self, method: Method) -> Method:
        return stabilization.with_tau(method, self.space.mesh, self.mean_diffusion)

    def warnings(self, method: Method) -> list[str]:
        """About a `resolved` method."""
        if not (mean := self.mean_diffusion):
            return []
        varies = self.diffusion.number is None
        low = 1 / self.mean(Coefficient(None, lambda p: 1 / self.diffusion(p))) if varies else mean
        return stabilization.method_warnings(method, self.space.mesh, mean, low)

    def matrix(self, method: Method) -> Sparse:
        """A_h = a_h + (c·, ·) + transport + τ·s_h, for a `resolved` method."""
        mesh = self.space.mesh
        if not self._shared:
            return Assembler(self.space).matrix(
                self._terms(method.form) + stabilization.terms(method, mesh)
            )
        matrix = self._part(method.form, lambda: self._terms(method.form))
        if not method.tau:
            return matrix
        name = method.stabilization
        unit = self._part(name, lambda: [stabilization.STABILIZATIONS[name].term(1.0)])
        return matrix.plus(stabilization.scale(method, mesh), unit)

    def kernel(self, method: Method) -> list[Array]:
        """The test functions that A_h is blind to, piece by piece.

        They are the constants where there is no reaction, and φ_h where nothing controls the normal
        slope. From order 2 the multiples of φ_h are too, and are not listed.
        """
        space, vectors = self.space, []
        if self.floating.any():
            vectors.append(self.floating[space.pieces].astype(float))
        if method.form == "tangential" and not method.tau and not self.transport_rules:
            vectors.append(space.linear(space.mesh.phi))
        return vectors

    def _terms(self, form: str) -> list[forms.Term]:
        terms = [forms.stiffness(form, self.diffusion)]
        if self.reaction.number != 0:
            terms.append(forms.mass(self.reaction))
        return terms + self.convection.terms(self.mean_diffusion) if self.convection else terms

    def _part(self, name: str, terms: Callable[[], list[forms.Term]]) -> Sparse:
        if name not in self._parts:
            self._parts[name] = self.assembler.matrix(terms())
        return self._parts[name]

    def load(self) -> tuple[Array, Array]:
        """l_h less the source's mean on each floating piece, and those means."""
        formula, expr, what = source_of(self.equation, self.data.surface, set(self.data.fields))
        vector = forms.load(self.space, self.data.scalar(formula, expr, what))
        removed = np.zeros(len(self.floating))
        if self.floating.any():
            size = np.abs(vector).max()
            for _ in range(2):  # the second pass removes the first one's rounding error
                means = self.floating * self.space.by_piece(vector) / self.areas
                vector -= means[self.space.pieces] * self.masses
                removed += means
            if np.abs(vector).max() < 1e-13 * size:
                vector[:] = 0.0
        return vector, removed

    def mean_of(self, u: Array) -> Array:
        """The mean of u_h over each piece."""
        return self.space.by_piece(self.masses * u) / self.areas
