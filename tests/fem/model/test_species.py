"""Species in time, with capacities, cross-diffusion and coefficients that change."""

import json
import math

import numpy as np
import pytest

import cutfem_cli as cutfem
from cutfem_cli.fem.assembly.assembler import Assembler
from helpers import settings, write
from problems import (
    BALL,
    CAP,
    CIRCLE,
    areas_and_slopes,
    cahn_hilliard,
    keller_segel,
    posed,
    rectangle,
)
from shapes import as_surface, sphere

TENSOR = [["2 + z", "x*y/2", 0.3], ["y*x/2", 1, 0], [0.3, 0, "1 + x^2"]]
TURNING = {"along": ["cos(t)", "sin(t)", "1 + c/4"], "parallel": "2 + c", "across": 0.5}
WAVE = "cos(t)*x*y + x/2"


def with_exact(species, **exact):
    return {name: species[name] | {"initial": None, "exact": exact[name]} for name in species}


MANUFACTURED = {
    "nonlinear": {"c": {"diffusion": "1 + c^2", "exact": WAVE}},
    "tensor": {"c": {"diffusion": TENSOR, "capacity": 2, "exact": WAVE}},
    "turning fibres": {"c": {"diffusion": TURNING, "capacity": "2 + y", "exact": WAVE}},
    "pair": {
        "u": {"cross_diffusion": {"v": "-u/2"}, "exact": "2 + sin(t)*x*y"},
        "v": {"cross_diffusion": {"u": 0.1}, "rate": "u - v", "exact": "exp(-t)*y"},
    },
    "cahn-hilliard": with_exact(cahn_hilliard(0.7, None), c=WAVE, mu=f"({WAVE})^3 + 2*x*y"),
    "changing flow": {
        "species": {"c": {"diffusion": 0.3, "exact": WAVE}},
        "velocity": ["-y*cos(3*t)", "x*cos(3*t)", "sin(2*t)"],
    },
    "potential": {
        "u": {"cross_diffusion": {"p": "u"}, "exact": "2 + sin(t)*x*y"},
        "p": {"capacity": 0, "rate": "u - 2", "exact": "t + (1 + t)*x*y/6"},
    },
}


def last_rows(name, place, cells, order, step):
    problem = posed(MANUFACTURED[name], place, cells, order, time={"end": 0.2, "step": step})
    return [table["rows"][-1] for table in cutfem.convergence(problem, 1).summary["tables"]]


@pytest.mark.parametrize("name", MANUFACTURED)
@pytest.mark.parametrize(("order", "cells", "cap"), [(1, 16, 0.04), (2, 8, 0.015)])
def test_rates_in_space(name, order, cells, cap):
    for row in last_rows(name, BALL, cells, order, 0.1 / order):
        assert order + 0.7 < row["l2_eoc"] < order + 1.8
        assert order - 0.2 < row["h1_eoc"] < order + 0.8
        assert row["l2_error"] < cap


@pytest.mark.parametrize("name", ["nonlinear", "turning fibres", "pair", "cahn-hilliard"])
def test_rates_on_an_open_surface(name):
    for row in last_rows(name, CAP, 16, 1, 0.1):
        assert row["l2_eoc"] == pytest.approx(2, abs=0.35)
        assert row["l2_error"] < 0.04


