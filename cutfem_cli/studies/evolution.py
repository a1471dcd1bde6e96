"""Species that diffuse, flow and react: the matrices, and the choice of steps and frames."""

import dataclasses
import functools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from cutfem_kernels.jit import Array

from ..config.problem import Equation, Method, TimeSpec
from ..fem import forms, norms, stabilization
from ..fem.kinetics import Kinetics, T, forced_rates
from ..fem.operator import ONE, Operator
from ..fem.space import Space
from ..fem.sparse import Sparse
from ..fem.triangulation import Triangulation
from ..formulas.graph import constant, substitute
from ..formulas.parser import parse
from ..runtime import progress
from ..runtime.errors import ComputationError
from ..solvers import krylov
from ..solvers.linear import LinearSolver, System
from ..solvers.stepping import Solve, Step, Stepper, StepTooLong
from .setup import Setup

_FRAMES = 50  # by default
_MASS_PENALTY = 0.03
_SHORTEST = 2.0**-46  # of the time so far
_MOST_PARTS = 20_000  # of one given step
_CLOSE, _LARGEST = 1e-9, 1e100


@dataclass(frozen=True)
class Frame:
    time: float
    state: Array
    """(species, nodes)"""
    steps: int
    """Taken so far."""
    size: float
    """Of the step to try next."""
    iterations: int
    """The most that the linear solver took in one step since the last frame."""
    peak: float
    """The largest magnitude of any species so far."""


def check_evolving(setup: Setup) -> TimeSpec:
    problem = setup.problem
    if not problem.equation.species:
        raise problem.equation.place.error(
            "there are no species to evolve. Add 'species: {c: {initial: z}}', "
            "or use 'cutfem solve'."
        )
    if problem.time is None:
        raise problem.place.error("'time' is missing. Add, for example, 'time: {end: 1}'.")
    forced_rates(problem.equation, setup.domain.surface, set(setup.fields))
    return problem.time


def with_schedule(time: TimeSpec) -> TimeSpec:
    """Given steps are saved by their count. With no choice made, about 50 frames are kept."""
    if time.save_every:
        return time
    interval = time.save_interval or time.end / _FRAMES
    if time.step is None:
        return dataclasses.replace(time, save_interval=interval)
    every = (
        round(interval / time.step)
        if time.save_interval
        else math.ceil(interval / time.step - _CLOSE)
    )
    return dataclasses.replace(time, save_every=max(every, 1), save_interval=None)


def expected_frames(time: TimeSpec, start: float) -> int:
    """How many frames follow the one at `start`; a guess where it depends on the chosen steps."""
    interval = time.save_interval or (time.step or 0.0) * (time.save_every or 0)
    if not interval:
        return _FRAMES
    return math.ceil(time.end / interval - _CLOSE) - math.floor(start / interval + _CLOSE)


