"""Time steps, Newton's method and the search for a steady state, on small ODEs with no mesh."""

import itertools
import math

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from cutfem_cli import ComputationError
from cutfem_cli.config.specs import TimeSpec
from cutfem_cli.formulas.calculus import derivatives
from cutfem_cli.formulas.graph import ZERO, variable
from cutfem_cli.formulas.parser import parse
from cutfem_cli.formulas.program import Program
from cutfem_cli.runtime.errors import Place
from cutfem_cli.runtime.notices import Kind
from cutfem_cli.stepping.bdf2 import Bdf2, Carried
from cutfem_cli.stepping.controller import StepController
from cutfem_cli.stepping.exponential import Exponential
from cutfem_cli.stepping.layout import Layout
from cutfem_cli.stepping.model import RateJacobian, SemiDiscrete
from cutfem_cli.stepping.newton import Newton
from cutfem_cli.stepping.pulses import Watch
from cutfem_cli.stepping.scales import Scales
from cutfem_cli.stepping.steady import SteadySearch
from cutfem_cli.stepping.trbdf2 import TrBdf2


class Ode(SemiDiscrete):
    """It is its own solver too, and its own course of a motion in which nothing moves."""

    is_exact = can_freeze = False
    lags = True

    def __init__(self, algebraic="", **rates):
        self.names = list(rates)
        self.layout = Layout.of([1] * len(rates))
        self.algebraic = np.array([name in algebraic for name in rates])
        self.scales = Scales(len(rates))
        inputs = {name: variable(name) for name in ["t", *rates]}
        exprs = [parse(text, inputs, Place("test")).expr for text in rates.values()]
        slopes = [derivatives([rate], inputs[name])[0] for rate in exprs for name in rates]
        self._program = Program(exprs + slopes, list(inputs.values()))
        self.watches = [
            Watch(k, Program([rate, ZERO], list(inputs.values())), lambda state, _: state[:, None])
            for k, rate in enumerate(exprs)
            if "exp" in list(rates.values())[k]
        ]

    def _at(self, state, time):
        values = self._program(np.append(time, state)[:, None])[:, 0]
        return values[: len(state)], values[len(state) :].reshape(len(state), -1)

    def apply_mass(self, change):
        return change * ~self.algebraic

    def residual(self, state, time, a=1.0, lag=None):
        rates, slopes = self._at(state, time)
        rows = list(range(len(state)))
        jacobian = RateJacobian(rows, slopes[:, :, None], growing=[np.flatnonzero(~self.algebraic)])
        return a * rates + (0 if lag is None else self.apply_mass(lag)), lambda: [jacobian]

    def prepare(self, a, state, time, frozen=False):
        self._matrix = np.diag(1.0 * ~self.algebraic) - a * self._at(state, time)[1]

    def solve(self, b, jacobians, state, tolerance):
        b[:] = np.linalg.solve(self._matrix, b)
        return 1

    def forget(self):
        pass

    def is_stale(self, jacobians):
        return False

    def balanced(self, residual):
        return residual

    def model_at(self, time):
        return self

    solver_at = model_at

    def carry(self, states, leg):
        return Carried(list(states), ())

    def error_of_the_shape(self, state, leg):
        return 0.0

    def sizes_of(self, error, time):
        return np.abs(error)


SCHEMES = {"TR-BDF2": lambda ode: TrBdf2(ode, ode), "BDF2": Bdf2}


def last_frame(ode, start, end, scheme="TR-BDF2", step=None, tolerance=1e-6, report=print):
    time = TimeSpec(Place("time"), end, step, None, None if step else end, tolerance, seed=0)
    controller = StepController(SCHEMES[scheme](ode), time, 1e-13)
    *_, last = controller.frames(controller.first_frame(np.array(start, float)), report)
    return last


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize("algebraic", [False, True])
def test_rate_two(scheme, algebraic):
    """u = 1/(2 − sin t)"""
    ode, start = Ode(u="cos(t)*u^2"), [0.5]
    if algebraic:
        ode, start = Ode("v", u="cos(t)*v", v="u^2 - v"), [0.5, 0.25]
    errors = [
        abs(last_frame(ode, start, 2, scheme, 2 / steps).state[0] - 1 / (2 - math.sin(2)))
        for steps in (80, 160)
    ]
    assert math.log2(errors[0] / errors[1]) == pytest.approx(2, abs=0.15)
    assert errors[1] < 2e-4


@pytest.mark.parametrize("scheme", SCHEMES)
def test_van_der_pols_stiff_oscillator(scheme):
    found = last_frame(Ode(u="v", v="100*(1 - u^2)*v - u"), [2, 0], 100, scheme)
    expected = solve_ivp(
        lambda t, c: [c[1], 100 * (1 - c[0] ** 2) * c[1] - c[0]],
        (0, 100),
        [2, 0],
        "LSODA",
        rtol=1e-10,
    )
    assert found.state == pytest.approx(expected.y[:, -1], rel=1e-3)
    assert found.steps < 4000


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize("clock", ["t", "c"])
@pytest.mark.parametrize("step", [None, 1])
def test_a_narrow_pulse_is_found(scheme, clock, step):
    ode = Ode(c="1", u=f"exp(-(({clock} - 3.3)/1e-4)^2)*1e4/sqrt(pi)")
    found = last_frame(ode, [0, 1], 10, scheme, step, tolerance=1e-5)
    assert found.state[1] == pytest.approx(2, rel=5e-3)
    assert found.steps < 400


