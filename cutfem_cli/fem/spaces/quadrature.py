"""Points in a batch of elements, with their weights and the basis functions there."""

from typing import NamedTuple

import numpy as np

from cutfem_kernels.assembly import elements, volume
from cutfem_kernels.geometry import lattice
from cutfem_kernels.jit import Array
from cutfem_kernels.sizes import constant_size
from cutfem_kernels.spaces import curved, fragments, quadrature

from ...geometry.bulk import BulkMesh
from ...geometry.crowded import Crowded
from ...geometry.fragments import Fragments
from ...runtime.lazy import lazy
from .rules import tetrahedron_rule, triangle_rule
from .space import Space
from .unknowns import lagrange_powers

_SLOPES_OF_KINDS = np.diff(np.eye(4), axis=0)[np.argsort(lattice.AXES, axis=1)]
"""(kind, axis, vertex): the derivatives of the linear basis, on a grid of spacing 1."""


class Derivatives(NamedTuple):
    """A row is an element where derivatives and n_h are constant on it, and otherwise a point."""

    frames: Array
    """(rows, 3, 3): two unit tangents of Γ_h, and then its normal n_h. In a bulk, the axes."""
    of_basis: Array
    """(rows, 3, n): the derivatives of the basis functions along these."""


class FlatRule(NamedTuple):
    """Points before Θ_h. Those of element e are first[e] … first[e + 1] − 1."""

    first: Array
    barycentric: Array
    weights: Array
    triangles: Array | None = None
    """Where Γ_h is a list of triangles, those that the points lie on."""


