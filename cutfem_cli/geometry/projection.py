"""The closest point p(x) on the true surface Γ."""

import functools

import numpy as np

from cutfem_kernels.jit import Array

from ..formulas.calculus import dot
from ..formulas.graph import variable
from ..formulas.program import Program
from .surface import Surface

_STEPS, _LAST_STEPS = 40, 6


@functools.cache
def _step() -> Program:
    """The move from p that makes φ(p) = 0 and x − p normal, both to first order."""
    phi, slide = variable("φ"), variable("slide")
    slope, offset = ([variable(f"{name}{axis}") for axis in range(3)] for name in "gd")
    along = (phi + slide * dot(offset, slope)) / dot(slope, slope)
    move = [slide * d - along * g for d, g in zip(offset, slope, strict=True)]
    return Program([*move, dot(move, move)], [phi, *slope, *offset, slide])


def closest_points(surface: Surface, points: Array, spacing: float) -> Array:
    """p(x) for points (3, n) within a cell or so of Γ.

    The iteration contracts by distance × curvature. Where the grid is so coarse that it does not,
    the last steps go straight to Γ, and end at a point that is near but not the nearest.
    """
    tolerance = (1e-11 * spacing + 2e-15 * np.abs(points).max(initial=0.0)) ** 2
    closest, moving = points.copy(), np.arange(points.shape[1])
    x, p = points, closest
    for step in range(_STEPS):
        slide = np.full((1, len(moving)), float(step < _STEPS - _LAST_STEPS))
        out = _step()(np.concatenate([surface.jets(p), x - p, slide]))
        if not (out[3] <= 4 * spacing**2).all():  # a flat spot of φ, or a point outside its domain
            out = np.nan_to_num(out, nan=0.0, posinf=0.0, neginf=0.0)
            out[:3] *= 2 * spacing / np.sqrt(np.maximum(out[3], 4 * spacing**2))
        p += out[:3]
        unfinished = out[3] > tolerance
        if 2 * np.count_nonzero(unfinished) <= len(moving) or step == _STEPS - 1:
            if p is not closest:
                closest[:, moving] = p
            moving, x, p = moving[unfinished], x[:, unfinished], p[:, unfinished]
            if not len(moving):
                break
    return closest
