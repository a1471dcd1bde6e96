"""Weighted sums of the species that the equations leave open, so that something else must fix them.

These are the mean of a potential, and all that the equations conserve. They are sums over *stocks*:
one species on one connected piece of its region.
"""

from __future__ import annotations

import itertools
from collections.abc import Collection, Iterator, Sequence
from typing import TYPE_CHECKING

import numpy as np

from cutfem_kernels.jit import Array

from ...equations.conservation import conserved_weights, stoichiometry
from ...formulas.graph import Expr
from ...geometry.pieces import label_pieces
from ...runtime.lazy import lazy
from ...stepping.layout import Layout
from .compartment import Compartment, Variable
from .integrated_reactions import EdgeReactions
from .model import Model

if TYPE_CHECKING:
    from scipy.sparse import csr_array

_DENSE_UP_TO = 300  # totals

Total = tuple[Array, Array]
"""Some stocks, and their weights."""


class Totals:
    """Weighted sums over the stocks of some variables. States and loads have only those."""

    def __init__(
        self, variables: Sequence[Variable], totals: Sequence[Total], are_means: bool = False
    ) -> None:
        self._are_means = are_means
        self.variables = variables
        self.rows = list(totals)
        self.starts = _first_stocks(variables)
        self._layout = Layout.of(each.compartment.space.size for each in variables)
        if totals:
            from scipy.sparse import csr_array  # slow to import

            stocks, weights = (np.concatenate(arrays) for arrays in zip(*totals, strict=True))
            starts = np.cumsum([0, *(len(each) for each, _ in totals)])
            self.weights = csr_array((weights, stocks, starts), (len(totals), self.starts[-1]))
            if len(totals) <= _DENSE_UP_TO:
                self.weights = self.weights.toarray()

    def __len__(self) -> int:
        return len(self.rows)

    def variable_of(self, stock: int) -> Variable:
        return self.variables[int(np.searchsorted(self.starts, stock, side="right")) - 1]

    def of_load(self, load: Array) -> Array:
        """(totals,)"""
        return self.weights @ self._sums(load) if self else np.zeros(0)

    def of_state(self, state: Array) -> Array:
        """(totals,): the weighted sums of ∫κ·c."""
        return self.weights @ self._amounts(state) if self else np.zeros(0)

    def shares_of_load(self, load: Array) -> Array:
        """(stocks,): the integral of the load's magnitude over each."""
        return np.abs(self._sums(np.abs(load)))

    def shares_of_state(self, state: Array) -> Array:
        """(stocks,): ∫κ·|c| over each."""
        return np.abs(self._amounts(np.abs(state)))

    def balanced(self, load: Array, shares: Array | None = None) -> Array:
        """With the even sources added that leave none of the totals a source."""
        if not self or not np.isfinite(load).all():
            return load
        areas = self._areas
        gains = self._spread(-self.of_load(load), areas if shares is None else shares)
        return load + self.on_nodes(gains / areas) * self._load_of_one

    def adjust(
        self,
        change: Array,
        amounts: float | Array,
        shape: Array | None = None,
        sizes: Array | None = None,
    ) -> None:
        """Give the totals of a change these amounts, by adding multiples of a `shape` to it.

        By default that is constant. Each stock bears as much as it holds, of these `sizes` too.
        """
        if not self or not np.isfinite(change).all():
            return
        held = np.abs(change) if shape is None else shape
        shares = self.shares_of_state(held if sizes is None else held + np.abs(sizes))
        gains = self._spread(amounts - self.of_state(change), shares)
        shape = np.ones(len(change)) if shape is None else shape
        of_shape = self._amounts(shape)
        change += shape * self.on_nodes(
            np.divide(gains, of_shape, out=0 * gains, where=of_shape > 0)
        )

    def on_nodes(self, of_stocks: Array) -> Array:
        """The state that has one of these values throughout each stock."""
        if len(of_stocks) == len(self.variables):
            return np.repeat(of_stocks, [part.stop - part.start for part in self._layout.parts])
        return of_stocks[self._stocks]

    def _sums(self, load: Array) -> Array:
        return self._by_stock(load * self._of_loads)

    def _amounts(self, state: Array) -> Array:
        """(stocks,): ∫κ·c, or ∫c for the means of potentials, which have no capacity."""
        return self._by_stock(state * self._of_states)

    def _by_stock(self, values: Array) -> Array:
        if self.starts[-1] == len(self.variables):
            return np.add.reduceat(values, [part.start for part in self._layout.parts])
        return np.bincount(self._stocks, values, self.starts[-1])

    @lazy
    def _stocks(self) -> Array:
        """That of each unknown."""
        firsts = zip(self.starts, self.variables, strict=False)
        return np.concatenate([k + each.compartment.space.pieces.labels for k, each in firsts])

    @lazy
    def _areas(self) -> Array:
        return np.concatenate([each.integrals.areas for each in self.variables])

    @lazy
    def _load_of_one(self) -> Array:
        return np.concatenate([each.load_of_one for each in self.variables])

    @lazy
    def _of_loads(self) -> Array | float:
        if not any(each.is_pointwise for each in self.variables):
            return 1.0
        return np.concatenate(
            [each.integrated(np.ones(len(each.load_of_one))) for each in self.variables]
        )

    @lazy
    def _of_states(self) -> Array:
        capacities = [1.0 if self._are_means else each.capacity for each in self.variables]
        pairs = zip(capacities, self.variables, strict=True)
        return np.concatenate([capacity * each.integrals.of_basis for capacity, each in pairs])

    def _spread(self, lacking: Array, shares: Array) -> Array:
        """(stocks,): the least gains, over the `shares`, that make up what the totals lack."""
        if not shares.any():
            return 0 * shares
        shares = shares / shares.max()
        if len(self) <= _DENSE_UP_TO:
            matrix = self.weights * shares
            lengths = np.abs(matrix).max(axis=1) + 1e-290
            matrix /= lengths[:, None]
            # As a sum of the rows, each gain is exact to its own last digits, however small.
            return shares * (
                np.linalg.lstsq(matrix @ matrix.T, lacking / lengths, 1e-14)[0] @ matrix
            )
        from scipy.sparse import diags_array
        from scipy.sparse.linalg import spsolve

        scaled: csr_array = self.weights @ diags_array(shares)
        gram = scaled @ scaled.T
        regular = gram + diags_array(1e-14 * gram.diagonal() + 1e-290)
        return shares * (scaled.T @ spsolve(regular.tocsc(), lacking))


