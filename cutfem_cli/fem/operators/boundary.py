"""The terms on the edge ∂Γ_h, whose outward conormal is ν.

Integrating the equation by parts leaves (b·ν·u − D·∂u/∂ν, w) on the edge. Each kind of condition
says what becomes of that. Values are imposed by Nitsche's method, since no node lies on the edge.
"""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from cutfem_kernels.assembly import elements
from cutfem_kernels.jit import Array
from cutfem_kernels.sizes import constant_size

from ..assembly.assembler import edge_matrices
from ..forms.conditions import Condition, Flux, Free, OverTime, Value
from ..forms.diffusivity import Diffusivity, Function
from ..forms.terms import (
    AnyCoefficient,
    ElementValues,
    NodalValues,
    Term,
    normal_derivative,
    normal_jump,
    outward,
    tangential_gradient,
    value,
    values_at,
)
from ..spaces.measures import BAND, FACES, EdgeMeasure
from ..spaces.space import Space

# With these ghost penalties, the worst of many degenerate cuts needed a Nitsche penalty of 5.
_GHOST_PENALTY = {1: 0.3, 2: 0.15, 3: 0.15, 4: 0.15}  # by order
_GHOST_PENALTY_AT_A_FLUX = 0.02  # which only has to bound κ
_TANGENTIAL = 0.02  # of the speed: a loop with less flow across it is a streamline
_STEEP = 0.2  # of the speed: a side with more flow across it is an opening even in such a loop
_LEAST_OPENING = 1e-6  # of the flow along the loop: less may come from sides without a direction

Load = tuple[Term, OverTime]
"""A term, and the data that stand in it for the trial function."""


@dataclass(frozen=True)
class _Part:
    """A condition, with the coefficients on its part of the edge."""

    condition: Condition
    diffusion: Diffusivity
    velocity: Function | None
    carried: Array
    """(points,): b·ν where that carries u itself across the edge, and otherwise 0."""

    @property
    def measure(self) -> EdgeMeasure:
        return self.condition.part.measure

    @property
    def holds(self) -> Array:
        """(points,): where more or less passes, depending on u."""
        if isinstance(self.condition, Flux):
            return self.condition.transfer + self.carried != 0
        strongest = values_at(self.diffusion.strongest, self.measure.points)
        return (self.carried != 0) | (strongest != 0)

    def nitsche_terms(self) -> list[Term]:
        """(γ·D·v, w) − (v·ν, D∇_Γh w), which the value g has too."""
        if not isinstance(self.condition, Value):
            return []
        edge = self.measure
        return [
            Term(self.diffusion.strongest, value, value, over=edge, weight=self.condition.penalty),
            Term(self.diffusion.coefficient, outward(edge), tangential_gradient, edge, scale=-1.0),
        ]

    def diffusion_terms(self) -> list[Term]:
        """The `nitsche_terms`, and −(D∇_Γh v, w·ν) where no flux takes its place."""
        if isinstance(self.condition, Flux):
            return []
        edge = self.measure
        across = Term(self.diffusion.coefficient, tangential_gradient, outward(edge), edge, -1.0)
        return [*self.nitsche_terms(), across]

    def flow_terms(self) -> list[Term]:
        """((transfer + b·ν)·v, w)"""
        terms = [self._outflow(self.carried != 0)] if self.carried.any() else []
        if isinstance(self.condition, Flux) and self.condition.transfer.any():
            terms.append(Term(self.condition.transfer, value, value, over=self.measure))
        return terms

    def loads(self) -> list[Load]:
        condition = self.condition
        if isinstance(condition, Free) or condition.given is None:
            return []
        if isinstance(condition, Value):
            loads = [(term, condition.given) for term in self.nitsche_terms()]
            brought: OverTime | None = condition.given
        else:
            loads = [(Term(1.0, value, value, over=self.measure), condition.given)]
            brought = condition.exact
        if self.velocity is not None and brought is not None:
            loads.append((self._outflow(self.carried == 0).times(-1.0), brought))
        return loads

    def _outflow(self, where: Array) -> Term:
        assert self.velocity is not None
        edge = self.measure
        return Term(self.velocity, value, outward(edge), over=edge, weight=where.astype(float))


