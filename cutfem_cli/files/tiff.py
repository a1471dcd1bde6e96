"""TIFF stacks, with the metadata of ImageJ and OME."""

import dataclasses
import math
import struct
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from cutfem_kernels.jit import Array

from ..runtime.errors import InputError, warn
from .choice import by_distinct_names
from .coordinates import in_unit_of_x, metres_in
from .failures import library, truncated
from .stack import BEST_GZIP_RATIO, Stack, affine_of, check_holds, stack_of_whole

_BEST_RATIO = 50 * BEST_GZIP_RATIO  # some codecs do far better than gzip
_UNCOMPRESSED = 1
_NOT_DEPTH = {"T": "times", "C": "channels"}
_DESCRIPTION = 270  # the number of that tag
_PER_INCH, _PER_CENTIMETRE = 2, 3  # values of the tag ResolutionUnit
_CENTIMETRE = 0.01
_POLYNOMIAL_DEGREES = {0: 1, 1: 2, 2: 3, 3: 4}  # by ImageJ's number for a calibration function

Scale = tuple[Array, float | None]
"""An image's affine, and its unit in metres."""


def read_tiff(path: Path) -> dict[str, Stack]:
    """Each of its 3D images. Thumbnails and labels do not count, unless there is nothing else."""
    tifffile = library("tifffile", path)
    with tifffile.TiffFile(path) as file:
        _check_whole(file, path)
        if file.pages[0].compression != _UNCOMPRESSED:
            library("imagecodecs", path)
        if _is_written_in_parts(file):
            return {"0": _joined_parts(file, path)}
        stacks = [_series(file, number, path) for number in range(len(file.series))]
        names = [series.name for series in file.series]
    named = by_distinct_names(names, stacks)
    in_3d = {name: stack for name, stack in named.items() if len(stack.shape) == 3}
    return in_3d or {"0": stacks[0]}


def _check_whole(file: Any, path: Path) -> None:
    """Of a truncated file, tifffile gives the slices that are left, and does not fail."""
    size = path.stat().st_size
    if not len(file.pages):
        raise truncated(path, ".tif", "it stops before its first slice")
    file.filehandle.seek(file.pages.next_page_offset)
    next_page = int.from_bytes(
        file.filehandle.read(file.tiff.offsetsize), "little" if file.byteorder == "<" else "big"
    )
    if next_page >= size or _end_of_last_page(file) > size:
        raise truncated(path, ".tif", "its slices go on beyond its end")
    if _end_of_description(file) > size:
        raise truncated(path, ".tif", "its description goes on beyond its end")
    found = sum(series.size for series in file.series) // math.prod(file.pages[0].shape)
    claimed = (file.imagej_metadata or {}).get("images", 0)
    if claimed > found:
        raise truncated(path, ".tif", f"its header claims {claimed:,} slices, and it has fewer")


def _end_of_last_page(file: Any) -> float:
    try:
        last = file.pages[-1]
        return max(map(sum, zip(last.dataoffsets, last.databytecounts, strict=True)))
    except (TypeError, ValueError):  # the list of its strips is cut off
        return math.inf


def _end_of_description(file: Any) -> int:
    """OME's comes last in the file, and tifffile leaves out one that is cut off."""
    layout = file.tiff
    file.filehandle.seek(file.pages[0].offset)
    (count,) = struct.unpack(layout.tagnoformat, file.filehandle.read(layout.tagnosize))
    tag_format = file.byteorder + ("HHQ8s" if file.is_bigtiff else "HHI4s")
    for _ in range(count):
        code, _, length, place = struct.unpack(tag_format, file.filehandle.read(layout.tagsize))
        if code == _DESCRIPTION and length > len(place):
            return length + struct.unpack(layout.offsetformat, place)[0]
    return 0


def _is_written_in_parts(file: Any) -> bool:
    """A stack that was appended to, by slices or by groups of them, has a series for each."""
    first = file.series[0]

    def fits(series: Any) -> bool:
        is_slices = (
            not series.name
            and series.axes[-2:] == "YX"
            and series.axes[:-2] in ("", "Q", "I", "Z", "S")
        )
        return is_slices and (series.shape[-2:], series.dtype) == (first.shape[-2:], first.dtype)

    return len(file.series) > 1 and not file.is_ome and all(map(fits, file.series))


