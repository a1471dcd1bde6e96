"""The background grid, and the slabs that threads share it by."""

import itertools
import math
from dataclasses import dataclass

import numpy as np

from cutfem_kernels import lattice
from cutfem_kernels.jit import Array

from ..config.problem import Box
from ..runtime.threads import Span


@dataclass(frozen=True)
class Grid:
    """Cubes of side `spacing`; node (i, j, k) lies at origin + spacing·(i, j, k)."""

    origin: tuple[float, ...]
    spacing: float
    shape: tuple[int, ...]

    @classmethod
    def covering(cls, box: Box, cells: int | None = None, spacing: float | None = None) -> "Grid":
        """A side that is no whole number of cells grows at its upper end."""
        lengths = [high - low for low, high in box]
        spacing = spacing or max(lengths) / (cells or 1)
        shape = (math.ceil(min(length / spacing, 1e18) * (1 - 1e-9)) for length in lengths)
        return cls(tuple(low for low, _ in box), spacing, tuple(max(n, 1) for n in shape))

    @property
    def cells(self) -> int:
        return max(self.shape)

    @property
    def h(self) -> float:
        """The paper's h: a tetrahedron's diameter."""
        return math.sqrt(3) * self.spacing

    @property
    def box(self) -> Box:
        return tuple(
            (low, low + n * self.spacing) for low, n in zip(self.origin, self.shape, strict=True)
        )

    def refined(self, factor: int) -> "Grid":
        return Grid(self.origin, self.spacing / factor, tuple(n * factor for n in self.shape))

    def behind(self, delta: float) -> "Grid":
        """The grid in which a surface lies `delta` cell diagonals further on, for 0 ≤ δ ≤ 1."""
        origin = tuple(low - delta * self.spacing for low in self.origin)
        return Grid(origin, self.spacing, tuple(n + 1 for n in self.shape))

    def points(self, nodes: Array) -> Array:
        """Where the lattice coordinates (3, n) lie."""
        points = nodes * self.spacing
        points += np.array(self.origin)[:, None]
        return points


def slabs(keys: Array, thickness: int, size: int) -> list[Span]:
    """Split sorted keys at planes of constant x, into ranges of at least `size` keys.

    Each is at least `thickness` planes thick, so two even or two odd slabs are never that close.
    """
    shift, ends = 2 * lattice.BITS, [0]
    while ends[-1] + size < len(keys):
        plane = max(
            (int(keys[ends[-1]]) >> shift) + thickness, (int(keys[ends[-1] + size]) >> shift) + 1
        )
        ends.append(int(np.searchsorted(keys, plane << shift)))
    if ends[-1] < len(keys):
        ends.append(len(keys))
    return list(itertools.pairwise(ends))


def distinct(keys: Array) -> Array:
    """`np.unique`, many times faster on integers. Sorts `keys` in place."""
    keys.sort()
    return np.compress(np.concatenate([[True], keys[1:] != keys[:-1]])[: len(keys)], keys)


def joined(parts: list[Array]) -> Array:
    """The union of sorted arrays that overlap only where one ends and the next begins."""
    parts = [part for part in parts if len(part)]
    for k in range(len(parts) - 1):
        overlap = np.searchsorted(parts[k], parts[k + 1][0])
        if overlap < len(parts[k]):
            parts[k + 1] = distinct(np.concatenate([parts[k][overlap:], parts[k + 1]]))
            parts[k] = parts[k][:overlap]
    return np.concatenate(parts)


def locate(keys: Array, corners: Array, kinds: Array, offsets: Array, out: Array) -> None:
    """out[e, i] = the place in `keys` of corners[e] + offsets[kinds[e], i]; corners ascend."""
    different, slots = np.unique(offsets, return_inverse=True)
    cursors = np.empty(len(different), np.int64)
    lattice.locate(keys, corners, kinds, different, slots.reshape(offsets.shape), cursors, out)
