"""Interpolate an image. Beyond its edge it continues with the values there."""

import numpy as np

from ..jit import Array, inline, kernel

Four = tuple[float, float, float, float]

# From this many voxels beyond the edge on, all four weights fall on the last voxel.
_REACH = 2.0


@inline
def _weights(t: float, cubic: bool) -> tuple[Four, Four]:
    """The weights of voxels −1 … 2 at 0 ≤ t < 1, and their derivatives."""
    s = 1.0 - t
    if not cubic:
        return (0.0, s, t, 0.0), (0.0, -1.0, 1.0, 0.0)
    values = (
        s * s * s / 6,
        2 / 3 - t * t * (1 - t / 2),
        2 / 3 - s * s * (1 - s / 2),
        t * t * t / 6,
    )
    slopes = (-s * s / 2, t * (1.5 * t - 2), s * (2 - 1.5 * s), t * t / 2)
    return values, slopes


@inline
def _split(x: float, size: int) -> tuple[int, float]:
    """A coordinate's voxel, and the fraction beyond it. NaN counts as outside the image."""
    x = min(max(x, -_REACH), size + (_REACH - 1)) if x == x else -_REACH
    whole = np.floor(x)
    return int(whole), x - whole


@inline
def _clamp(i: int, size: int) -> int:
    return min(max(i, 0), size - 1)


@kernel
def interpolate(image: Array, cubic: bool, points: Array, out: Array) -> None:
    """out (4, n) = the value and gradient at the voxel coordinates (3, n).

    It is trilinear, or the cubic B-spline with the voxels as its coefficients. Either is a convex
    combination of nearby voxels.
    """
    nx, ny, nz = image.shape
    low, high = (0, 4) if cubic else (1, 3)
    for p in range(points.shape[1]):
        i, x = _split(points[0, p], nx)
        j, y = _split(points[1, p], ny)
        k, z = _split(points[2, p], nz)
        wx, dx = _weights(x, cubic)
        wy, dy = _weights(y, cubic)
        wz, dz = _weights(z, cubic)
        value = gx = gy = gz = 0.0
        for a in range(low, high):
            for b in range(low, high):
                row = image[_clamp(i + a - 1, nx), _clamp(j + b - 1, ny)]
                along = slope = 0.0
                for c in range(low, high):
                    voxel = row[_clamp(k + c - 1, nz)]
                    along += wz[c] * voxel
                    slope += dz[c] * voxel
                value += wx[a] * wy[b] * along
                gx += dx[a] * wy[b] * along
                gy += wx[a] * dy[b] * along
                gz += wx[a] * wy[b] * slope
        out[0, p] = value
        out[1, p] = gx
        out[2, p] = gy
        out[3, p] = gz
