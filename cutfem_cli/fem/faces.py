"""F_h: the faces between two active tetrahedra, and the jumps of derivatives across them.

A face belongs to the tetrahedron that comes first. Its kind is 3·(that one's kind) + the vertex
opposite it, and all faces of a kind have the same matrix.
"""

import functools
import itertools

import numpy as np

from cutfem_kernels.jit import Array
from cutfem_kernels.lattice import AXES, STEPS, VERTICES

from ..geometry.grid import locate
from ..runtime import threads
from .rules import triangle_rule
from .space import Space, lagrange_powers
from .sparse import Cells


def _neighbour(kind: int, vertex: int) -> tuple[Array, int]:
    """The cube and the kind of the tetrahedron across the face opposite `vertex`."""
    a, b, c = AXES[kind]
    axes = ((b, c, a), (b, a, c), (a, c, b))[vertex]
    return np.eye(3, dtype=int)[a] * (vertex == 0), AXES.tolist().index(list(axes))


_NEIGHBOURS = [_neighbour(kind, vertex) for kind in range(6) for vertex in range(3)]
_CODE_STEPS = np.array([8 * cube @ STEPS + kind for cube, kind in _NEIGHBOURS]).reshape(6, 3)


def interior_faces(space: Space) -> tuple[Cells, Array]:
    """F_h with the nodes of both tetrahedra, and the tetrahedron that each face belongs to."""
    mesh, offsets = space.mesh, _tables(space.order)[0]
    codes = 8 * mesh.corners() + mesh.kinds

    def find(span: threads.Span) -> tuple[Array, Array, Array]:
        own, near = codes[slice(*span)], codes[span[0] :]
        wanted = (own & ~7) + _CODE_STEPS[own & 7].T
        present = near.take(np.searchsorted(near, wanted), mode="clip") == wanted
        owners, vertices = np.nonzero((present & (wanted > own)).T)
        kinds = (3 * (own[owners] & 7) + vertices).astype(np.uint8)
        dofs = np.empty((len(owners), offsets.shape[1]), np.uint32)
        if len(owners):
            locate(space.keys, space.order * (own[owners] >> 3), kinds, offsets, dofs)
        return dofs, kinds, (span[0] + owners).astype(np.uint32)

    parts = threads.each(find, mesh.slabs)
    ends = np.cumsum([0, *(len(part[0]) for part in parts)]).tolist()
    dofs, kinds, owners = (np.concatenate(arrays) for arrays in zip(*parts, strict=True))
    return Cells(dofs, kinds, offsets, list(itertools.pairwise(ends))), owners


def jump_blocks(order: int) -> Array:
    """(kinds, n, n): Σ_m (spacing^(m−1)/m!)²·([∂ᵐ_n v], [∂ᵐ_n w])_F, for m = 1 … order.

    For order 1 this is j_h. It has no unit, so it is the same on every grid.
    """
    return _tables(order)[1]


@functools.cache
def _tables(order: int) -> tuple[Array, Array]:
    offsets, blocks = zip(*(_face(kind, order) for kind in range(18)), strict=True)
    return np.array(offsets), np.array(blocks)


def _face(kind: int, order: int) -> tuple[Array, Array]:
    cube, other = _NEIGHBOURS[kind]
    powers = lagrange_powers(order)
    sides = powers @ VERTICES[kind // 3], powers @ (VERTICES[other] + cube)
    offsets = np.unique(np.concatenate(sides) @ STEPS)
    corners = np.delete(VERTICES[kind // 3], kind % 3, axis=0)
    normal = np.cross(corners[1] - corners[0], corners[2] - corners[0])
    area, rule = np.linalg.norm(normal) / 2, triangle_rule(2 * order - 2)

    exponents = powers[:, 1:]  # all monomials up to this order

    def monomials(points: Array) -> Array:
        return ((points[:, None, :] - corners.mean(axis=0)) ** exponents).prod(axis=2)

    lowered = (exponents[None, :, None, :] - exponents[:, None, None, :] == np.eye(3)).all(axis=3)
    along_normal = (lowered * exponents * normal / (2 * area)).sum(axis=2)
    block, at_points = np.zeros((len(offsets), len(offsets))), monomials(rule[:, :3] @ corners)
    for m in range(1, order + 1):
        at_points = at_points @ along_normal / m
        jump = np.zeros((len(rule), len(offsets)))
        for sign, nodes in zip((1, -1), sides, strict=True):
            basis = np.linalg.inv(monomials(nodes / order))
            jump[:, np.searchsorted(offsets, nodes @ STEPS)] += sign * at_points @ basis
        block += jump.T @ (jump * area * rule[:, 3:])
    centring = np.eye(len(offsets)) - 1 / len(offsets)  # constants have no jump, to the last bit
    return offsets, centring @ block @ centring
