"""The active mesh T_h: the tetrahedra that Γ_h cuts.

Γ_h is the zero set of φ_h, or else a list of triangles: those of a mesh, or what is left of the
zero set after trimming.
"""

import dataclasses
import functools
import itertools
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from cutfem_kernels.geometry import cut, lattice
from cutfem_kernels.jit import Array

from ..runtime import threads
from ..runtime.threads import Span
from .edge import Edge
from .fragments import Fragments
from .grid import Grid, round_radius
from .keys import joined, locate, places_in, split_into_slabs
from .octree import CutTetrahedra
from .pieces import Pieces, label_pieces
from .surface import Surface

VERTEX_OFFSETS = lattice.VERTICES @ lattice.STEPS
"""(kind, vertex): a vertex's key less the key of its cube."""

BASE_KINDS = (0, 2)
"""In the plane, the tetrahedra whose first three vertices are the triangles."""

_NO_AREA = 1e-13  # in cell faces: a piece this small is a point where φ touches zero


@dataclass(frozen=True)
class ActiveMesh:
    """Nodes are in the order of their keys, and tetrahedra in that of their first node and kind.

    Where Γ_h is a list, a lattice node is listed once for each sheet that passes it, and so
    is a tetrahedron.
    """

    grid: Grid
    keys: Array
    """(nodes,): the lattice key of each node."""
    phi: Array
    """(nodes,): φ_h, negative inside. Empty on a mesh's own triangles."""
    tets: Array
    """(tetrahedra, 4)"""
    kinds: Array
    """(tetrahedra,): which of a cube's six it is."""
    pieces: Pieces
    """The connected piece of T_h that each node belongs to."""
    areas: Array
    """(pieces,): the area of Γ_h in each. For a curve, its length."""
    fragments: Fragments | None = None
    """None if Γ_h is the whole zero set of φ_h in these tetrahedra."""
    is_open: bool = False
    """Such a zero set ends at walls, or is only a part of a surface."""

    is_bulk: ClassVar[bool] = False

    @classmethod
    def of(
        cls, grid: Grid, keys: Array, phi: Array, tets: Array, kinds: Array, is_open: bool = False
    ) -> "ActiveMesh":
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
        return cls(grid, keys, phi, tets, kinds, pieces, areas * grid.face_area, is_open=is_open)

    @classmethod
    def holding(
        cls, fragments: Fragments, grid: Grid, keys: Array, phi: Array, tets: Array, kinds: Array
    ) -> "ActiveMesh":
        """Find the pieces and their areas, where Γ_h is a list of triangles."""
        pieces = Pieces(*label_pieces(tets, len(keys)))
        of_triangles = pieces.labels[tets[fragments.elements[fragments.first[:-1]], 0]]
        areas = np.bincount(of_triangles, fragments.triangles.areas, pieces.count)
        return cls(grid, keys, phi, tets, kinds, pieces, areas * grid.face_area, fragments)

    @property
    def is_level_set(self) -> bool:
        return len(self.phi) > 0

    @property
    def may_have_specks(self) -> bool:
        """At an edge or a crease, a node may have only a speck of Γ_h in its support."""
        return self.fragments is not None or self.is_open

    @functools.cached_property
    def edge(self) -> Edge:
        """It has no segments if Γ_h is closed."""
        return Edge.of(None if self.fragments is None else self.fragments.triangles)

    def elements_at(self, triangles: Array, nodes: Array) -> Array:
        """The element of each point (n, 3) on a given triangle, in lattice coordinates."""
        assert self.fragments is not None
        return self.fragments.elements_at(self.corners(), self.kinds, triangles, nodes)

    @property
    def area(self) -> float:
        return float(self.areas.sum())

    @property
    def volume(self) -> float:
        """Of T_h. In the plane, its area."""
        return len(self.tets) * self.grid.cell_volume / 6

    @functools.cached_property
    def enclosed_volume(self) -> float:
        """Within a closed zero set, as the sum of the cones over its facets."""
        areas, heights = np.empty((2, len(self.tets)))
        cut.facet_areas(self.phi, self.tets, areas)
        cut.cone_heights(self.keys, self.phi, self.tets, self.kinds, heights)
        return float((areas * heights).sum()) * self.grid.cell_volume / self.grid.dimension

    @functools.cached_property
    def radius(self) -> float:
        """ℓ: the radius of the sphere with this area, or of the circle with this length.

        A list of triangles may be far thinner than a cell. Its ℓ is at least half its size.
        """
        radius = float(round_radius(self.area, self.grid.dimension))
        if self.fragments is None:
            return radius
        return max(radius, self.fragments.triangles.size * self.grid.spacing / 2)

    @property
    def simplex_count(self) -> int:
        """The tetrahedra, or in the plane the triangles."""
        return len(self.tets) if self.grid.dimension == 3 else len(self.tets) // 3

    def corners(self, elements: slice | Array = slice(None)) -> Array:
        """The key of each tetrahedron's cube."""
        return self.keys.take(self.tets[elements, 0])

    def codes(self, elements: slice | Array = slice(None)) -> Array:
        """8·(the key of its cube) + kind, which names a tetrahedron in any mesh."""
        return 8 * self.corners(elements) + self.kinds[elements]

    def elements_with(self, codes: Array) -> Array:
        """The element with each of these codes, or −1. On a level set none is listed twice."""
        own, elements = self._by_code
        if not len(own):
            return np.full(len(codes), -1)
        places = places_in(own, codes).clip(max=len(own) - 1)
        return np.where(own[places] == codes, elements[places], -1)

    def elements_like(self, other: "ActiveMesh") -> Array:
        """For each element of another mesh, the same tetrahedron in this one, or −1."""
        return self.elements_with(other.codes())

    @functools.cached_property
    def _by_code(self) -> tuple[Array, Array]:
        elements = self._findable()
        codes = self.codes(elements)
        order = np.argsort(codes, kind="stable")
        return codes[order], elements[order]

    def _findable(self) -> Array:
        return np.arange(len(self.tets))

    @functools.cached_property
    def bounds(self) -> Array:
        """(2, 3): the lowest and the highest lattice coordinates."""
        along = ((self.keys >> axis * lattice.BITS) & lattice.MASK for axis in (2, 1, 0))
        return np.transpose([(each.min(), each.max()) for each in along])

    def may_meet(self, other: "ActiveMesh") -> bool:
        (low, high), (other_low, other_high) = self.bounds, other.bounds
        return bool((low <= other_high).all() and (other_low <= high).all())

    @functools.cached_property
    def slabs(self) -> list[Span]:
        """Ranges of tetrahedra. Even ones share no node or neighbour, and neither do odd ones."""
        nodes_each = min(max(len(self.keys) // 64, 1024), 32768)
        first_nodes = [start for start, _ in split_into_slabs(self.keys, 2, nodes_each)]
        starts = np.searchsorted(self.tets[:, 0], np.array(first_nodes, np.uint32)).tolist()
        return list(itertools.pairwise([*starts, len(self.tets)]))

    def only(self, kept: Array) -> "ActiveMesh":
        """The mesh of the pieces for which `kept` is true. It must have no `fragments`."""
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
    surface: Surface, grid: Grid, slabs: list[CutTetrahedra], largest_only: bool = False
) -> ActiveMesh:
    """Join the slabs, and drop the pieces that have no area or are not wanted."""
    mesh = _numbered(grid, slabs)
    kept = (mesh.areas > _NO_AREA * grid.face_area) & _change_sign(surface, mesh)
    if largest_only:
        kept &= np.arange(len(kept)) == (mesh.areas * kept).argmax()
    return mesh.only(kept)


def tetrahedra_of(codes: Array, keys: Array) -> tuple[Array, Array]:
    """Their nodes among the `keys`, and their kinds. A code is 8·(its cube's key) + kind."""
    kinds = (codes & 7).astype(np.uint8)
    tets = np.empty((len(codes), 4), np.uint32)
    locate(keys, codes >> 3, kinds, VERTEX_OFFSETS, tets)
    return tets, kinds


def _numbered(grid: Grid, slabs: list[CutTetrahedra]) -> ActiveMesh:
    keys = joined([slab.keys for slab in slabs])
    starts = np.cumsum([0, *(len(slab.codes) for slab in slabs)])
    phi = np.empty(len(keys))
    tets = np.empty((starts[-1], 4), np.uint32)
    kinds = np.empty(starts[-1], np.uint8)

    def number(index: int) -> None:
        slab = slabs[index]
        elements = slice(starts[index], starts[index + 1])
        phi[places_in(keys, slab.keys)] = slab.phi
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
