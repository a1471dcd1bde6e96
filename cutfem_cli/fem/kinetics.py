"""The species' rates, capacities and initial values."""

import numpy as np

from cutfem_kernels.jit import Array

from ..config.names import NOISE, TIME
from ..config.problem import Equation, Species
from ..formulas.calculus import derivatives
from ..formulas.graph import ZERO, Expr, constant, substitute, variable, variables
from ..runtime.errors import quoted
from .nodes import Nodes
from .noise import noise
from .sources import forced_rates


def at_time(expr: Expr, time: float) -> Expr:
    return substitute(expr, {variable(TIME): constant(time)})


class Kinetics:
    """R(c, t) and its Jacobian, for states c of shape (species, nodes): `stepping.Reactions`."""

    def __init__(self, nodes: Nodes, equation: Equation) -> None:
        self._nodes = nodes
        self._species = list(equation.species.values())
        self._rates = forced_rates(equation, nodes.data.surface, nodes.data.fields)
        self.inert = all(rate is ZERO for rate in self._rates)
        self.coupled = bool(variables(*self._rates) & set(equation.species))
        outputs = list(self._rates)
        if self.coupled:
            columns = [derivatives(self._rates, variable(name)) for name in equation.species]
            outputs += [entry for row in zip(*columns, strict=True) for entry in row]
        self._evaluate = nodes.function(outputs, slopes_from=len(self._rates))

    def __call__(self, state: Array, time: float) -> tuple[Array, Array]:
        """R (species, nodes), and ∂R/∂c (species, species, nodes) if the rates are `coupled`."""
        count, nodes = state.shape
        out = self._evaluate(state, time)
        return out[:count], out[count:].reshape(-1, count, nodes)

    def capacities(self) -> Array:
        """(species, nodes), or (species, 1) if all are numbers."""
        return np.stack(np.broadcast_arrays(*map(self._capacity, self._species)))

    def _capacity(self, species: Species) -> Array:
        formula = species.capacity
        if formula is None or formula.expr.number is not None:
            return np.array([1.0 if formula is None else formula.expr.number])
        values = self._nodes.checked(formula.expr, formula, "", {})
        worst = values.argmin()
        if values[worst] <= 0:
            where = self._nodes.data.text_of(self._nodes.points[:, worst])
            raise formula.place.error(
                f"{quoted(formula.text)} is {values[worst]:.3g} at {where}. A capacity must be "
                "positive on all of the surface, or else the number 0."
            )
        return values

    def initial_values(self, seed: int) -> Array:
        """Those of an algebraic species are only a guess, and 0 if it has none."""
        return np.stack([self._initial(each, seed, k) for k, each in enumerate(self._species)])

    def check_at_start(self, state: Array) -> None:
        """Refuses a rate that is not finite."""
        if not np.isfinite(self(state, 0.0)[0]).all():
            for species, rate in zip(self._species, self._rates, strict=True):
                self._nodes.check_at_start(rate, species.rate, state)

    def _initial(self, species: Species, seed: int, index: int) -> Array:
        nodes = self._nodes
        formula = species.initial or species.exact
        if formula is None:
            return np.zeros(nodes.space.size)
        expr = at_time(formula.expr, 0.0)
        given = {}
        if NOISE in variables(expr):
            given[NOISE] = noise(nodes.space.grid, nodes.points, seed, index)
        return nodes.checked(expr, formula, "", given)
