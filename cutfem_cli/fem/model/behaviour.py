"""What the formulas and the data prove about the species, before any is solved for."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from cutfem_kernels.jit import Array

from ...equations.growth import fastest_growth
from ...equations.signs import Signs, with_clipped
from ...equations.substances import substances
from ...equations.system import Equations
from ...formulas.graph import Expr
from ...stepping.scales import Scales
from .compartment import Compartments

_ROUNDING = 1e-12  # of its size: a start that dips this far below zero counts as not negative


@dataclass(frozen=True)
class Behaviour:
    """The signs, scales and growth of the species. They hold at all times, also in a motion."""

    signs: Mapping[str, Signs]
    """For each species, those of its coupled group."""
    scales: Scales
    growths: Mapping[str, float]
    """For each species, the `fastest_growth` of its group."""

    @classmethod
    def of(
        cls, equations: Equations, compartments: Compartments, start: Mapping[str, Array]
    ) -> "Behaviour":
        """`start` has each species' initial values."""
        data = _DataRanges(compartments)
        scales = Scales(len(start))
        sizes = {name: float(np.abs(values).max()) for name, values in start.items()}
        signs: dict[str, Signs] = {}
        growths: dict[str, float] = {}
        for group in equations.groups:
            not_negative = [
                name
                for name, species in group.species.items()
                if not group.is_linear  # linear rates need no signs
                if compartments[species.region].nodes.within(start[name]).min()
                >= -_ROUNDING * sizes[name]
            ]
            signs |= dict.fromkeys(group.species, Signs.of(group, data, not_negative))
            ranges = {
                name: (start[name].min(initial=0), start[name].max(initial=0))
                for name in group.species
            }
            growth = fastest_growth(signs[next(iter(ranges))], ranges)
            growths |= dict.fromkeys(group.species, growth)
        for k, (name, species) in enumerate(equations.species.items()):
            scales.given[k] = species.scale or 0.0
            has_capacity = not species.is_algebraic
            scales.self_growing[k] = has_capacity and signs[name].may_grow_from_nothing(name)
            scales.fed_back[k] = equations.feeds_back(name)
            scales.stimuli[k] = signs[name].largest_stimulus(name, sizes)
        scales.substances = substances(equations)
        scales.restart(np.array(list(sizes.values())))
        return cls(signs, scales, growths)

    def clipped(self, expr: Expr) -> Expr:
        """With max(c, 0) for each species c that is never negative, whatever its group."""
        return with_clipped(
            expr, frozenset().union(*(k.never_negative for k in self.signs.values()))
        )


class _DataRanges:
    """A `signs.DataRanges`: the values at the nodes, or for a motion all that it may come upon."""

    def __init__(self, compartments: Compartments) -> None:
        surface = next(iter(compartments.values())).regions.surface
        self._box = dict(zip("xyz", surface.grid.box, strict=False))
        self._nodes = {} if surface.moves else {k: each.nodes for k, each in compartments.items()}

    def __call__(self, region: str, names: Sequence[str]) -> tuple[Array, Array]:
        if names and self._nodes:
            values = self._nodes[region].within(self._nodes[region].data_rows(names))
            return values, values
        ranges = np.reshape([self._box.get(name, (-np.inf, np.inf)) for name in names], (-1, 2))
        return ranges[:, :1], ranges[:, 1:]
