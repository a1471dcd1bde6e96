"""From points near the true surface Γ onto it: to the closest point p(x), or along ∇φ."""

import functools

import numpy as np

from cutfem_kernels.jit import Array

from ..formulas.calculus import dot
from ..formulas.graph import variable
from ..formulas.program import Program
from .surface import KnowsClosestPoints, Surface

_MOST_STEPS = 40
_STRAIGHT_STEPS = 6  # the last ones, which go straight to Γ
_NEWTON_STEPS = 12
_FARTHEST = 0.6  # cells that a point is shifted


@functools.cache
def _step() -> Program:
    """The move from p, and its squared length, that makes φ(p) = 0 to first order.

    Its inputs are φ(p), ∇φ(p), x − p, and `slide`. If that is 1 the move also makes x − p normal.
    """
    phi = variable("φ")
    slope = [variable(f"∇φ {axis}") for axis in "xyz"]
    offset = [variable(f"x − p {axis}") for axis in "xyz"]
    slide = variable("slide")
    along = (phi + slide * dot(offset, slope)) / dot(slope, slope)
    move = [slide * d - along * g for d, g in zip(offset, slope, strict=True)]
    return Program([*move, dot(move, move)], [phi, *slope, *offset, slide])


def closest_points(surface: Surface, points: Array, spacing: float) -> Array:
    """p(x) for points (3, n) within a cell or so of Γ.

    The iteration contracts by distance × curvature. Where the grid is so coarse that it does not,
    the last steps go straight to Γ, and end at a point that is near but not the nearest.
    """
    if isinstance(surface, KnowsClosestPoints):
        return surface.closest_points(points)
    tolerance = (1e-11 * spacing + 2e-15 * np.abs(points).max(initial=0.0)) ** 2
    closest = points.copy()
    moving = np.arange(points.shape[1])  # the points that x and p are of
    x = points
    p = closest
    for step in range(_MOST_STEPS):
        slide = step < _MOST_STEPS - _STRAIGHT_STEPS
        move, squared_length = _limited_move(surface, x, p, slide, 2 * spacing)
        p += move
        unfinished = squared_length > tolerance
        # Setting the finished points aside pays once they are half of all.
        if 2 * np.count_nonzero(unfinished) <= len(moving) or step == _MOST_STEPS - 1:
            if p is not closest:
                closest[:, moving] = p
            moving = moving[unfinished]
            x = x[:, unfinished]
            p = p[:, unfinished]
            if not len(moving):
                break
    return closest


@np.errstate(all="ignore")
def shifts_along_gradient(surface: Surface, points: Array, targets: Array, spacing: float) -> Array:
    """(n, 3), in cells: how far each point must move along its ∇φ for φ to reach its target."""
    jets = surface.jets(points)
    rays = jets[1:] / np.abs(jets[1:]).max(axis=0)
    rays = np.nan_to_num(rays / np.sqrt((rays * rays).sum(axis=0)))
    distances = np.zeros(len(targets))
    moving = np.arange(len(targets))
    for _ in range(_NEWTON_STEPS):
        slopes = spacing * (jets[1:] * rays[:, moving]).sum(axis=0)
        steps = np.where(slopes > 0, (targets[moving] - jets[0]) / slopes, 0.0)
        reached = np.clip(distances[moving] + np.nan_to_num(steps), -_FARTHEST, _FARTHEST)
        unfinished = np.abs(reached - distances[moving]) > 1e-9
        distances[moving] = reached
        moving = moving[unfinished]
        if not len(moving):
            break
        jets = surface.jets(points[:, moving] + spacing * distances[moving] * rays[:, moving])
    return np.ascontiguousarray((distances * rays).T)


def _limited_move(
    surface: Surface, x: Array, p: Array, slide: bool, longest: float
) -> tuple[Array, Array]:
    """`_step`, kept finite and short at a flat spot of φ or a point outside its domain."""
    slides = np.full((1, x.shape[1]), float(slide))
    out = _step()(np.concatenate([surface.jets(p), x - p, slides]))
    if not (out[3] <= longest**2).all():
        out = np.nan_to_num(out, nan=0.0, posinf=0.0, neginf=0.0)
        out[:3] *= longest / np.sqrt(np.maximum(out[3], longest**2))
    return out[:3], out[3]
