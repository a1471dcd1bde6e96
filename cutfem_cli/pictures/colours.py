"""Colour scales, and the frames that a picture shows."""

import numpy as np
from matplotlib import colormaps
from matplotlib.cm import ScalarMappable
from matplotlib.colors import ListedColormap, Normalize

from cutfem_kernels.jit import Array

from ..geometry.shapes.details import extremes_of
from ..results.content import Content
from .look import Look
from .scenes import members_of

# Its middle has no hue: in the shade, a pale yellow would turn to mud. Its ends are cut off, as
# they are too dark to show a shape.
_BLUE_TO_RED = ListedColormap(colormaps["RdBu_r"](np.linspace(0.07, 0.93, 256)), "blue to red")
_SIGNED_FROM = 0.25  # the smaller side of zero over the larger, from which a scale is blue to red
NO_VALUE = "0.8"
"""The grey of other regions, and of a map where it has no time."""


def scale_of(content: Content, look: Look, name: str, values: Array) -> ScalarMappable:
    """For these values of a function. The frames of a series share one, unless asked otherwise."""
    shares_one = content.is_series and not look.scale_each_frame
    low, high = range_of(content, name) if shares_one else extremes_of(values)
    size = max(-low, high)
    low, high = look.limits or ((-size, size) if content.command == "eigen" else (low, high))
    is_signed = min(-low, high) > _SIGNED_FROM * max(-low, high)
    colours = _BLUE_TO_RED if is_signed else colormaps["viridis"]
    if look.limits is None and is_signed:
        low, high = -size, size
    elif look.limits is None:  # a constant's rounding errors must not fill the scale
        margin = max(1e-4 * size - (high - low), 0.0) / 2 if size else 1.0
        low, high = low - margin, high + margin
    elif low != -high:  # white would not be at zero
        colours = colormaps["viridis"]
    colours = colormaps[look.colormap] if look.colormap else colours
    return ScalarMappable(Normalize(low, high), colours.with_extremes(bad=NO_VALUE))


def range_of(content: Content, name: str) -> tuple[float, float]:
    """Of a function in all frames of a series. The last frame of a map has all its times."""
    if len(members := members_of(name)) > 1:
        return extremes_of(np.array([range_of(content, each) for each in members]))
    if name in content.maps:
        entry = content.summary["maps"][name]
        return extremes_of(np.array([entry["min"], entry["max"]], float))
    history = content.summary["species"][name]
    return min(history["min"]), max(history["max"])


def spread(count: int, most: int) -> list[int]:
    """At most so many of `count` frames, evenly from the first to the last."""
    return np.unique(np.linspace(0, count - 1, most).round().astype(int)).tolist()