def _joined_parts(file: Any, path: Path) -> Stack:
    page = file.series[0].shape[-2:]
    counts = [series.size // math.prod(page) for series in file.series]
    if max(counts) > 1:
        warn(f"{path} was written in {len(counts)} parts, which are taken as one stack of slices.")

    def load() -> Array:
        with library("tifffile", path).TiffFile(path) as again:
            return np.concatenate([each.asarray().reshape(-1, *page) for each in again.series])

    return _stack(file, file.series[0], (sum(counts), *page), "ZYX", load, None, path)


def _series(file: Any, number: int, path: Path) -> Stack:
    series = file.series[number]

    def load() -> Array:
        with library("tifffile", path).TiffFile(path) as again:
            return again.series[number].asarray()

    if any(page is None for page in series.pages if file.is_ome):
        raise InputError(f"{path}: some slices of this OME image are in files that are missing.")
    if file.is_ome:
        pixels = _ome_pixels(file, number)
        ome = pixels.attrib
        scale = _ome_scale(pixels, path)
        interval = _interval(ome.get("TimeIncrement"), ome.get("TimeIncrementUnit"))
    else:
        imagej = file.imagej_metadata or {}
        scale = _imagej_scale(file, path)
        interval = _interval(imagej.get("finterval"), imagej.get("tunit"))
    stack = _stack(file, series, series.shape, series.axes, load, scale, path)
    stack = dataclasses.replace(stack, interval=interval)
    coefficients = _calibration(file.imagej_metadata or {}, path)
    if coefficients is None:
        return stack

    def calibrated(frame: int) -> Array:
        return np.polyval(coefficients[::-1], stack.load_frame(frame).astype(float))

    return dataclasses.replace(stack, load_frame=calibrated)


def _stack(
    file: Any, series: Any, shape: Any, axes: str, load: Any, scale: Scale | None, path: Path
) -> Stack:
    page = series.keyframe
    if not file.is_ome:  # which may keep its slices in other files
        room = path.stat().st_size * (1 if page.compression == _UNCOMPRESSED else _BEST_RATIO)
        check_holds(path, ".tif", shape, page.bitspersample / 8, room)
    space_axes = [axes.index("X"), axes.index("Y"), *_slice_axes(axes)]
    if len(space_axes) == 3 and (meaning := _NOT_DEPTH.get(axes[space_axes[2]])):
        warn(f"{path} has no z axis, so its {meaning} are taken as the slices of a volume.")
    header = {} if scale is None else {"affine": scale[0], "unit": scale[1]}
    may_be_time = "T" if "T" in axes else set(axes) - set("CS")
    not_time = [k for k, axis in enumerate(axes) if axis not in may_be_time]
    return stack_of_whole(shape, space_axes, load, series.dtype.itemsize, not_time, **header)


def _slice_axes(axes: str) -> list[int]:
    """The axis that runs through the slices, or none in a 2D image.

    It is Z, or else the last that is not of colours (S) or channels (C), or else the last before Y.
    """
    if "Z" in axes:
        return [k for k, axis in enumerate(axes) if axis == "Z"]
    not_of_colours = [k for k, axis in enumerate(axes) if axis not in "XYSC"]
    before_rows = [k for k in range(axes.index("Y")) if axes[k] != "X"]
    candidates = not_of_colours or before_rows
    return candidates[-1:]


def _ome_pixels(file: Any, number: int) -> ElementTree.Element:
    images = ElementTree.fromstring(file.ome_metadata).findall("{*}Image/{*}Pixels")
    return images[number] if len(images) == len(file.series) else ElementTree.Element("Pixels")


def _interval(length: Any, unit: Any) -> tuple[float, str] | None:
    try:
        return float(length or ""), "s" if unit is None else str(unit)
    except ValueError:
        return None


def _ome_scale(pixels: ElementTree.Element, path: Path) -> Scale | None:
    """The positions of the planes are the stage's, which masks made from the image do not keep."""
    sizes: list[Any] = [pixels.get(f"PhysicalSize{axis}") for axis in "XYZ"]
    units = [pixels.get(f"PhysicalSize{axis}Unit", "µm") for axis in "XYZ"]
    planes = [
        each
        for each in pixels.findall("{*}Plane")
        if each.get("TheC", "0") == each.get("TheT", "0") == "0"
    ]
    planes.sort(key=lambda each: int(each.get("TheZ", 0)))
    steps = np.abs(np.diff([float(each.get("PositionZ", "nan")) for each in planes]))
    if not sizes[2] and len(steps) and np.ptp(steps) < 0.01 * steps.mean():
        sizes[2], units[2] = steps.mean(), planes[0].get("PositionZUnit", units[0])
    if not all(sizes):
        return None
    if planes and any(float(planes[0].get(f"Position{axis}", 0)) for axis in "XYZ"):
        warn(f"{path} gives the position of the stage. That is left out: its first voxel is at 0.")
    factors, unit = in_unit_of_x(units)
    return affine_of(np.diag(factors * np.array(sizes, float)), 0), unit


def _imagej_scale(file: Any, path: Path) -> Scale | None:
    """Plain TIFF resolutions say nothing about the slices."""
    imagej = file.imagej_metadata or {}
    tags = file.pages[0].tags
    calibrated = "spacing" in imagej or imagej.get("unit", "pixel") not in ("pixel", "pixels")
    if not calibrated or "XResolution" not in tags:
        return None
    x_pixels, x_length = tags["XResolution"].value
    y_pixels, y_length = tags["YResolution"].value
    factors, unit = in_unit_of_x([imagej.get(key) for key in ("unit", "yunit", "zunit")])
    sizes = [x_length / x_pixels, y_length / y_pixels, float(imagej.get("spacing", 1.0))]
    per = tags["ResolutionUnit"].value if "ResolutionUnit" in tags else None
    if unit and per == _PER_CENTIMETRE:
        factors[:2] = _CENTIMETRE / unit
    elif unit and per == _PER_INCH and unit != metres_in("inch"):
        # Many programs write that tag and mean nothing by it.
        warn(
            f"{path} gives its resolution per inch, and its unit as {imagej['unit']}. A voxel "
            f"is taken to be {sizes[0]:.4g} {imagej['unit']} wide, as in ImageJ. If it is not, set "
            "'voxel_size'."
        )
    axes = np.diag(factors * sizes)
    at_zero = [float(imagej.get(f"{axis}origin", 0)) for axis in "xyz"]  # in voxels
    return affine_of(axes, 0.0 - axes @ at_zero), unit


def _calibration(imagej: dict[str, Any], path: Path) -> list[float] | None:
    """The coefficients of the polynomial that gives the true values, the constant first.

    That is also how ImageJ stores signed numbers.
    """
    if "cf" not in imagej or "c0" not in imagej:
        return None
    if imagej["cf"] not in _POLYNOMIAL_DEGREES:
        raise InputError(
            f"{path}: its values are calibrated by ImageJ's function {imagej['cf']}, which is no "
            "polynomial. Convert it to 32 bits in ImageJ, which applies that."
        )
    return [float(imagej[f"c{k}"]) for k in range(_POLYNOMIAL_DEGREES[imagej["cf"]] + 1)]
