"""How waves grow, with the coefficients frozen at a node.

A wave of the wavenumber k obeys κ·dc/dt = (J − k²·D)·c, for the matrix D of all diffusions and
J = ∂R/∂c. A problem is ill-posed if its waves grow faster without bound as they get shorter.
"""

import itertools
from collections.abc import Sequence

import numpy as np

from cutfem_kernels.jit import Array

from ...config.problem import Equation, Tensor, entries_of
from ...formulas import tensors
from ...formulas.graph import ZERO, Expr, constant, variables
from ...runtime.errors import quoted
from ...stepping.reactions import eigenvalues, is_growing
from ..forms import diffusivity
from ..forms.changing import changes
from ..forms.diffusivity import principal_values
from ..forms.nodes import Nodes, OfState
from .compartment import Compartment
from .dynamics import Dynamics
from .kinetics import constant_jacobian, slopes_of

_SHORTEST_WAVE = 100.0  # k·spacing
_RIPPLES = 0.1
_ROUNDING = 1e-9
_DIRECTIONS = [steps for steps in itertools.product((-1, 0, 1), repeat=3) if steps > (0, 0, 0)]
_NEARLY_UNIFORM = 0.25  # the range of a coefficient, over the largest in its equation


class LinearTheory:
    """For all species. Those of each region are looked at with the others held fixed."""

    def __init__(self, equation: Equation, dynamics: Dynamics) -> None:
        self._dynamics = dynamics
        self._waves = [
            _Waves(each, equation, bool(set(dynamics.potentials) & set(each.rows.own)))
            for each in dynamics.compartments
            if each.rows.own
        ]
        self.changes = any(each.changes for each in self._waves)

    def fault(self, state: Array, time: float) -> str | None:
        """Why and where the problem is ill-posed, if it is."""
        faults = (each.fault(each.rows.of(state), time) for each in self._waves)
        return next(filter(None, faults), None)

    def uniform_growth(self, state: Array, time: float) -> float:
        """The largest |λ| of a growing wave, if the coefficients are nearly uniform. Otherwise 0.

        A small disturbance of such a state is too small for any control of errors to see.
        """
        return max(each.uniform_growth(each.rows.of(state), time) for each in self._waves)

    def slowest_and_fastest(self, state: Array) -> tuple[float, float]:
        """Of the rates at which diffusion, flow and reactions act over the length ℓ."""
        found = [each.transport_rates(each.rows.of(state)) for each in self._waves]
        found += [np.abs(each).mean(axis=2) for each in self._dynamics.jacobians(state, 0.0)]
        rates = np.concatenate([each[each > 0] for each in found])
        return (float(rates.min()), float(rates.max())) if len(rates) else (1.0, 1.0)

    def damping(self, state: Array) -> Array:
        """(species,): how fast each one's rate answers to it, on average."""
        found = np.zeros(len(self._dynamics.layout))
        for each in self._waves:
            found[each.rows.own] = np.abs(
                np.diagonal(each.jacobian(each.rows.of(state), 0.0))
            ).mean(0)
        return found


