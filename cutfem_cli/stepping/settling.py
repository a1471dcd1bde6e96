"""Take time steps under error control until the species stand still."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from cutfem_kernels.jit import Array

from ..config.problem import TimeSpec
from ..runtime.errors import ComputationError, Place
from .controller import StepController
from .stages import Equations
from .trbdf2 import TrBdf2

_STEP_TOLERANCE = 2e-5
_MOST_STEPS = 1500
_GROWTH = 4  # of one stretch of time over the one before
_LONGEST = 1e9  # times the time of the slowest process
_AT_REST = 1e-7  # of a species' largest value so far


def settle(
    equations: Equations, names: Sequence[str], start: Array, fastest: float, slowest: float
) -> Array | None:
    """None if they do not. `fastest` and `slowest` are the times that the processes take."""
    state = start
    largest = equations.dynamics.layout.largest
    sizes = largest(start)
    steps = 0
    length = fastest
    while length < _LONGEST * slowest:
        time = TimeSpec(Place("time"), length, None, 1, None, _STEP_TOLERANCE, seed=0)
        controller = StepController(TrBdf2(equations), names, time, solver_tolerance=0.0)
        first = dataclasses.replace(controller.first_frame(state), peak=float(sizes.max()))
        try:
            for frame in controller.frames(first):
                sizes = np.maximum(sizes, largest(frame.state))
                steps += 1
                if steps > _MOST_STEPS:
                    return None
        except ComputationError:
            return None
        changes = largest(frame.state - state)
        state = frame.state
        if length > slowest and (changes <= _AT_REST * sizes + 1e-12 * sizes.max()).all():
            return state
        length *= _GROWTH
    return None
