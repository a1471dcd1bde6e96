"""The largest and the smallest non-zero eigenvalue of a matrix whose kernel is known."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.linalg import lapack

from cutfem_kernels import csr
from cutfem_kernels.jit import Array

from ..fem.sparse import Sparse
from ..runtime.errors import ComputationError
from .cholesky import Cholesky, NotPositiveDefinite
from .kernel import Kernel
from .ordering import Ordering

RESOLVABLE = 1e15
"""A larger κ means that λ_min is within the rounding errors of the largest entries."""
_RESIDUAL = 2e-7


@dataclass(frozen=True)
class Extremes:
    """Where κ is beyond double precision, λ_min is an upper bound."""

    lambda_min: float
    lambda_max: float
    beyond_precision: bool


def extremes(matrix: Sparse, ordering: Ordering, kernel: Kernel) -> Extremes:
    """No threshold tells zero from small.

    Pinning the kernel makes the matrix definite, and between two projections its inverse is then
    the pseudo-inverse.
    """
    start = np.random.default_rng(0).standard_normal(matrix.size)
    top = _largest(matrix.multiply, start, stride=12)
    floor = Extremes(top / RESOLVABLE, top, True)
    diagonal = matrix.diagonal()
    if diagonal.min() <= 0:
        return floor
    try:
        factor = Cholesky(matrix, ordering, kernel.pins(diagonal))
    except NotPositiveDefinite:
        return floor

    def pseudo_inverse(x: Array, out: Array) -> None:
        factor.solve(kernel.remove(x.copy()), out)
        kernel.remove(out)
        out *= top

    kappa = _largest(pseudo_inverse, kernel.remove(start), stride=2)
    return Extremes(top / kappa, top, False) if 0 < kappa < RESOLVABLE else floor


def _largest(apply: Callable[[Array, Array], Any], start: Array, stride: int) -> float:
    """By the Lanczos method. An extreme eigenvalue needs no reorthogonalization."""
    current, previous, w = (
        start / math.sqrt(csr.dot(start, start)),
        np.zeros(len(start)),
        np.empty(len(start)),
    )
    alphas, betas = [], [0.0]
    for count in range(1, 20_000):
        apply(current, w)
        alpha, beta = csr.lanczos_step(betas[-1], w, current, previous)
        if not math.isfinite(alpha + beta):
            return math.inf
        current, previous = previous, current
        alphas.append(alpha)
        betas.append(beta)
        if (count >= 4 * stride and count % stride == 0) or beta <= _RESIDUAL * alphas[0]:
            _, values, vectors, _ = lapack.dstemr(alphas, betas[1:], 2, 0.0, 0.0, count, count)
            if abs(beta * vectors[-1, 0]) <= _RESIDUAL * abs(values[0]):
                return float(values[0])
    raise ComputationError("the Lanczos iteration for κ did not converge. Use fewer cells.")
