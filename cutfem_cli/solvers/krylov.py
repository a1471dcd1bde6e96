"""Preconditioned conjugate gradients, and BiCGStab for matrices that are not symmetric.

Each is a generator that improves x in place and yields the norm of its running residual r. It
ends if it breaks down.
"""

import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from cutfem_kernels import csr
from cutfem_kernels.jit import Array

from ..fem.sparse import ROWS, Sparse
from ..runtime import threads

Preconditioner = Callable[[Array, Array], Any]
"""Writes an approximation of A⁻¹r to its second argument."""
Iteration = Callable[[Sparse, Preconditioner, Array, Array], Iterator[float]]


def _in_parts(size: int, work: Callable[[slice], Any]) -> list[Any]:
    return threads.each(lambda span: work(slice(*span)), threads.spans(size, 4 * ROWS))


def dot(x: Array, y: Array) -> float:
    return sum(_in_parts(len(x), lambda s: csr.dot(x[s], y[s])))


def norm(x: Array) -> float:
    return math.sqrt(dot(x, x))


def combine(a: float, x: Array, b: float, y: Array) -> None:
    """y = a·x + b·y."""
    _in_parts(len(x), lambda s: csr.combine(a, x[s], b, y[s]))


def _advance(step: float, p: Array, q: Array, x: Array, r: Array) -> float:
    return math.sqrt(sum(_in_parts(len(x), lambda s: csr.advance(step, p[s], q[s], x[s], r[s]))))


def conjugate_gradients(
    matrix: Sparse, precondition: Preconditioner, x: Array, r: Array
) -> Iterator[float]:
    """The flexible form: each direction is made conjugate to the last one explicitly.

    That is the same method for a symmetric preconditioner, and allows one that is not.
    """
    (p, q, z), energy = np.zeros((3, len(x))), 1.0
    while True:
        precondition(r, z)
        rho, overlap = np.sum(
            _in_parts(len(x), lambda s: csr.two_dots(z[s], r[s], q[s])), axis=0
        ).tolist()
        if not 0 < abs(rho) < math.inf:
            return
        combine(1.0, z, -overlap / energy, p)
        if not (energy := matrix.multiply(p, q)) > 0:
            return
        yield _advance(rho / energy, p, q, x, r)


def bicgstab(matrix: Sparse, precondition: Preconditioner, x: Array, r: Array) -> Iterator[float]:
    """Yields after each half step, so that an iteration is one preconditioning here too."""
    shadow, p, rho = r.copy(), r.copy(), dot(r, r)
    z, v, t = np.empty((3, len(x)))
    while True:
        precondition(p, z)
        matrix.multiply(z, v)
        if not 0 < abs(projection := dot(shadow, v)) < math.inf:
            return
        alpha = rho / projection
        yield _advance(alpha, z, v, x, r)
        precondition(r, z)
        matrix.multiply(z, t)
        if not 0 < (length := dot(t, t)) < math.inf:
            return
        omega = dot(t, r) / length
        yield _advance(omega, z, t, x, r)
        previous, rho = rho, dot(shadow, r)
        if omega == 0 or rho == 0:
            return
        combine(-omega, v, 1.0, p)
        combine(1.0, r, rho / previous * alpha / omega, p)
