"""The flat Γ_h as a mesh of its own: welded triangles, or for a curve a chain of segments."""

from collections import defaultdict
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
    """(cells,): the tetrahedron that holds each cell."""

    @classmethod
    def of(cls, mesh: ActiveMesh, halvings: int = 0) -> "FacetMesh":
        """With each edge halved so many times."""
        facets = _triangles(mesh)
        if mesh.grid.dimension == 2:
            return _along_curve(_foot_of_wall(facets, halvings))
        for _ in range(halvings):
            facets = _quartered(facets)
        return facets


def _triangles(mesh: ActiveMesh) -> FacetMesh:
    """`cutfem_kernels.triangulate` says how vertices are marked and numbered."""
    touched = _touched_nodes(mesh)
    marks = np.zeros(len(mesh.keys), np.uint8)
    slabs = [slice(*slab) for slab in mesh.slabs]
    by_slab: dict[int, tuple[Array, Array]] = {}

    def cut(index: int) -> None:
        tets = mesh.tets[slabs[index]]
        kinds = mesh.kinds[slabs[index]]
        codes = np.empty((2 * len(tets), 3), np.int64)
        owners = np.empty(2 * len(tets), np.uint32)
        count = triangulate.cut_triangles(mesh.phi, tets, kinds, touched, marks, codes, owners)
        by_slab[index] = codes[:count], owners[:count]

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


def _quartered(facets: FacetMesh) -> FacetMesh:
    """Each triangle as four, with new vertices in the middle of its sides."""
    count = len(facets.nodes)
    starts = facets.cells.astype(np.int64)
    ends = np.roll(starts, -1, axis=1)
    side_codes = (np.minimum(starts, ends) * count + np.maximum(starts, ends)).ravel()
    twins = np.argsort(side_codes).reshape(-1, 2)  # a closed surface has each edge as two sides
    first_sides = twins.min(axis=1)
    low, high = np.divmod(side_codes[first_sides], count)
    middles = np.empty(len(side_codes), np.int64)
    middles[twins] = count + np.arange(len(twins))[:, None]

    a, b, c = starts.T
    ab, bc, ca = middles.reshape(-1, 3).T
    triangles = np.stack([a, ab, ca, b, bc, ab, c, ca, bc, ab, bc, ca], axis=1)
    return FacetMesh(
        cells=triangles.reshape(-1, 3).astype(np.uint32),
        nodes=np.concatenate([facets.nodes, (facets.nodes[low] + facets.nodes[high]) / 2]),
        homes=np.concatenate([facets.homes, facets.owners[first_sides // 3]]),
        owners=np.repeat(facets.owners, 4),
    )


def _foot_of_wall(wall: FacetMesh, halvings: int) -> FacetMesh:
    """The sides of the triangles that lie at z = 0. They have the inside on their left."""
    sides = np.stack([wall.cells, np.roll(wall.cells, -1, axis=1)], axis=2).reshape(-1, 2)
    at_foot = np.flatnonzero((wall.nodes[sides, 2] == 0).all(axis=1))
    curve = FacetMesh(sides[at_foot], wall.nodes, wall.homes, wall.owners[at_foot // 3])
    for _ in range(halvings):
        starts, ends = curve.cells.T
        middles = len(curve.nodes) + np.arange(len(starts))
        curve = FacetMesh(
            cells=np.stack([starts, middles, middles, ends], axis=1).reshape(-1, 2),
            nodes=np.concatenate([curve.nodes, (curve.nodes[starts] + curve.nodes[ends]) / 2]),
            homes=np.concatenate([curve.homes, curve.owners]),
            owners=np.repeat(curve.owners, 2),
        )
    return curve


def _along_curve(curve: FacetMesh) -> FacetMesh:
    """With its segments and vertices in their order along each loop, and no unused vertex."""
    starts, ends = curve.cells.T.tolist()
    leaving = defaultdict(list)  # where the curve touches itself, several segments leave a vertex
    for segment, start in enumerate(starts):
        leaving[start].append(segment)
    order = []
    for vertex in sorted(leaving):
        while leaving[vertex]:
            order.append(leaving[vertex].pop())
            vertex = ends[order[-1]]

    vertices = list(dict.fromkeys(starts[segment] for segment in order))
    numbers = np.empty(len(curve.nodes), np.uint32)
    numbers[vertices] = np.arange(len(vertices))
    return FacetMesh(
        cells=numbers[curve.cells[order]],
        nodes=curve.nodes[vertices],
        homes=curve.homes[vertices],
        owners=curve.owners[order],
    )
