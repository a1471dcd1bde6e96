"""The steady states of species."""

import json
import math
from pathlib import Path

import numpy as np
import pytest

import cutfem_cli as cutfem
from helpers import SPHERE, read_with_vtk, write
from problems import BALL, CAP, CIRCLE, cahn_hilliard, keller_segel, posed, rectangle

ROUGH = {"c": {"diffusion": "1 + c^2", "rate": "5*z + 2 - c^3", "initial": "3*noise"}}
BINDING = {
    "a": {"rate": "b - a*r", "initial": "1 + z"},
    "r": {"diffusion": 0, "rate": "b - a*r", "initial": "1 + x/2"},
    "b": {"diffusion": 0, "rate": "a*r - b", "initial": 0},
}
EXACT_PAIR = {
    "u": {"diffusion": "1 + v^2", "cross_diffusion": {"v": "-u/2"}, "exact": "2 + x*y"},
    "v": {"rate": "u - v - v^3", "exact": "x"},
}


def test_newton_converges_quadratically_on_every_grid():
    runs = [cutfem.solve(posed(ROUGH, cells=cells)).summary for cells in (12, 24, 48)]
    for run in runs:
        assert run["solver"] == "newton"
        assert 4 < run["iterations"] <= min(runs[0]["iterations"] + 2, 14)
        assert run["residual"] == run["residuals"][-1] < 1e-12
        residuals = np.array([each for each in run["residuals"] if each > 1e-13][-3:])
        earlier, later = residuals[1:] / residuals[:-1]
        assert later < max(earlier**1.5, 1e-4)


@pytest.mark.parametrize(
    ("place", "order", "cells", "cap"),
    [(BALL, 1, 16, 0.02), (BALL, 2, 8, 5e-3), (CAP, 1, 16, 0.02), (CIRCLE, 2, 24, 1e-4)],
)
def test_rates(place, order, cells, cap):
    for table in cutfem.convergence(posed(EXACT_PAIR, place, cells, order), 1).summary["tables"]:
        assert order + 0.7 < table["rows"][1]["l2_eoc"] < order + 1.7
        assert table["rows"][1]["l2_error"] < cap


@pytest.mark.parametrize(("order", "cells", "cap"), [(1, 24, 2e-3), (2, 10, 5e-4)])
def test_on_a_mesh_with_values_at_its_ends(order, cells, cap):
    """With the diffusion 1 + c, the function c + c²/2 is linear."""
    ends = [
        {"where": "0.6*x + 0.8*z < 0.001", "value": 0},
        {"where": "0.6*x + 0.8*z > 1.999", "value": 1},
    ]
    species = {"c": {"diffusion": "1 + c", "initial": 0}}
    result = cutfem.solve(posed(species, rectangle(), cells, order, boundary=ends))
    c = result.values()
    assert 0 < np.abs(c + c * c / 2 - 0.75 * result.points @ [0.6, 0, 0.8]).max() < cap


@pytest.mark.parametrize(
    "equation",
    [
        ROUGH,
        BINDING,
        keller_segel("1.5*u", "1 + z/2") | {"v": {"rate": "u - v + x", "initial": 0}},
        {"species": {"c": {"capacity": "2 + x", "initial": "1 + x"}}, "velocity": [0, 0, 2]},
    ],
    ids=["rough", "binding", "chemotaxis", "drift"],
)
def test_a_steady_state_is_the_end_of_a_long_run(equation):
    problem = posed(equation, cells=12, time={"end": 60, "tolerance": 1e-3})
    steady, run = cutfem.solve(problem), cutfem.evolve(problem)
    for name in steady.names:
        assert steady.values(name) == pytest.approx(run.values(name), abs=1e-6)


def test_conserved_totals_are_those_of_the_start():
    result = cutfem.solve(posed(BINDING))
    golden = (math.sqrt(5) - 1) / 2
    assert result.values("a") == pytest.approx(golden, abs=1e-3)
    receptors = result.values("r") + result.values("b")
    assert receptors == pytest.approx(1 + result.points[:, 0] / 2, abs=0.02)


def test_each_piece_keeps_its_own_total():
    two = {"surface": {"level_set": "(abs(x) - 1)^2 + y^2 + z^2 - 0.5"}, "grid": {}}
    result = cutfem.solve(posed({"c": {"diffusion": "3 + c", "initial": "x"}}, two, 30))
    assert result.values() == pytest.approx(np.sign(result.points[:, 0]), abs=0.01)


@pytest.mark.parametrize(
    ("rate", "initial", "root"),
    [
        ("c*(1 - c)", 0.001, 1),
        ("c*(1 - c)", "exp(-20*(z - 1)^2)", 1),
        ("c*(1 - c)*(c - 0.5)", 0.55, 1),
        ("c*(1 - c)*(c - 0.5)", 0.45, 0),
        ("-atan(c - 1)", 30, 1),
        ("-c", "1 + z", 0),
        ("(1 - c^2)*exp(-c^2)", 0.001, 1),
        ("-c*exp(-c^2)", -0.69, 0),
        ("cos(c)", 0.2, math.pi / 2),
        ("(1 - c^2)*(4 - c^2)*(10 - c)/(1 + c^4)", 0.01, 1),
    ],
)
def test_it_finds_the_state_that_time_leads_to(rate, initial, root):
    result = cutfem.solve(posed({"c": {"diffusion": 0.01, "rate": rate, "initial": initial}}))
    assert result.values() == pytest.approx(root, abs=1e-9)
    assert result.summary["warnings"] == []


