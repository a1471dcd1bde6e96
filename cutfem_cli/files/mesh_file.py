"""What the readers of meshes return, and what the writers take."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from cutfem_kernels.jit import Array

from .coordinates import Placement


@dataclass(frozen=True)
class MeshFile:
    vertices: Array
    """As they are written, in their order."""
    triangles: Array
    arrays: dict[str, Array] = field(default_factory=dict)
    """Data on the vertices."""
    placement: Placement = field(default_factory=Placement)
    on_cells: tuple[str, ...] = ()
    """The names of its lists of one value for each cell, which are not read."""
    structure: str | None = None
    """GIfTI's name for the part of the body."""


@dataclass(frozen=True)
class MeshWithValues:
    points: Array
    """(n, 3), or (n, 2) in the plane."""
    cells: Array
    """(m, 3) triangles, (m, 2) segments, or for .vtu (m, 4) tetrahedra."""
    fields: Mapping[str, Array]
    """(n,) each. In a table they may be text."""
    placement: Placement = field(default_factory=Placement)
    """It is noted in the formats that can."""
    structure: str | None = None

    @property
    def points_in_space(self) -> Array:
        if self.points.shape[1] == 3:
            return self.points
        return np.pad(self.points, ((0, 0), (0, 1)))
