"""The tetrahedra of a bulk that lie at several surfaces, so that each may cut them in turn.

A *margin* is a surface's φ_h at the four vertices of a tetrahedron, signed to be negative in the
bulk and scaled to a largest size of 1. The bulk's part is where all its margins are negative.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cutfem_kernels.geometry import lattice
from cutfem_kernels.jit import Array

from .simplices import clipped

_SAME = 1e-5  # margins that differ by less are those of one facet
_IS_UPPER = np.argmax(lattice.AXES == 1, axis=1) < np.argmax(lattice.AXES == 0, axis=1)
"""(kind,): in the plane, which of a square's two triangles it stands on."""


@dataclass(frozen=True)
class Crowded:
    codes: Array
    """(tetrahedra,): they ascend."""
    margins: Array
    """(tetrahedra, most cuts, 4). Those that a tetrahedron does not need are all −1."""
    first: Array
    """(tetrahedra + 1,): where the simplices of each one's part start."""
    corners: Array
    """(simplices, 4, 4): their barycentric coordinates."""
    shares: Array
    """(simplices,): of the tetrahedron's volume."""

    @classmethod
    def of(cls, codes: Array, cuts: Sequence[tuple[Array, Array]], dimension: int) -> "Crowded":
        """Keep the tetrahedra that have a part. Each cut lists some of them, and their margins."""
        counts = np.bincount(np.concatenate([np.empty(0, int), *(k for k, _ in cuts)]))
        margins = np.full((len(codes), counts.max(initial=1), 4), -1.0)
        taken, has_part = np.zeros(len(codes), int), np.ones(len(codes), bool)
        for elements, values in cuts:
            new, earlier = unit_margins(values), margins[elements]
            has_part[elements[are_same(earlier, -new[:, None]).any(axis=1)]] = False
            is_new = ~are_same(earlier, new[:, None]).any(axis=1)
            elements = elements[is_new]
            margins[elements, taken[elements]] = new[is_new]
            taken[elements] += 1
        candidates = np.flatnonzero(has_part)
        whole = np.broadcast_to(np.eye(4), (len(candidates), 4, 4))
        owners, corners = clipped(whole, margins[candidates])
        owners = candidates[owners]
        shares = np.abs(np.linalg.det(corners))
        counts = np.bincount(owners, minlength=len(codes))
        has_part = in_whole_prisms(counts > 0, codes, dimension)
        kept = has_part[owners]
        first = np.append(0, np.cumsum(counts[has_part]))
        return cls(codes[has_part], margins[has_part], first, corners[kept], shares[kept])

    def __len__(self) -> int:
        return len(self.codes)

    def find(self, codes: Array) -> tuple[Array, Array]:
        """Which of these tetrahedra it has, and their places in it."""
        if not len(self):
            return np.empty((2, 0), int)  # type: ignore[return-value]
        places = np.searchsorted(self.codes, codes)
        (which,) = np.nonzero(self.codes.take(places, mode="clip") == codes)
        return which, places[which]

    def simplices_of(self, places: Array) -> tuple[Array, Array]:
        """The numbers of those in these tetrahedra, and how many each has."""
        counts = np.diff(self.first)[places]
        shifts = self.first[places] - (np.cumsum(counts) - counts)
        return shifts.repeat(counts) + np.arange(counts.sum()), counts

    @property
    def volumes(self) -> Array:
        """(tetrahedra,): as shares."""
        return np.add.reduceat(self.shares, self.first[:-1]) if len(self) else np.empty(0)

    @property
    def passes(self) -> Array:
        """(tetrahedra, 3): whether the part meets the faces opposite the first three vertices."""
        on_faces = (self.corners[:, :, :3] == 0).any(axis=1)
        return np.logical_or.reduceat(on_faces, self.first[:-1]) if len(self) else on_faces


def unit_margins(values: Array) -> Array:
    return values / np.abs(values).max(axis=-1, keepdims=True)


def are_same(margins: Array, others: Array) -> Array:
    """Whether they have the same facet. Of one along a face, only tiny entries say how much."""
    is_tiny = np.abs(margins) + np.abs(others) < _SAME
    own, theirs = (np.where(is_tiny, each, 0.0) for each in (margins, others))
    leading = np.abs(own).argmax(axis=-1)[..., None]
    agree = np.take_along_axis(own * np.sign(theirs), leading, axis=-1)[..., 0] >= 0
    has_both_signs = (margins.max(axis=-1) > _SAME) & (margins.min(axis=-1) < -_SAME)
    return (np.abs(margins - others).max(axis=-1) < _SAME) & (agree | has_both_signs)


def in_whole_prisms(flags: Array, codes: Array, dimension: int) -> Array:
    """In the plane, rounding must not treat the three tetrahedra over a triangle differently."""
    if dimension == 3 or not len(flags):
        return flags
    _, prisms = np.unique(2 * (codes >> 3) + _IS_UPPER[codes & 7], return_inverse=True)
    return (np.bincount(prisms, flags) == 3)[prisms]
