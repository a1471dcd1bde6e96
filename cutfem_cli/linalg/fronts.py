"""Work through the fronts of a factorization on all threads.

`cutfem_kernels.linalg.fronts` says what fronts, panels and updates are.
"""

from collections.abc import Callable
from typing import Protocol

import numpy as np

from cutfem_kernels.jit import Array
from cutfem_kernels.linalg.fronts import Tree

from ..runtime import progress, threads
from ..runtime.threads import Span
from .ordering import Ordering

# Entries of L that one thread takes at a time. Within a subtree the updates reuse their memory.
_SMALLEST_SUBTREE = 500_000
_LARGEST_SUBTREE = 6_000_000

Wave = list[Span]
"""Ranges of fronts that do not depend on each other."""


class Elimination(Protocol):
    """What a factorization does with a subtree of fronts, or with one front above others."""

    def clear(self, fronts: Span) -> None:
        """Set their part of the factors to zero."""

    def pass_up(self, child: int, update: Array, parent_update: Array) -> None: ...

    def factorize(self, fronts: Span, updates: Array, places: Array) -> None:
        """The update of the i-th of them is at updates[places[i]]."""


class Fronts:
    def __init__(self, ordering: Ordering) -> None:
        self.tree = ordering.tree
        self.children = _children(self.tree)
        self._depths = ordering.depths
        self._waves = _waves(self.tree, self.children)

    def eliminate(self, elimination: Elimination, dtype: type) -> None:
        tree = self.tree
        waiting_updates: dict[int, Array] = {}

        def eliminate(start: int, stop: int) -> float:
            """Returns the entries of L that these fronts have."""
            root = stop - 1
            depths = self._depths[start:stop] - self._depths[root]
            room = np.zeros(depths.max() + 1, np.int64)  # fronts of equal depth take turns in one
            np.maximum.at(room, depths, np.diff(tree.borders[start : stop + 1]) ** 2)
            places = (np.cumsum(room) - room)[depths]
            # Memory that is read before it is written, as that of np.zeros is, is mapped twice.
            updates: Array = np.full(room.sum() + 1, 0.0, dtype)
            elimination.clear((start, stop))
            for child in self.children[root].tolist():
                if child in waiting_updates:
                    elimination.pass_up(child, waiting_updates.pop(child), updates)
            elimination.factorize((start, stop), updates, places)
            waiting_updates[root] = updates if start == root else updates[: room[0]].copy()
            return float(tree.panel_starts[stop] - tree.panel_starts[start])

        with threads.serial_blas, progress.task("factorizing", tree.panel_starts[-1]) as advance:
            self.upwards(lambda fronts: advance(eliminate(*fronts)))

    def upwards(self, work: Callable[[Span], None]) -> None:
        """On all fronts, each after those below it."""
        for wave in self._waves:
            threads.each(work, wave)

    def downwards(self, work: Callable[[Span], None]) -> None:
        for wave in reversed(self._waves):
            threads.each(work, wave)


def _children(tree: Tree) -> Array:
    """(fronts, 2), or −1 for a leaf. The second child is the front just before its parent."""
    children = np.full((len(tree.parents), 2), -1)
    fronts = np.arange(len(tree.parents) - 1)
    parents = tree.parents[:-1]
    children[parents, (parents == fronts + 1).astype(int)] = fronts
    return children


def _waves(tree: Tree, children: Array) -> list[Wave]:
    """Whole subtrees come first, the largest ahead, and then the fronts above them by depth."""

    def entries(fronts: Span) -> int:
        return tree.panel_starts[fronts[1]] - tree.panel_starts[fronts[0]]

    most = np.clip(tree.panel_starts[-1] // 8, _SMALLEST_SUBTREE, _LARGEST_SUBTREE)
    subtrees: Wave = []
    above: list[Wave] = []
    at_this_depth = [(0, len(tree.parents))]
    while at_this_depth:
        roots: Wave = []
        halves: Wave = []
        for start, stop in at_this_depth:
            if stop - start > 1 and entries((start, stop)) > most:
                middle = int(children[stop - 1, 0]) + 1
                roots.append((stop - 1, stop))
                halves += [(start, middle), (middle, stop - 1)]
            else:
                subtrees.append((start, stop))
        if roots:
            above.append(roots)
        at_this_depth = halves
    return [sorted(subtrees, key=entries, reverse=True), *reversed(above)]
