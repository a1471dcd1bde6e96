"""Tell masks, label maps and grey values apart, and turn each into a level set function."""

import numpy as np

from cutfem_kernels.jit import Array

from ...config.specs import DataSpec
from ...files.images import Image, voxel_sides
from ...runtime.errors import InputError, first_few
from .cropping import Closed, Contour
from .grey_values import contour_grey_values
from .masks import contour_mask

_MOST_LISTED = 12  # labels in a message
_LABEL_ROUNDING = 1e-5

# In a label map, under this share of neighbouring voxels differ, leaving the background aside.
_RARE_CHANGES = 0.2
# A mask with soft edges has rare changes too. But it has many values, and much of it the highest.
_MANY_VALUES = 16
_SHARE_AT_HIGHEST = 0.4


def contour(image: Image, spec: DataSpec, mask_smoothing: float, closed: Closed) -> Contour:
    """`mask_smoothing` is the default for masks."""
    mask = mask_of(image.voxels, spec)
    if mask is None:
        return contour_grey_values(image.voxels, spec, closed)
    sigma = mask_smoothing if spec.smoothing is None else spec.smoothing
    return contour_mask(mask, voxel_sides(image.affine), sigma, spec, closed)


def has_labels(voxels: Array, spec: DataSpec) -> Array:
    """Whether each has one of its numbered labels. Refuses those that none has."""
    labels = tuple(map(int, spec.label or ()))
    mask = np.isin(voxels, labels)
    if voxels.dtype.kind == "f":  # scaling or resampling leaves labels a little off
        for label in labels:
            mask |= np.abs(voxels - label) < min(_LABEL_ROUNDING * max(abs(label), 1), 0.1)
    if not mask.any():
        raise spec.place.error(
            f"no voxel of {spec.name} has the label {_listed(labels)}. "
            f"It has {_listed(np.unique(voxels))}."
        )
    return mask


def mask_of(voxels: Array, spec: DataSpec) -> Array | None:
    """The chosen voxels of a mask or a label map, or None for grey values."""
    if spec.segment_names:  # the reader has marked them
        if not voxels.any():
            raise _empty(spec, 0.0)
        return voxels > 0
    if spec.label:
        return has_labels(voxels, spec)

    if voxels.dtype.kind == "f":
        voxels = np.nan_to_num(voxels, posinf=0, neginf=0)
    low = voxels.min()
    high = voxels.max()
    if low == high:
        raise _empty(spec, float(low))
    has_two_values = ((voxels == low) | (voxels == high)).all()
    if has_two_values and (spec.level is None or low <= spec.level < high):
        return voxels == high
    if spec.level is None and _is_label_map(voxels):
        raise spec.place.error(
            f"{spec.name} looks like a label map, with the labels {_listed(np.unique(voxels))}. "
            "Choose with 'label: 1' or 'label: [1, 2]', or give a grey 'level'."
        )
    return None


def _empty(spec: DataSpec, value: float) -> InputError:
    cause = f"is empty: every voxel is {value:g}"
    if spec.file is None:
        return spec.place.error(f"the mask {cause}. Check the array and the frame.")
    return spec.place.error(f"the mask {spec.file} {cause}. Check the file and the frame.")


def _listed(values: Array | tuple[int, ...]) -> str:
    texts = [f"{float(value):g}" for value in values[: _MOST_LISTED + 1]]
    return first_few(texts, _MOST_LISTED)


def _is_label_map(voxels: Array) -> bool:
    """Whether the voxels are whole numbers that seldom change, other than to the background."""
    if voxels.dtype.kind == "f" and (voxels != np.round(voxels)).any():
        return False
    rows = voxels if voxels.shape[2] > 1 else voxels[:, :, 0]
    upper, lower = rows[..., 1:], rows[..., :-1]
    both_labelled = (upper != 0) & (lower != 0)
    changes = np.count_nonzero(both_labelled & (upper != lower))
    if changes >= _RARE_CHANGES * np.count_nonzero(both_labelled):
        return False
    labelled = voxels[voxels != 0]
    labels = np.unique(labelled)
    mostly_highest = np.count_nonzero(labelled == labels[-1]) > _SHARE_AT_HIGHEST * len(labelled)
    is_soft_mask = len(labels) >= _MANY_VALUES and mostly_highest
    return not is_soft_mask
