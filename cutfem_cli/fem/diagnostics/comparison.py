"""How much two functions differ that belong to different grids."""

import math

import numpy as np

from cutfem_kernels.geometry import lattice
from cutfem_kernels.jit import Array

from ..spaces.quadrature import Batch
from ..spaces.regions import Bulk
from ..spaces.space import Space
from ..spaces.tessellation import Tessellation
from .bulk_probe import BulkProbe
from .probe import Probe

_MOST_TRIANGLES = 40_000
_POINTS_IN_BULK = 50_000
_SEED = 0


def relative_difference(coarse: Space, fine: Space, u_coarse: Array, u_fine: Array) -> float:
    """‖u_fine − u_coarse‖/‖u_fine‖ in L² on the fine Γ_h, from a sample of its elements."""
    chances = _chances(fine, u_fine)
    draws = np.random.default_rng(_SEED).random(fine.element_count) / chances
    elements = np.flatnonzero(draws <= max(draws.min(), 1.0))

    points = Batch(fine, elements).in_domain(2 * fine.order)
    weights = points.weights / points.repeated(chances[elements])
    values = points.interpolate(u_fine)
    (others,), _ = Probe(Tessellation.of(coarse)).sample(points.xyz, [u_coarse])
    return _relative(values, others, weights)


def relative_difference_in_bulk(coarse: Bulk, fine: Bulk, u_coarse: Array, u_fine: Array) -> float:
    """The same in a volume, from points around a sample of its nodes."""
    random = np.random.default_rng(_SEED)
    keys = np.sort(random.choice(fine.mesh.keys[fine.mesh.within], _POINTS_IN_BULK))
    points = fine.space.grid.points(
        lattice.unpack(keys) + random.uniform(-0.5, 0.5, (3, len(keys)))
    )
    probes = BulkProbe(fine), BulkProbe(coarse)
    points = points[:, np.all([probe.margins(points) <= 0 for probe in probes], axis=0)]
    if not points.size:
        return 1.0
    (values,), (others,) = probes[0].values(points, [u_fine]), probes[1].values(points, [u_coarse])
    return _relative(values, others, np.ones(len(values)))


def _relative(values: Array, others: Array, weights: Array) -> float:
    scale = max(np.abs(values).max(), np.abs(others).max())
    if scale == 0:
        return 0.0
    squares = np.stack([(values - others) / scale, values / scale]) ** 2
    difference, size = squares @ weights
    return math.sqrt(difference / max(size, 1e-6 * difference))


def _chances(space: Space, u: Array) -> Array:
    """Of each element to be in the sample. Errors gather where u is steep, which is favoured."""
    listed = space.mesh.fragments
    triangles = 1.5 * (space.element_count if listed is None else len(listed.elements))
    share = _MOST_TRIANGLES / (triangles * space.order**2)
    first, *others = (u[unknowns] for unknowns in space.unknowns.elements.unknowns.T)
    rises = np.max([np.abs(values - first) for values in others], axis=0)
    steepness = (rises / (rises.max() or 1.0)) ** 4
    return np.minimum(share * (1 + steepness / (steepness.mean() or 1.0)) / 2, 1.0)
