"""The integrals of a datum, which are right however coarse the grid is."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from cutfem_kernels.assembly import elements
from cutfem_kernels.jit import Array
from cutfem_kernels.sizes import constant_size

from ...runtime import threads
from ..spaces import batches
from ..spaces.measures import DOMAIN
from ..spaces.quadrature import Batch, Points
from ..spaces.space import Space
from .datum import Datum
from .simplices import Simplices

Values = Callable[[Points], Array]


@dataclass(frozen=True)
class Integrated:
    space: Space
    load: Array
    """(unknowns,): the datum's integral times each basis function."""
    amounts: Array
    """(elements,): its integral over each."""
    sizes: Array
    """(elements,): the integral of 1."""
    lowest: Array
    highest: Array
    """(elements,): of its values."""

    @classmethod
    def of(cls, datum: Datum, rough: Simplices | None, values: Values) -> "Integrated":
        """The `rough` simplices take the place of their elements."""
        space = datum.space
        count = space.element_count
        infinite = np.full(count, np.inf)
        amounts, sizes = np.zeros((2, count))
        found = cls(space, np.zeros(space.size), amounts, sizes, infinite, -infinite)
        degree = DOMAIN.matrix_degree(space.order, 0)  # so a constant's load is that of the mass
        is_smooth = np.ones(count, bool)
        if rough is not None:
            is_smooth[rough.elements] = False
            for points in quadratures(rough):
                found._add(points, values(points))

        def add(part: slice) -> None:
            chosen = part.start + np.flatnonzero(is_smooth[part])
            if len(chosen):
                points = DOMAIN.rule(Batch(space, chosen), degree)
                found._add(points, values(points))

        batches.scatter("data", space.mesh.slabs, space.batch_size, add)
        return found

    def _add(self, points: Points, values: Array) -> None:
        owners, starts = np.asarray(points.batch.elements), points.first[:-1]
        weighted = points.weights * values
        add_load(points, weighted, self.load)
        np.add.at(self.amounts, owners, points.element_sums(weighted))
        np.add.at(self.sizes, owners, points.element_sums(points.weights))
        np.minimum.at(self.lowest, owners, np.minimum.reduceat(values, starts))
        np.maximum.at(self.highest, owners, np.maximum.reduceat(values, starts))


def add_load(points: Points, weighted_values: Array, load: Array) -> None:
    size = constant_size(points.batch.basis_count)
    unknowns = points.batch.unknowns
    elements.add_load(size, points.first, weighted_values, points.values, unknowns, load)


def quadratures(rough: Simplices) -> Iterator[Points]:
    space = rough.datum.space
    degree = (
        DOMAIN.matrix_degree(space.order, 0)
        if space.mesh.is_bulk
        else DOMAIN.data_degree(space.order)
    )
    for span in threads.spans(len(rough), 4 * space.batch_size + 4096):
        yield rough[slice(*span)].quadrature(degree)
