"""sin, cos and exp of a block of numbers, free of branches so that LLVM vectorizes them.

Each reduces its argument to a short interval and sums a Taylor polynomial there, to within about
one unit in the last place. Arguments beyond the reduction's reach go to the C library.
"""

import math

import numpy as np

from ..intrinsics import float_from_bits
from ..jit import Array, inline
from .opcodes import BLOCK

# π/2 and log 2 in pieces short enough that their products with the quotient are exact.
_HALF_PI = (1.5707963267341256, 6.077100506303966e-11, 2.0222662487959506e-21)
_LOG_TWO = (0.6931471803691238, 1.9082149292705877e-10)

# Taylor coefficients, highest first, eight to a tuple.
_SINE = tuple((-1) ** k / math.factorial(2 * k + 1) for k in range(8, 0, -1))
_COSINE = tuple((-1) ** k / math.factorial(2 * k) for k in range(9, 1, -1))
_EXP_HIGH = tuple(1 / math.factorial(k) for k in range(15, 7, -1))
_EXP_LOW = tuple(1 / math.factorial(k) for k in range(7, -1, -1))

# Up to here the quotient by π/2 is small enough for the exact products above.
_SINE_REACH = 1e5
EXP_REACH = 708.0
"""Within ± this, exp is a normal number: it neither overflows nor loses digits."""

# The layout of a float64, in which 2^k is built.
_EXPONENT_BIAS = 1023
_MANTISSA_BITS = 52


@inline
def _horner(start: float, c: tuple[float, ...], x: float) -> float:
    """start·x⁸ + c[0]·x⁷ + … + c[7]."""
    high = (((start * x + c[0]) * x + c[1]) * x + c[2]) * x + c[3]
    return (((high * x + c[4]) * x + c[5]) * x + c[6]) * x + c[7]


@inline
def sine_and_cosine(x: Array, sines: Array, cosines: Array) -> None:
    """Both cost little more than one. All are (BLOCK,)."""
    far = 0
    for i in range(BLOCK):
        # x = k·π/2 + r, with |r| ≤ π/4
        k = np.floor(x[i] * (2 / math.pi) + 0.5)
        r = ((x[i] - k * _HALF_PI[0]) - k * _HALF_PI[1]) - k * _HALF_PI[2]
        z = r * r
        sine = r + r * z * _horner(0.0, _SINE, z)
        cosine = 1.0 + z * (z * _horner(0.0, _COSINE, z) - 0.5)
        # The fraction of a full turn, 0, ¼, ½ or ¾, selects sin r, cos r, −sin r or −cos r.
        turn = 0.25 * k
        turn -= np.floor(turn)
        swapped = abs(turn - 0.5) == 0.25
        first = cosine if swapped else sine
        second = sine if swapped else cosine
        sines[i] = -first if turn >= 0.5 else first
        cosines[i] = -second if abs(turn - 0.375) < 0.25 else second
        far += abs(x[i]) > _SINE_REACH
    if far:
        for i in range(BLOCK):
            if abs(x[i]) > _SINE_REACH:
                sines[i] = math.sin(x[i])
                cosines[i] = math.cos(x[i])


@inline
def exponential(x: Array, out: Array) -> None:
    """out = exp(x), which is zero below −EXP_REACH. x and out (BLOCK,)."""
    far = 0
    for i in range(BLOCK):
        tame = x[i] if abs(x[i]) <= EXP_REACH else 0.0
        # x = k·log 2 + r, so exp x = 2^k·exp r
        k = np.floor(tame * (1 / math.log(2.0)) + 0.5)
        r = (tame - k * _LOG_TWO[0]) - k * _LOG_TWO[1]
        scale = float_from_bits((np.int64(np.int32(k)) + _EXPONENT_BIAS) << _MANTISSA_BITS)
        value = _horner(_horner(0.0, _EXP_HIGH, r), _EXP_LOW, r) * scale
        out[i] = 0.0 if x[i] < -EXP_REACH else value
        far += not x[i] <= EXP_REACH  # NaN too
    if far:
        for i in range(BLOCK):
            if not x[i] <= EXP_REACH:
                out[i] = math.exp(x[i])
