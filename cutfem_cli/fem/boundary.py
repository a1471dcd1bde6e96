"""Conditions on the edge ∂Γ_h, whose outward conormal is ν.

Integrating the equation by parts leaves (b·ν·u − D·∂u/∂ν, w) on the edge. Each kind of condition
says what becomes of that. Values are imposed by Nitsche's method, since no node lies on the edge.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from cutfem_kernels import elements
from cutfem_kernels.jit import Array

from ..config.problem import BoundaryEntry
from ..formulas.calculus import gradient
from ..formulas.parser import Formula
from .assembly import add_edge_load
from .data import SurfaceData
from .edge_parts import EdgePart
from .measures import BAND, FACES, FACETS, EdgeMeasure
from .quadrature import Batch
from .space import Space
from .terms import (
    Coefficient,
    ElementValues,
    Field,
    Quantity,
    Term,
    derivative_along,
    normal_derivative,
    normal_jump,
    value,
)

# With these ghost penalties, the worst of many degenerate cuts needed a Nitsche penalty of 5.
_GHOST_PENALTY = {1: 0.3, 2: 0.15, 3: 0.15, 4: 0.15}  # by order
_NITSCHE_PENALTY = 15.0
_GHOST_PENALTY_AT_A_FLUX = 0.02  # which only has to bound κ
_TANGENTIAL = 0.02  # of the speed: a loop with less flow across it is a streamline
_STEEP = 0.2  # of the speed: a side with more flow across it is an opening even in such a loop
_LEAST_OPENING = 1e-6  # of the flow along the loop: less may come from sides without a direction

OverTime = Callable[[float], Array]


@dataclass(frozen=True)
class _Part:
    """A part of the edge, with the coefficients (points,) on it."""

    measure: EdgeMeasure
    diffusion: Array
    outflow: Array
    """b·ν"""


@dataclass(frozen=True)
class _Value(_Part):
    """u = g. What flows in has that value, and what flows out has u's own."""

    penalty: Array
    """γ·D"""
    given: OverTime

    @property
    def _slope(self) -> Quantity:
        """∂v/∂ν"""
        return derivative_along(lambda _: self.measure.conormals)

    @property
    def holding(self) -> Array:
        return self.penalty + np.maximum(self.outflow, 0.0)

    def terms(self) -> list[Term]:
        """((γ·D + (b·ν)⁺)·v, w) − (D·∂v/∂ν, w) − (v, D·∂w/∂ν)"""
        return [
            Term(self.holding, value, value, over=self.measure),
            Term(-self.diffusion, self._slope, value, over=self.measure),
            Term(-self.diffusion, value, self._slope, over=self.measure),
        ]

    def add_load(self, time: float, vector: Array) -> None:
        g = self.given(time)
        add_edge_load((self.holding - self.outflow) * g, value, self.measure, vector)
        add_edge_load(-self.diffusion * g, self._slope, self.measure, vector)


@dataclass(frozen=True)
class _Flux(_Part):
    """D·∂u/∂ν + transfer·u = flux."""

    transfer: Array
    carried: Array
    """The part of b·ν that carries u itself across the edge."""
    given: OverTime | None

    @property
    def holding(self) -> Array:
        return self.transfer + self.carried

    def terms(self) -> list[Term]:
        """((transfer + b·ν)·v, w)"""
        return [Term(self.holding, value, value, over=self.measure)] if self.holding.any() else []

    def add_load(self, time: float, vector: Array) -> None:
        if self.given is not None:
            add_edge_load(self.given(time), value, self.measure, vector)


