"""Gaps and walls that are too thin for the grid to keep a bulk from passing them."""

from collections.abc import Sequence

import numpy as np

from cutfem_kernels.geometry import lattice
from cutfem_kernels.jit import Array

from ..config.problem import INSIDE
from ..runtime import threads
from ..runtime.errors import point_text
from .mesh import ActiveMesh
from .surface import Surface

_OPPOSED = -0.7  # the cosine between the normals of two sheets that face each other


def leak_warnings(surface: Surface, mesh: ActiveMesh, sides: Sequence[str]) -> list[str]:
    """For the `sides` that have a bulk. Within one element, ∇φ turns round at such a place."""
    if not sides:
        return []
    points = mesh.grid.points(lattice.unpack(mesh.keys))

    @np.errstate(all="ignore")
    def normals_of(nodes: threads.Span) -> Array:
        slopes = surface.jets(points[:, slice(*nodes)])[1:]
        return (slopes / np.hypot.reduce(slopes, axis=0)).astype(np.float32).T

    normals = np.concatenate(threads.each(normals_of, threads.spans(len(mesh.keys), 16_384)))

    def opposed(elements: threads.Span) -> Array:
        """(count, 2): pairs of nodes."""
        tets = mesh.tets[slice(*elements)]
        own = [normals.take(nodes, axis=0) for nodes in tets.T]
        pairs = [(i, j) for i in range(4) for j in range(i)]
        found = [
            tets[np.einsum("na,na->n", own[i], own[j]) < _OPPOSED][:, [i, j]] for i, j in pairs
        ]
        return np.concatenate(found)

    a, b = np.concatenate(threads.each(opposed, threads.spans(len(mesh.tets), 32_768))).T
    is_gap = ((normals[a] - normals[b]).T * (points[:, b] - points[:, a])).sum(axis=0) > 0
    warnings = []
    for side in sides:
        places = a[is_gap == (side == INSIDE)]
        if len(places):
            where = point_text(points[: mesh.grid.dimension, places[len(places) // 2]])
            warnings.append(
                f"near {where}, a {'gap' if side == INSIDE else 'wall'} is too thin for this grid, "
                f"so the {side} may leak across it. If that matters, use cells under a quarter of "
                "its width."
            )
    return warnings
