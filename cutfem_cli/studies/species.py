"""Species on one grid: their steady state, or their course on a surface that may move."""

import contextlib
import dataclasses
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from cutfem_kernels.jit import Array

from ..config.names import TIME
from ..config.specs import SolverSpec, TimeSpec
from ..fem.diagnostics import species_warnings
from ..fem.diagnostics.fibres import check_mixes_fibres
from ..fem.diagnostics.fronts import FrontWatch, fronts_at_rest
from ..fem.diagnostics.narrow_data import narrow_data
from ..fem.diagnostics.unresolved import Unresolved
from ..fem.model.events import SpeciesEvents
from ..fem.model.imbalance import mean_notices
from ..fem.model.model import Model
from ..fem.model.steady import SteadyState, initial_state, steady_state
from ..fem.model.step_solver import StepSolver
from ..fem.observables.arrival import Arrival
from ..fem.observables.readings import Readings
from ..formulas.graph import variable
from ..formulas.program import Program
from ..stepping.bdf2 import Bdf2
from ..stepping.controller import Plan, Report, StepController
from ..stepping.exponential import Exponential
from ..stepping.imex import Imex
from ..stepping.pulses import SwitchTimes
from ..stepping.scheme import Frame, Scheme
from ..stepping.trbdf2 import TrBdf2
from .setup import Setup

if TYPE_CHECKING:
    from ..geometry.narrow_band import Moved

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


def _on_a_fixed_surface(model: Model, time: TimeSpec, spec: SolverSpec, plan: Plan) -> Scheme:
    """The scheme that needs the fewest solves. A given step is one of TR-BDF2."""
    solver = StepSolver(model, spec)
    is_short = time.end * model.transport_rates[1].max() <= _LONGEST
    if time.save_interval and is_short and model.is_dissipative and not plan.wants_paths:
        shortest = _soonest_stop(plan)
        return Exponential(model, solver, model.start, time, spec.tolerance, plan.events, shortest)
    if not (time.step or solver.is_exact) and model.has_local_rates:
        return Imex(model, solver, _FIRST_STEP * time.end)
    return TrBdf2(model, solver)


def _soonest_stop(plan: Plan) -> float:
    """The least time from the start or from an event to the next stop."""
    origins = np.array([0.0, *(plan.events.stops.times if plan.events else ())])
    stops = np.array([*plan.stops, *origins])
    waits = stops - origins[np.maximum(np.searchsorted(origins, stops) - 1, 0)]
    return float(waits[waits > 0].min(initial=math.inf))


class Evolution:
    def __init__(
        self,
        setup: Setup,
        first: Model,
        time: TimeSpec,
        stops: Sequence[float] = (),
        repeats: bool = False,
    ) -> None:
        """The `first` model is that of t = 0. `Plan` says what the last two arguments are."""
        self.first = first
        self._time, self._spec = time, setup.problem.solver
        self._observables = setup.problem.observe
        self._readings: Readings | None = None
        self._arrivals = {
            name: Arrival(first, each) for name, each in self._observables.items() if each.is_a_map
        }
        for k, name in enumerate(first.names):
            first.scales.mapped[k] = any(self._observables[m].uses(name) for m in self._arrivals)
        self._fronts = FrontWatch(time)
        events = SpeciesEvents(time, self.model_at, self._spec)
        self.warnings = species_warnings.at_the_start(first, self._spec, is_steady=False)
        self.warnings += events.warnings

        switches = first.equations.time_switches
        plan = Plan(
            stops=[*stops, *first.equations.corners],
            events=events if events.stops else None,
            wants_paths=bool(self._arrivals),
            repeats=repeats,
        )
        if switches.number is None:
            times = SwitchTimes(Program([switches], [variable(TIME)]))
            plan = dataclasses.replace(plan, switch_times=times)
        self._moving = None
        scheme: Scheme
        if setup.problem.surface.moves:
            from ..fem.motion.species import MovingSpecies  # slow to import

            self._moving = MovingSpecies(setup.domain, first, setup.problem)
            scheme = Bdf2(self._moving)
        else:
            scheme = _on_a_fixed_surface(first, time, self._spec, plan)
        self.has_steps = not isinstance(scheme, Exponential)
        self._controller = StepController(scheme, time, self._spec.tolerance, plan)

    def first_frame(self) -> Frame:
        state = initial_state(self.first, self._spec)
        self.warnings += mean_notices(self.first, state, 0.0)
        frame = self._controller.first_frame(state)
        if self._moving:
            self._moving.check_start(frame.state)
        for arrival in self._arrivals.values():
            arrival.follow(frame)
        return frame

    def frames(
        self,
        start: Frame,
        report: Report = lambda _: None,
        peaks: Array | None = None,
        see: Callable[[Frame], None] = lambda _: None,
    ) -> Iterator[Frame]:
        """As `StepController.frames`. `see` gets the state after each step."""

        def follow(frame: Frame) -> None:
            self.look(frame)
            for arrival in self._arrivals.values():
                arrival.follow(frame)
            see(frame)

        return self._controller.frames(start, report, peaks, follow)

    def look(self, frame: Frame) -> None:
        """For fronts. The frames must come in the order of their times."""
        if self._fronts.is_due(frame.time):
            layers = self._moving.layers(frame.state, frame.time) if self._moving else []
            self._fronts.look(self.model_at(frame.time), frame.state, frame.time, layers)

    def unresolved(self) -> list[Unresolved]:
        """In the data, and in the states that it has looked at."""
        return narrow_data(self.first, self._time.end) + self._fronts.found

    def readings_at(self, time: float) -> Readings:
        model = self.model_at(time)
        if self._readings is None or self._readings.model is not model:
            self._readings = Readings(model, self._observables)
        return self._readings

    @property
    def maps(self) -> dict[str, Array]:
        """The first times, as far as the run has come."""
        return {name: arrival.times.copy() for name, arrival in self._arrivals.items()}

    def shape_at(self, time: float) -> "Moved | None":
        """That of a surface which the solution moves."""
        return self._moving.shape_at(time) if self._moving else None

    def recall(self, frame: Frame, maps: Mapping[str, Array], shape: "Moved | None") -> None:
        """Each frame of an earlier run in turn, to go on from the last."""
        if self._moving:
            self._moving.restore(frame.time, shape)
        self.look(frame)
        for name, times in maps.items():
            self._arrivals[name].times[:] = times

    def running(self) -> contextlib.AbstractContextManager[None]:
        """The steps are taken within this."""
        return self._moving.running() if self._moving else contextlib.nullcontext()

    def model_at(self, time: float) -> Model:
        return self._moving.model_at(time) if self._moving else self.first
