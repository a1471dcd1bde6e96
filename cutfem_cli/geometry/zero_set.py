"""The zero set of φ_h as welded triangles."""

from dataclasses import dataclass

import numpy as np

from cutfem_kernels.geometry import triangulate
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
    """`cutfem_kernels.geometry.triangulate` says how vertices are marked and numbered."""
    marks = np.zeros(len(mesh.keys), np.uint8)
    cells, owners, parts = _marked_triangles(mesh, marks)
    first = np.zeros(len(marks) + 1, np.uint32)
    np.cumsum(np.bitwise_count(marks), out=first[1:], dtype=np.uint32)
    homes = np.empty(first[-1], np.uint32)
    nodes = np.empty((first[-1], 3))

    def number(part: slice) -> None:
        triangulate.number_vertices(marks, first, owners[part], cells[part], homes)

    def place(span: threads.Span) -> None:
        own = slice(*first[list(span)])
        codes = np.empty(own.stop - own.start + 1, np.int64)
        triangulate.list_vertices(*span, marks, codes)
        triangulate.place_vertices(mesh.keys, mesh.phi, mesh.tets, codes, homes[own], nodes[own])

    threads.alternately(number, parts)
    threads.each(place, threads.spans(len(marks), 32_768))
    return FacetMesh(cells.astype(np.uint32, copy=False), nodes, homes, owners)


def _marked_triangles(mesh: ActiveMesh, marks: Array) -> tuple[Array, Array, list[slice]]:
    """The codes of their vertices, their tetrahedra, and the range that each slab has of them."""
    touched = _touched_nodes(mesh)
    counts = threads.each(
        lambda slab: triangulate.count_triangles(mesh.phi, mesh.tets[slice(*slab)]), mesh.slabs
    )
    starts = np.cumsum([0, *counts])
    codes = np.empty((starts[-1], 3), np.uint32 if 8 * len(marks) < 2**32 else np.int64)
    owners = np.empty(starts[-1], np.uint32)

    def cut(index: int) -> None:
        inputs = *mesh.slabs[index], mesh.phi, mesh.tets, mesh.kinds, touched
        room = slice(starts[index], starts[index + 1])
        counts[index] = triangulate.cut_triangles(*inputs, marks, codes[room], owners[room])

    threads.alternately(cut, range(len(counts)))
    parts = []
    end = 0
    for start, count in zip(starts, counts, strict=False):
        if start > end:  # some triangles before these had no area
            codes[end : end + count] = codes[start : start + count]
            owners[end : end + count] = owners[start : start + count]
        parts.append(slice(end, end + count))
        end += count
    return codes[:end], owners[:end], parts


def _touched_nodes(mesh: ActiveMesh) -> Array:
    """The nodes that Γ_h passes so closely that its vertices there would have equal coordinates.

    It is empty if there is plainly none.
    """
    grid = mesh.grid
    resolution = min(16 * np.finfo(float).eps * np.abs(grid.box).max() / grid.spacing, 1e-6)
    sizes = np.abs(mesh.phi)
    if sizes.min() > 4 * resolution * sizes.max():
        return np.empty(0, np.uint8)
    touched = np.zeros(len(mesh.keys), np.uint8)

    def mark(slab: threads.Span) -> None:
        triangulate.mark_touched(mesh.phi, mesh.tets[slice(*slab)], resolution, touched)

    threads.each(mark, mesh.slabs)
    return touched
