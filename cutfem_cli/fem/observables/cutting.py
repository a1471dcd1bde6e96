"""Cut a part along the switches of formulas in the species, anew for each state."""

import dataclasses
from collections.abc import Callable, Collection, Sequence

import numpy as np

from cutfem_kernels.formulas import opcodes as op
from cutfem_kernels.jit import Array

from ...equations.features import is_affine, switch_arguments
from ...formulas.graph import Expr, variable, variables
from ...formulas.program import Program
from ..data.datum import Datum
from ..data.simplices import Simplices
from ..data.subdivision import ALL_BUT_FLAT, Switch
from ..forms.nodes import Nodes, StateView
from ..spaces.quadrature import Points
from .part import Block, Piece

AtAny = Callable[[Points], Array]
"""Values (outputs, points)."""

_FLAT = 0.02  # as in `subdivision`. A plane that keeps the amounts makes up for the rest
_MOST_SIMPLICES = 20_000  # that one switch may add
_PLACES = [variable(f"place {axis}") for axis in "xyz"]  # which no user can write


@dataclasses.dataclass(frozen=True, eq=False)
class _OfAState(Datum):
    """Its inputs are the coordinates, and then the `rows`."""

    rows: AtAny

    def inputs(self, points: Points) -> Array:
        return np.vstack([points.xyz, self.rows(points)])


class Switches:
    """Those of some formulas that do not depend on the place alone."""

    def __init__(
        self, exprs: Sequence[Expr], in_space: Collection[str], nodes: Nodes, view: StateView
    ) -> None:
        found = dict.fromkeys(each for expr in exprs for each in switch_arguments(expr))
        own = [(code, each) for code, each in found if not variables(each) <= set(in_space)]
        self.inputs = list(map(variable, sorted(variables(*(each for _, each in own)))))
        """The variables that they use."""
        self._switches = [
            Switch(Program([each], [*_PLACES, *self.inputs]), code, 0.0, _FLAT)
            for code, each in own
        ]
        is_plane = [code != op.FLOOR and is_affine(k, variables(k)) for code, k in own]
        planes = [each for (_, each), plane in zip(own, is_plane, strict=True) if plane]
        self._bent = [k for k, plane in zip(self._switches, is_plane, strict=True) if not plane]
        self._planes_at_nodes = nodes.function(planes, view) if planes else None
        self._inputs_at_nodes = nodes.function(self.inputs, view) if self._bent else None

    def __len__(self) -> int:
        return len(self._switches)

    def in_blocks(self, state: Array, time: float) -> Callable[[Block], Array]:
        """Whether one may cross each member. For a plane, the signs at the nodes tell."""
        planes, inputs = (
            each(state, time) if each else None
            for each in (self._planes_at_nodes, self._inputs_at_nodes)
        )
        sides = None if planes is None else np.packbits(planes < 0, axis=0)

        def crossed(block: Block) -> Array:
            found = np.zeros(block.nodes.shape[1], bool)
            if sides is not None:
                of_members = sides.take(block.nodes, axis=1)
                found |= (of_members != of_members[:, :1]).any(axis=(0, 1))
            if inputs is not None:
                found |= _may_switch(self._bent, inputs.take(block.nodes, axis=1))
            return found

        return crossed

    def in_piece(self, piece: Piece, inputs_at: AtAny) -> Array:
        """Whether a switch may cross each member of a piece."""
        inputs = inputs_at(piece.corners).reshape(len(self.inputs), len(piece), -1)
        return _may_switch(self._switches, np.ascontiguousarray(inputs.transpose(0, 2, 1)))

    def cut(self, simplices: Simplices, inputs_at: AtAny) -> Piece:
        """At a higher order the species bend between the corners, so those are halved first."""
        plain = simplices.datum
        for _ in range(3 * (plain.space.order - 1)):
            simplices = simplices.bisected()
        datum = _OfAState(plain.region, plain.data, plain.expr, plain.formula, inputs_at)
        vars(datum)["space"] = plain.space
        simplices = dataclasses.replace(simplices, datum=datum)
        simplices = dataclasses.replace(simplices, inputs=simplices.inputs_at(simplices.corners))
        for switch in self._switches:
            simplices = switch.cut(
                simplices, _MOST_SIMPLICES + plain.space.size // 10, ALL_BUT_FLAT
            )
        return Piece(simplices)


def _may_switch(switches: Sequence[Switch], inputs: Array) -> Array:
    """Within the ranges of these (inputs, points of a member, members)."""
    places = np.zeros((len(_PLACES), inputs.shape[2]))
    lower, upper = (np.vstack([places, ends]) for ends in (inputs.min(axis=1), inputs.max(axis=1)))
    return np.any([each.may_switch(lower, upper) for each in switches], axis=0)
