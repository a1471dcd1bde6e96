"""Counts that are constants of the compiled code."""

from .jit import Size


def constant_size(count: int) -> Size:
    """A kernel's argument `size`, of which it uses only the length.

    The length of a tuple is part of its type. So the kernel is compiled for each count, and its
    loops over the basis functions are unrolled.
    """
    return (0,) * count
