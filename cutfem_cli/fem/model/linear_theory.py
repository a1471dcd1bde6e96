"""How waves grow, with the coefficients frozen at a node.

A wave of the wavenumber k obeys κ·dc/dt = (J − k²·D)·c, for the matrix D of all diffusions and
J = ∂R/∂c. A problem is ill-posed if its waves grow faster without bound as they get shorter.
"""

import itertools
from collections.abc import Mapping, Sequence

import numpy as np

from cutfem_kernels.jit import Array

from ...config.specs import Equation, Tensor, entries_of
from ...equations.signs import Signs
from ...equations.switches import ramps_for
from ...formulas import tensors
from ...formulas.graph import ZERO, Expr, constant, substitute, variables
from ...runtime.errors import quoted
from ...runtime.lazy import lazy
from ...stepping.reactions import eigenvalues, is_growing, is_undamped, largest_rate
from ..forms import diffusivity
from ..forms.diffusivity import principal_values
from ..forms.nodes import OfState, StateView
from ..operators.transport_block import TransportBlock
from ..spaces.space import Space
from .behaviour import Behaviour
from .compartment import Variable
from .reactions import constant_matrix, slopes_of

_SHORTEST_WAVE = 100.0  # k·spacing
_RIPPLES = 0.1  # of the steepest rise within an element: how far a species may leave its range
_UNBOUNDED = 1.5  # a wave's growth over that of one twice as long, from which it has no bound
_WAVENUMBERS = 40  # that are sampled, from the longest wave to the shortest
_ROUNDING = 1e-9
_DIRECTIONS = [steps for steps in itertools.product((-1, 0, 1), repeat=3) if steps > (0, 0, 0)]
_NEARLY_UNIFORM = 0.25  # the range of a coefficient, over the largest in its equation


class LinearTheory:
    """For all species. Those of a group in one region are looked at with the others held fixed."""

    def __init__(
        self,
        behaviour: Behaviour,
        variables: Sequence[Variable],
        views: Mapping[str, StateView],
        transport: Mapping[tuple[int, int], TransportBlock],
    ) -> None:
        self._waves = []
        for signs in dict.fromkeys(behaviour.signs.values()):
            for region in dict.fromkeys(k.region for k in signs.equations.species.values()):
                names = signs.equations.equation.names_in(region)
                if own := [each for each in variables if each.name in names]:
                    is_closed = all(transport[k.number, k.number].conserving.all() for k in own)
                    is_closed &= not signs.equations.has_edge_reactions
                    self._waves.append(_Waves(signs, own, views[region], is_closed))

    def fault(self, state: Array, time: float) -> str | None:
        """Why and where the problem is ill-posed, if it is."""
        return next(filter(None, (each.fault(state, time) for each in self._waves)), None)

    def wave_growth(self, state: Array, time: float, is_faint: bool) -> float:
        """As `SemiDiscrete.wave_growth`. In plain species, only a faint wave can go unseen."""
        found = [each.rates(state, time) for each in self._waves if is_faint or not each.is_plain]
        return max(
            (largest_rate(each, is_growing) for each in found if each is not None), default=0
        )

    def uniform_growth(self, state: Array) -> tuple[float, bool]:
        """As `SemiDiscrete.uniform_growth`. It is sure for uniform states on closed surfaces."""
        found = [each.rates(state, 0.0) for each in self._waves]
        rates = [largest_rate(each, is_undamped) for each in found if each is not None]
        is_sure = len(rates) == len(found) and all(each.is_whole for each in self._waves)
        return max(rates, default=0.0), is_sure


