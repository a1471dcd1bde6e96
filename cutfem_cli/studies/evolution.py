"""Species on one grid, ready to be followed in time, on a surface that stands still or moves."""

import contextlib

from ..config.problem import Method, TimeSpec
from ..fem.model.moving import MovingSpecies
from ..fem.model.species import SpeciesSystem
from ..fem.spaces.regions import Regions
from ..geometry.moving_domain import MovingDomain
from ..stepping.bdf2 import Bdf2
from ..stepping.controller import StepController
from ..stepping.scheme import Frame, Scheme
from ..stepping.trbdf2 import TrBdf2
from .setup import Setup


class Evolution:
    def __init__(self, setup: Setup, regions: Regions, method: Method, time: TimeSpec) -> None:
        """The `regions` are those of t = 0."""
        problem = setup.problem
        self.first = SpeciesSystem(regions, setup.data(regions.surface.grid), problem, method)
        self._moving = None
        scheme: Scheme
        if isinstance(setup.domain, MovingDomain):
            self._moving = MovingSpecies(setup.domain, self.first, problem, method)
            scheme = Bdf2(self._moving)
        else:
            scheme = TrBdf2(self.first.equations())
        self._controller = StepController(scheme, self.first.names, time, problem.solver.tolerance)
        self.frames = self._controller.frames

    def running(self) -> contextlib.AbstractContextManager[None]:
        """The steps are taken within this."""
        return self._moving.running() if self._moving else contextlib.nullcontext()

    def first_frame(self) -> Frame:
        return self._controller.first_frame(self.first.initial_state())

    def system_at(self, time: float) -> SpeciesSystem:
        return self._moving.system_at(time) if self._moving else self.first
