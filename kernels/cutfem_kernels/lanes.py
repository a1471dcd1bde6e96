"""Work on LANES elements at once, with vector instructions.

LLVM vectorizes a loop only if it can tell that the loop's stores do not touch what it loads. So a
kernel copies some elements' numbers into a table on the stack, computes from table to table without
a branch, and copies the results out.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from .jit import Array, Index, inline

LANES = 64
_ROWS = 16


@intrinsic
def table(_: Any) -> Any:
    """(16, LANES) unset floats, which last until the calling function returns."""
    kind = types.Array(types.float64, 2, "C")

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        block = cgutils.alloca_once(builder, ir.ArrayType(ir.DoubleType(), _ROWS * LANES))
        block.align = 64
        array = context.make_array(kind)(context, builder)
        eight, row, rows, lanes = (
            context.get_constant(types.intp, number) for number in (8, 8 * LANES, _ROWS, LANES)
        )
        data = builder.bitcast(block, ir.DoubleType().as_pointer())
        context.populate_array(
            array,
            data=data,
            shape=[rows, lanes],
            strides=[row, eight],
            itemsize=eight,
            meminfo=None,
        )
        return array._getvalue()

    return kind(), generate


@inline
def item(start: int, lane: int, count: int) -> Index:
    """The one in this lane, of `count` items. Lanes that are left over repeat the last."""
    return np.uint64(min(start + lane, count - 1))


@inline
def load_vertices(values: Array, nodes: Array, element: Index, out: Array, lane: int) -> None:
    """out[v, lane] = values[nodes[element, v]], for the four vertices."""
    for v in range(4):
        out[v, lane] = values[nodes[element, v]]


@inline
def four(rows: Array, lane: Index) -> tuple[float, float, float, float]:
    return rows[0, lane], rows[1, lane], rows[2, lane], rows[3, lane]


@inline
def store_four(values: tuple[float, float, float, float], rows: Array, lane: int) -> None:
    rows[0, lane], rows[1, lane], rows[2, lane], rows[3, lane] = values
