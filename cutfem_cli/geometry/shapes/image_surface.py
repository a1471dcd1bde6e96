"""A surface from an image: φ interpolates the voxels, in world coordinates."""

import copy

import numpy as np

from cutfem_kernels.geometry.lattice import CUBE_CORNERS
from cutfem_kernels.jit import Array

from ...config.specs import Box, DataSpec, GridSpec
from ...files.images import Image, read_image, voxel_sides
from ...formulas.graph import Expr
from ..grid import Grid
from ..mesh import build_mesh
from ..octree import estimate_unknowns, find_cut_tetrahedra
from ..triangles import TriangleMesh, zeros_between
from ..zero_set import zero_set
from .contouring import contour
from .cropping import ALL_CLOSED, closed_axes, image_box
from .interpolation import interpolate
from .masks import MASK_SMOOTHING

_BARELY_OUTSIDE = 1e-20  # φ of a voxel at the very level, since a background there is outside
_ROUNDING = 1e-6  # in voxels: boxes are widened by this
_FEW_NODES = 15_000  # at the surface

MASK_SMOOTHING_IN_MOTION = 2.0
"""In voxels. It is more than at rest, because growth turns what is left of the steps to spots."""


class ImageSurface:
    expr: Expr | None = None

    def __init__(
        self,
        spec: DataSpec,
        mask_smoothing: float = MASK_SMOOTHING,
        grid: GridSpec | None = None,
        unit: float | None = None,
    ) -> None:
        """The `grid` tells its dimension and any walls. It is put in this `unit` if it has one."""
        self.place = spec.place
        self.name = spec.name
        self._dimension = grid.dimension if grid else 3
        image = read_image(spec, unit=unit, in_plane=self._dimension == 2)
        self.image_box = image_box(image)[: self._dimension]
        cropped = contour(image, spec, mask_smoothing, closed_axes(grid) if grid else ALL_CLOSED)
        self.assumed_level = cropped.assumed_level
        phi = np.ascontiguousarray(cropped.phi)
        phi[phi == 0] = _BARELY_OUTSIDE
        axes = image.affine[:, :3]
        origin = image.affine @ np.append(cropped.start, 1)

        self._image = Image(phi, np.column_stack([axes, origin]))
        self.shortest_side = float(voxel_sides(axes).min())
        """Of a voxel."""
        self._cubic = cropped.cubic
        self._inverse_axes = np.linalg.inv(axes)
        rises = (np.abs(np.diff(phi, axis=k)) for k in range(3))
        self._steepest = np.array([each.max(initial=0) for each in rises], float)
        self._inside_before = _summed_volume_table(phi < 0)

    def _at(self, coordinates: Array) -> Array:
        """φ and its gradient (4, n), all in voxel coordinates."""
        return interpolate(self._image.voxels, coordinates, cubic=self._cubic)

    def values(self, points: Array) -> Array:
        return self._at(self._image.to_voxels(points))[0]

    def jets(self, points: Array) -> Array:
        jets = self._at(self._image.to_voxels(points))
        jets[1:] = np.einsum("ij,in->jn", self._inverse_axes, jets[1:])
        return jets

    def may_cut(self, lower: Array, upper: Array) -> Array:
        """The voxels that reach the box must differ in sign, and φ must be near enough to zero."""
        centres = self._image.to_voxels((lower + upper) / 2)
        halves = np.einsum("ij,jn->in", np.abs(self._inverse_axes), (upper - lower) / 2) + _ROUNDING

        start, stop = self._voxels_that_reach(centres - halves, centres + halves)
        inside = self._count_inside(start, stop)
        signs_differ = (inside > 0) & (inside < (stop - start).prod(axis=0))

        largest_change = np.einsum("i,in->n", self._steepest, halves)
        near_zero = np.abs(self._at(centres)[0]) <= largest_change
        return signs_differ & near_zero

    def _voxels_that_reach(self, lower: Array, upper: Array) -> tuple[Array, Array]:
        """The ranges of the voxels that φ depends on, between these voxel coordinates."""
        further = 1 if self._cubic else 0
        highest = np.array(self._image.voxels.shape)[:, None] - 1
        first = np.clip(np.floor(lower) - further, 0, highest).astype(np.int64)
        last = np.clip(np.floor(upper) + 1 + further, 0, highest).astype(np.int64)
        return first, last + 1

    def _count_inside(self, start: Array, stop: Array) -> Array:
        """How many voxels in each range are inside, by inclusion and exclusion over its corners."""
        inside = np.zeros(start.shape[1], np.int64)
        for corner in CUBE_CORNERS:
            i, j, k = np.where(corner[:, None], stop, start)
            if corner.sum() % 2:
                inside += self._inside_before[i, j, k]
            else:
                inside -= self._inside_before[i, j, k]
        return inside

    def triangles(self) -> TriangleMesh:
        """The surface at the voxels' resolution, or twice that if it is small."""
        in_voxels = copy.copy(self)
        in_voxels._image = Image(self._image.voxels, np.eye(4)[:3])
        in_voxels._inverse_axes = np.eye(3)
        grid = Grid((0.0, 0.0, 0.0), 1.0, tuple(n - 1 for n in self._image.voxels.shape))
        if estimate_unknowns(in_voxels, grid) < _FEW_NODES:
            grid = grid.refined(2)
        slabs = find_cut_tetrahedra(in_voxels, grid)
        if not slabs:
            raise self.place.error(f"smoothing leaves nothing of {self.name}. Lower 'smoothing'.")
        facets = zero_set(build_mesh(in_voxels, grid, slabs))

        # Each vertex lies on an edge of the grid. Move it along that, to where φ itself is zero.
        nodes = facets.nodes
        between = np.flatnonzero((nodes % 1).any(axis=1))
        starts = np.floor(nodes[between]) * grid.spacing
        ends = np.ceil(nodes[between]) * grid.spacing
        values = np.stack([in_voxels.values(starts.T), in_voxels.values(ends.T)])
        coordinates = nodes * grid.spacing
        coordinates[between] = zeros_between(lambda p: in_voxels.values(p.T), starts, ends, values)

        axes = self._image.affine[:, :3]
        cells = facets.cells.astype(np.int64)
        if np.linalg.det(axes) < 0:  # a mirror would turn the triangles inside out
            cells = np.ascontiguousarray(cells[:, ::-1])
        return TriangleMesh(coordinates @ axes.T + self._image.affine[:, 3], cells)

    def extent(self) -> Box:
        inside = self._image.voxels < 0
        return extent_of_voxels(inside, np.zeros(3), self._image.affine)[: self._dimension]


def extent_of_voxels(inside: Array, start: Array, affine: Array) -> Box:
    """Around those that are `inside`, in a part of an image that begins at the voxel `start`."""
    axes = affine[:, :3]
    # The first and last inside voxel of each row have all the others between them.
    i, j = np.nonzero(inside.any(axis=2))
    first = inside.argmax(axis=2)[i, j]
    last = inside.shape[2] - 1 - inside[:, :, ::-1].argmax(axis=2)[i, j]
    ends = np.concatenate([np.stack([i, j, first]), np.stack([i, j, last])], axis=1)
    points = axes @ (ends + start[:, None]) + affine[:, 3:]
    one_voxel = np.abs(axes).sum(axis=1)
    low = points.min(axis=1) - one_voxel
    high = points.max(axis=1) + one_voxel
    return tuple(zip(low.tolist(), high.tolist(), strict=True))


def _summed_volume_table(inside: Array) -> Array:
    """Entry [i, j, k] is the number of voxels in inside[:i, :j, :k] that are set."""
    table = np.pad(inside, (1, 0)).astype(np.uint32)
    for axis in range(3):
        np.cumsum(table, axis=axis, out=table)
    return table
