"""Calls to BLAS and LAPACK from kernels. Linking by name keeps the kernels cacheable.

Each routine takes one tuple of its Fortran arguments. Matrices are column-major, and the first
of them says whether the routine is that of single or of double precision.

A build of BLAS takes either 32-bit or 64-bit integers, by address. Ours always have 64 bits: on a
little-endian machine the first 32 are the same number, so one compiled kernel serves both builds.
For the same reason, an integer that a routine writes, as `info`, must be an int64 that is zero.
"""

import sys
from typing import Any

from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from .blas_library import addresses

RIGHT = ord("R")
LOWER = ord("L")
UPPER = ord("U")
UNIT = ord("U")  # the diagonal is 1, and is not stored
PLAIN = ord("N")
TRANSPOSED = ord("T")


def _symbol(routine: str) -> str:
    return f"cutfem_{routine}"


def _link(*routines: str) -> None:
    if sys.byteorder != "little":
        raise ImportError("cutfem's calls to BLAS need a little-endian processor.")
    for routine, address in addresses(routines).items():
        binding.add_symbol(_symbol(routine), address)


def _by_address(context: Any, builder: Any, kind: Any, value: Any, real: Any) -> Any:
    """A pointer to an array's data, or to a copy of a number. An option letter is an integer."""
    if isinstance(kind, types.Array):
        pointer = context.make_array(kind)(context, builder, value).data
    else:
        wanted = types.int64 if isinstance(kind, types.Integer) else real
        value = context.cast(builder, value, kind, wanted)
        pointer = cgutils.alloca_once_value(builder, value)
    return builder.bitcast(pointer, cgutils.voidptr_t)


def _routine(name: str) -> Any:
    """The function by which kernels call this routine."""

    def typer(_: Any, kinds: Any) -> Any:
        real = next(kind.dtype for kind in kinds if isinstance(kind, types.Array))
        symbol = _symbol(("s" if real == types.float32 else "d") + name)

        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            values = cgutils.unpack_tuple(builder, arguments[0])
            pointers = [
                _by_address(context, builder, kind, value, real)
                for kind, value in zip(kinds, values, strict=True)
            ]
            prototype = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t] * len(pointers))
            function = cgutils.get_or_insert_function(builder.module, prototype, symbol)
            builder.call(function, pointers)
            return context.get_dummy_value()

        return types.none(kinds), generate

    return intrinsic(typer)


_NAMES = "gemm", "syrk", "trsm", "potrf", "getrf"
_link(*(precision + name for precision in "sd" for name in _NAMES))

gemm = _routine("gemm")
syrk = _routine("syrk")
trsm = _routine("trsm")
potrf = _routine("potrf")
getrf = _routine("getrf")
