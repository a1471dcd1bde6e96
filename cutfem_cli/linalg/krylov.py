"""Preconditioned conjugate gradients, and BiCGStab for matrices that are not symmetric.

Each is a generator that improves x in place and yields the norm of its running residual r. It
ends if it breaks down.
"""

import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from cutfem_kernels.jit import Array

from .system import Matrix
from .vectors import advance, combine, dot, two_dots

Precondition = Callable[[Array, Array], Any]
"""Writes an approximation of A⁻¹r to its second argument."""

_ORTHOGONAL = 1e-13  # a cosine


def conjugate_gradients(
    matrix: Matrix, precondition: Precondition, x: Array, r: Array
) -> Iterator[float]:
    """The flexible form: each direction p is made conjugate to the last one explicitly.

    That is the same method for a symmetric preconditioner, and allows one that is not.
    """
    p, q, z = np.zeros((3, len(x)))  # q = A·p, and z is the preconditioned residual
    energy = 1.0  # p·A·p
    while True:
        precondition(r, z)
        rho, overlap = two_dots(z, r, q)
        if not _can_divide_by(rho):
            return
        combine(1.0, z, -overlap / energy, p)
        energy = matrix.multiply(p, q)
        if not energy > 0:
            return
        yield advance(rho / energy, p, q, x, r)


def bicgstab(matrix: Matrix, precondition: Precondition, x: Array, r: Array) -> Iterator[float]:
    """Yields after each half step, so that an iteration is one preconditioning here too.

    Its coefficients come from the product ρ of r and a shadow residual. Where those two become
    nearly orthogonal, ρ is all rounding errors and the iteration would stand still. Then r
    becomes the new shadow.
    """
    shadow = r.copy()
    p = r.copy()
    rho = dot(r, r)
    shadow_norm = math.sqrt(rho)
    z, v, t = np.empty((3, len(x)))
    while True:
        precondition(p, z)
        matrix.multiply(z, v)
        projection = dot(shadow, v)
        if not _can_divide_by(projection):
            return
        alpha = rho / projection
        yield advance(alpha, z, v, x, r)

        precondition(r, z)
        matrix.multiply(z, t)
        squared_length, overlap = two_dots(t, t, r)
        if not _can_divide_by(squared_length):
            return
        omega = overlap / squared_length
        norm = advance(omega, z, t, x, r)
        yield norm

        previous_rho = rho
        rho = dot(shadow, r)
        if omega != 0 and abs(rho) > _ORTHOGONAL * shadow_norm * norm:
            combine(-omega, v, 1.0, p)
            combine(1.0, r, rho / previous_rho * alpha / omega, p)
        else:
            shadow[:] = p[:] = r
            shadow_norm = norm
            rho = norm**2


def _can_divide_by(number: float) -> bool:
    return 0 < abs(number) < math.inf
