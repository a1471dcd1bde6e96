"""The active mesh T_h: the tetrahedra that Γ_h = {φ_h = 0} cuts."""

import functools
import itertools
import math
from dataclasses import dataclass

import numpy as np

from cutfem_kernels import cut, lattice, pieces
from cutfem_kernels.jit import Array

from ..runtime import threads
from ..runtime.threads import Span
from .grid import Grid, joined, locate, slabs
from .octree import Slab
from .surface import Surface

VERTEX_OFFSETS = lattice.VERTICES @ lattice.STEPS
"""(kind, vertex): a vertex's key less the key of its cube."""

_NO_AREA = 1e-13  # in squared cells: a piece this small is a point where φ touches zero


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
    pieces: Array
    """(nodes,): the connected piece of T_h that each node belongs to."""
    areas: Array
    """(pieces,): the area of Γ_h in each."""

    @property
    def area(self) -> float:
        return float(self.areas.sum())

    @property
    def length(self) -> float:
        """ℓ: the radius of the sphere with this area."""
        return math.sqrt(self.area / (4 * math.pi))

    def corners(self, elements: slice | Array = slice(None)) -> Array:
        """The key of each tetrahedron's cube."""
        return self.keys.take(self.tets[elements, 0])

    @functools.cached_property
    def slabs(self) -> list[Span]:
        """Ranges of tetrahedra. Even ones share no node or neighbour, and neither do odd ones."""
        starts = [
            start for start, _ in slabs(self.keys, 2, min(max(len(self.keys) // 64, 1024), 32768))
        ]
        ends = [
            *np.searchsorted(self.tets[:, 0], np.array(starts, np.uint32)).tolist(),
            len(self.tets),
        ]
        return list(itertools.pairwise(ends))


def join_slabs(
    surface: Surface, grid: Grid, parts: list[Slab], largest_only: bool = False
) -> ActiveMesh:
    """Number the nodes, and drop the pieces that have no area or are not wanted."""
    keys = joined([part.keys for part in parts])
    ends = np.cumsum([0, *(len(part.codes) for part in parts)])
    phi, areas = np.empty(len(keys)), np.empty(ends[-1])
    tets, kinds = np.empty((ends[-1], 4), np.uint32), np.empty(ends[-1], np.uint8)

    def number(index: int) -> None:
        part, own = parts[index], slice(ends[index], ends[index + 1])
        low, high = np.searchsorted(keys, [part.keys[0], part.keys[-1] + 1])
        phi[low + np.searchsorted(keys[low:high], part.keys)] = part.phi
        kinds[own] = part.codes & 7
        locate(keys, part.codes >> 3, kinds[own], VERTEX_OFFSETS, tets[own])
        cut.facet_areas(phi, tets[own], areas[own])

    threads.each(number, range(len(parts)))
    labels, count = label_pieces(tets, len(keys))
    sizes = np.array([areas.sum()]) if count == 1 else np.bincount(labels[tets[:, 0]], areas)
    keep = (sizes > _NO_AREA) & _change_sign(surface, grid, keys, phi, labels, count)
    if largest_only:
        keep &= np.arange(count) == (sizes * keep).argmax()
    if not keep.all():
        nodes = keep[labels]
        elements = nodes[tets[:, 0]]
        tets, kinds = (np.cumsum(nodes) - 1).astype(np.uint32)[tets[elements]], kinds[elements]
        keys, phi = keys[nodes], phi[nodes]
        labels = (np.cumsum(keep) - 1).astype(np.uint32)[labels[nodes]]
    return ActiveMesh(grid, keys, phi, tets, kinds, labels, sizes[keep] * grid.spacing**2)


def _change_sign(
    surface: Surface, grid: Grid, keys: Array, phi: Array, labels: Array, count: int
) -> Array:
    """The pieces where φ does not merely touch zero. On grid faces the nodes cannot tell."""
    changes = np.zeros(count, bool)
    changes[labels[phi < 0]] = True
    if not changes.all():
        zeros = np.flatnonzero((phi == 0) & ~changes[labels])
        doubtful, first = np.unique(labels[zeros], return_index=True)
        around = (
            lattice.unpack(keys[zeros[first]])[:, :, None]
            + (np.indices((3, 3, 3)).reshape(3, 1, 27) - 1) / 4
        )
        changes[doubtful] = (
            surface.values(grid.points(around.reshape(3, -1))).reshape(-1, 27) < 0
        ).any(axis=1)
    return changes


def label_pieces(elements: Array, nodes: int) -> tuple[Array, int]:
    """The connected piece of each node, and the number of pieces."""
    labels = np.arange(nodes, dtype=np.uint32)
    for start, stop in threads.spans(len(elements), 4_000_000):
        pieces.join(elements[start:stop], labels)
    return labels, pieces.label(labels)
