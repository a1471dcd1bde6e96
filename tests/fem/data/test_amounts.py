"""Initial values and sources have their amount on any grid."""

from math import pi

import numpy as np
import pytest

import cutfem_cli as cutfem
from cutfem_cli.equations.features import spatial_factors
from cutfem_cli.formulas.graph import variable
from cutfem_cli.formulas.parser import parse
from cutfem_cli.runtime.errors import Place
from helpers import SPHERE
from problems import CIRCLE, posed
from shapes import area_of, as_surface, sphere

NEAR = "((x - 0.6)^2 + y^2 + (z - 0.8)^2)"  # the squared distance from a point of the sphere
WITHIN = "((x - 0.2)^2 + (y - 0.1)^2 + z^2)"
ONE_STEP = {"end": 1, "step": 1}


def measured(keys, cells=24, order=1, time=ONE_STEP, **sections):
    problem = posed({"u": keys}, cells=cells, order=order, time=time, **sections)
    return cutfem.evolve(problem).summary["species"]["u"]


@pytest.mark.parametrize(
    ("initial", "amount"),
    [
        (f"exp(-{NEAR}/0.01^2)", pi * 0.01**2),
        ("exp(1000*(0.6*x + 0.8*z - 1))", 2 * pi / 1000),
        ("((1 + z)/2)^1000", 4 * pi / 1001),
        (f"1e-8/(0.01^2 + {NEAR})^2", pi * 0.01**2),
        (f"max(0, 1 - {NEAR}/0.02^2)", pi * 0.02**2 / 2),
        (f"{NEAR} < 0.003^2", pi * 0.003**2),
        ("abs(0.6*x + 0.8*z - 0.2) < 0.002", 2 * pi * 0.004),
        ("z > 0.13", 2 * pi * 0.87),
        ("floor(3*z + 3.3)", 2 * pi * 5.6),
    ],
)
def test_on_a_sphere(initial, amount):
    """A cap has the area π·chord². Γ_h lacks 0.6% of the sphere's area."""
    u = measured({"initial": initial})
    assert u["mass"] == pytest.approx([amount, amount], rel=0.01)
    assert u["min"][0] > -1e-12 * u["max"][0]


