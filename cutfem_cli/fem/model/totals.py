"""Weighted sums of the species that the equations leave open, so that something else must fix them.

These are the mean of a potential, and for a steady state all that the equations conserve. They are
sums over *pools*: one species on one connected piece of its region.
"""

from __future__ import annotations

import functools
import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from cutfem_kernels.jit import Array

from ...geometry.pieces import label_pieces
from ...stepping.layout import Layout
from ..assembly.integrals import Integrals

if TYPE_CHECKING:
    from scipy.sparse import csr_array

_DEPENDENT = 1e-12  # a singular value, of rows that have the length 1
_DENSE_UP_TO = 300  # totals


@dataclass(frozen=True)
class Pools:
    layout: Layout
    integrals: Sequence[Integrals]
    """For each species."""
    capacities: Sequence[Array]
    """What each species counts with in an amount: (nodes,) or (1,)."""

    @functools.cached_property
    def starts(self) -> list[int]:
        """The first pool of each species, and then their count."""
        return [0, *itertools.accumulate(each.space.pieces.count for each in self.integrals)]

    @property
    def species(self) -> Array:
        """(pools,)"""
        return np.repeat(np.arange(len(self.integrals)), np.diff(self.starts))

    @property
    def sizes(self) -> Array:
        """(pools,): their areas or volumes."""
        return np.concatenate([each.areas for each in self.integrals])

    def only(self, members: Sequence[int]) -> Pools:
        integrals = [self.integrals[k] for k in members]
        return Pools(self.layout.only(members), integrals, [self.capacities[k] for k in members])

    def sums(self, load: Array) -> Array:
        parts = zip(self.integrals, self.layout.split(load), strict=True)
        return np.concatenate([each.space.pieces.sums(part) for each, part in parts])

    def amounts(self, state: Array) -> Array:
        """(pools,): ∫κ·c"""
        parts = zip(self.integrals, self.capacities, self.layout.split(state), strict=True)
        return np.concatenate(
            [each.space.pieces.sums(each.of_basis * k * u) for each, k, u in parts]
        )

    @functools.cached_property
    def amounts_of_one(self) -> Array:
        return self.amounts(np.ones(self.layout.parts[-1].stop))

    def add(self, constants: Array, vector: Array, as_load: bool = False) -> None:
        """Add one constant on each pool to a state, or its load vector to a load."""
        spans = itertools.pairwise(self.starts)
        for each, part, span in zip(self.integrals, self.layout.split(vector), spans, strict=True):
            own = constants[slice(*span)]
            if own.any():
                part += each.load_of_constants(own) if as_load else each.space.pieces.spread(own)


@dataclass(frozen=True)
class Sample:
    """What the Jacobian of some rates says about the sums of pools whose rates cancel."""

    pools: Array
    """(rows, pieces)"""
    conditions: Sequence[Array]
    """For each piece (rows, any): the weights of such a sum are orthogonal to the columns."""

    @classmethod
    def of(cls, jacobian: Array, pieces: Array | None, pools: Array) -> Sample:
        """It is (rows, any, places). The places lie on these `pieces`, or one stands for all."""
        count = pools.shape[1]
        if pieces is None or count == 1:
            return cls(pools, [_few_columns(jacobian)] * count)
        order = np.argsort(pieces, kind="stable")
        places = np.split(order, np.searchsorted(pieces[order], np.arange(1, count)))
        return cls(pools, [_few_columns(jacobian[:, :, each]) for each in places])


def _few_columns(jacobian: Array) -> Array:
    """With the same span, whatever the scale of each column."""
    matrix = jacobian.reshape(len(jacobian), -1)
    matrix = matrix / np.maximum(np.abs(matrix).max(axis=0), 1e-300)
    return np.transpose(np.linalg.qr(matrix.T, mode="r"))


