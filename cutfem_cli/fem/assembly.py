"""From terms to a matrix, and from a source to a load vector.

Element matrices are made in bounded batches, and added straight into the matrix.
"""

import functools
from collections.abc import Sequence

import numpy as np

from cutfem_kernels import elements
from cutfem_kernels.jit import Array
from cutfem_kernels.sizes import constant_size

from ..linalg.pattern import AddBlocks, Patches, Pattern, pattern_of
from ..linalg.sparse import Sparse
from ..linalg.stencil import Neighbours, Stencil
from ..linalg.system import Matrix
from . import linear_facets
from .batches import scatter
from .element_matrices import add_element_matrices
from .faces import Faces, interior_faces, jump_matrices
from .measures import FACES, FACETS, EdgeMeasure, ElementMeasure
from .quadrature import Batch
from .space import Space
from .terms import Coefficient, ElementValues, Quantity, Term, gradient, tangential_gradient


class Assembler:
    """Assembles matrices on one space. They share their patterns."""

    def __init__(self, space: Space) -> None:
        self._space = space

    def matrix(self, terms: Sequence[Term]) -> Sparse:
        """Entry (i, j) is the sum of the terms for trial function j and test function i."""
        on_faces = [term for term in terms if term.over is FACES]
        face_weight = weight_on_faces(on_faces)
        faces, pattern = self._layout(face_weight) if on_faces else (None, self._element_pattern)
        matrix = pattern.zeros()
        if on_elements := [term for term in terms if isinstance(term.over, ElementMeasure)]:
            add_to_matrix = pattern.adder(self._space.unknowns.elements, matrix)
            self._add_element_terms(on_elements, add_to_matrix)
        if faces is not None:
            self._add_jumps(face_weight, faces, pattern, matrix)
        for term in terms:
            if isinstance(term.over, EdgeMeasure):
                self._add_edge_term(term, term.over, pattern, matrix)
        return matrix

    def compact_matrix(self, terms: Sequence[Term]) -> Matrix:
        """The same as a `Stencil`, where it is one. That is smaller, and faster to solve with."""
        space = self._space
        mesh = space.mesh
        symmetric = all(term.trial is term.test for term in terms)
        on_elements = all(isinstance(term.over, ElementMeasure) for term in terms)
        one_on_each_node = linear_facets.applies(space) and space.grid.dimension == 3
        if not (symmetric and on_elements and one_on_each_node):
            return self.matrix(terms)
        matrix = Stencil.zeros(Neighbours.of(mesh.keys))
        self._add_element_terms(
            terms, lambda part, blocks: matrix.add_blocks(mesh.tets[part], mesh.kinds[part], blocks)
        )
        return matrix

    @functools.cached_property
    def _element_pattern(self) -> Pattern:
        return pattern_of(self._space.unknowns.keys, [self._space.unknowns.elements])

    def _layout(self, face_weight: float | Array) -> tuple[Faces, Pattern]:
        """The faces that have a weight, and the pattern of those and the elements."""
        space = self._space
        wanted = face_weight != 0 if isinstance(face_weight, np.ndarray) else None
        faces = interior_faces(space, wanted)
        groups = [faces.patches]
        if wanted is not None or space.mesh.fragments is not None:  # else each element has a face
            groups.append(space.unknowns.elements)
        return faces, pattern_of(space.unknowns.keys, groups)

    def _add_element_terms(self, terms: Sequence[Term], add_to_matrix: AddBlocks) -> None:
        space = self._space
        closed = []
        general = []
        for term in terms:
            if linear_facets.applies(space) and linear_facets.has_closed_form(term):
                closed.append(term)
            else:
                general.append(term)
        groups = by_measure(general)
        degrees = {measure: _degree(measure, terms, space) for measure, terms in groups.items()}

        def assemble(part: slice) -> None:
            batch = Batch(space, part)
            blocks = np.zeros((len(batch), batch.basis_count, batch.basis_count))
            if closed:
                linear_facets.add_closed_forms(closed, batch, blocks)
            for measure, group in groups.items():
                points = measure.rule(batch, degrees[measure])
                for term in group:
                    add_element_matrices(term, points, blocks)
            add_to_matrix(part, blocks)

        scatter("assembling", space.mesh.slabs, space.batch_size, assemble)

    def _add_edge_term(
        self, term: Term, measure: EdgeMeasure, pattern: Pattern, matrix: Sparse
    ) -> None:
        batch = measure.points.batch
        blocks = np.zeros((len(batch), batch.basis_count, batch.basis_count))
        add_element_matrices(term, measure.points, blocks)
        patches = Patches(batch.unknowns, batch.kinds, self._space.unknowns.elements.offsets, [])
        pattern.adder(patches, matrix)(slice(None), blocks)

    def _add_jumps(
        self, weight: float | Array, faces: Faces, pattern: Pattern, matrix: Sparse
    ) -> None:
        """Terms on the faces differ in their coefficients only, whose sum is the `weight`."""
        of_kinds = jump_matrices(self._space)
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


def _degree(measure: ElementMeasure, terms: list[Term], space: Space) -> int:
    if space.order == 1 and all(map(_is_constant, terms)):
        return 1
    return measure.matrix_degree(space.order, min(map(_derivatives_taken, terms)))


def _is_constant(term: Term) -> bool:
    """On each facet, at order 1."""
    of_slopes = all(each in (gradient, tangential_gradient) for each in term.quantities)
    return of_slopes and term.number is not None


def _derivatives_taken(term: Term) -> int:
    return sum(quantity.derivatives for quantity in term.quantities)


def weight_on_faces(terms: Sequence[Term]) -> float | Array:
    """The sum of their coefficients: a number, or one for each element."""
    return sum(map(_face_weight, terms))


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
        if linear_facets.applies(space):
            triangles = linear_facets.Triangles(batch, degree)
            triangles.add_load(source.function(triangles.xyz), vector)
            return
        points = FACETS.rule(batch, degree)
        weights = points.weights * source.at(points)
        size = constant_size(batch.basis_count)
        elements.add_load(size, points.first, weights, points.values, batch.unknowns, vector)

    scatter("load", space.mesh.slabs, space.batch_size, assemble)
    return vector


def add_edge_load(data: Array, test: Quantity, measure: EdgeMeasure, vector: Array) -> None:
    """Add (data, test(w)) on a part of the edge, for data (points,)."""
    points = measure.points
    table = np.ascontiguousarray(test.of_basis(points).entries[:, 0])
    size = constant_size(points.batch.basis_count)
    weights = points.weights * data
    elements.add_load(size, points.first, weights, table, points.batch.unknowns, vector)
