"""The size of an error, without what no shorter step would mend."""

import numpy as np

from cutfem_kernels.jit import Array

from ..assembly.integrals import local_means
from ..model.compartment import Compartment

_WINDOW = 4  # cells
_RIPPLES = 0.01  # the share of an error at a single node that counts


def size_without_ripples(home: Compartment, error: Array) -> float:
    """A function ripples wherever Γ_h passes a node, with any step. Its local means do not."""
    if not error.any():
        return 0.0
    means = local_means(home.integrals, (home.mass @ error)[None], _WINDOW)
    return float(max(np.abs(means).max(), _RIPPLES * np.abs(error).max()))
