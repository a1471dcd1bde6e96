"""The active mesh T_h: the tetrahedra that Γ_h = {φ_h = 0} cuts."""

import dataclasses
import functools
import itertools
from dataclasses import dataclass

import numpy as np

from cutfem_kernels import cut, lattice
from cutfem_kernels.jit import Array

from ..runtime import threads
from ..runtime.threads import Span
from .grid import Grid, round_radius
from .keys import joined, locate, split_into_slabs
from .octree import CutTetrahedra
from .pieces import Pieces, label_pieces
from .surface import Surface

VERTEX_OFFSETS = lattice.VERTICES @ lattice.STEPS
"""(kind, vertex): a vertex's key less the key of its cube."""

_NO_AREA = 1e-13  # in cell faces: a piece this small is a point where φ touches zero


@dataclass(frozen=True)
class ActiveMesh:
    """Nodes are in the order of their keys, and tetrahedra in that of their first node and kind."""

    grid: Grid
    keys: Array
    """(nodes,): the lattice key of each node."""
    phi: Array
    """(nodes,): φ_h, negative inside."""
    tets: Array
    """(tetrahedra, 4)"""
    kinds: Array
    """(tetrahedra,): which of a cube's six it is."""
    pieces: Pieces
    """The connected piece of T_h that each node belongs to."""
    areas: Array
    """(pieces,): the area of Γ_h in each. For a curve, its length."""

    @classmethod
    def of(cls, grid: Grid, keys: Array, phi: Array, tets: Array, kinds: Array) -> "ActiveMesh":
        """Find the pieces and their areas."""
        facet_areas = np.empty(len(tets))
        labelled, _ = threads.together(
            lambda: label_pieces(tets, len(keys)), lambda: cut.facet_areas(phi, tets, facet_areas)
        )
        pieces = Pieces(*labelled)
        if pieces.count == 1:
            areas = np.array([facet_areas.sum()])
        else:
            areas = np.bincount(pieces.labels[tets[:, 0]], facet_areas)
        return cls(grid, keys, phi, tets, kinds, pieces, areas * grid.face_area)

    @property
    def area(self) -> float:
        return float(self.areas.sum())

    @property
    def volume(self) -> float:
        """Of T_h. In the plane, its area."""
        return len(self.tets) * self.grid.cell_volume / 6

    @property
    def radius(self) -> float:
        """ℓ: the radius of the sphere with this area, or of the circle with this length."""
        return float(round_radius(self.area, self.grid.dimension))

    @property
    def simplex_count(self) -> int:
        """The tetrahedra, or in the plane the triangles."""
        return len(self.tets) if self.grid.dimension == 3 else len(self.tets) // 3

    def corners(self, elements: slice | Array = slice(None)) -> Array:
        """The key of each tetrahedron's cube."""
        return self.keys.take(self.tets[elements, 0])

    @functools.cached_property
    def slabs(self) -> list[Span]:
        """Ranges of tetrahedra. Even ones share no node or neighbour, and neither do odd ones."""
        nodes_each = min(max(len(self.keys) // 64, 1024), 32768)
        first_nodes = [start for start, _ in split_into_slabs(self.keys, 2, nodes_each)]
        starts = np.searchsorted(self.tets[:, 0], np.array(first_nodes, np.uint32)).tolist()
        return list(itertools.pairwise([*starts, len(self.tets)]))

    def only(self, kept: Array) -> "ActiveMesh":
        """The mesh of the pieces for which `kept` is true."""
        if kept.all():
            return self
        nodes = kept[self.pieces.labels]
        elements = nodes[self.tets[:, 0]]
        node_numbers = (np.cumsum(nodes) - 1).astype(np.uint32)
        piece_numbers = (np.cumsum(kept) - 1).astype(np.uint32)
        return dataclasses.replace(
            self,
            keys=self.keys[nodes],
            phi=self.phi[nodes],
            tets=node_numbers[self.tets[elements]],
            kinds=self.kinds[elements],
            pieces=Pieces(piece_numbers[self.pieces.labels[nodes]], int(kept.sum())),
            areas=self.areas[kept],
        )


def build_mesh(
    surface: Surface, grid: Grid, slabs: list[CutTetrahedra], largest_only: bool
) -> ActiveMesh:
    """Join the slabs, and drop the pieces that have no area or are not wanted."""
    mesh = _numbered(grid, slabs)
    kept = (mesh.areas > _NO_AREA * grid.face_area) & _change_sign(surface, mesh)
    if largest_only:
        kept &= np.arange(len(kept)) == (mesh.areas * kept).argmax()
    return mesh.only(kept)


def _numbered(grid: Grid, slabs: list[CutTetrahedra]) -> ActiveMesh:
    keys = joined([slab.keys for slab in slabs])
    starts = np.cumsum([0, *(len(slab.codes) for slab in slabs)])
    phi = np.empty(len(keys))
    tets = np.empty((starts[-1], 4), np.uint32)
    kinds = np.empty(starts[-1], np.uint8)

    def number(index: int) -> None:
        slab = slabs[index]
        elements = slice(starts[index], starts[index + 1])
        low, high = np.searchsorted(keys, [slab.keys[0], slab.keys[-1] + 1])
        phi[low + np.searchsorted(keys[low:high], slab.keys)] = slab.phi
        kinds[elements] = slab.codes & 7
        locate(keys, slab.codes >> 3, kinds[elements], VERTEX_OFFSETS, tets[elements])

    threads.each(number, range(len(slabs)))
    return ActiveMesh.of(grid, keys, phi, tets, kinds)


def _change_sign(surface: Surface, mesh: ActiveMesh) -> Array:
    """(pieces,): those where φ does not merely touch zero.

    Where the zero set lies on grid faces the nodes cannot tell, so φ is sampled around one of them.
    """
    labels = mesh.pieces.labels
    changes = np.zeros(mesh.pieces.count, bool)
    changes[labels[mesh.phi < 0]] = True
    if changes.all():
        return changes
    zeros = np.flatnonzero((mesh.phi == 0) & ~changes[labels])
    doubtful, first = np.unique(labels[zeros], return_index=True)
    quarter_steps = (np.indices((3, 3, 3)).reshape(3, 1, 27) - 1) / 4
    around = lattice.unpack(mesh.keys[zeros[first]])[:, :, None] + quarter_steps
    samples = surface.values(mesh.grid.points(around.reshape(3, -1))).reshape(-1, 27)
    changes[doubtful] = (samples < 0).any(axis=1)
    return changes
