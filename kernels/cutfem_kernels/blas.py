"""Calls to SciPy's BLAS and LAPACK from kernels. Linking by name keeps the kernels cacheable."""

import ctypes
import importlib
import importlib.machinery
import importlib.util
import sys
from pathlib import Path
from typing import Any

import scipy
from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic


def _extension(name: str) -> Any:
    """scipy.linalg.NAME, if possible without the rest of scipy.linalg, which is slow to import."""
    dotted, folder = f"scipy.linalg.{name}", str(Path(scipy.__file__).with_name("linalg"))
    spec = importlib.machinery.PathFinder.find_spec(dotted, [folder])
    if "scipy.linalg" not in sys.modules and spec is not None and spec.loader is not None:
        try:
            module = importlib.util.module_from_spec(spec)
            spec.loader.exec_module(module)
            if "scipy.linalg" not in sys.modules:
                sys.modules.pop(dotted, None)  # so that a later import binds it to its package
            return module
        except ImportError:
            pass
    return importlib.import_module(dotted)


def _link(library: str, *routines: str) -> None:
    capsules, api = _extension(library).__pyx_capi__, ctypes.pythonapi
    name_of = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(("PyCapsule_GetName", api))
    address = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(
        ("PyCapsule_GetPointer", api)
    )
    for routine in routines:
        binding.add_symbol(
            f"cutfem_{routine}", address(capsules[routine], name_of(capsules[routine]))
        )


_link("cython_blas", "dgemm", "dsyrk", "dtrsm")
_link("cython_lapack", "dpotrf")

RIGHT, LOWER, PLAIN, TRANSPOSED = (ord(letter) for letter in "RLNT")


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
