import json
import math
import re
from pathlib import Path

import h5py
import numpy as np
import pytest
from PIL import Image

from cutfem_cli import load_problem, matrices, read_result
from helpers import CONFIGS, SPHERE, read_with_vtk, settings, write


def config(species, time, cells=16, velocity=None, **sections):
    equation = {"species": species, "velocity": velocity}
    grid = {"box": [-1.54, 1.54], "cells": cells}
    return write(
        json.dumps(
            {
                "surface": {"level_set": SPHERE},
                "grid": grid,
                "equation": equation,
                "time": time,
                **sections,
            }
        )
    )


def final(name=None):
    return read_result("p-evolve.h5").values(name)


@pytest.mark.parametrize(("order", "cap"), [(1, 4e-4), (2, 3e-5)])
def test_a_harmonic_decays_with_the_full_rate_in_space_and_time(cli, order, cap):
    changes = settings(f"method.order={order}", f"grid.cells={20 // order}")
    (table,) = cli.json("convergence", CONFIGS / "heat.yaml", "--levels", 2, *changes)["tables"]
    assert table["rows"][2]["l2_eoc"] == pytest.approx(order + 1, abs=0.25)
    assert table["rows"][2]["l2_error"] < cap
    assert table["species"] == "c"


@pytest.mark.parametrize("rate", [0, "c*(1 - c) + sin(5*t)*z"])
def test_rate_two_in_time(cli, rate):
    ends = []
    for step in 0.05, 0.025, 0.0125:
        cli("evolve", config({"c": {"rate": rate, "initial": "x*y"}}, {"end": 0.4, "step": step}))
        ends.append(final())
    assert math.log2(
        np.abs(ends[0] - ends[1]).max() / np.abs(ends[1] - ends[2]).max()
    ) == pytest.approx(2, abs=0.15)


def test_coupled_species_with_exact_solutions_and_a_flow(cli):
    species = {
        "a": {"diffusion": "1 + z^2", "rate": "a*b - a^3", "exact": "cos(t)*x*y + 1"},
        "b": {"diffusion": 0.3, "rate": "-a*b", "exact": "exp(-t)*z"},
    }
    found = cli.json(
        "convergence", config(species, {"end": 0.5, "step": 0.1}, 12, ["-y", "x", 1]), "--levels", 2
    )
    for table in found["tables"]:
        assert table["rows"][2]["l2_eoc"] == pytest.approx(2, abs=0.25)
        assert table["rows"][2]["l2_error"] < 6e-3


