"""Species on a surface that moves, and in its bulks: a `bdf2.ChangingModel`.

At each time they are an `Instant`, and a `Passage` takes them from one to the next.
"""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from cutfem_kernels.jit import Array

from ...config.problem import Problem
from ...geometry.bulk import NoVolume
from ...geometry.domain import Domain
from ...geometry.driven_domain import DrivenDomain
from ...geometry.moving_domain import ChangingDomain, MovingDomain, NoSurface
from ...geometry.narrow_band import Moved
from ...geometry.sweep import Cut, Outrun, Sweep
from ...runtime import threads
from ...runtime.errors import ComputationError, InputError
from ...runtime.notices import event_at
from ...stepping.bdf2 import Carried, Leg
from ...stepping.model import Impasse, StepTooLong
from ..diagnostics.unresolved import Unresolved
from ..model.model import Model
from ..model.step_solver import StepSolver
from .driver import Driver, band_of
from .flow import flow_correction
from .instant import Instant, space_on
from .layers import outruns_diffusion, unresolved_layers
from .passage import Passage, swept_load
from .ripples import size_without_ripples
from .transfer import Transfer

_SHARED_FROM = 400_000  # elements
# The tolerances of a transfer. A difference counts only times the step
_OF_A_STATE, _OF_A_DIFFERENCE = 1e-8, 1e-5

_Arrival = tuple[Instant, Passage]


