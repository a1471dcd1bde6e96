"""Θ_h: the map that carries the flat Γ_h to within O(h^(k+1)) of Γ.

Each node x moves along ∇φ(x) until φ has the value that the linear φ_h has at x (Grande,
Lehrenfeld and Reusken's isoparametric trace method). Vertices stay where they are.
"""

import dataclasses

import numpy as np

from cutfem_kernels.jit import Array

from ..geometry.mesh import ActiveMesh
from ..geometry.surface import Surface
from ..runtime import threads
from ..runtime.errors import point_text
from .batches import gather_batches
from .quadrature import Batch
from .space import Space, lagrange_powers

_FARTHEST = 0.6  # cells that a node may move
_LEAST_VOLUME = 0.15  # of det DΘ_h
_ROUGH = 0.02  # cells between the curved Γ_h and Γ


def build_space(mesh: ActiveMesh, surface: Surface, order: int) -> tuple[Space, list[str]]:
    """V_h, and warnings about where it could not follow the surface."""
    flat = Space.flat(mesh, order)
    if order == 1:
        return flat, []
    target = flat.linear(mesh.phi)

    def move(span: threads.Span) -> Array:
        own = slice(*span)
        return _shifts(surface, flat.node_points(own), target[own], mesh.grid.spacing)

    shifts = np.concatenate(threads.each(move, threads.spans(flat.size, 8192)))
    space = dataclasses.replace(flat, shifts=shifts)
    limited = _unfold(space, shifts)
    return space, _warnings(space, surface, limited)


def _shifts(surface: Surface, points: Array, target: Array, spacing: float) -> Array:
    """(nodes, 3), in cells, by Newton's method along the ray."""
    jets = surface.jets(points)
    with np.errstate(all="ignore"):
        ray = jets[1:] / np.abs(jets[1:]).max(axis=0)
        ray = np.nan_to_num(ray / np.sqrt((ray * ray).sum(axis=0)))
        t, moving = np.zeros(len(target)), np.arange(len(target))
        for _ in range(12):
            slope = spacing * (jets[1:] * ray[:, moving]).sum(axis=0)
            step = np.where(slope > 0, (target[moving] - jets[0]) / slope, 0.0)
            new = np.clip(t[moving] + np.nan_to_num(step), -_FARTHEST, _FARTHEST)
            unfinished = np.abs(new - t[moving]) > 1e-9
            t[moving] = new
            if not len(moving := moving[unfinished]):
                break
            jets = surface.jets(points[:, moving] + spacing * t[moving] * ray[:, moving])
    return np.ascontiguousarray((t * ray).T)


def _unfold(space: Space, shifts: Array) -> Array:
    """Shorten the shifts until no element is nearly folded. Returns the elements that were."""

    def below(own: Array, per_edge: int, least: float) -> Array:
        samples = lagrange_powers(per_edge) / per_edge
        volumes = Batch(space, own).at_each(samples, np.ones(len(samples))).weights
        return own[~(volumes.reshape(len(own), -1).min(axis=1) >= least)]

    def folded(own: Array) -> Array:
        doubtful = below(own, space.order, 0.7)
        return below(doubtful, 3 * space.order, _LEAST_VOLUME) if len(doubtful) else doubtful

    # The basis has Σ|∇N_i| < 2·3^k, so shorter shifts change no entry of DΘ_h by a quarter.
    changed = np.abs(shifts).max(axis=1) > 0.25 / (2 * 3**space.order)
    limited = np.zeros(len(space.dofs), bool)
    for attempt in range(len(space.dofs) + 16):
        suspects = np.flatnonzero(changed[space.dofs].any(axis=1))
        parts = [suspects[slice(*span)] for span in threads.spans(len(suspects), space.batch)]
        bad = np.concatenate([suspects[:0], *threads.each(folded, parts)])
        if not len(bad):
            break
        limited[bad] = True
        changed[:] = False
        changed[space.dofs[bad]] = True
        shifts[changed] *= 0.75 if attempt < 15 else 0.0
    return np.flatnonzero(limited)


def _warnings(space: Space, surface: Surface, limited: Array) -> list[str]:
    def farthest(batch: Batch) -> tuple[float, Array]:
        points = batch.on_surface(1).xyz
        jets = surface.jets(points)
        with np.errstate(all="ignore"):
            gaps = np.nan_to_num(np.abs(jets[0]) / np.hypot.reduce(jets[1:], axis=0), posinf=0.0)
        return float(gaps.max()) / batch.spacing, points[:, gaps.argmax()]

    gap, where = max(gather_batches("curving", space, farthest), key=lambda found: found[0])
    if not len(limited) and gap < _ROUGH:
        return []
    count = f" in {len(limited):,} of {len(space.dofs):,} tetrahedra" * bool(len(limited))
    return [
        f"the grid is too coarse, or the surface too rough, for order {space.order}: the mapping "
        f"is limited{count}, and misses the surface by up to {gap:.2g} cells near "
        f"{point_text(where)}. Expect a lower order there; on a smooth surface use more cells."
    ]
