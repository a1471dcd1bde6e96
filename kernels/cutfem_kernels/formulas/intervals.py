"""Bound a formula's program over boxes, by interval arithmetic.

The bounds hold for the numbers that `tape.evaluate` computes, NaN aside. Rounded +, −, ×, ÷ and √
are monotone, so they need no margin; the other functions get one. Where a formula is NaN all over
a box, the interval is empty: (+∞, −∞).
"""

import math

import numpy as np

from ..jit import Array, inline, kernel
from . import opcodes as op
from .elementary import EXP_REACH
from .tape import jump_function, library_function

Interval = tuple[float, float]
INF = math.inf

# Several units in the last place: more than the C library's functions are off, relatively.
_LIBRARY_ERROR = 2e-15
# The same for sin and cos, as an absolute error.
_WAVE_ERROR = 1e-15
# More than the relative rounding error of a multiple of the period.
_PERIOD_ERROR = 1e-14


@kernel
def bound(code: Array, result: int, lower: Array, upper: Array, work: Array, out: Array) -> None:
    """out[:, b] = bounds of register `result` for inputs between lower[:, b] and upper[:, b].

    work (registers, 2) has its constants set; lower, upper (variables, boxes); out (2, boxes).
    """
    for box in range(lower.shape[1]):
        for k in range(lower.shape[0]):
            work[k, 0] = lower[k, box]
            work[k, 1] = upper[k, box]
        for line in range(code.shape[0]):
            opcode = code[line, 0]
            target = code[line, 1]
            a, b = _interval(work, code[line, 2])
            c, d = _interval(work, code[line, 3])
            if opcode == op.SIN:  # as in `tape`, it also writes the cosine
                cosine = code[line, 3]
                work[cosine, 0], work[cosine, 1] = (INF, -INF) if a > b else _wave(a, b, True)
                low, high = (INF, -INF) if a > b else _wave(a, b, False)
            elif a > b or (c > d and opcode != op.GATE):  # an operand is empty
                low = INF
                high = -INF
            elif opcode <= op.GATE:
                low, high = _binary(opcode, a, b, c, d)
            else:
                low, high = _unary(opcode, a, b)
            # A bound that is NaN, as ∞ − ∞, bounds nothing.
            work[target, 0] = low if low == low else -INF
            work[target, 1] = high if high == high else INF
        out[0, box] = work[result, 0]
        out[1, box] = work[result, 1]


@inline
def _interval(work: Array, register: int) -> Interval:
    return work[register, 0], work[register, 1]


@inline
def _hull(p: float, q: float, r: float, s: float) -> Interval:
    """The smallest interval that holds all four; everything, if one is NaN."""
    if p != p or q != q or r != r or s != s:
        return -INF, INF
    return min(min(p, q), min(r, s)), max(max(p, q), max(r, s))


@inline
def _widened(low: float, high: float) -> Interval:
    """With a margin for the error of the C library."""
    return (
        low * (1 - math.copysign(_LIBRARY_ERROR, low)),
        high * (1 + math.copysign(_LIBRARY_ERROR, high)),
    )


@inline
def _times(p: float, q: float) -> float:
    """0·∞ is 0 at the end of an interval."""
    return 0.0 if p == 0.0 or q == 0.0 else p * q


@inline
def _binary(opcode: int, a: float, b: float, c: float, d: float) -> Interval:
    """The operation on [a, b] and [c, d]."""
    if opcode == op.ADD:
        return a + c, b + d
    if opcode == op.SUBTRACT:
        return a - d, b - c
    if opcode == op.MULTIPLY:
        return _hull(_times(a, c), _times(a, d), _times(b, c), _times(b, d))
    if opcode == op.DIVIDE:
        return _quotient(a, b, c, d)
    if opcode == op.MIN:
        return min(a, c), min(b, d)
    if opcode == op.MAX:
        return max(a, c), max(b, d)
    if opcode == op.GATE:
        if a == 0.0 and b == 0.0:
            return 0.0, 0.0
        return (c, d) if a > 0.0 or b < 0.0 else (min(c, 0.0), max(d, 0.0))
    if opcode == op.POWER:
        return _power(a, b, c, d)
    if a <= 0.0 <= b and c <= 0.0:  # the box meets the branch cut of atan2
        return _widened(-math.pi, math.pi)
    low, high = _hull(math.atan2(a, c), math.atan2(a, d), math.atan2(b, c), math.atan2(b, d))
    return _widened(low, high)


