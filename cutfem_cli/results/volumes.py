"""The functions of a bulk as plain meshes and as voxels, for files and pictures."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np

from cutfem_kernels.geometry import lattice
from cutfem_kernels.jit import Array

from ..fem.diagnostics.bulk_probe import BulkProbe
from ..fem.spaces.regions import Bulk
from ..fem.spaces.unknowns import unknown_keys
from ..files.image_writers import Voxels
from ..files.mesh_file import MeshWithValues
from ..files.mesh_writers import check_fits
from ..geometry.bulk import BulkMesh
from ..geometry.mesh import BASE_KINDS
from ..geometry.simplices import clipped, part_where
from .content import SurfaceFunctions

Columns = Mapping[str, tuple[str, int]]
"""For each column's title, its function and frame."""

_NUMBERS_OF_CELLS = 40  # for each node, while the mesh is made


def clipped_volume(bulk: Bulk) -> tuple[Array, Array]:
    """The points (n, 3), and the tetrahedra, or in the plane the triangles."""
    nodes, cells = _lattice_mesh(mesh := bulk.mesh.listing_all())
    dimension = mesh.grid.dimension
    sides = nodes[cells[:, 1:], :dimension] - nodes[cells[:, :1], :dimension]
    mirrored = np.linalg.det(sides) < 0
    cells[mirrored, :2] = cells[mirrored, 1::-1]
    return BulkProbe(bulk).placed(np.ascontiguousarray(nodes.T)).T, cells


def _lattice_mesh(mesh: BulkMesh) -> tuple[Array, Array]:
    """A bulk's points in lattice coordinates, and its cells.

    The parts of crowded elements have vertices of their own.
    """
    count = mesh.grid.dimension + 1
    is_plain = np.isin(mesh.kinds, BASE_KINDS) | (count == 4)
    crowded, _ = mesh.crowded.find(mesh.codes())
    crowded = crowded[is_plain[crowded]]
    is_plain[crowded] = False
    at_nodes = lattice.unpack(mesh.keys).T.astype(float)
    part = part_where(mesh.within, mesh.phi, mesh.tets[is_plain, :count])
    whole = np.broadcast_to(np.eye(4)[:count], (len(crowded), count, 4))
    sources, corners = clipped(whole, mesh.margins_of(crowded))
    more = (corners @ at_nodes[mesh.tets[crowded[sources]]]).reshape(-1, 3)
    cells = len(part.ends) + np.arange(len(more)).reshape(-1, count)
    return np.vstack([part.of(at_nodes), more]), np.vstack([part.cells, cells])


def as_mesh(functions: SurfaceFunctions, columns: Columns, path: Path) -> MeshWithValues:
    """One mesh of all bulks that the columns live in. A function is NaN in the other bulks."""
    bulks = {functions.bulks[name].region: functions.bulks[name] for name, _ in columns.values()}
    check_fits(
        path,
        sum(len(each.mesh.keys) for each in bulks.values()) * (len(columns) + _NUMBERS_OF_CELLS),
    )
    all_points: list[Array] = []
    all_cells, all_values = [], []
    for bulk in bulks.values():
        points, cells = clipped_volume(bulk)
        is_here = [functions.bulks[name] is bulk for name, _ in columns.values()]
        here = [which for which, wanted in zip(columns.values(), is_here, strict=True) if wanted]
        values = np.full((len(columns), len(points)), np.nan)
        values[is_here] = BulkProbe(bulk).values(
            points.T, [functions.coefficients(*each) for each in here]
        )
        all_cells.append(cells + sum(len(each) for each in all_points))
        all_points.append(points[:, : functions.dimension])
        all_values.append(values)
    fields = dict(zip(columns, np.hstack(all_values), strict=True))
    return MeshWithValues(np.vstack(all_points), np.vstack(all_cells), fields)


def as_voxels(functions: SurfaceFunctions, columns: Columns, path: Path) -> Voxels:
    """A voxel for each node of the grid. A function is NaN beyond its region.

    A grid with a margin is cropped to the bounds of the surface in the chosen frames.
    """
    grid = functions.space.grid
    first, last = np.zeros(3, int), np.array([*grid.shape, 0][:3])
    if grid.margin:
        frames = sorted({frame for _, frame in columns.values()})
        bounds = np.array([functions.on(frame).space.mesh.bounds for frame in frames])
        first, last = bounds[:, 0].min(axis=0), np.minimum(bounds[:, 1].max(axis=0), last)
    shape = last - first + 1
    check_fits(path, int(np.prod(shape)) * len(columns))
    values = np.full((*shape, len(columns)), np.nan)
    for column, (name, frame) in enumerate(columns.values()):
        bulk = functions.on(frame).bulks[name]
        keys = unknown_keys(bulk.mesh.keys[bulk.mesh.within], grid.dimension)
        unknowns = np.searchsorted(bulk.space.unknowns.keys, bulk.space.order * keys)
        i, j, k = lattice.unpack(keys) - first[:, None]
        values[i, j, k, column] = functions.coefficients(name, frame)[unknowns]
    origin = grid.points(first[:, None].astype(float))[:, 0]
    return Voxels(values, origin, grid.spacing, list(columns))