@dataclass(frozen=True)
class Totals:
    pools: Pools
    weights: csr_array | None
    """(totals, pools), with orthonormal rows. None if there is no total."""

    @classmethod
    def of(cls, pools: Pools, sums: Sequence[tuple[Array, Array]]) -> Totals:
        """Each sum is some pools, and their weights."""
        if not sums:
            return cls(pools, None)
        from scipy.sparse import csr_array  # slow to import

        members, weights = (np.concatenate(arrays) for arrays in zip(*sums, strict=True))
        starts = np.cumsum([0, *(len(each) for each, _ in sums)])
        return cls(pools, csr_array((weights, members, starts), (len(sums), pools.starts[-1])))

    @classmethod
    def of_each(cls, pools: Pools, wanted: Array) -> Totals:
        """Of these pools by themselves."""
        return cls.of(pools, [(pool, np.ones(1)) for pool in np.argwhere(wanted)])

    @classmethod
    def kept_by(cls, pools: Pools, samples: Sequence[Sample], candidates: Array) -> Totals:
        """Those of the pools that are `candidates` that meet the conditions of all samples."""
        conditions = []
        for sample in samples:
            for members, matrix in zip(sample.pools.T, sample.conditions, strict=True):
                counts = candidates[members] & matrix.any(axis=1)
                if counts.any():
                    conditions.append((members[counts], matrix[counts]))
        links = [(members[0], pool) for members, _ in conditions for pool in members]
        labels, count = label_pieces(np.array(links, np.uint32).reshape(-1, 2), len(candidates))
        by_cluster: list[list[tuple[Array, Array]]] = [[] for _ in range(count)]
        for members, matrix in conditions:
            by_cluster[labels[members[0]]].append((members, matrix))

        sums = []
        for cluster in np.unique(labels[candidates]):
            members = np.flatnonzero(labels == cluster)
            columns = [np.zeros((len(members), 1))]
            for some, matrix in by_cluster[cluster]:
                columns.append(np.zeros((len(members), matrix.shape[1])))
                columns[-1][np.searchsorted(members, some)] = matrix
            sums += [(members, row) for row in _left_null_space(np.hstack(columns))]
        return cls.of(pools, sums)

    def __len__(self) -> int:
        return 0 if self.weights is None else self.weights.shape[0]

    def rows(self) -> list[tuple[Array, Array]]:
        """As `of` takes them."""
        if self.weights is None:
            return []
        cuts = self.weights.indptr[1:-1]
        arrays = np.split(self.weights.indices, cuts), np.split(self.weights.data, cuts)
        return list(zip(*arrays, strict=True))

    def joined(self, other: Totals) -> Totals:
        """With those of other species."""
        return Totals.of(self.pools, self.rows() + other.rows())

    def among(self, species: Sequence[int]) -> Totals:
        """Those that have only these species, for their states."""
        kept = np.isin(self.pools.species, species)
        numbers = np.cumsum(kept) - 1
        sums = [(numbers[pools], weights) for pools, weights in self.rows() if kept[pools].all()]
        return Totals.of(self.pools.only(species), sums)

    def of_load(self, load: Array) -> Array:
        """(totals,)"""
        return np.zeros(0) if self.weights is None else self.weights @ self.pools.sums(load)

    def balanced(self, load: Array) -> Array:
        """With the even sources added that leave none of the totals a source."""
        if self.weights is None:
            return load
        load = load.copy()
        excess = self.weights.T @ self.of_load(load)
        self.pools.add(-excess / self.pools.sizes, load, as_load=True)
        return load

    def adjust(self, state: Array, amounts: float | Array) -> None:
        """Add constants that give the totals these amounts. Each pool bears as much as it holds."""
        if self.weights is None or not np.isfinite(state).all():
            return
        pools = self.pools
        shares = pools.amounts(np.abs(state))
        if not shares.any():
            return
        shares = shares / shares.max() + 1e-14 * (pools.amounts_of_one > 0)
        lacking = amounts - self.weights @ pools.amounts(state)
        gains = shares * (
            self.weights.T @ _solve(self.weights.multiply(shares) @ self.weights.T, lacking)
        )
        pools.add(gains / np.maximum(pools.amounts_of_one, 1e-300), state)


def _solve(gram: csr_array, b: Array) -> Array:
    """The matrix is positive semidefinite."""
    scales = np.maximum(gram.diagonal(), 1e-290) ** -0.5
    if len(b) <= _DENSE_UP_TO:
        scaled = gram.toarray() * scales * scales[:, None]
        return scales * np.linalg.lstsq(scaled, scales * b, rcond=1e-15)[0]
    from scipy.sparse import diags_array
    from scipy.sparse.linalg import spsolve

    return spsolve((gram + diags_array(1e-14 / scales**2)).tocsc(), b)


def _left_null_space(matrix: Array) -> Array:
    """Orthonormal rows y with y·matrix = 0. The rows of the matrix may have any scale."""
    lengths = np.linalg.norm(matrix, axis=1)
    lengths[lengths == 0] = 1.0
    padded = np.concatenate([matrix / lengths[:, None], np.zeros((len(matrix),) * 2)], axis=1)
    _, sizes, vectors = np.linalg.svd(np.linalg.qr(padded.T, mode="r"))
    null = vectors[sizes < _DEPENDENT]
    null = np.where(np.abs(null) < _DEPENDENT, 0.0, null) / lengths
    return np.linalg.qr(null.T)[0].T