def test_an_equation_with_no_capacity_gets_damped_steps():
    result = cutfem.solve(posed({"c": {"capacity": 0, "rate": "1e6*z - sinh(c)"}}))
    top = result.points[:, 2] > 0.7
    assert result.values()[top] == pytest.approx(np.arcsinh(1e6 * result.points[top, 2]), abs=0.03)


def test_phases_separate_into_two_caps():
    result = cutfem.solve(posed(cahn_hilliard(0.25, "z + 0.2"), cells=20))
    c, mu = result.summary["species"].values()
    assert c["mass"] == pytest.approx(0.2 * result.summary["area"], rel=1e-3)
    assert (c["min"], c["max"]) == pytest.approx((-1, 1), abs=0.03)
    assert mu["max"] - mu["min"] < 1e-3


def test_an_unstable_uniform_state_is_said_to_be_so():
    with pytest.warns(cutfem.CutfemWarning, match="unstable"):
        result = cutfem.solve(posed(cahn_hilliard(0.2, 0.1), cells=10))
    assert result.values("c") == pytest.approx(0.1)


@pytest.mark.parametrize(
    ("rate", "place", "cause"),
    [
        ("1 + c^2", BALL, "found no steady state: the residual is"),
        ("1/(1 + c^2)", CIRCLE, "found no steady state: the residual is"),
        (1, BALL, "total of c changes at the rate"),
    ],
)
def test_no_steady_state(cli, rate, place, cause):
    write(json.dumps(posed({"c": {"rate": rate, "initial": 0}}, place, 8)))
    assert cause in cli("solve", "p.yaml", status=1).stderr
    assert not list(Path().glob("*.h5"))


def test_formulas_in_time_are_refused(cli):
    write(json.dumps(posed({"c": {"rate": "t - c", "initial": 0}})))
    assert "cutfem evolve" in cli.refusal("solve", "p.yaml")


def test_the_result_is_read_drawn_exported_and_batched(cli):
    problem = {"surface": {"level_set": SPHERE}, "equation": {"species": EXACT_PAIR}}
    write(json.dumps(problem | {"grid": {"accuracy": 0.05}}))
    found = cli.json("solve", "p.yaml", "--plot", "p.png")
    cli("export", found["output"], "p.vtu")
    assert set(read_with_vtk("p.vtu")[2]) == {"u", "v"}
    assert set(found["species"]["u"]) == {"mass", "min", "max", "l2_error", "h1_error"}
    assert found["species"]["v"]["l2_error"] / math.sqrt(4 * math.pi / 3) < found["estimated_error"]
    result = cutfem.read_result(found["output"])
    assert result.summary["species"] == found["species"]
    assert result.sample([[1, 0, 0]])[0]["v"] == pytest.approx(1, abs=0.01)
    assert "\n      v  " in cli("info", found["output"]).stdout

    write(json.dumps(problem))
    cases = cli.json("batch", "solve", "p.yaml", "--vary", "grid.cells=8,16", "--export", "t.csv")
    coarse, fine = (case["summary"]["species"]["u"]["l2_error"] for case in cases["cases"])
    assert 3 < coarse / fine < 5
    assert "l2_error" in Path("t.csv").read_text()


@pytest.mark.parametrize(
    ("rates", "last"),
    [
        ({"a": "-a", "b": "a^2"}, 1.5),
        ({"a": "-a - a^2", "b": "a"}, 1 + math.log(2)),
        ({"a": "-a", "b": "-a*b"}, 1 / math.e),
        ({"a": "-a", "b": "a/(1 + a)"}, 1 + math.log(2)),
        ({"a": "-a^2", "b": "a^2/2"}, 1.5),
    ],
    ids=str,
)
def test_what_a_reactant_leaves_when_it_is_used_up(rates, last):
    species = {name: {"rate": rate, "initial": 1} for name, rate in rates.items()}
    assert cutfem.solve(posed(species, CIRCLE, 12)).values("b") == pytest.approx(last, rel=1e-3)


@pytest.mark.parametrize(
    ("species", "last"),
    [
        ({"b": {"rate": "1e-9*(2 - b)", "initial": "1 + x"}}, 2),
        (
            {
                "a": {"rate": "1e9 - a", "initial": 1e9},
                "b": {"rate": "1e-7 - 1e9*b^2", "initial": 1e-9},
            },
            1e-8,
        ),
    ],
)
def test_scales_that_lie_far_apart(species, last):
    result = cutfem.solve(posed(species, CIRCLE, 40))
    assert result.values("b") == pytest.approx(last, rel=1e-7, abs=0)
    assert result.summary["warnings"] == []


