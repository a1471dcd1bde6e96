"""The variables of the search: a parameter itself, or its logarithm if its bounds are above 0."""

import math

import numpy as np

from cutfem_kernels.jit import Array

from ..config.specs import FitSpec

_SEED = 0
_SPREAD = math.log(30)  # of the starts, on a side that has no bound

_AT_A_BOUND = 1e-4  # of a variable's size


class Variables:
    def __init__(self, spec: FitSpec) -> None:
        self.names = list(spec.parameters)
        self.low, self.high = np.array(list(spec.parameters.values())).T
        start = np.array([spec.start[name] for name in self.names])
        for name, value, low, high in zip(self.names, start, self.low, self.high, strict=True):
            if not low <= value <= high:
                raise spec.place.error(
                    f"{name} starts from {value:g}, outside its bounds [{low:g}, {high:g}]. "
                    "Change it under 'parameters', or widen them."
                )
        self.is_log = self.low > 0
        self.start = self.of(start)
        self.bounds = self.of(self.low), self.of(self.high)

    def of(self, values: Array) -> Array:
        return np.where(self.is_log, np.log(np.where(self.is_log, values, 1)), values)

    @np.errstate(over="ignore")
    def values(self, x: Array) -> Array:
        return np.clip(np.where(self.is_log, np.exp(x), x), self.low, self.high)

    def named(self, x: Array) -> dict[str, float]:
        return dict(zip(self.names, self.values(x).tolist(), strict=True))

    def slopes(self, x: Array) -> Array:
        """The derivatives of the parameters by the variables."""
        return np.where(self.is_log, self.values(x), 1.0)

    def own_sizes(self, x: Array) -> Array:
        """The changes that would be as large as the parameters themselves."""
        return np.where(self.is_log, 1.0, np.abs(x))

    def spread(self, count: int) -> list[Array]:
        """So many starts, the first of which is the given one. The others are a Latin hypercube."""
        random = np.random.default_rng(_SEED)
        reach = np.where(self.is_log, _SPREAD, 3 * np.where(self.start, np.abs(self.start), 1.0))
        low = np.where(np.isfinite(self.bounds[0]), self.bounds[0], self.start - reach)
        high = np.where(np.isfinite(self.bounds[1]), self.bounds[1], self.start + reach)
        cells = np.stack([random.permutation(count - 1) for _ in self.names], axis=1)
        return [self.start, *(low + (high - low) * (cells + 0.5) / max(count - 1, 1))]

    def at_bounds(self, x: Array, sizes: Array) -> Array:
        """(variables, 2): whether each is at its lower one, and at its upper one."""
        low, high = self.bounds
        return np.stack([x - low, high - x], axis=1) <= _AT_A_BOUND * sizes[:, None]
