"""Diffusions and velocities that depend on the time or on the species.

Each is taken at the nodes and interpolated, as the rates are. So a term is linear in its nodal
values, whose derivatives by the species come from the formulas.
"""

from collections.abc import Sequence

import numpy as np

from cutfem_kernels.formulas import opcodes
from cutfem_kernels.jit import Array

from ...config.specs import Diffusion, Tensor
from ...formulas import tensors
from ...formulas.calculus import derivatives
from ...formulas.graph import Expr, apply, substitute, variable
from .convection import Flow
from .diffusivity import Diffusivity, principal_values, tensor_entries
from .nodes import Nodes, StateView
from .terms import NodalValues

_LEAST_AT_AN_EDGE = 0.25  # of the diffusion at the edge's value


class _Changing:
    def __init__(self, nodes: Nodes, view: StateView, outputs: Sequence[Expr]) -> None:
        names = view.species_in(*outputs)
        self.species = [view.numbers[name] for name in names]
        """Those that it depends on."""
        self.parts = [view.layout.parts[k] for k in self.species]
        """Theirs in a state."""
        self._space = nodes.space
        self._values = nodes.function(outputs, view)
        self._slopes = {
            k: nodes.function(derivatives(outputs, variable(name)), view, slopes_from=0)
            for k, name in zip(self.species, names, strict=True)
        }

    def _at(self, state: Array, time: float, with_slopes: bool) -> NodalValues:
        """Values that are not finite become NaN, which no comparison takes for a number."""
        values = self._values(state, time)
        values[~np.isfinite(values)] = np.nan
        slopes = {k: self._slopes[k](state, time) for k in self.species if with_slopes}
        return NodalValues(values, slopes)


class ChangingVelocity(_Changing):
    def __init__(self, nodes: Nodes, view: StateView, components: Sequence[Expr]) -> None:
        on_facets = nodes.data.surface is None
        super().__init__(nodes, view, components if on_facets else tensors.projected(components))

    def at(self, state: Array, time: float, with_slopes: bool = False) -> Flow:
        return Flow.of(self._space, self._at(state, time, with_slopes))


class ChangingDiffusion(_Changing):
    def __init__(
        self,
        nodes: Nodes,
        view: StateView,
        given: Diffusion,
        may_be_negative: bool,
        held: Sequence[dict[Expr, Expr]],
    ) -> None:
        """Unless it may be negative, a scalar counts as zero where a front's ripples make it so.

        `held` has the values that the species has on parts of the edge.
        """
        self._is_tensor = isinstance(given, Tensor)
        if isinstance(given, Tensor):
            sizes = tensors.weakest_and_strongest(*principal_values(given, nodes.space))
            outputs = [*tensor_entries(given, nodes.data), *sizes]
        else:
            outputs = [given.expr]
            if not may_be_negative:  # unlike a maximum, this keeps a NaN
                outputs = [given.expr * apply(opcodes.STEP, given.expr)]
        super().__init__(nodes, view, outputs)
        at_values = {substitute(outputs[-1], each): None for each in held if self.species}
        self._at_values = nodes.function(list(at_values), view) if at_values else None

    def at(self, state: Array, time: float, with_slopes: bool = False) -> Diffusivity:
        found = self._at(state, time, with_slopes)

        def part(row: int | slice, *shape: int) -> NodalValues:
            slopes = {k: each[row].reshape(*shape, -1) for k, each in found.slopes.items()}
            return NodalValues(found.values[row].reshape(*shape, -1), slopes)

        strongest = self._holding_the_edge(part(-1), state, time)
        if self._is_tensor:
            return Diffusivity(self._space, part(slice(9), 3, 3), part(9), strongest)
        scalar = part(0)
        return Diffusivity(self._space, scalar, scalar, strongest)

    def _holding_the_edge(self, strongest: NodalValues, state: Array, time: float) -> NodalValues:
        """The edge's penalty goes by this, and must act where D(c) is 0 but D(value) is not."""
        if self._at_values is None:
            return strongest
        at_values = np.nan_to_num(self._at_values(state, time), posinf=0.0, neginf=0.0)
        largest = np.take_along_axis(at_values, np.abs(at_values).argmax(axis=0)[None], axis=0)[0]
        least = _LEAST_AT_AN_EDGE * largest
        lacking = np.abs(strongest.values) < np.abs(least)
        slopes = {k: each * ~lacking for k, each in strongest.slopes.items()}
        return NodalValues(np.where(lacking, least, strongest.values), slopes)