MICRONS = {"surface": {"level_set": "x^2 + y^2 + z^2 - 25e-12"}, "grid": {}}


@pytest.mark.parametrize(
    "u",
    [
        {"rate": "m/1e18 - 1e3*u^2"},
        {"region": "inside", "rate": "1 - 1e6*u^2"},
        {"region": "inside", "rate": "-1e3*u^2", "flux": "m/6e23", "diffusion": 1e-6},
    ],
)
def test_a_species_that_starts_at_zero_beside_one_in_other_units(u):
    species = {
        "u": {"diffusion": 1e-11, "initial": 0} | u,
        "m": {"diffusion": 1e-13, "initial": 1e15},
    }
    result = cutfem.solve(posed(species, MICRONS, 12))
    assert result.values("u") == pytest.approx(1e-3, rel=0.01)
    assert result.summary["warnings"] == []


def test_a_run_controls_a_species_beside_far_larger_ones():
    def run(rate):
        species = {
            "u": {"rate": rate, "initial": 0},
            "m": {"initial": 1e15},
            "n": {"initial": 1e15},
        }
        return cutfem.evolve(posed(species, CIRCLE, 16, time={"end": 1}))

    assert run("m/1e18 - u").values("u") == pytest.approx(1e-3 * (1 - 1 / math.e), rel=1e-4)
    rounding_errors = run("(m/3 + 2*m/3)*(1 + x) - n - n*x").summary
    assert rounding_errors["steps"] < 100
    assert rounding_errors["warnings"] == []


def test_values_hold_where_the_diffusion_starts_at_zero():
    square = {"surface": {"level_set": "z", "where": ["abs(x - 0.5) < 0.5", "abs(y) < 0.2"]}}
    species = {"c": {"diffusion": "c", "initial": 0}}
    ends = [{"where": "x < 1e-6", "value": 1}, {"where": "x > 1 - 1e-6", "value": 3}]
    result = cutfem.solve(posed(species, square | {"grid": {}}, boundary=ends))
    assert result.values() == pytest.approx(np.sqrt(1 + 8 * result.points[:, 0]), abs=0.03)

    wave = {"boundary": [{"where": "x < 1e-6", "value": "t"}], "time": {"end": 0.6, "step": 0.02}}
    result = cutfem.evolve(posed(species, square | {"grid": {}}, **wave))
    assert result.values() == pytest.approx(np.maximum(0.6 - result.points[:, 0], 0), abs=0.04)


@pytest.mark.parametrize(
    ("diffusion", "initial", "ends", "exact"),
    [
        ("exp(5*c)", 0, (0, 1), 1 / (1 - math.exp(-5)) - 1 / 5),
        ("1/c", 1, (0.01, 1), 0.99 / math.log(100)),
    ],
)
@pytest.mark.parametrize(("order", "cells"), [(1, 24), (1, 72), (2, 12)])
def test_steps_do_not_grow_with_the_grid_where_the_start_misses_the_edges_values(
    diffusion, initial, ends, exact, order, cells
):
    """`exact` is the mean."""
    strip = {"surface": {"level_set": "z - 0.013", "where": ["abs(x - 0.5) < 0.5", "abs(y) < 0.1"]}}
    values = [{"where": "x < 1e-6", "value": ends[0]}, {"where": "x > 0.999999", "value": ends[1]}]
    species = {"c": {"diffusion": diffusion, "initial": initial}}
    found = cutfem.solve(
        posed(species, strip | {"grid": {}}, cells, order, boundary=values)
    ).summary
    assert found["iterations"] <= 10
    assert found["species"]["c"]["mass"] / found["area"] == pytest.approx(exact, rel=0.02)


def test_fibres_need_something_that_ties_them_together():
    def solved(across, rate):
        fibres = {"along": ["-y", "x", 0], "parallel": 1, "across": across}
        species = {"c": {"diffusion": fibres, "rate": rate, "initial": "2 + z"}}
        return cutfem.solve(posed(species, cells=12)).values()

    with pytest.raises(cutfem.InputError, match="does not diffuse across the fibres"):
        solved(0, 0)
    assert solved(0.01, 0) == pytest.approx(2)
    assert solved(0, "3 - c") == pytest.approx(3)


def test_sources_that_nearly_balance():
    def warnings(rate):
        result = cutfem.solve(posed({"c": {"rate": rate, "initial": 0}}, CIRCLE, 40))
        return result.summary["warnings"]

    assert warnings("2*x^2 - 1") == []
    assert "An even source was added" in warnings("x + 0.002")[0]
    with pytest.raises(cutfem.ComputationError, match="no steady state"):
        warnings("x + 0.03")


def test_pure_transport_is_said_to_mix():
    equation = {"species": {"c": {"diffusion": 0, "initial": "1 + z"}}, "velocity": ["-y", "x", 0]}
    assert "streamline" in cutfem.solve(posed(equation, cells=10)).summary["warnings"][0]
