"""V_h: continuous polynomials of order k on the active mesh, which Θ_h curves if k > 1."""

import dataclasses
import functools
import math
from dataclasses import dataclass

import numpy as np

from cutfem_kernels.geometry import lattice
from cutfem_kernels.jit import Array

from ...geometry.grid import Grid
from ...geometry.keys import has_repeats
from ...geometry.mesh import ActiveMesh
from ...geometry.pieces import Pieces
from .unknowns import Unknowns, number_unknowns

_BATCH_SIZES = {1: 8192, 2: 512, 3: 128, 4: 48}  # by order
_TINY_TRIANGLES = 0.5  # of the distance between nodes


@dataclass(frozen=True)
class Space:
    mesh: ActiveMesh
    order: int
    unknowns: Unknowns
    shifts: Array | None = None
    """(unknowns, 3): Θ_h(x) − x at their nodes, in cells. None at order 1, and zero on a mesh."""
    moves: bool = False
    """It belongs to a surface or a bulk that moves, and so serves for one step only."""
    highest_degree: int | None = None
    """The cap on the degree of the rules on its domain, if it is `sketched`."""

    @classmethod
    def flat(cls, mesh: ActiveMesh, order: int) -> "Space":
        """The space before it is curved."""
        unknowns = number_unknowns(mesh, order)
        return cls(mesh, order, unknowns, None if order == 1 else np.zeros((len(unknowns), 3)))

    def sketched(self) -> "Space":
        """For an answer that only serves an estimate: simple rules where the triangles are small.

        Otherwise a coarse grid would cost nearly as much as a fine one on a large mesh.
        """
        listed = self.mesh.fragments
        if listed is None or self.mesh.is_level_set:
            return self
        triangles = listed.triangles
        squares = triangles.longest_sides**2
        size = self.order * math.sqrt(np.average(squares, weights=triangles.areas))
        degree = 1 if size < _TINY_TRIANGLES else 2 if size < 2 * _TINY_TRIANGLES else None
        return dataclasses.replace(self, highest_degree=degree)

    @property
    def grid(self) -> Grid:
        return self.mesh.grid

    @property
    def size(self) -> int:
        return len(self.unknowns)

    @property
    def is_curved(self) -> bool:
        return self.order > 1 and self.mesh.is_level_set

    @property
    def in_sheets(self) -> bool:
        """Whether a node of the lattice may have several unknowns, one for each sheet."""
        return not self.mesh.is_level_set or has_repeats(self.mesh.keys)

    @property
    def element_count(self) -> int:
        return len(self.mesh.tets)

    @property
    def batch_size(self) -> int:
        """How many elements to treat at a time, so that their tables stay in the cache."""
        fragments = self.mesh.fragments
        if fragments is None:
            return _BATCH_SIZES[self.order]
        triangles_each = max(2 * len(fragments.elements) // self.element_count, 2)
        return max(
            _BATCH_SIZES[self.order] * (4 if self.highest_degree else 1) // triangles_each, 4
        )

    @functools.cached_property
    def pieces(self) -> Pieces:
        """The connected piece of each unknown."""
        of_mesh = self.mesh.pieces
        if self._on_mesh_nodes:
            return of_mesh
        if of_mesh.count == 1:
            return Pieces(np.zeros(self.size, np.uint32), 1)
        return Pieces(of_mesh.labels[self._vertices_around[:, 0]], of_mesh.count)

    def from_vertices(self, values: Array) -> Array:
        """The coefficients of the linear function with these values at the mesh's nodes."""
        return values if self._on_mesh_nodes else values[self._vertices_around].mean(axis=1)

    def node_points(self, unknowns: slice = slice(None)) -> Array:
        """(3, unknowns): where their nodes lie in space."""
        nodes = lattice.unpack(self.unknowns.keys[unknowns]) / self.order
        if self.shifts is not None:
            nodes += self.shifts[unknowns].T
        return self.grid.points(nodes)

    @property
    def _on_mesh_nodes(self) -> bool:
        return self.unknowns.keys is self.mesh.keys

    @functools.cached_property
    def _vertices_around(self) -> Array:
        """(unknowns, order): the nodes of the mesh whose mean is each unknown's node."""
        if self.unknowns.vertices is not None:
            return self.unknowns.vertices
        keys = np.empty((self.size, self.order), np.int64)
        lattice.parent_keys(self.unknowns.keys, keys)
        return np.searchsorted(self.mesh.keys, keys.T).T.astype(np.uint32)
