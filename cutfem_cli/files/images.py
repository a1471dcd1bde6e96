"""Get one frame of a 3D image and its place in the world, from a file or from an array."""

import dataclasses
import functools
import math
from dataclasses import dataclass

import numpy as np

from cutfem_kernels.jit import Array

from ..config.section import spelling
from ..config.specs import DataSpec
from ..runtime import memory
from ..runtime.errors import InputError, first_few, nearest_name, plural, quoted, warn
from .choice import chosen
from .coordinates import FROM_LPS, Placement
from .failures import MOST_VOXELS, reading
from .formats import IMAGES, MESHES, kind_at, kind_of
from .image_readers import IMAGE_READERS
from .stack import Segment, Stack, dimensions, stack_of

_BYTES_PER_VOXEL = 24  # with the copies that smoothing and contouring make
_FLATTEST_VOXEL = 1e-9  # its volume over the product of its sides; a flatter one is singular


@dataclass(frozen=True)
class Image:
    voxels: Array
    affine: Array
    """(3, 4): the centre of voxel i lies at affine @ (i, 1)."""

    def to_voxels(self, points: Array) -> Array:
        """Voxel coordinates (3, n). Written out, so that a point always gives the same bits."""
        inverse = np.linalg.inv(self.affine[:, :3])
        x, y, z = points - self.affine[:, 3:]
        return inverse[:, :1] * x + inverse[:, 1:2] * y + inverse[:, 2:] * z


def is_image(surface: DataSpec) -> bool:
    """Whether this surface is given by an image. If not, it is given by a mesh."""
    if surface.file is None:
        return surface.image is not None
    return kind_at(surface.place, surface.file, MESHES + IMAGES) in IMAGES


def read_image(
    spec: DataSpec,
    on_voxels_of: DataSpec | None = None,
    unit: float | None = None,
    in_plane: bool = False,
) -> Image:
    """The image of `spec`, in this `unit` if it states one of its own.

    It takes the affine of the surface `on_voxels_of`, if one is given. One that is `in_plane` is
    2D, and becomes a single slice at z = 0.
    """
    stack = _open_stack(spec)
    _check_shape(spec, stack, 2 if in_plane else 3)
    voxels = _load_frame(spec, stack)
    if on_voxels_of is not None:
        affine = _surface_affine(spec, stack, on_voxels_of)
    else:
        affine = _in_world(spec, stack, unit)
        if stack.affine is None and not spec.voxel_size:
            sizes, axes = ("1 × 1", "x, y") if in_plane else ("1 × 1 × 1", "x, y, z")
            warn(
                f"{spec.name} does not say how large a voxel is, so {sizes} is assumed. "
                f"Set 'voxel_size: [{axes}]'."
            )
    return _as_a_slice(spec, voxels, affine) if in_plane else Image(voxels, affine)


def is_flat(spec: DataSpec) -> bool:
    """Whether this image is 2D."""
    return sum(length > 1 for length in _open_stack(spec).shape) == 2


def _as_a_slice(spec: DataSpec, voxels: Array, affine: Array) -> Image:
    """One that lies aslant in space keeps its pixels' sides, and starts at the origin."""
    long_axes = [axis for axis, length in enumerate(voxels.shape) if length > 1]
    sides = voxel_sides(affine)[long_axes]
    flat = np.diag([*sides, sides.min(), 0.0])[:3]
    if np.abs(affine[2, long_axes]).max() < 1e-6 * sides.min():
        flat[:2, [0, 1, 3]] = affine[:2, [*long_axes, 3]]
    else:
        warn(f"{spec.name} does not lie in a plane of constant z, so x and y count its own axes.")
    return Image(np.ascontiguousarray(voxels.reshape(*np.take(voxels.shape, long_axes), 1)), flat)


def frames_of_film(spec: DataSpec) -> int:
    """How many there are. Refuses an image that is no film."""
    stack = _open_stack(spec)
    _check_shape(spec, stack)
    if stack.frames == stack.channels:
        channels = f" in {stack.channels} channels" if stack.channels > 1 else ""
        raise spec.place.error(
            f"{spec.name} is one volume of {dimensions(stack.shape)} voxels{channels}, and is no "
            "film. That needs a volume for each time."
        )
    if stack.channels > 1:
        raise _channel_needed(spec, stack)
    length, unit = stack.interval or (1, "")
    if spec.frame_interval is None and length > 0 and length != 1:
        warn(
            f"{spec.name} says that its frames are {length:g} {unit} apart, but t counts frames. "
            "Set 'frame_interval', in the unit of time that the equation has."
        )
    return stack.frames


