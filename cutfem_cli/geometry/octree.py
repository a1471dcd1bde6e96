"""Descend an octree to the cut tetrahedra, so that the cost follows the surface, not the box.

Blocks are dropped only on the surface's own safe test, so the result is that of a full scan.
"""

from dataclasses import dataclass

import numpy as np

from cutfem_kernels.geometry import cut, lattice
from cutfem_kernels.jit import Array

from ..runtime import progress, threads
from ..runtime.errors import point_text
from .grid import Grid, cell_corners
from .keys import split_into_slabs
from .surface import Surface

_BLOCKS_TO_SHARE = 6_000  # enough to give each thread its own slabs
_UNKNOWNS_PER_CUT_CELL = {2: 1.75, 3: 1.58}  # by dimension, on a circle and a sphere


@dataclass(frozen=True)
class Blocks:
    """Cubes of one level of the octree."""

    keys: Array
    """Ascending, on the lattice of the blocks."""
    size: int
    """Their side in cells, a power of two."""

    @classmethod
    def around(cls, grid: Grid) -> "Blocks":
        """The one block that holds the whole grid."""
        return cls(np.zeros(1, np.int64), 1 << (grid.cells - 1).bit_length())

    def __len__(self) -> int:
        return len(self.keys)


@dataclass(frozen=True)
class CutTetrahedra:
    """The tetrahedra of one slab in which φ_h changes its sign."""

    codes: Array
    """8·(the key of its cube) + kind, for each."""
    keys: Array
    """Of their nodes."""
    phi: Array
    """At their nodes."""


def find_cut_tetrahedra(surface: Surface, grid: Grid) -> list[CutTetrahedra]:
    """Slab by slab, without the slabs that have none."""
    top = _descend(surface, grid, _BLOCKS_TO_SHARE)
    slabs = split_into_slabs(top.keys, 1, max(16, 8192 // top.size ** (grid.dimension - 1)))
    with progress.task("cutting", len(top)) as advance:

        def search(slab: threads.Span) -> CutTetrahedra:
            blocks = Blocks(top.keys[slice(*slab)], top.size)
            while blocks.size > 1:
                # Single cells are cheaper to evaluate than to bound.
                blocks = halved(surface, grid, blocks, bound=blocks.size > 2)
            found = _cut(surface, grid, blocks.keys)
            check_finite(surface, grid, found.keys, found.phi)
            advance(slab[1] - slab[0])
            return found

        return [found for found in threads.each(search, slabs) if len(found.codes)]


def estimate_unknowns(surface: Surface, grid: Grid) -> float:
    """The linear unknowns on `grid`, from the cut cubes of a much coarser one."""
    blocks = _descend(surface, grid, 5 * _BLOCKS_TO_SHARE)
    coarse = Grid(grid.origin, grid.spacing * blocks.size, grid.shape)
    cut_blocks = len(np.unique(_cut(surface, coarse, blocks.keys).codes >> 3))
    cut_cells = cut_blocks * float(blocks.size) ** (grid.dimension - 1)
    return _UNKNOWNS_PER_CUT_CELL[grid.dimension] * cut_cells


def _descend(surface: Surface, grid: Grid, enough: int) -> Blocks:
    """The blocks that may be cut, on the first level that has `enough` of them."""
    blocks = Blocks.around(grid)
    smallest = max(2, blocks.size >> (lattice.BITS - 1))  # whose keys still fit the lattice
    while blocks.size > smallest and 0 < len(blocks) < enough:
        blocks = halved(surface, grid, blocks)
    return blocks


def halved(surface: Surface, grid: Grid, blocks: Blocks, bound: bool = True) -> Blocks:
    """The blocks' children that lie in the grid and, if they are to be bounded, may be cut."""
    size = blocks.size // 2
    offsets = cell_corners(grid.dimension) @ lattice.STEPS
    limits = np.ones((3, 1))
    limits[: grid.dimension, 0] = grid.shape

    def survivors(span: threads.Span) -> Array:
        children = (2 * blocks.keys[slice(*span), None] + offsets).ravel()
        lower = lattice.unpack(children) * float(size)
        keep = (lower < limits).all(axis=0)
        if bound:
            upper = np.minimum(lower + size, limits)
            keep &= surface.may_cut(grid.points(lower), grid.points(upper))
        return children[keep]

    parts = threads.each(survivors, threads.spans(len(blocks), 2048))
    children = np.concatenate([np.empty(0, np.int64), *parts])
    children.sort()
    return Blocks(children, size)


def _cut(surface: Surface, grid: Grid, cubes: Array) -> CutTetrahedra:
    if not len(cubes):
        return CutTetrahedra(cubes, cubes, np.empty(0))
    nodes = corners_of(cubes)
    phi = values_at(surface, grid, nodes)
    codes, used = changing_sign(cubes, nodes, phi, phi)
    return CutTetrahedra(codes, nodes[used], phi[used])


def corners_of(cubes: Array) -> Array:
    """The keys of all their nodes. Both ascend."""
    nodes = cubes
    for step in lattice.STEPS:
        room = np.empty(2 * len(nodes), np.int64)
        nodes = room[: lattice.union_with_shift(nodes, step, room)]
    return nodes


def values_at(surface: Surface, grid: Grid, nodes: Array) -> Array:
    def values(span: threads.Span) -> Array:
        return surface.values(grid.points(lattice.unpack(nodes[slice(*span)])))

    return np.concatenate(threads.each(values, threads.spans(len(nodes), 16384)))


def changing_sign(cubes: Array, nodes: Array, low: Array, high: Array) -> tuple[Array, Array]:
    """The codes of the tetrahedra with some low ≤ 0 and some high > 0, and which nodes they use."""
    used = np.zeros(len(nodes), np.uint8)
    codes = np.empty(6 * len(cubes) + 1, np.int64)
    count = cut.find_cut(cubes, nodes, low, high, np.empty(4, np.int64), used, codes)
    return codes[:count].copy(), used.view(bool)


def check_finite(surface: Surface, grid: Grid, nodes: Array, phi: Array) -> None:
    finite = np.isfinite(phi)
    if finite.all():
        return
    bad = finite.argmin()
    point = grid.points(lattice.unpack(nodes[[bad]]))[: grid.dimension, 0]
    raise surface.place.error(
        f"{surface.name} is {'NaN' if np.isnan(phi[bad]) else 'Inf'} at "
        f"{point_text(point)}, next to the surface. "
        "Keep the arguments of sqrt, log, powers and divisions in their domains there."
    )
