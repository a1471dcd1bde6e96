"""The species' rates and initial values, taken at the nodes.

A node lies off the surface, so its data are those of its closest point. That keeps them constant
along the normal, as the stabilization wants them, and within the formulas' range on the surface.
"""

import dataclasses

import numpy as np

from cutfem_kernels.jit import Array

from ..config.names import NOISE, TIME
from ..config.problem import Equation, Species
from ..formulas.calculus import derivatives
from ..formulas.graph import COORDINATES, ZERO, Expr, constant, substitute, variable, variables
from ..formulas.parser import Formula
from ..formulas.program import Program
from ..runtime import threads
from .anchors import Anchors
from .data import SurfaceData
from .noise import noise
from .sources import forced_rates
from .space import Space

_NODES = 8192  # that one thread takes at a time
_BEYOND_EDGE = 0.05  # cells


def at_time(expr: Expr, time: float) -> Expr:
    return substitute(expr, {variable(TIME): constant(time)})


class Kinetics:
    """R(c, t) and its Jacobian, for states c of shape (species, nodes): `stepping.Reactions`."""

    def __init__(self, space: Space, data: SurfaceData, equation: Equation) -> None:
        self._data = data
        self._species = list(equation.species.values())
        self._spans = threads.spans(space.size, _NODES)
        self._rates = forced_rates(equation, data.surface, data.fields)
        self._changing = [TIME, *equation.species]

        used = variables(*self._rates)
        self.inert = all(rate is ZERO for rate in self._rates)
        self.coupled = bool(used & set(equation.species))
        outputs = list(self._rates)
        if self.coupled:
            columns = [derivatives(self._rates, variable(name)) for name in equation.species]
            outputs += [entry for row in zip(*columns, strict=True) for entry in row]
        fields = sorted(used & set(data.fields))
        self._program = Program(outputs, [*COORDINATES, *map(variable, fields + self._changing)])

        self._points, self._field_points = _data_points(space, data)
        self._fixed_inputs = np.concatenate([self._points, self._fields_at_nodes(fields)])

    def _fields_at_nodes(self, names: list[str]) -> Array:
        rows = [self._data.fields[name](self._field_points) for name in names]
        return np.reshape(rows, (len(names), self._points.shape[1]))

    def _checked(
        self, expr: Expr, formula: Formula, relation: str, given: dict[str, Array]
    ) -> Array:
        """The values at the nodes, which must be finite. `given` has those of further variables."""
        fields = sorted(variables(expr) & set(self._data.fields))
        given = given | dict(zip(fields, self._fields_at_nodes(fields), strict=True))
        without_fields = dataclasses.replace(self._data, fields={})
        evaluate = without_fields.evaluator([expr], formula, relation, list(map(variable, given)))
        return evaluate(self._points, *(values[None] for values in given.values()))[0]

    def __call__(self, state: Array, time: float) -> tuple[Array, Array]:
        """R (species, nodes), and ∂R/∂c (species, species, nodes) if the rates are `coupled`."""
        count, nodes = state.shape
        jacobian_rows = count if self.coupled else 0
        out = np.empty((count + jacobian_rows * count, nodes))

        def evaluate(span: threads.Span) -> None:
            part = slice(*span)
            times = np.full((1, span[1] - span[0]), time)
            inputs = np.concatenate([self._fixed_inputs[:, part], times, state[:, part]])
            out[:, part] = self._program(inputs)
            # A slope may be infinite, as that of c^0.3 is at 0. It only guides the iteration.
            slopes = out[count:, part]
            slopes[~np.isfinite(slopes)] = 0.0

        threads.each(evaluate, self._spans)
        return out[:count], out[count:].reshape(jacobian_rows, count, nodes)

    def initial_state(self, seed: int) -> Array:
        """The state at t = 0. Refuses a rate that is not finite there."""
        state = np.stack(
            [self._initial(species, seed, index) for index, species in enumerate(self._species)]
        )
        rates, _ = self(state, 0.0)
        if not np.isfinite(rates).all():
            given = dict(zip(self._changing, [np.zeros_like(state[0]), *state], strict=True))
            for species, rate in zip(self._species, self._rates, strict=True):
                self._checked(rate, species.rate, "at t = 0", given)
        return state

    def _initial(self, species: Species, seed: int, index: int) -> Array:
        formula = species.initial or species.exact
        assert formula is not None
        expr = at_time(formula.expr, 0.0)
        given = {}
        if NOISE in variables(expr):
            given[NOISE] = noise(self._data.grid, self._points, seed, index)
        return self._checked(expr, formula, "", given)


def _data_points(space: Space, data: SurfaceData) -> tuple[Array, Array]:
    """(3, nodes): where the nodes take their coordinates, and where their fields.

    Beyond an edge, formulas go on smoothly. Fields may have no values there, and on a mesh they
    must not come from another sheet, so they are taken on Γ_h itself.
    """
    grid = space.grid
    if not space.mesh.is_level_set:
        anchors = Anchors.of(space)
        return grid.points(anchors.feet.T), grid.points(anchors.points.T)

    def closest(span: threads.Span) -> Array:
        return data.closest_points(space.node_points(slice(*span)))

    points = np.concatenate(threads.each(closest, threads.spans(space.size, _NODES)), axis=1)
    if space.mesh.fragments is None or not data.fields:
        return points, points
    on_surface = grid.points(Anchors.of(space).points.T)
    beyond = np.hypot.reduce(on_surface - points, axis=0) > _BEYOND_EDGE * grid.spacing
    return points, np.where(beyond, on_surface, points)
