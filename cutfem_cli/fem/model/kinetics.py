"""The rates R of the species in one region, for states of shape (species, nodes)."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

import numpy as np

from cutfem_kernels.jit import Array

from ...formulas.calculus import derivatives
from ...formulas.graph import ZERO, Expr, variable, variables
from ...formulas.parser import Formula
from ...linalg.blocks import Block
from ...linalg.shared_rows import SharedRows
from ...linalg.sparse import Sparse
from ..forms.nodes import Nodes

NO_JACOBIAN = np.empty(0)


class Rates(NamedTuple):
    """Their load vectors are M·at_nodes + loads. Either may be None."""

    at_nodes: Array | None
    loads: Array | None
    jacobian: Callable[[], Array]
    """As `Kinetics.jacobian` gives it."""


class Kinetics(Protocol):
    inert: bool
    """All rates are zero."""
    coupled: bool
    """Some rate depends on a species."""

    def __call__(self, state: Array, time: float) -> Rates: ...

    def jacobian(self, state: Array, time: float) -> Array:
        """∂R/∂c: (species, species, places). One place stands for all. Empty unless `coupled`."""

    @property
    def pieces_of_places(self) -> Array: ...

    def blocks(self, state: Array, time: float) -> list[Block]:
        """The derivatives of the load vectors."""

    def check_at_start(self, state: Array) -> None:
        """Refuses a rate that is not finite."""


def slopes_of(rates: Sequence[Expr], species: Sequence[str]) -> list[Expr]:
    """∂R/∂c, row by row."""
    columns = [derivatives(rates, variable(name)) for name in species]
    return [entry for row in zip(*columns, strict=True) for entry in row]


def constant_jacobian(slopes: Sequence[Expr]) -> Array | None:
    """(species, species, 1), if all slopes are numbers."""
    if any(slope.number is None for slope in slopes):
        return None
    count = round(len(slopes) ** 0.5)
    return np.reshape([slope.number for slope in slopes], (count, count, 1))


class NodalKinetics:
    """The rates are taken at the nodes, and interpolated."""

    def __init__(
        self,
        nodes: Nodes,
        rates: Sequence[Expr],
        formulas: Sequence[Formula],
        mass: Sparse | SharedRows,
        sources: Callable[[float], Array] | None = None,
    ) -> None:
        """Messages quote the `formulas`. The `sources` give further load vectors."""
        self._nodes = nodes
        self._rates = rates
        self._formulas = formulas
        self._mass = mass
        self._sources = sources
        self._are_zero = all(rate is ZERO for rate in rates)
        self.inert = self._are_zero and sources is None
        self.coupled = bool(variables(*rates) & set(nodes.species))
        self._slopes = slopes_of(rates, nodes.species) if self.coupled else []
        self._constant = None if self.coupled else NO_JACOBIAN
        if self.coupled and nodes.space.mesh.is_bulk:
            self._constant = constant_jacobian(self._slopes)
        outputs = [*rates, *self._slopes] if self._constant is None else rates
        self._evaluate = nodes.function(outputs, slopes_from=len(rates))

    def __call__(self, state: Array, time: float) -> Rates:
        loads = self._sources(time) if self._sources else None
        if self._are_zero:
            return Rates(None, loads, lambda: NO_JACOBIAN)
        at_nodes, jacobian = self._at(state, time)
        return Rates(at_nodes, loads, lambda: jacobian)

    def _at(self, state: Array, time: float) -> tuple[Array, Array]:
        count, nodes = state.shape
        out = self._evaluate(state, time)
        jacobian = out[count:].reshape(-1, count, nodes)
        return out[:count], jacobian if self._constant is None else self._constant

    def jacobian(self, state: Array, time: float) -> Array:
        return self._at(state, time)[1] if self._constant is None else self._constant

    @property
    def pieces_of_places(self) -> Array:
        return self._nodes.space.pieces.labels

    def blocks(self, state: Array, time: float) -> list[Block]:
        jacobian = self.jacobian(state, time)
        return [
            Block(i, j, self._mass, jacobian[i, j] if slope.number is None else slope.number)
            for (i, j), slope in zip(np.ndindex(jacobian.shape[:2]), self._slopes, strict=False)
            if slope is not ZERO
        ]

    def check_at_start(self, state: Array) -> None:
        if not np.isfinite(self._at(state, 0.0)[0]).all():
            for formula, rate in zip(self._formulas, self._rates, strict=True):
                self._nodes.check_at_start(rate, formula, state)
