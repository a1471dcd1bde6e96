"""Functions on a curve in the plane: as colours along it, and as graphs over its length."""

from collections.abc import Callable

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection
from matplotlib.tri import Triangulation

from cutfem_kernels.jit import Array

_WIDTH = 4.5  # points
_MOST_AS_VECTORS = 5_000  # segments, beyond which a PDF or SVG gets an image of them


class CurveView:
    unit_length = 1.0

    def __init__(self, points: Array, segments: Array, around: Array) -> None:
        """The segments are in their order along each loop. The points `around` fit in too."""
        self._around = around[:, :2]
        self._segments = segments
        self._ends = points[segments, :2]
        width, height = np.ptp(np.concatenate([points, around])[:, :2], axis=0)
        self.shape = height, width
        starts_anew = np.flatnonzero(segments[1:, 0] != segments[:-1, 1]) + 1
        self._loops = np.split(np.arange(len(segments)), starts_anew)

    def draw(self, axes: Axes, values: Array, scale: ScalarMappable) -> Callable[[Array], None]:
        """Returns a function that shows other values in their place."""
        for loop in self._loops:  # an outline, so that pale colours show on white
            axes.plot(*self._path(loop).T, color="0.35", linewidth=_WIDTH + 1.2, zorder=1)
        lines = LineCollection(list(self._ends), linewidths=_WIDTH, capstyle="round", zorder=2)
        lines.set_rasterized(len(self._segments) > _MOST_AS_VECTORS)
        axes.add_collection(lines)
        axes.update_datalim(self._around)
        axes.set_aspect("equal")
        axes.margins(0.07)

        def show(values: Array) -> None:
            lines.set(color=scale.to_rgba(values[self._segments].mean(axis=1)))

        show(values)
        return show

    def mark_starts(self, axes: Axes) -> None:
        """A dot where each loop's graph starts, in that graph's colour."""
        for number, loop in enumerate(self._loops):
            x, y = self._ends[loop[0], 0]
            axes.plot(x, y, "o", color=f"C{number}", markeredgecolor="k", markersize=9, zorder=3)

    def graph(self, axes: Axes, values: Array) -> None:
        for number, loop in enumerate(self._loops):
            steps = np.hypot(*np.diff(self._path(loop), axis=0).T)
            vertices = np.append(self._segments[loop[0], 0], self._segments[loop, 1])
            axes.plot(np.append(0, np.cumsum(steps)), values[vertices], color=f"C{number}")
        axes.set_xlabel("length from the dot, with the inside on the left")
        axes.grid(True, alpha=0.3)

    def _path(self, loop: Array) -> Array:
        """(segments + 1, 2): from the loop's first vertex round to the same."""
        return np.concatenate([self._ends[loop[:1], 0], self._ends[loop, 1]])


class RegionView:
    """For a bulk in the plane."""

    unit_length = 1.0

    def __init__(
        self, points: Array, triangles: Array, outlines: Array | None, around: Array
    ) -> None:
        """The points `around` fit in too."""
        self._around = around[:, :2]
        self._outlines = outlines
        self._triangulation = Triangulation(points[:, 0], points[:, 1], triangles)
        width, height = np.ptp(np.concatenate([points, around])[:, :2], axis=0)
        self.shape = height, width

    def draw(self, axes: Axes, values: Array, scale: ScalarMappable) -> Callable[[Array], None]:
        """Returns a function that shows other values in their place."""
        mesh = axes.tripcolor(self._triangulation, values, shading="gouraud", rasterized=True)
        mesh.set(cmap=scale.cmap, norm=scale.norm)
        if self._outlines is not None:
            lines = LineCollection(list(self._outlines[:, :, :2]), colors="0.15", linewidths=0.8)
            lines.set_rasterized(len(self._outlines) > _MOST_AS_VECTORS)
            axes.add_collection(lines)
        if len(self._around):
            axes.update_datalim(self._around)
            axes.autoscale_view()
        axes.set_aspect("equal")
        return mesh.set_array
