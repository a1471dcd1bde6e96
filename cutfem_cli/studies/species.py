"""Species on one grid: their steady state, or their course on a surface that may move."""

import contextlib
from collections.abc import Iterator

from cutfem_kernels.jit import Array

from ..config.names import TIME
from ..config.problem import SolverSpec, TimeSpec
from ..fem.diagnostics import species_warnings
from ..fem.diagnostics.fibres import check_mixes_fibres
from ..fem.diagnostics.fronts import FrontWatch, fronts_at_rest
from ..fem.diagnostics.narrow_data import narrow_data
from ..fem.diagnostics.unresolved import Unresolved
from ..fem.model.imbalance import mean_notices
from ..fem.model.model import Model
from ..fem.model.moving import MovingSpecies
from ..fem.model.steady import SteadyState, initial_state, steady_state
from ..fem.model.step_solver import StepSolver
from ..formulas.graph import variable
from ..formulas.program import Program
from ..geometry.domain import Domain
from ..geometry.moving_domain import MovingDomain
from ..stepping.bdf2 import Bdf2
from ..stepping.controller import Report, StepController
from ..stepping.exponential import Exponential
from ..stepping.imex import Imex
from ..stepping.pulses import SwitchTimes
from ..stepping.scheme import Frame, Scheme
from ..stepping.trbdf2 import TrBdf2

_FIRST_STEP = 1 / 64  # of a run
_LONGEST = 1e6
"""Of the time of diffusion across a cell. With no steps, more would cost the mass its digits."""


def steady_on(model: Model, spec: SolverSpec) -> tuple[SteadyState, list[str]]:
    """The steady state, and all warnings about it."""
    for name, operator in zip(model.names, model.operators, strict=True):
        check_mixes_fibres(model.equations.equation, name, operator.coefficients)
    steady = steady_state(model, spec)
    warnings = species_warnings.at_the_start(model, spec, is_steady=True)
    return steady, warnings + species_warnings.at_rest(model, steady.state) + steady.notices


def unresolved_at_rest(model: Model, steady: SteadyState) -> list[Unresolved]:
    return narrow_data(model) + fronts_at_rest(model, steady.state)


def _on_a_fixed_surface(model: Model, time: TimeSpec, spec: SolverSpec) -> Scheme:
    """The scheme that needs the fewest solves. A given step is one of TR-BDF2."""
    solver = StepSolver(model, spec)
    is_short = time.end * model.transport_rates[1].max() <= _LONGEST
    if time.save_interval and is_short and model.is_dissipative:
        return Exponential(model, solver, model.start, time, spec.tolerance)
    if not (time.step or solver.is_exact) and model.has_local_rates:
        return Imex(model, solver, _FIRST_STEP * time.end)
    return TrBdf2(model, solver)


class Evolution:
    def __init__(self, first: Model, domain: Domain, time: TimeSpec, spec: SolverSpec) -> None:
        """The `first` model is that of t = 0."""
        self.first = first
        self.warnings = species_warnings.at_the_start(first, spec, is_steady=False)
        self._spec = spec
        self._moving = None
        scheme: Scheme
        if isinstance(domain, MovingDomain):
            self._moving = MovingSpecies(domain, first, spec)
            scheme = Bdf2(self._moving)
        else:
            scheme = _on_a_fixed_surface(first, time, spec)
        self.has_steps = not isinstance(scheme, Exponential)
        switches = first.equations.time_switches
        times = (
            SwitchTimes(Program([switches], [variable(TIME)])) if switches.number is None else None
        )
        self._controller = StepController(scheme, time, spec.tolerance, times)
        self._fronts = FrontWatch(time)
        self._narrow_data = narrow_data(first, time.end)

    def frames(
        self, start: Frame, report: Report = lambda _: None, peaks: Array | None = None
    ) -> Iterator[Frame]:
        """As `StepController.frames`."""
        return self._controller.frames(start, report, peaks, self.look)

    def look(self, frame: Frame) -> None:
        """For fronts. The frames must come in the order of their times."""
        if self._fronts.is_due(frame.time):
            self._fronts.look(self.model_at(frame.time), frame.state, frame.time)

    def unresolved(self) -> list[Unresolved]:
        """In the data, and in the states that it has looked at."""
        return self._narrow_data + self._fronts.found

    def running(self) -> contextlib.AbstractContextManager[None]:
        """The steps are taken within this."""
        return self._moving.running() if self._moving else contextlib.nullcontext()

    def first_frame(self) -> Frame:
        state = initial_state(self.first, self._spec)
        self.warnings += mean_notices(self.first, state, 0.0)
        return self._controller.first_frame(state)

    def model_at(self, time: float) -> Model:
        return self._moving.model_at(time) if self._moving else self.first
