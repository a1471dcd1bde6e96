"""With no grid given, `evolve` estimates its error in space and time, and reaches an accuracy."""

import os
import re
import signal
from pathlib import Path

import numpy as np
import pytest
from scipy.special import lambertw

import cutfem_cli as cutfem
import estimates
from cutfem_cli.studies import accuracy
from helpers import SPHERE, wait_for, write
from problems import rectangle

CIRCLE = {"level_set": "x^2 + y^2 - 1"}
ANGLE = "atan2(y, x)"
FRONT = {  # 0.004 wide, at the speed 0.08
    "diffusion": 8e-4,
    "rate": "100*u*(1 - u)*(u - 0.3)",
    "initial": f"1/(1 + exp((abs({ANGLE}) - 0.5)/0.004))",
}


def on_circle(species, time, **grid):
    equation = {"species": species}
    return {"surface": CIRCLE, "grid": {"dimension": 2, **grid}, "equation": equation, "time": time}


def error_against(result, right, name="u"):
    """At the end, for a function of the angle."""
    angles = np.linspace(-np.pi, np.pi, 20_001)
    found, _ = result.sample(np.column_stack([np.cos(angles), np.sin(angles)]))
    return np.linalg.norm(found[name] - right(angles)) / np.linalg.norm(right(angles))


def check(result, error, asked):
    found = result.summary
    assert found["warnings"] == []
    assert error / 2 <= found["estimated_error"] <= min(3 * error, asked)


@pytest.mark.parametrize("seed", [2, 5, 11, 22])
def test_some_of_the_benchmark(seed):
    run = estimates.judged(seed)
    assert estimates.is_fair(run)
    assert run["warning_kinds"] == []
    assert run["estimated_error"] <= run["asked"]


@pytest.mark.parametrize("asked", [None, 0.005])
def test_a_front_that_the_shapes_own_grid_would_pin(asked):
    time = {"end": 1, "save_interval": 0.5, "tolerance": 1e-3}
    result = cutfem.evolve(on_circle({"u": FRONT}, time, accuracy=asked))
    error = error_against(result, lambda a: (1 - np.tanh((np.abs(a) - 0.58) / 0.008)) / 2)
    check(result, error, asked or 0.05)
    assert result.summary["spacing"] < 0.008


def test_a_front_that_a_stimulus_starts_keeps_its_speed_on_a_fine_grid():
    """Without a penalty across the band it would be over 1% slow, however fine the grid."""
    keys = FRONT | {"initial": 0, "rate": FRONT["rate"] + " + 90*(t < 0.01)*(x > 0.9)"}
    time = {"end": 1.5, "save_interval": 0.5, "tolerance": 1e-3}
    masses = cutfem.evolve(on_circle({"u": keys}, time, cells=1500)).summary["species"]["u"]["mass"]
    assert masses[3] - masses[1] == pytest.approx(2 * 0.08, rel=0.004)


def test_errors_that_grow_over_many_steps_lower_the_tolerance():
    """Shampine's flame, just as it ignites."""
    species = {"u": {"rate": "u^2 - u^3", "initial": 5e-3}}
    result = cutfem.evolve(
        on_circle(species, {"end": 200, "save_interval": 100, "tolerance": 1e-3}, accuracy=0.01)
    )
    right = 1 / (lambertw(199 * np.exp(-1)).real + 1)
    check(result, error_against(result, lambda a: right + 0 * a), 0.01)
    assert result.config["time"]["tolerance"] < 1e-3


def test_a_given_step_is_kept_and_named_if_it_is_too_long():
    species = {"u": {"initial": f"cos(3*{ANGLE})"}}
    result = cutfem.evolve(on_circle(species, {"end": 0.5, "step": 0.1}, accuracy=0.01))
    found = result.summary
    error = error_against(result, lambda a: np.exp(-4.5) * np.cos(3 * a))
    assert found["steps"] == 5
    assert error > 0.1
    assert found["estimated_error"] == pytest.approx(error, rel=0.4)
    assert found["warning_kinds"] == ["accuracy"]
    assert "Lower time.step" in found["warnings"][0]


def test_a_front_that_is_out_of_reach_is_named_and_has_no_estimate(monkeypatch):
    monkeypatch.setattr(accuracy, "_BUDGET", 1e7)
    found = cutfem.evolve(on_circle({"u": FRONT | {"diffusion": 1e-7}}, {"end": 0.2})).summary
    assert (found["estimated_error"], found["resolved"]) == (None, False)
    assert found["warning_kinds"] == ["unresolved", "accuracy"]


