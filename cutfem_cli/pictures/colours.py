"""Colour scales, and the frames that a picture shows."""

import numpy as np
from matplotlib import colormaps
from matplotlib.cm import ScalarMappable
from matplotlib.colors import ListedColormap, Normalize

from ..results.content import Content

# Its middle has no hue: in the shade, a pale yellow would turn to mud. Its ends are cut off, as
# they are too dark to show a shape.
_BLUE_TO_RED = ListedColormap(colormaps["RdBu_r"](np.linspace(0.07, 0.93, 256)), "blue to red")


def signed_scale(size: float) -> ScalarMappable:
    return ScalarMappable(Normalize(-size, size), _BLUE_TO_RED)


def colour_scale(low: float, high: float) -> ScalarMappable:
    """Blue to red around zero for what has both signs in earnest, and otherwise viridis."""
    size = max(-low, high)
    if min(-low, high) > 0.25 * size:
        return signed_scale(size)
    # A constant's rounding errors must not fill the scale.
    margin = max(1e-6 * size - (high - low), 0.0) / 2 if size else 1.0
    return ScalarMappable(Normalize(low - margin, high + margin), colormaps["viridis"])


def series_scale(content: Content, name: str) -> ScalarMappable:
    history = content.summary["species"][name]
    return colour_scale(min(history["min"]), max(history["max"]))


def spread(count: int, most: int) -> list[int]:
    """At most so many of `count` frames, evenly from the first to the last."""
    return np.unique(np.linspace(0, count - 1, most).round().astype(int)).tolist()