class Batch:
    """Some elements of a space, with what their quadratures have in common."""

    def __init__(self, space: Space, elements: slice | Array) -> None:
        self.space = space
        self.grid = space.grid
        self.elements = elements
        self.phi = space.mesh.phi
        self.tets = _rows(space.mesh.tets, elements)
        self.kinds = _rows(space.mesh.kinds, elements)
        unknowns = space.unknowns.elements.unknowns
        self.unknowns = self.tets if unknowns is space.mesh.tets else _rows(unknowns, elements)
        self.basis_count = self.unknowns.shape[1]

    def __len__(self) -> int:
        return len(self.tets)

    def in_domain(self, degree: int) -> "Points":
        """A rule on the facets, or in a bulk on the parts T ∩ Ω_h."""
        rule = tetrahedron_rule if self.space.mesh.is_bulk else triangle_rule
        return self.placed(*self.flat_rule(rule(min(degree, self.space.highest_degree or degree))))

    def first_points(self) -> "Points":
        """One point of the domain in each element."""
        rule = self.flat_rule((tetrahedron_rule if self.space.mesh.is_bulk else triangle_rule)(1))
        first = np.minimum(rule.first[:-1], len(rule.weights) - 1)
        triangles = None if rule.triangles is None else rule.triangles[first]
        return self.at_barycentric(rule.barycentric[first], triangles)

    def flat_rule(self, rule: Array) -> FlatRule:
        """This one of `rules`, on each triangle or tetrahedron that the domain is made of."""
        mesh = self.space.mesh
        if mesh.fragments is not None:
            return self._on_fragments(mesh.fragments, rule)
        room = (3 if mesh.is_bulk else 2) * len(self) * len(rule)  # the most simplices of a part
        found = first, bary, weights = (
            np.empty(len(self) + 1, np.uint32),
            np.empty((room, 4)),
            np.empty(room),
        )
        if mesh.is_bulk:
            volume.part_rule(self.phi, self.tets, rule, self.grid.cell_volume / 6, *found)
        else:
            quadrature.facet_rule(self.phi, self.tets, rule, self.grid.face_area, *found)
        flat = FlatRule(first, bary[: first[-1]], weights[: first[-1]])
        if isinstance(mesh, BulkMesh) and len(mesh.crowded):
            return self._with_crowded(mesh.crowded, rule, flat)
        return flat

    def corner_rule(self) -> FlatRule:
        """The corners of the domain's triangles or tetrahedra, each with that simplex's size."""
        count = 4 if self.space.mesh.is_bulk else 3
        return self.flat_rule(np.hstack([np.eye(count), np.ones((count, 1))]))

    def _with_crowded(self, crowded: Crowded, rule: Array, flat: FlatRule) -> FlatRule:
        """Those elements have their own simplices, in place of the ones that φ_h gives."""
        which, places = crowded.find(self.space.mesh.codes(self.elements))
        if not len(which):
            return flat
        simplices, counts = crowded.simplices_of(places)
        is_crowded, sizes = np.zeros(len(self), bool), np.diff(flat.first)
        is_crowded[which] = True
        kept = ~is_crowded.repeat(sizes)
        sizes[which] = counts * len(rule)
        is_new = is_crowded.repeat(sizes)
        bary, weights = np.empty((len(is_new), 4)), np.empty(len(is_new))
        bary[~is_new], weights[~is_new] = flat.barycentric[kept], flat.weights[kept]
        bary[is_new] = (rule[:, :4] @ crowded.corners[simplices]).reshape(-1, 4)
        volumes = crowded.shares[simplices] * self.grid.cell_volume / 6
        weights[is_new] = np.outer(volumes, rule[:, 4]).ravel()
        return FlatRule(np.append(0, np.cumsum(sizes)).astype(np.uint32), bary, weights)

    def _on_fragments(self, listed: Fragments, rule: Array) -> FlatRule:
        polygons = listed.polygons
        assert polygons is not None
        count = len(rule) * int(polygons.fan_sizes[self.elements].sum())
        first = np.empty(len(self) + 1, np.uint32)
        bary = np.empty((count, 4))
        weights = np.empty(count)
        owners = np.empty(count, np.uint32)
        fragments.fragment_rule(
            self.corners,
            self.kinds,
            polygons.element_starts[:-1][self.elements],
            polygons.element_starts[1:][self.elements],
            polygons.sizes,
            polygons.corner_starts,
            polygons.corners,
            rule,
            self.grid.face_area,
            first,
            bary,
            weights,
            owners,
        )
        return FlatRule(first, bary, weights, polygons.sources.take(owners))

    def in_volume(self, degree: int) -> "Points":
        """A rule on the whole tetrahedra."""
        rule = tetrahedron_rule(degree)
        return self.at_each(rule[:, :4], rule[:, 4] * self.grid.cell_volume / 6)

    def at_each(self, bary: Array, weights: Array) -> "Points":
        """The same points (count, 4) in the volume of every tetrahedron."""
        first = np.arange(len(self) + 1, dtype=np.uint32) * np.uint32(len(bary))
        all_weights = np.tile(weights, len(self))
        return self.placed(first, np.ascontiguousarray(bary), all_weights, in_volume=True)

    def at(self, nodes: Array, triangles: Array | None = None) -> "Points":
        """One point for each element, given in lattice coordinates (elements, 3) before Θ_h.

        Where Γ_h is a list of triangles, those that the points lie on tell n_h.
        """
        bary = np.empty((len(self), 4))
        quadrature.barycentric(self.corners, self.kinds, nodes, bary)
        return self.at_barycentric(bary, triangles)

    def at_barycentric(self, bary: Array, triangles: Array | None = None) -> "Points":
        """One point for each element, given in barycentric coordinates (elements, 4)."""
        first = np.arange(len(self) + 1, dtype=np.uint32)
        return self.placed(first, bary, np.ones(len(self)), triangles)

    def placed(
        self,
        first: Array,
        bary: Array,
        weights: Array,
        triangles: Array | None = None,
        in_volume: bool = False,
    ) -> "Points":
        """The points of a `FlatRule`, where Θ_h puts them."""
        space = self.space
        kind = Points if space.order == 1 else CurvedPoints if space.is_curved else HighOrderPoints
        one_normal_each = self.space.mesh.is_level_set
        return kind(self, first, bary, weights, in_volume, None if one_normal_each else triangles)

    @lazy
    def corners(self) -> Array:
        return self.space.mesh.keys.take(self.tets[:, 0])

    @lazy
    def linear_derivatives(self) -> Derivatives:
        """Those of the linear basis on the flat elements."""
        mesh = self.space.mesh
        if mesh.is_bulk:
            of_basis = _SLOPES_OF_KINDS.take(self.kinds, axis=0) / self.grid.spacing
            return Derivatives(_axes(len(self)), of_basis)
        if mesh.fragments is not None and not mesh.is_level_set:
            frames = _frames_around(mesh.fragments.element_normals[self.elements])
            return _linear_derivatives(self, np.arange(len(self) + 1, dtype=np.uint32), frames)
        found = Derivatives(np.empty((len(self), 3, 3)), np.empty((len(self), 3, 4)))
        quadrature.linear_derivatives(self.phi, self.tets, self.kinds, self.grid.spacing, *found)
        return found


