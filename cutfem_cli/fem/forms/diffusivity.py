"""A diffusion D on a space: a scalar or a tensor, with the scalars that stand for its size.

Stabilization goes by its weakest direction, so that it never swamps that one. The edge's penalties
go by its strongest. A cross-diffusion may be negative, and then so are both.
"""

import functools
from dataclasses import dataclass

import numpy as np

from cutfem_kernels.jit import Array

from ...config.specs import Diffusion, Tensor, entries_of
from ...formulas import tensors
from ...formulas.graph import Expr
from ...runtime.lazy import lazy
from ..spaces import batches
from ..spaces.measures import DOMAIN
from ..spaces.quadrature import Batch, Points
from ..spaces.space import Space
from .data import SurfaceData
from .terms import Coefficient, ElementValues, NodalValues, PointValues

Function = Coefficient | PointValues | NodalValues


@dataclass(frozen=True)
class Diffusivity:
    space: Space
    coefficient: Function
    weakest: Function
    strongest: Function

    @classmethod
    def scalar(cls, space: Space, coefficient: Function) -> "Diffusivity":
        return cls(space, coefficient, coefficient, coefficient)

    @classmethod
    def of(cls, space: Space, data: SurfaceData, given: Diffusion, sign: str) -> "Diffusivity":
        """Of formulas in space. Its `sign` must be "positive", "not negative", or "any"."""
        if isinstance(given, Tensor):
            return _tensor(space, data, given, sign)
        coefficient = data.scalar(given)
        if coefficient.number is not None:
            return cls.scalar(space, coefficient)

        def checked(points: Array) -> Array:
            values = coefficient.function(points)
            _check(data, given, sign, values, 0.0, points)
            return values

        return cls.scalar(space, Coefficient(checked))

    @property
    def number(self) -> float | None:
        """Its value, if it is a constant scalar."""
        return self.coefficient.number if isinstance(self.coefficient, Coefficient) else None

    @property
    def is_tensor(self) -> bool:
        return self.weakest is not self.coefficient

    @property
    def local(self) -> float | ElementValues | NodalValues:
        """The weakest, continued from Γ_h to whole elements and their faces."""
        if self.number is not None:
            return self.number
        if isinstance(self.weakest, NodalValues):
            return self.weakest
        return ElementValues(self._of_weakest[0])

    @property
    def local_strongest(self) -> float | ElementValues | NodalValues:
        if isinstance(self.strongest, NodalValues):
            return self.strongest
        return ElementValues(self._means(self.strongest)[0]) if self.is_tensor else self.local

    @lazy
    def largest(self) -> float:
        """The magnitude of the strongest, on any element."""
        local = self.local_strongest
        return float(np.abs(local if isinstance(local, float | int) else local.values).max())

    @property
    def mean(self) -> float:
        """Of the weakest."""
        return self._of_weakest[1] if self.number is None else self.number

    @property
    def harmonic_mean(self) -> float:
        return self._of_weakest[2] if self.number is None else self.number

    @functools.cached_property
    def _of_weakest(self) -> tuple[Array, float, float]:
        return self._means(self.weakest)

    def _means(self, function: Function) -> tuple[Array, float, float]:
        """Over each element's part of the domain, over all, and the harmonic one over all."""

        @np.errstate(all="ignore")
        def integrals(batch: Batch) -> tuple[Array, list[float]]:
            points = DOMAIN.rule(batch, 2)
            values = np.broadcast_to(function.at(points), len(points))
            weights = points.weights + 1e-200  # a facet may have no area
            areas = points.element_sums(weights)
            sums = points.element_sums(weights * values)
            return sums / areas, [areas.sum(), sums.sum(), (weights / np.abs(values)).sum()]

        means, totals = zip(*batches.gather("diffusion", self.space, integrals), strict=True)
        area, total, of_inverse = np.sum(totals, axis=0).tolist()
        return np.nan_to_num(np.concatenate(means)), total / area, area / of_inverse


def rounding(space: Space) -> float:
    """The rounding error of a tensor's principal values, over the strongest.

    In a bulk they are the roots of a cubic, which loses digits at a double root.
    """
    return 1e-7 if space.mesh.is_bulk else 1e-13


def principal_values(given: Diffusion, space: Space) -> tuple[Expr, Expr]:
    """The lowest and the highest, along the domain."""
    of_entries = tensors.extreme_eigenvalues if space.mesh.is_bulk else tensors.principal_values
    return of_entries(entries_of(given), space.grid.dimension)


def tensor_entries(given: Tensor, data: SurfaceData) -> list[Expr]:
    """P·D·P with the true normal, since with n_h alone a normal part would leak in at O(h)."""
    if data.surface is None:
        return list(given.entries)
    rows = tensors.tangential_part(tensors.rows_of(given.entries))
    return [rows[min(i, j)][max(i, j)] for i in range(3) for j in range(3)]


def _tensor(space: Space, data: SurfaceData, given: Tensor, sign: str) -> Diffusivity:
    entries = data.with_normal(tensor_entries(given, data), given)
    lowest, _ = principal_values(given, space)
    by_size = tensors.weakest_and_strongest(*principal_values(given, space))
    sizes = data.with_normal([lowest, *by_size], given)

    def weakest(points: Points) -> Array:
        low, weak, strong = sizes(points)
        _check(data, given, sign, low, rounding(space) * np.abs(strong), points.xyz)
        return weak

    return Diffusivity(
        space,
        coefficient=PointValues(lambda points: entries(points).reshape(3, 3, -1)),
        weakest=PointValues(weakest),
        strongest=PointValues(lambda points: sizes(points)[2]),
    )


def _check(
    data: SurfaceData,
    given: Diffusion,
    sign: str,
    values: Array,
    rounding: float | Array,
    points: Array,
) -> None:
    if sign == "any":
        return
    values = np.where(np.abs(values) <= rounding, 0.0, values)
    worst = values.argmin()
    if values[worst] < 0 or (values[worst] == 0 and sign == "positive"):
        raise data.not_positive(given, "Diffusion", values[worst], points[:, worst])
