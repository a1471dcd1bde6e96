"""Connected pieces: of a mesh, and of the unknowns on it."""

from dataclasses import dataclass

import numpy as np

from cutfem_kernels.geometry import pieces
from cutfem_kernels.jit import Array

from ..runtime import threads


def label_pieces(elements: Array, nodes: int, pairs: Array | None = None) -> tuple[Array, int]:
    """The connected piece of each node, and the number of pieces. The array is read-only.

    The `pairs` of nodes are connected too.
    """
    labels = np.arange(nodes, dtype=np.uint32)
    for start, stop in threads.spans(len(elements), 4_000_000):
        pieces.join(elements[start:stop], labels)
    if pairs is not None:
        pieces.join(pairs, labels)
    count = pieces.label(labels)
    return (np.broadcast_to(np.uint32(0), nodes) if count == 1 else labels), count


@dataclass(frozen=True)
class Pieces:
    """A division of the entries of a vector into pieces."""

    labels: Array
    """The piece of each entry."""
    count: int

    def sums(self, vector: Array) -> Array:
        """(pieces,): the sum of the vector's entries in each."""
        if self.count == 1:
            return np.array([vector.sum()])
        return np.bincount(self.labels, vector, self.count)

    def spread(self, values: Array) -> Array:
        """The read-only vector that has one of these values throughout each piece."""
        if self.count == 1:
            return np.broadcast_to(values, self.labels.shape)
        return values[self.labels]
