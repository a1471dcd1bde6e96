"""A *datum*: a formula in space on one region, such as an initial value or a source."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from cutfem_kernels.jit import Array

from ...config.specs import Diffusion
from ...formulas.graph import COORDINATES, Expr, variable, variables
from ...formulas.program import Program
from ...runtime.lazy import lazy
from ..assembly import whole_cubes
from ..forms.data import DataField, SurfaceData
from ..spaces.quadrature import Points
from ..spaces.space import Space

OnTriangles = Callable[[Array, Array], Array]
"""Values (n,) at points (3, n) that lie on these triangles (n,) of a mesh."""


@dataclass(frozen=True, eq=False)
class Datum:
    """A formula in space on one region.

    On a surface it is taken at the closest points, so a narrow peak is not missed by Γ_h.
    """

    region: Space
    data: SurfaceData
    expr: Expr
    formula: Diffusion
    """What it comes from, which messages quote."""

    @lazy
    def space(self) -> Space:
        """That of the region, with all its elements listed."""
        return whole_cubes.with_all_of_them(self.region)

    @lazy
    def fields(self) -> dict[str, DataField]:
        """Those that it uses."""
        used = sorted(variables(self.expr) & set(self.data.fields))
        return {name: self.data.fields[name] for name in used}

    def is_linear_on_facets(self, name: str) -> bool:
        """Whether this field has its values on the vertices of Γ_h's own triangles."""
        return self.fields[name].is_on_the_surface and not self.region.mesh.is_level_set

    def program(self, expr: Expr) -> Program:
        """For a part of the formula, with the rows of `inputs`."""
        return Program([expr], [*COORDINATES, *map(variable, self.fields)])

    def inputs(self, points: Points) -> Array:
        """(3 + fields, points): where they take their data, and the fields there."""
        where = self.data.closest_points(points.xyz)
        rows: Sequence[Array] = [
            self._on_triangles[name](where, points.triangles)
            if name in self._on_triangles and points.triangles is not None
            else field(where)
            for name, field in self.fields.items()
        ]
        return np.vstack([where, *rows]) if rows else where

    def values(self, inputs: Array) -> Array:
        """The formula's values for these `inputs`. Refuses any that is not finite."""
        return self._checked(inputs[:3], inputs[3:])[0]

    def around(self, points: Array) -> Array:
        """The values at points (3, n) that may lie off the region. NaN where there are none."""
        rows = [field.with_gaps(points, refuses_far=False) for field in self.fields.values()]
        return self.program(self.expr)(np.vstack([points, *rows]))[0]

    @lazy
    def _checked(self) -> Callable[..., Array]:
        extra = list(map(variable, self.fields))
        return self.data.without_fields().evaluator([self.expr], self.formula, "", extra)

    @lazy
    def _on_triangles(self) -> dict[str, OnTriangles]:
        """The fields that are linear on Γ_h's triangles, and need no search for the closest."""
        names = filter(self.is_linear_on_facets, self.fields)
        return {name: _linear_on_triangles(self.space, self.fields[name]) for name in names}


def _linear_on_triangles(space: Space, field: DataField) -> OnTriangles:
    assert space.mesh.fragments is not None
    mesh = space.mesh.fragments.triangles
    vertices = space.grid.points(np.ascontiguousarray(mesh.vertices.T))
    at_corners = field(vertices)[mesh.cells.T]
    a, b, c = vertices.T[mesh.cells.T]
    rises = (at_corners[1:] - at_corners[0])[:, :, None]
    turned = np.cross(rises[0] * (c - a) - rises[1] * (b - a), mesh.normals)
    doubled_areas = 2 * space.grid.face_area * mesh.areas[:, None]
    slopes = np.divide(turned, doubled_areas, out=0 * turned, where=doubled_areas > 0)
    table = np.vstack([at_corners[0], at_corners.min(0), at_corners.max(0), a.T, slopes.T])

    def at(points: Array, triangles: Array) -> Array:
        first, lowest, highest, *rest = table.take(triangles, axis=1)
        for along, origin, slope in zip(points, rest[:3], rest[3:], strict=True):
            first += (along - origin) * slope
        return np.clip(first, lowest, highest)

    return at