def test_a_pattern_is_said_to_be_one(cli):
    config = write("""
surface: {level_set: x^2 + y^2 - 1}
grid: {dimension: 2}
equation:
  species:
    a: {diffusion: 2e-5, rate: 0.1 - a + a^2*b, initial: 1 + 0.1*noise}
    b: {diffusion: 5e-4, rate: 0.9 - a^2*b, initial: 0.9}
time: {end: 30, save_interval: 15, tolerance: 0.01}
""")
    assert re.search(
        r"this is a pattern.*grid resolves its fronts", cli("evolve", config).stdout, re.S
    )
    found = cutfem.read_result("p-evolve.h5").summary
    assert (found["estimated_error"], found["estimate_of"], found["warnings"]) == (
        None,
        "pattern",
        [],
    )
    assert found["spacing"] < 2 * 2e-5**0.5


def test_the_summary_says_what_the_estimate_is_of_and_the_chosen_grid_is_kept(cli):
    config = write("""
surface: {level_set: x^2 + y^2 - 1}
grid: {dimension: 2, accuracy: 1e-4}
equation: {species: {u: {initial: x > 0}}}
time: {end: 0.002, save_interval: 0.001}
""")
    said = r"estimated error 0\.0\d+% in space and time, of the L2 norm.*from t = 0.001 on"
    assert re.search(said, cli("evolve", config).stdout, re.S)
    assert re.search(said, cli("info", "p-evolve.h5").stdout, re.S)
    assert sorted(os.listdir()) == ["p-evolve.h5", "p.yaml"]
    result = cutfem.read_result("p-evolve.h5")
    again = cutfem.evolve(result.config)
    assert again.summary["tried_cells"] == []
    assert np.array_equal(again.coefficients(), result.coefficients())

    longer = cli.json("evolve", config, "--resume", "--set", "time.end=0.003")
    assert (longer["cells"], longer["times"][:3]) == (result.summary["cells"], list(result.times))
    assert longer["estimated_error"] < result.summary["estimated_error"]


def test_a_killed_run_leaves_the_earlier_result_and_resumes_to_the_same_bits(cli, start):
    config = write(f"""
surface: {{level_set: x^2 + y^2 - 1}}
grid: {{dimension: 2, accuracy: 0.01}}
equation: {{species: {{u: {FRONT}}}}}
time: {{end: 0.4, save_interval: 0.04, tolerance: 0.001}}
""")
    whole = cli.json("evolve", config, "-o", "whole.h5")
    assert len(whole["tried_cells"]) > 2
    cli("evolve", config, "--set", "grid.cells=9", "-o", "r.h5")
    before = Path("r.h5").read_bytes()

    process = start("evolve", config, "-o", "r.h5")
    wait_for(Path("r.h5.trial").exists, process)
    process.send_signal(signal.SIGKILL)
    process.wait(10)
    if Path("r.h5.trial").exists():  # unless this process was held up until that one had ended
        assert Path("r.h5").read_bytes() == before
    resumed = cli.json("evolve", config, "-o", "r.h5", "--resume")
    for key in "cells", "tried_cells", "estimated_error", "species", "warnings":
        assert resumed[key] == whole[key]
    assert not Path("r.h5.trial").exists()


def test_a_run_that_blows_up_keeps_its_frames():
    problem = on_circle(
        {"u": {"rate": "u^2", "initial": 1}}, {"end": 2, "tolerance": 0.01}, accuracy=0.01
    )
    with pytest.raises(cutfem.ComputationError, match=r"blows up.*are in r\.h5\.$"):
        cutfem.evolve(problem, output="r.h5")
    assert os.listdir() == ["r.h5"]
    assert 0.9 < cutfem.read_result("r.h5").times[-1] <= 1


def test_auto_takes_a_higher_order_only_where_that_pays():
    def solved(asked, exact="x*y + z"):
        problem = {"surface": {"level_set": SPHERE}, "equation": {"reaction": 1, "exact": exact}}
        return cutfem.solve(problem | {"grid": {"accuracy": asked}, "method": {"order": "Auto"}})

    assert solved(0.01).summary["order"] == 1
    found = solved(2e-5)
    assert found.summary["order"] == found.config["method"]["order"] > 1
    assert found.summary["l2_error"] < 2e-5 * (4 * np.pi * (1 / 15 + 1 / 3)) ** 0.5
    assert found.summary["dofs"] < 100_000  # order 1 would take five million


@pytest.mark.filterwarnings("ignore:.*is open, with")
def test_auto_is_the_default_only_for_eigen_and_evolve_on_facets():
    sheet = {"surface": rectangle()["surface"]}
    heat = sheet | {
        "equation": {"species": {"u": {"initial": "y"}}},
        "time": {"end": 0.1, "step": 0.02},
    }
    assert cutfem.eigen(sheet, 3).summary["order"] == cutfem.evolve(heat).summary["order"] == 2
    assert cutfem.eigen(sheet | {"grid": {"cells": 8}}, 3).summary["order"] == 1
    assert cutfem.eigen(sheet | {"method": {"tau": 0.1}}, 3).summary["order"] == 1
    assert cutfem.solve(sheet | {"equation": {"source": "y"}}).summary["order"] == 1

    written = cutfem.load_problem(heat | {"method": {"order": "auto"}}).as_dict()["method"]
    assert (written["order"], written.get("h_power")) == ("auto", None)
