"""Operations on long vectors, on all threads."""

import math
from collections.abc import Callable
from typing import TypeVar

import numpy as np

from cutfem_kernels.jit import Array
from cutfem_kernels.linalg import csr

from ..runtime import threads
from .sparse import ROWS

Value = TypeVar("Value")


def _in_parts(size: int, work: Callable[[slice], Value]) -> list[Value]:
    return threads.each(lambda span: work(slice(*span)), threads.spans(size, 4 * ROWS))


def dot(x: Array, y: Array) -> float:
    return sum(_in_parts(len(x), lambda part: csr.dot(x[part], y[part])))


def two_dots(x: Array, y: Array, z: Array) -> list[float]:
    """x·y and x·z, in one pass."""
    parts = _in_parts(len(x), lambda part: csr.two_dots(x[part], y[part], z[part]))
    return np.sum(parts, axis=0).tolist()


def norm(x: Array) -> float:
    return math.sqrt(dot(x, x))


def combine(a: float, x: Array, b: float, y: Array) -> None:
    """y = a·x + b·y."""
    _in_parts(len(x), lambda part: csr.combine(a, x[part], b, y[part]))


def advance(step: float, p: Array, q: Array, x: Array, r: Array) -> float:
    """x += step·p and r −= step·q. Returns ‖r‖."""
    squares = _in_parts(len(x), lambda part: csr.advance(step, p[part], q[part], x[part], r[part]))
    return math.sqrt(sum(squares))
