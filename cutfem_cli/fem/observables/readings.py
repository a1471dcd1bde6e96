"""All of a problem's numbers under `observe`, for the states of one model."""

import dataclasses
import math
from collections.abc import Mapping

import numpy as np

from cutfem_kernels.jit import Array

from ...config.specs import Observable
from ...runtime.errors import quoted, warn
from ..model.model import Model
from .numbers import reader_of, typical_size

Observed = dict[str, float | None]
"""None is for one that has no value, as the mean over a part that is empty."""


def _placed(model: Model, observable: Observable) -> Observable:
    """On a surface, it is taken where all its species have values."""
    margins = [each.margin for each in observable.where]
    home, _ = model.place_for(observable.region, observable.formula, *margins)
    return dataclasses.replace(observable, region=home.name)


class Readings:
    def __init__(self, model: Model, observables: Mapping[str, Observable]) -> None:
        self.model = model
        self._observables = {
            name: _placed(model, k) for name, k in observables.items() if not k.is_a_map
        }
        self._readers = {name: reader_of(model, k) for name, k in self._observables.items()}

    @np.errstate(all="ignore")
    def of(self, state: Array, time: float) -> Observed:
        found: Observed = {}
        for name, reader in self._readers.items():
            value, observable = reader(state, time), self._observables[name]
            found[name] = value if math.isfinite(value) else None
            if found[name] is None:
                cause = f"{quoted(observable.formula.text)} is NaN or Inf"
                cause += ", or its part is empty" * bool(observable.where)
                warn(f"the observable {name} has no value wherever {cause}.")
        return found

    @np.errstate(all="ignore")
    def typical_sizes(self, state: Array, time: float) -> dict[str, float]:
        """`numbers.typical_size` says what they are."""
        observables = self._observables.items()
        return {name: typical_size(self.model, each, state, time) for name, each in observables}
