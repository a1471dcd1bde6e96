"""The constants and functions that a formula may use."""

import functools
import math
from collections.abc import Callable

from cutfem_kernels import opcodes as op

from .graph import Expr, apply, constant

CONSTANTS = {"pi": constant(math.pi), "e": constant(math.e)}

Function = tuple[Callable[..., Expr], int | None]
"""How to build a call, and how many arguments it takes; None is two or more."""


def _direct(opcode: int, arguments: int = 1) -> Function:
    return functools.partial(apply, opcode), arguments


def _folded(opcode: int) -> Function:
    return lambda *values: functools.reduce(functools.partial(apply, opcode), values), None


def _log(x: Expr) -> Expr:
    return apply(op.LOG, x)


def _asinh(x: Expr) -> Expr:
    side = 2 * apply(op.STEP, x) - 1
    return side * _log(side * x + (x * x + 1) ** 0.5)


FUNCTIONS: dict[str, Function] = {
    **{
        name: _direct(getattr(op, name.upper()))
        for name in (
            *("sin", "cos", "tan", "exp", "log", "sqrt", "abs", "asin", "acos", "atan"),
            *("sinh", "cosh", "tanh", "erf", "cbrt", "sign", "step", "floor"),
        )
    },
    "min": _folded(op.MIN),
    "max": _folded(op.MAX),
    "atan2": _direct(op.ATAN2, 2),
    "pow": _direct(op.POWER, 2),
    "hypot": (lambda x, *rest: sum((r * r for r in rest), x * x) ** 0.5, None),
    "ceil": (lambda x: -apply(op.FLOOR, -x), 1),
    "log2": (lambda x: _log(x) / math.log(2), 1),
    "log10": (lambda x: _log(x) / math.log(10), 1),
    "asinh": (_asinh, 1),
    "acosh": (lambda x: _log(x + (x * x - 1) ** 0.5), 1),
    "atanh": (lambda x: 0.5 * _log((1 + x) / (1 - x)), 1),
}
FUNCTIONS |= {f"arc{name[1:]}": FUNCTIONS[name] for name in ("asin", "acos", "atan", "atan2")}
FUNCTIONS |= {"ln": FUNCTIONS["log"], "heaviside": FUNCTIONS["step"]}

COMPARISONS: dict[str, Callable[[Expr, Expr], Expr]] = {
    ">=": lambda a, b: apply(op.STEP, a - b),
    "<=": lambda a, b: apply(op.STEP, b - a),
    ">": lambda a, b: 1 - apply(op.STEP, b - a),
    "<": lambda a, b: 1 - apply(op.STEP, a - b),
}
