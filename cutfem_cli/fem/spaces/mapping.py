"""Θ_h: the map that carries the flat Γ_h to within O(h^(k+1)) of Γ.

Each node x moves along ∇φ(x) until φ has the value that the linear φ_h has at x (Grande,
Lehrenfeld and Reusken's isoparametric trace method). Vertices stay where they are.
"""

import dataclasses
from collections.abc import Sequence

import numpy as np

from cutfem_kernels.geometry import lattice
from cutfem_kernels.jit import Array

from ...geometry.mesh import ActiveMesh
from ...geometry.projection import shifts_along_gradient
from ...geometry.surface import Surface
from ...runtime import threads
from ...runtime.errors import point_text
from . import batches
from .quadrature import Batch
from .space import Space
from .unknowns import lagrange_powers

_NODES = 8192  # that one thread takes at a time
_LEAST_VOLUME = 0.15  # of det DΘ_h
_SAFE_VOLUME = 0.7  # where det DΘ_h is above this at the nodes, it is not sampled more finely
_SHORTENINGS = 15  # of a shift, before it is given up
_LEAST_ALONG = 0.05  # of a shift's square, that lies along a wall
_ROUGH = 0.02  # cells between the curved Γ_h and Γ


def build_space(mesh: ActiveMesh, surface: Surface | None, order: int) -> tuple[Space, list[str]]:
    """V_h, and warnings about where it could not follow the surface. Facets need no mapping."""
    flat = Space.flat(mesh, order)
    if order == 1 or surface is None:
        return flat, []
    targets = flat.from_vertices(mesh.phi)

    def move(span: threads.Span) -> Array:
        part = slice(*span)
        return shifts_along_gradient(
            surface, flat.node_points(part), targets[part], mesh.grid.spacing
        )

    shifts = np.concatenate(threads.each(move, threads.spans(flat.size, _NODES)))
    space = dataclasses.replace(flat, shifts=_along_walls(flat, shifts) if mesh.is_open else shifts)
    limited = unfold(space)
    return space, _warnings(space, surface, limited)


def _along_walls(space: Space, shifts: Array) -> Array:
    """Nodes on a side of the box stay on it, and go as far as changes φ by the same."""
    nodes = lattice.unpack(space.unknowns.keys).T[:, : space.grid.dimension]
    along = shifts.copy()
    along[:, : nodes.shape[1]] *= (nodes > 0) & (nodes < space.order * np.array(space.grid.shape))
    whole, left = ((each * each).sum(axis=1, keepdims=True) for each in (shifts, along))
    return along * np.divide(whole, left, out=0 * left, where=left > _LEAST_ALONG * whole)


def share_shifts(surfaces: Sequence[Space], bulks: Sequence[Space]) -> None:
    """Give all spaces one Θ_h, in place. It moves the nodes of the bands, and no others.

    A node at several surfaces takes the mean of their shifts. Θ_h also bends the bands' neighbours,
    and must not fold those either.
    """
    keys, numbers = np.unique(
        np.concatenate([each.unknowns.keys for each in surfaces]), return_inverse=True
    )
    given = np.concatenate([each.shifts for each in surfaces if each.shifts is not None])
    sums = np.column_stack([np.bincount(numbers, along) for along in given.T])
    shifts = sums / np.bincount(numbers)[:, None]
    places = []
    for space in (spaces := [*surfaces, *bulks]):
        found = np.searchsorted(keys, space.unknowns.keys).clip(max=len(keys) - 1)
        (own,) = np.nonzero(keys[found] == space.unknowns.keys)
        places.append((own, found[own]))
    is_folded = True
    while is_folded:
        is_folded = False
        for space, (own, found) in zip(spaces, places, strict=True):
            assert space.shifts is not None
            space.shifts[own] = shifts[found]
            if unfold(space):
                is_folded = True
                shortened = np.flatnonzero((space.shifts[own] != shifts[found]).any(axis=1))
                shifts[found[shortened]] = space.shifts[own[shortened]]


def unfold(space: Space) -> int:
    """Shorten the space's shifts until no element is nearly folded. Returns how many were."""
    shifts = space.shifts
    assert shifts is not None
    of_elements = space.unknowns.elements.unknowns
    # The basis has Σ|∇N_i| < 2·3^k, so shorter shifts change no entry of DΘ_h by a quarter.
    changed = np.abs(shifts).max(axis=1) > 0.25 / (2 * 3**space.order)
    limited = np.zeros(space.element_count, bool)
    for attempt in range(space.element_count + _SHORTENINGS + 1):
        folded = _folded(space, np.flatnonzero(changed[of_elements].any(axis=1)))
        if not len(folded):
            break
        limited[folded] = True
        changed[:] = False
        changed[of_elements[folded]] = True
        shifts[changed] *= 0.75 if attempt < _SHORTENINGS else 0.0
    return int(np.count_nonzero(limited))


def _folded(space: Space, suspects: Array) -> Array:
    """Those of these elements in which det DΘ_h gets too small."""

    def below(elements: Array, samples_per_edge: int, least: float) -> Array:
        samples = lagrange_powers(samples_per_edge) / samples_per_edge
        volumes = Batch(space, elements).at_each(samples, np.ones(len(samples))).weights
        enough = volumes.reshape(len(elements), -1).min(axis=1) >= least
        return elements[~enough]

    def among(span: threads.Span) -> Array:
        doubtful = below(suspects[slice(*span)], space.order, _SAFE_VOLUME)
        return below(doubtful, 3 * space.order, _LEAST_VOLUME) if len(doubtful) else doubtful

    parts = threads.each(among, threads.spans(len(suspects), space.batch_size))
    return np.concatenate([np.empty(0, int), *parts])


def _warnings(space: Space, surface: Surface, limited: int) -> list[str]:
    @np.errstate(all="ignore")
    def farthest(batch: Batch) -> tuple[float, Array]:
        """The largest distance from Γ in cells, to first order, and where it is."""
        points = batch.in_domain(1).xyz
        jets = surface.jets(points)
        gaps = np.nan_to_num(np.abs(jets[0]) / np.hypot.reduce(jets[1:], axis=0), posinf=0.0)
        return float(gaps.max()) / space.grid.spacing, points[:, gaps.argmax()]

    gap, where = max(batches.gather("curving", space, farthest), key=lambda found: found[0])
    if not limited and gap < _ROUGH:
        return []
    share = f" in {100 * limited / space.element_count:.3g}% of the elements" if limited else ""
    return [
        f"the grid is too coarse, or the surface too rough, for order {space.order}: the mapping "
        f"is limited{share}, and misses the surface by up to {gap:.2g} cells near "
        f"{point_text(where[: space.grid.dimension])}. Expect a lower order there; on a smooth "
        "surface use more cells."
    ]
