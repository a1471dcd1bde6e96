"""Run a formula's program at many points. The program is data, so no formula is ever compiled."""

import math

import numpy as np

from ..jit import Array, inline, kernel
from . import opcodes as op
from .elementary import exponential, sine_and_cosine
from .opcodes import BLOCK


@kernel
def evaluate(code: Array, results: Array, inputs: Array, registers: Array, out: Array) -> None:
    """out[k, p] = register results[k] after running `code` on inputs[:, p].

    code (instructions, 4); inputs (variables, points); registers (count, BLOCK), whose first rows
    take the inputs and whose constants are filled in; out (results, points).

    There is no COS: SIN also writes the cosine, to its second operand.
    """
    points = inputs.shape[1]
    for start in range(0, points, BLOCK):
        count = min(BLOCK, points - start)
        for k in range(inputs.shape[0]):
            _copy(inputs[k, start:], count, registers[k])
        for line in range(code.shape[0]):
            opcode = code[line, 0]
            target = registers[code[line, 1]]
            a = registers[code[line, 2]]
            b = registers[code[line, 3]]
            if opcode <= op.GATE:
                _binary(opcode, a, b, target)
            elif opcode == op.SIN:
                sine_and_cosine(a, target, b)
            elif opcode <= op.EXP:
                _unary(opcode, a, target)
            else:
                for i in range(count):
                    target[i] = library_function(opcode, a[i])
        for k in range(results.shape[0]):
            _copy(registers[results[k]], count, out[k, start:])


@inline
def _copy(source: Array, count: int, target: Array) -> None:
    for i in range(count):
        target[i] = source[i]


@inline
def _binary(opcode: int, a: Array, b: Array, out: Array) -> None:
    """out = a ∘ b, for registers (BLOCK,). Each operation has its own loop, which vectorizes."""
    if opcode == op.MULTIPLY:
        for i in range(BLOCK):
            out[i] = a[i] * b[i]
    elif opcode == op.ADD:
        for i in range(BLOCK):
            out[i] = a[i] + b[i]
    elif opcode == op.SUBTRACT:
        for i in range(BLOCK):
            out[i] = a[i] - b[i]
    elif opcode == op.DIVIDE:
        for i in range(BLOCK):
            out[i] = a[i] / b[i]
    elif opcode == op.GATE:
        for i in range(BLOCK):
            out[i] = b[i] if a[i] != 0.0 else 0.0
    elif opcode == op.MIN or opcode == op.MAX:
        side = 1.0 if opcode == op.MIN else -1.0
        for i in range(BLOCK):
            is_nan = a[i] != a[i]  # NaN on either side is the result
            out[i] = a[i] if (side * a[i] < side * b[i]) | is_nan else b[i]
    elif opcode == op.POWER:
        for i in range(BLOCK):
            out[i] = a[i] ** b[i]
    else:
        for i in range(BLOCK):
            out[i] = math.atan2(a[i], b[i])


@inline
def _unary(opcode: int, a: Array, out: Array) -> None:
    """out = f(a), for registers (BLOCK,)."""
    if opcode == op.SQUARE:
        for i in range(BLOCK):
            out[i] = a[i] * a[i]
    elif opcode == op.NEGATE:
        for i in range(BLOCK):
            out[i] = -a[i]
    elif opcode == op.EXP:
        exponential(a, out)
    elif opcode == op.SQRT:
        for i in range(BLOCK):
            out[i] = math.sqrt(a[i])
    elif opcode == op.ABS:
        for i in range(BLOCK):
            out[i] = abs(a[i])
    elif opcode == op.FLOOR:
        for i in range(BLOCK):
            out[i] = np.floor(a[i])
    else:
        for i in range(BLOCK):
            out[i] = jump_function(opcode, a[i])


@inline
def jump_function(opcode: int, x: float) -> float:
    """sign(x), or the step that is 1 for x ≥ 0. NaN stays NaN."""
    if opcode == op.SIGN:
        if x > 0.0:
            return 1.0
        return -1.0 if x < 0.0 else x
    if x >= 0.0:
        return 1.0
    return 0.0 if x < 0.0 else x


@inline
def library_function(opcode: int, x: float) -> float:
    """The functions that the C library computes, one number at a time."""
    if opcode == op.LOG:
        return math.log(x)
    if opcode == op.TAN:
        return math.tan(x)
    if opcode == op.ASIN:
        return math.asin(x)
    if opcode == op.ACOS:
        return math.acos(x)
    if opcode == op.ATAN:
        return math.atan(x)
    if opcode == op.SINH:
        return math.sinh(x)
    if opcode == op.COSH:
        return math.cosh(x)
    if opcode == op.TANH:
        return math.tanh(x)
    if opcode == op.ERF:
        return math.erf(x)
    return math.copysign(abs(x) ** (1 / 3), x)  # CBRT
