"""Pictures of functions on the surface: one solution, a gallery of modes, frames of a series."""

import math
from collections.abc import Callable, Iterator, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.cm import ScalarMappable
from matplotlib.figure import Figure
from PIL import Image

from cutfem_kernels.jit import Array

from ..results.content import Content, SurfaceFunctions
from ..results.history import means_of
from ..results.tables import normalization
from .colours import colour_scale, series_scale, signed_scale, spread
from .curves import CurveView, RegionView
from .render import SurfaceView, outermost
from .scenes import Angles, Scene, Scenes

View = SurfaceView | CurveView | RegionView

_FROM_ABOVE = (-90.0, 90.0)
_MOST_MODES = 60
_STRIP_FRAMES = 5
_MOST_GIF_FRAMES = 120


class _Views:
    """One for each region, or for each frame of a surface that moves."""

    def __init__(
        self, functions: SurfaceFunctions, pixels: int, angles: Angles, frames: Sequence[int] = ()
    ) -> None:
        """The `frames` are seen from one place, so that a motion shows."""
        self._functions = functions
        self._scenes = Scenes(functions, angles)
        self._pixels = pixels
        self._angles = angles if functions.dimension == 3 else _FROM_ABOVE
        self._made: dict[str, tuple[Scene, View]] = {}
        moved = (functions.on(frame).points for frame in frames if functions.moves)
        self._around = np.concatenate(
            [np.empty((0, 3)), *(outermost(points, self._angles) for points in moved)]
        )

    def of(self, name: str, frame: int = -1) -> View:
        region = self._functions.region_of(name)
        scene = self._scenes.of(name, frame)
        if region not in self._made or self._made[region][0] is not scene:
            self._made[region] = scene, self._view(scene, name in self._functions.bulks)
        return self._made[region][1]

    def _view(self, scene: Scene, is_bulk: bool) -> View:
        if self._functions.dimension == 3:
            return SurfaceView(scene.points, scene.cells, self._pixels, self._angles, self._around)
        if is_bulk:
            return RegionView(scene.points, scene.cells)
        return CurveView(scene.points, scene.cells, self._around)

    def values(self, name: str, frame: int = -1) -> Array:
        return self._scenes.of(name, frame).values(name, frame)


def side_by_side(
    functions: SurfaceFunctions, names: list[str], frame: int, angles: Angles
) -> Figure:
    functions = functions.on(frame)
    views = _Views(functions, 900, angles)
    figure = _figure(views.of(names[0]), 1, len(names), inches=6.0, more=(1.2 * len(names), 0.1))
    for axes, name in zip(figure.subplots(1, len(names), squeeze=False)[0], names, strict=True):
        values = views.values(name, frame)
        scale = colour_scale(values.min(), values.max())
        _show(axes, views.of(name), values, scale, _time_title(functions, frame))
        figure.colorbar(scale, ax=axes, shrink=0.7, label=name)
    return figure


def curve_and_graph(functions: SurfaceFunctions, names: list[str], frame: int) -> Figure:
    """A row for each function."""
    functions = functions.on(frame)
    curve = CurveView(functions.points, functions.cells, functions.points[:0])
    views = _Views(functions, 0, (0.0, 0.0))
    figure = Figure(figsize=(10.5, 4.2 * len(names)), layout="constrained", dpi=140)
    rows = figure.subplots(len(names), 2, squeeze=False)
    for (plane, graph), name in zip(rows, names, strict=True):
        values = views.values(name, frame)
        scale = colour_scale(values.min(), values.max())
        views.of(name).draw(plane, values, scale)
        curve.mark_starts(plane)
        plane.set(xlabel="x", ylabel="y", adjustable="datalim")
        plane.set_title(_time_title(functions, frame), fontsize=10)
        figure.colorbar(scale, ax=plane, shrink=0.9)
        curve.graph(graph, functions.values(name, frame))
        graph.set_ylabel(name)
    return figure


