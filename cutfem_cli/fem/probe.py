"""Evaluate discrete functions at the points of Γ_h that are closest to given ones."""

from collections.abc import Sequence

import numpy as np

from cutfem_kernels.jit import Array

from ..geometry.triangle_tree import TriangleTree
from ..runtime import threads
from .quadrature import Batch, Points
from .triangulation import Triangulation


class Probe:
    def __init__(self, surface: Triangulation) -> None:
        self._surface, self._tree = surface, TriangleTree(surface.points(), surface.triangles)

    def sample(self, points: Array, functions: Sequence[Array]) -> tuple[Array, Array]:
        """The values (functions, n) for points (3, n), and the points' distances from Γ_h."""

        def evaluate(span: threads.Span) -> Array:
            part = points[:, slice(*span)]
            at = self._locate(part)
            return np.stack(
                [*map(at.interpolate, functions), np.hypot.reduce(at.xyz - part, axis=0)]
            )

        parts = threads.each(evaluate, threads.spans(points.shape[1], 4096))
        out = np.concatenate([np.empty((len(functions) + 1, 0)), *parts], axis=1)
        return out[:-1], out[-1]

    def jets(self, points: Array, functions: Sequence[Array]) -> list[Array]:
        """For each function its value and tangential gradient, (4, n)."""
        at = self._locate(points)
        frames, table = at.tables

        def jet(u: Array) -> Array:
            slopes = np.einsum("pdi,pi->pd", table[:, :2], u[at.batch.dofs])
            return np.concatenate(
                [at.interpolate(u)[None], np.einsum("pd,pdc->cp", slopes, frames[:, :2])]
            )

        return [jet(u) for u in functions]

    def _locate(self, points: Array) -> Points:
        surface, hits = self._surface, self._tree.closest(points)
        nodes = np.einsum("pv,pvc->pc", hits.bary, surface.nodes[surface.triangles[hits.triangles]])
        batch = Batch(surface.space, surface.owners[hits.triangles])
        at = batch.at(nodes)
        if surface.space.order == 1:
            return at
        # The triangles only approximate the curved facets: slide along those to the closest point.
        near, flat = hits.distances[:, None] < 2 * batch.spacing, batch.linear_tables[0][:, :2]
        for _ in range(5):
            step = _along(flat, _along(at.tables[0][:, :2], (points - at.xyz).T / batch.spacing))
            nodes = nodes + near * 0.05 * step / np.maximum(
                np.abs(step).max(axis=1, keepdims=True), 0.05
            )
            at = batch.at(nodes)
        return at


def _along(tangents: Array, vectors: Array) -> Array:
    return np.einsum("pd,pdc->pc", np.einsum("pdc,pc->pd", tangents, vectors), tangents)
