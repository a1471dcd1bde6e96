"""Whether the sources of a total balance, where only they can change it."""

import numpy as np

from cutfem_kernels.jit import Array

from ...geometry.grid import round_radius
from ...runtime.errors import ComputationError, percent
from ...runtime.notices import Kind, Notice
from ..assembly.integrals import error_of_means
from .model import Model
from .totals import Totals, free_means

_FAR_FROM_BALANCE = 0.02, 0.05  # of the sources, on fine grids and on coarse ones
_NOTICEABLE = 0.005  # of the sources: a larger imbalance gets a notice on any grid
_ROUNDING = 1e-13  # of the sources
_CANCELLED = 1e-9  # of the terms that cancel in a total. What is left below that is rounding


def mean_notices(model: Model, state: Array, time: float) -> list[str]:
    """Say where the sources of a potential do not balance."""
    if not model.equations.potentials:
        return []
    totals = free_means(model, range(len(model.names)))
    unbalanced = _imbalances(model, totals, state, time) > _discretization_errors(totals)
    names = {totals.variable_of(totals.rows[k][0][0]).name for k in np.flatnonzero(unbalanced)}
    return [
        Notice(
            Kind.IMBALANCE,
            f"only the gradient of {name} matters, so its rate must have zero mean, and that mean "
            "was removed.",
        )
        for name, each in model.equations.species.items()
        if name in names and not each.exact
    ]


def check_sources(model: Model, conserved: Totals, state: Array) -> list[str]:
    """A conserved total is steady if they balance. Nearly so is accepted, with a notice."""
    imbalances = _imbalances(model, conserved, state, 0.0)
    of_grid = _discretization_errors(conserved)
    excess = imbalances / np.minimum(of_grid / 10, _NOTICEABLE)
    if not (excess > 1).any():
        return []
    worst = excess.argmax()
    names = dict.fromkeys(conserved.variable_of(stock).name for stock in conserved.rows[worst][0])
    rate = conserved.of_load(model.gains(state, 0.0)[0])[worst]
    message = f"the total of {' and '.join(names)} changes at the rate {rate:.3g}"
    if imbalances[worst] > np.clip(of_grid[worst], *_FAR_FROM_BALANCE):
        raise ComputationError(
            f"there is no steady state: {message} whatever the species are, and that residual "
            "stays. Balance its sources, or add a loss to a rate or to the edge."
        )
    text = (
        f"{message}, which is {percent(imbalances[worst])} of its sources. An even source "
        "was added to balance that. Unless it falls with more cells, there is no steady state."
    )
    return [Notice(Kind.IMBALANCE, text)]


def even_sources(model: Model, conserved: Totals, state: Array) -> Array | None:
    """The load that leaves no total a source, or None if they have none but for rounding."""
    if not conserved:
        return None
    gains, _ = model.gains(state, 0.0)
    shares = conserved.shares_of_load(gains)
    if (np.abs(conserved.of_load(gains)) <= _ROUNDING * abs(conserved.weights) @ shares).all():
        return None
    return conserved.balanced(gains, shares) - gains


def _imbalances(model: Model, totals: Totals, state: Array, time: float) -> Array:
    """(totals,): the sum of their sources, over what it would be if no two places cancelled."""
    if not totals:
        return np.zeros(0)
    from scipy.sparse import csr_array  # slow to import

    gains, _ = model.gains(state, time)
    for source in model.sources:  # off the surface, a formula may have another mean than on it
        gains[source.variable.part] += source.assemble(time, "closest_point") - source.load(time)
    for each in model.variables:
        gains[each.part] = each.integrated(gains[each.part])
    # Loads on the same node of the lattice lie in the same place, whichever region they are of.
    keys = np.concatenate([each.compartment.space.unknowns.keys for each in model.variables])
    _, places = np.unique(keys, return_inverse=True)
    stocks = totals.on_nodes(np.arange(totals.starts[-1]))
    by_stock = csr_array((gains, (stocks, places)), (totals.starts[-1], places.max() + 1))
    at_places = csr_array(totals.weights) @ by_stock
    cancelling = abs(totals.weights) @ abs(by_stock).sum(axis=1)
    sizes = abs(at_places).sum(axis=1) + _CANCELLED * cancelling
    return np.abs(at_places.sum(axis=1)) / np.maximum(sizes, 1e-300)


def _discretization_errors(totals: Totals) -> Array:
    """(totals,): about the imbalance that the grid may give to sources that have none."""
    if not totals:
        return np.zeros(0)
    of_stocks = []
    for each in totals.variables:
        space = each.compartment.space
        radii = round_radius(each.integrals.areas, space.grid.dimension)
        if space.mesh.is_bulk:
            radii = np.full_like(radii, space.mesh.radius)
        of_stocks += list(error_of_means(space, radii))
    errors = np.array(of_stocks)
    return np.array([errors[stocks].max() for stocks, _ in totals.rows])
