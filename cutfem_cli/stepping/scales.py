"""What the errors of each species are measured against. No other module decides that.

A species is measured against its own present size, so that its unit does not matter. Floors keep
a run from following what is nothing: a share of the largest size that the species has had, one of
the size that it is about to have, one of the same substance in other regions, and its rounding
errors.
"""

import numpy as np

from cutfem_kernels.jit import Array

FADED = 1e-6
"""The share of its largest size down to which a species is followed."""

_FADED_IF_SELF_GROWING = 1e-30
"""FADED for a species that may grow back from next to nothing."""

_FADED_IF_FED_BACK = 1e-12
"""FADED for a species that may grow back together with others. That is rare; feedback is not."""

_NEWBORN = 1e-5
"""The floor, as a share of the size that a longer step has shown a species to be heading for."""

_ELSEWHERE = 1e-3
"""The floor, as a share of the size of a species' substance in any region."""

_CANCELLED = 1e-6
"""The floor, as a share of the terms in its equation. Their rounding errors are 1e-10 of this."""

_AT_ONE_PLACE = 0.03
"""The share that counts of an error at a single place, if it is made there only once."""

_NOTHING = 1e-290
_TYPICAL_OF_NOTHING = 1e-30


class Scales:
    """All arrays have an entry for each species."""

    def __init__(self, count: int) -> None:
        self.given = np.zeros(count)
        """The user's `scale`, or 0."""
        self.self_growing = np.zeros(count, bool)
        """A tiny amount of these may grow by itself."""
        self.fed_back = np.zeros(count, bool)
        """These act on themselves by way of others, which may make a tiny amount grow too."""
        self.mapped = np.zeros(count, bool)
        """A map may ask when these have all but vanished, so they are followed as far."""
        self.substances = np.arange(count)
        """Species that have the same number are one substance, in one unit."""
        self.stimuli = np.zeros(count)
        """The largest rates that pulses may give them."""
        self.peaks = np.zeros(count)
        """Their largest sizes so far."""
        self.typical = np.full(count, _TYPICAL_OF_NOTHING)
        """Their given scales or peaks, for formulas: never zero, and updated in place."""
        self.slack = 1.0
        """A species that has faded may err by so many times the tolerance."""
        self._coming = np.zeros(count)

    def restart(self, peaks: Array) -> None:
        """Forget all but these, as a run that is resumed would."""
        self.peaks = np.zeros_like(self.peaks)
        self._coming = np.zeros_like(self._coming)
        self.reached(peaks)

    def reached(self, sizes: Array) -> None:
        self.peaks = np.maximum(self.peaks, sizes)
        self._coming[sizes >= _NEWBORN * self._coming] = 0.0
        known = np.where(self.given > 0, self.given, self.peaks)
        self.typical[:] = np.where(known > 0, known, _TYPICAL_OF_NOTHING)

    def expect(self, sizes: Array) -> None:
        """Note the species' sizes at the end of a step that was too long.

        From zero, the error of a step over its own result does not shrink with the step.
        """
        self._coming = np.fmax(self._coming, np.where(np.isfinite(sizes), sizes, 0.0))

    def in_step(self, sizes: Array, responses: Array | float, duration: float) -> Array:
        """The scales in a step, at these sizes. `SemiDiscrete.responses` gives the `responses`."""
        sizes = np.where(sizes < FADED * self.peaks, self.slack * sizes, sizes)
        floors = self._depths * self.peaks + _NEWBORN * self._coming
        floors += np.where(self.self_growing, self._depths, FADED) * duration * self.stimuli
        largest = np.zeros(len(sizes))
        np.maximum.at(largest, self.substances, sizes)
        is_lesser = (sizes < largest[self.substances]) & ~self.self_growing
        floors += _ELSEWHERE * is_lesser * largest[self.substances]
        return self._or_given(sizes + floors + _CANCELLED * responses)

    def at_rest(self, sizes: Array, responses: Array | float = 0.0) -> Array:
        """The scales for a steady state, from which nothing grows back."""
        return self._or_given(sizes + FADED * self.peaks + _CANCELLED * responses)

    def is_lost(self, species: int | slice, values: Array) -> Array:
        """Where a species has faded so far that its errors are no longer controlled."""
        return np.abs(values) < self._depths[species] * self.peaks[species]

    @property
    def _depths(self) -> Array:
        others = np.where(self.fed_back | self.mapped, _FADED_IF_FED_BACK, FADED)
        return np.where(self.self_growing, _FADED_IF_SELF_GROWING, others)

    def _or_given(self, sizes: Array) -> Array:
        return np.where(self.given > 0, self.given, sizes + _NOTHING)


def size_at_switches(errors: Array) -> float:
    """The size of errors that each place makes once, as it passes a switch.

    In a moving front some place does so in every step. Those errors do not add up over the steps.
    """
    largest = float(np.abs(errors).max())
    if not 0 < largest < np.inf:
        return largest
    return largest * max(float(np.sqrt(np.mean((errors / largest) ** 2))), _AT_ONE_PLACE)