def test_steps_do_not_depend_on_the_units():
    def run(unit):
        found = last_frame(Ode(a=f"1 - a*b/{unit}", b=f"{unit}*a^2 - b"), [0, 0], 5)
        return found.steps, found.state / [1, unit]

    (steps, state), (other_steps, other) = run(1.0), run(2.0**-40)
    assert steps == other_steps
    assert other == pytest.approx(state, rel=1e-9)


@pytest.mark.parametrize(("turn", "is_lost"), [(10, False), (20, True)])
def test_what_grows_back_is_right_or_is_reported(turn, is_lost):
    ode = Ode(u=f"(t - {turn})*u")
    ode.scales.self_growing[:] = True
    notices = []
    found = last_frame(ode, [1], 2 * turn, tolerance=1e-4, report=notices.append)
    assert {each.kind for each in notices} == ({Kind.AMPLIFIED} if is_lost else set())
    assert is_lost or found.state[0] == pytest.approx(1, rel=0.01)


def test_newton_converges_quadratically_and_from_far_away():
    ode = Ode(u="-atan(u - 1)", v="u - v^3 - v + 1")
    root = Newton(ode, ode, 1e12, 1e-12).root(np.array([30.0, 5.0]))
    assert root.converged
    assert root.state == pytest.approx(1, abs=1e-12)
    sizes = [each.max() for each in root.residuals if 1e-12 < each.max() < 0.1]
    assert all(later < 2 * earlier**2 for earlier, later in itertools.pairwise(sizes))


def steady(start, **rates):
    ode = Ode(**rates)
    return SteadySearch(ode, ode, np.array(start, float), 1e-9).along_the_course()


@pytest.mark.parametrize(
    ("start", "rates", "end", "error"),
    [
        ([1e-12], {"u": "u*(1 - u)"}, [1], 1e-9),
        ([0.2501], {"u": "u*(1 - u)*(u - 0.25)"}, [1], 1e-9),
        ([301.9], {"u": "-(u - 301)*(u - 302)*(u - 303)"}, [301], 1e-7),
        ([0], {"u": "1 - u - 2*exp(-((u - 0.5)/1e-3)^2)"}, [0.498823], 1e-6),
        ([1, 0], {"a": "-1e6*a", "b": "1e6*a + 1e-6*(5 - b)"}, [0, 5], 1e-8),
        ([1, 1], {"a": "-a", "b": "-a*b"}, [0, 1 / math.e], 3e-4),
        ([0.99, 0.01], {"s": "-2*s*i", "i": "2*s*i - i"}, [0.199796, 0], 5e-4),
    ],
)
def test_the_steady_state_is_where_the_course_ends(start, rates, end, error):
    found = steady(start, **rates)
    assert found.state == pytest.approx(end, abs=error)
    assert found.notices == []


@pytest.mark.parametrize("rate", ["1 + u^2", "1/cosh(u)", "1/(1 + u)", "1e-9*(1 + u^2)^0.1"])
def test_a_course_that_never_ends_is_an_error(rate):
    with pytest.raises(ComputationError, match="no steady state"):
        steady([0], u=rate)


def test_an_oscillation_has_its_centre_reported_as_unstable():
    found = steady([1, 1], u="1 - 4*u + u^2*v", v="3*u - u^2*v")
    assert found.state == pytest.approx([1, 3])
    assert [each.kind for each in found.notices] == [Kind.UNSTABLE]


class Modes(SemiDiscrete):
    """dc/dt = f − λ·c at each place. It is its own solver too."""

    names = ("c",)

    def __init__(self, rates, sources):
        self.layout, self.scales = Layout.of([len(rates)]), Scales(1)
        self._rates, self._sources = rates, sources

    def apply_mass(self, change):
        return change.copy()

    def residual(self, state, time, a=1.0, lag=None):
        return a * (self._sources - self._rates * state), list

    def prepare(self, a, state, time):
        self._a = a

    def solve(self, b, jacobians, state, tolerance):
        b /= 1 + self._a * self._rates
        return 1


@pytest.mark.parametrize("seed", range(6))
def test_with_no_steps_every_frame_is_within_the_tolerance(seed):
    """The rates span up to twelve decades, and the frames up to two windows of time."""
    random = np.random.default_rng(seed)
    rates = 10 ** random.uniform(random.uniform(-5, 1), 7, 500)
    start, sources = random.normal(size=(2, 500)) * [[1], [seed % 2]]
    tolerance = 10.0 ** -random.integers(2, 8)
    time = TimeSpec(Place("time"), 1.0, None, None, [1, 0.02, 0.002][seed % 3], tolerance, seed=0)
    modes = Modes(rates, sources)
    controller = StepController(Exponential(modes, modes, start, time, 0.0), time, 0.0)
    for frame in controller.frames(controller.first_frame(start)):
        expected = start + np.expm1(-rates * frame.time) * (start - sources / rates)
        size = abs(expected).max() + 1e-6 * abs(start).max()
        assert abs(frame.state - expected).max() < 0.1 * tolerance * size + 1e-11
    assert frame.time == 1
