import math
import pickle

import numpy as np
import pytest
import sympy

from cutfem_cli.config.names import SPACE
from cutfem_cli.formulas import calculus
from cutfem_cli.formulas.graph import ONE
from cutfem_cli.formulas.parser import parse
from cutfem_cli.formulas.program import Program
from cutfem_cli.runtime.errors import Place

SMOOTH = [
    "sin(3*x)*cos(y)/(2 + z^2)",
    "exp(-x*y)*log(2 + z) + tan(x/2)",
    "asin(x/2) + acos(y/2) + atan(z) + atan2(y, 2 + x)",
    "sinh(x)*cosh(y) - tanh(z) + erf(x*y)",
    "(2 + x)^(y + 0.3) + (3 + y)^-2.5 + 2^z + sqrt(2 + x)^3",
    "asinh(x) + acosh(2.5 + y) + atanh(z/2) + cbrt(2 + x)",
]
ROUGH = [
    "max(abs(x), abs(y), z) - min(x, y*z) + floor(3*x) + sign(y) + (z > x)",
    "1/x + y/(z^2) + tan(5*x) + x^y + atan2(x, y) + log(x*y) + sqrt(z) + asin(3*x)",
    "sin(40*x) + cos(1e7*y) + exp(900*z) + cosh(y)^-3 + cbrt(x) + acos(2*y)",
]


def expr(text):
    return parse(text, SPACE, Place("test")).expr


def points(count=300, seed=0):
    return np.random.default_rng(seed).uniform(-1, 1, (3, count))


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("-2^2", -4),
        ("2^3^2", 512),
        ("2**-1", 0.5),
        ("1 + 2*3^2", 19),
        ("8/4/2", 1),
        ("1 - 2 - 3", -4),
        ("1E-3", 0.001),
        ("−π × 2²", -4 * math.pi),
        ("10⁻² · √(4)", 0.02),
        ("SIN(PI/2) + ln(e)", 2),
        ("hypot(3, 4) + ceil(0.2) + log10(100) + log2(8)", 11),
        ("(1 < 2) + (2 <= 2) + (1 > 2)", 2),
        ("(" * 100 + "1" + ")" * 100, 1),
    ],
)
def test_arithmetic(text, value):
    assert expr(text).number == pytest.approx(value, rel=1e-15)


@pytest.mark.parametrize("text", SMOOTH)
def test_values_and_second_derivatives_agree_with_sympy(text):
    axes = sympy.symbols("x y z")
    symbolic = sympy.sympify(text.replace("^", "**"))
    wanted = [symbolic, *(symbolic.diff(a) for a in axes), *sympy.hessian(symbolic, axes)]
    u = expr(text)
    ours = Program([u, *calculus.gradient(u), *(e for row in calculus.hessian(u) for e in row)])(
        points()
    )
    for row, formula in zip(ours, wanted, strict=True):
        expected = sympy.lambdify(axes, formula, ["scipy", "numpy"])(*points())
        np.testing.assert_allclose(row, expected, rtol=1e-11, atol=1e-12)


@pytest.mark.parametrize("name", ["sin", "cos", "exp"])
@pytest.mark.parametrize("size", [1e-8, 1, 700, 9e4, 1e12])
def test_vectorized_functions_are_good_to_two_ulps(name, size):
    x = size * points(5000)
    x[0, :4] = 0, np.nan, np.inf, -np.inf
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(
            Program([expr(f"{name}(x)")])(x)[0], getattr(np, name)(x[0]), rtol=5e-16, atol=1e-300
        )


@pytest.mark.parametrize(
    "text", SMOOTH + ROUGH + [part for text in ROUGH for part in text.split(" + ")]
)
def test_interval_bounds_hold(text):
    random, program = np.random.default_rng(1), Program([expr(text)])
    lower = points(2000).round(1)
    upper = lower + 10 ** random.uniform(-3, 0, lower.shape).round()
    low, high = program.bounds(lower, upper)
    for weights in (
        0,
        1,
        *random.uniform(size=(10, *lower.shape)),
        *random.integers(0, 2, (6, *lower.shape)),
    ):
        values = program(np.clip(lower + weights * (upper - lower), lower, upper))[0]
        assert not ((values < low) | (values > high))[np.isfinite(values)].any()


def test_a_spherical_harmonic_is_an_eigenfunction_on_any_form_of_the_sphere():
    on_sphere = points() / np.linalg.norm(points(), axis=0)
    for phi in "x^2 + y^2 + z^2 - 1", "1e-12*exp(x)*(1 - sqrt(x^2 + y^2 + z^2))":
        laplacian = calculus.LevelSets(expr(phi)).diffusion(ONE, expr("x*y*z"))
        np.testing.assert_allclose(
            Program([laplacian])(on_sphere)[0], -12 * on_sphere.prod(axis=0), atol=1e-12
        )


def test_the_source_grows_linearly_with_a_sum_of_hundreds_of_terms():
    def size(count):
        terms = (
            f"exp(-(x - {a:.3f})^2 - (y - {b:.3f})^2 - (z - {c:.3f})^2)"
            for a, b, c in points(count).T
        )
        return len(
            Program([calculus.LevelSets(expr(" + ".join(terms))).diffusion(ONE, expr("x*y"))])
        )

    assert size(800) < 4.2 * size(200) < 4.2 * 200 * 80


def test_a_long_formula_can_be_pickled():
    long = expr(" + ".join(f"{k}*x" for k in range(4000)))
    assert pickle.loads(pickle.dumps(long)) is long
