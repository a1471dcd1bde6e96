"""From terms to a matrix: element matrices in bounded batches, added straight into CSR."""

import functools
from collections.abc import Sequence

import numpy as np

from cutfem_kernels.jit import Array

from .batches import scatter, scatter_batches
from .faces import interior_faces, jump_blocks
from .forms import FaceTerm, SurfaceTerm, Term, VolumeTerm
from .quadrature import Batch
from .space import Space, node_offsets
from .sparse import Cells, Pattern, Sparse


class Assembler:
    """Assembles matrices on one space. They share their patterns."""

    def __init__(self, space: Space) -> None:
        self.space = space
        self._elements = Cells(
            space.dofs, space.mesh.kinds, node_offsets(space.order), space.mesh.slabs
        )

    @functools.cached_property
    def _faces(self) -> tuple[Cells, Array]:
        return interior_faces(self.space)

    @functools.cached_property
    def _element_pattern(self) -> Pattern:
        return Pattern(self.space.size, self._elements)

    @functools.cached_property
    def _face_pattern(self) -> Pattern:
        """It holds the elements' pattern, as every active tetrahedron has an active neighbour."""
        return Pattern(self.space.size, self._faces[0])

    def matrix(self, terms: Sequence[Term]) -> Sparse:
        on_faces = [term for term in terms if isinstance(term, FaceTerm)]
        pattern = self._face_pattern if on_faces else self._element_pattern
        matrix = pattern.zeros()
        if len(on_faces) < len(terms):
            self._add_elements(terms, pattern, matrix)
        if on_faces:
            self._add_faces(sum(term.weight for term in on_faces), pattern, matrix)
        return matrix

    def _add_elements(self, terms: Sequence[Term], pattern: Pattern, matrix: Sparse) -> None:
        add, order = pattern.adder(self._elements, matrix), self.space.order
        on_surface = [term for term in terms if isinstance(term, SurfaceTerm)]
        in_volume = [term for term in terms if isinstance(term, VolumeTerm)]

        def assemble(batch: Batch) -> None:
            blocks = np.zeros((len(batch), len(batch.size), len(batch.size)))
            if on_surface:
                points = batch.on_surface(2 * order)
                for surface_term in on_surface:
                    surface_term.add(points, blocks)
            if in_volume:
                points = batch.in_volume(2 * order - 2)
                for volume_term in in_volume:
                    volume_term.add(points, blocks)
            assert isinstance(batch.own, slice)
            add(batch.own, blocks)

        scatter_batches("assembling", self.space, assemble)

    def _add_faces(self, weight: float | Array, pattern: Pattern, matrix: Sparse) -> None:
        (faces, owners), table = self._faces, jump_blocks(self.space.order)
        add = pattern.adder(faces, matrix, by_kind=np.ndim(weight) == 0)

        def assemble(own: slice) -> None:
            if isinstance(weight, np.ndarray):
                add(own, table[faces.kinds[own]] * weight[owners[own], None, None])
            else:
                add(own, weight * table)

        scatter("faces", faces.slabs, 4 * self.space.batch, assemble)
