"""A scheme of fourth order for reaction and diffusion, which takes the local rates explicitly.

Its stages need one solve each, and no iteration. It is ARK4(3)6L[2]SA of Kennedy and Carpenter,
"Additive Runge-Kutta schemes for convection-diffusion-reaction equations". A step for which the
rates are stiff, at any stage, is one of TR-BDF2.
"""

import numpy as np

from cutfem_kernels.jit import Array

from .model import ImplicitSolver, Jacobians, SemiDiscrete, StepTooLong
from .pulses import Path
from .scheme import Attempt, Step
from .stages import ERROR_OF_GROWTH, Stages
from .trbdf2 import TrBdf2

SHARES = 0.0, 1 / 2, 83 / 250, 31 / 50, 17 / 20, 1.0
"""Of the step, at which the stages lie."""
DIAGONAL = 1 / 4
IMPLICIT = (
    (),
    (1 / 4,),
    (8611 / 62500, -1743 / 31250),
    (5012029 / 34652500, -654441 / 2922500, 174375 / 388108),
    (15267082809 / 155376265600, -71443401 / 120774400, 730878875 / 902184768, 2285395 / 8070912),
    (82889 / 524892, 0.0, 15625 / 83664, 69875 / 102672, -2260 / 8211),
)
"""For each stage, the weights of the earlier ones' linear terms. Its own have the DIAGONAL."""
EXPLICIT = (
    (),
    (1 / 2,),
    (13861 / 62500, 6889 / 62500),
    (
        -116923316275 / 2393684061468,
        -2731218467317 / 15368042101831,
        9408046702089 / 11113171139209,
    ),
    (
        -451086348788 / 2902428689909,
        -2682348792572 / 7519795681897,
        12662868775082 / 11960479115383,
        3355817975965 / 11060851509271,
    ),
    (
        647845179188 / 3216320057751,
        73281519250 / 8382639484533,
        552539513391 / 3454668386233,
        3354512671639 / 8306763924573,
        4040 / 17871,
    ),
)
"""For each stage, the weights of the earlier ones' local rates."""
WEIGHTS = np.array([*IMPLICIT[-1], DIAGONAL])
THIRD_ORDER_WEIGHTS = np.array(
    [
        4586570599 / 29645900160,
        0.0,
        178811875 / 945068544,
        814220225 / 1159782912,
        -3700637 / 11593932,
        61727 / 225920,
    ]
)

_STIFF = 2.0  # the step times the fastest rate. The explicit stages are stable up to 4.2
_ESTIMATE = 3e-4  # a step in which a species changes by exp(z) is said to err by this times z⁴
_GAIN = 0.25  # the step's own error over that of the third-order formula, which is the one computed
_SOLVED = 0.1  # of the tolerance: the residual of a stage, relative to its change
_MIDDLE = 3  # the stage that the path through a step passes


class Imex:
    """A `Scheme` for chosen steps, and a model that `has_local_rates`."""

    def __init__(self, model: SemiDiscrete, solver: ImplicitSolver, first_step: float) -> None:
        self.first_step = first_step
        self._model = model
        self._solver = solver
        self._implicit = TrBdf2(model, solver)

    def model_at(self, time: float) -> SemiDiscrete:
        return self._model

    def forget(self) -> None:
        self._solver.forget()

    @np.errstate(all="ignore")
    def step(self, attempt: Attempt) -> Step:
        model, start, size = self._model, attempt.start.state, attempt.size
        times = [attempt.inner(attempt.start.time + share * size) for share in SHARES]
        rates, loads = np.empty((2, len(times), len(start)))  # of each stage, times the size
        jacobians = self._put_rates(start, times[0], size, rates[0])
        stiffness = size * _fastest_rate(jacobians)
        if not stiffness <= _STIFF:
            return self._implicit.step(attempt)

        stages = Stages(model, self._solver, DIAGONAL * size, attempt)
        stages.prepare(start, times[0], jacobians)
        loads[0] = model.linear_residual(start, times[0], size)
        states = [start]
        for k, time in enumerate(times[1:], 1):
            # M·κ·(c − start − reacted) = a·(the linear terms at c) + moved
            reacted, moved = _weighted(EXPLICIT[k], rates), _weighted(IMPLICIT[k], loads)
            residual = moved + model.linear_residual(start, time, DIAGONAL * size, reacted.copy())
            change = stages.correction(residual, list, start, _SOLVED * attempt.tolerance)
            loads[k] = (model.apply_mass(change - reacted) - moved) / DIAGONAL
            states.append(start + change)
            jacobians = self._put_rates(states[k], time, size, rates[k])
            stiffness = max(size * _fastest_rate(jacobians), stiffness)
            if not stiffness <= _STIFF:
                return self._implicit.step(attempt)
        end = states[-1] + _weighted(WEIGHTS - (*EXPLICIT[-1], 0.0), rates)
        shares = 0.0, SHARES[_MIDDLE], 1.0
        path = Path(times[0], times[-1], shares, (start, states[_MIDDLE], end))
        stages.check(path)

        weights = WEIGHTS - THIRD_ORDER_WEIGHTS
        local = model.apply_mass(_weighted(weights, rates)) + _weighted(weights, loads)
        local = stages.correction(local, list)  # the solver filters stiff modes out
        error = stages.error(_GAIN * stages.sizes_of(local, end), start, end, order=4)
        if_doubled = 16 * error
        if 2 * stiffness > _STIFF:  # that step would be one of TR-BDF2
            if_doubled = max(if_doubled, ERROR_OF_GROWTH[2] * (if_doubled / _ESTIMATE) ** (3 / 4))
        events = stages.notices(start)
        return Step(end, stages.iterations, error, None, events, if_doubled, path)

    def _put_rates(self, state: Array, time: float, size: float, out: Array) -> Jacobians:
        rates, jacobians = self._model.local_rates(state, time)
        if not np.isfinite(rates).all():
            raise StepTooLong("a rate is NaN or Inf")
        np.multiply(rates, size, out=out)
        return jacobians


def _weighted(weights: Array | tuple[float, ...], rows: Array) -> Array:
    """The weighted sum of the first rows. einsum gives the same bits on any number of threads."""
    return np.einsum("k,kn->n", weights, rows[: len(weights)])


def _fastest_rate(jacobians: Jacobians) -> float:
    """A bound of the eigenvalues at all places, which does not depend on the species' units."""
    matrices = (np.nan_to_num(each.largest) for each in jacobians())
    return max((np.abs(np.linalg.eigvals(each)).max() for each in matrices), default=0.0)
