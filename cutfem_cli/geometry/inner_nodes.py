"""The nodes inside Γ_h, from the active mesh alone.

Between two of its nodes in one column of the lattice, all lie on the same side. So do two columns
that are neighbours, if it has no node in one of them.
"""

import numpy as np

from cutfem_kernels.geometry import lattice
from cutfem_kernels.jit import Array

from .grid import Grid
from .mesh import ActiveMesh


def inner_keys(band: ActiveMesh) -> Array:
    """The ascending keys of the inner nodes that are not in the band, which lists each once."""
    grid = band.grid
    along = slice(None, None, 2 if grid.dimension == 2 else 1)
    step, top = lattice.STEPS[grid.dimension - 1], grid.shape[-1]
    keys, inside = band.keys[along], band.phi[along] <= 0
    feet = keys - keys % (step << lattice.BITS)
    is_last = np.append(np.diff(feet) != 0, True)
    is_first = np.roll(is_last, 1)
    # Runs of keys, from a start to before a stop
    starts = keys[inside] + step
    stops = np.where(is_last, feet + (top + 1) * step, np.roll(keys, -1))[inside]
    if (from_below := inside & is_first).any():
        whole = _columns_inside(grid, feet[is_first], inside[is_first])
        starts = np.concatenate([starts, feet[from_below], whole])
        stops = np.concatenate([stops, keys[from_below], whole + (top + 1) * step])
        order = np.argsort(starts, kind="stable")
        starts, stops = starts[order], stops[order]
    lengths = (stops - starts) // step
    firsts = starts + step * (lengths - np.cumsum(lengths))
    return with_those_above(np.repeat(firsts, lengths) + step * np.arange(lengths.sum()), grid)


def _columns_inside(grid: Grid, feet: Array, inside: Array) -> Array:
    """The lowest keys of the columns that lie wholly inside, given those that the band meets."""
    shape = [count + 1 for count in grid.shape[:-1]]
    signs = np.zeros(shape, np.int8)
    signs[tuple(lattice.unpack(feet)[: len(shape)])] = np.where(inside, -1, 1)
    is_met = signs != 0
    for axis in range(len(shape)):
        known = signs != 0
        places = np.where(known, np.indices(shape)[axis], -1)
        before = np.maximum.accumulate(places, axis=axis)
        nearest = np.where(before >= 0, before, known.argmax(axis=axis, keepdims=True))
        signs = np.take_along_axis(signs, nearest, axis)
    return np.argwhere((signs < 0) & ~is_met) @ lattice.STEPS[: len(shape)]


def all_keys(grid: Grid) -> Array:
    """The ascending keys of all nodes in the box."""
    keys = np.zeros(1, np.int64)
    for count, stride in zip(grid.shape, lattice.STEPS, strict=False):
        keys = (keys[:, None] + stride * np.arange(count + 1)).ravel()
    return with_those_above(keys, grid)


def with_those_above(keys: Array, grid: Grid) -> Array:
    """In the plane, each node is followed by the one above it."""
    return (keys[:, None] + (0, 1)).ravel() if grid.dimension == 2 else keys
