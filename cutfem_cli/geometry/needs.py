"""The memory of a run, and how it grows with the grid."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field


@dataclass(frozen=True)
class Need:
    """In bytes."""

    surface: float = 0.0
    """For each linear unknown of the surface."""
    bulks: Mapping[str, float] = field(default_factory=dict)
    """For each node of a bulk, by the name of its region."""
    factors: Mapping[str, float] = field(default_factory=dict)
    """For the 4/3 power of those nodes, as a factorization in a volume grows."""

    def times(self, factor: float) -> "Need":
        bulks, factors = (
            {side: factor * each for side, each in given.items()}
            for given in (self.bulks, self.factors)
        )
        return Need(factor * self.surface, bulks, factors)


@dataclass(frozen=True)
class Memory:
    """What a need comes to on one grid."""

    parts: Sequence[tuple[float, float]]
    """Bytes, and the power of the cells that they grow with."""

    def bytes(self, refinement: float = 1.0) -> float:
        return sum(size * refinement**power for size, power in self.parts)

    def refinement_within(self, room: float) -> float:
        """The factor on the cells with which it takes this room."""
        low, high = 1e-9, 1e9
        for _ in range(40):
            middle = (low * high) ** 0.5
            low, high = (middle, high) if self.bytes(middle) <= room else (low, middle)
        return low