@pytest.mark.parametrize("name", ["nonlinear", "pair", "cahn-hilliard", "potential"])
@pytest.mark.parametrize("order", [1, 2])
def test_rates_on_a_curve(name, order):
    for row in last_rows(name, CIRCLE, 48 // order, order, 0.05 / order**2):
        assert order + 0.7 < row["l2_eoc"] < order + 2.2
        assert row["l2_error"] < 0.005


@pytest.mark.parametrize("name", MANUFACTURED)
def test_rate_two_in_time(name):
    times = [{"end": 0.8, "step": step, "save_every": 99} for step in (0.2, 0.1, 0.05)]
    ends = [cutfem.evolve(posed(MANUFACTURED[name], time=time)).values() for time in times]
    coarse, fine = np.abs(np.diff(ends, axis=0)).max(axis=1)
    assert math.log2(coarse / fine) == pytest.approx(2, abs=0.25)
    assert fine < 3e-3


@pytest.mark.parametrize(("order", "cells", "cap"), [(1, 24, 4e-3), (2, 10, 1e-3)])
def test_nonlinear_diffusion_on_a_mesh(order, cells, cap):
    """∂c/∂t = (c·c')' has the solution c = (1 + s)²/(12 − 6t), for the length s."""
    c = "(1 + 0.6*x + 0.8*z)^2/(12 - 6*t)"
    species = {"c": {"diffusion": "c", "initial": c.replace("*t", "*0")}}
    ends = [{"where": "abs(0.6*x + 0.8*z - 1) > 0.999", "value": c}]
    problem = posed(
        species, rectangle(), cells, order, boundary=ends, time={"end": 1, "step": 0.05}
    )
    result = cutfem.evolve(problem)
    lengths = result.points @ [0.6, 0, 0.8]
    assert 0 < np.abs(result.values() - (1 + lengths) ** 2 / 6).max() < cap


def growth_rate(species, shape, cells, place=BALL, order=1):
    result = cutfem.evolve(posed(species, place, cells, order, time={"end": 0.2, "save_every": 99}))
    mode = shape(*result.points.T)
    sizes = [np.polyfit(mode, result.values(frame=frame), 1)[0] for frame in (0, -1)]
    return math.log(sizes[1] / sizes[0]) / 0.2


@pytest.mark.parametrize(
    ("text", "shape", "square"),
    [("x*y", lambda x, y, z: x * y, 6), ("x*y*z", lambda x, y, z: x * y * z, 12)],
)
@pytest.mark.parametrize("on_mesh", [False, True])
def test_cahn_hilliard_modes_grow_as_in_linear_theory(text, shape, square, on_mesh):
    place = {"surface": as_surface(*sphere(3000)), "grid": {}} if on_mesh else BALL
    found = growth_rate(cahn_hilliard(0.2, f"1e-4*{text}"), shape, 28, place)
    assert found == pytest.approx(square * (1 - 0.04 * square), rel=0.03)


@pytest.mark.parametrize(
    ("text", "shape", "square"), [("z", lambda x, y, z: z, 2), ("x*y", lambda x, y, z: x * y, 6)]
)
def test_keller_segel_modes_grow_as_in_linear_theory(text, shape, square):
    rate = (math.sqrt(1 + 40 * square) - 2 * square - 1) / 2
    species = keller_segel("10*u", f"1 + 1e-4*{text}", f"1 + 1e-4*{text}/{rate + square + 1}")
    assert growth_rate(species, shape, 12, order=2) == pytest.approx(rate, rel=0.03)


def test_cahn_hilliard_keeps_its_mass_and_loses_free_energy():
    time = {"end": 100, "tolerance": 1e-3, "save_every": 4}
    result = cutfem.evolve(posed(cahn_hilliard(0.15, "0.1 + 0.1*noise"), cells=30, time=time))
    energies = []
    for frame in range(len(result.times)):
        c = result.values("c", frame)
        areas, slopes = areas_and_slopes(result, c)
        corners = c[result.triangles]
        middles = (corners + np.roll(corners, 1, axis=1)) / 2
        energies.append(areas @ (0.15**2 / 2 * slopes**2 + ((middles**2 - 1) ** 2 / 4).mean(1)))
    one_circle = 2 * math.pi * math.sqrt(1 - 0.1**2) * 0.15 * math.sqrt(8) / 3
    assert energies[-1] == pytest.approx(one_circle, rel=0.05)
    coarsening = np.array(energies[1:]) > 1.001 * energies[-1]
    assert coarsening.sum() > 30
    assert np.diff(energies)[coarsening].max() < 0
    assert np.diff(energies).max() < 1e-4 * energies[0]  # the last circle drifts over the grid
    assert np.ptp(result.summary["species"]["c"]["mass"]) < 1e-10
    assert result.summary["warnings"] == []


@pytest.mark.parametrize("order", [1, 2])
def test_no_pattern_forms_across_the_band(order):
    place = {"surface": as_surface(*sphere(1000)), "grid": {}}
    species = {"c": {"diffusion": 0.04, "rate": "c - c^3", "initial": "z"}}
    result = cutfem.evolve(posed(species, place, 24 // order, order, time={"end": 10}))
    assert np.abs(result.coefficients()).max() < 1.005
    profile = np.tanh(np.arcsin(np.clip(result.points[:, 2], -1, 1)) / math.sqrt(0.08))
    assert np.abs(result.values() - profile).max() < 0.04


def test_an_algebraic_species_starts_consistently():
    species = {"c": {"initial": "z"}, "v": {"capacity": 0, "rate": "3*c - v"}}
    result = cutfem.evolve(posed(species, cells=30, time={"end": 0.1, "step": 0.05}))
    for frame in 0, -1:
        assert np.abs(result.values("v", frame) - result.values("c", frame)).max() < 0.01


def test_a_capacity_slows_time():
    def end(capacity, time):
        species = {"c": {"capacity": capacity, "rate": "c - c^2", "initial": "1 + z"}}
        return cutfem.evolve(posed(species, time={"end": time, "step": time / 4})).values()

    assert end(4, 2) == pytest.approx(end(1, 0.5), abs=1e-7)
    assert end("4 + 0.0*x + 1e-13*z", 2) == pytest.approx(end(1, 0.5), abs=2e-3)


def test_matrices_that_do_not_change_are_assembled_once(monkeypatch):
    calls = []
    matrix = Assembler.matrix
    monkeypatch.setattr(Assembler, "matrix", lambda *given: calls.append(1) or matrix(*given))
    counts = []
    for end in 0.01, 0.1:
        calls.clear()
        cutfem.evolve(posed(cahn_hilliard(0.3, "z"), cells=10, time={"end": end, "step": 0.01}))
        counts.append(len(calls))
    assert counts[0] == counts[1] > 0


@pytest.mark.parametrize(
    "species", [cahn_hilliard(0.3, "0.3*noise"), keller_segel("4*u", "1 + z/2")], ids=["CH", "KS"]
)
def test_a_resumed_run_ends_as_an_unbroken_one(cli, species):
    write(json.dumps(posed(species, cells=12, time={"end": 0.4, "save_interval": 0.1})))
    cli("evolve", "p.yaml", "-o", "whole.h5")
    cli("evolve", "p.yaml", *settings("time.end=0.2"))
    cli("evolve", "p.yaml", "--resume")
    whole, resumed = map(cutfem.read_result, ["whole.h5", "p-evolve.h5"])
    for name in species:
        assert np.array_equal(whole.values(name), resumed.values(name))
    other = f"equation.species.{next(iter(species))}.capacity=2"
    assert "--resume" in cli.refusal("evolve", "p.yaml", "--resume", *settings(other, "time.end=1"))


BACKWARD_PAIR = {
    "a": {"cross_diffusion": {"b": "t"}, "initial": "z"},
    "b": {"cross_diffusion": {"a": "t"}, "initial": "x"},
}


@pytest.mark.parametrize(
    ("species", "time", "cause"),
    [
        ({"c": {"diffusion": "1.5 + z - t", "initial": "z"}}, 0.5, "is negative at (0, 0, -1)"),
        ({"c": {"diffusion": "1 - c", "rate": 1, "initial": 0}}, 1, "'1 - c', is negative at ("),
        ({"c": {"diffusion": "sqrt(1 - t)", "initial": "z"}}, 1, "is NaN or Inf at ("),
        (BACKWARD_PAIR, 1, "diffusion runs backwards at ("),
    ],
)
def test_an_ill_posed_problem_ends_with_the_cause_and_keeps_its_frames(cli, species, time, cause):
    write(json.dumps(posed(species, cells=10, time={"end": 2, "save_interval": 0.15})))
    message = cli("evolve", "p.yaml", status=1).stderr
    assert cause in message
    assert float(message.split("ill-posed at t = ")[1].split(":")[0]) == pytest.approx(time, 0.01)
    assert time - 0.16 < cutfem.read_result("p-evolve.h5").times[-1] < time


def test_the_ripples_of_a_degenerate_diffusion_are_not_ill_posed():
    species = {"c": {"diffusion": "2*c", "initial": "max(z - 0.5, 0)"}}
    result = cutfem.evolve(posed(species, time={"end": 0.5, "tolerance": 1e-3}))
    assert np.ptp(result.summary["species"]["c"]["mass"]) < 1e-10
    assert np.abs(result.values()[result.points[:, 2] < -0.6]).max() < 1e-3


@pytest.mark.parametrize("rate", ["c*(1 - c)", "c - c^2", "max(c, 0)*(1 - c)"])
def test_ripples_below_zero_do_not_run_away(rate):
    species = {"c": {"diffusion": 0.01, "rate": rate, "initial": "exp(-20*(z - 1)^2)"}}
    time = {"end": 60, "tolerance": 1e-2}
    assert cutfem.evolve(posed(species, time=time)).values() == pytest.approx(1, abs=1e-3)


@pytest.mark.parametrize(
    ("species", "cause"),
    [
        (cahn_hilliard(0.2, "z") | {"c": {"cross_diffusion": {"nu": 1}, "initial": 0}}, "'mu'"),
        ({"c": {"cross_diffusion": {"c": 1}, "initial": 0}}, "diffusion"),
        ({"c": {"capacity": -1, "initial": 0}}, "capacity"),
        ({"c": {"capacity": "z", "initial": 0}}, "positive on all of the surface"),
        ({"c": {"capacity": "1 + t", "initial": 0}}, "capacity"),
        ({"c": {"diffusion": "sqrt(c)", "initial": "z"}}, "ill-posed at t = 0"),
        ({"c": {"rate": "p", "initial": "z"}, "p": {"capacity": 0, "rate": "c"}}, "determine"),
        (cahn_hilliard(0.2j, "z"), "runs backwards"),
    ],
)
def test_refusals(cli, species, cause):
    text = json.dumps(posed(species, cells=8, time={"end": 1}), default=lambda number: number.real)
    assert cause in cli.refusal("evolve", write(text))


def test_cross_diffusion_is_judged_direction_by_direction():
    def run(of_u, of_v, across):
        species = {
            "u": {"diffusion": of_u, "cross_diffusion": {"v": across}, "initial": "x"},
            "v": {"diffusion": of_v, "cross_diffusion": {"u": across}, "initial": 0},
        }
        return cutfem.evolve(posed(species, cells=10, time={"end": 0.05, "step": 0.01}))

    def fibres(parallel, across):
        return {"along": ["-y", "x", 0], "parallel": parallel, "across": across}

    with pytest.raises(cutfem.InputError, match="runs backwards"):
        run(1, 1, fibres(1.5, 0))
    # Each is weak where the other is strong, so the determinant is at least 10 − 4.
    assert np.abs(run(fibres(10, 1), fibres(1, 10), 2).values("u")).max() < 1


def test_a_potential_whose_sources_stop_balancing_is_reported():
    species = {"p": {"rate": 1, "initial": "x"}, "phi": {"capacity": 0, "rate": "p"}}
    problem = posed(species, CIRCLE, 24, time={"end": 1, "step": 0.5})
    assert "must have zero mean" in cutfem.evolve(problem).summary["warnings"][0]
    species["p"]["rate"] = 0
    assert cutfem.evolve(problem).summary["warnings"] == []