class _Waves:
    """Of a group in one compartment. Matrices are (species, species, nodes), or have one node."""

    def __init__(
        self, signs: Signs, own: Sequence[Variable], view: StateView, is_closed: bool
    ) -> None:
        group = signs.equations
        self.is_plain = group.is_plain
        self.is_whole = not (group.is_mixed or group.pools)
        """Nothing else acts on a uniform state."""
        self._signs = signs
        self._equation = equation = group.equation
        self._nodes = own[0].compartment.nodes
        self._names = [each.name for each in own]
        self._view = view
        self._is_closed = is_closed
        self._capacities = np.stack(np.broadcast_arrays(*(each.capacity for each in own)))
        self._algebraic = ~self._capacities.any(axis=1)
        self._crossing = [len(equation.diffusions_of(name)) > 1 for name in self._names]
        self._changing = [
            (given, self._nodes.function(list(map(signs.clipped, entries_of(given))), view))
            for name in self._names
            for given in group.transport_of(name)
            if variables(*entries_of(given)) & group.changing
        ]

    @lazy
    def _entries(self) -> list[Expr]:
        """Those of D. A tensor stands there by its weakest direction."""
        entries = []
        for name, other in itertools.product(self._names, repeat=2):
            given = self._equation.diffusions_of(name).get(other)
            low, high = principal_values(given, self._nodes.space) if given else (ZERO, ZERO)
            entries.append(low if other == name else tensors.weakest_and_strongest(low, high)[0])
        return entries

    @lazy
    def _diffusions(self) -> OfState:
        return self._matrices(self._entries, are_slopes=False)

    @lazy
    def _jacobian(self) -> OfState:
        rates = [self._equation.species[name].rate.expr for name in self._names]
        ramps = ramps_for(rates, list(self._equation.species), 0.0)
        slopes = slopes_of([substitute(rate, ramps) for rate in rates], self._names)
        return self._matrices(slopes, are_slopes=True)

    @lazy
    def _directed(self) -> list[OfState]:
        directed = _by_direction(self._equation, self._names, self._nodes.space)
        return [self._matrices(each, are_slopes=False) for each in directed]

    def _matrices(self, entries: Sequence[Expr], are_slopes: bool) -> OfState:
        fixed = constant_matrix(entries)
        if fixed is not None:
            return lambda state, time: fixed
        clipped = list(map(self._signs.clipped, entries))
        evaluate = self._nodes.function(clipped, self._view, 0 if are_slopes else None)
        count = len(self._names)
        return lambda state, time: evaluate(state, time).reshape(count, count, -1)

    def fault(self, state: Array, time: float) -> str | None:
        if not (self._changing or any(self._crossing)):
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
        jacobian = self._jacobian(state, time)
        directed = (np.nan_to_num(each(state, time)) for each in self._directed)
        of_waves = directed if self._directed else [diffusions]
        return next(
            filter(None, (self._backward_mixture(each, jacobian) for each in of_waves)), None
        )

    def rates(self, state: Array, time: float) -> Array | None:
        """The λ of all waves that the grid holds, if the coefficients are nearly uniform."""
        if not self._is_closed:
            return None
        matrices = self._diffusions(state, time), self._jacobian(state, time)
        if not all(map(_is_nearly_uniform, matrices)):
            return None
        space = self._nodes.space
        lowest = (space.grid.dimension - 1) / space.mesh.radius**2
        highest = max((space.order / space.grid.spacing) ** 2, lowest)
        squares = np.geomspace(lowest, highest, _WAVENUMBERS)
        if not self._signs.equations.potentials and self.is_whole:
            squares = np.append(squares, 0.0)
        diffusion, jacobian = (each.mean(axis=2, keepdims=True) for each in matrices)
        return self._rates(jacobian - squares * diffusion, self._capacities.mean(1)[:, None])

    def _negative_diffusion(self, diffusions: Array) -> str | None:
        count = len(diffusions)
        for k, name in enumerate(self._names):
            species = self._equation.species[name]
            entry = self._entries[k * count + k]
            if self._crossing[k] or not variables(entry) & self._signs.equations.changing:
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
        growth[(growth > 0) & (growth < _UNBOUNDED * of_longer)] = 0.0
        node = self._worst(growth, largest, variables(*self._entries))
        if node is None:
            return None
        names = [name for name, on in zip(self._names, self._crossing, strict=True) if on]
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
        if wrong.any() and used & set(self._equation.species):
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


def _by_direction(equation: Equation, names: Sequence[str], space: Space) -> list[list[Expr]]:
    """The entries of D for waves in several directions, if a tensor makes those differ."""
    given = [equation.diffusions_of(name).get(other) for name in names for other in names]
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
    """For (species, species, nodes). An entry that is small beside the diagonal may vary."""
    means = np.abs(matrices.mean(axis=2))
    ranges = np.ptp(matrices, axis=2)
    beside_diagonal = ranges * means.T <= _NEARLY_UNIFORM * np.outer(*[means.diagonal()] * 2)
    np.fill_diagonal(beside_diagonal, False)
    of_row = np.diag(np.sqrt(means * means.T).max(axis=1))  # which has the diagonal's unit
    return bool(((ranges <= _NEARLY_UNIFORM * np.maximum(means, of_row)) | beside_diagonal).all())
