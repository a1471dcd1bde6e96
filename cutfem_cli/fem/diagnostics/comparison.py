"""How much functions differ that belong to different grids."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cutfem_kernels.geometry import lattice
from cutfem_kernels.jit import Array

from ..spaces.quadrature import Batch, Points
from ..spaces.regions import Bulk
from ..spaces.space import Space
from ..spaces.tessellation import Tessellation
from .bulk_probe import BulkProbe
from .probe import Probe

_MOST_TRIANGLES = 8_000  # that are sampled on a surface
_POINTS_IN_BULK = 16_000
_SEED = 0

Home = Space | Bulk
"""That of a function: the space of a surface, or a bulk."""


@dataclass(frozen=True)
class Norms:
    """Root mean squares over the finer region, with an entry for each pair of functions."""

    difference: Array
    size: Array
    """Of the finer function."""
    variation: Array
    """Of that, less its mean."""

    @property
    def relative(self) -> Array:
        return relative(self.difference, self.size)


def relative(differences: Array, sizes: Array | float) -> Array:
    """A difference from nothing counts as a thousand times the size."""
    sizes = np.maximum(sizes, 1e-3 * differences)
    return np.divide(differences, sizes, out=np.zeros_like(sizes), where=sizes > 0)


def compared(
    coarse: Home, fine: Home, of_coarse: Sequence[Array], of_fine: Sequence[Array]
) -> Norms:
    """The norms of functions on two grids, from a sample of points that favours their features."""
    if isinstance(coarse, Bulk) and isinstance(fine, Bulk):
        values, others, weights = _in_bulk(coarse, fine, of_coarse, of_fine)
    else:
        assert isinstance(coarse, Space) and isinstance(fine, Space)
        values, others, weights = _on_surface(coarse, fine, of_coarse, of_fine)
    if not weights.sum() > 0:  # the two have nothing in common
        return Norms(*np.ones((3, len(of_fine))))
    weights = weights / weights.sum()
    scales = np.maximum(np.abs(values).max(axis=1), np.abs(others).max(axis=1))[:, None]
    scales[scales == 0] = 1.0  # they keep the squares within range
    rows = values - others, values, values - (values @ weights)[:, None]
    return Norms(*(scales[:, 0] * np.sqrt((row / scales) ** 2 @ weights) for row in rows))


def distance_between(coarse: Space, fine: Space) -> float:
    """The root mean square distance of either surface from the other, over the finer one's ℓ."""
    found = []
    for own, other in (coarse, fine), (fine, coarse):
        elements = np.arange(0, own.element_count, 1 + own.element_count // _MOST_TRIANGLES | 1)
        points = Batch(own, elements).in_domain(1)
        _, distances = Probe(Tessellation.of(other)).sample(points.xyz, [])
        found.append(np.sqrt(np.average(distances**2, weights=points.weights + 1e-300)))
    return float(max(found)) / fine.mesh.radius


def _on_surface(
    coarse: Space, fine: Space, of_coarse: Sequence[Array], of_fine: Sequence[Array]
) -> tuple[Array, Array, Array]:
    """The values (functions, points) of the fine and of the coarse ones, and the weights."""
    listed = fine.mesh.fragments
    triangles = 1.5 * (fine.element_count if listed is None else len(listed.elements))
    share = _MOST_TRIANGLES / (triangles * fine.order)
    first, *others = fine.unknowns.elements.unknowns.T
    rises = [np.max([np.abs(u[each] - u[first]) for each in others], axis=0) for u in of_fine]
    chances = np.minimum(share * _importance(rises, power=4), 1.0)
    draws = np.random.default_rng(_SEED).random(fine.element_count) / chances
    elements = np.flatnonzero(draws <= max(draws.min(), 1.0))

    points = Batch(fine, elements).in_domain(2 * fine.order)
    values = np.array([points.interpolate(u) for u in of_fine])
    weights = points.weights / points.repeated(chances[elements])
    return values, _values_near(points, coarse, of_coarse), weights


def _values_near(points: Points, space: Space, functions: Sequence[Array]) -> Array:
    """(functions, points). A mesh has the same triangles on all grids, so none is searched for."""
    if points.triangles is None:
        return Probe(Tessellation.of(space)).sample(points.xyz, functions)[0]
    nodes = (points.xyz.T - space.grid.origin_in_space) / space.grid.spacing
    nodes = np.ascontiguousarray(nodes)
    same = Batch(space, space.mesh.elements_at(points.triangles, nodes)).at(nodes)
    return np.array([same.interpolate(u) for u in functions])


def _in_bulk(
    coarse: Bulk, fine: Bulk, of_coarse: Sequence[Array], of_fine: Sequence[Array]
) -> tuple[Array, Array, Array]:
    """The fine and the coarse values and the weights, at points around a sample of the nodes."""
    random = np.random.default_rng(_SEED)
    importance = _importance([np.abs(u - np.median(u)) for u in of_fine], power=2)
    nodes = np.sort(
        random.choice(len(importance), _POINTS_IN_BULK, p=importance / importance.sum())
    )
    offsets = random.uniform(-0.5, 0.5, (3, len(nodes)))
    places = (lattice.unpack(fine.space.unknowns.keys[nodes]) + offsets) / fine.space.order
    points = fine.space.grid.points(places)
    probes = BulkProbe(fine), BulkProbe(coarse)
    within = np.all([probe.margins(points) <= 0 for probe in probes], axis=0)
    points = points[:, within]
    weights = 1 / importance[nodes[within]]
    return probes[0].values(points, of_fine), probes[1].values(points, of_coarse), weights


def _importance(measures: Sequence[Array], power: int) -> Array:
    """With the mean 1 at most. Half is even, and half goes by the powers of these measures."""
    total = np.zeros(len(measures[0]))
    for measure in measures:
        raised = (measure / (measure.max() or 1.0)) ** power
        total += raised / (raised.mean() or 1.0)
    return (1 + total / len(measures)) / 2
