"""From terms to a matrix, and from a source to a load vector.

Element matrices are made in bounded batches, and added straight into the matrix.
"""

import functools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cutfem_kernels.assembly import elements
from cutfem_kernels.jit import Array
from cutfem_kernels.sizes import constant_size

from ...geometry.keys import has_repeats
from ...linalg.pattern import AddBlocks, Patches, Pattern, pattern_of
from ...linalg.sparse import Sparse
from ...linalg.stencil import Neighbours, Stencil
from ...linalg.system import Matrix
from ..forms.terms import Coefficient, NodalValues, Term, gradient, tangential_gradient
from ..spaces.batches import scatter
from ..spaces.faces import Faces, interior_faces, owners_shares
from ..spaces.measures import DOMAIN, FACES, EdgeMeasure, ElementMeasure
from ..spaces.quadrature import Batch, Points
from ..spaces.space import Space
from . import linear_facets, mesh_facets, whole_cubes
from .element_matrices import add_element_matrices, add_slope_matrices
from .face_terms import FaceForm, face_forms, weight_by_element


@dataclass(frozen=True)
class _Layout:
    """The faces of some elements, and the pattern of those and the elements."""

    faces: Faces
    pattern: Pattern
    wanted: Array | None
    """(elements,): those elements, or None for all."""


