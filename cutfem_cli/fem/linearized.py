"""The matrix M·κ − a·∂G/∂c of some species, for G = M·R − T and the capacities κ.

It is that of an implicit step of the size a. A very long step is one of Newton's method.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cutfem_kernels.jit import Array

from ..linalg.blocks import Block, BlockFactor
from ..linalg.sparse import BlockDiagonal, Sparse
from .integrals import Integrals
from .kinetics import Kinetics
from .totals import Totals
from .transport import Transport

_POTENTIAL_SHIFT = 1e-7  # of the rate of diffusion over the length ℓ


@dataclass(frozen=True)
class Dynamics:
    """M·κ·dc/dt = G(c, t), for states c of shape (species, nodes)."""

    integrals: Integrals
    mass: Sparse
    capacities: Array
    """κ: (species, nodes) or (species, 1)."""
    kinetics: Kinetics
    transport: Transport
    potentials: Sequence[int]
    """The algebraic species whose mean is free."""

    def times_mass(self, state: Array) -> Array:
        return BlockDiagonal([self.mass] * len(state)) @ state

    def force(self, state: Array, time: float) -> Array:
        """G"""
        return self.times_mass(self.kinetics(state, time)[0]) - self.transport(state, time)

    @property
    def conserving(self) -> Array:
        """(species, pieces)"""
        return np.stack([movement.conserving for movement in self.transport.own])

    @property
    def free_means(self) -> Totals:
        return Totals.of_each(self.integrals, self.potentials, self.conserving)


class Linearized:
    def __init__(
        self, dynamics: Dynamics, members: Sequence[int], holds_rates: bool, totals: Totals
    ) -> None:
        """Its solutions change none of the `totals`. It has ∂R/∂c only if it `holds_rates`."""
        self.members = list(members)
        self.totals = totals.among(members)
        self._dynamics = dynamics
        self._holds_rates = holds_rates
        self._factor = BlockFactor(dynamics.integrals.space.unknowns.keys, len(members))
        self._responses: list[Array] = []  # to an even source of each total

    def factorize(self, a: float, state: Array, time: float) -> None:
        place = {species: k for k, species in enumerate(self.members)}
        self._factor.factorize(
            [
                Block(place[block.row], place[block.column], block.matrix, block.factors)
                for block in self._blocks(a, state, time)
                if block.column in place
            ]
        )
        units = np.eye(len(self.totals))[:, :, None] * self._dynamics.integrals.areas
        self._responses = [self._factor.solve(self.totals.even_load(unit)) for unit in units]

    def solve(self, b: Array) -> Array:
        """For b of shape (members, nodes)."""
        x = self._factor.solve(self.totals.balanced(b))
        if not self._responses:
            return x
        # The matrix is nearly singular, so rounding errors add multiples of the responses to x.
        of_responses = np.stack([self._amounts(each).T for each in self._responses], axis=2)
        if not np.isfinite(of_responses).all():
            return x * np.nan
        scales = np.maximum(np.abs(of_responses).max(axis=1, keepdims=True), 1e-300)
        inverses = np.linalg.pinv(of_responses / scales)
        multiples = np.einsum("pkl,lp->kp", inverses, self._amounts(x)) / scales[:, 0].T
        pieces = self._dynamics.integrals.space.pieces
        for multiple, response in zip(multiples, self._responses, strict=True):
            x -= pieces.spread(multiple) * response
        return x

    def _amounts(self, x: Array) -> Array:
        """(totals, pieces)"""
        dynamics = self._dynamics
        is_potential = np.isin(self.members, dynamics.potentials)[:, None]
        weights = dynamics.capacities[self.members] + is_potential
        return self.totals.of_load(dynamics.integrals.of_basis * weights * x)

    def _blocks(self, a: float, state: Array, time: float) -> list[Block]:
        dynamics = self._dynamics
        mass = dynamics.mass
        blocks = [Block(k, k, mass, dynamics.capacities[k]) for k in self.members]
        for block in dynamics.transport.jacobian(state, time, self.members):
            blocks.append(Block(block.row, block.column, block.matrix, a))
        if self._holds_rates and dynamics.kinetics.coupled:
            _, slopes = dynamics.kinetics(state, time)
            pairs = [(i, j) for i in self.members for j in self.members if slopes[i, j].any()]
            blocks += [Block(i, j, mass, -a * slopes[i, j]) for i, j in pairs]
        for k in sorted(set(dynamics.potentials) & set(self.members)):
            diffusion = dynamics.transport.own[k].operator.coefficients.diffusion.mean
            rate = diffusion / dynamics.integrals.space.mesh.radius**2
            blocks.append(Block(k, k, mass, a * _POTENTIAL_SHIFT * rate))
        return blocks