@pytest.mark.parametrize(
    ("initial", "amount", "order"),
    [
        (f"{WITHIN} < 0.03^2", 4 / 3 * pi * 0.03**3, 1),
        (f"exp(-{WITHIN}/0.02^2)", pi**1.5 * 0.02**3, 2),
        ("(x > 0.2)*(x < 0.205)*(y^2 + z^2 < 0.25)", 0.005 * pi / 4, 1),
    ],
)
def test_in_a_bulk(initial, amount, order):
    u = measured({"region": "inside", "initial": initial}, cells=20 // order, order=order)
    assert u["mass"][0] == pytest.approx(amount, rel=0.005)


def test_on_a_curve():
    u = measured({"initial": "(abs(x - 0.3) < 0.001)*(y > 0)"}, place=CIRCLE)
    assert u["mass"][0] == pytest.approx(0.002 / 0.91**0.5, rel=0.01)


@pytest.mark.parametrize("order", [1, 2])
def test_a_value_on_one_vertex_has_a_third_of_the_area_around_it(order):
    vertices, triangles = sphere(3000)
    place = {"surface": as_surface(vertices, triangles), "grid": {}}
    fields = {"one": np.arange(len(vertices)) == 1234}
    u = measured({"initial": "one"}, cells=7, order=order, place=place, fields=fields)
    around = area_of(vertices, triangles[(triangles == 1234).any(axis=1)])
    assert u["mass"] == pytest.approx([around / 3] * 2, rel=1e-10)


def test_the_same_on_a_surface_that_is_not_that_mesh():
    vertices, triangles = sphere(3000)
    fields = {"one": {"values": np.arange(len(vertices)) == 1234} | as_surface(vertices, triangles)}
    u = measured({"initial": "one"}, fields=fields)
    around = area_of(vertices, triangles[(triangles == 1234).any(axis=1)])
    assert u["mass"][0] == pytest.approx(around / 3, rel=0.015)


def test_one_voxel_has_its_volume():
    image = np.zeros((60, 60, 60))
    image[33, 28, 30] = 1
    place = {"surface": {"level_set": "(x - 30)^2 + (y - 30)^2 + (z - 30)^2 - 625"}, "grid": {}}
    u = measured({"region": "inside", "initial": "f"}, cells=8, place=place, fields={"f": image})
    assert u["mass"][0] == pytest.approx(1, rel=0.01)


@pytest.mark.parametrize(
    ("keys", "amount"),
    [
        ({"rate": f"exp(-{NEAR}/0.01^2)"}, pi * 0.01**2),
        ({"rate": f"2*t*({NEAR} < 0.01^2)"}, pi * 0.01**2),
        ({"rate": f"({NEAR} < 0.01^2)*(1 - u^2)", "diffusion": 0}, pi * 0.01**2),
        ({"rate": "(z > 0.2)*(t < 0.5)*(z < 0.201)"}, pi * 0.001),
        ({"rate": f"exp(-{NEAR}/0.01^2 - t/1e3)"}, pi * 0.01**2),
        ({"region": "inside", "rate": f"2*t*({WITHIN} < 0.03^2)"}, 4 / 3 * pi * 0.03**3),
        ({"region": "inside", "flux": f"{NEAR} < 0.02^2"}, pi * 0.02**2),
    ],
)
def test_what_a_source_has_given_by_the_end(keys, amount):
    u = measured({"initial": 0} | keys, cells=32, time={"end": 1, "step": 0.25})
    assert u["mass"][-1] == pytest.approx(amount, rel=0.01)


@pytest.mark.parametrize(
    "flux", ["2*t*(abs(y - 0.37) < 0.002)/0.004", "exp(-(y - 0.37)^2/1e-6)/sqrt(pi*1e-6)"]
)
def test_a_narrow_inlet_on_an_edge(flux):
    square = {
        "surface": {"level_set": "z", "where": ["abs(x - 0.5) < 0.5", "abs(y - 0.5) < 0.5"]},
        "grid": {},
    }
    u = measured({"initial": 0}, 12, place=square, boundary=[{"where": "x < 1e-6", "flux": flux}])
    assert u["mass"][-1] == pytest.approx(1, rel=1e-3)


def test_a_thin_store_holds_its_share():
    keys = {"capacity": "1 + 200*(abs(x - 0.3) < 0.002)", "diffusion": 1e4, "rate": 1, "initial": 0}
    u = measured(keys, 40, place=CIRCLE)
    assert u["max"][-1] == pytest.approx(2 * pi / (2 * pi + 1.6 / 0.91**0.5), rel=0.005)


def test_a_narrow_source_of_a_stationary_problem():
    source = f"exp(-{NEAR}/0.02^2)/(pi*0.02^2)"
    steady = cutfem.solve(posed({"u": {"rate": f"{source} - u", "initial": 0}}, cells=24))
    assert steady.summary["species"]["u"]["mass"] == pytest.approx(1, rel=0.01)
    load = cutfem.matrices(posed({"reaction": 1, "source": source}, cells=24)).load
    assert load.sum() == pytest.approx(1, rel=0.01)


def test_two_spots_keep_each_its_own_amount_and_the_rest_is_exactly_zero():
    initial = f"({NEAR} < 0.01^2) + 5*(x^2 + y^2 + (z + 1)^2 < 0.02^2)"
    keys = {"diffusion": 0, "initial": initial}
    problem = {"surface": {"level_set": SPHERE}, "grid": {"cells": 24}, "time": ONE_STEP}
    u = cutfem.evolve(problem | {"equation": {"species": {"u": keys}}}).coefficients(frame=0)
    flat = cutfem.matrices(problem | {"equation": {"reaction": 1}})
    amounts = flat.mass @ u
    assert amounts[flat.nodes[:, 2] > 0].sum() == pytest.approx(pi * 0.01**2, rel=0.01)
    assert not u[np.abs(flat.nodes[:, 2]) < 0.4].any()


def test_a_reaction_in_a_narrow_patch_keeps_the_total():
    patch = f"9*({NEAR} < 0.05^2)"
    species = {
        "a": {"rate": f"-a*{patch}*a", "initial": 1},
        "b": {"rate": f"a^2*{patch}", "initial": 0},
    }
    found = cutfem.evolve(posed(species, time={"end": 0.1, "step": 0.05})).summary["species"]
    assert found["b"]["mass"][-1] == pytest.approx(0.9 * pi * 0.05**2, rel=0.05)
    assert np.ptp(np.add(found["a"]["mass"], found["b"]["mass"])) < 1e-10


@pytest.mark.parametrize(
    ("formula", "factors"),
    [
        ("(x > 0)*u*(x < 1)*3", ["(x > 0)*(x < 1)"]),
        ("-u/exp(y) + t*sin(x)", ["sin(x)", "1/exp(y)"]),
        ("u*(1 - exp(x))", ["exp(x)"]),
        ("exp(u*t)", []),
    ],
)
def test_the_factors_in_space(formula, factors):
    def expr(text):
        return parse(text, {name: variable(name) for name in "utxy"}, Place("test")).expr

    assert set(spatial_factors(expr(formula), "xyz")) == set(map(expr, factors))
