"""Descend an octree to the cut tetrahedra, so that the cost follows the surface, not the box.

Blocks are dropped only on the surface's own safe test, so the result is that of a full scan.
"""

from dataclasses import dataclass

import numpy as np

from cutfem_kernels import cut, lattice
from cutfem_kernels.jit import Array

from ..runtime import progress, threads
from ..runtime.errors import point_text
from .grid import Grid, slabs
from .surface import Surface

_CHILDREN = lattice.CUBE_CORNERS @ lattice.STEPS
_BLOCKS_TO_SHARE = 6_000
UNKNOWNS_PER_CUBE = 1.58


@dataclass(frozen=True)
class Slab:
    """The cut tetrahedra (8·corner + kind) of one slab, and their nodes with φ."""

    codes: Array
    keys: Array
    phi: Array


def cut_slabs(surface: Surface, grid: Grid) -> list[Slab]:
    blocks, size = _descend(surface, grid, _BLOCKS_TO_SHARE)
    parts = slabs(blocks, 1, max(16, 8192 // size**2))
    with progress.task("cutting", len(blocks)) as advance:

        def work(span: threads.Span) -> Slab:
            part, width = blocks[slice(*span)], size
            while width > 1:
                width //= 2
                part = _halved(surface, grid, part, width)
            slab = _cut(surface, grid, part)
            advance(span[1] - span[0])
            return slab

        return [slab for slab in threads.each(work, parts) if len(slab.codes)]


def estimate_unknowns(surface: Surface, grid: Grid) -> float:
    """The linear unknowns on `grid`, from the cut cubes of a much coarser one."""
    blocks, size = _descend(surface, grid, 5 * _BLOCKS_TO_SHARE)
    coarse = Grid(grid.origin, grid.spacing * size, grid.shape)
    cubes = len(np.unique(_cut(surface, coarse, blocks, strict=False).codes >> 3))
    return UNKNOWNS_PER_CUBE * cubes * float(size) ** 2


def _descend(surface: Surface, grid: Grid, enough: int) -> tuple[Array, int]:
    """The blocks that may be cut, and their size in cells, once there are `enough` of them."""
    blocks, size = np.zeros(1, np.int64), 1 << (grid.cells - 1).bit_length()
    smallest = max(2, size >> lattice.BITS - 1)
    while size > smallest and 0 < len(blocks) < enough:
        size //= 2
        blocks = _halved(surface, grid, blocks, size)
    return blocks, size


def _halved(surface: Surface, grid: Grid, blocks: Array, size: int) -> Array:
    """The children, `size` cells wide and sorted, that lie in the grid and may be cut."""

    def survivors(span: threads.Span) -> Array:
        children = (2 * blocks[slice(*span), None] + _CHILDREN).ravel()
        lower = lattice.unpack(children) * float(size)
        limits = np.array(grid.shape, float)[:, None]
        keep = (lower < limits).all(axis=0)
        if size > 1:  # single cells are cheaper to evaluate than to bound
            keep &= surface.may_cut(
                grid.points(lower), grid.points(np.minimum(lower + size, limits))
            )
        return children[keep]

    children = np.concatenate(
        [blocks[:0], *threads.each(survivors, threads.spans(len(blocks), 2048))]
    )
    children.sort()
    return children


def _cut(surface: Surface, grid: Grid, cubes: Array, strict: bool = True) -> Slab:
    if not len(cubes):
        return Slab(cubes, cubes, np.empty(0))
    nodes = cubes
    for step in lattice.STEPS:
        room = np.empty(2 * len(nodes), np.int64)
        nodes = room[: lattice.union_with_shift(nodes, step, room)]

    def values(span: threads.Span) -> Array:
        return surface.values(grid.points(lattice.unpack(nodes[slice(*span)])))

    phi = np.concatenate(threads.each(values, threads.spans(len(nodes), 16384)))
    used, codes = np.zeros(len(nodes), np.uint8), np.empty(6 * len(cubes) + 1, np.int64)
    count = cut.find_cut(cubes, nodes, phi, np.empty(4, np.int64), used, codes)
    nodes, phi = nodes[used.view(bool)], phi[used.view(bool)]
    if strict and not np.isfinite(phi).all():
        bad = np.flatnonzero(~np.isfinite(phi))[:1]
        raise surface.place.error(
            f"{surface.name} is {'NaN' if np.isnan(phi[bad[0]]) else 'Inf'} at "
            f"{point_text(grid.points(lattice.unpack(nodes[bad]))[:, 0])}, next to the surface. "
            "Keep the arguments of sqrt, log, powers and divisions in their domains there."
        )
    return Slab(codes[:count].copy(), nodes, phi)
