"""The function of V_h that stands for a datum: it has the datum's amount, and stays in its range.

It is the L² projection, with the mass matrix of the time steps. That rings beside a jump, so each
node is then brought into the range that the datum has around it, and what this takes away is
given to the nodes nearby. So where the datum is zero, the function is exactly zero.
"""

import numpy as np

from cutfem_kernels.geometry import lattice
from cutfem_kernels.jit import Array

from ...config.specs import SolverSpec
from ...linalg.null_space import NullSpace
from ...linalg.shared_rows import SharedRows
from ...linalg.solver import LinearSolver
from ...linalg.sparse import Sparse
from ...linalg.system import Positions, System
from ..spaces.space import Space
from .integration import Integrated
from .simplices import Simplices

_TOLERANCE = 1e-4  # of the first guess's residual
_FIRST_BLOCK = 2  # cells


def projection(
    found: Integrated,
    rough: Simplices | None,
    mass: Sparse | SharedRows,
    at_nodes: Array,
    is_bounded: bool = True,
) -> Array:
    """Of a datum with these integrals, and these values at the nodes."""
    space = found.space
    guess = at_nodes if rough is None else _with_local_means(space, at_nodes, found, rough)
    u = guess + solve_with_mass(space, mass, found.load - mass @ guess, _TOLERANCE)
    lowest = _around(np.minimum, space, found.lowest, at_nodes)
    highest = _around(np.maximum, space, found.highest, at_nodes)
    if is_bounded:
        u = np.clip(u, lowest, highest)
    else:
        lowest, highest = np.minimum(lowest, u), np.maximum(highest, u)
    lacking = found.load - mass @ u
    return _with_amount(space, u, lacking, mass @ np.ones(space.size), lowest, highest)


def _around(combine: np.ufunc, space: Space, of_elements: Array, start: Array) -> Array:
    """(unknowns,): the values of the elements that have each, combined."""
    found = start.copy()
    for unknowns in space.unknowns.elements.unknowns.T:
        combine.at(found, unknowns, of_elements)
    return found


def _with_local_means(space: Space, at_nodes: Array, found: Integrated, rough: Simplices) -> Array:
    """A node that happens to lie on a narrow peak would be far off."""
    amounts, sizes = (
        _around(np.add, space, each, 0 * at_nodes) for each in (found.amounts, found.sizes)
    )
    is_rough = np.zeros(space.size, bool)
    is_rough[space.unknowns.elements.unknowns[rough.elements]] = True
    return np.divide(amounts, sizes, out=at_nodes.copy(), where=is_rough & (sizes > 0))


def solve_with_mass(
    space: Space, mass: Sparse | SharedRows, load: Array, tolerance: float
) -> Array:
    mesh = space.mesh
    positions = Positions(space.unknowns.keys, space.order, 1 + mesh.is_bulk, space.in_sheets)
    system = System(mass, positions, NullSpace(space.pieces, []))
    has_volume_term = mesh.may_have_specks or (mesh.is_bulk and space.grid.dimension == 3)
    is_well_conditioned = space.order <= (2 if has_volume_term else 1)
    spec = SolverSpec("jacobi" if is_well_conditioned else "auto")
    return LinearSolver(system, spec).solve(load, tolerance)[0]


def _with_amount(
    space: Space, u: Array, lacking: Array, weights: Array, lowest: Array, highest: Array
) -> Array:
    """Add the amounts that the nodes are `lacking`, within their bounds and as near as can be.

    The nodes of a block share what it lacks. What they have no room for goes on to a larger block.
    `weights` are the integrals of the basis functions.
    """
    nodes = np.flatnonzero((lacking != 0) | (lowest < highest))
    places = lattice.unpack(space.unknowns.keys[nodes]) // (space.order * _FIRST_BLOCK)
    pieces = space.pieces.labels[nodes].astype(np.int64)
    values, lacking, weights = u[nodes], lacking[nodes], np.maximum(weights[nodes], 0.0)
    lowest, highest = lowest[nodes], highest[nodes]
    blocks = np.arange(len(nodes))
    while len(nodes):
        cubes = np.unique(lattice.STEPS @ places, return_inverse=True)[1]
        _, members, merged = np.unique(
            cubes * space.pieces.count + pieces, return_index=True, return_inverse=True
        )
        blocks, lacking = merged[blocks], np.bincount(merged, lacking)
        room = np.where(lacking[blocks] > 0, highest, lowest) - values
        room *= weights > 0
        rooms = np.bincount(blocks, weights * room)
        shares = np.divide(lacking, rooms, out=0 * rooms, where=rooms != 0).clip(0.0, 1.0)
        values += shares[blocks] * room
        lacking = np.where((shares > 0) & (shares < 1), 0.0, lacking - shares * rooms)
        if not places.any() or not lacking.any():
            break
        places, pieces = places[:, members] // 2, pieces[members]
    u[nodes] = values
    return u
