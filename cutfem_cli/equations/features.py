"""The parts of a formula that may jump or be narrow in space."""

import math
from collections.abc import Callable, Collection

from cutfem_kernels.formulas import opcodes as op

from ..config.names import TIME
from ..formulas.calculus import derivatives
from ..formulas.graph import (
    ONE,
    ZERO,
    Expr,
    apply,
    in_order,
    nodes_using,
    remembered,
    split_sum_at,
    substitute,
    variable,
    variables,
)
from .switches import JUMPS, KINKS, has_switches

_SUMS = op.ADD, op.SUBTRACT, op.NEGATE
_OF_A_PRODUCT = op.MULTIPLY, op.DIVIDE, op.NEGATE
WAVES = op.SIN, op.COS
_NARROW_DEGREE = 8  # of a polynomial
_MOST_FACTORS = 100  # shared parts can make a short formula stand for any number


@remembered
def narrow_operations(formula: Expr) -> list[Expr]:
    """The operations by which a formula may have a narrow feature, though it does not jump.

    They are all operations that a polynomial of a low degree lacks.
    """
    degrees: dict[Expr, int] = {}
    found = []
    for node in in_order([formula]):
        of_operands = [degrees[each] for each in node.operands]
        if not node.operands:
            degrees[node] = int(node.number is None)
        elif node.opcode in _SUMS or (node.opcode == op.DIVIDE and not of_operands[1]):
            degrees[node] = max(of_operands)
        elif node.opcode in (op.MULTIPLY, op.SQUARE, op.GATE):
            degrees[node] = of_operands[0] + of_operands[-1]
            if node.opcode == op.SQUARE and degrees[node] >= _NARROW_DEGREE:
                found.append(node)
        else:
            degrees[node] = 1
            if node.opcode not in JUMPS:
                found.append(node)
    return found


@remembered
def switch_arguments(formula: Expr) -> list[tuple[int, Expr]]:
    """The opcode and the argument of each jump, after those of the kinks within that argument."""
    jumps = [node for node in in_order([formula]) if node.opcode in JUMPS]
    return [
        (node.opcode, node.operands[0] - sum(node.operands[1:], ZERO))
        for node in in_order(jumps)
        if node.opcode in JUMPS + KINKS
    ]


def is_affine(formula: Expr, names: Collection[str]) -> bool:
    """Whether it is a number plus multiples of these variables."""
    if not variables(formula) <= set(names) or switch_arguments(formula):
        return False
    return all(derivatives([formula], variable(name))[0].number is not None for name in names)


def is_linear_in(formula: Expr, names: Collection[str], others: Collection[str]) -> bool:
    """Whether it is a sum of these variables and of 1, with factors that use only the `others`."""
    if not variables(formula) <= {*names, *others} or has_switches([formula], names):
        return False
    slopes = (derivatives([formula], variable(name))[0] for name in names)
    return variables(*slopes).isdisjoint(names)


def with_spatial_factors(
    formula: Expr, in_space: Collection[str], replace: Callable[[Expr], Expr]
) -> Expr:
    """With `replace` applied to each factor that uses only the variables `in_space`.

    The factors of one product count together, without their numbers and signs. So a term gives the
    same factor in each rate that has it. Sums are taken term by term.
    """
    others = set(nodes_using([formula], variables(formula) - set(in_space)))
    replacements: dict[Expr, Expr] = {}
    waiting, seen = [formula], {formula}
    while waiting:
        node = waiting.pop()
        below = list(node.operands)
        if node.opcode in _OF_A_PRODUCT or (node not in others and node.opcode not in _SUMS):
            factors = _factors(node)
            spatial = [each for each in factors if each[0] not in others and variables(each[0])]
            rest = [each for each in factors if each not in spatial]
            whole = _product(spatial)
            below = [factor for factor, _ in rest]
            if whole.opcode in _SUMS and len(spatial) == 1:
                below.append(whole)
            elif spatial and (replaced := replace(whole)) is not whole:
                inner = [(with_spatial_factors(f, in_space, replace), power) for f, power in rest]
                replacements[node] = replaced * _product(inner)
                below = []
        waiting += [each for each in below if each not in seen]
        seen.update(below)
    return substitute(formula, replacements)


def spatial_factors(formula: Expr, in_space: Collection[str]) -> list[Expr]:
    """The factors of a formula that `with_spatial_factors` would replace."""
    found = []

    def note(factor: Expr) -> Expr:
        found.append(factor)
        return factor

    with_spatial_factors(formula, in_space, note)
    return found


def _factors(product: Expr) -> list[tuple[Expr, int]]:
    """The factors of a product from left to right, each with the power 1 or −1."""
    found: list[tuple[Expr, int]] = []
    waiting = [(product, 1)]
    while waiting:
        node, power = waiting.pop()
        if node.opcode == op.NEGATE:
            waiting += [(node.operands[0], power), (-ONE, 1)]
        elif node.opcode in _OF_A_PRODUCT and len(found) + len(waiting) < _MOST_FACTORS:
            of_second = -power if node.opcode == op.DIVIDE else power
            waiting += [(node.operands[1], of_second), (node.operands[0], power)]
        else:
            found.append((node, power))
    return found


def _product(factors: list[tuple[Expr, int]]) -> Expr:
    above, below = (
        math.prod((f for f, p in factors if p == power), start=ONE) for power in (1, -1)
    )
    return above if below is ONE else apply(op.DIVIDE, above, below)


def travelling_terms(formula: Expr, in_space: Collection[str]) -> tuple[Expr, Expr]:
    """The terms of a sum in which a jump or a peak may move or change its shape, and the others."""
    sharp = [node for node in narrow_operations(formula) if node.opcode not in WAVES]
    sharp += [node for node in in_order([formula]) if node.opcode in JUMPS]
    of_both = set(nodes_using([formula], [TIME])) & set(nodes_using([formula], in_space))
    return split_sum_at(formula, of_both.intersection(sharp))
