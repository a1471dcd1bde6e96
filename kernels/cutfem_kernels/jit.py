"""The whole compile policy: Numba's options for each kind of function."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core import event

from .compiling.cache import keep_on_disk
from .compiling.pipeline import (
    InlineCompiler,
    KernelCompiler,
    ignore_literals,
    refuse_calls_from_kernels,
)

Array = np.ndarray[Any, np.dtype[Any]]
Index = Any
"""An integer of any width. Unsigned ones are faster, as Numba lets signed ones count backwards."""
Size = tuple[int, ...]
"""A count passed as the length of a tuple, so that it is a constant of the compiled code."""

Function = TypeVar("Function", bound=Callable[..., Any])

# NaN and Inf must keep their meaning, so only these two of the fast-math flags are ever set.
_FUSED = {"contract"}
_REORDERED = {"contract", "reassoc"}

_OPTIONS = {
    "error_model": "numpy",  # a division by zero gives Inf or NaN, and needs no branch
    "no_cfunc_wrapper": True,  # no kernel is called from C
    "_nrt": False,  # without Numba's runtime, arrays are neither allocated nor reference-counted
}


def kernel(function: Function) -> Function:
    """Compile a function that only Python calls. It cannot allocate arrays."""
    return _cached(function, _FUSED)


def reduction(function: Function) -> Function:
    """Like `kernel`, but sums may be reordered, which lets long ones use vector instructions."""
    return _cached(function, _REORDERED)


def inline(function: Function) -> Function:
    """Compile a small function into the kernels that call it."""
    options = {"forceinline": True, "no_cpython_wrapper": True, **_OPTIONS}
    dispatcher = numba.njit(pipeline_class=InlineCompiler, fastmath=_FUSED, **options)(function)
    if not numba.config.DISABLE_JIT:
        ignore_literals(dispatcher)
    return cast(Function, dispatcher)


def on_compile(callback: Callable[[], None]) -> None:
    """Call `callback` whenever a kernel is not in the cache and has to be compiled."""

    class Listener(event.Listener):
        def on_start(self, _: Any) -> None:
            callback()

        def on_end(self, _: Any) -> None:
            pass

    event.register("numba:compile", Listener())


def _cached(function: Function, fastmath: set[str]) -> Function:
    options = {"nogil": True, **_OPTIONS}
    dispatcher = numba.njit(pipeline_class=KernelCompiler, fastmath=fastmath, **options)(function)
    if not numba.config.DISABLE_JIT:
        keep_on_disk(dispatcher)
        refuse_calls_from_kernels(dispatcher)
    return cast(Function, dispatcher)
