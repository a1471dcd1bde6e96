"""F_h: the faces between two active tetrahedra, and the jumps of derivatives across them.

`cutfem_kernels.spaces.faces` says which tetrahedron owns a face, and what its kind is. All faces
of a kind have the same matrix. In the plane, the faces within a prism have no jump, and those
between two prisms make up the edge between two triangles.
"""

import functools
import itertools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cutfem_kernels.geometry import lattice
from cutfem_kernels.geometry.lattice import STEPS, VERTICES
from cutfem_kernels.jit import Array
from cutfem_kernels.spaces import faces as kernels

from ...linalg.pattern import Patches
from ...runtime import threads
from .rules import triangle_rule
from .space import Space
from .unknowns import lagrange_powers, unknown_keys


@dataclass(frozen=True)
class Faces:
    patches: Patches
    """The unknowns of both tetrahedra of each face."""
    owners: Array
    """(faces,): the tetrahedron that each belongs to."""


def interior_faces(space: Space, wanted: Array | None = None) -> Faces:
    """All, or those of the tetrahedra that are `wanted`."""
    mesh = space.mesh
    reference = _reference_faces(space.order)
    node_starts = np.append(0, np.cumsum(np.bincount(mesh.tets[:, 0], minlength=len(mesh.keys))))

    def find(slab: threads.Span) -> tuple[Array, Array, Array]:
        owners = np.arange(*slab)
        if wanted is not None:
            owners = owners[wanted[slice(*slab)]]
        faces = np.empty((2 * len(owners), 3), np.uint32)
        count = kernels.find_faces(owners, mesh.tets, mesh.kinds, node_starts, faces)
        if count > len(faces):
            faces = np.empty((count, 3), np.uint32)
            kernels.find_faces(owners, mesh.tets, mesh.kinds, node_starts, faces)
        faces = faces[:count]
        unknowns = np.empty((count, reference.places.shape[1]), np.uint32)
        kernels.gather_unknowns(faces, reference.places, space.unknowns.elements.unknowns, unknowns)
        return unknowns, faces[:, 2].astype(np.uint8), faces[:, 0].copy()

    by_slab = threads.each(find, mesh.slabs)
    ends = np.cumsum([0, *(len(kinds) for _, kinds, _ in by_slab)]).tolist()
    unknowns, kinds, owners = (np.concatenate(arrays) for arrays in zip(*by_slab, strict=True))
    offsets = unknown_keys(reference.offsets, space.grid.dimension)
    return Faces(Patches(unknowns, kinds, offsets, list(itertools.pairwise(ends))), owners)


def jump_matrices(space: Space) -> Array:
    """(kinds, n, n): Σ_m (spacing^(m−1)/m!)²·([∂ᵐ_n v], [∂ᵐ_n w])_F, for m = 1 … order.

    For order 1 this is j_h.
    """
    return _reference_faces(space.order).matrices * (space.grid.face_area / space.grid.spacing**2)


def jump_matrices_of(space: Space, faces: Faces, part: slice) -> Array:
    """(faces, n, n): for these faces.

    A smooth function has kinks before Θ_h, which a curved bulk must not penalize. So there each
    node's value is first taken back to where the node was, along the patch's mean gradient.
    """
    kinds = faces.patches.kinds[part]
    matrices = jump_matrices(space).take(kinds, axis=0)
    if not (space.mesh.is_bulk and space.shifts is not None):
        return matrices
    shifts = space.shifts[faces.patches.unknowns[part]]
    slopes = _mean_gradients(space.order)[kinds]
    matrices -= np.einsum("fia,faj->fij", np.einsum("fik,fka->fia", matrices, shifts), slopes)
    matrices -= np.einsum("fai,faj->fij", slopes, np.einsum("fka,fkj->faj", shifts, matrices))
    return matrices


@functools.cache
def _mean_gradients(order: int) -> Array:
    """(kinds, 3, n): the slope of the plane that fits a patch's values best, for each cell."""
    offsets = _reference_faces(order).offsets
    nodes = np.moveaxis(lattice.unpack(offsets), 0, 2) / order
    return np.linalg.pinv(nodes - nodes.mean(axis=1, keepdims=True))


def owners_shares(space: Space) -> Array:
    """(kinds, n): the weight of each node of a face's patch in the mean over its owner's nodes."""
    count = len(lagrange_powers(space.order))
    return (_reference_faces(space.order).places < count) / count


def squared_jumps(space: Space, faces: Faces, u: Array) -> Array:
    """(faces,): the form of `jump_matrices` for v = w = u.

    It squares the jumps themselves. In u·J·u, rounding errors would hide those of a smooth u.
    """
    of_kinds = _reference_faces(space.order).jumps
    out = np.empty(len(faces.owners))

    def compute(span: threads.Span) -> None:
        kinds = faces.patches.kinds[slice(*span)]
        for kind in np.unique(kinds):
            which = span[0] + np.flatnonzero(kinds == kind)
            values = u[faces.patches.unknowns[which]]
            jumps = np.einsum("fi,ji->fj", values - values[:, :1], of_kinds[kind])
            out[which] = np.einsum("fj,fj->f", jumps, jumps)

    threads.each(compute, threads.spans(len(out), 32_768))
    return out * (space.grid.face_area / space.grid.spacing**2)


class _ReferenceFaces(NamedTuple):
    """The faces of each kind on a grid of spacing 1."""

    offsets: Array
    """(kinds, n): the keys of the nodes of both tetrahedra."""
    places: Array
    """(kinds, n): where each is among the owner's nodes, followed by the neighbour's."""
    jumps: Array
    """(kinds, derivatives × points, n): those of the basis, times the roots of the weights."""
    matrices: Array


@functools.cache
def _reference_faces(order: int) -> _ReferenceFaces:
    faces = [_reference_face(kind, order) for kind in range(kernels.NEIGHBOUR_KINDS.size)]
    return _ReferenceFaces(*map(np.array, zip(*faces, strict=True)))


def _reference_face(kind: int, order: int) -> tuple[Array, Array, Array, Array]:
    """Each side's basis is written in monomials, whose derivatives are known."""
    owner, vertex = divmod(kind, 3)
    neighbour = VERTICES[kernels.NEIGHBOUR_KINDS[owner, vertex]]
    if vertex == 0:
        neighbour = neighbour + VERTICES[owner, 1]
    powers = lagrange_powers(order)
    sides = powers @ VERTICES[owner], powers @ neighbour
    offsets, places = np.unique(np.concatenate(sides) @ STEPS, return_index=True)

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
    weighted = []
    for m in range(1, order + 1):
        derivatives = derivatives @ differentiate / m
        jumps = np.zeros((len(rule), len(offsets)))
        for sign, nodes in zip((1, -1), sides, strict=True):
            basis = np.linalg.inv(monomials(nodes / order))
            jumps[:, np.searchsorted(offsets, nodes @ STEPS)] += sign * derivatives @ basis
        matrix += jumps.T @ (jumps * area * rule[:, 3:])
        weighted.append(jumps * np.sqrt(area * rule[:, 3:]))
    centring = np.eye(len(offsets)) - 1 / len(offsets)  # constants have no jump, to the last bit
    return offsets, places, np.concatenate(weighted), centring @ matrix @ centring


def _derivative_of_monomials(exponents: Array, direction: Array) -> Array:
    """Column j has the derivative of monomial j along `direction`, in monomials."""
    difference = exponents[None, :, None, :] - exponents[:, None, None, :]
    one_lower = (difference == np.eye(3)).all(axis=3)  # (i, j, axis)
    return (one_lower * exponents * direction).sum(axis=2)
