"""Species that are tiny beside another only because they have other units.

Errors are measured against no less than a share of the largest species, since a species may be
nothing but the rounding errors of the others. Here the two cases are told apart.
"""

from collections.abc import Sequence

import numpy as np

from cutfem_kernels.jit import Array

from .dynamics import Dynamics

_TINY = 1e-7  # of the largest species
_NUDGE = 1e-3
_ROUNDING = 1e-11  # a species' own terms in its equation, over those of the others


@np.errstate(all="ignore")
def dwarfed_species(
    dynamics: Dynamics, state: Array, time: float, first: Array, sizes: Array, duration: float
) -> list[int]:
    """`first` and `sizes` (species,) are the largest values at the start, and of all states.

    The `duration` is that over which rounding errors may have gathered.
    """
    layout = dynamics.layout

    def force(factors: Array) -> Array:
        return dynamics.force(layout.scaled(state, factors), time)[0]

    found = []
    for k in np.flatnonzero((sizes > 0) & (sizes < _TINY * sizes.max()) & ~dynamics.algebraic):
        others = np.arange(len(sizes)) != k
        if not first[k]:
            if not layout.largest(force(1.0 * others))[k]:  # nothing makes any of it
                continue
            now = force(np.ones(len(sizes)))
            nudges = _NUDGE * np.random.default_rng(0).uniform(1, 2, len(sizes))
            of_others = layout.largest(force(1 + nudges * others) - now)[k] / _NUDGE
            own = layout.largest(force(2.0 - others) - now)[k]
            own += sizes[k] * layout.largest(dynamics.inertia(np.ones(len(state))))[k] / duration
            if not own > _ROUNDING * of_others:
                continue
        found.append(int(k))
    return found


def dwarfed_warnings(names: Sequence[str], dwarfed: Sequence[int], sizes: Array) -> list[str]:
    return [
        f"{names[k]} is at most {sizes[k]:.2g}, and {names[int(sizes.argmax())]} up to "
        f"{sizes.max():.2g}, so the tolerances do not control the error of {names[k]}. "
        "Choose units in which the species are within a million times each other."
        for k in dwarfed
    ]