class Assembler:
    """Assembles matrices on one space. They share their patterns."""

    def __init__(self, space: Space, keep: bool = False) -> None:
        """With `keep` it stores its quadrature points and faces, to assemble again and again."""
        self._space = space
        self._keep = keep
        self._kept_points: dict[tuple[int, ElementMeasure, int], Points] = {}
        self._kept_layout: _Layout | None = None

    def matrix(self, terms: Sequence[Term]) -> Sparse:
        """Entry (i, j) is the sum of the terms for trial function j and test function i."""
        on_faces = face_forms([term for term in terms if term.over is FACES], self._space)
        sizes = sum(np.abs(form.factor) for form in on_faces)
        layout = self._layout(sizes) if on_faces else None
        pattern = layout.pattern if layout else self._element_pattern
        matrix = pattern.zeros()
        if on_elements := [term for term in terms if isinstance(term.over, ElementMeasure)]:
            add_to_matrix = pattern.adder(self._space.unknowns.elements, matrix)
            self._add_element_terms(on_elements, add_to_matrix)
        if layout:
            self._add_face_forms(on_faces, layout, matrix)
        for term in terms:
            if isinstance(term.over, EdgeMeasure):
                self._add_on_edge(term.over, edge_matrices(term), pattern, matrix)
        return matrix

    def slope_matrix(
        self, terms: Sequence[Term], u: Array, loads: Sequence[tuple[Term, Array]], species: int
    ) -> Sparse | None:
        """The derivative of (the terms' matrix)·u − (the edge's loads) by a species' nodal values.

        It is that through the coefficients alone, and None if none of them depends on that species.
        """
        space = self._space
        terms = [term for term in terms if _depends_on(term, species)]
        if not terms:
            return None
        on_faces = [term for term in terms if term.over is FACES]
        weights = sum(weight_by_element(term, space) for term in on_faces)
        layout = self._layout(weights) if on_faces else None
        pattern = layout.pattern if layout else self._element_pattern
        matrix = pattern.zeros()
        self._add_element_slopes(terms, u, species, pattern.adder(space.unknowns.elements, matrix))
        for term in on_faces:
            assert layout is not None
            self._add_jump_slopes(term, u, species, layout, matrix)

        # The basis sums to 1, so a load's data are constant trial functions, one for each point.
        on_edge = [
            (term, u[term.over.points.batch.unknowns])
            for term in terms
            if isinstance(term.over, EdgeMeasure)
        ]
        on_edge += [(term, -data[:, None]) for term, data in loads if _depends_on(term, species)]
        for term, functions in on_edge:
            assert isinstance(term.over, EdgeMeasure)
            blocks = _zero_blocks(term.over.points.batch)
            functions = np.broadcast_to(functions, blocks.shape[:2])
            add_slope_matrices(term, term.over.points, species, functions, blocks)
            self._add_on_edge(term.over, blocks, pattern, matrix)
        return matrix

    def compact_matrix(self, terms: Sequence[Term]) -> Matrix:
        """The terms' `matrix`, as a `Stencil` if it is one. That is smaller, and solves faster."""
        space = self._space
        mesh = space.mesh
        symmetric = all(term.trial == term.test for term in terms)
        on_elements = all(isinstance(term.over, ElementMeasure) for term in terms)
        one_on_each_node = linear_facets.applies(space) and space.grid.dimension == 3
        one_on_each_node = one_on_each_node and not has_repeats(mesh.keys)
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

    def _layout(self, face_weight: float | Array) -> _Layout:
        """A layout with at least the faces whose weight is not zero."""
        space = self._space
        wanted = face_weight != 0 if isinstance(face_weight, np.ndarray) else None
        if kept := self._kept_layout:
            if kept.wanted is None or (wanted is not None and (wanted <= kept.wanted).all()):
                return kept
            wanted = None  # what has grown once is likely to go on
        faces = interior_faces(space, wanted)
        groups = [faces.patches]
        if wanted is not None or space.mesh.may_have_specks:  # else each element has a face
            groups.append(space.unknowns.elements)
        layout = _Layout(faces, pattern_of(space.unknowns.keys, groups), wanted)
        if self._keep or space.mesh.is_bulk:  # there the mass matrix has the same faces
            self._kept_layout = layout
        return layout

    def points(self, batch: Batch, measure: ElementMeasure, degree: int) -> Points:
        """The measure's quadrature points, in a batch of `batches.scatter`."""
        if not self._keep:
            return measure.rule(batch, degree)
        assert isinstance(batch.elements, slice)
        key = batch.elements.start, measure, degree
        if key not in self._kept_points:
            self._kept_points[key] = measure.rule(batch, degree)
        return self._kept_points[key]

    def _add_element_terms(self, terms: Sequence[Term], add_to_matrix: AddBlocks) -> None:
        space = self._space
        fast = next((each for each in (linear_facets, mesh_facets) if each.applies(space)), None)
        closed = [term for term in terms if fast and fast.has_closed_form(term)]
        general = [term for term in terms if not (fast and fast.has_closed_form(term))]
        groups = by_measure(general)
        degrees = {
            measure: matrix_degree(measure, terms, space) for measure, terms in groups.items()
        }

        def assemble(part: slice) -> None:
            batch = Batch(space, part)
            blocks = _zero_blocks(batch)
            if fast and closed:
                fast.add_closed_forms(closed, batch, blocks)
            for measure, group in groups.items():
                points = self.points(batch, measure, degrees[measure])
                for term in group:
                    add_element_matrices(term, points, blocks)
            add_to_matrix(part, blocks)

        size = mesh_facets.BATCH_SIZE if fast is mesh_facets and not general else space.batch_size
        scatter("assembling", space.mesh.slabs, size, assemble)

    def _add_element_slopes(
        self, terms: Sequence[Term], u: Array, species: int, add_to_matrix: AddBlocks
    ) -> None:
        space = self._space
        groups = by_measure(terms)

        def assemble(part: slice) -> None:
            batch = Batch(space, part)
            blocks = _zero_blocks(batch)
            for measure, group in groups.items():
                points = self.points(batch, measure, matrix_degree(measure, group, space))
                for term in group:
                    add_slope_matrices(term, points, species, u[batch.unknowns], blocks)
            add_to_matrix(part, blocks)

        scatter("assembling", space.mesh.slabs, space.batch_size, assemble)

    def _add_on_edge(
        self, measure: EdgeMeasure, blocks: Array, pattern: Pattern, matrix: Sparse
    ) -> None:
        batch = measure.points.batch
        patches = Patches(batch.unknowns, batch.kinds, self._space.unknowns.elements.offsets, [])
        pattern.adder(patches, matrix)(slice(None), blocks)

    def _add_face_forms(self, forms: Sequence[FaceForm], layout: _Layout, matrix: Sparse) -> None:
        faces = layout.faces
        by_kind = all(form.is_the_same_on_all for form in forms)
        of_kinds = np.sum([form.factor * form.of_kinds() for form in forms if by_kind], axis=0)
        add_to_matrix = layout.pattern.adder(faces.patches, matrix, by_kind)

        def assemble(part: slice) -> None:
            if by_kind:
                add_to_matrix(part, of_kinds)
            else:
                first, *others = (form.matrices(faces, part) for form in forms)
                add_to_matrix(part, sum(others, first))

        scatter("faces", faces.patches.slabs, 4 * self._space.batch_size, assemble)

    def _add_jump_slopes(
        self, term: Term, u: Array, species: int, layout: _Layout, matrix: Sparse
    ) -> None:
        assert isinstance(term.coefficient, NodalValues)
        space = self._space
        patches = layout.faces.patches
        slopes = term.coefficient.slopes[species]
        weights = np.broadcast_to(term.scale * weight_by_element(term, space), space.element_count)
        shares = owners_shares(space)
        add_to_matrix = layout.pattern.adder(patches, matrix)

        def assemble(part: slice) -> None:
            kinds = patches.kinds[part]
            unknowns = patches.unknowns[part]
            blocks = FaceForm.of(term, space).matrices(layout.faces, part)
            jumps = np.einsum("fij,fj->fi", blocks, u[unknowns])
            rises = weights[layout.faces.owners[part], None] * shares[kinds] * slopes[unknowns]
            add_to_matrix(part, jumps[:, :, None] * rises[:, None, :])

        scatter("faces", patches.slabs, 4 * space.batch_size, assemble)


