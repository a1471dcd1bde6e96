"""From grey values to a level set function that is zero at their `level`."""

import numpy as np
from scipy import ndimage

from cutfem_kernels.jit import Array

from ...config.specs import DataSpec
from ...runtime.errors import warn
from .cropping import MARGIN, Closed, Contour, crop_around, edge_values

NO_LEVEL = "no 'level' is given for the grey values of"

_LARGEST_FRACTION = 1 + 1e-6  # one, with the rounding errors of single precision
_HISTOGRAM_BINS = 256
_TIE = 1e-9  # the relative difference below which two thresholds are equally good


def contour_grey_values(voxels: Array, spec: DataSpec, closed: Closed) -> Contour:
    values = _without_gaps(voxels, spec)
    if spec.smoothing:
        values = ndimage.gaussian_filter(values, spec.smoothing, mode="nearest")
    level = _level(values, spec)

    # The outside is the side of the level that most of the image's edge is on.
    outside_is_brighter = np.mean(edge_values(values) > level) > 0.5
    sign = 1 if outside_is_brighter else -1
    phi = ((values - level) * (sign / np.ptp(values))).astype(np.float32)
    inside = phi < 0
    if not inside.any():
        raise spec.place.error(
            f"no voxel of {spec.name} is below {level:g}. Choose a higher 'level'."
        )

    crop = crop_around(inside, np.full(3, MARGIN), spec.name, closed)
    phi = phi[crop.window]
    beyond_image = np.pad(np.zeros(phi.shape, bool), crop.padding, constant_values=True)
    phi = np.pad(phi, crop.padding, mode="edge")
    # Mirroring the sign closes the shape at the outer faces of the image's last voxels.
    phi[beyond_image] = np.abs(phi[beyond_image])
    assumed = level if spec.level is None else None
    return Contour(phi, crop.start, cubic=bool(spec.smoothing), assumed_level=assumed)


def _without_gaps(voxels: Array, spec: DataSpec) -> Array:
    """The voxels in floating point, with the background's value in place of NaN and Inf."""
    values = voxels.astype(np.result_type(voxels, np.float32))
    known = np.isfinite(voxels)
    if known.all():
        return values
    warn(
        f"{np.count_nonzero(~known):,} voxels of {spec.name} are NaN or Inf, "
        "and count as background."
    )
    edge = edge_values(values)
    known_edge = edge[np.isfinite(edge)]
    values[~known] = np.median(known_edge) if len(known_edge) else values[known].min()
    return values


def _level(values: Array, spec: DataSpec) -> float:
    level = _default_level(values) if spec.level is None else spec.level
    if not values.min() <= level < values.max():
        raise spec.place.error(
            f"the values of {spec.name} lie from {values.min():.6g} to {values.max():.6g}. "
            "Choose a 'level' between."
        )
    if spec.level is None:
        warn(f"{NO_LEVEL} {spec.name}, so {level:.4g} is assumed.")
    return level


def _default_level(values: Array) -> float:
    """0 for a signed distance, ½ for fractions, and otherwise Otsu's threshold."""
    low = float(values.min())
    high = float(values.max())
    edge = edge_values(values)
    edge_has_one_sign = edge.min() > 0 or edge.max() < 0
    if low < 0 < high and edge_has_one_sign:
        return 0.0
    if low >= 0 and 0.5 < high <= _LARGEST_FRACTION:
        return 0.5
    return _otsu_threshold(values)


def _otsu_threshold(values: Array) -> float:
    """The level with the most variance between the values below it and those above.

    All levels within an empty stretch of the histogram are equally good, and their mean is taken.
    """
    counts, bin_edges = np.histogram(values, _HISTOGRAM_BINS)
    thresholds = bin_edges[1:-1]
    share_below = np.cumsum(counts)[:-1] / counts.sum()
    moments = np.cumsum(counts * bin_edges[1:]) / counts.sum()
    mean = moments[-1]
    moment_below = moments[:-1]
    variance = (mean * share_below - moment_below) ** 2 / (share_below * (1 - share_below))
    return float(thresholds[variance >= variance.max() * (1 - _TIE)].mean())
