"""A surface from a mesh file: φ is the signed distance, computed only where it is asked for."""

import numpy as np

from cutfem_kernels.jit import Array

from ...config.problem import Box, DataSpec
from ...files.meshes import read_mesh
from ...formulas.graph import Expr
from ...runtime.errors import warn
from .repair import NotASolid, solid_from


class MeshSurface:
    expr: Expr | None = None

    def __init__(self, spec: DataSpec) -> None:
        self.place, self.name = spec.place, str(spec.file)
        mesh = read_mesh(spec.file)
        try:
            self._solid = solid_from(mesh.vertices, mesh.triangles)
        except NotASolid as error:
            raise spec.place.error(
                f"{self.name} is no closed surface: {error}. Give one that is."
            ) from None
        if open_edges := self._solid.boundary_edges:
            if not spec.close_holes:
                raise spec.place.error(
                    f"{self.name} is open: it has {open_edges:,} boundary edges, and the surface "
                    "must be closed. To have its holes closed, add 'close_holes: "
                    "true' under 'surface'."
                )
            warn(
                f"the holes of {self.name}, with {open_edges:,} boundary edges, "
                "were closed with fans."
            )
        self._size = float(np.ptp(self._solid.vertices, axis=0).max())

    def _signed(self, points: Array, distances: Array) -> Array:
        inside = self._solid.tree.winding(points) != 0
        return np.where(inside, -distances, distances)

    def values(self, points: Array) -> Array:
        return self._signed(points, self._solid.tree.closest(points).distances)

    def jets(self, points: Array) -> Array:
        hits = self._solid.tree.closest(points)
        phi, corners = (
            self._signed(points, hits.distances),
            self._solid.vertices[self._solid.triangles[hits.triangles]],
        )
        away = np.sign(phi)[:, None] * (points.T - np.einsum("pv,pvc->pc", hits.bary, corners))
        normals = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
        slope = np.where(hits.distances[:, None] > 1e-8 * self._size, away, normals)
        slope /= np.maximum(np.linalg.norm(slope, axis=1, keepdims=True), 1e-300)
        return np.concatenate([phi[None], slope.T])

    def may_cut(self, lower: Array, upper: Array) -> Array:
        return self._solid.tree.touches(lower, upper)

    def extent(self) -> Box:
        vertices = self._solid.vertices
        return tuple(zip(vertices.min(axis=0).tolist(), vertices.max(axis=0).tolist(), strict=True))
