"""Γ_h as a triangle mesh, for files and pictures."""

from dataclasses import dataclass

import numpy as np

from cutfem_kernels import triangulate
from cutfem_kernels.jit import Array

from ..geometry.mesh import ActiveMesh
from ..runtime import threads
from .quadrature import Batch, Points
from .space import Space


@dataclass(frozen=True)
class Triangulation:
    """Welded triangles, anticlockwise from outside. Curved facets are split into smaller ones."""

    space: Space
    triangles: Array
    """(triangles, 3)"""
    nodes: Array
    """(vertices, 3): lattice coordinates before Θ_h."""
    homes: Array
    """(vertices,): a tetrahedron that holds each vertex."""
    owners: Array
    """(triangles,): the tetrahedron that holds each triangle."""

    @classmethod
    def of(cls, space: Space) -> "Triangulation":
        surface = cls(space, *_flat_triangles(space.mesh))
        for _ in range((0, 1, 2, 2)[space.order - 1]):
            surface = surface._quartered()
        return surface

    def points(self) -> Array:
        """(vertices, 3): where the vertices lie."""
        out, grid = np.empty(self.nodes.shape), self.space.mesh.grid

        def place(own: slice) -> None:
            if self.space.order == 1:
                out[own] = grid.points(self.nodes[own].T).T
            else:
                out[own] = self._at(own).xyz.T

        threads.each(place, self._batches())
        return out

    def values(self, u: Array) -> Array:
        """(vertices,): the function with the coefficients u."""
        out, u = np.empty(len(self.nodes)), np.ascontiguousarray(u)

        def evaluate(own: slice) -> None:
            out[own] = self._at(own).interpolate(u)

        threads.each(evaluate, self._batches())
        return out

    def _batches(self) -> list[slice]:
        return [
            slice(*span) for span in threads.spans(len(self.nodes), 8 * self.space.batch + 2048)
        ]

    def _at(self, own: slice) -> Points:
        return Batch(self.space, self.homes[own]).at(self.nodes[own])

    def _quartered(self) -> "Triangulation":
        count = len(self.nodes)
        starts, ends = self.triangles.astype(np.int64), np.roll(self.triangles, -1, axis=1)
        codes = np.minimum(starts, ends) * count + np.maximum(starts, ends)
        sides = np.argsort(codes.ravel()).reshape(-1, 2)  # a closed surface has each edge twice
        seen_at, middles = sides.min(axis=1), np.empty(sides.size, np.int64)
        edges, middles[sides] = codes.ravel()[seen_at], np.arange(len(sides))[:, None]
        (a, b, c), (ab, bc, ca) = starts.T, count + middles.reshape(-1, 3).T
        triangles = np.stack([a, ab, ca, b, bc, ab, c, ca, bc, ab, bc, ca], axis=1)
        return Triangulation(
            self.space,
            triangles.reshape(-1, 3).astype(np.uint32),
            np.concatenate(
                [self.nodes, (self.nodes[edges // count] + self.nodes[edges % count]) / 2]
            ),
            np.concatenate([self.homes, self.owners[seen_at // 3]]),
            np.repeat(self.owners, 4),
        )


def _flat_triangles(mesh: ActiveMesh) -> tuple[Array, Array, Array, Array]:
    touched, marks = np.zeros(len(mesh.keys), np.uint8), np.zeros(len(mesh.keys), np.uint8)
    resolution = min(
        16 * np.finfo(float).eps * np.abs(mesh.grid.box).max() / mesh.grid.spacing, 1e-6
    )
    slabs = [slice(*span) for span in mesh.slabs]
    found: dict[int, tuple[Array, Array]] = {}

    def cut(index: int) -> None:
        tets, kinds = mesh.tets[slabs[index]], mesh.kinds[slabs[index]]
        codes, owners = np.empty((2 * len(tets), 3), np.int64), np.empty(2 * len(tets), np.uint32)
        count = triangulate.cut_triangles(mesh.phi, tets, kinds, touched, marks, codes, owners)
        found[index] = codes[:count], owners[:count]

    threads.each(
        lambda own: triangulate.mark_touched(mesh.phi, mesh.tets[own], resolution, touched), slabs
    )
    threads.alternately(cut, range(len(slabs)))
    first = np.zeros(len(marks) + 1, np.uint32)
    np.cumsum(np.bitwise_count(marks), out=first[1:], dtype=np.uint32)
    ends = np.cumsum([0, *(len(found[index][1]) for index in range(len(slabs)))])
    triangles, owners = np.empty((ends[-1], 3), np.uint32), np.empty(ends[-1], np.uint32)
    nodes, homes = np.empty((first[-1], 3)), np.full(first[-1], np.iinfo(np.uint32).max, np.uint32)

    def number(index: int) -> None:
        (codes, local), own = found.pop(index), slice(ends[index], ends[index + 1])
        owners[own] = local + np.uint32(slabs[index].start)
        triangulate.number_vertices(
            mesh.keys,
            mesh.phi,
            mesh.tets,
            mesh.kinds,
            marks,
            first,
            codes,
            owners[own],
            triangles[own],
            nodes,
            homes,
        )

    threads.alternately(number, range(len(slabs)))
    return triangles, nodes, homes, owners
