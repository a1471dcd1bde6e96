"""Refuse a grid that does not hold the surface, or does not fit in memory."""

import math
from collections.abc import Callable

import numpy as np

from cutfem_kernels.geometry import lattice
from cutfem_kernels.jit import Array

from ..config.specs import Box, GridSpec
from ..runtime import memory, threads
from ..runtime.errors import InputError
from .extent import padded
from .grid import Grid
from .needs import Memory, Need
from .octree import CutTetrahedra
from .surface import Surface

_MOST_TO_SEARCH = 512  # cells, for a surface whose extent may be endless
_SPARE_CELLS = 4  # of the lattice, for shifted grids and the nodes' neighbours


def most_cells(order: int) -> int:
    return lattice.MASK // order - _SPARE_CELLS


def check_size(spec: GridSpec, grid: Grid, order: int) -> None:
    """Refuse a grid that is too fine for the lattice or for double precision."""
    if grid.cells > most_cells(order):
        raise spec.size_place.error(
            f"the lattice has room for {most_cells(order):,} cells a side at order {order}, "
            f"not {grid.cells:,}. Use a smaller box or a larger spacing."
        )
    if grid.spacing < 1e-12 * np.abs(grid.box).max():
        raise spec.box_place.error(
            "double precision cannot tell this grid's nodes apart. Move the surface to the origin."
        )


def check_memory(spec: GridSpec, grid: Grid, need: Need, on_grid: Callable[[], Memory]) -> None:
    """`on_grid` tells what the need comes to, which takes some time."""
    room = memory.available_bytes()
    all_nodes = math.prod(count + 1.0 for count in grid.shape)
    if not need.factors and (need.surface + sum(need.bulks.values())) * all_nodes <= room / 2:
        return
    found = on_grid()
    if found.bytes() > room:
        fits = max(1, int(grid.cells * found.refinement_within(0.8 * room)))
        fits -= fits % 10 ** max(len(str(fits)) - 2, 0)  # two digits
        raise spec.size_place.error(
            f"{grid.cells:,} cells need about {memory.size_text(found.bytes())} of memory, and "
            f"{memory.size_text(room)} is available. About {fits} cells would fit."
        )


def check_closed(surface: Surface, spec: GridSpec, grid: Grid, slabs: list[CutTetrahedra]) -> None:
    """Refuse a surface that leaves the box."""
    check_within(spec, grid, sides_reached(grid, slabs), surface.extent)


def sides_reached(grid: Grid, slabs: list[CutTetrahedra]) -> Array:
    """(axis, end): the sides of the box that the inside reaches."""

    def of_slab(slab: CutTetrahedra) -> Array:
        inside = lattice.unpack(slab.keys[slab.phi <= 0])[: grid.dimension]
        return np.stack([inside.min(axis=1) == 0, inside.max(axis=1) == grid.shape], axis=1)

    return np.any(threads.each(of_slab, slabs), axis=0)


def leaving(grid: Grid, crossed: Array) -> str:
    names = [
        f"{_side_name(axis, end)} ({'xyz'[axis]} = {grid.box[axis][end]:g})"
        for axis, end in np.argwhere(crossed)
    ]
    return f"the surface leaves the box through {_sides(names)}"


def check_within(spec: GridSpec, grid: Grid, crossed: Array, extent: Callable[[], Box]) -> None:
    """Refuse a surface that has `crossed` (axis, end) a side of the box."""
    if not crossed.any():
        return
    try:
        advice = f"This would do: {box_text(padded(extent()))}"
    except InputError:
        advice = "It seems to go on for ever, and must be closed or trimmed: "
        advice += "cap it with max(φ, …), add 'where', or cut it off with 'grid.walls'."
    raise spec.box_place.error(f"{leaving(grid, crossed)}. {advice}")


def check_may_be_found(surface: Surface, spec: GridSpec, grid: Grid) -> None:
    """Refuse a surface that cuts no cell, unless it may be small enough to slip between them."""
    if not spec.walls:
        surface.extent()
    elif grid.cells >= _MOST_TO_SEARCH:
        raise nothing_cut(surface, spec, grid)


def nothing_cut(surface: Surface, spec: GridSpec, grid: Grid) -> InputError:
    """Say why no cell is cut."""
    try:
        extent = surface.extent()
    except InputError:
        if not spec.walls:
            raise
        return surface.place.error(
            f"{surface.name} does not change its sign between any two nodes within the walls. "
            "A membrane must pass through the box, and not along a side of it. Check both."
        )
    better_box = box_text(padded(extent))
    beyond = []
    for axis, ((least, most), (low, high)) in enumerate(zip(extent, grid.box, strict=True)):
        if least < low:
            beyond.append(_side_name(axis, 0))
        if most > high:
            beyond.append(_side_name(axis, 1))
    if beyond:
        return spec.box_place.error(
            f"there is no surface in the box: it lies beyond {_sides(beyond)}. "
            f"This would do: {better_box}"
        )
    advice = f"Use more cells, or {better_box}" if spec.box else "Use more cells."
    return spec.size_place.error(
        f"no surface in the box at this spacing, {grid.spacing:g}: it slips between the nodes. "
        f"{advice}"
    )


def _side_name(axis: int, end: int) -> str:
    return "-+"[end] + "xyz"[axis]


def _sides(names: list[str]) -> str:
    return f"the side {names[0]}" if len(names) == 1 else f"the sides {', '.join(names)}"


def box_text(box: Box) -> str:
    sides = [f"[{low:.15g}, {high:.15g}]" for low, high in box]
    return f"box: {sides[0]}" if len(set(sides)) == 1 else f"box: [{', '.join(sides)}]"