def _first_stocks(variables: Sequence[Variable]) -> list[int]:
    """The first stock of each variable, and then their count."""
    return [0, *itertools.accumulate(each.compartment.space.pieces.count for each in variables)]


def _closed_stocks(model: Model, members: Sequence[int], names: Collection[str]) -> Array:
    """(stocks,): those of these species whose edge lets through the same for any state."""
    return np.concatenate(
        [model.transport[k, k].conserving & (model.names[k] in names) for k in members]
    )


def free_means(model: Model, members: Sequence[int]) -> Totals:
    """Those of the potentials among the members."""
    stocks = np.argwhere(_closed_stocks(model, members, model.equations.potentials))
    variables = [model.variables[k] for k in members]
    return Totals(variables, [(stock, np.ones(1)) for stock in stocks], are_means=True)


def conserved_totals(model: Model, members: Sequence[int], with_rates: bool = True) -> Totals:
    """The sums of the members that neither transport nor any term in the members changes."""
    variables = [model.variables[k] for k in members]
    names = {each.name for each in variables}
    candidates = _closed_stocks(model, members, names - set(model.equations.potentials))
    conditions = [
        (stocks[counts], matrix[counts])
        for stocks, matrix in (_conditions(model, variables) if with_rates else ())
        if (counts := candidates[stocks] & matrix.any(axis=1)).any()
    ]
    links = [(stocks[0], stock) for stocks, _ in conditions for stock in stocks]
    labels, count = label_pieces(np.array(links, np.uint32).reshape(-1, 2), len(candidates))
    by_cluster: list[list[tuple[Array, Array]]] = [[] for _ in range(count)]
    for stocks, matrix in conditions:
        by_cluster[labels[stocks[0]]].append((stocks, matrix))
    totals = []
    for cluster in np.unique(labels[candidates]):
        stocks = np.flatnonzero(labels == cluster)
        columns = [np.zeros((len(stocks), 0))]
        for some, matrix in by_cluster[cluster]:
            columns.append(np.zeros((len(stocks), matrix.shape[1])))
            columns[-1][np.searchsorted(stocks, some)] = matrix
        totals += [
            (stocks[row != 0], row[row != 0]) for row in conserved_weights(np.hstack(columns))
        ]
    return Totals(variables, totals)


def _conditions(model: Model, variables: Sequence[Variable]) -> Iterator[tuple[Array, Array]]:
    """For each piece of each region: the stocks that meet there, and their `stoichiometry`."""
    names = [each.name for each in variables]
    equations = model.equations
    homes = [model.compartments[name] for name in [*model.regions.bulks, *model.regions.contacts]]
    places: list[tuple[Compartment, dict[str, Expr], slice | Array]] = [
        (home, equations.rates_at(home.site), slice(None)) for home in homes
    ]
    if equations.has_edge_reactions:
        for each in (k for k in model.reactions if isinstance(k, EdgeReactions)):
            labels = each.compartment.space.pieces.labels
            touched = np.unique(labels[each.part.points.batch.unknowns])
            places.append((each.compartment, each.given, touched))
    for compartment, all_rates, pieces in places:
        if rates := {k: rate for k, rate in all_rates.items() if k in names}:
            matrix = stoichiometry(list(rates.values()), {*names, *equations.pools_of(names)})
            for stocks in stocks_on(compartment, variables, list(rates)).T[pieces]:
                yield stocks, matrix


def stocks_on(
    compartment: Compartment, variables: Sequence[Variable], names: Sequence[str]
) -> Array:
    """(names, pieces): the stock that each of these species has on each piece of a compartment."""
    pieces = compartment.space.pieces
    first_stocks = dict(
        zip((each.name for each in variables), _first_stocks(variables), strict=False)
    )
    homes = {each.name: each.compartment for each in variables}
    found = []
    for name in names:
        own = np.arange(pieces.count)
        if homes[name] is not compartment:
            assert compartment.contact is not None
            traces = compartment.contact.traces[homes[name].name]
            own[pieces.labels] = homes[name].space.pieces.labels[traces]
        found.append(first_stocks[name] + own)
    return np.array(found)
