"""What the readers of images return."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from cutfem_kernels.jit import Array

from .failures import truncated

BEST_GZIP_RATIO = 1100
"""The most that gzip can shrink a file by."""


class Segment(NamedTuple):
    """A part of a label map that has a name."""

    name: str
    channel: int
    label: int


@dataclass(frozen=True)
class Stack:
    """What a header says about one image, before any voxel is read."""

    shape: tuple[int, ...]
    """Of one frame, along x, y and z."""
    frame_shape: tuple[int, ...]
    """Along the other axes."""
    load_frame: Callable[[int], Array]
    channel_axes: tuple[int, ...] = ()
    """Those of `frame_shape` that are known not to be the time."""
    interval: tuple[float, str] | None = None
    """The time between frames, and its unit."""
    affine: Array | None = None
    """(4, 4): from voxel indices to the file's coordinates. None if it gives no voxel size."""
    unit: float | None = None
    """The unit of the file's coordinates, in metres."""
    is_lps: bool = False
    """The coordinates are DICOM's, where x points to the left and y to the back."""
    is_anatomical: bool = False
    """The coordinates are known to be LPS or RAS."""
    segments: tuple[Segment, ...] = ()
    bytes_read: float = 0.0
    """What loading a frame reads into memory, if that is more than the frame."""

    @property
    def frames(self) -> int:
        """Of all channels together."""
        return math.prod(self.frame_shape)

    @property
    def channels(self) -> int:
        return math.prod(self.frame_shape[k] for k in self.channel_axes)

    def of_channel(self, channel: int) -> "Stack":
        numbers = np.arange(self.frames).reshape(self.frame_shape)
        by_channel = np.moveaxis(numbers, self.channel_axes, range(len(self.channel_axes)))
        own = by_channel.reshape(self.channels, -1)[channel].tolist()
        return dataclasses.replace(
            self,
            frame_shape=(len(own),),
            load_frame=lambda frame: self.load_frame(own[frame]),
            channel_axes=(),
        )


def stack_of(array: Any, **header: Any) -> Stack:
    """The stack of an array, or of a lazy stand-in for one, indexed [x, y, z, time, channel]."""
    shape = tuple(int(length) for length in array.shape)

    def load_frame(frame: int) -> Array:
        index = *[slice(None)] * len(shape[:3]), *frame_index(frame, shape[3:])
        return array[index]

    channel_axes = tuple(range(1, len(shape) - 3))
    return Stack(shape[:3], shape[3:], load_frame, channel_axes, **header)


def stack_of_whole(
    shape: Sequence[int],
    space_axes: Sequence[int],
    load: Callable[[], Array],
    bytes_each: float,
    not_time: Sequence[int] = (),
    **header: Any,
) -> Stack:
    """The stack of a file that is loaded whole. `space_axes` are those of x, y and z.

    Of its other axes, those in `not_time` are channels.
    """
    frame_axes = [k for k in range(len(shape)) if k not in space_axes]
    frame_shape = tuple(int(shape[k]) for k in frame_axes)
    channel_axes = tuple(place for place, k in enumerate(frame_axes) if k in not_time)

    def load_frame(frame: int) -> Array:
        array = load().reshape(shape).transpose([*frame_axes, *space_axes])
        return array[frame_index(frame, frame_shape)]

    in_space = tuple(int(shape[k]) for k in space_axes)
    bytes_read = bytes_each * math.prod(map(int, shape))
    return Stack(in_space, frame_shape, load_frame, channel_axes, bytes_read=bytes_read, **header)


def frame_index(frame: int, frame_shape: Sequence[int]) -> tuple[Any, ...]:
    """A frame's index along each axis that is not one of space. There may be no such axis."""
    return np.unravel_index(frame, frame_shape) if frame_shape else ()


def affine_of(axes: Array, origin: Any) -> Array:
    """(4, 4), from a voxel's three sides as columns and the centre of the first voxel."""
    affine = np.eye(4)
    affine[:3, :3] = axes
    affine[:3, 3] = origin
    return affine


def check_holds(
    path: Path, kind: str, shape: Sequence[int], bytes_each: float, room: float
) -> None:
    """Refuse a file that has `room` for fewer bytes of voxels than its header claims."""
    if min(shape, default=0) < 0:
        raise ValueError("its header gives a negative size")
    if bytes_each * math.prod(map(int, shape)) > room:
        cause = f"its header claims {dimensions(shape)} voxels, more than it holds"
        raise truncated(path, kind, cause)


def dimensions(shape: Sequence[int]) -> str:
    return " × ".join(f"{length:,}" for length in shape)
