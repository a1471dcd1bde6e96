"""The known kernel of a matrix: some vectors, whose parts on each piece are in it separately."""

from collections.abc import Sequence

import numpy as np

from cutfem_kernels.jit import Array

from ..fem.space import Space
from . import krylov


class Kernel:
    def __init__(self, space: Space, vectors: Sequence[Array]) -> None:
        self._space, self._basis = space, list[Array]()
        for vector in vectors:
            rest = self.remove(self.remove(vector / np.abs(vector).max()))
            lengths = np.sqrt(space.by_piece(rest * rest))[space.pieces]
            self._basis.append(np.divide(rest, lengths, out=np.zeros_like(rest), where=lengths > 0))

    def remove(self, x: Array) -> Array:
        """Make x orthogonal to the kernel, in place."""
        for vector in self._basis:
            if len(self._space.mesh.areas) == 1:
                krylov.combine(-krylov.dot(vector, x), vector, 1.0, x)
            else:
                x -= vector * self._space.by_piece(vector * x)[self._space.pieces]
        return x

    def pins(self, diagonal: Array) -> Array:
        """1 at one node for each vector and piece, by complete pivoting after scaling.

        Adding to the matrix's diagonal at these nodes makes it definite.
        """
        pieces, count = self._space.pieces, len(self._space.mesh.areas)
        pins, rest = np.zeros(len(diagonal)), [vector * np.sqrt(diagonal) for vector in self._basis]
        while rest:
            vector, *rest = rest
            largest, nodes = np.zeros(count), np.zeros(count, np.int64)
            np.maximum.at(largest, pieces, np.abs(vector))
            winners = np.flatnonzero(np.abs(vector) == largest[pieces])
            nodes[pieces[winners]] = winners
            pins[nodes[largest > 0]] = 1.0
            pivots = np.where(largest > 0, vector[nodes], np.inf)
            rest = [other - (other[nodes] / pivots)[pieces] * vector for other in rest]
        return pins
