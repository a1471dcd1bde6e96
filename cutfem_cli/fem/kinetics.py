"""The species' rates and initial values, taken at the nodes.

A node lies off the surface, so its data are those of its closest point. That keeps them constant
along the normal, as the stabilization wants them, and within the formulas' range on the surface.
"""

import numpy as np

from cutfem_kernels import lattice, pointwise
from cutfem_kernels.jit import Array

from ..config.names import NOISE, TIME
from ..config.problem import Equation, Species
from ..formulas.calculus import derivatives
from ..formulas.graph import COORDINATES, ZERO, Expr, constant, substitute, variable, variables
from ..formulas.program import Program
from ..geometry.grid import Grid
from ..geometry.projection import closest_points
from ..geometry.surface import Surface
from ..runtime import threads
from .data import Data
from .operator import spatial_operator
from .space import Space

_BATCH = 8192
T = variable(TIME)


def forced_rates(equation: Equation, surface: Surface, fields: set[str]) -> list[Expr]:
    """Each rate, plus the source that makes the species' `exact` a solution."""
    species, rates = equation.species, []
    exacts = {variable(name): own.exact.expr for name, own in species.items() if own.exact}
    for own in species.values():
        rate = own.rate.expr
        if own.exact:
            known = substitute(rate, exacts)
            if unknown := variables(known) & set(species):
                raise own.exact.place.error(
                    f"the source for 'exact' depends on the species '{min(unknown)}'. "
                    "Give that one an 'exact' too."
                )
            spatial = spatial_operator(surface, own.exact, own.diffusion, equation.velocity, fields)
            rate += derivatives([own.exact.expr], T)[0] + spatial - known
        rates.append(rate)
    return rates


class Kinetics:
    """R(c, t) and its Jacobian, for states c of shape (species, nodes)."""

    def __init__(self, space: Space, data: Data, equation: Equation) -> None:
        self._data, self._species, self._grid = data, equation.species, space.mesh.grid
        self._spans = threads.spans(space.size, _BATCH)
        self._rates = forced_rates(equation, data.surface, set(data.fields))
        self._unknowns = [variable(name) for name in equation.species]
        columns = [derivatives(self._rates, unknown) for unknown in self._unknowns]
        slopes = [entry for row in zip(*columns, strict=True) for entry in row]
        self.inert = all(rate is ZERO for rate in self._rates)
        self.coupled = bool(variables(*self._rates) & set(equation.species))
        used = sorted(variables(*self._rates) & set(data.fields))
        inputs = [*COORDINATES, *map(variable, used), T, *self._unknowns]
        self._program = Program(self._rates + slopes * self.coupled, inputs)

        def fixed(span: threads.Span) -> Array:
            points = closest_points(data.surface, space.node_points(slice(*span)), data.spacing)
            return np.concatenate([points, *(data.fields[name](points)[None] for name in used)])

        self._fixed = np.concatenate(threads.each(fixed, self._spans), axis=1)

    def initial(self, seed: int) -> Array:
        """The state at t = 0. Refuses a rate that is not finite there."""
        points = self._fixed[:3]

        def start(index: int, own: Species) -> Array:
            formula = own.initial or own.exact
            assert formula is not None
            expr = substitute(formula.expr, {T: constant(0)})
            noisy = NOISE in variables(expr)
            noise = _noise(self._grid, points, seed, index) if noisy else np.zeros(points.shape[1])
            return self._data.evaluator([expr], formula, extra=[variable(NOISE)])(
                points, noise[None]
            )[0]

        state = np.stack([start(*numbered) for numbered in enumerate(self._species.values())])
        if not np.isfinite(self(state, 0.0)[0]).all():
            for own, rate in zip(self._species.values(), self._rates, strict=True):
                check = self._data.evaluator([rate], own.rate, "at t = 0", [T, *self._unknowns])
                check(points, np.zeros((1, points.shape[1])), state)
        return state

    def __call__(self, state: Array, time: float) -> tuple[Array, Array]:
        """R (species, nodes), and ∂R/∂c (species, species, nodes) if the rates are `coupled`."""
        count, nodes = state.shape
        out = np.empty((count + count * count * self.coupled, nodes))

        def evaluate(span: threads.Span) -> None:
            own = slice(*span)
            clock = np.full((1, span[1] - span[0]), time)
            out[:, own] = self._program(np.concatenate([self._fixed[:, own], clock, state[:, own]]))
            slopes = out[count:, own]
            slopes[~np.isfinite(slopes)] = (
                0.0  # as that of c^0.3 at 0: it only guides the iteration
            )

        threads.each(evaluate, self._spans)
        return out[:count], out[count:].reshape(count * self.coupled, count, nodes)

    def solve(self, jacobian: Array, scale: float, x: Array) -> float:
        """x ← (I − scale·∂R/∂c)⁻¹·x. Returns the least determinant."""
        if not self.coupled:
            return 1.0
        return min(
            threads.each(
                lambda span: pointwise.solve_at_nodes(
                    *span, jacobian, scale, np.empty((len(x), len(x))), x
                ),
                threads.spans(x.shape[1], 4 * _BATCH),
            )
        )


def _noise(grid: Grid, points: Array, seed: int, species: int) -> Array:
    """Random numbers in ±1 at every second node of the grid, smoothly interpolated."""
    position = (points - np.array(grid.origin)[:, None]) / (2 * grid.spacing) + 2
    cubes = np.floor(position)
    t = position - cubes
    t *= t * (3 - 2 * t)
    salt = np.random.SeedSequence([seed, species]).generate_state(1, np.uint64)
    total = np.zeros(points.shape[1])
    for corner in lattice.CUBE_CORNERS:
        bits = (lattice.STEPS @ (cubes.astype(np.int64) + corner[:, None])).view(np.uint64) + salt
        for shift, factor in (
            (30, 0xBF58476D1CE4E5B9),
            (27, 0x94D049BB133111EB),
            (31, 1),
        ):  # SplitMix64
            bits = (bits ^ (bits >> np.uint64(shift))) * np.uint64(factor)
        total += np.where(corner[:, None], t, 1 - t).prod(axis=0) * (bits / 2.0**63 - 1)
    return total
