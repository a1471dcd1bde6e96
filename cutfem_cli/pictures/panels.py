"""Pictures of functions on the surface: one solution, a gallery of modes, frames of a series."""

import dataclasses
import math
from collections.abc import Callable, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.cm import ScalarMappable
from matplotlib.colorbar import Colorbar
from matplotlib.colors import Colormap
from matplotlib.figure import Figure, SubFigure
from mpl_toolkits.axes_grid1.anchored_artists import AnchoredSizeBar
from PIL import Image

from cutfem_kernels.jit import Array

from ..results.content import Content, SurfaceFunctions
from ..results.history import means_of
from ..results.tables import normalization
from .colours import range_of, scale_of, spread
from .curves import CurveView, RegionView
from .look import Look
from .render import SurfaceView, outermost
from .scenes import Angles, Scene, Scenes, members_of
from .time_charts import ROW_INCHES, draw_observed, rows_for

View = SurfaceView | CurveView | RegionView

_FROM_ABOVE = (-90.0, 90.0)
_MOST_MODES = 60
STRIP_FRAMES = 5
_MOST_GIF_FRAMES = 120
_MAP_INCHES = 3.6


class Panels:
    """Draws the functions of one result, from one side and with one look."""

    def __init__(self, content: Content, names: Sequence[str], angles: Angles, look: Look) -> None:
        self._content, self._names, self._look = content, names, look
        self._functions = content.surface
        self._angles = angles

    def side_by_side(self, frame: int) -> Figure:
        names = self._names
        views = self._views(900, [frame])
        figure = self._figure(
            views.of(names[0], frame), 1, len(names), 6.0, (1.2 * len(names), 0.1)
        )
        for axes, name in zip(figure.subplots(1, len(names), squeeze=False)[0], names, strict=True):
            scale, _ = self._show(axes, views, name, frame, is_alone=True)
            self._colour_bar(axes, scale, name, views.values(name, frame), 0.7)
            self._scale_bar(axes, views.of(name, frame))
        return figure

    def curve_and_graph(self, frame: int) -> Figure:
        """A row for each function."""
        functions = self._functions.on(frame)
        curve = CurveView(functions.points, functions.cells, functions.points[:0])
        views = self._views(0, [frame])
        figure = Figure((10.5, 4.2 * len(self._names)), self._look.dpi, layout="constrained")
        rows = figure.subplots(len(self._names), 2, squeeze=False)
        for (plane, graph), name in zip(rows, self._names, strict=True):
            scale, _ = self._show(plane, views, name, frame, is_alone=True)
            curve.mark_starts(plane)
            plane.set_axis_on()
            plane.set(xlabel="x", ylabel="y", adjustable="datalim")
            self._colour_bar(plane, scale, None, views.values(name, frame), 0.9)
            self._scale_bar(plane, views.of(name, frame), is_inside=True)
            for each in members_of(name):
                curve.graph(graph, functions.values(each, frame))
            graph.set_ylabel(self._look.label_of(name, self._names), parse_math=False)
        return figure

    def gallery(self) -> Figure:
        """Of the modes. They have colour bars only if a label or a range is given."""
        summary, look = self._content.summary, self._look
        names = self._functions.names[:_MOST_MODES]
        columns = min(len(names), max(4, math.ceil(math.sqrt(1.5 * len(names)))))
        rows = math.ceil(len(names) / columns)
        views = self._views(340, [])
        has_bars = bool(look.labels or look.limits)
        figure = self._figure(
            views.of(names[0]), rows, columns, 2.3, (0.1 + has_bars * columns, 0.1)
        )
        symbol = f"λ·{normalization(summary)}" if summary["normalized"] else "λ"
        for k, name in enumerate(names):
            axes = figure.add_subplot(rows, columns, k + 1)
            scale, _ = self._show(axes, views, name, -1)
            axes.set_title(f"{k}:  {symbol} = {summary['eigenvalues'][k]:.5g}", fontsize=10)
            if has_bars:
                self._colour_bar(axes, scale, self._names[0], views.values(name), 0.85)
        self._scale_bar(figure.axes[0], views.of(names[0]))
        return figure

    def strip(self, has_observed: bool) -> Figure:
        """For each species some frames, and its mean, minimum and maximum over time.

        Below them are the maps at the end, and then any observed numbers.
        """
        summary = self._content.summary
        maps = [name for name in self._names if name in self._content.maps]
        names = [name for name in self._names if name not in maps]
        observed = list(summary.get("observed", ())) if has_observed else []
        frames = spread(len(summary["times"]), STRIP_FRAMES)
        views = self._views(340, frames)
        bars = len(frames) if self._look.scale_each_frame else 1
        figure = self._figure(
            views.of(names[0]), len(names), len(frames), 2.2, (3.4 + 0.8 * bars, 0.3)
        )
        if not (maps or observed):
            self._draw_strips(figure, views, names, frames)
            return figure
        in_a_row = 2 if maps else 4
        below = max(_MAP_INCHES * bool(maps), ROW_INCHES * rows_for(len(observed), in_a_row))
        heights = [figure.get_figheight(), below]
        figure.set_figheight(sum(heights))
        cells = figure.add_gridspec(2, 2, height_ratios=heights, width_ratios=[1 + len(maps), 4])
        self._draw_strips(figure.add_subfigure(cells[0, :]), views, names, frames)
        if maps:
            self._draw_maps(figure.add_subfigure(cells[1, 0] if observed else cells[1, :]), maps)
        if observed:
            part = figure.add_subfigure(cells[1, 1] if maps else cells[1, :])
            draw_observed(part, summary, observed, in_a_row)
        return figure

    def _draw_maps(self, figure: SubFigure, names: list[str]) -> None:
        views = self._views(560, [])
        for axes, name in zip(figure.subplots(1, len(names), squeeze=False)[0], names, strict=True):
            scale, _ = self._show(axes, views, name, -1)
            self._colour_bar(axes, scale, name, views.values(name), 0.85)
            axes.set_title("")

    def _draw_strips(
        self, figure: Figure | SubFigure, views: "_Views", names: list[str], frames: list[int]
    ) -> None:
        summary = self._content.summary
        times = summary["times"]
        widths = [1.0] * len(frames) + [1.2]
        rows = figure.subplots(len(names), len(widths), squeeze=False, width_ratios=widths)
        for (*pictures, chart), name in zip(rows, names, strict=True):
            for axes, frame in zip(pictures, frames, strict=True):
                scale, _ = self._show(axes, views, name, frame)
                if axes is pictures[0]:
                    self._scale_bar(axes, views.of(name, frame))
                if axes is pictures[-1]:
                    self._colour_bar(
                        axes, scale, name, np.array(range_of(self._content, name)), 0.85
                    )
                elif self._look.scale_each_frame:
                    self._colour_bar(axes, scale, None, views.values(name, frame), 0.85)
            for each in members_of(name):
                history, is_alone = summary["species"][each], each == name
                extremes = history["min"], history["max"]
                chart.fill_between(times, *extremes, alpha=0.25, label="min to max" * is_alone)
                label = "mean" if is_alone else f"mean of {each}"
                chart.plot(times, means_of(summary, each), label=label)
            chart.set_xlabel("t")
            chart.legend(fontsize=8, frameon=False)

    def animation(self) -> tuple[list[Image.Image], list[Colormap]]:
        """Its frames, and the colour maps that they use."""
        names, summary = self._names, self._content.summary
        frames = spread(len(summary["times"]), _MOST_GIF_FRAMES)
        views = self._views(420, frames)
        figure = self._figure(views.of(names[0]), 1, len(names), 4.0, (1.1 * len(names), 0.1))
        figure.set_dpi(self._look.pixels(100))
        canvas = FigureCanvasAgg(figure)
        panels = []
        for axes, name in zip(figure.subplots(1, len(names), squeeze=False)[0], names, strict=True):
            scale, repaint = self._show(axes, views, name, frames[-1])
            bar = self._colour_bar(axes, scale, name, np.array(range_of(self._content, name)), 0.7)
            self._scale_bar(axes, views.of(name, frames[-1]))
            panels.append((name, axes, repaint, bar))
        canvas.draw()
        figure.set_layout_engine("none")  # so that the panels stay where they are

        pictures, maps = [], []
        for frame in frames:
            for name, axes, repaint, bar in panels:
                if self._functions.moves or self._look.scale_each_frame:
                    axes.clear()
                    bar.update_normal(self._show(axes, views, name, frame)[0])
                    self._scale_bar(axes, views.of(name, frame))
                else:
                    repaint(views.values(name, frame))
                    axes.set_title(_time_title(self._functions, frame), fontsize=10)
                maps.append(bar.cmap)
            canvas.draw()
            pictures.append(Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB"))
        return pictures, maps

    def _views(self, pixels: int, frames: Sequence[int]) -> "_Views":
        return _Views(self._functions, self._look.pixels(pixels), self._angles, frames)

    def _figure(
        self, view: View, rows: int, columns: int, inches: float, more: tuple[float, float]
    ) -> Figure:
        """For panels whose longer side has so many `inches`, with `more` in width and height."""
        height, width = (inches * max(side / max(view.shape), 0.5) for side in view.shape)
        height += 0.25 + 0.35 * (self._look.scale_bar is not None)
        size = columns * width + more[0], rows * height + more[1]
        return Figure(size, self._look.dpi, layout="constrained")

    def _show(
        self, axes: Axes, views: "_Views", name: str, frame: int, is_alone: bool = False
    ) -> tuple[ScalarMappable, Callable[[Array], None]]:
        """Its scale, and a function to show other values. A frame that `is_alone` has its own."""
        values = views.values(name, frame)
        look = dataclasses.replace(self._look, scale_each_frame=True) if is_alone else self._look
        scale = scale_of(self._content, look, name, values)
        axes.set_axis_off()
        title = look.title if is_alone else None
        title = _time_title(self._functions, frame) if title is None else title
        axes.set_title(title, fontsize=10, parse_math=False)
        return scale, views.of(name, frame).draw(axes, values, scale)

    def _colour_bar(
        self, axes: Axes, scale: ScalarMappable, name: str | None, values: Array, shrink: float
    ) -> Colorbar:
        """It has a point at each end that the values pass."""
        low, high = self._look.limits or (-math.inf, math.inf)
        ends = ("neither", "min", "max", "both")[
            int((values < low).any()) + 2 * int((values > high).any())
        ]
        bar = axes.figure.colorbar(scale, ax=axes, shrink=shrink, extend=ends)
        bar.ax.ticklabel_format(useOffset=False)
        if name is not None:
            bar.set_label(self._look.label_of(name, self._names), parse_math=False)
        return bar

    def _scale_bar(self, axes: Axes, view: View, is_inside: bool = False) -> None:
        """The projection is parallel, so it holds at any depth."""
        if self._look.scale_bar is None:
            return
        length, text = self._look.bar(view.shape[1] * view.unit_length, self._content.world.unit)
        bar = AnchoredSizeBar(
            axes.transData,
            length / view.unit_length,
            text,
            "lower left" if is_inside else "upper left",
            frameon=False,
            sep=3,
            bbox_to_anchor=(0, 0),
            bbox_transform=axes.transAxes,
        )
        bar.size_bar.get_children()[0].set_linewidth(2)
        bar.txt_label.get_children()[0].set_parse_math(False)
        axes.add_artist(bar).set_clip_on(False)


class _Views:
    """One for each region, or for each frame of a surface that moves."""

    def __init__(
        self, functions: SurfaceFunctions, pixels: int, angles: Angles, frames: Sequence[int]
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
        region = self._scenes.key_of(name)
        scene = self._scenes.of(name, frame)
        if region not in self._made or self._made[region][0] is not scene:
            self._made[region] = scene, self._view(scene)
        return self._made[region][1]

    def _view(self, scene: Scene) -> View:
        if self._functions.dimension == 3:
            return SurfaceView(scene.points, scene.cells, self._pixels, self._angles, self._around)
        if scene.cells.shape[1] == 3:
            return RegionView(scene.points, scene.cells, scene.outlines, self._around)
        return CurveView(scene.points, scene.cells, self._around)

    def values(self, name: str, frame: int = -1) -> Array:
        return self._scenes.of(name, frame).values(name, frame)


def _time_title(functions: SurfaceFunctions, frame: int) -> str:
    return "" if functions.times is None else f"t = {functions.times[frame]:.4g}"
