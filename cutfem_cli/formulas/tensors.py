"""Vectors and symmetric 3 × 3 tensors of expressions, on a surface with the unit normal n."""

import math
from collections.abc import Sequence

from cutfem_kernels.formulas import opcodes as op

from .calculus import Vector, dot
from .graph import Expr, apply, variable

Rows = Sequence[Vector]

NORMAL = tuple(variable(f"n {axis}") for axis in "xyz")
"""Variables that stand for n. No formula can name them."""


def projected(vector: Vector, normal: Vector = NORMAL) -> list[Expr]:
    """P·vector, with P = I − n⊗n."""
    along = dot(vector, normal)
    return [a - along * n for a, n in zip(vector, normal, strict=True)]


def tangential_part(tensor: Rows) -> list[list[Expr]]:
    """P·D·P"""
    half_projected = [projected(row) for row in tensor]
    return [projected(column) for column in zip(*half_projected, strict=True)]


def applied(diffusion: Sequence[Expr], vector: Vector) -> list[Expr]:
    """D·vector, for the one entry of a scalar D or the nine of a tensor."""
    if len(diffusion) == 1:
        return [diffusion[0] * component for component in vector]
    return [dot(row, vector) for row in rows_of(diffusion)]


def rows_of(entries: Sequence[Expr]) -> Rows:
    return entries[:3], entries[3:6], entries[6:]


def principal_values(diffusion: Sequence[Expr], dimension: int) -> tuple[Expr, Expr]:
    """The lower and the higher eigenvalue of P·D·P along the surface. A curve has only one."""
    if len(diffusion) == 1:
        return diffusion[0], diffusion[0]
    tensor = tangential_part(rows_of(diffusion))
    trace = tensor[0][0] + tensor[1][1] + tensor[2][2]
    if dimension == 2:
        return trace, trace
    mean = trace / 2
    deviation = [
        [tensor[i][j] - mean * (float(i == j) - NORMAL[i] * NORMAL[j]) for j in range(3)]
        for i in range(3)
    ]
    first, second, third = (dot(row, row) for row in deviation)
    radius = ((first + second + third) / 2) ** 0.5
    return mean - radius, mean + radius


def extreme_eigenvalues(diffusion: Sequence[Expr], dimension: int) -> tuple[Expr, Expr]:
    """The lowest and the highest eigenvalue of D itself, in space or in the plane."""
    if len(diffusion) == 1:
        return diffusion[0], diffusion[0]
    a, b, c, _, d, e, _, _, f = diffusion
    if dimension == 2:
        radius = ((a - d) * (a - d) / 4 + b * b) ** 0.5
        return (a + d) / 2 - radius, (a + d) / 2 + radius
    # The trigonometric solution of the characteristic cubic
    mean = (a + d + f) / 3
    a, d, f = a - mean, d - mean, f - mean
    radius = ((a * a + d * d + f * f + 2 * (b * b + c * c + e * e)) / 6) ** 0.5
    a, b, c, d, e, f = (apply(op.GATE, radius, each / radius) for each in (a, b, c, d, e, f))
    determinant = a * (d * f - e * e) - b * (b * f - e * c) + c * (b * e - d * c)
    angle = apply(op.ACOS, apply(op.MAX, apply(op.MIN, determinant / 2, 1), -1)) / 3
    low, high = (mean + 2 * radius * apply(op.COS, angle + turn) for turn in (math.tau / 3, 0))
    return low, high


def along(diffusion: Sequence[Expr], direction: Vector) -> Expr:
    """e·D·e for the unit vector e of the direction. It is 0 where that is shorter than 1/3."""
    square = dot(direction, direction)
    is_long = apply(op.STEP, square - 1 / 9)
    return apply(op.GATE, is_long, dot(direction, applied(diffusion, direction)) / square)


def weakest_and_strongest(low: Expr, high: Expr) -> tuple[Expr, Expr]:
    """The principal values by their size. Those of a cross-diffusion may be negative."""
    if low is high:
        return low, high
    weakest = apply(op.MAX, low, 0) + apply(op.MIN, high, 0)
    strongest = apply(op.MAX, high, 0) + apply(op.MIN, low, 0)
    return weakest, strongest


def along_fibres(direction: Vector, parallel: Expr, across: Expr) -> list[Expr]:
    """The entries of across·I + (parallel − across)·f⊗f, for the unit vector f of the direction.

    Where the direction is zero, so is f.
    """
    square = dot(direction, direction)
    factor = apply(op.GATE, square, (parallel - across) / square)
    return [
        across * float(i == j) + factor * (direction[min(i, j)] * direction[max(i, j)])
        for i in range(3)
        for j in range(3)
    ]
