"""A state is one vector, in which the species' unknowns follow each other."""

import itertools
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from cutfem_kernels.jit import Array


@dataclass(frozen=True)
class Layout:
    parts: tuple[slice, ...]
    """One for each species."""

    @classmethod
    def of(cls, sizes: Iterable[int]) -> "Layout":
        ends = itertools.accumulate(sizes, initial=0)
        return cls(tuple(itertools.starmap(slice, itertools.pairwise(ends))))

    def __len__(self) -> int:
        return len(self.parts)

    @property
    def size(self) -> int:
        return self.parts[-1].stop

    @property
    def _starts(self) -> list[int]:
        return [part.start for part in self.parts]

    def split(self, state: Array) -> list[Array]:
        """A view of each species' part of the state."""
        return [state[part] for part in self.parts]

    def largest(self, *states: Array) -> Array:
        """(species,): their largest magnitudes."""
        starts = self._starts
        return np.maximum.reduce([np.maximum.reduceat(np.abs(state), starts) for state in states])

    def ranges(self, state: Array) -> Array:
        """(species,): their largest values less their least."""
        return np.maximum.reduceat(state, self._starts) - np.minimum.reduceat(state, self._starts)

    def norms(self, state: Array) -> Array:
        """(species,): their Euclidean norms."""
        sizes = self.largest(state) + 1e-300
        squares = self.scaled(state, 1 / sizes) ** 2
        return (sizes - 1e-300) * np.sqrt(np.add.reduceat(squares, self._starts))

    def scaled(self, state: Array, factors: Array) -> Array:
        """A copy of the state, with each species multiplied by its factor."""
        out = np.empty_like(state)
        for part, factor in zip(self.parts, factors, strict=True):
            np.multiply(state[part], factor, out=out[part])
        return out

    def clear(self, state: Array, species: Array) -> None:
        """Set the marked species to zero, in place."""
        for part in itertools.compress(self.parts, species):
            state[part] = 0.0

    def only(self, members: Sequence[int]) -> "Layout":
        return Layout.of(self.parts[k].stop - self.parts[k].start for k in members)

    def take(self, state: Array, members: Sequence[int]) -> Array:
        """The state of some species, which ascend. It is a view if they follow each other."""
        if members[-1] - members[0] == len(members) - 1:
            return state[self.parts[members[0]].start : self.parts[members[-1]].stop]
        return np.concatenate([state[self.parts[k]] for k in members])

    def put(self, state: Array, members: Sequence[int], values: Array) -> None:
        for k, u in zip(members, self.only(members).split(values), strict=True):
            state[self.parts[k]] = u
