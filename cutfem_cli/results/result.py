"""What a command computed, whether it is still in memory or was read from a file."""

from __future__ import annotations

import functools
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, Protocol

import numpy as np

from cutfem_kernels.jit import Array

from ..fem.space import Space
from ..fem.triangulation import Triangulation
from ..runtime.errors import InputError, nearest_name, quoted


class Frames(Protocol):
    """A function's coefficients, frame by frame. A stationary one has a single frame."""

    def __getitem__(self, frame: int, /) -> Array: ...


class Result:
    """Made by `solve` and `read_result`.

    `command` says what was computed, `config` is the resolved problem, and `summary` has the keys
    of the command's `--json` output. `times` are those of a time series, and otherwise None.
    """

    def __init__(
        self,
        command: str,
        config: dict[str, Any],
        summary: dict[str, Any],
        space: Space | None = None,
        functions: Mapping[str, Frames] | None = None,
        times: Sequence[float] | None = None,
    ) -> None:
        self.command, self.config, self.summary = command, config, summary
        self.times = None if times is None else np.array(times)
        self._space, self._functions = space, dict(functions or {})

    def __repr__(self) -> str:
        return f"<cutfem result of {self.command}: {', '.join(self.names[:4]) or 'tables'}>"

    @property
    def names(self) -> tuple[str, ...]:
        """The functions on the surface: u, the modes or the species."""
        return tuple(self._functions)

    @functools.cached_property
    def points(self) -> Array:
        """(vertices, 3): the vertices of the triangulated surface."""
        return self._surface.points()

    @property
    def triangles(self) -> Array:
        """(triangles, 3): their vertices, anticlockwise from outside."""
        triangles = self._surface.triangles
        return triangles.view(np.int32) if len(self._surface.nodes) < 2**31 else triangles

    def values(self, name: str | None = None, frame: int = -1) -> Array:
        """(vertices,): a function, by default the first, at the `points`."""
        return self._surface.values(self.coefficients(name, frame))

    def coefficients(self, name: str | None = None, frame: int = -1) -> Array:
        """(dofs,): a function's values at the nodes of the active mesh."""
        self._needs_surface()
        name = self.names[0] if name is None else name
        if name not in self._functions:
            raise InputError(
                f"the result has no field {quoted(name)}. {nearest_name(name, self.names)}"
            )
        count = 1 if self.times is None else len(self.times)
        if not -count <= frame < count:
            raise InputError(f"there is no frame {frame}. The result has frames 0 to {count - 1}.")
        return self._functions[name][frame % count]

    def sample(self, points: Any, frame: int = -1) -> tuple[dict[str, Array], Array]:
        """Each function at the surface's points closest to `points` (n, 3), and the distances."""
        from ..fem.probe import Probe

        points = np.asarray(points, float)
        if points.ndim != 2 or points.shape[1] != 3 or not np.isfinite(points).all():
            raise InputError("the points must be finite, in an array of shape (n, 3).")
        functions = [self.coefficients(name, frame) for name in self.names]
        values, distances = Probe(self._surface).sample(points.T, functions)
        return dict(zip(self.names, values, strict=True)), distances

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the HDF5 file. It replaces an earlier result, but no other file."""
        from .writer import write_result

        write_result(self, Path(path))

    def export(self, path: str | os.PathLike[str], frame: int = -1) -> None:
        """Write the surface or the tables in the format that the extension names."""
        from .export import export

        export(self, Path(path), frame)

    def plot(self, path: str | os.PathLike[str]) -> None:
        """Draw the picture that `--plot` draws."""
        from .plots import plot

        plot(self, Path(path))

    @functools.cached_property
    def _surface(self) -> Triangulation:
        return Triangulation.of(self._needs_surface())

    def _needs_surface(self) -> Space:
        if self._space is None:
            raise InputError(f"a result of '{self.command}' has tables, and no surface.")
        return self._space