def _rows(table: Array, wanted: slice | Array) -> Array:
    """table[wanted], several times faster for an array of them."""
    return table[wanted] if isinstance(wanted, slice) else table.take(wanted, axis=0)


def _axes(count: int) -> Array:
    return np.eye(3)[None].repeat(count, axis=0)


def _frames_around(normals: Array) -> Array:
    frames = np.empty((len(normals), 3, 3))
    quadrature.frames_around(normals, frames)
    return frames


def _linear_derivatives(batch: Batch, first: Array, frames: Array) -> Derivatives:
    of_basis = np.empty((len(frames), 3, 4))
    quadrature.linear_derivatives_at(batch.kinds, first, batch.grid.spacing, frames, of_basis)
    return Derivatives(frames, of_basis)


class Points:
    """Points in linear elements. Those of element e are first[e] … first[e + 1] − 1."""

    def __init__(
        self,
        batch: Batch,
        first: Array,
        bary: Array,
        weights: Array,
        in_volume: bool,
        triangles: Array | None,
    ) -> None:
        """`in_volume`, all elements have the same points, and `bary` holds them once.

        `triangles` (points,) are those of a mesh that the points lie on, each with its own n_h.
        """
        self.batch = batch
        self.first = first
        self.weights = weights
        self._bary = bary
        self._in_volume = in_volume
        self.triangles = triangles

    def __len__(self) -> int:
        return len(self.weights)

    @property
    def barycentric(self) -> Array:
        """(points, 4)"""
        return self._for_all_elements(self._bary)

    @property
    def tangents(self) -> int:
        """How many of a frame's directions lie along the domain."""
        return 3 if self.batch.space.mesh.is_bulk else 2

    @property
    def derivatives_are_constant(self) -> bool:
        return self.batch.space.order == 1 and self.triangles is None

    @lazy
    def xyz(self) -> Array:
        """(3, points): where they lie."""
        batch = self.batch
        grid = batch.grid
        bary = self.barycentric
        out = np.empty((3, len(self)))
        quadrature.flat_points(
            batch.corners, batch.kinds, self.first, bary, grid.origin_in_space, grid.spacing, out
        )
        self._curve(out)
        out[grid.dimension :] = 0.0
        return out

    @property
    def values(self) -> Array:
        """(points, n): the basis functions."""
        return self.barycentric

    @lazy
    def derivatives(self) -> Derivatives:
        return self._derivatives()

    @property
    def normals(self) -> Array:
        """(3, points): n_h."""
        normals = self.derivatives.frames[:, 2]
        return (self.repeated(normals) if self.derivatives_are_constant else normals).T

    def mapped(self, vectors: Array) -> Array:
        """DΘ_h times vectors (points, 3) of the flat elements."""
        return vectors

    def repeated(self, by_element: Array) -> Array:
        """Each element's row, once for each of its points."""
        return np.repeat(by_element, np.diff(self.first), axis=0)

    def element_sums(self, values: Array) -> Array:
        """(elements,): of values (points,)."""
        sums = np.empty(len(self.batch))
        elements.element_sums(self.first, values, sums)
        return sums

    def interpolate(self, u: Array) -> Array:
        """(points,): the function with the coefficients u."""
        batch = self.batch
        out = np.empty(len(self))
        size = constant_size(batch.basis_count)
        elements.interpolate(size, self.first, self.values, batch.unknowns, u, out)
        return out

    def gradient_errors(self, u: Array, exact: Array) -> Array:
        """(2, points): |P_h∇e|² and (n_h·∇e)², where ∇e = exact − ∇u_h and exact is (3, points)."""
        batch = self.batch
        out = np.empty((2, len(self)))
        size = constant_size(batch.basis_count)
        elements.gradient_errors(size, self.first, *self.derivatives, batch.unknowns, u, exact, out)
        if self.tangents == 3:
            out[0] += out[1]
            out[1] = 0.0
        return out

    def directional_derivatives(self, vectors: Array) -> tuple[Array, Array]:
        """P_h b·∇N_i, (points, n), and |P_h b|², (points,), for vectors b (3, points)."""
        slopes = np.empty((len(self), self.batch.basis_count))
        squares = np.empty(len(self))
        elements.directional_derivatives(
            self.first, *self.derivatives, self.tangents, vectors, squares, slopes
        )
        return slopes, squares

    def _derivatives(self) -> Derivatives:
        if self.triangles is None:
            return self.batch.linear_derivatives
        return _linear_derivatives(self.batch, self.first, self._flat_frames())

    def _flat_frames(self) -> Array:
        """(points, 3, 3)"""
        if self.triangles is None:
            return self.repeated(self.batch.linear_derivatives.frames)
        listed = self.batch.space.mesh.fragments
        assert listed is not None
        return _frames_around(listed.triangles.normals.take(self.triangles, axis=0))

    def _curve(self, points: Array) -> None:
        """Apply Θ_h, which at order 1 is the identity."""

    def _for_all_elements(self, table: Array) -> Array:
        return np.tile(table, (len(self.batch), 1)) if self._in_volume else table


