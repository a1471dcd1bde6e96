"""The zero set of φ_h as welded triangles."""

from dataclasses import dataclass

import numpy as np

from cutfem_kernels import triangulate
from cutfem_kernels.jit import Array

from ..runtime import threads
from .mesh import ActiveMesh


@dataclass(frozen=True)
class FacetMesh:
    cells: Array
    """(cells, 3) triangles, anticlockwise from outside, or (cells, 2) segments of a curve."""
    nodes: Array
    """(vertices, 3): the lattice coordinates of the vertices."""
    homes: Array
    """(vertices,): a tetrahedron that holds each vertex."""
    owners: Array
    """(cells,): the tetrahedron that holds each cell. With `Fragments`, the triangle that does."""


def zero_set(mesh: ActiveMesh) -> FacetMesh:
    """`cutfem_kernels.triangulate` says how vertices are marked and numbered."""
    touched = _touched_nodes(mesh)
    marks = np.zeros(len(mesh.keys), np.uint8)
    slabs = [slice(*slab) for slab in mesh.slabs]
    code_type = np.uint32 if 8 * len(mesh.keys) < 2**32 else np.int64
    by_slab: dict[int, tuple[Array, Array]] = {}

    def cut(index: int) -> None:
        tets = mesh.tets[slabs[index]]
        kinds = mesh.kinds[slabs[index]]
        codes = np.empty((2 * len(tets), 3), code_type)
        owners = np.empty(2 * len(tets), np.uint32)
        count = triangulate.cut_triangles(mesh.phi, tets, kinds, touched, marks, codes, owners)
        by_slab[index] = codes[:count].copy(), owners[:count].copy()

    threads.alternately(cut, range(len(slabs)))
    first_vertices = np.zeros(len(marks) + 1, np.uint32)
    np.cumsum(np.bitwise_count(marks), out=first_vertices[1:], dtype=np.uint32)
    starts = np.cumsum([0, *(len(by_slab[index][1]) for index in range(len(slabs)))])
    facets = FacetMesh(
        cells=np.empty((starts[-1], 3), np.uint32),
        nodes=np.empty((first_vertices[-1], 3)),
        homes=np.full(first_vertices[-1], np.iinfo(np.uint32).max, np.uint32),
        owners=np.empty(starts[-1], np.uint32),
    )

    def number(index: int) -> None:
        codes, owners_in_slab = by_slab.pop(index)
        part = slice(starts[index], starts[index + 1])
        facets.owners[part] = owners_in_slab + np.uint32(slabs[index].start)
        triangulate.number_vertices(
            mesh.keys,
            mesh.phi,
            mesh.tets,
            mesh.kinds,
            marks,
            first_vertices,
            codes,
            facets.owners[part],
            facets.cells[part],
            facets.nodes,
            facets.homes,
        )

    threads.alternately(number, range(len(slabs)))
    return facets


def _touched_nodes(mesh: ActiveMesh) -> Array:
    """The nodes that Γ_h passes so closely that its vertices there would have equal coordinates."""
    grid = mesh.grid
    resolution = min(16 * np.finfo(float).eps * np.abs(grid.box).max() / grid.spacing, 1e-6)
    touched = np.zeros(len(mesh.keys), np.uint8)

    def mark(slab: threads.Span) -> None:
        triangulate.mark_touched(mesh.phi, mesh.tets[slice(*slab)], resolution, touched)

    threads.each(mark, mesh.slabs)
    return touched
