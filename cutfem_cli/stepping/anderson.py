"""Anderson mixing, which speeds up a fixed-point iteration."""

import numpy as np

from cutfem_kernels.jit import Array

_MEMORY = 8  # earlier iterates


class Anderson:
    """Combines the last iterates so that their combined change is least."""

    def __init__(self) -> None:
        self._values: list[Array] = []
        self._changes: list[Array] = []

    def next(self, value: Array, change: Array) -> Array:
        """The iterate to go on from, after the iteration has moved by `change` to `value`."""
        self._values = [*self._values[-_MEMORY:], value]
        self._changes = [*self._changes[-_MEMORY:], change]
        if len(self._values) == 1:
            return value
        # Least squares by the normal equations. einsum gives the same bits on any threads.
        differences = np.array(self._changes[:-1]) - self._changes[-1]
        lengths = np.sqrt(np.einsum("ij,ij->i", differences, differences)) + 1e-300
        gram = np.einsum("ik,jk->ij", differences, differences) / np.outer(lengths, lengths)
        right = -np.einsum("ik,k->i", differences, self._changes[-1]) / lengths
        if not np.isfinite(gram).all():
            return value
        weights = np.linalg.lstsq(gram, right, rcond=1e-12)[0] / lengths
        earlier = zip(weights, self._values[:-1], strict=True)
        return value + sum(weight * (other - value) for weight, other in earlier)