def _zero_blocks(batch: Batch) -> Array:
    return np.zeros((len(batch), batch.basis_count, batch.basis_count))


def _depends_on(term: Term, species: int) -> bool:
    return isinstance(term.coefficient, NodalValues) and species in term.coefficient.slopes


def edge_matrices(term: Term) -> Array:
    """(points, n, n): of a term over a part of the edge."""
    assert isinstance(term.over, EdgeMeasure)
    blocks = _zero_blocks(term.over.points.batch)
    add_element_matrices(term, term.over.points, blocks)
    return blocks


def by_measure(terms: Sequence[Term]) -> dict[ElementMeasure, list[Term]]:
    """The terms over the elements, in groups that can share their quadrature points."""
    groups: dict[ElementMeasure, list[Term]] = {}
    for term in terms:
        if isinstance(term.over, ElementMeasure):
            groups.setdefault(term.over, []).append(term)
    return groups


def matrix_degree(measure: ElementMeasure, terms: Sequence[Term], space: Space) -> int:
    if space.order == 1 and all(map(_is_constant, terms)):
        return 1
    return measure.matrix_degree(space.order, min(map(_derivatives_taken, terms)))


def _is_constant(term: Term) -> bool:
    """Whether the term's integrand is constant on each facet, at order 1."""
    of_slopes = all(each in (gradient, tangential_gradient) for each in term.quantities)
    return of_slopes and term.number is not None


def _derivatives_taken(term: Term) -> int:
    return sum(quantity.derivatives for quantity in term.quantities)


def load_degree(space: Space, source: Coefficient) -> int:
    if source.number is not None and space.order == 1:
        return 1
    if source.number is None and not space.mesh.is_bulk:
        return DOMAIN.data_degree(space.order)
    # On curved elements, only the mass matrix's own rule agrees with it on ∫w.
    return DOMAIN.matrix_degree(space.order, 0)


def load_vector(space: Space, source: Coefficient) -> Array:
    """l_h(w) = (f, w)_Kh, for each basis function w."""
    degree = load_degree(space, source)
    vector = np.zeros(space.size)
    if whole_cubes.applies(space):
        whole_cubes.add_load(space, source, degree, vector)
        space = whole_cubes.without_them(space)

    if mesh_facets.applies(space) and source.number is not None:
        mesh_facets.add_constant_load(space, source.number, vector)
        return vector

    def assemble(part: slice) -> None:
        batch = Batch(space, part)
        if linear_facets.applies(space):
            triangles = linear_facets.Triangles(batch, degree)
            triangles.add_load(source.function(triangles.xyz), vector)
            return
        points = DOMAIN.rule(batch, degree)
        weights = points.weights * source.at(points)
        size = constant_size(batch.basis_count)
        elements.add_load(size, points.first, weights, points.values, batch.unknowns, vector)

    scatter("load", space.mesh.slabs, space.batch_size, assemble)
    return vector