class _Waves:
    """In one compartment. Matrices are (species, species, nodes), or have one node for all."""

    def __init__(self, compartment: Compartment, equation: Equation, has_potential: bool) -> None:
        self.rows = compartment.rows
        self._nodes = nodes = compartment.nodes
        self._equation = equation
        self._capacities = compartment.capacities
        self._movements = compartment.transport.own
        self._has_potential = has_potential
        self._algebraic = ~compartment.capacities.any(axis=1)
        self._entries = []  # of D. A tensor stands there by its weakest direction
        for name in nodes.own:
            diffusions = equation.diffusions_of(name)
            for other in nodes.own:
                given = diffusions.get(other)
                low, high = principal_values(given, nodes.space) if given else (ZERO, ZERO)
                weakest = low if other == name else tensors.weakest_and_strongest(low, high)[0]
                self._entries.append(weakest)
        rates = [equation.species[name].rate.expr for name in nodes.own]
        self.jacobian = self._matrices(slopes_of(rates, nodes.own), are_slopes=True)
        self._diffusions = self._matrices(self._entries, are_slopes=False)
        self._crossing = [len(equation.diffusions_of(name)) > 1 for name in nodes.own]
        directed = _by_direction(equation, nodes) if any(self._crossing) else []
        self._directed = [self._matrices(each, are_slopes=False) for each in directed]
        self._changing = [
            (given, nodes.function(entries_of(given)))
            for name in nodes.own
            for given in (
                *equation.diffusions_of(name).values(),
                *(equation.velocity_of(name) or ()),
            )
            if changes(entries_of(given), nodes)
        ]
        self.changes = bool(self._changing)

    def _matrices(self, entries: Sequence[Expr], are_slopes: bool) -> OfState:
        fixed = constant_jacobian(entries)
        if fixed is not None:
            return lambda state, time: fixed
        evaluate = self._nodes.function(entries, 0 if are_slopes else None)
        count = len(self._nodes.own)
        return lambda state, time: evaluate(state, time).reshape(count, count, -1)

    def fault(self, state: Array, time: float) -> str | None:
        if not (self.changes or any(self._crossing)):
            return None
        for given, evaluate in self._changing:
            finite = np.isfinite(evaluate(state, time)).all(axis=0)
            if not finite.all():
                return (
                    f"{quoted(given.text)} is NaN or Inf at "
                    f"{self._nodes.text_of(int(finite.argmin()))}. Guard it with abs or max."
                )
        diffusions = np.nan_to_num(self._diffusions(state, time))
        negative = self._negative_diffusion(diffusions)
        if negative or not any(self._crossing):
            return negative
        jacobian = self.jacobian(state, time)
        directed = (np.nan_to_num(each(state, time)) for each in self._directed)
        of_waves = directed if self._directed else [diffusions]
        return next(
            filter(None, (self._backward_mixture(each, jacobian) for each in of_waves)), None
        )

    def uniform_growth(self, state: Array, time: float) -> float:
        matrices = self._diffusions(state, time), self.jacobian(state, time)
        conserving = all(each.conserving.all() for each in self._movements)
        if not conserving or not all(map(_is_nearly_uniform, matrices)):
            return 0.0
        space = self._nodes.space
        lowest = 2 / space.mesh.radius**2
        squares = np.geomspace(lowest, max((space.order / space.grid.spacing) ** 2, lowest), 40)
        if not self._has_potential and not self._equation.bulks:
            squares = np.append(squares, 0.0)
        diffusion, jacobian = (each.mean(axis=2, keepdims=True) for each in matrices)
        rates = self._rates(jacobian - squares * diffusion, self._capacities.mean(1)[:, None])
        sizes = np.abs(rates)
        growing = is_growing(rates) & (sizes > _ROUNDING * sizes.max(initial=0.0))
        return float(sizes[growing].max(initial=0.0))

    def transport_rates(self, state: Array) -> Array:
        """Those of each diffusion and flow over the length ℓ."""
        radius = self._nodes.space.mesh.radius
        speeds = [
            convection.flow.speeds.mean() if convection else 0.0
            for convection in (each.operator.coefficients.convection for each in self._movements)
        ]
        diffusions = np.abs(self._diffusions(state, 0.0)).mean(axis=2)
        rates = np.column_stack([diffusions / radius, speeds]) / radius
        changing = ~self._algebraic
        return rates[changing] / self._capacities[changing].mean(axis=1)[:, None]

    def _negative_diffusion(self, diffusions: Array) -> str | None:
        count = len(diffusions)
        for k, name in enumerate(self._nodes.own):
            species = self._equation.species[name]
            entry = self._entries[k * count + k]
            if self._crossing[k] or not changes([entry], self._nodes):
                continue
            values = diffusions[k, k]
            node = self._worst(-values, np.abs(values).max(), variables(entry))
            if node is not None:
                return (
                    f"the diffusion of {name}, {quoted(species.diffusion.text)}, is negative at "
                    f"{self._nodes.text_of(node)}. If it is to stop at zero, write max(…, 0)."
                )
        return None

    def _backward_mixture(self, diffusions: Array, jacobian: Array) -> str | None:
        capacities = self._capacities
        square = (_SHORTEST_WAVE / self._nodes.space.grid.spacing) ** 2
        rates = self._rates(jacobian - square * diffusions, capacities)
        growth = rates.real.max(axis=0)
        largest = np.abs(rates).max(initial=0.0)
        if not (growth > _ROUNDING * largest).any():
            return None
        of_longer = self._rates(jacobian - square / 4 * diffusions, capacities).real.max(axis=0)
        growth[(growth > 0) & (growth < 1.5 * of_longer)] = 0.0
        node = self._worst(growth, largest, variables(*self._entries))
        if node is None:
            return None
        names = [name for name, on in zip(self._nodes.own, self._crossing, strict=True) if on]
        return (
            f"with the cross-diffusion of {' and '.join(names)}, diffusion runs backwards at "
            f"{self._nodes.text_of(node)}: the shorter a wave, the faster it grows. "
            "Check the signs and the sizes of the diffusions."
        )

    def _worst(self, excess: Array, size: float, used: set[str]) -> int | None:
        """The node with the largest excess over 0, if that is more than rounding errors.

        Next to a steep front, a species ripples out of its range. So what depends on the species
        counts only where it is more than a share of the steepest rise within an element, and is so
        all around a node.
        """
        rounding = max(_ROUNDING, diffusivity.rounding(self._nodes.space)) * size
        wrong = excess > rounding
        if wrong.any() and used & set(self._nodes.species):
            elements = self._nodes.space.unknowns.elements.unknowns
            rise = np.ptp(excess[elements], axis=1).max()
            wrong = excess > _RIPPLES * rise + rounding
            wrong[elements[~wrong[elements].all(axis=1)]] = False
        return int(np.where(wrong, excess, 0.0).argmax()) if wrong.any() else None

    @np.errstate(all="ignore")
    def _rates(self, matrices: Array, capacities: Array) -> Array:
        """(changing species, count): the λ of κ·λ·c = matrix·c, for each of (·, ·, count)."""
        algebraic = self._algebraic
        changing = ~algebraic
        if not changing.any():
            return np.zeros((1, matrices.shape[2]))
        reduced = matrices[changing][:, changing]
        if algebraic.any():
            pivots = np.moveaxis(matrices[algebraic][:, algebraic], 2, 0)
            inverses = np.linalg.pinv(pivots) if algebraic.sum() > 1 else 1 / pivots
            before, after = matrices[changing][:, algebraic], matrices[algebraic][:, changing]
            reduced -= np.einsum("ian,nab,bjn->ijn", before, inverses, after)
        reduced = np.nan_to_num(reduced / capacities[changing][:, None], posinf=0.0, neginf=0.0)
        return eigenvalues(reduced)


def _by_direction(equation: Equation, nodes: Nodes) -> list[list[Expr]]:
    """The entries of D for waves in several directions, if a tensor makes those differ."""
    given = [equation.diffusions_of(name).get(other) for name in nodes.own for other in nodes.own]
    space = nodes.space
    is_curve = space.grid.dimension == 2 and not space.mesh.is_bulk
    if is_curve or not any(isinstance(each, Tensor) for each in given):
        return []
    found = []
    for steps in _DIRECTIONS:
        direction = [constant(step) for step in steps]
        if not space.mesh.is_bulk:
            direction = tensors.projected(direction)
        if space.grid.dimension == 3 or not steps[2]:
            found.append(
                [tensors.along(entries_of(each), direction) if each else ZERO for each in given]
            )
    return found


def _is_nearly_uniform(matrices: Array) -> bool:
    """For (species, species, nodes)."""
    largest = np.abs(matrices.mean(axis=2)).max(axis=1, keepdims=True)
    return bool((np.ptp(matrices, axis=2) <= _NEARLY_UNIFORM * largest).all())
