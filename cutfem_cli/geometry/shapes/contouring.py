"""From an image's voxels to a level set function on them, which is negative inside."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from cutfem_kernels import voxels as kernels
from cutfem_kernels.jit import Array

from ...config.problem import DataSpec
from ...files.images import Image
from ...runtime.errors import warn

MASK_SMOOTHING = 1.0  # voxels


@dataclass(frozen=True)
class Contour:
    phi: Array
    """Cropped to the shape, and positive all around it."""
    start: Array
    """The index in the image of its first voxel."""
    cubic: bool


def interpolate(image: Array, cubic: bool, coordinates: Array) -> Array:
    """The value and gradient (4, n) at voxel coordinates (3, n)."""
    out = np.empty((4, coordinates.shape[1]))
    kernels.interpolate(image, cubic, np.ascontiguousarray(coordinates), out)
    return out


def contour(image: Image, spec: DataSpec) -> Contour:
    voxels = image.voxels
    mask = _mask(voxels, spec)
    if mask is not None:
        return _of_mask(mask, np.linalg.norm(image.affine[:, :3], axis=0), spec)
    return _of_grey(voxels, spec)


def _mask(voxels: Array, spec: DataSpec) -> Array | None:
    """The chosen voxels of a mask or a label map; None for grey values."""
    if spec.label is not None:
        mask = np.isin(voxels, spec.label)
        if not mask.any():
            raise spec.place.error(
                f"no voxel of {spec.file} has the label {_listed(spec.label)}. "
                f"It has {_listed(np.unique(voxels))}."
            )
        return mask
    voxels = np.nan_to_num(voxels, posinf=0, neginf=0) if voxels.dtype.kind == "f" else voxels
    low, high = voxels.min(), voxels.max()
    if low == high:
        raise spec.place.error(
            f"the mask {spec.file} is empty: every voxel is {float(low):g}. "
            "Check the file and the frame."
        )
    if ((voxels == low) | (voxels == high)).all() and (
        spec.level is None or low <= spec.level < high
    ):
        return voxels == high
    if spec.level is None and _is_label_map(voxels):
        raise spec.place.error(
            f"{spec.file} looks like a label map, with the labels {_listed(np.unique(voxels))}. "
            "Choose with 'label: 1' or 'label: [1, 2]', or give a grey 'level'."
        )
    return None


def _listed(values: Array | tuple[int, ...]) -> str:
    return ", ".join(f"{float(value):g}" for value in values[:12]) + ", …" * (len(values) > 12)


def _is_label_map(voxels: Array) -> bool:
    """Whole numbers that seldom change, other than to the background."""
    a, b = voxels[:, :, 1:], voxels[:, :, :-1]
    both = (a != 0) & (b != 0)
    if voxels.dtype.kind == "f" and (voxels != np.round(voxels)).any():
        return False
    rare_changes = np.count_nonzero(both & (a != b)) < 0.2 * np.count_nonzero(both)
    values = np.unique(voxels[voxels != 0] if rare_changes else [0])
    at_top = rare_changes and np.count_nonzero(voxels == values[-1]) > 0.4 * np.count_nonzero(
        voxels
    )
    return bool(rare_changes and (len(values) < 16 or not at_top))  # else a mask with soft edges


def _sides(array: Array) -> Array:
    return np.concatenate([array.take([0, -1], axis).ravel() for axis in range(3)])


def _bounds(
    inside: Array, margins: Array, spec: DataSpec
) -> tuple[tuple[slice, ...], Array, Array]:
    """The image's slices around the shape, what they lack of `margins`, and where they start."""
    if _sides(inside).any():
        warn(f"the shape touches the edge of {spec.file}, and is closed there.")
    used = [np.flatnonzero(inside.any(axis=tuple({0, 1, 2} - {axis}))) for axis in range(3)]
    wanted = np.array([(indices[0], indices[-1] + 1) for indices in used]) + np.outer(
        margins, (-1, 1)
    )
    have = np.clip(wanted, 0, np.array(inside.shape)[:, None])
    return tuple(slice(*ends) for ends in have), np.abs(wanted - have), wanted[:, 0]