class Boundary:
    """The conditions for one unknown. On a closed surface there are none."""

    def __init__(
        self,
        space: Space,
        data: SurfaceData,
        parts: Sequence[EdgePart],
        diffusion: Coefficient,
        velocity: Field | None,
        exact: Formula | None,
    ) -> None:
        self._space = space
        self._data = data
        self._exact = exact
        self._entries = [part.entry for part in parts]
        self._conditions: list[_Value | _Flux] = []
        measures = [part.measure for part in parts]
        crossed = _crossed_sides(measures, velocity)
        for entry, measure, is_crossed in zip(self._entries, measures, crossed, strict=True):
            xyz = measure.points.xyz
            outflow = np.zeros(len(measure.points))
            if velocity is not None:
                outflow = (velocity(xyz) * measure.conormals).sum(axis=0)
            part = _Part(measure, diffusion.function(xyz), outflow)
            if entry is not None and entry.value is not None:
                self._conditions.append(self._value(part, entry.value, measures))
            else:
                self._conditions.append(self._flux(part, entry, is_crossed))

    def _value(self, part: _Part, given: Formula | str, whole: list[EdgeMeasure]) -> _Value:
        formula = given if isinstance(given, Formula) else self._exact
        assert formula is not None
        penalty = part.diffusion * _nitsche_penalty(self._space, part.measure, whole)
        return _Value(**vars(part), penalty=penalty, given=self._values_of(formula, part))

    def _flux(self, part: _Part, entry: BoundaryEntry | None, crossed: Array) -> _Flux:
        """Where no entry matches, nothing diffuses across the edge, and nothing flows in."""
        carried = crossed * (np.maximum(part.outflow, 0.0) if entry is None else part.outflow)
        transfer = np.zeros(len(carried))
        if entry is not None and entry.transfer is not None:
            transfer = self._values_of(entry.transfer, part)(0.0)
            if transfer.min() < 0:
                raise entry.transfer.place.error(
                    f"it is {transfer.min():.3g} on a part of the edge, and must not be negative. "
                    "The condition is D·∂u/∂ν + transfer·u = flux, with ν pointing outwards."
                )
        given = None
        if entry is not None and isinstance(entry.flux, Formula):
            given = self._values_of(entry.flux, part)
        elif self._exact is not None and (entry is None or entry.flux is not None):
            given = self._exact_flux(self._exact, part, transfer + carried - part.outflow)
        return _Flux(**vars(part), transfer=transfer, carried=carried, given=given)

    def _values_of(self, formula: Formula, part: _Part) -> OverTime:
        evaluate = self._data.over_time([formula.expr], formula, part.measure.points.xyz)
        return lambda time: evaluate(time)[0]

    def _exact_flux(self, exact: Formula, part: _Part, factor: Array) -> OverTime:
        """D·∇_Γu·ν + factor·u"""
        xyz = part.measure.points.xyz
        outputs = [exact.expr, *gradient(exact.expr)]
        jets = self._data.over_time(outputs, exact, xyz, "or its gradient")
        conormals = self._data.tangential(part.measure.conormals, xyz)
        weights = np.concatenate([factor[None], part.diffusion * conormals])
        return lambda time: (weights * jets(time)).sum(axis=0)

    def terms(self) -> list[Term]:
        return [term for condition in self._conditions for term in condition.terms()]

    def ghost_terms(self, everywhere: bool) -> list[Term]:
        """γ_g·D·((n_F·[∇v], n_F·[∇w])_F + h⁻¹·(n_h·∇v, n_h·∇w)_T) next to the edge.

        An element may hold only a speck of Γ_h there. These terms tie it to its neighbours, which
        Nitsche's method needs. Unless it is to be `everywhere`, it is where u has a value.
        """
        mesh = self._space.mesh
        held = [each for each in self._conditions if everywhere or isinstance(each, _Value)]
        if not any(condition.diffusion.any() for condition in held):
            return []
        at_nodes = np.zeros(len(mesh.keys))
        for condition in held:
            nodes = mesh.tets[condition.measure.elements]
            penalty = _GHOST_PENALTY_AT_A_FLUX
            if isinstance(condition, _Value):
                penalty = _GHOST_PENALTY[self._space.order]
            np.maximum.at(at_nodes, nodes, penalty * condition.diffusion[:, None])
        near = ElementValues(at_nodes[mesh.tets].max(axis=1))
        return [
            Term(near, normal_jump, normal_jump, over=FACES),
            Term(near, normal_derivative, normal_derivative, over=BAND, scale=1 / mesh.grid.h),
        ]

    @property
    def has_load(self) -> bool:
        return any(condition.given is not None for condition in self._conditions)

    def add_load(self, time: float, vector: Array) -> None:
        for condition in self._conditions:
            condition.add_load(time, vector)

    def open_pieces(self) -> Array:
        """(pieces,): those whose edge lets more or less through, depending on u."""
        return self._pieces_where(lambda condition: condition.holding != 0)

    def pieces_with_values(self) -> Array:
        return self._pieces_where(lambda condition: isinstance(condition, _Value))

    def check_inflow(self, reacting: Array) -> None:
        """Refuse a stationary problem in which nothing says how much flows in."""
        anchored = reacting | self._pieces_where(
            lambda condition: isinstance(condition, _Value) or condition.transfer > 0
        )
        labels = self._space.pieces.labels
        for entry, condition in zip(self._entries, self._conditions, strict=True):
            if entry is not None and isinstance(condition, _Flux):
                inflow = condition.measure.points.batch.unknowns[condition.carried < 0, 0]
                if not anchored[labels[inflow]].all():
                    raise entry.place.error(
                        "the velocity enters through this edge, and a flux does not say what it "
                        "brings, so the solution is not unique. Give a 'value' or a 'transfer'."
                    )

    def _pieces_where(self, holds: Callable[[_Value | _Flux], Array | bool]) -> Array:
        mesh = self._space.mesh
        found = np.zeros(mesh.pieces.count, bool)
        for condition in self._conditions:
            nodes = mesh.tets[condition.measure.elements, 0]
            found[mesh.pieces.labels[nodes[np.broadcast_to(holds(condition), nodes.shape)]]] = True
        return found