def on_same_voxels(one: DataSpec, other: DataSpec) -> bool:
    """By what the two images themselves state."""
    a, b = _open_stack(one), _open_stack(other)
    is_alike = (a.shape, a.unit, a.is_lps) == (b.shape, b.unit, b.is_lps)
    if a.affine is None or b.affine is None:
        return is_alike and a.affine is b.affine
    return is_alike and np.allclose(a.affine, b.affine, atol=1e-6 * np.abs(a.affine[:3]).max())


def world_of_image(spec: DataSpec) -> Placement:
    return _placement(spec, _open_stack(spec)).of_the_world


def _open_stack(spec: DataSpec) -> Stack:
    """With only the chosen channel, if one is chosen."""
    stack = _open_all_channels(spec)
    if spec.segment_names:
        return _mask_of_segments(spec, stack)
    _check_numbers_of_segments(spec, stack)
    if spec.channel is None:
        return stack
    if spec.channel >= stack.channels:
        raise _channel_needed(spec, stack)
    return stack.of_channel(spec.channel)


def _mask_of_segments(spec: DataSpec, stack: Stack) -> Stack:
    """1 within the segments that the key `label` names, whichever layers they are in."""
    wanted = [each for name in spec.segment_names for each in _segments_named(spec, stack, name)]
    if spec.channel is not None:
        raise spec.place.error(
            "the name of a segment says which channel it is in. Remove 'channel'."
        )
    if any(each.channel >= stack.channels for each in wanted):
        raise spec.place.error(f"{spec.name} lacks a layer that its segments are said to be in.")

    def load_frame(frame: int) -> Array:
        masks = (stack.of_channel(each.channel).load_frame(frame) == each.label for each in wanted)
        return functools.reduce(np.logical_or, masks).view(np.uint8)

    return dataclasses.replace(stack.of_channel(0), load_frame=load_frame)


def _check_numbers_of_segments(spec: DataSpec, stack: Stack) -> None:
    """A number under `label` is a value of the voxels, whatever the segments are called."""
    if not (spec.label and stack.segments):
        return
    if stack.channels > 1 and spec.channel is None and spec.frame is None:
        names = first_few([quoted(each.name) for each in stack.segments], 6)
        raise spec.place.error(
            f"{spec.name} has {stack.channels} layers, each with its own numbers. Choose one with "
            f"'channel', or give the name of a segment as the 'label': {names}."
        )
    for each in stack.segments:
        if each.name in map(str, spec.label) and each.name != str(each.label):
            warn(
                f"the label {each.name} is taken as a value of the voxels. The segment of "
                f"{spec.name} that is named '{each.name}' has the value {each.label}."
            )


def _segments_named(spec: DataSpec, stack: Stack, name: str) -> list[Segment]:
    if not stack.segments:
        raise spec.place.error(
            f"{spec.name} does not name its labels, so {quoted(name)} is none. Give its number."
        )
    found = [each for each in stack.segments if each.name == name]
    found = found or [each for each in stack.segments if spelling(each.name) == spelling(name)]
    if not found:
        hint = nearest_name(name, [each.name for each in stack.segments])
        raise spec.place.error(f"{spec.name} has no segment {quoted(name)}. {hint}")
    if len(found) > 1:
        raise spec.place.error(
            f"{spec.name} has {len(found)} segments named {quoted(name)}. Rename one, or give its "
            "number as the 'label'."
        )
    return found


def _channel_needed(spec: DataSpec, stack: Stack) -> InputError:
    if stack.channels == 1:
        return spec.place.error(
            f"{spec.name} names no channels. Remove 'channel'; 'frame' chooses among volumes."
        )
    times = stack.frames // stack.channels
    return spec.place.error(
        f"{spec.name} has {stack.channels} channels, with {plural(times, 'frame')} each. Choose "
        f"one of 0 to {stack.channels - 1} with the key 'channel', as in 'channel: 0'."
    )


def _open_all_channels(spec: DataSpec) -> Stack:
    """From here on, a file and an array look the same."""
    path = spec.file
    if path is None:
        assert spec.image is not None
        return stack_of(spec.image.values)

    kind = kind_of(path, IMAGES)
    with reading(path, kind):
        stacks = IMAGE_READERS[kind](path)
    stack = chosen(spec, stacks, "image")

    def load_frame(frame: int) -> Array:
        with reading(path, kind):
            return np.asarray(stack.load_frame(frame)).reshape(stack.shape)

    return dataclasses.replace(stack, load_frame=load_frame)