class Evolution:
    def __init__(self, setup: Setup, space: Space, method: Method, time: TimeSpec) -> None:
        self.space, self._time, self._solver = space, time, setup.problem.solver
        equation, self._data = setup.problem.equation, setup.data(space.mesh.grid)
        self.species, zero = equation.species, parse("0", {}, equation.place)
        alone = [
            Equation(equation.place, own.diffusion, zero, velocity=equation.velocity)
            for own in self.species.values()
        ]
        self.operators = [Operator(space, self._data, one) for one in alone]
        self.methods = [operator.resolved(method) for operator in self.operators]
        self.warnings = [
            warning
            for operator, own in zip(self.operators, self.methods, strict=True)
            for warning in operator.warnings(own)
        ]
        self._matrices = [o.matrix(m) for o, m in zip(self.operators, self.methods, strict=True)]
        # (v, w) on Γ_h is singular. This term makes it definite, and is zero for w = 1.
        penalty = stabilization.normal_gradient(_MASS_PENALTY * space.mesh.grid.h / space.order**2)
        self._mass = self.operators[0].assembler.matrix([forms.mass(ONE), penalty])
        self._kinetics = Kinetics(space, self._data, equation)
        tolerance = 10 * self._solver.tolerance if time.step else 0.02 * time.tolerance
        solvers = functools.lru_cache(maxsize=2)(self._solvers)
        self._stepper = Stepper(self._mass, self._matrices, self._kinetics, solvers, tolerance)

    @functools.cached_property
    def surface(self) -> Triangulation:
        return Triangulation.of(self.space)

    def _solvers(self, scale: float) -> list[Solve]:
        """Species with the same diffusion share one."""
        made: dict[Any, Solve] = {}
        for index, own in enumerate(self.species.values()):
            if own.diffusion.expr not in made:
                made[own.diffusion.expr] = self._conserving(
                    self._mass.plus(scale, self._matrices[index]), index
                )
        return [made[own.diffusion.expr] for own in self.species.values()]

    def _conserving(self, matrix: Sparse, index: int) -> Solve:
        """A solver that leaves no residual in the mass of any piece, whatever its tolerance."""
        operator, space = self.operators[index], self.space
        system = System.of(matrix, operator, self.methods[index], with_mass=True)
        solver = LinearSolver(system, self._solver, prefer="direct")

        def solve(b: Array) -> tuple[Array, int]:
            x, outcome = solver.solve(b)
            if len(operator.areas) == 1:
                x += (b.sum() - krylov.dot(operator.masses, x)) / operator.areas
            else:
                x += (space.by_piece(b - operator.masses * x) / operator.areas)[space.pieces]
            return x, outcome.iterations

        return solve

    def first_frame(self) -> Frame:
        time = self._time
        size = time.step or (time.save_interval or time.end) / 64
        state = self._kinetics.initial(time.seed)
        return Frame(0.0, state, 0, size, 0, float(np.abs(state).max()))

    def frames(self, start: Frame) -> Iterator[Frame]:
        """The frames to save after `start`, the one at the end included."""
        time, most = self._time, 0
        period = time.step or time.save_interval or time.end
        with progress.task("evolving", time.end - start.time) as advance:
            for now in self._steps(start, period):
                advance(now.time - start.time)
                start, most, count = now, max(most, now.iterations), round(now.time / period)
                on_period = abs(now.time / period - count) < _CLOSE
                if time.step:
                    due = on_period and count % (time.save_every or 1) == 0
                else:
                    due = now.steps % time.save_every == 0 if time.save_every else on_period
                if due or now.time == time.end:
                    yield dataclasses.replace(now, iterations=most)
                    most = 0

    def _steps(self, now: Frame, period: float) -> Iterator[Frame]:
        """Steps are the period over a power of two, so that few matrices are ever needed."""
        end, adaptive = self._time.end, self._time.step is None
        while now.time < end:
            count = math.floor(now.time / period + _CLOSE)
            stop, first = (count + 1) * period, now.steps
            stop = end if stop > end - _CLOSE * min(period, end) else stop
            while now.time < stop:
                now = self._advance(now, count * period, stop, period, adaptive)
                if not adaptive and now.steps - first > _MOST_PARTS:
                    raise self._blow_up(now, f"one step took over {_MOST_PARTS:,} shorter ones")
                if now.peak > _LARGEST:
                    raise self._blow_up(now, "it is about to overflow")
                yield now

    def _advance(
        self, now: Frame, origin: float, stop: float, period: float, adaptive: bool
    ) -> Frame:
        size, tolerance = now.size, self._time.tolerance
        while True:
            short = stop - now.time < size * (1 - 1e-6)
            taken = stop - now.time if short else size
            try:
                step = self._stepper.step(now.state, now.time, taken, now.peak, adaptive)
                if not adaptive or step.error <= tolerance or self._is_start(now, step, taken):
                    break
                cause, halvings = (
                    "the error cannot be controlled",
                    math.ceil(math.log2(min(step.error / tolerance, 1e6)) / 3),
                )
            except StepTooLong as error:
                cause, halvings = str(error), 1
            while size > taken * (1 + 1e-6) / 2**halvings:
                size /= 2
            if size < _SHORTEST * max(now.time, 1e-6 * period):
                raise self._blow_up(now, f"{cause}, however short the step")
        time = stop if stop - now.time - taken < 1e-6 * taken else now.time + taken
        pairs = (time - origin) / (2 * size)
        aligned = abs(pairs - round(pairs)) < 0.01 or time == stop
        if aligned and 1.5 * size < period and not short and 12 * step.error <= tolerance:
            size *= 2
        peak = max(now.peak, float(np.abs(step.state).max()))
        return Frame(time, step.state, now.steps + 1, size, step.iterations, peak)

    def _is_start(self, now: Frame, step: Step, size: float) -> bool:
        """From zero the relative error of a first step may not shrink with it."""
        return not now.state.any() and size < 1e-6 * self._time.end and math.isfinite(step.error)

    def _blow_up(self, now: Frame, cause: str) -> ComputationError:
        sizes = np.abs(now.state).max(axis=1)
        return ComputationError(
            f"the solution blows up at t = {now.time:.6g}: {cause}, with "
            f"|{list(self.species)[sizes.argmax()]}| up to {sizes.max():.3g}. Check the rates."
        )

    def measure(self, frame: Frame) -> dict[str, dict[str, Any]]:
        """Each species' mass, its range on Γ_h, and its errors if it has an `exact`."""
        found = {}
        for (name, own), u in zip(self.species.items(), frame.state, strict=True):
            values, errors = self.surface.values(u), None
            if own.exact:
                exact = self._data.with_gradient(
                    own.exact, substitute(own.exact.expr, {T: constant(frame.time)})
                )
                errors = norms.errors(self.space, [u], norms.same_for_all(exact))[0]
            found[name] = {
                "mass": float((self.operators[0].masses * u).sum()),
                "min": float(values.min()),
                "max": float(values.max()),
                "l2_error": errors and errors.l2,
                "h1_error": errors and errors.h1,
            }
        return found
