"""A ≈ L·D·U without its small entries, row by row in the order of a nested dissection.

L and U have unit diagonals. Row i has the entries bounds[i, 0] … bounds[i, 1] − 1 in L, and from
there to bounds[i, 2] − 1 in U. Each kernel takes the rows start … stop − 1, after those that they
depend on.
"""

from typing import NamedTuple

import numpy as np

from ..jit import Array, inline, kernel, reduction
from .fronts import Source

_LEAST_PIVOT = 1e-6  # of its row's largest entry, which a smaller one is replaced by


class Factors(NamedTuple):
    bounds: Array
    columns: Array
    values: Array
    """In single precision."""
    pivots: Array
    """D"""


@inline
def _push(heap: Array, count: int, item: int) -> None:
    place = count
    while place and heap[(place - 1) >> 1] > item:
        heap[place] = heap[(place - 1) >> 1]
        place = (place - 1) >> 1
    heap[place] = item


@inline
def _pop(heap: Array, count: int) -> int:
    """The least of `count` + 1 items."""
    least, item = heap[0], heap[count]
    place, child = 0, 1
    while child < count:
        child += child + 1 < count and heap[child + 1] < heap[child]
        if item <= heap[child]:
            break
        heap[place] = heap[child]
        place, child = child, 2 * child + 1
    heap[place] = item
    return least


@kernel
def root_sizes(start: int, stop: int, indptr: Array, data: Array, out: Array) -> None:
    """out = the square root of each row's largest entry."""
    for row in range(start, stop):
        largest = 0.0
        for k in range(indptr[row], indptr[row + 1]):
            largest = max(largest, abs(data[k]))
        out[row] = np.sqrt(largest)


@kernel
def factorize(
    start: int,
    stop: int,
    source: Source,
    roots: Array,
    tolerance: float,
    first_entry: int,
    factors: Factors,
    work: tuple[Array, Array, Array, Array],
) -> None:
    """An entry (i, j) is dropped if it is below tolerance·roots[i]·roots[j].

    `work` has four arrays (n,): floats and booleans that are zero, and two of integers.
    """
    bounds, columns, values, pivots = factors
    sums, is_listed, earlier, later = work
    entry = first_entry
    for i in range(start, stop):
        waiting = listed = 0
        is_listed[i] = True
        row = source.order[i]
        sums[i] = source.raised[row]
        for k in range(source.indptr[row], source.indptr[row + 1]):
            j = source.rank[source.indices[k]]
            sums[j] += source.data[k]
            is_listed[j] = True
            if j < i:
                _push(earlier, waiting, j)
                waiting += 1
            elif j > i:
                later[listed] = j
                listed += 1

        least = tolerance * roots[i]
        bounds[i, 0] = entry
        while waiting:
            waiting -= 1
            j = _pop(earlier, waiting)
            value = sums[j]
            sums[j], is_listed[j] = 0.0, False
            if abs(value) <= least * roots[j]:
                continue
            columns[entry], values[entry] = j, value / pivots[j]
            entry += 1
            for k in range(np.uint64(bounds[j, 1]), np.uint64(bounds[j, 2])):
                column = columns[k]
                sums[column] -= value * values[k]
                if not is_listed[column]:
                    is_listed[column] = True
                    if column < i:
                        _push(earlier, waiting, column)
                        waiting += 1
                    else:
                        later[listed] = column
                        listed += 1

        largest = roots[i] ** 2 or 1.0
        pivots[i] = sums[i] if abs(sums[i]) > _LEAST_PIVOT * largest else largest
        sums[i], is_listed[i] = 0.0, False
        bounds[i, 1] = entry
        for j in later[:listed]:
            if abs(sums[j]) > least * roots[j]:
                columns[entry], values[entry] = j, sums[j] / pivots[i]
                entry += 1
            sums[j], is_listed[j] = 0.0, False
        bounds[i, 2] = entry


@inline
def _product(factors: Factors, first: int, stop: int, x: Array) -> float:
    total = 0.0
    for k in range(np.uint64(first), np.uint64(stop)):
        total += factors.values[k] * x[factors.columns[k]]
    return total


@reduction
def forward(start: int, stop: int, factors: Factors, x: Array) -> None:
    """x ← L⁻¹x"""
    for i in range(start, stop):
        x[i] -= _product(factors, factors.bounds[i, 0], factors.bounds[i, 1], x)


@reduction
def backward(start: int, stop: int, factors: Factors, x: Array) -> None:
    """x ← (D·U)⁻¹x"""
    for i in range(stop - 1, start - 1, -1):
        later = _product(factors, factors.bounds[i, 1], factors.bounds[i, 2], x)
        x[i] = x[i] / factors.pivots[i] - later
