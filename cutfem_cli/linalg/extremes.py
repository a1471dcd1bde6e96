"""The largest and the smallest non-zero eigenvalue of a matrix whose null space is known."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from cutfem_kernels.jit import Array
from cutfem_kernels.linalg import csr

from ..runtime.errors import ComputationError
from .cholesky import Cholesky, NotPositiveDefinite
from .null_space import NullSpace
from .ordering import Ordering
from .sparse import Sparse

RESOLVABLE = 1e15
"""A larger κ means that λ_min is within the rounding errors of the largest entries."""
_RESIDUAL = 2e-7
_MOST_STEPS = 20_000


@dataclass(frozen=True)
class Extremes:
    """Where κ is beyond double precision, λ_min is an upper bound."""

    lambda_min: float
    lambda_max: float
    beyond_precision: bool


def extremes(matrix: Sparse, ordering: Ordering, null_space: NullSpace) -> Extremes:
    """No threshold tells zero from small.

    Pinning the null space makes the matrix definite, and between two projections its inverse is
    then the pseudo-inverse.
    """
    start = np.random.default_rng(0).standard_normal(matrix.size)
    largest = _largest_eigenvalue(matrix.multiply, start, check_every=12)
    beyond_precision = Extremes(largest / RESOLVABLE, largest, True)
    diagonal = matrix.diagonal()
    if diagonal.min() <= 0:
        return beyond_precision
    try:
        factor = Cholesky(matrix, ordering, null_space.pins(diagonal))
    except NotPositiveDefinite:
        return beyond_precision

    def scaled_pseudo_inverse(x: Array, out: Array) -> None:
        factor.solve(null_space.remove(x.copy()), out)
        null_space.remove(out)
        out *= largest

    kappa = _largest_eigenvalue(scaled_pseudo_inverse, null_space.remove(start), check_every=2)
    if not 0 < kappa < RESOLVABLE:
        return beyond_precision
    return Extremes(largest / kappa, largest, False)


def _largest_eigenvalue(
    apply: Callable[[Array, Array], Any], start: Array, check_every: int
) -> float:
    """By the Lanczos method. An extreme eigenvalue needs no reorthogonalization."""
    from scipy.linalg import lapack  # slow to import

    current = start / math.sqrt(csr.dot(start, start))
    previous = np.zeros(len(start))
    product = np.empty(len(start))
    alphas = []  # the diagonal of the tridiagonal matrix
    betas = [0.0]  # and what lies beside it
    for count in range(1, _MOST_STEPS):
        apply(current, product)
        alpha, beta = csr.lanczos_step(betas[-1], product, current, previous)
        if not math.isfinite(alpha + beta):
            return math.inf
        current, previous = previous, current
        alphas.append(alpha)
        betas.append(beta)
        exhausted = beta <= _RESIDUAL * alphas[0]
        if exhausted or (count >= 4 * check_every and count % check_every == 0):
            _, values, vectors, _ = lapack.dstemr(alphas, betas[1:], 2, 0.0, 0.0, count, count)
            if abs(beta * vectors[-1, 0]) <= _RESIDUAL * abs(values[0]):
                return float(values[0])
    raise ComputationError("the Lanczos iteration for κ did not converge. Use fewer cells.")
