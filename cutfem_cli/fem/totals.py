"""Weighted sums of the species that the equations leave open, so that something else must fix them.

These are the mean of a potential, and for a steady state all that the equations conserve. The
sources of such a sum must balance, and what is left over of them is removed.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cutfem_kernels.jit import Array

from .integrals import Integrals

_DEPENDENT = 1e-12  # a singular value, of rows that have the length 1


@dataclass(frozen=True)
class Totals:
    integrals: Integrals
    weights: Array
    """(totals, species, pieces). On each piece they are orthonormal, or zero."""

    @classmethod
    def of_each(cls, integrals: Integrals, species: Sequence[int], conserving: Array) -> "Totals":
        """Of these species by themselves. `conserving` is (species, pieces)."""
        return cls(integrals, np.eye(len(conserving))[list(species), :, None] * conserving)

    @classmethod
    def kept_by(
        cls, integrals: Integrals, jacobians: Sequence[Array], conserving: Array
    ) -> "Totals":
        """Those whose rate does not depend on the species, judged by some samples of ∂R/∂c.

        A sample is (species, any, nodes), or empty.
        """
        count, pieces = conserving.shape
        labels = integrals.space.pieces.labels
        weights = np.zeros((count, count, pieces))
        for piece in range(pieces):
            species = np.flatnonzero(conserving[:, piece])
            rows = [np.zeros((len(species), 1))]
            rows += [
                each[species][:, :, labels == piece].reshape(len(species), -1)
                for each in jacobians
                if each.size and len(species)
            ]
            found = _left_null_space(np.concatenate(rows, axis=1))
            weights[: len(found), species, piece] = found
        return cls(integrals, weights[weights.any(axis=(1, 2))])

    def __len__(self) -> int:
        return len(self.weights)

    def joined(self, other: "Totals") -> "Totals":
        """With those of other species."""
        return Totals(self.integrals, np.concatenate([self.weights, other.weights]))

    def among(self, species: Sequence[int]) -> "Totals":
        weights = self.weights[:, list(species)]
        return Totals(self.integrals, weights[weights.any(axis=(1, 2))])

    def of_load(self, load: Array) -> Array:
        """(totals, pieces): for load vectors (species, nodes)."""
        sums = np.stack([self.integrals.space.pieces.sums(row) for row in load])
        return (self.weights * sums).sum(axis=1)

    def even_load(self, amounts: Array) -> Array:
        """(species, nodes): the constant sources that give each total these amounts."""
        constants = (self.weights * amounts[:, None]).sum(axis=0) / self.integrals.areas
        return np.stack([self.integrals.load_of_constants(row) for row in constants])

    def balanced(self, load: Array) -> Array:
        return load - self.even_load(self.of_load(load)) if len(self) else load

    def imbalances(self, loads: Sequence[Array]) -> Array:
        """(totals, pieces): the sum of some loads, over what they would be if nothing cancelled."""
        pieces = self.integrals.space.pieces
        sizes = np.zeros(self.weights[:, 0].shape)
        for weights, size in zip(self.weights, sizes, strict=True):
            at_nodes = np.stack([pieces.spread(row) for row in weights])
            for load in loads:
                parts = at_nodes * load
                rounding = 1e-9 * np.abs(parts).sum(axis=0)
                size += pieces.sums(np.abs(parts.sum(axis=0)) + rounding)
        return np.abs(self.of_load(np.sum(loads, axis=0))) / np.maximum(sizes, 1e-300)


def _left_null_space(matrix: Array) -> Array:
    """Orthonormal rows y with y·matrix = 0. Rows and columns may have any scale."""
    if not len(matrix):
        return np.empty((0, 0))
    matrix = matrix / np.maximum(np.abs(matrix).max(axis=0), 1e-300)
    lengths = np.linalg.norm(matrix, axis=1)
    lengths[lengths == 0] = 1.0
    padded = np.concatenate([matrix / lengths[:, None], np.zeros((len(matrix),) * 2)], axis=1)
    _, sizes, vectors = np.linalg.svd(np.linalg.qr(padded.T, mode="r"))
    null = vectors[sizes < _DEPENDENT]
    null = np.where(np.abs(null) < _DEPENDENT, 0.0, null) / lengths
    return np.linalg.qr(null.T)[0].T
