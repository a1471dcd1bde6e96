"""Integrals and means over the pieces of Γ_h."""

import functools

import numpy as np

from cutfem_kernels.geometry import lattice
from cutfem_kernels.jit import Array

from ..forms.terms import Coefficient
from ..spaces.space import Space
from .assembler import load_vector

_COARSEST = 0.3  # a spacing over a radius. A coarser grid excuses no larger error in a mean


class Integrals:
    """Integrals and means over each connected piece of a space's surface or bulk."""

    def __init__(self, space: Space, of_basis: Array | None = None) -> None:
        """A mass matrix gives `of_basis` faster."""
        self.space = space
        if of_basis is not None:
            self.of_basis = of_basis

    @functools.cached_property
    def of_basis(self) -> Array:
        """(unknowns,): the integral of each basis function."""
        return load_vector(self.space, Coefficient.constant(1.0))

    @functools.cached_property
    def areas(self) -> Array:
        """(pieces,): of Γ_h, curved if it is. In a bulk, the volumes."""
        if self.space.order == 1 and not self.space.mesh.is_bulk:
            return self.space.mesh.areas
        return self.space.pieces.sums(self.of_basis)

    def means(self, coefficient: Coefficient) -> Array:
        """(pieces,)"""
        if coefficient.number is not None:
            return np.full(self.space.mesh.pieces.count, coefficient.number)
        return self.means_of_load(load_vector(self.space, coefficient))

    def mean(self, coefficient: Coefficient) -> float:
        """Over all pieces."""
        if coefficient.number is not None:
            return coefficient.number
        return float(np.average(self.means(coefficient), weights=self.areas))

    def means_of_function(self, u: Array) -> Array:
        """(pieces,): for the function with the coefficients u."""
        return self.means_of_load(self.of_basis * u)

    def means_of_load(self, vector: Array) -> Array:
        """(pieces,): for the function whose load vector this is."""
        return self.space.pieces.sums(vector) / self.areas

    def load_of_constants(self, constants: Array) -> Array:
        """The load vector of the function that has one of these values on each piece."""
        return self.space.pieces.spread(constants) * self.of_basis


def error_of_means(space: Space, radii: Array) -> Array:
    """(pieces,): about the relative error that the grid gives a mean, on pieces of these radii."""
    return 2 * np.minimum(space.grid.spacing / radii, _COARSEST) ** (space.order + 1)


def local_means(integrals: Integrals, loads: Array, cells: int) -> Array:
    """(functions, hats): of the functions with these load vectors, at order 1.

    The weights are the trilinear hats of a lattice with so many `cells` between its nodes. All are
    scaled alike, so a hat that hardly meets Γ_h gives a small value.
    """
    cubes, shares = np.divmod(lattice.unpack(integrals.space.unknowns.keys) / cells, 1)
    cube_keys, of_nodes = np.unique(lattice.STEPS @ cubes.astype(np.int64), return_inverse=True)
    _, hats = np.unique(cube_keys + lattice.CORNER_OFFSETS[:, None], return_inverse=True)
    sums = np.zeros((1 + len(loads), hats.max() + 1))
    for corner, of_cubes in zip(lattice.CUBE_CORNERS, hats.reshape(8, -1), strict=True):
        x, y, z = np.where(corner[:, None], shares, 1 - shares)
        for total, load in zip(sums, [integrals.of_basis, *loads], strict=True):
            total[of_cubes] += np.bincount(of_nodes, x * y * z * load)
    return sums[1:] / sums[0].max()
