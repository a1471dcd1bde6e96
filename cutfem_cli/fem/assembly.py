"""From terms to a matrix, and from a source to a load vector.

Element matrices are made in bounded batches, and added straight into CSR.
"""

import functools
from collections.abc import Sequence

import numpy as np

from cutfem_kernels import elements
from cutfem_kernels.jit import Array
from cutfem_kernels.sizes import constant_size

from ..linalg.pattern import Pattern
from ..linalg.sparse import Sparse
from .batches import scatter
from .element_matrices import add_element_matrices
from .faces import Faces, interior_faces, jump_matrices
from .measures import FACES, FACETS, ElementMeasure
from .quadrature import Batch
from .space import Space
from .terms import Coefficient, ElementValues, Term


class Assembler:
    """Assembles matrices on one space. They share their patterns."""

    def __init__(self, space: Space) -> None:
        self._space = space

    def matrix(self, terms: Sequence[Term]) -> Sparse:
        """Entry (i, j) is the sum of the terms for trial function j and test function i."""
        on_faces = [term for term in terms if term.over is FACES]
        pattern = self._face_pattern if on_faces else self._element_pattern
        matrix = pattern.zeros()
        if len(on_faces) < len(terms):
            self._add_element_terms(by_measure(terms), pattern, matrix)
        if on_faces:
            self._add_face_terms(on_faces, pattern, matrix)
        return matrix

    @functools.cached_property
    def _faces(self) -> Faces:
        return interior_faces(self._space)

    @functools.cached_property
    def _element_pattern(self) -> Pattern:
        return Pattern(self._space.unknowns.keys, self._space.unknowns.elements)

    @functools.cached_property
    def _face_pattern(self) -> Pattern:
        """It holds the elements' pattern, as every active tetrahedron has an active neighbour."""
        return Pattern(self._space.unknowns.keys, self._faces.patches)

    def _add_element_terms(
        self, groups: dict[ElementMeasure, list[Term]], pattern: Pattern, matrix: Sparse
    ) -> None:
        space = self._space
        add_to_matrix = pattern.adder(space.unknowns.elements, matrix)
        degrees = {
            measure: measure.matrix_degree(space.order, min(map(_derivatives_taken, terms)))
            for measure, terms in groups.items()
        }

        def assemble(part: slice) -> None:
            batch = Batch(space, part)
            blocks = np.zeros((len(batch), batch.basis_count, batch.basis_count))
            for measure, terms in groups.items():
                points = measure.rule(batch, degrees[measure])
                for term in terms:
                    add_element_matrices(term, points, blocks)
            add_to_matrix(part, blocks)

        scatter("assembling", space.mesh.slabs, space.batch_size, assemble)

    def _add_face_terms(self, terms: Sequence[Term], pattern: Pattern, matrix: Sparse) -> None:
        """They differ in their coefficients only."""
        faces = self._faces
        of_kinds = jump_matrices(self._space)
        weight = sum(map(_face_weight, terms))
        add_to_matrix = pattern.adder(faces.patches, matrix, by_kind=np.ndim(weight) == 0)

        def assemble(part: slice) -> None:
            if isinstance(weight, np.ndarray):
                weights = weight[faces.owners[part], None, None]
                add_to_matrix(part, weights * of_kinds[faces.patches.kinds[part]])
            else:
                add_to_matrix(part, weight * of_kinds)

        scatter("faces", faces.patches.slabs, 4 * self._space.batch_size, assemble)


def by_measure(terms: Sequence[Term]) -> dict[ElementMeasure, list[Term]]:
    """The terms over the elements, in groups that can share their quadrature points."""
    groups: dict[ElementMeasure, list[Term]] = {}
    for term in terms:
        if isinstance(term.over, ElementMeasure):
            groups.setdefault(term.over, []).append(term)
    return groups


def _derivatives_taken(term: Term) -> int:
    return sum(quantity.derivatives for quantity in term.quantities)


def _face_weight(term: Term) -> float | Array:
    if isinstance(term.coefficient, ElementValues):
        return term.scale * term.coefficient.values
    assert not isinstance(term.coefficient, Coefficient)
    return term.scale * term.coefficient


def load_vector(space: Space, source: Coefficient) -> Array:
    """l_h(w) = (f, w)_Kh, for each basis function w."""
    if source.number is None:
        degree = FACETS.data_degree(space.order)
    elif space.order == 1:
        degree = 1
    else:  # curved facets: only the mass matrix's own rule agrees with it on ∫w
        degree = FACETS.matrix_degree(space.order, 0)
    vector = np.zeros(space.size)

    def assemble(part: slice) -> None:
        batch = Batch(space, part)
        points = FACETS.rule(batch, degree)
        weights = points.weights * source.at(points)
        size = constant_size(batch.basis_count)
        elements.add_load(size, points.first, weights, points.values, batch.unknowns, vector)

    scatter("load", space.mesh.slabs, space.batch_size, assemble)
    return vector
