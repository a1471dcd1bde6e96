"""What a command computed, whether it is still in memory or was read from a file."""

import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from cutfem_kernels.jit import Array

from ..fem.probe import Probe
from ..fem.space import Space
from ..fem.tessellation import Tessellation
from ..geometry.grid import in_space
from ..runtime.errors import InputError, nearest_name, quoted

Summary = dict[str, Any]
"""The keys of a command's JSON output."""


class Frames(Protocol):
    """A function's coefficients, frame by frame. A stationary one has a single frame."""

    def __getitem__(self, frame: int, /) -> Array: ...


class SurfaceFunctions:
    """Named functions on one space: u, the modes or the species."""

    def __init__(
        self, space: Space, frames: Mapping[str, Frames], times: Sequence[float] | None = None
    ) -> None:
        self.space = space
        self.names = tuple(frames)
        self.times = None if times is None else np.array(times)
        self._frames = frames

    @property
    def dimension(self) -> int:
        return self.space.grid.dimension

    @functools.cached_property
    def tessellation(self) -> Tessellation:
        return Tessellation.of(self.space)

    @functools.cached_property
    def points(self) -> Array:
        """(vertices, 3)"""
        return self.tessellation.points()

    @property
    def cells(self) -> Array:
        """The triangles of a surface or the segments of a curve, as signed integers if they fit."""
        facets = self.tessellation.facets
        return facets.cells.view(np.int32) if len(facets.nodes) < 2**31 else facets.cells

    def values(self, name: str | None = None, frame: int = -1) -> Array:
        """(vertices,): a function, by default the first, at the `points`."""
        return self.tessellation.values(self.coefficients(name, frame))

    def coefficients(self, name: str | None = None, frame: int = -1) -> Array:
        name = self.names[0] if name is None else name
        if name not in self.names:
            raise InputError(
                f"the result has no field {quoted(name)}. {nearest_name(name, self.names)}"
            )
        count = 1 if self.times is None else len(self.times)
        if not -count <= frame < count:
            raise InputError(f"there is no frame {frame}. The result has frames 0 to {count - 1}.")
        return self._frames[name][frame % count]

    def sample(self, points: Any, frame: int = -1) -> tuple[dict[str, Array], Array]:
        """Each function at the points of Γ_h that are closest to `points`, and the distances."""
        points = np.asarray(points, float)
        widths = sorted({self.dimension, 3})
        if points.ndim != 2 or points.shape[1] not in widths or not np.isfinite(points).all():
            shapes = " or ".join(f"(n, {width})" for width in widths)
            raise InputError(f"the points must be finite, in an array of shape {shapes}.")
        functions = [self.coefficients(name, frame) for name in self.names]
        values, distances = Probe(self.tessellation).sample(in_space(points.T), functions)
        return dict(zip(self.names, values, strict=True)), distances


@dataclass(frozen=True)
class Content:
    command: str
    config: dict[str, Any]
    """The resolved problem."""
    summary: Summary
    functions: SurfaceFunctions | None = None
    """None for a study, which has only tables."""

    @property
    def surface(self) -> SurfaceFunctions:
        """The `functions`, for what cannot do without them."""
        if self.functions is None:
            raise InputError(f"a result of '{self.command}' has tables, and no surface.")
        return self.functions

    @property
    def is_series(self) -> bool:
        return self.functions is not None and self.functions.times is not None
