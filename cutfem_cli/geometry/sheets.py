"""One copy of a lattice node for each sheet of triangles that passes it.

`cutfem_kernels.geometry.sheets` says what slots are, and how they are joined.
"""

import numpy as np

from cutfem_kernels.geometry import sheets, soup
from cutfem_kernels.jit import Array

from ..runtime import threads
from .triangles import TriangleMesh

_FRAGMENTS_AT_A_TIME = 40_000


def nodes_by_sheet(
    triangles: TriangleMesh, ranks: Array, first: Array, codes: Array
) -> tuple[Array, Array]:
    """The ascending keys of the copies, and those of each fragment, (fragments, 4).

    The fragments of each triangle start at `first`, and `codes` has their tetrahedra. Copies of one
    node are in the order of the lowest `ranks` of their triangles. So they do not depend on the
    order of the work, which a run that is resumed relies on.
    """
    triangles_each = max(len(ranks) * _FRAGMENTS_AT_A_TIME // len(codes), 1)
    spans = threads.spans(len(ranks), triangles_each)
    starts, keys, nodes = _slots(first, codes, spans)
    copies = _joined(triangles, starts, keys, threads.spans(len(ranks), 10 * triangles_each))
    keys = keys[: sheets.number_copies(keys, copies)]

    lowest = np.full(len(keys), len(ranks))
    sheets.lowest_ranks(starts, ranks, copies, lowest)
    order = np.lexsort([lowest, keys])
    numbers = np.empty(len(keys), np.uint32)
    numbers[order] = np.arange(len(keys))

    def number(span: threads.Span) -> None:
        own = nodes[slice(*first[list(span)])]
        own[:] = numbers.take(copies[slice(*starts[list(span)])]).take(own)

    threads.each(number, spans)
    return keys[order], nodes


def _slots(first: Array, codes: Array, spans: list[threads.Span]) -> tuple[Array, Array, Array]:
    """Where each triangle's slots start, their keys, and each fragment's four within its span."""
    starts = np.zeros(len(first), np.int64)
    of_fragments = np.empty((len(codes), 4), np.uint32)

    def listed(span: threads.Span) -> Array:
        start, stop = span
        own = first[start : stop + 1]
        keys = np.empty(4 * (own[-1] - own[0]), np.int64)
        table = _table(2 * np.diff(own).max())
        counts = starts[start + 1 : stop + 1]
        return keys[: sheets.list_slots(own, codes, table, counts, keys, of_fragments)].copy()

    keys = np.concatenate(threads.each(listed, spans))
    return np.cumsum(starts, out=starts), keys, of_fragments


def _joined(
    triangles: TriangleMesh, starts: Array, keys: Array, spans: list[threads.Span]
) -> Array:
    """The parent of each slot. Threads join those within a span, and then one joins the spans."""
    parents = np.arange(len(keys), dtype=np.uint32)
    mesh = triangles.vertices, triangles.cells, triangles.sides.following

    def join(span: threads.Span, within: bool = True) -> None:
        table = _table(np.diff(starts[span[0] : span[1] + 1]).max())
        sheets.join_across_edges(*span, within, mesh, starts, keys, table, parents)

    threads.each(join, spans)
    for span in spans:
        threads.check_interrupt()
        join(span, within=False)
    return parents


def _table(count: int) -> Array:
    return np.full(max(4 * count, 64), soup.FREE)
