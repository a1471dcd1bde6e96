"""The group /mesh of a result file: the space that the coefficients belong to.

A curve's is stored as the triangles that it is, and not as the layer that it is computed in.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from cutfem_kernels.geometry import lattice
from cutfem_kernels.jit import Array

from ..fem.spaces.space import Space
from ..fem.spaces.unknowns import lagrange_powers, number_unknowns
from ..geometry.fragments import Fragments
from ..geometry.grid import Grid, in_space
from ..geometry.inner_nodes import with_those_above
from ..geometry.keys import contains, distinct
from ..geometry.mesh import VERTEX_OFFSETS, ActiveMesh, tetrahedra_of
from ..geometry.octree import changing_sign, corners_of
from ..geometry.triangles import TriangleMesh
from .datasets import put, put_nodes

if TYPE_CHECKING:
    import h5py

_PRISMS = np.array([[0, 1, 4], [2, 3, 5]])
"""The kinds of tetrahedra over the two triangles of a square. The first stands on the triangle."""


def write_grid(group: h5py.Group, space: Space) -> None:
    grid = space.grid
    group.attrs.update(
        origin=grid.origin, spacing=grid.spacing, shape=grid.shape, order=space.order
    )
    if grid.margin:
        group.attrs["margin"] = grid.margin


def read_grid(group: h5py.Group) -> Grid:
    return Grid(
        origin=tuple(group.attrs["origin"].tolist()),
        spacing=float(group.attrs["spacing"]),
        shape=tuple(group.attrs["shape"].tolist()),
        margin=int(group.attrs.get("margin", 0)),
    )


def write_space(group: h5py.Group, space: Space) -> None:
    mesh = space.mesh
    grid = space.grid
    write_grid(group, space)
    of_elements = space.unknowns.elements.unknowns
    if grid.dimension == 3:
        put_nodes(group, "nodes", mesh.keys, 3)
        put(group, "tetrahedra", mesh.tets)
        if mesh.is_level_set:
            put(group, "level_set", mesh.phi)
        if mesh.fragments is not None:
            _write_fragments(group.create_group("surface"), mesh.fragments)
    else:
        on_triangle, in_plane = np.isin(mesh.kinds, _PRISMS[:, 0]), mesh.keys % 2 == 0
        numbers = np.cumsum(in_plane, dtype=np.uint32) - np.uint32(1)
        put_nodes(group, "nodes", mesh.keys[in_plane], 2)
        put(group, "level_set", mesh.phi[in_plane])
        put(group, "triangles", numbers[mesh.tets[on_triangle, :3]])
        of_elements = of_elements[on_triangle][:, lagrange_powers(space.order)[:, 3] == 0]
    if space.shifts is not None:
        put_nodes(group, "lagrange_nodes", space.unknowns.keys, grid.dimension)
        put(group, "lagrange_elements", of_elements)
        put(group, "shifts", space.shifts[:, : grid.dimension])


def _write_fragments(group: h5py.Group, fragments: Fragments) -> None:
    put(group, "vertices", fragments.triangles.vertices)
    put(group, "triangles", fragments.triangles.cells.astype(np.uint32))
    put(group, "first", fragments.first.astype(np.uint32))
    put(group, "elements", fragments.elements)


def read_space(group: h5py.Group) -> Space:
    """Read a space and check its indices, since kernels trust them. Raises ValueError."""
    grid = read_grid(group)
    mesh = _read_listed(group, grid) if "surface" in group else _read_mesh(group, grid)
    order = int(group.attrs["order"])
    if order == 1:
        return Space.flat(mesh, 1)
    if order not in (2, 3, 4):
        raise ValueError(f"there are no elements of order {order}")
    unknowns = number_unknowns(mesh, order)
    shifts = np.ascontiguousarray(in_space(group["shifts"][()].astype(float).T).T)
    stored_keys = _keys(group["lagrange_nodes"])
    if not np.array_equal(stored_keys, unknowns.keys) or shifts.shape != (len(unknowns), 3):
        raise ValueError("the curved elements do not fit the mesh")
    return Space(mesh, order, unknowns, shifts)


def mesh_through(grid: Grid, nodes: Array, phi: Array) -> ActiveMesh:
    """The active mesh that has just these nodes. Raises ValueError."""
    cubes = keys = nodes @ lattice.STEPS[: grid.dimension]
    if not len(keys) or (np.diff(keys) <= 0).any():
        raise ValueError("the nodes are not in order")
    if grid.dimension == 2:
        keys, phi = with_those_above(keys, grid), np.repeat(phi, 2)
    corners = corners_of(cubes)
    values = np.where(
        contains(keys, corners), phi.take(np.searchsorted(keys, corners), mode="clip"), np.nan
    )
    codes, _ = changing_sign(cubes, corners, values, values)
    needed = (codes >> 3)[:, None] + VERTEX_OFFSETS[codes & 7]
    if not np.isfinite(phi).all() or not np.array_equal(distinct(needed.ravel()), keys):
        raise ValueError("the active mesh is not one")
    return ActiveMesh.of(grid, keys, phi.astype(float), *tetrahedra_of(codes, keys))


def _keys(nodes: h5py.Dataset) -> Array:
    return nodes[()] @ lattice.STEPS[: nodes.shape[1]]


def _read_mesh(group: h5py.Group, grid: Grid) -> ActiveMesh:
    keys = _keys(group["nodes"])
    phi = group["level_set"][()].astype(float, copy=False)
    simplices = group["tetrahedra" if grid.dimension == 3 else "triangles"][()]
    simplices = simplices.astype(np.uint32, copy=False)
    kinds = _kinds(keys, simplices, grid.dimension)
    inside = (phi <= 0)[simplices]
    all_are_cut = (inside.any(axis=1) & ~inside.all(axis=1)).all()
    in_order = (np.diff(keys) >= 0).all() and (simplices[1:, 0] >= simplices[:-1, 0]).all()
    if len(phi) != len(keys) or not all_are_cut or not in_order:
        raise ValueError("the active mesh is not one")
    if grid.dimension == 3:
        return ActiveMesh.of(grid, keys, phi, simplices, kinds)
    return _layer(grid, keys, phi, simplices, kinds)


def _read_listed(group: h5py.Group, grid: Grid) -> ActiveMesh:
    """Read an active mesh whose Γ_h is a list of triangles."""
    keys = _keys(group["nodes"])
    phi = group["level_set"][()].astype(float) if "level_set" in group else np.empty(0)
    tets = group["tetrahedra"][()].astype(np.uint32, copy=False)
    kinds = _kinds(keys, tets, 3)
    surface = group["surface"]
    vertices = surface["vertices"][()].astype(float, copy=False)
    cells = surface["triangles"][()].astype(np.int64)
    first = surface["first"][()].astype(np.int64)
    elements = surface["elements"][()].astype(np.uint32, copy=False)
    sound = [
        len(phi) in (0, len(keys)),
        (np.diff(keys) >= 0).all() and (tets[1:, 0] >= tets[:-1, 0]).all(),
        vertices.shape[1:] == cells.shape[1:] == (3,),
        (np.abs(vertices) <= grid.cells + 1).all(),
        cells.min() >= 0 and cells.max() < len(vertices),
        len(first) == len(cells) + 1 and (np.diff(first) > 0).all(),
        first[0] == 0 and first[-1] == len(elements) and elements.max() == len(tets) - 1,
    ]
    if not all(sound):
        raise ValueError("the surface's triangles do not fit the active mesh")
    fragments = Fragments(TriangleMesh(vertices, cells), first, elements)
    return ActiveMesh.holding(fragments, grid, keys, phi, tets, kinds)


def _kinds(keys: Array, simplices: Array, dimension: int) -> Array:
    """Of each tetrahedron, or of the one that stands on each triangle."""
    candidates = np.arange(6) if dimension == 3 else _PRISMS[:, 0]
    shapes = VERTEX_OFFSETS[candidates, : dimension + 1]
    offsets = keys[simplices] - keys[simplices[:, :1]]
    found = (offsets.sum(axis=1)[:, None] == shapes.sum(axis=1)).argmax(axis=1)
    if not np.array_equal(offsets, shapes[found]):
        raise ValueError("the elements are not those of the grid")
    return candidates[found].astype(np.uint8)


def _layer(grid: Grid, keys: Array, phi: Array, triangles: Array, base_kinds: Array) -> ActiveMesh:
    """Each tetrahedron over a triangle takes the copies of the nodes that the triangle has."""
    kinds = _PRISMS[np.searchsorted(_PRISMS[:, 0], base_kinds)].ravel().astype(np.uint8)
    x, y, z = np.moveaxis(lattice.VERTICES[kinds], 2, 0)
    below = np.take_along_axis(triangles.repeat(3, axis=0), x + y, axis=1)
    before, after = (np.searchsorted(keys, keys, side) for side in ("left", "right"))
    tets = (below + np.where(z, after[below], before[below])).astype(np.uint32)
    order = np.lexsort([kinds, tets[:, 0]])
    both = np.concatenate([keys, keys + lattice.STEPS[2]])
    nodes = np.argsort(both, kind="stable")
    return ActiveMesh.of(grid, both[nodes], np.tile(phi, 2)[nodes], tets[order], kinds[order])
