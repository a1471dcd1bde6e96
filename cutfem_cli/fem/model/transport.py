"""From a coupled group's diffusions and velocities to the blocks of its transport."""

import dataclasses
import math
from collections.abc import Callable, Sequence

from cutfem_kernels.jit import Array

from ...config.specs import Diffusion, Method, Tensor, entries_of
from ...equations.stabilization import stabilization_of
from ...equations.system import Equations
from ...formulas.graph import Expr, variable, variables
from ...formulas.parser import Formula
from ..forms.changing import ChangingDiffusion, ChangingVelocity
from ..forms.conditions import Condition, Free, Value, cross_conditions
from ..forms.convection import Flow
from ..forms.diffusivity import Diffusivity
from ..forms.nodes import StateView
from ..forms.stabilization import default_tau
from ..operators.coefficients import Coefficients
from ..operators.operator import Operator
from ..operators.transport_block import TransportBlock
from .compartment import Compartment
from .starting import capacity

Pair = tuple[str, str]
"""The species of an equation, and the one whose gradient a diffusion in it acts on."""


@dataclasses.dataclass(frozen=True)
class TransportBuilder:
    """For the species of one coupled group in one compartment."""

    group: Equations
    compartment: Compartment
    view: StateView
    method: Method
    start: Array
    """Coefficients that change are first taken at this state."""
    clipped: Callable[[Expr], Expr]
    """Gives a formula as it sees the species that are never negative."""
    growth: float
    """As in `Behaviour`."""

    def blocks(self, shared: dict[object, TransportBlock]) -> dict[Pair, TransportBlock]:
        """On a closed surface, equal formulas have one block, which is kept in `shared`."""
        equation = self.group.equation
        blocks = {}
        for name in equation.names_in(self.compartment.name):
            for other, diffusion in equation.diffusions_of(name).items():
                velocity = equation.velocity_of(name) if other == name else None
                identity: object = name, other
                if not self.compartment.conditions[name]:
                    formulas = entries_of(diffusion), tuple(each.expr for each in velocity or ())
                    roles = self._role(name, other), self._is_signed(name), self._makes_patterns
                    identity = (
                        self.compartment.name,
                        formulas,
                        roles,
                        self.method,
                        self._growth_of(name),
                    )
                if identity not in shared:
                    shared[identity] = self._block(name, other, diffusion, velocity)
                blocks[name, other] = shared[identity]
        return blocks

    def _role(self, name: str, other: str) -> str:
        """Whose gradient it is: the species' "own", "cross" for a neighbour's, or a "trace"."""
        if other == name:
            return "own"
        return "cross" if self.group.species[other].region == self.compartment.name else "trace"

    def _is_signed(self, name: str) -> bool:
        """Beside a cross-diffusion, any diffusion in this species' equation may be negative."""
        return len(self.group.equation.diffusions_of(name)) > 1

    @property
    def _makes_patterns(self) -> bool:
        """Whether the group may make patterns by other means than its `growth`.

        On facets, nonlinear rates count as such a means too.
        """
        group = self.group
        if len(group.species) == 1 and group.is_linear and not any(group.in_transport.values()):
            return False
        on_facets = not self.compartment.space.mesh.is_level_set
        return not group.is_plain or (on_facets and not group.is_linear)

    def _growth_of(self, name: str) -> float:
        """The group's `growth` times this species' capacity, to compare with its diffusion."""
        if not 0 < self.growth < math.inf:
            return self.growth
        return self.growth * float(capacity(self.compartment, self.group.species[name]).mean())

    def _changes(self, formulas: Sequence[Expr]) -> bool:
        return bool(variables(*formulas) & self.group.changing)

    def _block(
        self, name: str, other: str, diffusion: Diffusion, velocity: Sequence[Formula] | None
    ) -> TransportBlock:
        compartment = self.compartment
        nodes, view = compartment.nodes, self.view
        on_edge = compartment.conditions[name]
        changing_diffusion = changing_velocity = None
        if self._changes(entries_of(diffusion)):
            held = [{variable(name): c.formula.expr} for c in on_edge if isinstance(c, Value)]
            changing_diffusion = ChangingDiffusion(
                nodes, view, self._clipped(diffusion), self._is_signed(name), held
            )
        components = [self.clipped(component.expr) for component in velocity or ()]
        if self._changes(components):
            changing_velocity = ChangingVelocity(nodes, view, components)

        coefficients = compartment.coefficients.get((name, other))
        if coefficients is None:
            conditions: Sequence[Condition] = [c for c in on_edge if not isinstance(c, Free)]
            if other != name:
                conditions = cross_conditions(on_edge, compartment.conditions.get(other, []))
            flow = None
            if velocity and (changing_velocity or nodes.space.moves):  # cheaper at the nodes
                flow = ChangingVelocity(nodes, view, components).at(self.start, 0.0)
            elif velocity:
                flow = Flow.of(nodes.space, nodes.data.velocity(velocity))
            if changing_diffusion:
                diffusivity = changing_diffusion.at(self.start, 0.0)
            else:
                diffusivity = Diffusivity.of(nodes.space, nodes.data, diffusion, self._sign(name))
            reaction = nodes.data.scalar(self.group.equation.reaction)  # zero for species
            coefficients = Coefficients.of(
                compartment.integrals, conditions, diffusivity, flow, reaction
            )
            if not (changing_diffusion or changing_velocity):
                compartment.coefficients[name, other] = coefficients

        convection = coefficients.convection
        flows = bool(changing_velocity or (convection and convection.flow.speeds.any()))
        operator = self._operator(coefficients, self._role(name, other), flows)
        operator = dataclasses.replace(
            operator, makes_patterns=self._makes_patterns, growth=self._growth_of(name)
        )
        return TransportBlock(
            operator, changing_diffusion, changing_velocity, compartment.assembler
        )

    def _sign(self, name: str) -> str:
        if self.group.is_stationary:
            return "positive"
        return "any" if self._is_signed(name) else "not negative"

    def _clipped(self, diffusion: Diffusion) -> Diffusion:
        if isinstance(diffusion, Tensor):
            entries = tuple(map(self.clipped, diffusion.entries))
            return dataclasses.replace(diffusion, entries=entries)
        return dataclasses.replace(diffusion, expr=self.clipped(diffusion.expr))

    def _operator(self, coefficients: Coefficients, role: str, flows: bool) -> Operator:
        method = self.method
        mesh = self.compartment.space.mesh
        number = coefficients.diffusion.number
        if mesh.is_bulk:
            return Operator.of(coefficients, method)
        if (number == 0 and not flows) or role == "trace":
            # There is nothing to stabilize, and a given τ would only make the species diffuse.
            return Operator(coefficients, method.unstabilized())
        if role == "own" and (method.tau is not None or number is None or number >= 0):
            return Operator.of(coefficients, method)
        if stabilization_of(method).takes_values:
            raise stabilization_of(method).place.error(
                "a cross-diffusion gets the stabilization too, and a term with the value of u or v "
                "would act there as a reaction. Use derivatives only."
            )
        # This one has a sign and a unit of its own, which its stabilization must share.
        usual = default_tau(method, mesh, 1.0)
        return Operator.following(coefficients, method, usual if method.tau is None else method.tau)
