"""From a mask to a smooth level set function that encloses the same volume."""

import numpy as np
from scipy import ndimage

from cutfem_kernels.jit import Array

from ...config.specs import DataSpec
from ...runtime.errors import warn
from .cropping import MARGIN, Closed, Contour, crop_around
from .interpolation import interpolate

MASK_SMOOTHING = 1.0  # voxels

_GAUSSIAN_REACH = 3  # standard deviations, beyond which it is negligible

# A voxel of the mask is lost if it ends up well outside, below this share of the level.
_LOST_BELOW = 0.6
_NOTABLE_LOSS = 0.01  # of the mask's voxels

# As shares of the highest smoothed value: where the level is looked for, and the least it may be.
_HIGHEST_LIKELY_LEVEL = 0.75
_LOWEST_LIKELY_LEVEL = 0.1
_LEAST_LEVEL = 0.05

_VOLUME_SAMPLES = 1_000_000
# The multiples of these, modulo 1, fill the unit cube evenly. They are 1/g, 1/g² and 1/g³ for
# the root of g⁴ = g + 1.
_EVEN_STEPS = np.array([0.8191725134, 0.6710436067, 0.5497004779])


def contour_mask(
    mask: Array, voxel_sides: Array, sigma: float, spec: DataSpec, closed: Closed
) -> Contour:
    """Smooth the staircase away, and choose the level that gives the mask's volume back."""
    widths = widths_for(voxel_sides, sigma)
    crop = crop_around(mask, margins_for(widths), spec.name, closed)
    mask = crop.of(mask)
    if sigma == 0:
        return Contour(0.5 - mask.astype(np.float32), crop.start, cubic=False)

    smooth = smoothed(mask, widths, closed)
    volume = int(np.count_nonzero(mask))
    level = _level_for_volume(smooth, volume)
    lost = np.count_nonzero(mask & (smooth < _LOST_BELOW * level)) / volume
    warn_of_lost_parts(lost, sigma, "the mask")
    return Contour(np.float32(level) - smooth, crop.start, cubic=True)


def widths_for(voxel_sides: Array, sigma: float) -> Array:
    """Thick slices leave wide terraces, which only wider smoothing within the slices removes."""
    return sigma * (voxel_sides.max() / voxel_sides) ** (2 / 3)


def margins_for(widths: Array) -> Array:
    return MARGIN + (_GAUSSIAN_REACH * widths).astype(int)


def smoothed(mask: Array, widths: Array, closed: Closed) -> Array:
    modes = ["constant" if each else "nearest" for each in closed]
    smooth = ndimage.gaussian_filter(mask.astype(np.float32), widths, mode=modes)
    # Smoothing moves the level sets by σ² times the curvature. Adding what a second smoothing
    # would remove moves them back.
    smooth += smooth - ndimage.gaussian_filter(smooth, widths, mode=modes)
    return smooth


def warn_of_lost_parts(share: float, sigma: float, of_what: str) -> None:
    if share > _NOTABLE_LOSS:
        warn(
            f"smoothing removes thin parts, {share:.0%} of {of_what}. To keep them, "
            f"lower 'smoothing' from {sigma:g}."
        )


def samples_within(voxels: Array, count: int) -> tuple[Array, Array]:
    """About `count` samples, spread evenly over voxels (n, 3): their voxels, and their points."""
    centres = np.repeat(voxels, max(1, count // len(voxels)), axis=0)
    offsets = np.arange(len(centres))[:, None] * _EVEN_STEPS % 1 - 0.5
    return centres, (centres + offsets).T


def _level_for_volume(smooth: Array, volume: int) -> float:
    """The level above which the spline has this volume, in voxels.

    It is a quantile of the spline's values, sampled in the voxels that a likely level could cut.
    """
    highest = float(smooth.max())
    surely_inside = ndimage.minimum_filter(smooth, 3) > _HIGHEST_LIKELY_LEVEL * highest
    perhaps_inside = ndimage.maximum_filter(smooth, 3) > _LOWEST_LIKELY_LEVEL * highest
    undecided = np.argwhere(perhaps_inside & ~surely_inside)

    samples = interpolate(smooth, samples_within(undecided, _VOLUME_SAMPLES)[1], cubic=True)[0]
    share_inside = (volume - np.count_nonzero(surely_inside)) / len(undecided)
    level = float(np.quantile(samples, 1 - np.clip(share_inside, 0.0, 1.0)))
    return max(level, _LEAST_LEVEL * highest)
