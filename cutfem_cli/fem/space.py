"""V_h: continuous polynomials of order k on the active mesh, which Θ_h curves if k > 1."""

import functools
import itertools
from dataclasses import dataclass

import numpy as np

from cutfem_kernels import lattice
from cutfem_kernels.jit import Array

from ..geometry.grid import distinct, joined, locate
from ..geometry.mesh import VERTEX_OFFSETS, ActiveMesh
from ..runtime import threads


@functools.cache
def lagrange_powers(order: int) -> Array:
    """(n, 4): node i of an element has the barycentric coordinates powers[i]/order."""
    rows = [p for p in itertools.product(range(order, -1, -1), repeat=4) if sum(p) == order]
    return np.array(rows)


def node_offsets(order: int) -> Array:
    """(kind, n): a node's key less that of the element's first node."""
    return VERTEX_OFFSETS @ lagrange_powers(order).T


@dataclass(frozen=True)
class Space:
    """The nodes of order k lie on the lattice that is k times as fine as the grid."""

    mesh: ActiveMesh
    order: int
    keys: Array
    """(size,): each node's key on that lattice, ascending."""
    dofs: Array
    """(tetrahedra, n): each element's nodes."""
    shifts: Array | None = None
    """(size, 3): Θ_h(x) − x at the nodes, in cells. None at order 1."""

    @classmethod
    def flat(cls, mesh: ActiveMesh, order: int) -> "Space":
        """The space before it is curved."""
        if order == 1:
            return cls(mesh, 1, mesh.keys, mesh.tets)
        offsets, slabs = node_offsets(order), [slice(*span) for span in mesh.slabs]

        def nodes(own: slice) -> Array:
            return distinct((order * mesh.corners(own)[:, None] + offsets[mesh.kinds[own]]).ravel())

        def number(own: slice) -> None:
            locate(keys, order * mesh.corners(own), mesh.kinds[own], offsets, dofs[own])

        keys = joined(threads.each(nodes, slabs))
        dofs = np.empty((len(mesh.tets), offsets.shape[1]), np.uint32)
        threads.each(number, slabs)
        return cls(mesh, order, keys, dofs, np.zeros((len(keys), 3)))

    @property
    def size(self) -> int:
        return len(self.keys)

    @property
    def batch(self) -> int:
        """How many elements to treat at a time, so that their tables stay in the cache."""
        return (8192, 512, 128, 48)[self.order - 1]

    def linear(self, values: Array) -> Array:
        """The nodal values of the linear function that has these values at the mesh's vertices."""
        return values if self.order == 1 else values[self._vertices].mean(axis=1)

    @functools.cached_property
    def pieces(self) -> Array:
        """The connected piece of each node."""
        return self.mesh.pieces if self.order == 1 else self.mesh.pieces[self._vertices[:, 0]]

    @functools.cached_property
    def _vertices(self) -> Array:
        parents = np.empty((self.size, self.order), np.int64)
        lattice.parent_keys(self.keys, parents)
        return np.searchsorted(self.mesh.keys, parents.T).T.astype(np.uint32)

    def node_points(self, own: slice = slice(None)) -> Array:
        """Where the nodes lie in space, (3, nodes)."""
        nodes = lattice.unpack(self.keys[own]) / self.order
        return self.mesh.grid.points(nodes if self.shifts is None else nodes + self.shifts[own].T)

    def by_piece(self, vector: Array) -> Array:
        """The sum of a vector's entries over each piece."""
        if len(self.mesh.areas) == 1:
            return np.array([vector.sum()])
        return np.bincount(self.pieces, vector, len(self.mesh.areas))
