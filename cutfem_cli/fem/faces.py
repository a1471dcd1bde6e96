"""F_h: the faces between two active tetrahedra, and the jumps of derivatives across them.

A face belongs to the tetrahedron that comes first. Its kind is 3·(that one's kind) + the vertex
opposite it, and all faces of a kind have the same matrix. In the plane, the faces within a prism
have no jump, and those between two prisms make up the edge between two triangles.
"""

import functools
import itertools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cutfem_kernels.jit import Array
from cutfem_kernels.lattice import AXES, STEPS, VERTICES

from ..geometry.keys import contains, locate
from ..linalg.pattern import Patches
from ..runtime import threads
from .rules import triangle_rule
from .space import Space
from .unknowns import lagrange_powers, unknown_keys


class _Neighbour(NamedTuple):
    cube: Array
    """(3,): how far its cube lies from that of the face's owner."""
    kind: int


def _neighbour(kind: int, vertex: int) -> _Neighbour:
    """The tetrahedron across the face opposite `vertex`."""
    a, b, c = AXES[kind]
    axes = ([b, c, a], [b, a, c], [a, c, b])[vertex]
    cube = np.eye(3, dtype=int)[a] if vertex == 0 else np.zeros(3, int)
    return _Neighbour(cube, AXES.tolist().index(axes))


_NEIGHBOURS = [_neighbour(kind, vertex) for kind in range(6) for vertex in range(3)]
_CODE_STEPS = np.array([8 * cube @ STEPS + kind for cube, kind in _NEIGHBOURS]).reshape(6, 3)
"""(kind, vertex): the neighbour's code, 8·key + kind, less 8 times the owner's key."""


@dataclass(frozen=True)
class Faces:
    patches: Patches
    """The unknowns of both tetrahedra of each face."""
    owners: Array
    """(faces,): the tetrahedron that each belongs to."""


def interior_faces(space: Space) -> Faces:
    mesh = space.mesh
    offsets = unknown_keys(_reference_faces(space.order).offsets, space.grid.dimension)
    all_codes = 8 * mesh.corners() + mesh.kinds

    def find(slab: threads.Span) -> tuple[Array, Array, Array]:
        codes = all_codes[slice(*slab)]
        neighbours = (codes & ~7) + _CODE_STEPS[codes & 7].T
        owned = contains(all_codes[slab[0] :], neighbours) & (neighbours > codes)
        owners, vertices = np.nonzero(owned.T)
        kinds = (3 * (codes[owners] & 7) + vertices).astype(np.uint8)
        unknowns = np.empty((len(owners), offsets.shape[1]), np.uint32)
        if len(owners):
            corners = space.order * (codes[owners] >> 3)
            locate(space.unknowns.keys, corners, kinds, offsets, unknowns)
        return unknowns, kinds, (slab[0] + owners).astype(np.uint32)

    by_slab = threads.each(find, mesh.slabs)
    ends = np.cumsum([0, *(len(kinds) for _, kinds, _ in by_slab)]).tolist()
    unknowns, kinds, owners = (np.concatenate(arrays) for arrays in zip(*by_slab, strict=True))
    return Faces(Patches(unknowns, kinds, offsets, list(itertools.pairwise(ends))), owners)


def jump_matrices(space: Space) -> Array:
    """(kinds, n, n): Σ_m (spacing^(m−1)/m!)²·([∂ᵐ_n v], [∂ᵐ_n w])_F, for m = 1 … order.

    For order 1 this is j_h.
    """
    return _reference_faces(space.order).matrices * (space.grid.face_area / space.grid.spacing**2)


class _ReferenceFaces(NamedTuple):
    """The faces of each kind on a grid of spacing 1."""

    offsets: Array
    """(kinds, n): the keys of the nodes of both tetrahedra."""
    matrices: Array


@functools.cache
def _reference_faces(order: int) -> _ReferenceFaces:
    faces = [_reference_face(kind, order) for kind in range(len(_NEIGHBOURS))]
    offsets, matrices = zip(*faces, strict=True)
    return _ReferenceFaces(np.array(offsets), np.array(matrices))


def _reference_face(kind: int, order: int) -> tuple[Array, Array]:
    """Each side's basis is written in monomials, whose derivatives are known."""
    owner, vertex = divmod(kind, 3)
    neighbour = _NEIGHBOURS[kind]
    powers = lagrange_powers(order)
    sides = powers @ VERTICES[owner], powers @ (VERTICES[neighbour.kind] + neighbour.cube)
    offsets = np.unique(np.concatenate(sides) @ STEPS)

    corners = np.delete(VERTICES[owner], vertex, axis=0)
    normal = np.cross(corners[1] - corners[0], corners[2] - corners[0])
    area = np.linalg.norm(normal) / 2
    rule = triangle_rule(2 * order - 2)
    exponents = powers[:, 1:]  # of all monomials up to this order

    def monomials(points: Array) -> Array:
        return ((points[:, None, :] - corners.mean(axis=0)) ** exponents).prod(axis=2)

    differentiate = _derivative_of_monomials(exponents, normal / (2 * area))
    derivatives = monomials(rule[:, :3] @ corners)
    matrix = np.zeros((len(offsets), len(offsets)))
    for m in range(1, order + 1):
        derivatives = derivatives @ differentiate / m
        jumps = np.zeros((len(rule), len(offsets)))
        for sign, nodes in zip((1, -1), sides, strict=True):
            basis = np.linalg.inv(monomials(nodes / order))
            jumps[:, np.searchsorted(offsets, nodes @ STEPS)] += sign * derivatives @ basis
        matrix += jumps.T @ (jumps * area * rule[:, 3:])
    centring = np.eye(len(offsets)) - 1 / len(offsets)  # constants have no jump, to the last bit
    return offsets, centring @ matrix @ centring


def _derivative_of_monomials(exponents: Array, direction: Array) -> Array:
    """Column j has the derivative of monomial j along `direction`, in monomials."""
    difference = exponents[None, :, None, :] - exponents[:, None, None, :]
    one_lower = (difference == np.eye(3)).all(axis=3)  # (i, j, axis)
    return (one_lower * exponents * direction).sum(axis=2)
