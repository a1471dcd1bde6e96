"""Quadrature on K_h and on T_h, with the basis functions at its points."""

import functools

import numpy as np

from cutfem_kernels import curved, elements, quadrature
from cutfem_kernels.jit import Array

from .rules import tetrahedron_rule, triangle_rule
from .space import Space, lagrange_powers


class Batch:
    """Some elements of a space, with what their quadratures have in common."""

    def __init__(self, space: Space, own: slice | Array) -> None:
        self.space, self.mesh, self.own = space, space.mesh, own
        self.tets, self.kinds, self.dofs = (
            self.mesh.tets[own],
            self.mesh.kinds[own],
            space.dofs[own],
        )
        self.size = (0,) * self.dofs.shape[1]
        self.spacing = self.mesh.grid.spacing

    def __len__(self) -> int:
        return len(self.tets)

    def on_surface(self, degree: int) -> "Points":
        """A rule on the facets K = Γ_h ∩ T."""
        rule, first = triangle_rule(degree), np.empty(len(self) + 1, np.uint32)
        room = 2 * len(self) * len(rule)
        bary, weights = np.empty((room, 4)), np.empty(room)
        quadrature.facet_rule(self.mesh.phi, self.tets, rule, self.spacing**2, first, bary, weights)
        return self._points(first, bary[: first[-1]], weights[: first[-1]])

    def in_volume(self, degree: int) -> "Points":
        """A rule on the whole tetrahedra."""
        rule = tetrahedron_rule(degree)
        return self.at_each(rule[:, :4], rule[:, 4] * self.spacing**3 / 6)

    def at_each(self, bary: Array, weights: Array) -> "Points":
        """The same points (count, 4) in every tetrahedron."""
        first = np.arange(len(self) + 1, dtype=np.uint32) * np.uint32(len(bary))
        return self._points(first, np.ascontiguousarray(bary), np.tile(weights, len(self)), True)

    def at(self, nodes: Array) -> "Points":
        """One point for each element, given in lattice coordinates (elements, 3) before Θ_h."""
        bary = np.empty((len(self), 4))
        quadrature.barycentric(self.corners, self.kinds, nodes, bary)
        return self._points(np.arange(len(self) + 1, dtype=np.uint32), bary, np.ones(len(self)))

    def _points(self, first: Array, bary: Array, weights: Array, volume: bool = False) -> "Points":
        return (Points if self.space.order == 1 else CurvedPoints)(
            self, first, bary, weights, volume
        )

    @functools.cached_property
    def corners(self) -> Array:
        return self.mesh.corners(self.own)

    @functools.cached_property
    def linear_tables(self) -> tuple[Array, Array]:
        frames, table = np.empty((len(self), 3, 3)), np.empty((len(self), 3, 4))
        quadrature.linear_derivatives(
            self.mesh.phi, self.tets, self.kinds, self.spacing, frames, table
        )
        return frames, table


class Points:
    """Points in linear elements; those of element e are first[e] … first[e + 1] − 1.

    In the `volume`, all elements have the same points, and `bary` holds them once.
    """

    def __init__(
        self, batch: Batch, first: Array, bary: Array, weights: Array, volume: bool
    ) -> None:
        self.batch, self.first, self.bary, self.weights, self.volume = (
            batch,
            first,
            bary,
            weights,
            volume,
        )

    @property
    def values(self) -> Array:
        """(points, n): the basis functions."""
        return self._for_all(self.bary)

    @property
    def tables(self) -> tuple[Array, Array]:
        """Frames (rows, 3, 3) of two tangents and n_h, and derivatives (rows, 3, n) along them."""
        return self.batch.linear_tables

    def rows(self, weights: Array) -> tuple[Array, Array]:
        """`first` and `weights` for the rows of `tables`, which here are one for each element."""
        sums = np.empty(len(self.batch))
        elements.element_sums(self.first, weights, sums)
        return np.arange(len(sums) + 1, dtype=np.uint32), sums

    @functools.cached_property
    def xyz(self) -> Array:
        """(3, points): where they lie."""
        batch, out = self.batch, np.empty((3, len(self.weights)))
        origin, bary = np.array(batch.mesh.grid.origin, float), self._for_all(self.bary)
        quadrature.flat_points(
            batch.corners, batch.kinds, self.first, bary, origin, batch.spacing, out
        )
        return self._moved(out)

    def interpolate(self, u: Array) -> Array:
        """(points,): the function with the coefficients u."""
        out = np.empty(len(self.weights))
        elements.interpolate(self.batch.size, self.first, self.values, self.batch.dofs, u, out)
        return out

    def gradient_errors(self, u: Array, exact: Array) -> Array:
        """(2, points): |P_h∇e|² and (n_h·∇e)², where ∇e = exact − ∇u_h and exact is (3, points)."""
        out, batch = np.empty((2, len(self.weights))), self.batch
        elements.gradient_errors(batch.size, self.first, *self.tables, batch.dofs, u, exact, out)
        return out

    def _moved(self, flat: Array) -> Array:
        return flat

    def _for_all(self, table: Array) -> Array:
        return np.tile(table, (len(self.batch), 1)) if self.volume else table


class CurvedPoints(Points):
    """The same, moved by Θ_h, with the weights of the curved surface or volume."""

    def __init__(
        self, batch: Batch, first: Array, bary: Array, weights: Array, volume: bool
    ) -> None:
        super().__init__(batch, first, bary, weights, volume)
        n, count = len(batch.size), len(weights)
        self._values, self._slopes = np.empty((len(bary), n)), np.empty((len(bary), 3, n))
        curved.lagrange_basis(lagrange_powers(batch.space.order), bary, self._values, self._slopes)
        local = np.empty((len(batch), 3, n))
        assert batch.space.shifts is not None
        curved.gather_shifts(batch.space.shifts, batch.dofs, batch.kinds, local)
        self._moves, self.jacobians = np.empty((count, 3)), np.empty((count, 3, 3))
        curved.jacobians(
            batch.size, first, local, self._values, self._slopes, self._moves, self.jacobians
        )
        self._frames, stretch = np.empty((count, 3, 3)), np.empty(count)
        curved.curved_frames(
            batch.mesh.phi, batch.tets, batch.kinds, first, self.jacobians, self._frames, stretch
        )
        if volume:
            curved.determinants(self.jacobians, stretch)
        self.weights = weights * stretch

    @property
    def values(self) -> Array:
        return self._for_all(self._values)

    @functools.cached_property
    def tables(self) -> tuple[Array, Array]:
        batch = self.batch
        table = np.empty((len(self.weights), 3, len(batch.size)))
        curved.curved_derivatives(
            batch.kinds,
            self.first,
            self.jacobians,
            self._frames,
            self._slopes,
            batch.spacing,
            table,
        )
        return self._frames, table

    def rows(self, weights: Array) -> tuple[Array, Array]:
        return self.first, weights

    def _moved(self, flat: Array) -> Array:
        curved.move_points(self.first, self.batch.kinds, self._moves, self.batch.spacing, flat)
        return flat
