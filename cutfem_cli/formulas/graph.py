"""Expressions as a graph in which equal subexpressions are one node.

Sharing keeps derivatives linear in the size of the formula. Nothing here recurses, since a sum of
thousands of terms is a graph thousands of nodes deep.
"""

from __future__ import annotations

import math
import operator
import threading
import weakref
from collections.abc import Callable, Iterable
from typing import Any

from cutfem_kernels import opcodes as op

CONSTANT, VARIABLE = -1, -2

_FOLD: dict[int, Callable[..., float]] = {
    op.ADD: operator.add,
    op.SUBTRACT: operator.sub,
    op.MULTIPLY: operator.mul,
    op.DIVIDE: operator.truediv,
    op.POWER: math.pow,
    op.MIN: min,
    op.MAX: max,
    op.ATAN2: math.atan2,
    op.GATE: lambda condition, value: value if condition else 0.0,
    op.NEGATE: operator.neg,
    op.SQUARE: lambda x: x * x,
    op.ABS: abs,
    op.SIGN: lambda x: (x > 0) - (x < 0),
    op.STEP: lambda x: x >= 0,
    **{
        getattr(op, name.upper()): getattr(math, name)
        for name in (
            *("sqrt", "floor", "sin", "cos", "exp", "log", "tan", "asin"),
            *("acos", "atan", "sinh", "cosh", "tanh", "erf", "cbrt"),
        )
    },
}


class Expr:
    """A constant, a variable, or an opcode with its operands. Equal expressions are identical."""

    __slots__ = ("__weakref__", "opcode", "operands", "value")

    def __init__(self, opcode: int, operands: tuple[Expr, ...], value: Any) -> None:
        self.opcode, self.operands, self.value = opcode, operands, value

    @property
    def number(self) -> float | None:
        """The value of a constant."""
        return self.value if self.opcode == CONSTANT else None

    def __add__(self, other: Expr | float) -> Expr:
        return apply(op.ADD, self, other)

    def __radd__(self, other: float) -> Expr:
        return apply(op.ADD, other, self)

    def __sub__(self, other: Expr | float) -> Expr:
        return apply(op.SUBTRACT, self, other)

    def __rsub__(self, other: float) -> Expr:
        return apply(op.SUBTRACT, other, self)

    def __mul__(self, other: Expr | float) -> Expr:
        return apply(op.MULTIPLY, self, other)

    def __rmul__(self, other: float) -> Expr:
        return apply(op.MULTIPLY, other, self)

    def __truediv__(self, other: Expr | float) -> Expr:
        return apply(op.DIVIDE, self, other)

    def __rtruediv__(self, other: float) -> Expr:
        return apply(op.DIVIDE, other, self)

    def __pow__(self, other: Expr | float) -> Expr:
        return apply(op.POWER, self, other)

    def __neg__(self) -> Expr:
        return apply(op.NEGATE, self)

    def __reduce__(self) -> tuple[Any, ...]:
        nodes = in_order([self])
        index = {node: k for k, node in enumerate(nodes)}
        return _rebuild, ([(n.opcode, [index[o] for o in n.operands], n.value) for n in nodes],)


_nodes: weakref.WeakValueDictionary[Any, Expr] = weakref.WeakValueDictionary()
_lock = threading.Lock()


def _node(opcode: int, operands: tuple[Expr, ...] = (), value: Any = None) -> Expr:
    key = (opcode, value, *map(id, operands))
    with _lock:
        node = _nodes.get(key)
        if node is None:
            node = _nodes[key] = Expr(opcode, operands, value)
    return node


def _rebuild(rows: list[tuple[int, list[int], Any]]) -> Expr:
    nodes: list[Expr] = []
    for opcode, operands, value in rows:
        nodes.append(_node(opcode, tuple(nodes[k] for k in operands), value))
    return nodes[-1]


def constant(value: float) -> Expr:
    return _node(CONSTANT, value=float(value) + 0.0)


def variable(name: str) -> Expr:
    return _node(VARIABLE, value=name)


ZERO, ONE = constant(0), constant(1)
COORDINATES = tuple(variable(name) for name in "xyz")


def apply(opcode: int, *arguments: Expr | float) -> Expr:
    """Build an operation, and simplify it. Constants without a finite result become NaN or Inf."""
    operands = tuple(a if isinstance(a, Expr) else constant(a) for a in arguments)
    if all(o.opcode == CONSTANT for o in operands):
        try:
            return constant(_FOLD[opcode](*(o.value for o in operands)))
        except OverflowError:
            return constant(math.inf)
        except (ValueError, ZeroDivisionError):
            return constant(math.nan)
    return _simplified(opcode, operands[0], operands[-1]) or _node(opcode, operands)


def _simplified(opcode: int, a: Expr, b: Expr) -> Expr | None:
    if opcode == op.ADD:
        return b if a is ZERO else a if b is ZERO else None
    if opcode == op.SUBTRACT:
        return a if b is ZERO else -b if a is ZERO else None
    if opcode == op.MULTIPLY:
        if a is ZERO or b is ZERO:
            return ZERO
        return b if a is ONE else a if b is ONE else apply(op.SQUARE, a) if a is b else None
    if opcode == op.DIVIDE:
        if b.number and abs(math.frexp(b.number)[0]) == 0.5 and abs(b.number) > 1e-300:
            return a * (1 / b.number)  # exact for a power of two
        return ZERO if a is ZERO else None
    if opcode == op.GATE:
        return ZERO if b is ZERO else None
    if opcode == op.NEGATE:
        return a.operands[0] if a.opcode == op.NEGATE else None
    if opcode == op.POWER:
        if a.number == math.e:
            return apply(op.EXP, b)
        if b.number is not None and abs(b.number) <= 1024 and (2 * b.number).is_integer():
            return _half_integer_power(a, b.number)
    return None


def _half_integer_power(base: Expr, exponent: float) -> Expr:
    if exponent < 0:
        return 1 / _half_integer_power(base, -exponent)
    if exponent < 2:
        root = apply(op.SQRT, base) if exponent % 1 else ONE
        return base * root if exponent >= 1 else root
    half = _half_integer_power(base, exponent // 2)
    return half * half * _half_integer_power(base, exponent % 2)


def in_order(roots: Iterable[Expr]) -> list[Expr]:
    """All nodes below the roots, each after its operands."""
    done: dict[Expr, None] = {}
    stack = list(roots)[::-1]
    while stack:
        waiting = [o for o in stack[-1].operands if o not in done]
        if waiting:
            stack.extend(waiting[::-1])
        else:
            done[stack.pop()] = None
    return list(done)


def variables(*roots: Expr) -> set[str]:
    return {node.value for node in in_order(roots) if node.opcode == VARIABLE}


def substitute(root: Expr, replacements: dict[Expr, Expr]) -> Expr:
    new = dict(replacements)
    for node in in_order([root]):
        if node not in new:
            new[node] = (
                apply(node.opcode, *(new[o] for o in node.operands)) if node.operands else node
            )
    return new[root]
