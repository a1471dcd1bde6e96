"""Calls to SciPy's BLAS and LAPACK from kernels. Linking by name keeps the kernels cacheable."""

from typing import Any

from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.extending import get_cython_function_address, intrinsic

for _library, _name in (
    ("blas", "dgemm"),
    ("blas", "dsyrk"),
    ("blas", "dtrsm"),
    ("lapack", "dpotrf"),
):
    _address = get_cython_function_address(f"scipy.linalg.cython_{_library}", _name)
    binding.add_symbol(f"cutfem_{_name}", _address)

LEFT, RIGHT, LOWER, PLAIN, TRANSPOSED = (ord(letter) for letter in "LRLNT")


def _routine(name: str, letters: int) -> Any:
    """A routine that takes a tuple: `letters` option letters, then numbers and arrays."""

    def typer(_: Any, values: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            pointers = []
            for place, (kind, value) in enumerate(
                zip(values, cgutils.unpack_tuple(builder, arguments[0]), strict=True)
            ):
                if isinstance(kind, types.Array):
                    pointer = context.make_array(kind)(context, builder, value).data
                else:
                    if isinstance(kind, types.Integer):
                        narrow = types.int8 if place < letters else types.int32
                        value = context.cast(builder, value, kind, narrow)
                    pointer = cgutils.alloca_once_value(builder, value)
                pointers.append(builder.bitcast(pointer, cgutils.voidptr_t))
            prototype = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t] * len(pointers))
            function = cgutils.get_or_insert_function(builder.module, prototype, f"cutfem_{name}")
            builder.call(function, pointers)
            return context.get_dummy_value()

        return types.none(values), generate

    return intrinsic(typer)


gemm, syrk = _routine("dgemm", 2), _routine("dsyrk", 2)
trsm, potrf = _routine("dtrsm", 4), _routine("dpotrf", 1)
