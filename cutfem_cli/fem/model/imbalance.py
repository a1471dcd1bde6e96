"""Whether the sources of a total balance, where only they can change it."""

import numpy as np

from cutfem_kernels.jit import Array

from ...config.problem import Equation
from ...geometry.grid import round_radius
from ...runtime.errors import ComputationError, percent
from .dynamics import Dynamics
from .totals import Totals

_FAR_FROM_BALANCE = 0.02, 0.05  # of the sources, on fine grids and on coarse ones
_NOTICEABLE = 0.005


def mean_warnings(dynamics: Dynamics, equation: Equation, state: Array, time: float) -> list[str]:
    """Say where the sources of a potential do not balance."""
    totals = dynamics.free_means
    unbalanced = _imbalances(dynamics, totals, state, time) > _discretization_errors(totals)
    species = {totals.pools.species[totals.rows()[k][0][0]] for k in np.flatnonzero(unbalanced)}
    return [
        f"only the gradient of {name} matters, so its rate must have zero mean, and that mean "
        "was removed."
        for k, (name, each) in enumerate(equation.species.items())
        if k in species and not each.exact
    ]


def check_sources(
    dynamics: Dynamics, equation: Equation, conserved: Totals, state: Array
) -> list[str]:
    """A conserved total is steady if they balance. Nearly so is accepted, with a warning."""
    imbalances = _imbalances(dynamics, conserved, state, 0.0)
    of_grid = _discretization_errors(conserved)
    excess = imbalances / np.minimum(of_grid / 10, _NOTICEABLE)
    if not (excess > 1).any():
        return []
    worst = excess.argmax()
    pools, weights = conserved.rows()[worst]
    largest = weights[np.abs(weights).argmax()]
    species = conserved.pools.species[pools[np.abs(weights / largest) > 1e-9]]
    names = [name for k, name in enumerate(equation.species) if k in species]
    rate = conserved.of_load(dynamics.force(state, 0.0)[0])[worst] / largest
    message = f"the total of {' and '.join(names)} changes at the rate {rate:.3g}"
    if imbalances[worst] > np.clip(of_grid[worst], *_FAR_FROM_BALANCE):
        raise ComputationError(
            f"there is no steady state: {message} whatever the species are, and that residual "
            "stays. Balance its sources, or add a loss to a rate or to the edge."
        )
    return [
        f"{message}, which is {percent(imbalances[worst])} of its sources. An even source "
        "was added to balance that. Unless it falls with more cells, there is no steady state."
    ]


def _imbalances(dynamics: Dynamics, totals: Totals, state: Array, time: float) -> Array:
    """(totals,): the sum of their sources, over what it would be if no two places cancelled."""
    if totals.weights is None:
        return np.zeros(0)
    from scipy.sparse import csr_array  # slow to import

    sums, sizes = np.zeros((2, len(totals)))
    for compartment in dynamics.compartments:
        pools = dynamics.pools_of(compartment)[:, compartment.nodes.space.pieces.labels]
        nodes = np.broadcast_to(np.arange(pools.shape[1]), pools.shape)
        for load in compartment.sources(compartment.rows.of(state), time):
            some = load != 0
            shape = totals.weights.shape[1], pools.shape[1]
            by_pool = csr_array((load[some], (pools[some], nodes[some])), shape)
            at_nodes = totals.weights @ by_pool
            sums += at_nodes.sum(axis=1)
            sizes += abs(at_nodes).sum(axis=1) + 1e-9 * abs(totals.weights) @ abs(by_pool).sum(
                axis=1
            )
    return np.abs(sums) / np.maximum(sizes, 1e-300)


def _discretization_errors(totals: Totals) -> Array:
    """(totals,): about the imbalance that the grid may give to sources that have none."""
    of_pools = []
    for integrals in totals.pools.integrals if len(totals) else ():
        space = integrals.space
        radii = round_radius(integrals.areas, space.grid.dimension)
        if space.mesh.is_bulk:
            radii = np.full_like(radii, space.mesh.radius)
        of_pools += list(2 * np.minimum(space.grid.spacing / radii, 0.3) ** (space.order + 1))
    errors = np.array(of_pools)
    return np.array([errors[pools].max() for pools, _ in totals.rows()])
