"""Where formulas jump, bend or may hide a pulse, as the time or the species change.

A *switch* is a comparison, `step`, `sign`, `floor`, `min`, `max` or `abs`. One in the time alone
gives times that steps end on. A jump in a species becomes a steep ramp, so that an implicit step
always has a solution: a species that is pushed against a threshold from both sides stays on it.
"""

import math
from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

from cutfem_kernels.formulas import opcodes as op

from ..config.names import TIME
from ..formulas.calculus import derivatives
from ..formulas.graph import (
    MEASURED,
    ZERO,
    Expr,
    apply,
    in_order,
    nodes_using,
    split_sum_at,
    substitute,
    variable,
)

JUMPS = op.STEP, op.SIGN, op.FLOOR
KINKS = op.ABS, op.MIN, op.MAX
_POLYNOMIAL = op.ADD, op.SUBTRACT, op.NEGATE, op.MULTIPLY, op.SQUARE, MEASURED
"""The operations of a polynomial. Measured data are one between their corners."""

RAMP_WIDTH = 1e-6
"""Of a threshold. It is far below the errors of time steps, and far above rounding errors."""

_AT_ZERO = 1e-3
"""A threshold of zero has no size, so each counts as at least this share of its species' scale."""


class Ramp(NamedTuple):
    """It stands for step(g), and rises from 0 to 1 as `position` goes from −`width` to 0."""

    position: Expr
    width: Expr
    feedback: Expr
    """What the switch adds to the rate of its own position. If negative, it can hold it."""


def scale_of(name: str) -> Expr:
    """The variable for a species' typical size. No formula of a user can name it."""
    return variable(f"scale of {name}")


def has_switches(formulas: Sequence[Expr], names: Collection[str]) -> bool:
    """Whether any of them switches as one of these variables changes."""
    return any(node.opcode in JUMPS + KINKS for node in nodes_using(formulas, names))


def has_jumps(formulas: Sequence[Expr], names: Collection[str]) -> bool:
    """Whether any of the formulas jumps as one of these variables changes."""
    return any(node.opcode in JUMPS for node in nodes_using(formulas, names))


def time_switches(formulas: Sequence[Expr]) -> Expr:
    """A function of t that is constant between the times at which a switch in t alone flips."""
    others = {node.value for node in in_order(formulas) if isinstance(node.value, str)} - {TIME}
    of_others = set(nodes_using(formulas, others))
    sides = []
    for node in nodes_using(formulas, [TIME]):
        if node not in of_others and node.opcode in JUMPS:
            sides.append(node)
        elif node not in of_others and node.opcode in KINKS:
            first, *second = node.operands
            sides.append(apply(op.STEP, first - sum(second, ZERO)))
    # With irrational weights, two switches that flip at once do not cancel.
    return sum((math.sqrt(math.pi + k) * side for k, side in enumerate(sides)), ZERO)


def sharp_nodes(formula: Expr, changing: Collection[str]) -> list[Expr]:
    """Its operations on the `changing` variables that a polynomial lacks.

    Only with those can it do something between two samples that neither sample shows.
    """
    using = nodes_using([formula], changing)
    changes = set(using)
    return [
        node
        for node in using
        if node.operands and node.opcode not in _POLYNOMIAL
        if node.opcode != op.DIVIDE or node.operands[1] in changes
    ]


def sharp_part(formula: Expr, changing: Collection[str]) -> Expr:
    """The sum of its terms that have `sharp_nodes`."""
    return split_sum_at(formula, set(sharp_nodes(formula, changing)))[0]


def ramps_for(formulas: Sequence[Expr], species: Collection[str], blur: float) -> dict[Expr, Expr]:
    """A continuous formula for each `step` and `sign` of the species in these.

    At the threshold itself it has the switch's own value, unless it has a `blur`. That is the share
    of the threshold by which the ramp reaches out to both sides.
    """
    ramps: dict[Expr, Expr] = {}

    def ramp(argument: Expr) -> Expr:
        position, width = _placed(argument, species, blur)
        return 1 - apply(op.MIN, 1.0, apply(op.MAX, 0.0, -position / width))

    for node in nodes_using(formulas, species):
        if node.opcode in (op.STEP, op.SIGN):
            argument = node.operands[0]
            rise = ramp(argument)
            ramps[node] = rise if node.opcode == op.STEP else rise - ramp(-argument)
    return ramps


def ramps_in(rates: Mapping[str, Expr]) -> list[Ramp]:
    """The ramps that `ramps_for` puts into the rates of these species, with no blur."""
    ramps = []
    side = variable("side of a switch")
    for node in ramps_for(list(rates.values()), rates, 0.0):
        argument = node.operands[0]
        feedback = ZERO
        for name, rate in rates.items():
            (effect,) = derivatives([substitute(rate, {node: side})], side)
            feedback += derivatives([argument], variable(name))[0] * effect
        feedback = substitute(feedback, {side: node})
        for each in [argument] if node.opcode == op.STEP else [argument, -argument]:
            ramps.append(Ramp(*_placed(each, rates, 0.0), feedback))
    return ramps


def _placed(argument: Expr, species: Collection[str], blur: float) -> tuple[Expr, Expr]:
    """The position and the width of the ramp for step(argument)."""
    threshold = at_zero = ZERO
    for name in species:
        slope = apply(op.ABS, derivatives([argument], variable(name))[0])
        threshold += slope * apply(op.ABS, variable(name))
        at_zero += slope * scale_of(name)
    width = RAMP_WIDTH * (threshold + _AT_ZERO * at_zero) + 2 * blur * threshold
    return argument - blur * threshold, width + 1e-150  # never zero
