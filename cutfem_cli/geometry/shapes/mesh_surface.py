"""A surface from a mesh: φ is the signed distance, computed only where it is asked for."""

import numpy as np

from cutfem_kernels.jit import Array

from ...config.problem import Box, DataSpec
from ...files.meshes import mesh_of
from ...formulas.graph import Expr
from ...runtime.errors import warn
from .repair import NotASolid, Solid, solid_from

# Closer to the mesh than this share of its size, the direction from it is lost in rounding.
_ON_THE_MESH = 1e-8
_LEAST_LENGTH = 1e-300  # avoids 0/0 on a triangle without area


class MeshSurface:
    expr: Expr | None = None

    def __init__(self, spec: DataSpec) -> None:
        self.place = spec.place
        self.name = spec.name
        self._solid = _solid_of(spec)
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
        low = self._solid.vertices.min(axis=0)
        high = self._solid.vertices.max(axis=0)
        return tuple(zip(low.tolist(), high.tolist(), strict=True))


def _solid_of(spec: DataSpec) -> Solid:
    """What the mesh encloses. A mesh with holes is refused, unless they are to be closed."""
    mesh = mesh_of(spec)
    try:
        solid = solid_from(mesh.vertices, mesh.triangles)
    except NotASolid as error:
        raise spec.place.error(
            f"{spec.name} is no closed surface: {error}. Give one that is."
        ) from None
    if solid.boundary_edges:
        edges = f"{solid.boundary_edges:,} boundary edges"
        if not spec.close_holes:
            raise spec.place.error(
                f"{spec.name} is open: it has {edges}, and the surface must be closed. "
                "To have its holes closed, add 'close_holes: true' under 'surface'."
            )
        warn(f"the holes of {spec.name}, with {edges}, were closed with fans.")
    return solid