def gallery(content: Content, angles: Angles) -> Figure:
    functions = content.surface
    summary = content.summary
    names = functions.names[:_MOST_MODES]
    columns = min(len(names), max(4, math.ceil(math.sqrt(1.5 * len(names)))))
    rows = math.ceil(len(names) / columns)
    views = _Views(functions, 340, angles)
    figure = _figure(views.of(names[0]), rows, columns, inches=2.3, more=(0.1, 0.1))
    symbol = f"λ·{normalization(summary)}" if summary["normalized"] else "λ"
    for k, name in enumerate(names):
        values = views.values(name)
        title = f"{k}:  {symbol} = {summary['eigenvalues'][k]:.5g}"
        scale = signed_scale(float(np.abs(values).max()))
        _show(figure.add_subplot(rows, columns, k + 1), views.of(name), values, scale, title)
    return figure


def strip(content: Content, names: list[str], angles: Angles) -> Figure:
    """For each species some frames, and its mean, minimum and maximum over time."""
    functions = content.surface
    times = content.summary["times"]
    frames = spread(len(times), _STRIP_FRAMES)
    views = _Views(functions, 340, angles, frames)
    figure = _figure(views.of(names[0]), len(names), len(frames), inches=2.2, more=(4.2, 0.3))
    widths = [1.0] * len(frames) + [1.2]
    rows = figure.subplots(len(names), len(widths), squeeze=False, width_ratios=widths)
    for (*pictures, chart), name in zip(rows, names, strict=True):
        scale = series_scale(content, name)
        for axes, frame in zip(pictures, frames, strict=True):
            _show(
                axes,
                views.of(name, frame),
                views.values(name, frame),
                scale,
                _time_title(functions, frame),
            )
        figure.colorbar(scale, ax=pictures[-1], shrink=0.85, label=name)
        history = content.summary["species"][name]
        chart.fill_between(times, history["min"], history["max"], alpha=0.25, label="min to max")
        chart.plot(times, means_of(content.summary, name), label="mean")
        chart.set_xlabel("t")
        chart.legend(fontsize=8, frameon=False)
    return figure


def animation(content: Content, names: list[str], angles: Angles) -> Iterator[Image.Image]:
    functions = content.surface
    frames = spread(len(content.summary["times"]), _MOST_GIF_FRAMES)
    views = _Views(functions, 420, angles, frames)
    figure = _figure(views.of(names[0]), 1, len(names), inches=4.0, more=(1.1 * len(names), 0.1))
    figure.set_dpi(100)
    canvas = FigureCanvasAgg(figure)
    panels = []
    for axes, name in zip(figure.subplots(1, len(names), squeeze=False)[0], names, strict=True):
        scale = series_scale(content, name)
        show = _show(axes, views.of(name, 0), views.values(name, 0), scale, "")
        panels.append((name, axes, scale, show))
        figure.colorbar(scale, ax=axes, shrink=0.7, label=name)
    for frame in frames:
        for name, axes, scale, show in panels:
            if functions.moves:
                axes.clear()
                _show(axes, views.of(name, frame), views.values(name, frame), scale, "")
            else:
                show(views.values(name, frame))
            axes.set_title(_time_title(functions, frame), fontsize=10)
        canvas.draw()
        figure.set_layout_engine("none")  # so that the panels stay where they are
        yield Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB")


def _figure(
    view: View, rows: int, columns: int, inches: float, more: tuple[float, float]
) -> Figure:
    """For panels whose longer side has so many `inches`, with `more` in width and height."""
    height, width = (inches * max(side / max(view.shape), 0.5) for side in view.shape)
    size = columns * width + more[0], rows * (height + 0.25) + more[1]
    return Figure(figsize=size, layout="constrained", dpi=140)


def _show(
    axes: Axes, view: View, values: Array, scale: ScalarMappable, title: str
) -> Callable[[Array], None]:
    axes.set_axis_off()
    axes.set_title(title, fontsize=10)
    return view.draw(axes, values, scale)


def _time_title(functions: SurfaceFunctions, frame: int) -> str:
    return "" if functions.times is None else f"t = {functions.times[frame]:.4g}"
