"""All that time steps and Newton's method see of a problem, and how a step can fail."""

import abc
import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Protocol

import numpy as np

from cutfem_kernels.jit import Array

from .layout import Layout
from .scales import Scales

if TYPE_CHECKING:
    from .pulses import Watch


class StepTooLong(ArithmeticError):
    """The step failed for the reason given, and a shorter one may not."""


class Impasse(StepTooLong):
    """The run cannot go on from the step's end. Shorter steps tell the time of that."""

    def message(self, time: float) -> str:
        return f"the run ends at t = {time:.4g}: {self}"


class IllPosed(Impasse):
    """An impasse that is the fault of the equations, and not of the surface."""

    def message(self, time: float) -> str:
        return f"the problem becomes ill-posed at t = {time:.4g}: {self}"


@dataclass(frozen=True)
class RateJacobian:
    """κ⁻¹·∂R/∂c of some species, place by place. The row of an algebraic one has no κ⁻¹."""

    species: list[int]
    matrix: Array
    """(species, species, places). One place may stand for all."""
    at_nodes: bool = True
    """The places are the species' own nodes."""
    growing: Sequence[list[int]] | None = None
    """The sets of rows that may grow together while the others stand still. By default, all."""
    is_local: bool = True
    """If False, it is the Jacobian of the species' means, which act through the pools."""

    def for_growth(self, present: Array) -> list[Array]:
        """The matrix of each such set. A species that is not `present` at all cannot grow."""
        count = len(self.species)
        sets = [range(count)] if self.growing is None else self.growing
        kept = [[row for row in rows if present[self.species[row]]] for rows in sets]
        return [
            self.matrix if len(rows) == count else np.ascontiguousarray(self.matrix[rows][:, rows])
            for rows in kept
            if rows
        ]

    @functools.cached_property
    def diagonal(self) -> Array:
        """(species, places)"""
        return np.diagonal(self.matrix).T

    @functools.cached_property
    def largest(self) -> Array:
        """(species, species): the magnitudes, at any place."""
        return np.maximum(self.matrix.max(axis=2), -self.matrix.min(axis=2))


Jacobians = Callable[[], list[RateJacobian]]
"""Gives the rates' Jacobians at one state. They are computed only if they are asked for."""


