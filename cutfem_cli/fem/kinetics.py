"""The species' rates and initial values, taken at the nodes.

A node lies off the surface, so its data are those of its closest point. That keeps them constant
along the normal, as the stabilization wants them, and within the formulas' range on the surface.
"""

import numpy as np

from cutfem_kernels.jit import Array

from ..config.names import NOISE, TIME
from ..config.problem import Equation, Species
from ..formulas.calculus import derivatives
from ..formulas.graph import COORDINATES, ZERO, Expr, constant, substitute, variable, variables
from ..formulas.program import Program
from ..runtime import threads
from .data import SurfaceData
from .noise import noise
from .sources import forced_rates
from .space import Space

_NODES = 8192  # that one thread takes at a time


def at_time(expr: Expr, time: float) -> Expr:
    return substitute(expr, {variable(TIME): constant(time)})


class Kinetics:
    """R(c, t) and its Jacobian, for states c of shape (species, nodes): `stepping.Reactions`."""

    def __init__(self, space: Space, data: SurfaceData, equation: Equation) -> None:
        self._data = data
        self._species = list(equation.species.values())
        self._spans = threads.spans(space.size, _NODES)
        self._rates = forced_rates(equation, data.surface, data.fields)
        self._changing = [variable(name) for name in (TIME, *equation.species)]

        used = variables(*self._rates)
        self.inert = all(rate is ZERO for rate in self._rates)
        self.coupled = bool(used & set(equation.species))
        outputs = list(self._rates)
        if self.coupled:
            columns = [derivatives(self._rates, variable(name)) for name in equation.species]
            outputs += [entry for row in zip(*columns, strict=True) for entry in row]
        fields = sorted(used & set(data.fields))
        self._program = Program(outputs, [*COORDINATES, *map(variable, fields), *self._changing])

        def points_and_fields(span: threads.Span) -> Array:
            points = data.closest_points(space.node_points(slice(*span)))
            return np.concatenate([points, *(data.fields[name](points)[None] for name in fields)])

        self._fixed_inputs = np.concatenate(threads.each(points_and_fields, self._spans), axis=1)
        self._points = self._fixed_inputs[:3]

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
            for species, rate in zip(self._species, self._rates, strict=True):
                refuse = self._data.evaluator([rate], species.rate, "at t = 0", self._changing)
                refuse(self._points, np.zeros_like(state[:1]), state)
        return state

    def _initial(self, species: Species, seed: int, index: int) -> Array:
        formula = species.initial or species.exact
        assert formula is not None
        expr = at_time(formula.expr, 0.0)
        if NOISE not in variables(expr):
            return self._data.evaluator([expr], formula)(self._points)[0]
        evaluate = self._data.evaluator([expr], formula, extra=[variable(NOISE)])
        return evaluate(self._points, noise(self._data.grid, self._points, seed, index)[None])[0]
