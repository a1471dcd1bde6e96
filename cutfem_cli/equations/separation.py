"""Formulas as sums of a factor in time and one in space."""

from cutfem_kernels.formulas import opcodes as op

from ..config.names import TIME
from ..formulas.graph import ONE, ZERO, Expr, in_order, nodes_using, variables

TimeFactor = tuple[int, ...]
"""A product of nodes that use only the time, by their numbers. The empty one is 1."""

Separated = dict[TimeFactor, Expr]
"""The factor in space for each factor in time."""

_MOST_TERMS = 32


def separated(*formulas: Expr) -> list[Separated] | None:
    """All have the same numbers for their factors. None if a function mixes time and space."""
    with_time = set(nodes_using(formulas, [TIME]))
    with_others = set(nodes_using(formulas, variables(*formulas) - {TIME}))
    sums: dict[Expr, Separated] = {}
    for number, node in enumerate(in_order(formulas)):
        found: Separated | None = {(): node}
        if node in with_time:
            found = _combined(node.opcode, [sums[each] for each in node.operands])
            if found is None and node not in with_others:
                found = {(number,): ONE}
        if found is None or len(found) > _MOST_TERMS:
            return None
        sums[node] = found
    return [sums[formula] for formula in formulas]


def _combined(opcode: int, operands: list[Separated]) -> Separated | None:
    """None for an operation that does not keep the factors apart."""
    if not operands:
        return None
    first, last = operands[0].items(), operands[-1].items()
    match opcode:
        case op.ADD:
            terms = [*first, *last]
        case op.SUBTRACT:
            terms = [*first, *((time, -space) for time, space in last)]
        case op.NEGATE:
            terms = [(time, -space) for time, space in first]
        case op.MULTIPLY | op.SQUARE:
            terms = [(tuple(sorted(s + t)), a * b) for s, a in first for t, b in last]
        case op.DIVIDE if list(operands[-1]) == [()]:
            terms = [(time, space / operands[-1][()]) for time, space in first]
        case _:
            return None
    total: Separated = {}
    for time, space in terms:
        total[time] = total.get(time, ZERO) + space
    return total
