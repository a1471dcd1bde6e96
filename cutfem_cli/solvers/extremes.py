"""The largest and the smallest non-zero eigenvalue of a matrix whose kernel is known."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.linalg import lapack

from cutfem_kernels import csr
from cutfem_kernels.jit import Array

from ..fem.space import Space
from ..fem.sparse import Sparse
from ..runtime.errors import ComputationError
from .cholesky import Cholesky, NotPositiveDefinite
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


def extremes(matrix: Sparse, space: Space, ordering: Ordering, kernel: Sequence[Array]) -> Extremes:
    """On each piece, the kernel is spanned by the parts of the `kernel` vectors that lie on it.

    No threshold tells zero from small. Adding to one diagonal entry for each kernel vector makes
    the matrix definite, and between two projections its inverse is the pseudo-inverse.
    """
    start = np.random.default_rng(0).standard_normal(matrix.size)
    top = _largest(matrix.multiply, start, stride=12)
    floor = Extremes(top / RESOLVABLE, top, True)
    diagonal, basis = matrix.diagonal(), _orthonormal(space, kernel)
    if diagonal.min() <= 0:
        return floor
    try:
        factor = Cholesky(matrix, ordering, _pins(space, kernel, diagonal))
    except NotPositiveDefinite:
        return floor

    def pseudo_inverse(x: Array, out: Array) -> None:
        factor.solve(_project(space, basis, x.copy()), out)
        _project(space, basis, out)
        out *= top

    kappa = _largest(pseudo_inverse, _project(space, basis, start), stride=2)
    return Extremes(top / kappa, top, False) if 0 < kappa < RESOLVABLE else floor


def _project(space: Space, basis: Sequence[Array], x: Array) -> Array:
    for vector in basis:
        shares = space.by_piece(vector * x)
        x -= vector * (shares if len(shares) == 1 else shares[space.pieces])
    return x


def _orthonormal(space: Space, vectors: Sequence[Array]) -> list[Array]:
    basis: list[Array] = []
    for vector in vectors:
        rest = _project(space, basis, _project(space, basis, vector / np.abs(vector).max()))
        lengths = np.sqrt(space.by_piece(rest * rest))[space.pieces]
        basis.append(np.divide(rest, lengths, out=np.zeros_like(rest), where=lengths > 0))
    return basis


def _pins(space: Space, kernel: Sequence[Array], diagonal: Array) -> Array:
    """1 at one node for each kernel vector and piece, by complete pivoting after scaling."""
    pins, rest = np.zeros(len(diagonal)), [vector * np.sqrt(diagonal) for vector in kernel]
    while rest:
        vector, *rest = rest
        largest, nodes = np.zeros(len(space.mesh.areas)), np.zeros(len(space.mesh.areas), np.int64)
        np.maximum.at(largest, space.pieces, np.abs(vector))
        winners = np.flatnonzero(np.abs(vector) == largest[space.pieces])
        nodes[space.pieces[winners]] = winners
        pins[nodes[largest > 0]] = 1.0
        pivots = np.where(largest > 0, vector[nodes], np.inf)
        rest = [other - (other[nodes] / pivots)[space.pieces] * vector for other in rest]
    return pins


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
