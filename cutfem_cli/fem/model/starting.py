"""The species' capacities and initial values."""

import numpy as np

from cutfem_kernels.jit import Array

from ...config.names import NOISE, at_time
from ...config.specs import Species, is_zero
from ...equations.features import is_affine
from ...equations.system import Equations
from ...formulas.graph import variables
from ...runtime.errors import quoted
from ..spaces.noise import noise
from .compartment import Compartment, Compartments


def capacity(home: Compartment, species: Species) -> Array:
    """(nodes,), or (1,) if it is a number."""
    nodes, formula = home.nodes, species.capacity
    if formula is None or formula.expr.number is not None:
        return np.array([1.0 if formula is None else formula.expr.number])
    values = nodes.on_domain(home.region_data.averaged(formula.expr, formula), formula, {})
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
    parts = {}
    for group in equations.groups:
        for name, species in group.species.items():
            number = list(equations.species).index(name)
            # Diffusion soon ends the ringing beside a jump, and bounds would cost high orders.
            may_ring = group.is_linear and not is_zero(species.diffusion)
            parts[name] = _initial_value(
                compartments[species.region], species, may_ring, (seed, number)
            )
    return np.concatenate([parts[name] for name in equations.species])


def _initial_value(
    home: Compartment, species: Species, may_ring: bool, seed: tuple[int, int]
) -> Array:
    nodes = home.nodes
    formula = species.initial or species.exact
    if formula is None:
        return np.zeros(nodes.space.size)
    expr = at_time(formula.expr, 0.0)
    if formula is species.exact or not variables(expr):  # an exact solution is smooth
        return nodes.checked(expr, formula, "", {})
    if NOISE in variables(expr):  # noise is drawn at the nodes
        given = {NOISE: noise(nodes.space.grid, nodes.points(), *seed)}
        return nodes.on_domain(home.region_data.averaged(expr, formula), formula, given)
    if is_affine(expr, "xyz") and home.space.mesh.is_level_set:  # V_h holds it exactly
        return nodes.on_domain(expr, formula, {})
    return home.region_data.projected(expr, formula, home.space.order == 1 or not may_ring)