class MovingSpecies:
    def __init__(self, domain: Domain, first: Model, problem: Problem) -> None:
        """The `first` model is that of t = 0."""
        assert isinstance(domain, ChangingDomain)
        self._domain = domain
        self._first = first
        self._spec = problem.solver
        self._grid = first.surface.space.grid
        self._driver = None
        if isinstance(domain, DrivenDomain):
            self._driver = Driver(domain, problem.surface, first)
        surface = domain.first_on(self._grid)
        self._instants = {0.0: Instant(0.0, surface, first, StepSolver(first, self._spec))}
        self._restored: Moved | None = None
        self._velocity: tuple[float, Array] | None = None
        self._has_a_spare_thread = False
        self._ahead: tuple[tuple[float, float, bool], threads.Ahead[_Arrival]] | None = None

    def model_at(self, time: float) -> Model:
        return self._at(time).model

    def solver_at(self, time: float) -> StepSolver:
        return self._at(time).solver

    def check_start(self, state: Array) -> None:
        if self._driver:
            self._driver.check(self._at(0.0), state)

    def shape_at(self, time: float) -> Moved | None:
        """What it takes to `restore` a surface that the solution has moved."""
        return band_of(self._at(time)).source if self._driver else None

    def restore(self, time: float, shape: Moved | None) -> None:
        """Take this for the shape at that time, should it be asked for."""
        self._restored = shape
        self._instants = {} if time else self._instants

    @contextlib.contextmanager
    def running(self) -> Iterator[None]:
        """Meanwhile, if each step is small, a second thread makes the next surface, or a part.

        Threads that shared out each little piece of a step would mostly wait for each other.
        """
        spaces = (each.space for each in self._first.compartments.values())
        is_small = max(space.element_count for space in spaces) < _SHARED_FROM
        self._has_a_spare_thread = is_small and threads.count() > 1
        try:
            with threads.serial() if is_small else contextlib.nullcontext():
                yield
        finally:
            self._has_a_spare_thread = False
            self._drop_what_is_ahead()

    def carry(self, vectors: Sequence[Array], leg: Leg) -> Carried:
        before, state = self._at(leg.start), vectors[0]
        try:
            after, passage = self._arrival_of(before, state, leg)
        except Outrun:
            raise StepTooLong("the surface outruns its band") from None
        except (NoSurface, InputError) as error:
            raise Impasse(str(error)) from None
        except NoVolume as error:
            raise Impasse(f"nothing is left of {error}.") from None
        # A step that fails starts again from its origin, where only a given surface is known.
        origin = {k: each for k, each in self._instants.items() if k == leg.origin and self._driver}
        self._instants = origin | {leg.start: before, leg.end: after}
        if self._has_a_spare_thread and leg.next_end is not None and not self._driver:
            coming = threads.Ahead(functools.partial(self._as_given, after, leg.next_end, False))
            self._ahead = (leg.end, leg.next_end, False), coming

        jobs: list[Callable[[], Any]] = [functools.partial(_carried, passage, vectors)]
        if self._driver:
            jobs.append(functools.partial(self._driver.prepare, band_of(after)))
        with self._on_both_threads():
            found, *_ = threads.together(*jobs)
        if passage.moves is not None:
            size, start = leg.end - leg.start, found[0][: after.model.layout.size]
            if (
                outruns_diffusion(after.model, start, leg.end, passage.moves, size)
                and not leg.may_jump
            ):
                raise StepTooLong("the surface outruns the diffusion")
            self._velocity = leg.end, passage.moves / size
        events = passage.events(state, self._driver is not None)
        return Carried(found, tuple(event_at(leg.end, text) for text in events))

    def swept_load(self, densities: Array, time: float) -> Array:
        return swept_load(self.model_at(time), densities)

    def correction(self, state: Array, leg: Leg) -> Array | None:
        return flow_correction(self.model_at(leg.end), state, leg.inner[1])

    def sizes_of(self, error: Array, time: float) -> Array:
        variables = self.model_at(time).variables
        return np.array([size_without_ripples(k.compartment, error[k.part]) for k in variables])

    def error_of_the_shape(self, state: Array, leg: Leg) -> float:
        return self._driver.error(self._at(leg.end), state, leg) if self._driver else 0.0

    def layers(self, state: Array, time: float) -> list[Unresolved]:
        """Those that the latest step has swept up, if it has led to this time."""
        if self._velocity is None or self._velocity[0] != time:
            return []
        return unresolved_layers(self.model_at(time), state, time, self._velocity[1])

    def _arrival_of(self, before: Instant, state: Array, leg: Leg) -> _Arrival:
        if self._driver:
            return self._as_driven(self._driver, before, state, leg)
        if self._ahead and self._ahead[0] == (leg.start, leg.end, leg.may_jump):
            return self._ahead[1].result()
        self._drop_what_is_ahead()
        return self._as_given(before, leg.end, leg.may_jump)

    def _drop_what_is_ahead(self) -> None:
        if self._ahead:
            self._ahead[1].wait()
        self._ahead = None

    @np.errstate(all="ignore")
    def _as_given(self, before: Instant, end: float, may_jump: bool) -> _Arrival:
        """All of a step that does not depend on the species."""
        assert isinstance(self._domain, MovingDomain)
        cut = self._domain.cut(end, self._grid)
        sweep = Sweep.between(before.cut, cut, may_jump)
        if not may_jump and self._domain.motion.visits(sweep.probes(), before.time, end):
            raise Outrun
        after = self._instant(end, cut)
        transfer = Transfer(sweep, before.model.surface.space, after.model.surface.space)
        return after, Passage(before.model, after.model, sweep, transfer)

    def _as_driven(self, driver: Driver, before: Instant, state: Array, leg: Leg) -> _Arrival:
        with self._on_both_threads():
            surface = driver.surface_after(before, state, leg)
        space = space_on(surface.band.mesh)

        @np.errstate(all="ignore")
        def arrive() -> Instant:
            after = Instant.like(self._first, leg.end, surface, space, self._spec)
            for block in after.model.transport.values():
                _ = block.fixed  # which the stage will ask for
            return after

        @np.errstate(all="ignore")
        def sweep_over() -> tuple[Sweep, Transfer]:
            sweep = Sweep.between(before.cut, (surface, space.mesh), may_jump=True)
            sweep = dataclasses.replace(sweep, jumps=False)  # a crease may close faster than that
            return sweep, Transfer(sweep, before.model.surface.space, space)

        with self._on_both_threads():
            after, way = threads.together(arrive, sweep_over)
        return after, Passage(before.model, after.model, *way)

    def _on_both_threads(self) -> contextlib.AbstractContextManager[None]:
        """A given motion has the second one for the next surface."""
        is_free = self._has_a_spare_thread and self._driver
        return threads.serial(False) if is_free else contextlib.nullcontext()

    def _at(self, time: float) -> Instant:
        if time not in self._instants:
            self._instants[time] = self._instant(time, self._cut_anew(time))
        return self._instants[time]

    def _cut_anew(self, time: float) -> Cut:
        if isinstance(self._domain, MovingDomain):
            return self._domain.cut(time, self._grid)
        assert isinstance(self._domain, DrivenDomain) and self._restored is not None
        surface = self._domain.after(self._restored, self._grid)
        return surface, surface.band.mesh

    def _instant(self, time: float, cut: Cut) -> Instant:
        return Instant.like(self._first, time, cut[0], space_on(cut[1]), self._spec)


@np.errstate(all="ignore")
def _carried(passage: Passage, vectors: Sequence[Array]) -> list[Array]:
    state, *differences = vectors
    try:
        return [passage(state, _OF_A_STATE), *(passage(k, _OF_A_DIFFERENCE) for k in differences)]
    except ComputationError:
        raise StepTooLong("the motion cannot be followed") from None
