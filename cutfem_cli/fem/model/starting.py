"""The species' capacities and initial values, at the nodes."""

import numpy as np

from cutfem_kernels.jit import Array

from ...config.names import NOISE, at_time
from ...config.problem import Species
from ...equations.system import Equations
from ...formulas.graph import variables
from ...runtime.errors import quoted
from ..forms.nodes import Nodes
from ..spaces.noise import noise
from .compartment import Compartments


def capacity(nodes: Nodes, species: Species) -> Array:
    """(nodes,), or (1,) if it is a number."""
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


def initial_values(equations: Equations, compartments: Compartments, seed: int) -> Array | None:
    """A state. That of an algebraic species is only a guess. A stationary equation has none."""
    if equations.is_stationary:
        return None
    numbered = enumerate(equations.species.values())
    return np.concatenate([_of(compartments[s.region].nodes, s, seed, k) for k, s in numbered])


def _of(nodes: Nodes, species: Species, seed: int, number: int) -> Array:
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
