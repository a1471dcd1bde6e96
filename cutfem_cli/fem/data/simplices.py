"""The triangles of some elements, or in a bulk their tetrahedra, split to follow a datum."""

import dataclasses
import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cutfem_kernels.jit import Array

from ..spaces.quadrature import Batch, Points
from ..spaces.rules import tetrahedron_rule, triangle_rule
from .datum import Datum

_ON_THE_CUT = 1e-9  # of a function's range: a corner this close to its zero needs no cut


@dataclass(frozen=True)
class Simplices:
    """All arrays have a row for each simplex."""

    datum: Datum
    elements: Array
    triangles: Array
    """Those of a mesh that they lie on, and otherwise zeros."""
    sizes: Array
    """Their areas or volumes, before Θ_h."""
    corners: Array
    """(simplices, corners, 4): barycentric coordinates in the element."""
    inputs: Array
    """(simplices, corners, 3 + fields): the datum's, at the corners."""

    @classmethod
    def of(cls, datum: Datum, elements: Array) -> "Simplices":
        """The whole parts of the domain in these elements."""
        count = 4 if datum.space.mesh.is_bulk else 3
        rule = Batch(datum.space, elements).corner_rule()
        owners = np.repeat(elements, np.diff(rule.first) // count)
        triangles = 0 * owners if rule.triangles is None else rule.triangles[::count]
        corners = rule.barycentric.reshape(-1, count, 4)
        no_inputs = np.empty((0, count, 3 + len(datum.fields)))
        bare = cls(datum, owners, triangles, rule.weights[::count], corners, no_inputs)
        return dataclasses.replace(bare, inputs=bare.inputs_at(corners))

    @classmethod
    def joined(cls, parts: Sequence["Simplices"]) -> "Simplices":
        arrays = zip(*(each._arrays for each in parts), strict=True)
        return cls(parts[0].datum, *map(np.concatenate, arrays))

    @property
    def _arrays(self) -> list[Array]:
        return [self.elements, self.triangles, self.sizes, self.corners, self.inputs]

    def __len__(self) -> int:
        return len(self.elements)

    def __getitem__(self, chosen: Array | slice) -> "Simplices":
        if isinstance(chosen, slice):
            return Simplices(self.datum, *(each[chosen] for each in self._arrays))
        return Simplices(self.datum, *(each.compress(chosen, axis=0) for each in self._arrays))

    def boxes(self, margin: float = 0.0) -> tuple[Array, Array]:
        """Their lowest and highest inputs (3 + fields, simplices), widened by a share of each."""
        at_corners = np.ascontiguousarray(self.inputs.transpose(1, 2, 0))
        lower, upper = at_corners.min(axis=0), at_corners.max(axis=0)
        widening = margin * (upper - lower)
        widening[:3] = widening[:3].max(axis=0)
        return lower - widening, upper + widening

    def inputs_at(self, barycentric: Array) -> Array:
        """(simplices, n, 3 + fields), for points (simplices, n, 4)."""
        shape = barycentric.shape[:2]
        if not len(self):
            return np.empty((*shape, self.inputs.shape[-1]))
        return self.datum.inputs(self.points(barycentric)).T.reshape(*shape, -1)

    def quadrature(self, degree: int) -> Points:
        """Each simplex is a member of the points' batch by itself."""
        rule = (tetrahedron_rule if self.datum.space.mesh.is_bulk else triangle_rule)(degree)
        return self.points(rule[:, :-1] @ self.corners, self.sizes[:, None] * rule[:, -1])

    def points(self, barycentric: Array, weights: Array | None = None) -> Points:
        """At coordinates (simplices, n, 4) in their elements."""
        weights = np.ones(barycentric.shape[:2]) if weights is None else weights
        count = weights.shape[1]
        return Batch(self.datum.space, self.elements).placed(
            np.arange(len(self) + 1, dtype=np.uint32) * np.uint32(count),
            np.ascontiguousarray(barycentric).reshape(-1, 4),
            weights.ravel(),
            np.repeat(self.triangles, count),
        )

    def bisected(self) -> "Simplices":
        """Each is halved at its longest edge."""
        ends = self._edges
        sides = self.inputs[:, ends[:, 0], :3] - self.inputs[:, ends[:, 1], :3]
        longest = np.einsum("sec,sec->se", sides, sides).argmax(axis=1)
        return self._split(ends[longest], np.full(len(self), 0.5))

    def cut(self, values: Array) -> "Simplices":
        """Along the zero of the linear function with these values (simplices, corners)."""
        values = np.where(np.abs(values) > _ON_THE_CUT * np.ptp(values, axis=1)[:, None], values, 0)
        done, rest = [], self
        while len(rest):
            crossed = (values.min(axis=1) < 0) & (values.max(axis=1) > 0)
            done.append(rest[~crossed])
            values = values[crossed]
            rows = np.arange(len(values))
            ends = np.stack([values.argmin(axis=1), values.argmax(axis=1)], axis=1)
            low, high = values[rows[:, None], ends].T
            rest = rest[crossed]._split(ends, low / (low - high))
            values = _halves(values, ends, 0.0)
        return Simplices.joined([*done, rest])

    @property
    def _edges(self) -> Array:
        return np.array(list(itertools.combinations(range(self.corners.shape[1]), 2)))

    def _split(self, ends: Array, shares: Array) -> "Simplices":
        """At these shares of the way along the edges between the corners `ends` (simplices, 2)."""
        rows = np.arange(len(self))
        start, stop = self.corners[rows, ends[:, 0]], self.corners[rows, ends[:, 1]]
        middles = start + shares[:, None] * (stop - start)
        return Simplices(
            self.datum,
            np.tile(self.elements, 2),
            np.tile(self.triangles, 2),
            np.concatenate([(1 - shares) * self.sizes, shares * self.sizes]),
            _halves(self.corners, ends, middles),
            _halves(self.inputs, ends, self.inputs_at(middles[:, None])[:, 0]),
        )


def _halves(at_corners: Array, ends: Array, at_middles: Array | float) -> Array:
    """A table twice: with the middles in place of the first ends, and then of the second ones."""
    both = np.stack([at_corners, at_corners])
    for half, replaced in zip(both, ends.T, strict=True):
        half[np.arange(len(ends)), replaced] = at_middles
    return both.reshape(-1, *at_corners.shape[1:])
