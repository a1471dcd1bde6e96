"""The species' capacities and initial values, at the nodes."""

from collections.abc import Sequence

import numpy as np

from cutfem_kernels.jit import Array

from ...config.names import NOISE, at_time
from ...config.problem import Species
from ...formulas.graph import variables
from ...runtime.errors import quoted
from ..forms.nodes import Nodes
from ..spaces.noise import noise


def capacities(nodes: Nodes, species: Sequence[Species]) -> Array:
    """(species, nodes), or (species, 1) if all are numbers."""
    rows = [_capacity(nodes, each) for each in species]
    return np.stack(np.broadcast_arrays(*rows)) if rows else np.empty((0, 1))


def _capacity(nodes: Nodes, species: Species) -> Array:
    formula = species.capacity
    if formula is None or formula.expr.number is not None:
        return np.array([1.0 if formula is None else formula.expr.number])
    values = nodes.on_domain(formula.expr, formula, {})
    worst = values.argmin()
    if values[worst] <= 0:
        whole = "in all of the bulk" if nodes.space.mesh.is_bulk else "on all of the surface"
        raise formula.place.error(
            f"{quoted(formula.text)} is {values[worst]:.3g} at {nodes.text_of(int(worst))}. "
            f"A capacity must be positive {whole}, or else the number 0."
        )
    return values


def initial_values(nodes: Nodes, species: Species, seed: int, number: int) -> Array:
    """Those of an algebraic species are only a guess, and 0 if it has none."""
    formula = species.initial or species.exact
    if formula is None:
        return np.zeros(nodes.space.size)
    expr = at_time(formula.expr, 0.0)
    given = {}
    if NOISE in variables(expr):
        given[NOISE] = noise(nodes.space.grid, nodes.points(), seed, number)
    if formula is species.exact:  # which is smooth
        return nodes.checked(expr, formula, "", given)
    return nodes.on_domain(expr, formula, given)