class Boundary:
    """For one unknown in one equation. On a closed surface there are no conditions."""

    def __init__(
        self,
        space: Space,
        conditions: Sequence[Condition],
        diffusion: Diffusivity,
        velocity: Function | None,
    ) -> None:
        self.conditions = conditions
        self._space = space
        self._diffusion = diffusion
        self._parts = [
            _Part(condition, diffusion, velocity, carried)
            for condition, carried in zip(conditions, _carried(conditions, velocity), strict=True)
        ]

    def diffusion_terms(self) -> list[Term]:
        return [term for part in self._parts for term in part.diffusion_terms()]

    def flow_terms(self) -> list[Term]:
        return [term for part in self._parts for term in part.flow_terms()]

    def ghost_terms(self, everywhere: bool) -> list[Term]:
        """γ_g·D·((n_F·[∇v], n_F·[∇w])_F + h⁻¹·(n_h·∇v, n_h·∇w)_T) next to the edge.

        An element may hold only a speck of Γ_h there. These terms tie it to its neighbours, which
        Nitsche's method needs. Unless it is to be `everywhere`, it is where u has a value.
        """
        mesh = self._space.mesh
        kinds = (Value, Flux) if everywhere else (Value,)
        held = [part for part in self._parts if isinstance(part.condition, kinds)]
        if not held or self._diffusion.number == 0:
            return []
        strongest = self._diffusion.strongest
        is_nodal = isinstance(strongest, NodalValues)
        at_nodes = np.zeros((2, len(mesh.keys)))  # of the positive and of the negative values
        for part in held:
            penalty = _GHOST_PENALTY_AT_A_FLUX
            if isinstance(part.condition, Value):
                penalty = _GHOST_PENALTY[self._space.order]
            sizes = penalty * (1.0 if is_nodal else values_at(strongest, part.measure.points))
            for largest, sign in zip(at_nodes, (1, -1), strict=True):
                nodes = mesh.tets[part.measure.elements]
                np.maximum.at(largest, nodes, sign * np.reshape(sizes, (-1, 1)))
        positive, negative = at_nodes
        near = ElementValues(positive[mesh.tets].max(axis=1))
        if negative.any():
            near = ElementValues(near.values - negative[mesh.tets].max(axis=1))
        factor: AnyCoefficient = strongest if is_nodal else 1.0
        return [
            Term(factor, normal_jump, normal_jump, FACES, weight=near),
            Term(factor, normal_derivative, normal_derivative, BAND, 1 / mesh.grid.h, weight=near),
        ]

    @functools.cached_property
    def loads(self) -> list[Load]:
        return [load for part in self._parts for load in part.loads()]

    @functools.cached_property
    def _loads_of_one(self) -> list[Array]:
        """(points, n) for each load: what data of 1 would give each test function."""
        return [edge_matrices(term).sum(axis=2) for term, _ in self.loads]

    def add_load(self, time: float, vector: Array) -> None:
        data = {given: given(time) for given in dict.fromkeys(given for _, given in self.loads)}
        for (term, given), of_one in zip(self.loads, self._loads_of_one, strict=True):
            assert isinstance(term.over, EdgeMeasure)
            points = term.over.points
            size = constant_size(points.batch.basis_count)
            elements.add_load(
                size, points.first, data[given], of_one, points.batch.unknowns, vector
            )

    def open_pieces(self) -> Array:
        """(pieces,): those whose edge lets more or less through, depending on u."""
        return self._pieces_where(lambda part: part.holds)

    def pieces_with_an_edge(self) -> Array:
        return self._pieces_where(lambda _: True)

    def pieces_with_values(self) -> Array:
        return self._pieces_where(lambda part: isinstance(part.condition, Value))

    def check_inflow(self, reacting: Array) -> None:
        """Refuse a stationary problem in which nothing says how much flows in."""
        anchored = reacting | self._pieces_where(
            lambda part: not isinstance(part.condition, Flux) or part.condition.transfer > 0
        )
        labels = self._space.pieces.labels
        for part in self._parts:
            entry = part.condition.part.entry
            if entry is not None and isinstance(part.condition, Flux):
                inflow = part.measure.points.batch.unknowns[part.carried < 0, 0]
                if not anchored[labels[inflow]].all():
                    raise entry.place.error(
                        "the velocity enters through this edge, and a flux does not say what it "
                        "brings, so the solution is not unique. Give a 'value' or a 'transfer'."
                    )

    def _pieces_where(self, holds: Callable[[_Part], Array | bool]) -> Array:
        mesh = self._space.mesh
        found = np.zeros(mesh.pieces.count, bool)
        for part in self._parts:
            nodes = mesh.tets[part.measure.elements, 0]
            found[mesh.pieces.labels[nodes[np.broadcast_to(holds(part), nodes.shape)]]] = True
        return found


def _carried(conditions: Sequence[Condition], velocity: Function | None) -> list[Array]:
    """`_Part.carried` for each. Where no entry matches, nothing flows in."""
    measures = [condition.part.measure for condition in conditions]
    if velocity is None or not measures:
        return [np.zeros(len(measure.points)) for measure in measures]
    flows = [np.asarray(velocity.at(measure.points)) for measure in measures]
    found = []
    for condition, flow, crossed in zip(
        conditions, flows, _crossed_sides(measures, flows), strict=True
    ):
        outflow = (flow * condition.part.measure.conormals).sum(axis=0)
        if isinstance(condition, Value) or condition.part.entry is None:
            outflow = np.maximum(outflow, 0.0)
        found.append(outflow if isinstance(condition, Value) else crossed * outflow)
    return found


def _crossed_sides(measures: list[EdgeMeasure], flows: list[Array]) -> list[Array]:
    """(points,) for each measure: whether the edge is no streamline there.

    A polygon only approximates a streamline, and mass would leak through its sides. So the flow is
    summed over each side, and compared with the speed. A loop that is a streamline on the whole may
    still have an opening, as a long channel has at its end.
    """
    weights = np.concatenate([measure.points.weights for measure in measures])
    conormals = np.concatenate([measure.conormals for measure in measures], axis=1)
    flow = np.concatenate(flows, axis=1) * weights
    _, firsts, sides = np.unique(
        np.concatenate([measure.sides for measure in measures]),
        return_index=True,
        return_inverse=True,
    )
    loops = np.concatenate([measure.loops for measure in measures])[firsts]
    across = np.abs(np.bincount(sides, (flow * conormals).sum(axis=0)))
    speeds = np.bincount(sides, np.hypot.reduce(flow, axis=0))
    lengths = np.bincount(sides, weights)

    def of_loop(values: Array) -> Array:
        return np.bincount(loops, values)[loops]

    at_mean_speed = of_loop(speeds) * lengths / np.maximum(of_loop(lengths), 1e-300)
    opening = across > _STEEP * np.maximum(speeds, at_mean_speed)
    opening &= of_loop(across * opening) > _LEAST_OPENING * of_loop(speeds)
    crossed = opening | (of_loop(across) > _TANGENTIAL * of_loop(speeds))
    counts = [len(measure.points) for measure in measures]
    return np.split(crossed[sides], np.cumsum(counts)[:-1])
