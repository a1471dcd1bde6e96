"""Run a function over all elements of a space, batch by batch, on all threads."""

from collections.abc import Callable
from typing import Any

import numpy as np

from cutfem_kernels.jit import Array

from ..runtime import progress, threads
from .quadrature import Batch
from .space import Space


def scatter(name: str, slabs: list[threads.Span], size: int, work: Callable[[slice], Any]) -> None:
    """For work that adds to shared nodes: neighbouring slabs never run at the same time."""
    with progress.task(name, slabs[-1][1]) as advance:

        def run(slab: threads.Span) -> None:
            for start, stop in threads.spans(slab[1], size, slab[0]):
                threads.check_interrupt()
                work(slice(start, stop))
                advance(stop - start)

        threads.alternately(run, slabs)


def scatter_batches(name: str, space: Space, work: Callable[[Batch], Any]) -> None:
    scatter(name, space.mesh.slabs, space.batch, lambda own: work(Batch(space, own)))


def gather_batches(name: str, space: Space, work: Callable[[Batch], Any]) -> list[Any]:
    """The value of `work` for each batch."""
    with progress.task(name, len(space.dofs)) as advance:

        def run(span: threads.Span) -> Any:
            value = work(Batch(space, slice(*span)))
            advance(span[1] - span[0])
            return value

        return threads.each(run, threads.spans(len(space.dofs), space.batch))


def sum_batches(name: str, space: Space, work: Callable[[Batch], Any]) -> Array:
    return np.sum(gather_batches(name, space, work), axis=0)