def _crossed_sides(measures: list[EdgeMeasure], velocity: Field | None) -> list[Array]:
    """(points,) for each measure: whether the edge is no streamline there.

    A polygon only approximates a streamline, and mass would leak through its sides. So the flow is
    summed over each side, and compared with the speed. A loop that is a streamline on the whole may
    still have an opening, as a long channel has at its end.
    """
    if velocity is None or not measures:
        return [np.zeros(len(measure.points), bool) for measure in measures]
    weights = np.concatenate([measure.points.weights for measure in measures])
    conormals = np.concatenate([measure.conormals for measure in measures], axis=1)
    flow = np.concatenate([velocity(measure.points.xyz) for measure in measures], axis=1) * weights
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


def _nitsche_penalty(space: Space, measure: EdgeMeasure, whole: list[EdgeMeasure]) -> Array:
    """(points,): γ = 15·k²/spacing, or more where Γ_h is narrower than a cell.

    That is judged by the edge's length and the area around the best placed node of each element.
    """
    mesh = space.mesh
    lengths = np.zeros(len(mesh.keys))
    for part in whole:
        np.add.at(lengths, mesh.tets[part.elements], part.points.weights[:, None])
    batch = Batch(space, np.flatnonzero(lengths[mesh.tets].any(axis=1)))
    points = FACETS.rule(batch, 1)
    element_areas = np.empty(len(batch))
    elements.element_sums(points.first, points.weights, element_areas)
    areas = np.bincount(batch.tets.ravel(), np.repeat(element_areas, 4), len(lengths))

    nodes = mesh.tets[measure.elements]
    widths = (2 * areas[nodes] / np.maximum(lengths[nodes], 1e-300)).max(axis=1)
    spacing = space.grid.spacing
    return _NITSCHE_PENALTY * space.order**2 / np.clip(widths, 1e-9 * spacing, spacing)
