"""The `noise` of initial values."""

import numpy as np

from cutfem_kernels.geometry import lattice
from cutfem_kernels.jit import Array

from ...geometry.grid import Grid


def noise(grid: Grid, points: Array, seed: int, species: int) -> Array:
    """Random numbers in ±1 at every second node of the grid, smoothly interpolated."""
    position = (points - grid.origin_in_space[:, None]) / (2 * grid.spacing) + 2  # never negative
    cubes = np.floor(position)
    t = position - cubes
    t *= t * (3 - 2 * t)
    salt = np.random.SeedSequence([seed, species]).generate_state(1, np.uint64)
    total = np.zeros(points.shape[1])
    for corner in lattice.CUBE_CORNERS:
        keys = lattice.STEPS @ (cubes.astype(np.int64) + corner[:, None])
        at_corner = _scrambled(keys.view(np.uint64) + salt) / 2.0**63 - 1
        total += np.where(corner[:, None], t, 1 - t).prod(axis=0) * at_corner
    return total


def _scrambled(bits: Array) -> Array:
    """The hash of the SplitMix64 generator."""
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> np.uint64(31))
