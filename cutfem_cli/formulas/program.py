"""Turn expressions into a program for the tape kernels, and run it."""

from collections.abc import Sequence

import numpy as np

from cutfem_kernels import intervals, opcodes, tape
from cutfem_kernels.jit import Array

from .graph import CONSTANT, COORDINATES, VARIABLE, Expr, in_order


class Program:
    """Evaluates several expressions at once, so that they share their common parts."""

    def __init__(self, outputs: Sequence[Expr], inputs: Sequence[Expr] = COORDINATES) -> None:
        nodes = in_order(outputs)
        register = {node: k for k, node in enumerate(inputs)}
        for node in nodes:
            if node.opcode == CONSTANT:
                register[node] = len(register)
        initial = [node.number or 0.0 for node in register]
        last_use = {operand: node for node in nodes for operand in node.operands}
        code: list[tuple[int, int, int, int]] = []
        free: list[int] = []
        for node in nodes:
            if node.opcode in (CONSTANT, VARIABLE):
                continue
            if not free:
                free.append(len(initial))
                initial.append(0.0)
            register[node] = free.pop()
            left, right = node.operands[0], node.operands[-1]
            code.append((node.opcode, register[node], register[left], register[right]))
            for operand in dict.fromkeys(node.operands):
                if operand.operands and last_use[operand] is node and operand not in outputs:
                    free.append(register[operand])
        self._code = np.array(code, np.uint32).reshape(-1, 4)
        self._results = np.array([register[node] for node in outputs], np.uint32)
        self._initial = np.array(initial)[:, None]

    def __len__(self) -> int:
        return len(self._code)

    def __call__(self, inputs: Array) -> Array:
        """The values (outputs, points) at inputs (variables, points)."""
        size = len(self._initial) * opcodes.BLOCK
        space = np.empty(size + 8)
        start = -space.__array_interface__["data"][0] // 8 % 8  # on a cache line
        registers = space[start : start + size].reshape(-1, opcodes.BLOCK)
        registers[:] = self._initial
        out = np.empty((len(self._results), inputs.shape[1]))
        tape.evaluate(
            self._code, self._results, np.ascontiguousarray(inputs, float), registers, out
        )
        return out

    def bounds(self, lower: Array, upper: Array) -> Array:
        """Bounds (2, boxes) of the first output between these corners (variables, boxes)."""
        out = np.empty((2, lower.shape[1]))
        lower, upper = np.ascontiguousarray(lower, float), np.ascontiguousarray(upper, float)
        work = np.repeat(self._initial, 2, axis=1)
        intervals.bound(self._code, int(self._results[0]), lower, upper, work, out)
        return out
