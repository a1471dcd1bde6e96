"""The band that Γ_h sweeps in a step: the tetrahedra that it cuts at either end, or passes."""

from dataclasses import dataclass

import numpy as np

from cutfem_kernels.geometry import lattice
from cutfem_kernels.jit import Array

from .grid import Grid, cell_corners
from .keys import contains, distinct
from .mesh import ActiveMesh, tetrahedra_of
from .octree import changing_sign, check_finite, corners_of, values_at
from .pieces import Pieces, label_pieces
from .surface import Surface

_MOST_PROBES = 1000
_LONGEST_ADVANCE = 2.0  # cells, where the surface jumps
_ON_A_RIDGE = 0.7  # of the slope in the elements around a node: the least that it counts with

Cut = tuple[Surface, ActiveMesh]


class Outrun(Exception):
    """Γ_h has passed a whole cell, even if it has come back."""


@dataclass(frozen=True)
class Sweep:
    band: ActiveMesh
    """With φ_h after the step, and no areas. Each piece has some of Γ_h at one end or at both."""
    before: Array
    """(nodes,): φ_h."""
    normals: Array
    """(nodes, 3): the mean of the level sets' normals at both ends."""
    slopes: Array
    """(nodes,): the mean of |∇φ| at both ends."""
    falls: Array
    """(nodes,): by how much φ itself has fallen. That is smooth, unlike the corrections of φ_h."""
    jumps: bool
    """Γ_h passes a whole cell."""

    @classmethod
    def between(cls, before: Cut, after: Cut, may_jump: bool) -> "Sweep":
        """Raises Outrun, unless Γ_h `may_jump`."""
        surfaces = before[0], after[0]
        grid = before[1].grid
        cubes = distinct(np.append(before[1].corners(), after[1].corners()), in_runs=True)
        jumps = False
        while True:
            nodes = corners_of(cubes)
            old, new = (values_at(surface, grid, nodes) for surface in surfaces)
            missing = _missing_around(nodes[(old <= 0) != (new <= 0)], cubes, grid)
            if not len(missing):
                break
            if not may_jump:
                raise Outrun
            jumps = True
            cubes = distinct(np.append(cubes, missing), in_runs=True)

        codes, used = changing_sign(cubes, nodes, np.minimum(old, new), np.maximum(old, new))
        keys = nodes[used]
        for surface, phi in zip(surfaces, (old, new), strict=True):
            check_finite(surface, grid, keys, phi[used])
        tets, kinds = tetrahedra_of(codes, keys)
        pieces = Pieces(*label_pieces(tets, len(keys)))
        band = ActiveMesh(grid, keys, new[used], tets, kinds, pieces, np.zeros(pieces.count))

        points = grid.points(lattice.unpack(keys))
        first, last = (each.jets(points) for each in surfaces)
        falls = np.nan_to_num(first[0] - last[0], posinf=0.0, neginf=0.0)
        normals, slopes = np.split((_normals(first) + _normals(last)) / 2, [3])
        return cls(band, old[used], np.ascontiguousarray(normals.T), slopes[0], falls, jumps)

    def advances(self) -> Array:
        """(nodes,): how far the level set through each has come outwards."""
        band, spacing = self.band, self.band.grid.spacing
        rises = np.abs(np.diff(((self.before + band.phi) / 2)[band.tets], axis=1)).max(axis=1)
        nodes = band.tets.ravel()
        around = np.bincount(nodes, rises.repeat(4)) / (np.bincount(nodes) * spacing)
        slopes = np.maximum(self.slopes, _ON_A_RIDGE * around)
        found = self.falls / np.where(slopes > 0, slopes, np.inf)
        return found.clip(-_LONGEST_ADVANCE * spacing, _LONGEST_ADVANCE * spacing)

    def probes(self) -> Array:
        """(3, n): points on both sides, a cell beyond the band."""
        band = self.band
        some = slice(None, None, 1 + len(band.keys) // _MOST_PROBES)
        away = np.where(band.phi[some] > 0, 1.0, -1.0) * self.normals[some].T
        return band.grid.points(lattice.unpack(band.keys[some]) + away)

    def only(self, kept: Array) -> "Sweep":
        """That of the pieces for which `kept` is true."""
        if kept.all():
            return self
        nodes = kept[self.band.pieces.labels]
        at_nodes = self.before[nodes], self.normals[nodes], self.slopes[nodes], self.falls[nodes]
        return Sweep(self.band.only(kept), *at_nodes, self.jumps)


def _missing_around(nodes: Array, cubes: Array, grid: Grid) -> Array:
    """The cubes around these nodes that are not listed. No node is on a side of the box."""
    if grid.dimension == 2:
        nodes = nodes[nodes & lattice.MASK == 0]
    around = (nodes - (cell_corners(grid.dimension) @ lattice.STEPS)[:, None]).ravel()
    return distinct(around[~contains(cubes, around)])


@np.errstate(all="ignore")
def _normals(jets: Array) -> Array:
    """(4, n): the normal and then |∇φ|. Both are zero where there is none."""
    found = np.roll(jets, -1, axis=0)
    found[3] = np.sqrt((found[:3] ** 2).sum(axis=0))
    found[:3] /= found[3]
    found[~np.isfinite(found)] = 0.0
    return found