class SemiDiscrete(abc.ABC):
    """M·κ·dc/dt = G(c, t), for a mass matrix M and the capacities κ.

    The defaults are those of smooth ordinary differential equations.
    """

    names: Sequence[str]
    layout: Layout
    algebraic: Array
    """(species,): those whose κ is 0."""
    scales: Scales
    is_linear = False
    is_homogeneous = False
    """It has no rates and no data, so G is a fixed matrix times c."""
    is_dissipative = False
    """G = f − A·c for each species by itself, with a constant f. M·κ and A are symmetric, and A is
    positive semidefinite."""
    has_local_rates = False
    """G is M·κ times smooth `local_rates`, plus a `linear_residual`."""
    watches: Sequence["Watch"] = ()
    """The formulas that may hide a pulse."""
    continued: Sequence[int] = ()
    """The species that are never negative, and whose rates may let a long step leave them so."""
    switching: Sequence[int] = ()
    """The species whose rates jump as a species passes a threshold."""

    @abc.abstractmethod
    def apply_mass(self, change: Array) -> Array:
        """M·κ·change"""

    @abc.abstractmethod
    def residual(
        self, state: Array, time: float, a: float = 1.0, lag: Array | None = None
    ) -> tuple[Array, Jacobians]:
        """a·G + M·κ·lag. It may overwrite the lag."""

    def local_rates(self, state: Array, time: float) -> tuple[Array, Jacobians]:
        """The part of dc/dt that each place has by itself."""
        raise NotImplementedError

    def linear_residual(
        self, state: Array, time: float, a: float, lag: Array | None = None
    ) -> Array:
        """The `residual` without the `local_rates`. Its Jacobian is a solver's fixed matrix."""
        raise NotImplementedError

    def rate_jacobians(self, state: Array, time: float) -> list[RateJacobian]:
        return self.residual(state, time)[1]()

    def mean_rates(self, residual: Array) -> Array:
        """(species,): the mean of |dc/dt| that this G stands for."""
        return self.layout.largest(residual)

    def net_rates(self, residual: Array) -> Array:
        """(species,): the size of the mean of dc/dt on a piece that transport does not leave."""
        return self.layout.largest(residual)

    @property
    def mass_norms(self) -> Array:
        """(species,): the norms of the G that stands for dc/dt = 1."""
        return np.ones(len(self.layout))

    @property
    def transport_rates(self) -> tuple[Array, Array]:
        """(species, species): how fast transport acts over the whole domain, and over a cell."""
        return np.zeros((len(self.layout),) * 2), np.zeros((len(self.layout),) * 2)

    def fault(self, state: Array, time: float) -> str | None:
        """Why and where the equations are ill-posed at this state, if they are."""
        return None

    def wave_growth(self, state: Array, time: float, is_faint: bool) -> float:
        """The largest |λ| of a wave that grows on a nearly uniform state, or 0.

        `is_faint` says that some species varies too little for the control of errors to see.
        """
        return 0.0

    def uniform_growth(self, state: Array) -> tuple[float, bool]:
        """By linear theory, the largest |λ| of a mode that does not decay, and if that is sure."""
        return 0.0, False

    def stop_at_switches(
        self, state: Array, proposed: Array, time: float, all_kinds: bool = False
    ) -> bool:
        """Shorten the move to `proposed`, in place, where it would leap over a switch's ramp.

        That is for the switches that can hold a species, or else for `all_kinds`. Returns whether
        any place enters or leaves such a ramp, so that the Jacobian at `state` says nothing of it.
        """
        return False

    def couplings(self, jacobians: list[RateJacobian]) -> Array:
        """(species, species): the largest |∂R_i/∂c_j| over the capacity."""
        strengths = np.zeros((len(self.layout),) * 2)
        for each in jacobians:
            strengths[np.ix_(each.species, each.species)] += each.largest
        return strengths

    def responses(self, jacobians: list[RateJacobian], a: float, sizes: Array) -> Array:
        """(species,): by how much others of these sizes could move each, in a stage of the size a.

        A species that is far smaller than that is what is left where their terms cancel.
        """
        over_domain, over_cell = self.transport_rates
        strengths = self.couplings(jacobians) + over_cell
        np.fill_diagonal(strengths, 0.0)
        if not strengths.any():
            return np.zeros(len(sizes))
        damping = over_domain.diagonal().copy()
        for each in jacobians:
            damping[each.species] += np.abs(each.diagonal).min(axis=1)
        inertia = ~self.algebraic + a * damping
        return np.divide(
            a * strengths @ sizes, inertia, out=np.zeros(len(sizes)), where=inertia > 0
        )


class ImplicitSolver(Protocol):
    """Solves with a matrix that is close to M·κ − a·∂G/∂c."""

    is_exact: bool
    """The equations are linear, and one solve gives the answer of a stage."""
    lags: bool
    """It keeps a part of the matrix that depends on the time or the state."""

    def prepare(self, a: float, state: Array, time: float, frozen: bool = False) -> None:
        """Make what it does not have for this a. If `frozen`, diffusions count as given."""

    def forget(self) -> None:
        """Drop the part that lags."""

    def is_stale(self, jacobians: Jacobians) -> bool:
        """Whether the part that lags is so much stiffer than these that it hides errors."""

    def solve(self, b: Array, jacobians: Jacobians, state: Array | None, tolerance: float) -> int:
        """Overwrite b with the solution, and return the iterations that this took.

        The solution is a correction of the `state`, if there is one. An iterative solver may leave
        the relative residual `tolerance`.
        """
