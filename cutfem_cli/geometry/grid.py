"""The background grid.

In the plane it is a layer of cubes, one cell thick. Each triangle of the plane is the base of a
prism of three tetrahedra, so all kernels serve curves as they are: a curve is a wall in the layer,
functions do not depend on z, and integrals are divided by the thickness.
"""

import math
from dataclasses import dataclass, field

import numpy as np

from cutfem_kernels.geometry import lattice
from cutfem_kernels.jit import Array

from ..config.specs import Box

_ROUNDING = 1e-9  # a side that is this much over a whole number of cells gets no further one
_ROOM = 1 << (lattice.BITS - 2)  # cells: a quarter of the lattice


@dataclass(frozen=True)
class Grid:
    """Cubes of side `spacing`; node (i, j, k) lies at origin + spacing·(i, j, k).

    In the plane, `origin` and `shape` have two entries.
    """

    origin: tuple[float, ...]
    spacing: float
    shape: tuple[int, ...]
    margin: int = field(default=0, repr=False)  # whose `repr` is in the fingerprints of results
    """The cells that it has on each side beyond the problem's box, if it is `opened`."""

    @classmethod
    def covering(cls, box: Box, cells: int | None = None, spacing: float | None = None) -> "Grid":
        """A side that is no whole number of cells grows at its upper end."""
        lengths = [high - low for low, high in box]
        spacing = spacing or max(lengths) / (cells or 1)
        counts = (min(length / spacing, 1e18) * (1 - _ROUNDING) for length in lengths)
        shape = tuple(max(math.ceil(count), 1) for count in counts)
        return cls(tuple(low for low, _ in box), spacing, shape)

    @property
    def dimension(self) -> int:
        return len(self.shape)

    @property
    def cells(self) -> int:
        """Along the longest side of the problem's box."""
        return max(self.shape) - 2 * self.margin

    @property
    def h(self) -> float:
        """The paper's h: the diameter of a tetrahedron, or in the plane of a triangle."""
        return math.sqrt(self.dimension) * self.spacing

    @property
    def box(self) -> Box:
        sides = zip(self.origin, self.shape, strict=True)
        return tuple((low, low + count * self.spacing) for low, count in sides)

    @property
    def cell_volume(self) -> float:
        """What a cube counts for in an integral: its volume, or in the plane its base's area."""
        return self.spacing**self.dimension

    @property
    def face_area(self) -> float:
        """What a cube's face counts for: its area, or in the plane its edge's length."""
        return self.spacing ** (self.dimension - 1)

    @property
    def origin_in_space(self) -> Array:
        """(3,)"""
        return in_space(np.array(self.origin, float))

    def refined(self, factor: int) -> "Grid":
        return Grid(self.origin, self.spacing / factor, tuple(n * factor for n in self.shape))

    def opened(self) -> "Grid":
        """With room for a shape to go anywhere. Cells cost nothing until it gets to them."""
        origin = tuple(low - _ROOM * self.spacing for low in self.origin)
        return Grid(origin, self.spacing, tuple(n + 2 * _ROOM for n in self.shape), _ROOM)

    @property
    def inner_box(self) -> Box:
        """The `box` without the margin, and without the rounding errors of that."""
        if not self.margin:
            return self.box
        digits = 8 - math.floor(math.log10(self.spacing))
        width = self.margin * self.spacing
        return tuple((round(a + width, digits), round(b - width, digits)) for a, b in self.box)

    def behind(self, delta: float) -> "Grid":
        """The grid in which a surface lies `delta` cell diagonals further on, for 0 ≤ δ ≤ 1."""
        origin = tuple(low - delta * self.spacing for low in self.origin)
        return Grid(origin, self.spacing, tuple(n + 1 for n in self.shape))

    def points(self, nodes: Array) -> Array:
        """Where the lattice coordinates (3, n) lie. In the plane, all lie at z = 0."""
        points = nodes * self.spacing
        points += self.origin_in_space[:, None]
        points[self.dimension :] = 0.0
        return points


def in_space(points: Array) -> Array:
    """Points (3, …) from points (2, …) in the plane z = 0. Those in space stay as they are."""
    if len(points) == 3:
        return points
    return np.concatenate([points, np.zeros_like(points[:1])])


def cell_corners(dimension: int) -> Array:
    """(corners, 3): those of the unit cube, or of the unit square in the plane z = 0."""
    return lattice.CUBE_CORNERS if dimension == 3 else lattice.CUBE_CORNERS[::2]


def round_radius(area: float | Array, dimension: int) -> Array:
    """The radius of the sphere with this area, or of the circle with this length."""
    if dimension == 2:
        return np.divide(area, 2 * math.pi)
    return np.sqrt(area / (4 * math.pi))
