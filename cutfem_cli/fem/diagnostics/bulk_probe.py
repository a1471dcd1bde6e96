"""Evaluate the functions of a bulk at given points."""

import dataclasses
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from cutfem_kernels.geometry import lattice
from cutfem_kernels.jit import Array

from ...geometry.mesh import VERTEX_OFFSETS
from ...linalg.pattern import Patches
from ...runtime import threads
from ...runtime.lazy import lazy
from ..spaces.quadrature import Batch, Points
from ..spaces.regions import Bulk
from ..spaces.tessellation import Tessellation
from .probe import Probe, jet_at

_STEPS_BACK = 10  # that invert Θ_h
_POINTS = 8192  # that one thread takes at a time
_KINDS = np.zeros(9, np.uint8)
_KINDS[lattice.AXES[:, :2] @ (3, 1)] = range(6)


@dataclass(frozen=True)
class _Located:
    found: Array
    """(points,): those that lie in an element."""
    points: Points
    """For those."""


class BulkProbe:
    """Points are (3, n). Just beyond Γ_h, functions go on smoothly."""

    def __init__(self, bulk: Bulk) -> None:
        self._bulk = bulk
        self._grid = bulk.space.grid

    def margins(self, points: Array) -> Array:
        """Positive beyond the volume, and linear near its surface."""
        mesh = self._bulk.mesh
        beyond = np.abs(mesh.phi).max()

        def of_part(part: Array) -> Array:
            located = self._locate(part)
            batch, barycentric = located.points.batch, located.points.barycentric
            found = (mesh.phi[batch.tets] * barycentric).sum(axis=1)
            which, places = mesh.crowded.find(batch.space.mesh.codes(batch.elements))
            of_cuts = np.einsum("pcv,pv->pc", mesh.crowded.margins[places], barycentric[which])
            found[which] = of_cuts.max(axis=1) * np.abs(mesh.phi[batch.tets[which]]).max(axis=1)
            margins = np.full(part.shape[1], beyond)
            margins[located.found] = found
            return margins

        return _in_parts(of_part, points)

    def values(self, points: Array, functions: Sequence[Array]) -> Array:
        """(functions, n)"""

        def of_part(part: Array) -> Array:
            located = self._locate(part)
            out = np.empty((len(functions), part.shape[1]))
            for row, u in zip(out, functions, strict=True):
                row[located.found] = located.points.interpolate(np.ascontiguousarray(u))
            if not located.found.all():
                beyond = self._beyond(part[:, ~located.found], functions)
                out[:, ~located.found] = beyond[:, 0]
            return out

        return _in_parts(of_part, points)

    def jets(self, points: Array, functions: Sequence[Array]) -> list[Array]:
        """For each function its value and gradient, (4, n)."""
        located = self._locate(points)
        out = np.empty((len(functions), 4, points.shape[1]))
        out[:, :, located.found] = [jet_at(located.points, u) for u in functions]
        if not located.found.all():
            out[:, :, ~located.found] = self._beyond(points[:, ~located.found], functions)
        return list(out)

    def points_at(self, points: Array) -> Points:
        """For points within the volume."""
        return self._locate(points).points

    def placed(self, nodes: Array) -> Array:
        """Where Θ_h puts these lattice coordinates (3, n)."""

        def of_part(part: Array) -> Array:
            points = self._grid.points(part)
            if self._bulk.space.is_curved:
                located = self._at(part.T)
                points[:, located.found] = located.points.xyz
            return points

        return _in_parts(of_part, nodes)

    @lazy
    def _borders(self) -> list[tuple[Probe, Array]]:
        """Each with the unknowns of its trace."""
        bulk = self._bulk
        return [(Probe(Tessellation.of(k.space)), k.traces[bulk.region]) for k in bulk.borders]

    def nearest_border(self, points: Array) -> tuple[Array, Array]:
        """For each point, its number among the bulk's `borders` and the distance from it."""
        distances = np.array([probe.sample(points, [])[1] for probe, _ in self._borders])
        return distances.argmin(axis=0), distances.min(axis=0)

    def traces_near(self, points: Array, functions: Sequence[Array]) -> Array:
        """(functions, n): at the closest points of the borders, or NaN from a cell away on."""
        values = np.full((len(functions), points.shape[1]), np.nan)
        if not points.size:
            return values
        nearest = np.full(points.shape[1], self._grid.spacing)
        for probe, traces in self._borders:
            on_border, distances = probe.sample(points, [u[traces] for u in functions])
            values = np.where(distances <= nearest, on_border, values)
            nearest = np.minimum(nearest, distances)
        return values

    def _beyond(self, points: Array, functions: Sequence[Array]) -> Array:
        """(functions, 4, n): by Taylor's formula, from the closest points of Γ_h."""
        jets = np.empty((len(functions), 4, points.shape[1]))
        nearest = np.zeros(points.shape[1], int)
        if len(self._borders) > 1:
            nearest = self.nearest_border(points)[0]
        for number in np.unique(nearest):
            (probe, traces), own = self._borders[number], nearest == number
            closest = probe.closest(points[:, own])
            found = np.array([jet_at(closest, u[traces]) for u in functions])
            found[:, 0] += (found[:, 1:] * (points[:, own] - closest.xyz)).sum(axis=1)
            jets[:, :, own] = found
        return jets

    def _locate(self, points: Array) -> _Located:
        grid = self._grid
        nodes = (points.T - grid.origin_in_space) / grid.spacing
        located = self._at(nodes)
        if not self._bulk.space.is_curved:
            return located
        for _ in range(_STEPS_BACK):
            nodes[located.found] += (points[:, located.found] - located.points.xyz).T / grid.spacing
            located = self._at(nodes)
        return located

    def _at(self, nodes: Array) -> _Located:
        """For lattice coordinates (n, 3). The elements need not be among those that are listed."""
        space, mesh = self._bulk.space, self._bulk.mesh
        shape = np.array([*self._grid.shape, 1][:3])
        nodes = np.where(np.arange(3) < self._grid.dimension, nodes, 0.0)
        in_box = (np.abs(nodes - shape / 2) <= shape / 2 + 1e-9).all(axis=1)
        cubes = np.clip(np.floor(nodes), 0, shape - 1)
        kinds = _KINDS[np.argsort(cubes - nodes, axis=1, kind="stable")[:, :2] @ (3, 1)]
        corners = cubes.astype(np.int64) @ lattice.STEPS
        vertices = corners[:, None] + VERTEX_OFFSETS[kinds]
        tets = np.searchsorted(mesh.keys, vertices).clip(max=len(mesh.keys) - 1).astype(np.uint32)
        found = in_box & ((mesh.keys[tets] == vertices) & mesh.within[tets]).all(axis=1)
        at_the_rim = np.flatnonzero(in_box & ~found)
        listed = mesh.elements_with(8 * corners[at_the_rim] + kinds[at_the_rim])
        at_the_rim, listed = at_the_rim[listed >= 0], listed[listed >= 0]
        found[at_the_rim], tets[at_the_rim] = True, mesh.tets[listed]

        kinds = kinds[found]
        offsets = space.unknowns.elements.offsets
        keys = space.order * corners[found, None] + offsets[kinds]
        unknowns = np.searchsorted(space.unknowns.keys, keys).astype(np.uint32)
        # There a node may have several copies.
        unknowns[np.cumsum(found)[at_the_rim] - 1] = space.unknowns.elements.unknowns[listed]
        elements = Patches(unknowns, kinds, offsets, [])
        own = dataclasses.replace(
            space,
            mesh=dataclasses.replace(mesh, tets=tets[found], kinds=kinds),
            unknowns=dataclasses.replace(space.unknowns, elements=elements),
        )
        return _Located(found, Batch(own, slice(None)).at(nodes[found]))


def _in_parts(work: Callable[[Array], Array], points: Array) -> Array:
    spans = threads.spans(points.shape[1], _POINTS) or [(0, 0)]
    return np.concatenate(threads.each(lambda span: work(points[:, slice(*span)]), spans), axis=-1)