@pytest.mark.parametrize("solver", [{}, {"kind": "multigrid", "tolerance": 1e-5}], ids=str)
@pytest.mark.parametrize(
    ("velocity", "diffusion", "order"),
    [
        (None, 1, 1),
        (["-y", "x + z", 1], 0.5, 1),
        (["-y", "x", "x/5"], 1e-4, 1),
        pytest.param(["-y", "x", 0], 0.01, 2, marks=pytest.mark.thorough),
    ],
)
def test_mass_is_conserved_over_a_thousand_steps(cli, velocity, diffusion, order, solver):
    species = {"c": {"diffusion": diffusion, "initial": "1 + (z > 0.3) + noise"}}
    time = {"end": 2, "step": 0.002, "save_every": 250}
    found = cli.json(
        "evolve",
        config(species, time, 10 // order + 2, velocity, method={"order": order}, solver=solver),
    )
    assert found["steps"] == 1000
    assert found["species"]["c"]["mass"] == pytest.approx(
        found["species"]["c"]["mass"][:1] * 5, rel=1e-11
    )


@pytest.mark.parametrize(("speed", "steps"), [(1, 1000), (1e6, 50)])
def test_an_exchange_conserves_the_sum_however_stiff(cli, speed, steps):
    flux = f"{speed}*(a^2 - 2*b)"
    species = {
        "a": {"rate": f"-{flux}", "initial": "2 + z"},
        "b": {"diffusion": 0.01, "rate": flux, "initial": 0},
    }
    found = cli.json("evolve", config(species, {"end": 5, "step": 5 / steps}, 10))["species"]
    total = np.add(found["a"]["mass"], found["b"]["mass"])
    assert np.ptp(total) < 1e-10 * total[0]
    assert np.abs(final("a") ** 2 - 2 * final("b")).max() < (1e-4 if speed > 1 else 0.05)


def test_a_bump_comes_back_at_a_peclet_number_of_a_million(cli):
    start = {"diffusion": 1e-6, "initial": "exp(-5*((x - 1)^2 + y^2 + z^2))"}
    errors = []
    for cells in 32, 64:
        cli(
            "evolve",
            config(
                {"c": start}, {"end": "2*pi", "step": f"2*pi/{3 * cells}"}, cells, ["-y", "x", 0]
            ),
        )
        x, y, z = read_result("p-evolve.h5").points.T
        errors.append(
            np.sqrt(np.mean((final() - np.exp(-5 * ((x - 1) ** 2 + y * y + z * z))) ** 2))
        )
    assert 1.5 < math.log2(errors[0] / errors[1]) < 3
    assert errors[1] < 4e-3


def test_the_fastest_turing_mode_grows_at_the_predicted_rate(cli):
    diffusions, jacobian = np.array([0.02, 0.5]), np.array([[0.8, 1], [-1.8, -1]])
    growth = [
        np.linalg.eigvals(jacobian - k * (k + 1) * np.diag(diffusions)).real.max() for k in range(9)
    ]
    species = {
        "a": {"diffusion": 0.02, "rate": "0.1 - a + a^2*b", "initial": "1 + 1e-9*noise"},
        "b": {"diffusion": 0.5, "rate": "0.9 - a^2*b", "initial": 0.9},
    }
    cli(
        "evolve",
        config(
            species, {"end": 50, "step": 0.25, "save_every": 20}, 32, solver={"tolerance": 1e-13}
        ),
    )
    result, fastest = read_result("p-evolve.h5"), int(np.argmax(growth))
    parts = matrices(
        load_problem({"surface": {"level_set": SPHERE}, "grid": result.config["grid"]})
    )
    before, last = (result.coefficients("a", frame) - 1 for frame in (-2, -1))
    assert math.log(
        (last @ parts.mass @ last) / (before @ parts.mass @ before)
    ) / 10 == pytest.approx(max(growth), rel=0.05)
    assert (last @ parts.stiffness @ last) / (last @ parts.mass @ last) == pytest.approx(
        fastest * (fastest + 1), rel=0.1
    )


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("kind", ["auto", "multigrid"])
def test_iterations_stay_bounded_for_all_steps(cli, kind, order):
    for step in 1e-8, 1e-6, 1e-4, 1e-2, 1:
        time, options = (
            {"end": 2 * step, "step": step},
            {"solver": {"kind": kind}, "method": {"order": order}},
        )
        found = cli.json(
            "evolve", config({"c": {"initial": "z + noise"}}, time, 60 // order, **options)
        )
        assert 2 <= max(found["step_iterations"]) <= (4 if kind == "auto" else 90)
        assert found["species"]["c"]["max"][-1] <= 2.01


def test_a_very_long_step_damps_everything(cli):
    cli("evolve", config({"c": {"initial": "2 + sign(z)"}}, {"end": 1e6, "step": 1e6}))
    assert np.ptp(final()) < 1e-4


def test_chosen_steps_follow_the_tolerance(cli):
    errors, steps = [], []
    for tolerance in 1e-3, 1e-6:
        found = cli.json(
            "evolve",
            config(
                {"c": {"rate": "c*(1 - c)", "initial": 0.01}},
                {"end": 8, "tolerance": tolerance, "save_interval": 4},
                8,
            ),
        )
        errors.append(np.abs(final() - 1 / (1 + 99 * math.exp(-8))).max())
        steps.append(found["steps"])
        assert found["times"] == [0, 4, 8]
    assert errors[1] < errors[0] / 30 < 1e-4
    assert 3 < steps[1] / steps[0] < 8  # about 1000^¼


def test_robertsons_stiff_kinetics(cli):
    species = {
        "a": {"rate": "-0.04*a + 1e4*b*c", "initial": 1},
        "b": {"rate": "0.04*a - 1e4*b*c - 3e7*b^2", "initial": 0},
        "c": {"rate": "3e7*b^2", "initial": 0},
    }
    for time in {"end": 40, "save_interval": 10}, {"end": 40, "step": 0.5}:
        assert cli.json("evolve", config(species, time, 8))["steps"] < 600
        assert [final(name).mean() for name in "abc"] == pytest.approx(
            [0.7158271, 9.185535e-6, 0.2841637], rel=2e-3
        )


def test_a_source_into_nothing(cli):
    cli("evolve", config({"c": {"diffusion": 0, "rate": "4*t^3", "initial": 0}}, {"end": 1}, 8))
    assert final() == pytest.approx(1, abs=2e-3)


@pytest.mark.parametrize("time", [{"end": 2, "step": 0.02}, {"end": 2}], ids=str)
def test_a_blow_up_fails_with_its_time_and_keeps_the_frames(cli, time):
    done = cli("evolve", config({"c": {"rate": "c^2", "initial": 1}}, time, 8), status=1)
    assert float(re.search(r"blows up at t = ([\d.]+)", done.stderr)[1]) == pytest.approx(
        1, abs=0.03
    )
    result = read_result("p-evolve.h5")
    assert 0.9 < result.times[-1] <= 1
    assert result.values(frame=10) == pytest.approx(1 / (1 - result.times[10]), rel=2e-3)


def test_noise_is_seeded_bounded_and_smooth(cli):
    def start(seed):
        species = {name: {"initial": "noise"} for name in "ab"}
        cli("evolve", config(species, {"end": 1, "step": 1, "seed": seed}, 40))
        result = read_result("p-evolve.h5")
        return result.values("a", 0), result.values("b", 0), result.triangles

    a, b, triangles = start(0)
    assert np.array_equal(start(0)[0], a)
    assert max(abs(np.corrcoef(a, other)[0, 1]) for other in (b, start(1)[0])) < 0.1
    assert 0.25 < a.std() < np.abs(a).max() <= 1
    assert np.corrcoef(a[triangles[:, 0]], a[triangles[:, 1]])[0, 1] > 0.8


def test_the_series_in_vtk_and_as_pictures(cli):
    species = {"a": {"initial": "z"}, "β": {"initial": "1 + x", "rate": "-β"}}
    found = cli.json(
        "evolve",
        config(species, {"end": 0.25, "step": 0.02, "save_every": 5}),
        "--plot",
        "strip.png",
        "--export",
        "h.md",
    )
    assert found["times"] == pytest.approx([0, 0.1, 0.2, 0.25])
    for step, time in enumerate(found["times"]):
        points, _, fields, reader = read_with_vtk(found["output"], step)
        assert reader.GetTimeValue() == time
        assert np.abs(fields["a"] - math.exp(-2 * time) * points[:, 2]).max() < 0.03
        assert fields["β"].max() == found["species"]["β"]["max"][step]
    cli("plot", found["output"], "film.gif")
    assert "gets all frames" in cli("export", found["output"], "copy.vtkhdf", "--frame", 1).stderr
    assert cli("export", found["output"], "copy.vtkhdf").stderr == ""
    cli("export", found["output"], "first.vtu", "--frame", 0)
    assert (
        Image.open("film.gif").n_frames == read_with_vtk("copy.vtkhdf")[3].GetNumberOfSteps() == 4
    )
    assert read_with_vtk("first.vtu")[2]["a"].max() == found["species"]["a"]["max"][0]
    assert "species β" in Path("h.md").read_text()
    with h5py.File(found["output"]) as file:
        assert file["coefficients/a"].shape == (4, found["dofs"])


def test_resuming_to_a_later_end(cli):
    path = config(
        {"c": {"rate": "c - c^3", "initial": "z"}}, {"end": 1, "step": 0.05, "save_every": 4}
    )
    whole, expected = cli.json("evolve", path), final()
    cli("evolve", path, "--set", "time.end=0.4")
    assert cli.json("evolve", path, "--resume")["times"] == whole["times"]
    np.testing.assert_allclose(final(), expected, atol=1e-12)
    assert cli.json("evolve", path, "--resume")["species"] == whole["species"]
    assert "already reaches" in cli.refusal("evolve", path, "--resume", "--set", "time.end=0.5")


@pytest.mark.parametrize(
    ("species", "pattern"),
    [
        ({"c": {"rate": 1}}, "'initial' is missing"),
        ({"c": {"initial": "c"}}, "depends on c"),
        ({"c": {"initial": 1, "capacity": "1 + t"}}, "depends on t"),
        ({"c": {"initial": "z", "rate": "log(c)"}}, r"'log\(c\)' at t = 0 is NaN at \("),
        ({"t": {"initial": 1}}, "already the time"),
        ({"=a": {"initial": 1}}, "cannot be a name"),
        ({"a": {"exact": "z", "rate": "b"}, "b": {"initial": 1}}, "'exact' too"),
        (None, "no species"),
    ],
)
def test_refusals(cli, species, pattern):
    assert re.search(pattern, cli.refusal("evolve", config(species, {"end": 1})))


def test_a_run_that_could_never_end_is_refused(cli):
    assert "Make it longer" in cli.refusal(
        "evolve", config({"c": {"initial": 1}}, {"end": 1, "step": 1e-300})
    )


def test_steps_grow_once_a_species_has_decayed(cli):
    assert (
        cli.json("evolve", config({"c": {"rate": "-1e6*c", "initial": "z"}}, {"end": 1}, 8))[
            "steps"
        ]
        < 400
    )
    assert np.abs(final()).max() < 1e-10


def test_growth_that_outruns_the_step_is_not_damped(cli):
    path = config({"c": {"rate": "1000*c", "initial": 1}}, {"end": 1, "step": 0.01}, 6)
    done = cli("evolve", path, status=1)
    assert float(re.search(r"at t = ([\d.]+)", done.stderr)[1]) == pytest.approx(0.23, abs=0.03)


@pytest.mark.parametrize("count", [2, 3, 4])
def test_any_number_of_growing_species_reach_their_capacity(cli, count):
    species = {
        name: {"rate": f"1e4*{name}*(1 - {name})", "initial": 0.01} for name in "abcd"[:count]
    }
    cli("evolve", config(species, {"end": 0.1, "step": 0.01}, 8))
    for name in species:
        assert final(name) == pytest.approx(1, abs=1e-6)


@pytest.mark.parametrize("bystander", [{}, {"c": {"rate": "-c", "initial": 1}}], ids=str)
def test_a_growing_oscillation_is_not_damped(cli, bystander):
    """It spirals out from the origin to the circle of radius 1, turning 50 radians in a step.

    Such a step is halved only until the growth shows, so the radius is rough.
    """
    growth = "200*(1 - a^2 - b^2)"
    species = {
        "a": {"rate": f"{growth}*a - 1000*b", "initial": 1e-3},
        "b": {"rate": f"{growth}*b + 1000*a", "initial": 0},
    }
    cli("evolve", config(species | bystander, {"end": 0.1, "step": 0.05}, 6))
    assert np.hypot(final("a"), final("b")) == pytest.approx(1, abs=0.3)


def test_stiff_decay_keeps_the_given_step(cli):
    species = {
        "a": {"rate": "1e6*(3*b - a)", "initial": 1},
        "b": {"rate": "-1e6*(a + 2*b)", "initial": "z"},
        "c": {"rate": "1e6*a - c", "initial": 0},
    }
    assert cli.json("evolve", config(species, {"end": 1, "step": 0.1}, 8))["steps"] == 10


@pytest.mark.parametrize("stabilization", ["full_gradient", "face", "normal_gradient"])
def test_a_given_tau_does_not_move_an_immobile_species(cli, stabilization):
    species = {"free": {"initial": "z"}, "bound": {"diffusion": 0, "initial": "z"}}
    method = {"stabilization": stabilization, "tau": 0.1}
    found = cli.json("evolve", config(species, {"end": 100, "step": 10}, method=method))
    assert (found["tau"], found["warnings"]) == (0.1, [])
    assert np.abs(final("free")).max() < 1e-6
    start = read_result("p-evolve.h5").values("bound", 0)
    np.testing.assert_allclose(final("bound"), start, atol=1e-12)


@pytest.mark.parametrize(("diffusion", "velocity"), [(0, ["-y", "x", 0]), (1e-6, None)])
def test_a_given_tau_that_outweighs_the_diffusion_warns(cli, diffusion, velocity):
    species = {"c": {"diffusion": diffusion, "initial": "z"}}
    path = config(species, {"end": 1, "step": 1}, velocity=velocity, method={"tau": 0.1})
    (warning,) = cli.json("evolve", path)["warnings"]
    assert "τ = 0.1" in warning


def test_the_file_needs_no_option_that_h5py_3_11_lacks(cli, monkeypatch):
    create = h5py.Group.create_dataset

    def as_in_3_11(*arguments, **options):
        assert "fill_time" not in options
        return create(*arguments, **options)

    monkeypatch.setattr(h5py.Group, "create_dataset", as_in_3_11)
    assert len(cli.json("evolve", CONFIGS / "heat.yaml")["times"]) == 11
