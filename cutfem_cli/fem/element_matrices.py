"""A term's element matrices."""

import numpy as np

from cutfem_kernels import dense, elements
from cutfem_kernels.jit import Array
from cutfem_kernels.sizes import constant_size

from ..runtime import threads
from .quadrature import Points
from .terms import Table, Term

_BLAS_IS_FASTER = 20  # from this many basis functions on


def add_element_matrices(term: Term, points: Points, blocks: Array) -> None:
    """blocks[e, i, j] += the term on element e, for trial function j and test function i."""
    trial, test = (quantity.of_basis(points) for quantity in term.quantities)
    first = points.first
    weights = term.weights(points)
    if trial.by_element and test.by_element:
        # The integrand is constant but for its coefficient, so one point for each element will do.
        sums = np.empty(len(points.batch))
        elements.element_sums(first, weights, sums)
        first = np.arange(len(sums) + 1, dtype=np.uint32)
        weights = sums
    elif trial.used != test.used or trial.by_element != test.by_element:  # a value with a slope
        trial = _by_point(trial, points)
        test = _by_point(test, points)
    if trial.used != test.used:
        raise ValueError("the two quantities of a term must have the same components")

    basis_count = points.batch.basis_count
    products = first, weights, test.entries, trial.entries, test.used.start, test.used.stop
    if basis_count < _BLAS_IS_FASTER:
        elements.add_products(constant_size(basis_count), *products, blocks)
    else:
        work = np.empty((2, 3 * int(np.diff(first).max()), basis_count))
        with threads.serial_blas:
            dense.add_products(*products, work, blocks)


def _by_point(table: Table, points: Points) -> Table:
    """With a row for each point, and only the components that are used."""
    entries = table.entries[:, table.used]
    if table.by_element:
        entries = points.repeated(entries)
    return Table(np.ascontiguousarray(entries), range(len(table.used)), by_element=False)
