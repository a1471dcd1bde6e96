"""A surface from an image: φ interpolates the voxels, in world coordinates."""

import numpy as np

from cutfem_kernels.jit import Array
from cutfem_kernels.lattice import CUBE_CORNERS

from ...config.problem import Box, DataSpec
from ...files.images import Image, read_image
from ...formulas.graph import Expr
from .contouring import contour, interpolate


class ImageSurface:
    expr: Expr | None = None

    def __init__(self, spec: DataSpec, kind: str) -> None:
        self.place, self.name = spec.place, str(spec.file)
        image = read_image(spec, kind)
        found = contour(image, spec)
        found.phi[found.phi == 0] = 1e-20  # a background at the very level is outside
        affine = np.column_stack([image.affine[:, :3], image.affine @ np.append(found.start, 1)])
        self._image, self._cubic = Image(np.ascontiguousarray(found.phi), affine), found.cubic
        self._inverse = np.linalg.inv(affine[:, :3])
        self._slopes = np.array(
            [np.abs(np.diff(found.phi, axis=axis)).max() for axis in range(3)], float
        )
        self._inside_before = np.pad(found.phi < 0, (1, 0)).astype(
            np.uint32
        )  # a summed-volume table
        for axis in range(3):
            np.cumsum(self._inside_before, axis=axis, out=self._inside_before)

    def _at(self, points: Array) -> Array:
        return interpolate(self._image.voxels, self._cubic, self._image.to_voxels(points))

    def values(self, points: Array) -> Array:
        return self._at(points)[0]

    def jets(self, points: Array) -> Array:
        jets = self._at(points)
        jets[1:] = np.einsum("ij,in->jn", self._inverse, jets[1:])
        return jets

    def may_cut(self, lower: Array, upper: Array) -> Array:
        """The voxels that reach the box must differ in sign, and φ must be near enough to zero."""
        centres = self._image.to_voxels((lower + upper) / 2)
        halves = np.einsum("ij,jn->in", np.abs(self._inverse), (upper - lower) / 2) + 1e-6
        last = np.array(self._image.voxels.shape)[:, None] - 1
        first = np.clip(np.floor(centres - halves) - self._cubic, 0, last).astype(np.int64)
        after = np.clip(np.floor(centres + halves) + 1 + self._cubic, 0, last).astype(np.int64) + 1
        inside = np.zeros(lower.shape[1], np.int64)
        for corner in CUBE_CORNERS:
            count = self._inside_before[tuple(np.where(corner[:, None], after, first))]
            inside += count if corner.sum() % 2 else -count.astype(np.int64)
        phi = interpolate(self._image.voxels, self._cubic, centres)[0]
        near = np.abs(phi) <= np.einsum("i,in->n", self._slopes, halves)
        return near & (inside > 0) & (inside < (after - first).prod(axis=0))

    def extent(self) -> Box:
        inside, affine = self._image.voxels < 0, self._image.affine
        # The first and last inside voxel of each row have all the others between them.
        i, j = np.nonzero(inside.any(axis=2))
        ends = (
            inside.argmax(axis=2)[i, j],
            inside.shape[2] - 1 - inside[:, :, ::-1].argmax(axis=2)[i, j],
        )
        points = (
            affine[:, :3] @ np.concatenate([np.stack([i, j, k]) for k in ends], axis=1)
            + affine[:, 3:]
        )
        reach = np.abs(affine[:, :3]).sum(axis=1)
        return tuple(
            zip(
                (points.min(axis=1) - reach).tolist(),
                (points.max(axis=1) + reach).tolist(),
                strict=True,
            )
        )
