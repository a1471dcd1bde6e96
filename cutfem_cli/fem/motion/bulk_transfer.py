"""Carry the functions of a bulk from the volume before a step to the one after it.

They stay where they are, and are continued linearly to the nodes that join. What the surface has
swept up meanwhile becomes a density on it, which is negative where the volume has grown. The next
implicit stage takes that density as a load, and so hands it back to the bulk.
"""

import numpy as np

from cutfem_kernels.geometry import lattice
from cutfem_kernels.jit import Array

from ...geometry.bulk import NEIGHBOUR_OFFSETS
from ...geometry.keys import places_in
from ...geometry.pieces import Pieces, label_pieces
from ..spaces.space import Space


class BulkTransfer:
    def __init__(self, before: Space, after: Space) -> None:
        keys = after.unknowns.keys
        places, is_known = _found(before.unknowns.keys, keys)
        self._size = after.size
        self._targets = np.flatnonzero(is_known)
        self._sources = places[self._targets].astype(np.intp)
        self.before, self.after = _joined(before.pieces, after.pieces, self._sources, self._targets)
        """The unknowns, by pieces that count as one if they overlap or meet in the step."""

        in_plane = (NEIGHBOUR_OFFSETS & lattice.MASK) == 0
        is_a_step = (NEIGHBOUR_OFFSETS != 0) & (in_plane | (after.grid.dimension == 3))
        self._layers = []
        while layer := _next_layer(keys, is_known, NEIGHBOUR_OFFSETS[is_a_step]):
            self._layers.append(layer)
            is_known[layer[0]] = True

    @property
    def lost(self) -> Array:
        """(unknowns before,): those of the pieces that vanish."""
        lasts = np.bincount(self.after.labels, minlength=self.after.count) > 0
        return ~self.before.spread(lasts)

    def __call__(self, u: Array) -> Array:
        """On a new piece it is 0."""
        found = np.zeros(self._size)
        found[self._targets] = u[self._sources]
        for nodes, columns, weights in self._layers:
            found[nodes] = (weights * found[columns]).sum(axis=1)
        return found


def _found(keys: Array, wanted: Array) -> tuple[Array, Array]:
    """Their places, and whether they are there."""
    places = places_in(keys, wanted.ravel()).clip(max=len(keys) - 1).reshape(wanted.shape)
    return places, keys.take(places) == wanted


def _joined(before: Pieces, after: Pieces, sources: Array, targets: Array) -> tuple[Pieces, Pieces]:
    if before.count == after.count == 1 and len(sources):
        return before, after
    pairs = np.unique(before.labels[sources].astype(np.int64) << 32 | after.labels[targets])
    links = np.stack([pairs >> 32, before.count + (pairs & 0xFFFFFFFF)], axis=1).astype(np.uint32)
    labels, count = label_pieces(links, before.count + after.count)
    return Pieces(labels[before.labels], count), Pieces(labels[before.count + after.labels], count)


def _next_layer(keys: Array, is_known: Array, steps: Array) -> tuple[Array, Array, Array] | None:
    """The nodes beside known ones, and for each the columns and weights that give its value.

    That is the mean over all lines of two known nodes that lead to it, or else over its neighbours.
    """
    nodes = np.flatnonzero(~is_known)
    (near, has_near), (far, has_far) = (
        _found(keys, keys[nodes] + count * steps[:, None]) for count in (1, 2)
    )
    has_near &= is_known[near]
    has_far &= has_near & is_known[far]
    reached = has_near.any(axis=0)
    if not reached.any():
        return None
    used = np.where(has_far.any(axis=0), has_far, has_near)
    weights = np.vstack([used * (1.0 + has_far), -1.0 * has_far]) / np.maximum(used.sum(axis=0), 1)
    return nodes[reached], np.vstack([near, far]).T[reached], weights.T[reached]
