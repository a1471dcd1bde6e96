"""Errors of a discrete solution."""

import itertools
import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from cutfem_kernels import csr
from cutfem_kernels.jit import Array

from ..config.problem import Method
from ..runtime.errors import ComputationError
from . import forms, stabilization
from .batches import sum_batches
from .data import Field
from .operator import Operator
from .quadrature import Batch
from .space import Space

References = Callable[[Array], Iterable[Array]]


def same_for_all(exact: Field) -> References:
    return lambda points: itertools.repeat(exact(points))


@dataclass(frozen=True)
class Errors:
    l2: float
    """‖e‖ on Γ_h."""
    h1_seminorm: float
    """‖P_h∇e‖ on Γ_h."""

    @property
    def h1(self) -> float:
        return math.hypot(self.l2, self.h1_seminorm)


def errors(space: Space, solutions: Sequence[Array], exacts: References) -> list[Errors]:
    """The errors of each solution. `exacts` gives (4, points) for each: a value and a gradient."""

    def squares(batch: Batch) -> list[tuple[float, float]]:
        points, sums = batch.on_surface(2 * space.order + 2), []
        for u, exact in zip(solutions, exacts(points.xyz), strict=False):
            e = points.interpolate(u)
            e -= exact[0]
            e *= e
            slopes = points.gradient_errors(u, exact[1:])
            sums.append((csr.dot(points.weights, e), csr.dot(points.weights, slopes[0])))
        return sums

    totals = sum_batches("errors", space, np.errstate(all="ignore")(squares))
    if not np.isfinite(totals).all():
        raise ComputationError("the errors overflow double precision. Rescale the problem.")
    return [Errors(*map(math.sqrt, sums)) for sums in totals]


def energy_error(operator: Operator, method: Method, u: Array, exact: Field) -> float:
    """‖u^e − u_h‖_Ah = (a_h(e, e) + (|c|·e, e) + τ·s_h(e, e))^½."""
    space = operator.space
    scale = stabilization.scale(method, space.mesh)

    def square(batch: Batch) -> float:
        points = batch.on_surface(2 * space.order + 2)
        known = exact(points.xyz)
        tangential, normal = points.gradient_errors(u, known[1:])
        slopes = tangential + normal if method.form == "full" else tangential
        total = csr.dot(forms.weighted(points, operator.diffusion), slopes)
        e = points.interpolate(u) - known[0]
        total += csr.dot(np.abs(forms.weighted(points, operator.reaction)), e * e)
        if scale and method.stabilization != "face":
            points = batch.in_volume(min(2 * space.order, 6))
            tangential, normal = points.gradient_errors(u, exact(points.xyz)[1:])
            slopes = tangential + normal if method.stabilization == "full_gradient" else normal
            total += scale * csr.dot(points.weights, slopes)
        return total

    total = float(sum_batches("energy error", space, square))
    if scale and method.stabilization == "face":  # u^e has no jumps
        jumps = operator.assembler.matrix([stabilization.face(scale)])
        total += max(jumps.multiply(u, np.empty_like(u)), 0.0)
    return math.sqrt(total)