@inline
def _quotient(a: float, b: float, c: float, d: float) -> Interval:
    """[a, b]/[c, d]."""
    if c > 0.0:  # by cases, so that a corner ∞/∞ is never taken
        return a / (d if a >= 0.0 else c), b / (c if b >= 0.0 else d)
    if d < 0.0:
        return b / (d if b >= 0.0 else c), a / (c if a >= 0.0 else d)
    if c == 0.0 and d > 0.0:  # as in 1/r²
        low = a / d if a >= 0.0 else -INF
        high = b / d if b <= 0.0 else INF
        return low, high
    return -INF, INF


@inline
def _power(a: float, b: float, c: float, d: float) -> Interval:
    """[a, b] to the power [c, d]."""
    if a < 0.0:
        if np.floor(d) >= c:  # a whole exponent is defined for a negative base
            return -INF, INF
        if b < 0.0:
            return INF, -INF
    a = abs(max(a, 0.0))
    low, high = _hull(a**c, a**d, b**c, b**d)
    return _widened(low, high)


@inline
def _magnitudes(a: float, b: float) -> Interval:
    """|[a, b]|."""
    return max(max(a, -b), 0.0), max(-a, b)


@inline
def _unary(opcode: int, a: float, b: float) -> Interval:
    """The function of [a, b]."""
    if opcode == op.NEGATE:
        return -b, -a
    if opcode == op.SQUARE or opcode == op.ABS or opcode == op.COSH:
        a, b = _magnitudes(a, b)
        if opcode != op.COSH:
            return (a * a, b * b) if opcode == op.SQUARE else (a, b)
    elif opcode == op.SIGN or opcode == op.STEP:
        return jump_function(opcode, a), jump_function(opcode, b)
    elif opcode == op.FLOOR:
        return np.floor(a), np.floor(b)
    elif opcode == op.EXP:
        return _widened(0.0 if a < -EXP_REACH else math.exp(a), math.exp(b))
    elif opcode == op.SQRT or opcode == op.LOG:
        if b < 0.0:
            return INF, -INF
        a = max(a, 0.0)
        if opcode == op.SQRT:
            return math.sqrt(a), math.sqrt(b)
    elif opcode == op.ASIN or opcode == op.ACOS:
        if a > 1.0 or b < -1.0:
            return INF, -INF
        a = max(a, -1.0)
        b = min(b, 1.0)
    elif opcode == op.TAN and _meets(a - math.pi / 2, b - math.pi / 2, math.pi):
        return -INF, INF
    # What is left is monotone on [a, b].
    p = library_function(opcode, a)
    q = library_function(opcode, b)
    return _widened(min(p, q), max(p, q))


@inline
def _meets(a: float, b: float, period: float) -> bool:
    """Whether [a, b] may hold a multiple of `period`."""
    margin = _PERIOD_ERROR * (1.0 + abs(a) + abs(b))
    return not np.floor((b + margin) / period) * period < a - margin


@inline
def _wave(a: float, b: float, cosine: bool) -> Interval:
    """sin or cos of [a, b]."""
    p, q = (math.cos(a), math.cos(b)) if cosine else (math.sin(a), math.sin(b))
    crest = 0.0 if cosine else math.pi / 2
    trough = crest + math.pi
    low = -1.0 if _meets(a - trough, b - trough, 2 * math.pi) else min(p, q) - _WAVE_ERROR
    high = 1.0 if _meets(a - crest, b - crest, 2 * math.pi) else max(p, q) + _WAVE_ERROR
    return low, high
