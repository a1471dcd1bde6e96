"""Run a function over all elements of a space, batch by batch, on all threads."""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from cutfem_kernels.jit import Array

from ...runtime import progress, threads
from .quadrature import Batch
from .space import Space

Value = TypeVar("Value")


def scatter(name: str, slabs: list[threads.Span], size: int, work: Callable[[slice], None]) -> None:
    """For work that adds to shared unknowns: neighbouring slabs never run at the same time.

    `work` gets ranges of at most `size`. `name` is what a progress bar shows.
    """
    with progress.task(name, slabs[-1][1]) as advance:

        def run(slab: threads.Span) -> None:
            for start, stop in threads.spans(slab[1], size, start=slab[0]):
                threads.check_interrupt()
                work(slice(start, stop))
                advance(stop - start)

        threads.alternately(run, slabs)


def gather(name: str, space: Space, work: Callable[[Batch], Value]) -> list[Value]:
    """The value of `work` for each batch."""
    with progress.task(name, space.element_count) as advance:

        def run(span: threads.Span) -> Value:
            value = work(Batch(space, slice(*span)))
            advance(span[1] - span[0])
            return value

        return threads.each(run, threads.spans(space.element_count, space.batch_size))


def total(name: str, space: Space, work: Callable[[Batch], Any]) -> Array:
    """The sum of the values of `work`."""
    return np.sum(gather(name, space, work), axis=0)
