"""Pictures of functions on the surface: one solution, a gallery of modes, frames of a series."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from PIL import Image

from cutfem_kernels.jit import Array

from .render import View
from .result import Result

Angles = tuple[float, float]

_MOST_MODES, _STRIP, _MOST_GIF_FRAMES = 60, 5, 120


def _scale(low: float, high: float, signed: bool | None = None) -> ScalarMappable:
    """Blue to red around zero for what has both signs in earnest, and otherwise viridis."""
    size = max(-low, high)
    if signed or (signed is None and min(-low, high) > 0.25 * size):
        return ScalarMappable(Normalize(-size, size), colormaps["RdYlBu_r"])
    margin = max(1e-6 * abs(size) - (high - low), 0.0) / 2 if size else 1.0
    return ScalarMappable(Normalize(low - margin, high + margin), colormaps["viridis"])


def _show(axes: Any, view: View, values: Array, scale: ScalarMappable, title: str = "") -> Any:
    axes.set_axis_off()
    axes.set_title(title, fontsize=10)
    return axes.imshow(view.paint(values, scale.to_rgba), interpolation="antialiased")


def _panels(
    view: View, rows: int, columns: int, inches: float, more: tuple[float, float]
) -> Figure:
    height, width = (max(inches * side / max(view.shape), 0.5 * inches) for side in view.shape)
    size = columns * width + more[0], rows * (height + 0.25) + more[1]
    return Figure(figsize=size, layout="constrained", dpi=140)


def solution(result: Result, names: list[str], frame: int, angles: Angles) -> Figure:
    view = View(result.points, result.triangles, 900, angles)
    figure = _panels(view, 1, len(names), 6.0, (1.2 * len(names), 0.1))
    for axes, name in zip(figure.subplots(1, len(names), squeeze=False)[0], names, strict=True):
        values = result.values(name, frame)
        scale = _scale(values.min(), values.max())
        _show(
            axes,
            view,
            values,
            scale,
            "" if result.times is None else f"t = {result.times[frame]:.4g}",
        )
        figure.colorbar(scale, ax=axes, shrink=0.7, label=name)
    return figure


def gallery(result: Result, angles: Angles) -> Figure:
    names = result.names[:_MOST_MODES]
    columns = min(len(names), max(4, math.ceil(math.sqrt(1.5 * len(names)))))
    rows, view = math.ceil(len(names) / columns), View(result.points, result.triangles, 340, angles)
    figure = _panels(view, rows, columns, 2.3, (0.1, 0.1))
    symbol = "λ·area" if result.summary["normalized"] else "λ"
    for k, name in enumerate(names):
        values, title = (
            result.values(name),
            f"{k}:  {symbol} = {result.summary['eigenvalues'][k]:.5g}",
        )
        scale = _scale(values.min(), values.max(), signed=True)
        _show(figure.add_subplot(rows, columns, k + 1), view, values, scale, title)
    return figure


def _series_scale(result: Result, name: str) -> ScalarMappable:
    history = result.summary["species"][name]
    return _scale(min(history["min"]), max(history["max"]))


def _spread(count: int, most: int) -> list[int]:
    return np.unique(np.linspace(0, count - 1, most).round().astype(int)).tolist()


def strip(result: Result, names: list[str], angles: Angles) -> Figure:
    """For each species some frames, and its mean, minimum and maximum over time."""
    assert result.times is not None
    frames, view = (
        _spread(len(result.times), _STRIP),
        View(result.points, result.triangles, 340, angles),
    )
    figure = _panels(view, len(names), len(frames), 2.2, (4.2, 0.3))
    grid = figure.subplots(
        len(names), len(frames) + 1, squeeze=False, width_ratios=[1] * len(frames) + [1.2]
    )
    for row, name in zip(grid, names, strict=True):
        scale, history = _series_scale(result, name), result.summary["species"][name]
        for axes, frame in zip(row, frames, strict=False):
            _show(axes, view, result.values(name, frame), scale, f"t = {result.times[frame]:.4g}")
        figure.colorbar(scale, ax=row[-2], shrink=0.85, label=name)
        row[-1].fill_between(
            result.times, history["min"], history["max"], alpha=0.25, label="min to max"
        )
        row[-1].plot(
            result.times, np.array(history["mass"]) / result.summary["area"], label="mass/area"
        )
        row[-1].set_xlabel("t")
        row[-1].legend(fontsize=8, frameon=False)
    return figure


def animation(result: Result, names: list[str], angles: Angles) -> Iterator[Image.Image]:
    assert result.times is not None
    view, scales = (
        View(result.points, result.triangles, 420, angles),
        [_series_scale(result, n) for n in names],
    )
    figure = _panels(view, 1, len(names), 4.0, (1.1 * len(names), 0.1))
    figure.set_dpi(100)
    canvas, images = FigureCanvasAgg(figure), []
    for axes, name, scale in zip(
        figure.subplots(1, len(names), squeeze=False)[0], names, scales, strict=True
    ):
        images.append(_show(axes, view, result.values(name, 0), scale, "t = 0"))
        figure.colorbar(scale, ax=axes, shrink=0.7, label=name)
    for frame in _spread(len(result.times), _MOST_GIF_FRAMES):
        for image, name, scale in zip(images, names, scales, strict=True):
            image.set_data(view.paint(result.values(name, frame), scale.to_rgba))
            image.axes.set_title(f"t = {result.times[frame]:.4g}", fontsize=10)
        canvas.draw()
        figure.set_layout_engine("none")
        yield Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB")
