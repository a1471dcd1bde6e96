"""How fast the rates of a coupled group may amplify a species."""

import math
from collections.abc import Mapping

import numpy as np

from cutfem_kernels.jit import Array

from ..config.names import TIME
from ..formulas.calculus import derivatives
from ..formulas.graph import variable, variables
from ..formulas.program import Program
from .signs import Range, Signs

_ANY_SIZE = np.geomspace(1e-15, 1e15, 500)
_WITHIN_A_RANGE = 33  # samples


def fastest_growth(signs: Signs, at_start: Mapping[str, Range]) -> float:
    """The largest slope of a rate by its own species, over its capacity, and at least 0.

    It is 0 for linear equations, whose modes do not feed on each other. It is infinite where the
    slopes do not tell, as with a jump or a cross-diffusion.
    """
    equations = signs.equations
    if equations.is_linear and len(equations.species) == 1:
        return 0.0
    for name, species in equations.species.items():
        is_carried = equations.in_transport[name] - {name, TIME}
        if is_carried or species.cross_diffusion or species.is_algebraic or equations.jumping:
            return math.inf
    if equations.is_linear:
        return 0.0
    return max(_of_a_species(signs, name, at_start) for name in equations.species)


def _of_a_species(signs: Signs, name: str, at_start: Mapping[str, Range]) -> float:
    """The `fastest_growth` of one species, with the others within their ranges at the start.

    A stimulus may take this one anywhere. So all its values count, unless the slope has no peak.
    """
    species = signs.equations.species[name]
    slope = derivatives([species.rate.expr], variable(name))[0]
    slope /= species.capacity.expr if species.capacity else 1.0
    ranges = {**at_start, TIME: (0.0, math.inf)}
    ranges |= {pool: signs.range_of(pool) for pool in signs.equations.pools}
    in_space = sorted(variables(slope) - set(ranges))
    for key, low, high in zip(in_space, *signs.data(species.region, in_space), strict=True):
        ranges[key] = low.min(), high.max()
    own = ranges.pop(name)
    program = Program([slope], list(map(variable, [name, *ranges])))

    def slopes(values: Array) -> Array:
        ends = np.transpose(list(ranges.values()))[:, :, None].repeat(len(values), axis=2)
        return program.bounds(*(np.vstack([values, each]) for each in ends))[1]

    fastest = slopes(np.linspace(*own, _WITHIN_A_RANGE)).max(initial=0.0)
    for sign in (1,) if name in signs.never_negative else (1, -1):
        found = slopes(sign * _ANY_SIZE)
        if found.max() > max(found[0], found[-1]):
            fastest = max(fastest, found.max())
    return float(fastest)
