"""All that diffusion, flow and the edge do to the species: T(c, t) = A(c, t)·c − F(c, t)."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cutfem_kernels.jit import Array

from ...config.problem import Diffusion, Equation, Method, entries_of
from ...formulas.graph import Expr, variable
from ...formulas.parser import Formula
from ...linalg.blocks import Block
from ..assembly.assembler import Assembler
from ..assembly.integrals import Integrals
from ..forms.changing import ChangingDiffusion, ChangingVelocity, changes
from ..forms.conditions import Condition, Free, Value, cross_conditions
from ..forms.convection import Flow
from ..forms.diffusivity import Diffusivity
from ..forms.nodes import Nodes
from ..forms.stabilization import default_tau, stabilization_of
from ..operators.coefficients import Coefficients
from ..operators.movement import Movement
from ..operators.operator import Operator
from .coupling import groups_of, has_nonlinear_rates
from .species_edges import Conditions

_NORMAL_TIE = 0.1  # over h
_MOST_ON_FACETS = 1.5  # over ℓ. At a crease, the tie acts on smooth functions too


@dataclass(frozen=True)
class _Given:
    """The formulas of one movement."""

    diffusion: Diffusion
    velocity: Sequence[Formula] | None
    role: str
    """Whose gradient it acts on: the species' "own", "cross" for another's, or a "trace"."""
    signed: bool
    """The diffusion may be negative."""
    held: Sequence[dict[Expr, Expr]]
    """The values that the species has on parts of the edge."""


class Transport:
    """States are (species, nodes)."""

    def __init__(
        self,
        nodes: Nodes,
        integrals: Integrals,
        equation: Equation,
        conditions: Conditions,
        method: Method,
        start: Array,
        assembler: Assembler,
    ) -> None:
        """Coefficients that change are first taken at `start`. The `assembler` takes the rest."""
        self._nodes = nodes
        self._integrals = integrals
        self._method = method
        self._again = Assembler(nodes.space, keep=True)
        is_plain = all(group.is_plain for group in groups_of(equation))
        on_facets = not nodes.space.mesh.is_level_set
        self._is_tied = not is_plain or (on_facets and has_nonlinear_rates(equation))
        self._is_tied &= not nodes.space.mesh.is_bulk

        self.movements: dict[tuple[int, int], Movement] = {}
        """By the species of the equation, and the one that it acts on."""
        made: dict[object, Movement] = {}  # on a closed surface, equal formulas share one
        for row, name in enumerate(nodes.own):
            on_edge = conditions[name]
            values = [each.formula for each in on_edge if isinstance(each, Value)]
            held = [{variable(name): formula.expr} for formula in values]
            signed = len(equation.diffusions_of(name)) > 1
            for other, diffusion in equation.diffusions_of(name).items():
                role = "own" if other == name else "cross" if other in nodes.own else "trace"
                velocity = equation.velocity_of(name) if role == "own" else None
                formulas = entries_of(diffusion), tuple(each.expr for each in velocity or ())
                identity = (name, other) if on_edge else (formulas, role, signed)
                if identity not in made:
                    given = _Given(diffusion, velocity, role, signed, held)
                    its: Sequence[Condition] = [c for c in on_edge if not isinstance(c, Free)]
                    if role != "own":
                        its = cross_conditions(on_edge, conditions[other])
                    made[identity] = self._movement(given, its, start, assembler)
                self.movements[row, nodes.species.index(other)] = made[identity]
        self.own = [self.movements[k, k] for k in range(len(nodes.own))]
        self.has_load = any(each.operator.coefficients.boundary.loads for each in made.values())

    def __call__(self, state: Array, time: float) -> Array:
        out = np.zeros_like(state)
        for (row, column), movement in self.movements.items():
            out[row] += movement.times(state[column], state, time)
        if self.has_load:
            out -= self.inflow(state, time)
        return out

    def described(self, species: int) -> Operator:
        """Its own, at t = 0. If that has nothing to stabilize, that of a cross-diffusion."""
        own = self.own[species].operator
        in_row = [each.operator for (row, _), each in self.movements.items() if row == species]
        return next((each for each in (own, *in_row) if each.method.tau), own)

    def inflow(self, state: Array, time: float) -> Array:
        """F"""
        out = np.zeros_like(state)
        for (row, _), movement in self.movements.items():
            movement.add_load(state, time, out[row])
        return out

    def jacobian(
        self, state: Array, time: float, rows: Sequence[int], lagged: bool = False
    ) -> list[Block]:
        """∂T/∂c, for the equations of some species. If `lagged`, the coefficients stand still."""
        blocks = []
        for (row, column), movement in self.movements.items():
            if row in rows:
                blocks += [Block(row, column, each) for each in movement.matrices(state, time)]
                slopes = {} if lagged else movement.slopes(state, time, state[column])
                blocks += [Block(row, k, matrix) for k, matrix in slopes.items()]
        return blocks

    def _movement(
        self, given: _Given, conditions: Sequence[Condition], start: Array, assembler: Assembler
    ) -> Movement:
        nodes = self._nodes
        changing_diffusion = None
        if changes(entries_of(given.diffusion), nodes):
            changing_diffusion = ChangingDiffusion(nodes, given.diffusion, given.signed, given.held)
            diffusion = changing_diffusion.at(start, 0.0)
        else:
            sign = "any" if given.signed else "not negative"
            diffusion = Diffusivity.of(nodes.space, nodes.data, given.diffusion, sign)

        changing_velocity = None
        flow = None
        if given.velocity and changes([component.expr for component in given.velocity], nodes):
            changing_velocity = ChangingVelocity(nodes, given.velocity)
            flow = changing_velocity.at(start, 0.0)
        elif given.velocity and nodes.space.moves:  # at the nodes it is far cheaper to assemble
            flow = ChangingVelocity(nodes, given.velocity).at(start, 0.0)
        elif given.velocity:
            flow = Flow.of(nodes.space, nodes.data.velocity(given.velocity))

        coefficients = Coefficients.of(self._integrals, conditions, diffusion, flow)
        flows = changing_velocity is not None or (flow is not None and bool(flow.speeds.any()))
        operator = self._operator(coefficients, given.role, flows)
        operator = dataclasses.replace(operator, normal_tie=self._normal_tie(operator))
        return Movement(operator, changing_diffusion, changing_velocity, assembler, self._again)

    def _normal_tie(self, operator: Operator) -> float:
        """It makes a change across the band diffuse as fast as a wave of a few cells does.

        Under the full gradient or the face term alone, such a change is as slow as a long wave. So
        equations that make patterns would make one across the band too. Plain species on a level
        set keep the paper's method as it is.
        """
        stabilization = stabilization_of(operator.method)
        if not self._is_tied or stabilization.holds_normal_slope or not stabilization.terms:
            return 0.0
        mesh = operator.space.mesh
        tie = _NORMAL_TIE / mesh.grid.h
        return tie if mesh.is_level_set else min(tie, _MOST_ON_FACETS / mesh.radius)

    def _operator(self, coefficients: Coefficients, role: str, flows: bool) -> Operator:
        method = self._method
        number = coefficients.diffusion.number
        if self._nodes.space.mesh.is_bulk:
            return Operator.of(coefficients, method)
        if (number == 0 and not flows) or role == "trace":
            # There is nothing to stabilize, and a given τ would only make the species diffuse.
            return Operator(coefficients, dataclasses.replace(method, tau=0.0))
        if role == "own" and (method.tau is not None or number is None or number >= 0):
            return Operator.of(coefficients, method)
        # This one has a sign and a unit of its own, which its stabilization must share.
        usual = default_tau(method, self._nodes.space.mesh, 1.0)
        return Operator.following(coefficients, method, usual if method.tau is None else method.tau)
