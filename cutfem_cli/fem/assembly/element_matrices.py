"""A term's element matrices."""

import dataclasses

import numpy as np

from cutfem_kernels.assembly import dense, elements
from cutfem_kernels.jit import Array
from cutfem_kernels.sizes import constant_size

from ...runtime import threads
from ..forms.terms import NodalValues, Table, Term
from ..spaces.quadrature import Points

_BLAS_IS_FASTER = 20  # from this many basis functions on


def add_element_matrices(term: Term, points: Points, blocks: Array) -> None:
    """blocks[e, i, j] += the term on element e, for trial function j and test function i."""
    trial, test = (quantity.of_basis(points) for quantity in term.quantities)
    first = points.first
    weights, directions = term.factors(points)
    summed = False
    if directions is not None and directions.ndim == 2:
        test = _along(directions, test, points)
    elif directions is not None:
        trial = _mapped(directions, weights, trial, points)
        weights = np.ones(len(trial.entries))
        summed = trial.by_element

    if trial.by_element and test.by_element:
        # The integrand is constant but for its coefficient, so one point for each element will do.
        if not summed:
            weights = points.element_sums(weights)
        first = np.arange(len(weights) + 1, dtype=np.uint32)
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


def add_slope_matrices(
    term: Term, points: Points, species: int, functions: Array, blocks: Array
) -> None:
    """blocks[e, i, j] += the derivative of the term by a species' value at node j of element e.

    It is that through the coefficient alone, for test function i and the trial function that has
    the coefficients `functions` (elements, n). A term is linear in its coefficient, so column j is
    the term itself, with the coefficient's slope at node j times the basis function there.
    """
    assert isinstance(term.coefficient, NodalValues)
    slopes = term.coefficient.slopes[species]
    basis = points.values
    matrices = np.empty_like(blocks)
    for j, unknowns in enumerate(points.repeated(points.batch.unknowns).T):
        matrices[:] = 0.0
        of_node = dataclasses.replace(term, coefficient=slopes[..., unknowns] * basis[:, j])
        add_element_matrices(of_node, points, matrices)
        blocks[:, :, j] += np.einsum("eik,ek->ei", matrices, functions)


def _along(vectors: Array, table: Table, points: Points) -> Table:
    """The products of vectors (3, points) with a tangential quantity."""
    frames = points.derivatives.frames
    out = np.empty((len(points), 1, points.batch.basis_count))
    squares = np.empty(len(points))
    elements.directional_derivatives(
        points.first,
        frames,
        table.entries,
        points.tangents,
        vectors,
        squares,
        out.reshape(len(points), -1),
    )
    return Table(out, range(1), by_element=False)


def _mapped(tensors: Array, weights: Array, table: Table, points: Points) -> Table:
    """weights·tensors·(a tangential quantity), summed over the points of each row."""
    frames = points.derivatives.frames
    out = np.zeros(table.entries.shape)
    elements.apply_tensors(
        points.first, frames, table.entries, points.tangents, tensors, weights, out
    )
    return Table(out, range(points.tangents), table.by_element)


def _by_point(table: Table, points: Points) -> Table:
    """With a row for each point, and only the components that are used."""
    entries = table.entries[:, table.used]
    if table.by_element:
        entries = points.repeated(entries)
    return Table(np.ascontiguousarray(entries), range(len(table.used)), by_element=False)
