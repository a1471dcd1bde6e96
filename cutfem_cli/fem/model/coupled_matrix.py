"""One matrix for all species: their Jacobian, and its symmetric form for a condition number."""

import dataclasses
import itertools
from collections.abc import Sequence

import numpy as np

from cutfem_kernels.jit import Array

from ...config.specs import SolverSpec
from ...linalg.blocks import Block, joined
from ...linalg.sparse import Sparse
from .model import Model
from .steady import initial_state
from .totals import conserved_totals

_ASYMMETRY = 1e-9  # of the largest entry: less is rounding


def one_matrix(model: Model, blocks: Sequence[Block]) -> Sparse:
    """A species with no block on the diagonal gets zeros there."""
    sizes = [each.compartment.space.size for each in model.variables]
    zeros = [Block(each.number, each.number, each.mass, 0.0) for each in model.variables]
    given = {block.row for block in blocks if block.row == block.column and block.is_whole}
    return joined([*blocks, *(each for each in zeros if each.row not in given)], sizes).to_sparse()


def whole_jacobian(model: Model, state: Array, time: float) -> Sparse:
    """∂G/∂c"""
    species = range(len(model.names))
    return one_matrix(model, model.jacobian(state, time, species, with_rates=True, frozen=False))


def symmetric_matrix(model: Model, spec: SolverSpec) -> tuple[Sparse, list[Array]]:
    """−∂G/∂c at the initial values, and its null space.

    Each equation is scaled to make it symmetric, as the exchange k·u − l·v needs. The surface's
    unknowns are scaled by √h, which gives their entries the size of the bulk's.
    """
    if model.acting_pools:
        raise model.equations.pools[model.acting_pools[0]].formula.place.error(
            "κ is for sparse matrices, and a mean or an integral makes this one dense. Put a "
            "number in its place."
        )
    species = range(len(model.names))
    blocks = model.jacobian(initial_state(model, spec), 0.0, species, with_rates=True, frozen=False)
    spaces = [each.compartment.space for each in model.variables]
    sizes = [space.size for space in spaces]
    weights = _weights(joined(blocks, sizes).to_sparse(), model.layout.parts)
    scales = np.array([1.0 if space.mesh.is_bulk else space.grid.h**0.5 for space in spaces])

    def scaled(block: Block) -> Block:
        factor = -weights[block.row] * scales[block.row] * scales[block.column]
        return dataclasses.replace(block, factors=factor * block.factors)

    matrix = joined(list(map(scaled, blocks)), sizes).to_sparse()
    plain = matrix.to_scipy()
    if abs(plain - plain.T).max() > _ASYMMETRY * abs(plain).max():
        raise model.equations.equation.place.error(
            "κ is for symmetric matrices, and no scaling of these equations gives one. "
            "Remove any velocity, let each exchange go both ways, and keep the stabilization "
            "symmetric."
        )
    totals = conserved_totals(model, species)
    constants = [totals.on_nodes(np.bincount(*row, totals.starts[-1])) for row in totals.rows]
    return matrix, [model.layout.scaled(each, 1 / (weights * scales)) for each in constants]


def _weights(matrix: Sparse, parts: Sequence[slice]) -> Array:
    """(species,): those that give each block the size of its mirror image."""
    plain = abs(matrix.to_scipy())
    sizes = np.array([[plain[row, column].sum() for column in parts] for row in parts])
    weights = np.zeros(len(parts))
    for first in range(len(parts)):
        weights[first] = weights[first] or 1.0
        for _, i, j in itertools.product(range(len(parts)), repeat=3):
            if weights[i] and not weights[j] and sizes[i, j] and sizes[j, i]:
                weights[j] = weights[i] * sizes[i, j] / sizes[j, i]
    return weights