class HighOrderPoints(Points):
    """Points in flat elements of a higher order. On a mesh's triangles, Θ_h is the identity."""

    @lazy
    def _basis(self) -> tuple[Array, Array]:
        """Its values (points, n), and its slopes (points, 3, n) along each element's own axes."""
        count, size = len(self._bary), self.batch.basis_count
        values, slopes = np.empty((count, size)), np.empty((count, 3, size))
        curved.lagrange_basis(lagrange_powers(self.batch.space.order), self._bary, values, slopes)
        return values, slopes

    @lazy
    def values(self) -> Array:
        space = self.batch.space
        if space.order > 2 or space.is_curved:  # which needs the slopes in any case
            return self._for_all_elements(self._basis[0])
        values = np.empty((len(self._bary), self.batch.basis_count))
        curved.quadratic_basis(self._bary, values)
        return self._for_all_elements(values)

    def _derivatives(self) -> Derivatives:
        return self._derivatives_along(self._flat_frames(), _axes(len(self)))

    def _derivatives_along(self, frames: Array, jacobians: Array) -> Derivatives:
        batch = self.batch
        of_basis = np.empty((len(self), 3, batch.basis_count))
        slopes, spacing = self._basis[1], batch.grid.spacing
        curved.curved_derivatives(
            batch.kinds, self.first, jacobians, frames, slopes, spacing, of_basis
        )
        return Derivatives(frames, of_basis)


class CurvedPoints(HighOrderPoints):
    """Points of a higher order that Θ_h moves, with the weights of the curved surface or volume."""

    def __init__(
        self,
        batch: Batch,
        first: Array,
        bary: Array,
        weights: Array,
        in_volume: bool,
        triangles: Array | None,
    ) -> None:
        super().__init__(batch, first, bary, weights, in_volume, triangles)
        self._moves, self._jacobians = self._mapping()
        stretch = np.empty(len(self))
        is_bulk = batch.space.mesh.is_bulk
        self._frames = _axes(len(self)) if is_bulk else np.empty((len(self), 3, 3))
        if not is_bulk:
            curved.curved_frames(
                batch.phi, batch.tets, batch.kinds, first, self._jacobians, self._frames, stretch
            )
        if in_volume or is_bulk:
            curved.determinants(self._jacobians, stretch)
        self.weights = weights * stretch

    def _mapping(self) -> tuple[Array, Array]:
        """Θ_h(x) − x and DΘ_h at the points, in cells along each element's own axes."""
        batch = self.batch
        assert batch.space.shifts is not None
        shifts = np.empty((len(batch), 3, batch.basis_count))
        curved.gather_shifts(batch.space.shifts, batch.unknowns, batch.kinds, shifts)
        moves = np.empty((len(self), 3))
        jacobians = np.empty((len(self), 3, 3))
        size = constant_size(batch.basis_count)
        curved.jacobians(size, self.first, shifts, *self._basis, moves, jacobians)
        return moves, jacobians

    def mapped(self, vectors: Array) -> Array:
        axes = lattice.AXES[self.repeated(self.batch.kinds)]
        along_axes = np.einsum("pij,pj->pi", self._jacobians, np.take_along_axis(vectors, axes, 1))
        return np.take_along_axis(along_axes, np.argsort(axes, axis=1), 1)

    def _derivatives(self) -> Derivatives:
        return self._derivatives_along(self._frames, self._jacobians)

    def _curve(self, points: Array) -> None:
        batch = self.batch
        curved.move_points(self.first, batch.kinds, self._moves, batch.grid.spacing, points)
