"""The one symmetric matrix of a stationary problem with a bulk, for its condition number."""

import dataclasses
import itertools

import numpy as np

from cutfem_kernels.jit import Array

from ...config.problem import Equation
from ...linalg.blocks import Block, joined
from ...linalg.sparse import Sparse
from .species import SpeciesSystem

_ASYMMETRY = 1e-9


def symmetric_matrix(system: SpeciesSystem, equation: Equation) -> tuple[Sparse, list[Array]]:
    """−∂G/∂c at the initial values, and its null space.

    Each equation is scaled to make it symmetric, as the exchange k·u − l·v needs. The surface's
    unknowns are scaled by √h, which gives their entries the size of the bulk's.
    """
    dynamics = system.dynamics
    state = system.initial_state()
    species = range(len(system.names))
    blocks = [
        block
        for each in dynamics.compartments
        for block in each.force_blocks(-1.0, each.rows.of(state), 0.0, species, True)
    ]
    sizes = [len(u) for u in dynamics.layout.split(state)]
    weights = _weights(joined(blocks, sizes).to_sparse(), system)
    spaces = [each.nodes.space for each, _ in dynamics.homes]
    scales = np.array([1.0 if space.mesh.is_bulk else space.grid.h**0.5 for space in spaces])

    def scaled(block: Block) -> Block:
        factor = weights[block.row] * scales[block.row] * scales[block.column]
        return dataclasses.replace(block, factors=factor * block.factors)

    matrix = joined(list(map(scaled, blocks)), sizes).to_sparse()
    plain = matrix.to_scipy()
    if abs(plain - plain.T).max() > _ASYMMETRY * abs(plain).max():
        raise equation.place.error(
            "κ is for symmetric matrices, and no scaling of these equations gives one. "
            "Remove any velocity, and let each exchange go both ways."
        )
    null_vectors = []
    for pools, shares in dynamics.totals_kept(species, [state], 0.0).rows():
        null_vectors.append(np.zeros(len(state)))
        dynamics.pools.add(np.bincount(pools, shares, dynamics.pools.starts[-1]), null_vectors[-1])
    return matrix, [dynamics.layout.scaled(each, 1 / (weights * scales)) for each in null_vectors]


def _weights(matrix: Sparse, system: SpeciesSystem) -> Array:
    """(species,): those that give each block the size of its mirror image."""
    parts = system.dynamics.layout.parts
    plain = abs(matrix.to_scipy())
    sizes = np.array([[plain[row, column].sum() for column in parts] for row in parts])
    weights = np.zeros(len(parts))
    for first in range(len(parts)):
        weights[first] = weights[first] or 1.0
        for _, i, j in itertools.product(range(len(parts)), repeat=3):
            if weights[i] and not weights[j] and sizes[i, j] and sizes[j, i]:
                weights[j] = weights[i] * sizes[i, j] / sizes[j, i]
    return weights
