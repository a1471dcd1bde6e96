"""Evaluate discrete functions at the points of Γ_h that are closest to given ones."""

from collections.abc import Sequence

import numpy as np

from cutfem_kernels.jit import Array

from ...geometry.facets import elements_at
from ...geometry.triangle_tree import TriangleTree
from ...geometry.triangles import TriangleMesh
from ...runtime import threads
from ..spaces.quadrature import Batch, Points
from ..spaces.tessellation import Tessellation

_POINTS = 4096  # that one thread takes at a time
_SLIDES = 5  # steps along a curved facet, towards the closest point
_LONGEST_SLIDE = 0.05  # cells
_NEAR = 2  # cells. From further away, sliding need not come closer


class Probe:
    def __init__(self, tessellation: Tessellation) -> None:
        self._space = tessellation.space
        self._facets = tessellation.facets
        cells = self._facets.cells
        self._triangles = cells if cells.shape[1] == 3 else cells[:, [0, 1, 1]]  # needles
        self._vertices = tessellation.points()
        self._tree = TriangleTree(self._vertices, self._triangles)

    def sample(self, points: Array, functions: Sequence[Array]) -> tuple[Array, Array]:
        """The values (functions, n) for points (3, n), and the points' distances from Γ_h."""
        values = np.empty((len(functions), points.shape[1]))
        distances = np.empty(points.shape[1])

        def evaluate(span: threads.Span) -> None:
            part = slice(*span)
            closest = self.closest(points[:, part])
            for row, u in zip(values, functions, strict=True):
                row[part] = closest.interpolate(u)
            distances[part] = np.hypot.reduce(closest.xyz - points[:, part], axis=0)

        threads.each(evaluate, threads.spans(points.shape[1], _POINTS))
        return values, distances

    def are_closest_to_the_edge(self, points: Array) -> Array:
        """Whether the closest point of Γ_h lies on its edge, for each of the points (3, n)."""
        sides = TriangleMesh(self._vertices, self._triangles.astype(np.int64)).sides
        if not (points.size and sides.lone.any()):
            return np.zeros(points.shape[1], bool)
        needles = np.stack([sides.starts, sides.ends, sides.ends], axis=1)[sides.lone]
        to_the_edge = TriangleTree(self._vertices, needles).closest(points).distances
        return to_the_edge <= (1 + 1e-9) * self._tree.closest(points).distances

    def jets(self, points: Array, functions: Sequence[Array]) -> list[Array]:
        """For each function its value and gradient, (4, n).

        On a level set that is the tangential gradient. A mesh's elements have no one tangent plane.
        """
        closest = self.closest(points)
        directions = 2 if self._space.mesh.is_level_set else 3
        return [jet_at(closest, u, directions) for u in functions]

    def closest(self, points: Array) -> Points:
        """On Γ_h, one in each element of its batch."""
        hits = self._tree.closest(points)
        corners = self._facets.nodes[self._triangles[hits.triangles]]
        nodes = np.einsum("pv,pvc->pc", hits.bary, corners)
        batch = Batch(
            self._space, elements_at(self._space.mesh, self._facets, hits.triangles, nodes)
        )
        closest = batch.at(nodes)
        if not self._space.is_curved:
            return closest

        # The triangles only approximate the curved facets: slide along those to the closest point.
        spacing = self._space.grid.spacing
        near = hits.distances[:, None] < _NEAR * spacing
        for _ in range(_SLIDES):
            towards = (points - closest.xyz).T / spacing
            on_curved = _tangential(closest.derivatives.frames, towards)
            on_flat = _tangential(batch.linear_derivatives.frames, on_curved)
            length = np.abs(on_flat).max(axis=1, keepdims=True)
            nodes = nodes + near * _LONGEST_SLIDE * on_flat / np.maximum(length, _LONGEST_SLIDE)
            closest = batch.at(nodes)
        return closest


def jet_at(points: Points, u: Array, directions: int = 3) -> Array:
    """(4, points): the value and the gradient of u, at one point in each element.

    The gradient has only its parts along the first `directions` of each frame.
    """
    frames, of_basis = (each[:, :directions] for each in points.derivatives)
    slopes = np.einsum("pdi,pi->pd", of_basis, u[points.batch.unknowns])
    return np.concatenate([points.interpolate(u)[None], np.einsum("pd,pdc->cp", slopes, frames)])


def _tangential(frames: Array, vectors: Array) -> Array:
    """The parts of vectors (points, 3) along the tangents of the frames."""
    tangents = frames[:, :2]
    return np.einsum("pd,pdc->pc", np.einsum("pdc,pc->pd", tangents, vectors), tangents)