def _of_mask(mask: Array, sides: Array, spec: DataSpec) -> Contour:
    """Smooth the staircase away, and choose the level that gives the mask's volume back."""
    sigma = MASK_SMOOTHING if spec.smoothing is None else spec.smoothing
    # Thick slices leave wide terraces, which only wider smoothing within the slices removes.
    widths = sigma * (sides.max() / sides) ** (2 / 3)
    window, padding, start = _bounds(mask, 3 + (3 * widths).astype(int), spec)
    mask = np.pad(mask[window], padding)
    if sigma == 0:
        return Contour(0.5 - mask.astype(np.float32), start, cubic=False)
    smooth = ndimage.gaussian_filter(mask.astype(np.float32), widths, mode="constant")
    # Smoothing moves the level sets by σ² times the curvature. Twicing takes that back.
    smooth += smooth - ndimage.gaussian_filter(smooth, widths, mode="constant")
    level = _level_for_volume(smooth, int(np.count_nonzero(mask)))
    if (lost := np.count_nonzero(mask & (smooth < 0.6 * level)) / np.count_nonzero(mask)) > 0.01:
        warn(
            f"smoothing removes thin parts, {lost:.0%} of the mask. To keep them, "
            f"lower 'smoothing' from {sigma:g}."
        )
    return Contour(np.float32(level) - smooth, start, cubic=True)


def _level_for_volume(smooth: Array, volume: int) -> float:
    """By sampling the spline in the voxels that a plausible level could cut."""
    top = float(smooth.max())
    sure = ndimage.minimum_filter(smooth, 3) > 0.75 * top
    unsure = np.argwhere(~sure & (ndimage.maximum_filter(smooth, 3) > 0.1 * top))
    count = len(unsure) * max(1, 1_000_000 // len(unsure))
    jitter = (
        np.arange(count)[:, None] * np.array([0.8191725134, 0.6710436067, 0.5497004779]) % 1 - 0.5
    )
    samples = interpolate(
        smooth, True, (np.repeat(unsure, count // len(unsure), axis=0) + jitter).T
    )[0]
    share = (volume - np.count_nonzero(sure)) / len(unsure)
    return max(float(np.quantile(samples, 1 - np.clip(share, 0.0, 1.0))), 0.05 * top)


def _of_grey(voxels: Array, spec: DataSpec) -> Contour:
    values, known = voxels.astype(np.result_type(voxels, np.float32)), np.isfinite(voxels)
    if not known.all():
        warn(
            f"{np.count_nonzero(~known):,} voxels of {spec.file} are NaN or Inf, "
            "and count as background."
        )
        sides = _sides(values)
        values[~known] = (
            np.median(sides[np.isfinite(sides)])
            if np.isfinite(sides).any()
            else values[known].min()
        )
    if spec.smoothing:
        values = ndimage.gaussian_filter(values, spec.smoothing, mode="nearest")
    level = _default_level(values) if spec.level is None else spec.level
    if not values.min() <= level < values.max():
        raise spec.place.error(
            f"the values of {spec.file} lie from {values.min():.6g} to {values.max():.6g}. "
            "Choose a 'level' between."
        )
    if spec.level is None:
        warn(f"no 'level' is given for the grey values of {spec.file}, so {level:.4g} is assumed.")
    dark = np.mean(_sides(values) > level) > 0.5  # the outside is what most of the edge is
    phi = ((values - level) * ((1 if dark else -1) / np.ptp(values))).astype(np.float32)
    if not (phi < 0).any():
        raise spec.place.error(
            f"no voxel of {spec.file} is below {level:g}. Choose a higher 'level'."
        )
    window, padding, start = _bounds(phi < 0, np.full(3, 3), spec)
    beyond = np.pad(np.zeros(phi[window].shape, bool), padding, constant_values=True)
    phi = np.pad(phi[window], padding, mode="edge")
    phi[beyond] = np.abs(phi[beyond])  # mirrored, which closes the shape at the voxels' outer faces
    return Contour(phi, start, cubic=bool(spec.smoothing))


def _default_level(values: Array) -> float:
    """0 for a signed distance, ½ for fractions, and otherwise Otsu's threshold."""
    low, high, sides = float(values.min()), float(values.max()), _sides(values)
    if low < 0 < high and (sides.min() > 0 or sides.max() < 0):
        return 0.0
    if low >= 0 and 0.5 < high <= 1 + 1e-6:
        return 0.5
    counts, edges = np.histogram(values, 256)
    below, moment = (
        np.cumsum(counts)[:-1] / counts.sum(),
        np.cumsum(counts * edges[1:]) / counts.sum(),
    )
    between = (moment[-1] * below - moment[:-1]) ** 2 / (below * (1 - below))
    return float(edges[1:-1][between >= between.max() * (1 - 1e-9)].mean())
