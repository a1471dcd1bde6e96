"""The largest and the smallest non-zero eigenvalue, or singular value, given the null space."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from cutfem_kernels.jit import Array
from cutfem_kernels.linalg import csr

from ..runtime.errors import ComputationError
from .cholesky import Cholesky, NotPositiveDefinite
from .lu import LU
from .null_space import NullSpace
from .ordering import Ordering
from .sparse import Sparse

RESOLVABLE = 1e15
"""A larger κ means that λ_min is within the rounding errors of the largest entries."""
_RESIDUAL = 2e-7
_MOST_STEPS = 20_000
_MOST_STEPS_WITH_AN_INVERSE = 400
_SOLVED = 0.01  # a residual that is not reached only if the matrix is singular to rounding


@dataclass(frozen=True)
class Extremes:
    """Where κ is beyond double precision, λ_min is an upper bound."""

    lambda_min: float
    lambda_max: float
    beyond_precision: bool


def extremes(matrix: Sparse, ordering: Ordering, null_space: NullSpace) -> Extremes:
    """The extreme eigenvalues of a semidefinite matrix. No threshold tells zero from small.

    Pinning the null space makes the matrix definite, and between two projections its inverse is
    then the pseudo-inverse.
    """
    start = np.random.default_rng(0).standard_normal(matrix.size)
    matrix, size = _of_size_one(matrix)
    largest = _largest_eigenvalue(matrix.multiply, start, check_every=12)
    beyond_precision = Extremes(size * largest / RESOLVABLE, size * largest, True)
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
    return Extremes(size * largest / kappa, size * largest, False)


def _of_size_one(matrix: Sparse) -> tuple[Sparse, float]:
    """The matrix over its size, so that squares stay in range, and that size: a power of 4."""
    size = 4.0 ** (math.frexp(np.abs(matrix.data).max())[1] // 2 - 1)
    return matrix.with_data(matrix.data / size), size


def singular_extremes(matrix: Sparse, ordering: Ordering, left_null_space: NullSpace) -> Extremes:
    """The extreme singular values of a matrix that may be indefinite or not symmetric."""
    start = np.random.default_rng(0).standard_normal(matrix.size)
    matrix, size = _of_size_one(matrix)
    transposed = matrix.with_data(matrix.to_scipy().T.tocsr().data)  # its pattern is symmetric
    largest = _largest_eigenvalue(lambda x, out: transposed.multiply(matrix @ x, out), start, 12)
    largest = math.sqrt(largest)
    beyond_precision = Extremes(size * largest / RESOLVABLE, size * largest, True)
    diagonal = np.abs(matrix.diagonal())
    if not (matrix.with_data(np.abs(matrix.data)) @ np.ones(matrix.size)).all():
        return beyond_precision
    pins = left_null_space.pins(diagonal)
    solve, solve_transposed = (_pinned(each, ordering, pins) for each in (matrix, transposed))
    right_null_space = left_null_space.mapped(lambda vector: solve(pins * vector))

    def scaled_pseudo_inverse(x: Array, out: Array) -> None:
        """That of A·Aᵀ."""
        between = right_null_space.remove(solve(left_null_space.remove(largest * x)))
        out[:] = left_null_space.remove(solve_transposed(largest * between))

    start = left_null_space.remove(start)
    if not np.abs(matrix @ solve(start) - start).max() < _SOLVED * np.abs(start).max():
        return beyond_precision
    squared = _largest_eigenvalue(scaled_pseudo_inverse, start, 2, _MOST_STEPS_WITH_AN_INVERSE)
    if not 0 < squared < RESOLVABLE**2:
        return beyond_precision
    return Extremes(size * largest / math.sqrt(squared), size * largest, False)


def _pinned(matrix: Sparse, ordering: Ordering, pins: Array) -> Callable[[Array], Array]:
    """Solves with the matrix whose diagonal is raised at the pins, with one step of refinement."""
    factor = LU(matrix, ordering, pins)
    raised = pins * np.abs(matrix.diagonal())

    def solve(b: Array) -> Array:
        x = factor.solve(b, np.empty(len(b)))
        residual = b - matrix @ x - raised * x
        return x + factor.solve(residual, residual)

    return solve


def _largest_eigenvalue(
    apply: Callable[[Array, Array], Any], start: Array, check_every: int, most: int = _MOST_STEPS
) -> float:
    """By the Lanczos method. An extreme eigenvalue needs no reorthogonalization."""
    from scipy.linalg import lapack  # slow to import

    current = start / math.sqrt(csr.dot(start, start))
    previous = np.zeros(len(start))
    product = np.empty(len(start))
    alphas = []  # the diagonal of the tridiagonal matrix
    betas = [0.0]  # and what lies beside it
    for count in range(1, most):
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
