"""A mesh as the boundary of a solid: φ is the signed distance, computed where it is needed."""

import numpy as np

from cutfem_kernels.jit import Array

from ...config.specs import Box, DataSpec
from ...formulas.graph import Expr
from ..extent import extent_of
from .repair import Solid

# Closer to the mesh than this share of its size, the direction from it is lost in rounding.
_ON_THE_MESH = 1e-8
_LEAST_LENGTH = 1e-300  # avoids 0/0 on a triangle without area


class MeshSurface:
    expr: Expr | None = None

    def __init__(self, spec: DataSpec, solid: Solid) -> None:
        self.place = spec.place
        self.name = spec.name
        self._solid = solid
        self._size = float(np.ptp(self._solid.vertices, axis=0).max())

    def _signed(self, points: Array, distances: Array) -> Array:
        inside = self._solid.tree.winding(points) != 0
        return np.where(inside, -distances, distances)

    def values(self, points: Array) -> Array:
        return self._signed(points, self._solid.tree.closest(points).distances)

    def jets(self, points: Array) -> Array:
        """∇φ points along the line to the closest point. On the mesh it is the normal."""
        hits = self._solid.tree.closest(points)
        phi = self._signed(points, hits.distances)
        corners = self._solid.vertices[self._solid.triangles[hits.triangles]]
        closest = np.einsum("pv,pvc->pc", hits.bary, corners)
        outwards = np.sign(phi)[:, None] * (points.T - closest)
        normals = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
        off_the_mesh = hits.distances > _ON_THE_MESH * self._size
        gradient = np.where(off_the_mesh[:, None], outwards, normals)
        gradient /= np.maximum(np.linalg.norm(gradient, axis=1, keepdims=True), _LEAST_LENGTH)
        return np.concatenate([phi[None], gradient.T])

    def may_cut(self, lower: Array, upper: Array) -> Array:
        return self._solid.tree.touches(lower, upper)

    def extent(self) -> Box:
        return extent_of(self._solid.vertices)