def _check_shape(spec: DataSpec, stack: Stack, dimension: int = 3) -> None:
    long_axes = sum(length > 1 for length in stack.shape)
    if long_axes != dimension:
        advice = "Give a stack of slices. For a curve in the plane, set grid.dimension to 2."
        if long_axes == 3:
            advice = "Give one slice, or remove grid.dimension."
        if long_axes == 1:
            advice = "If these are values on a mesh's vertices, name it under 'fields'."
        raise spec.place.error(
            f"{spec.name} is a {long_axes}D image ({dimensions(stack.shape)}), and a "
            f"{'surface' if dimension == 3 else 'curve'} needs a {dimension}D one. {advice}"
        )
    if spec.voxel_size and len(spec.voxel_size) < dimension:
        raise spec.place.error(
            "'voxel_size' takes one size, or three as [x, y, z], with points for decimals."
        )
    count = math.prod(stack.shape)
    needed = _BYTES_PER_VOXEL * count + stack.bytes_read
    if count > MOST_VOXELS:
        cause = f"and the limit is {MOST_VOXELS:,}"
    elif needed > memory.available_bytes():
        cause = f"which need {memory.size_text(needed)} of memory"
    else:
        return
    raise spec.place.error(
        f"{spec.name} has {dimensions(stack.shape)} voxels, {cause}. Crop or downsample it."
    )


def _load_frame(spec: DataSpec, stack: Stack) -> Array:
    """A copy of the chosen frame, in a type that SciPy's filters and the kernels can take."""
    frame = int(spec.frame or 0)
    choice_is_missing = spec.frame is None and stack.frames > 1
    if choice_is_missing and 1 < stack.channels < stack.frames:
        raise _channel_needed(spec, stack)
    if choice_is_missing or frame >= stack.frames:
        raise spec.place.error(
            f"{spec.name} has {plural(stack.frames, 'frame')}. Choose one of "
            f"0 to {stack.frames - 1} with the key 'frame', as in 'frame: 0'."
        )
    if 1 < stack.channels < stack.frames:
        warn(
            f"{spec.name} has {stack.channels} channels, and with no 'channel' the key 'frame' "
            "counts through the times of all of them."
        )
    voxels = stack.load_frame(frame)
    if voxels.dtype.kind not in "biuf":
        raise spec.place.error(
            f"the voxels of {spec.name} are not real numbers. Convert it to grey values."
        )
    if voxels.dtype.kind != "f":
        return np.array(voxels)
    with np.errstate(over="ignore"):  # a long double may become Inf, which is reported later
        return np.array(voxels, np.float32 if voxels.itemsize <= 4 else np.float64)


def _surface_affine(field: DataSpec, stack: Stack, surface: DataSpec) -> Array:
    surface_stack = _open_stack(surface)
    if stack.shape != surface_stack.shape:
        raise field.place.error(
            f"the array has {dimensions(stack.shape)} voxels, and the surface's image "
            f"{dimensions(surface_stack.shape)}. Give the same shape, or place the array by "
            "itself, as in {image: ARRAY, voxel_size: [x, y, z]}."
        )
    return _in_world(surface, surface_stack, None)


def _placement(spec: DataSpec, stack: Stack) -> Placement:
    """A `voxel_size` is in a unit that is not known."""
    unit = None if spec.voxel_size else stack.unit
    stated = Placement(FROM_LPS if stack.is_lps else None, unit, stack.is_anatomical)
    return stated.chosen(spec.coordinates)


def _in_world(spec: DataSpec, stack: Stack, unit: float | None) -> Array:
    """The affine (3, 4) from voxels to the world."""
    scaling = _placement(spec, stack).to_world(unit).diagonal()[:3, None]
    return scaling * _affine(spec, stack.affine)


def _affine(spec: DataSpec, stated: Array | None) -> Array:
    """The affine (3, 4) that the file states, with its axes scaled to any `voxel_size`."""
    if stated is None:
        affine = np.eye(3, 4)
    elif _is_invertible(stated):
        affine = np.array(stated[:3], float)
    elif spec.voxel_size:
        affine = np.eye(3, 4)
    else:
        raise spec.place.error(
            f"the affine of {spec.name} is singular. Give 'voxel_size: [x, y, z]'."
        )
    if spec.voxel_size:
        affine[:, :3] *= np.resize(spec.voxel_size, 3) / voxel_sides(affine)
    return affine


def _is_invertible(affine: Array) -> bool:
    if not np.isfinite(affine[:3]).all():
        return False
    volume = abs(np.linalg.det(affine[:3, :3]))
    return bool(volume > _FLATTEST_VOXEL * voxel_sides(affine).prod())


def voxel_sides(affine: Array) -> Array:
    """The lengths of a voxel's three edges."""
    return np.linalg.norm(affine[:3, :3], axis=0)
