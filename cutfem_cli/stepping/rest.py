"""How far a state is from rest, and on what scales of size and time that is judged."""

from dataclasses import dataclass

import numpy as np

from cutfem_kernels.jit import Array

from .model import SemiDiscrete
from .newton import SteadySolver

STIFFEST = 1e13
"""No step is longer than this many times the fastest process, or its matrix would lose M."""

_RESIDUAL = 1e-6  # of the scales: a change this small must explain the residual of a root


@dataclass(frozen=True)
class Processes:
    """The rates at which reactions, diffusions and flows act at a state."""

    slowest: float
    fastest: float
    """Both are for changes over the whole domain."""
    on_the_grid: float
    """The fastest of transport, for changes over one cell."""

    @classmethod
    def at(cls, model: SemiDiscrete, state: Array) -> "Processes":
        over_domain, over_cell = model.transport_rates
        changing = np.ix_(~model.algebraic, ~model.algebraic)
        of_rates, of_transport, on_the_grid = (
            np.sqrt(each * each.T)[changing]  # which has no unit but that of time
            for each in (model.couplings(model.rate_jacobians(state, 0.0)), over_domain, over_cell)
        )
        rates = np.append(of_rates, of_transport)
        if not rates.any():
            gains = model.mean_rates(model.residual(state, 0.0)[0])
            rates = np.append((gains / model.layout.largest(state))[~model.algebraic], over_domain)
        rates = rates[(rates > 0) & np.isfinite(rates)]
        slowest, fastest = (rates.min(), rates.max()) if len(rates) else (1.0, 1.0)
        return cls(slowest, fastest, on_the_grid.max(initial=0.0))

    @property
    def longest_step(self) -> float:
        return STIFFEST / max(self.fastest, self.on_the_grid)


class Rest:
    """Judges one state, which has been reached after some time."""

    def __init__(
        self, model: SemiDiscrete, solver: SteadySolver, state: Array, time: float = 0.0
    ) -> None:
        self.processes = Processes.at(model, state)
        self._model = model
        self._solver = solver
        self._state = state
        jacobians = model.rate_jacobians(state, 0.0)
        self._couplings = model.couplings(jacobians)
        sizes = model.layout.largest(state)
        duration = max(time, 1 / self.processes.fastest)
        self.scales = model.scales.at_rest(sizes, model.responses(jacobians, duration, sizes))

    def residual(self) -> Array:
        return self._solver.balanced(self._model.residual(self._state, 0.0)[0])

    def has_small_residual(self, tolerance: float, allowed: Array | float = 0.0) -> bool:
        """Whether tiny changes of the species, or the `allowed` ones, could explain G."""
        model, residual = self._model, self.residual()
        changes = allowed + max(_RESIDUAL, 10 * tolerance) * self.scales
        _, over_cell = model.transport_rates
        of_rates = self._couplings @ changes
        is_small = model.mean_rates(residual) <= of_rates + over_cell @ changes
        # Transport moves a species about, so it explains nothing of a net gain but rounding.
        has_no_gain = model.net_rates(residual) <= of_rates + over_cell @ self.scales / STIFFEST
        return bool((is_small & has_no_gain).all())

    def relative(self, norms: list[Array]) -> list[float]:
        """One relative residual for each of these (species,) norms of G on the way to this state.

        A species' norm is divided by its largest one, or by the size of its terms if that is more.
        """
        strengths = self._couplings + self._model.transport_rates[0]
        terms = self._model.mass_norms * (strengths @ self.scales)
        sizes = np.fmax(np.fmax.reduce(norms), terms) + 1e-300
        return [float((each / sizes).max()) for each in norms]
