"""Species on surfaces that move, against exact solutions and what must be conserved."""

import gc
import json
import math

import numpy as np
import pytest

import cutfem_cli as cutfem
from cutfem_cli.fem.model.model import Model
from helpers import write
from moving import BALL, SHRINKING, TRANSLATING, drift, film, history, moving, pair, rates

pytestmark = pytest.mark.filterwarnings("ignore::cutfem_cli.CutfemWarning")
BOX = [-1.5, 1.5]
WAVE = "1 + (x + y + z - 0.2*t)*exp(-2*t)"


# ngsxfem's errors at the end are for a spacing of 1/12 and 24 steps.
@pytest.mark.parametrize(
    ("surface", "exact", "velocity", "of_ngsxfem"),
    [(TRANSLATING, WAVE, [0.2, 0, 0], 5.25e-3), (SHRINKING, "(1 + x*y*z)*exp(t)", None, 1.22e-2)],
)
def test_rates_in_space_and_time(surface, exact, velocity, of_ngsxfem):
    runs = [
        history(moving(surface, {"exact": exact}, 18 * k, BOX, velocity, step=1 / (12 * k)))
        for k in (1, 2)
    ]
    at_end = [run["l2_error"][-1] for run in runs]
    assert 1.8 < rates(at_end)[0] < 2.2
    assert 1.8 < rates([max(run["l2_error"]) for run in runs])[0] < 2.2
    assert 0.9 < rates([run["h1_error"][-1] for run in runs])[0] < 1.4
    assert at_end[1] < 1.3 * of_ngsxfem
    assert drift(runs[1]) < 1e-10


@pytest.mark.parametrize(
    ("surface", "keys", "velocity", "exact"),
    [
        (
            TRANSLATING,
            {"initial": "1 + x + y + z"},
            [0.2, 0, 0],
            lambda x, y, z: 1 + (x + y + z - 0.2) * math.exp(-2),
        ),
        (
            SHRINKING,
            {"initial": "1 + x*y*z", "rate": "(12*exp(2*t) - 1.5*exp(t))*x*y*z"},
            None,
            lambda x, y, z: (1 + x * y * z) * math.e,
        ),
    ],
)
def test_the_same_without_a_derived_source(surface, keys, velocity, exact):
    result = cutfem.evolve(moving(surface, keys, 30, BOX, velocity, step=0.05))
    assert result.values() == pytest.approx(exact(*result.points.T), abs=0.025)


def test_with_no_diffusion_each_patch_keeps_its_amount():
    """Along the normals of a drifting sphere, tan(θ/2) grows as exp(t·speed)."""
    errors = []
    for cells in 16, 32:
        still = {"diffusion": 0, "initial": 1}
        result = cutfem.evolve(moving("(x - t/2)^2 + y^2 + z^2 - 1", still, cells, save_interval=1))
        cosines = result.points[:, 0] - 0.5
        exact = (math.cosh(0.5) + cosines * math.sinh(0.5)) ** -2
        errors.append(np.sqrt(np.mean((result.values() - exact) ** 2)))
    assert 1.6 < rates(errors)[0] < 2.5
    assert errors[1] < 0.01


def test_the_first_step_is_of_second_order_too():
    """On a circle that grows evenly, a uniform density has no error in space but the length's."""
    errors = []
    for step in 0.2, 0.1, 0.05:
        keys = {"initial": 1, "rate": "-c"}
        run = history(moving("x^2 + y^2 - (1 + t/50)^2", keys, 32, step=step, end=step))
        errors.append(abs(run["mass"][-1] / run["mass"][0] - math.exp(-step)))
    assert rates(errors) == pytest.approx(2, abs=0.25)


def test_the_error_follows_the_tolerance():
    errors, steps = [], []
    for tolerance in 1e-3, 1e-6:
        keys = {"initial": 1, "rate": "-3*c"}
        problem = moving("x^2 + y^2 - 1 - t/9", keys, 200, save_interval=1, tolerance=tolerance)
        found = cutfem.evolve(problem).summary
        first, last = found["species"]["c"]["mass"]
        errors.append(abs(last / first * math.exp(3) - 1))
        steps.append(found["steps"])
    assert errors[1] < errors[0] / 30 < 2e-2 / 30
    assert 5 < steps[1] / steps[0] < 30


FIBRES = {"along": [1, "y", 2], "parallel": 2, "across": 1}
EQUATIONS = {
    "nonlinear": {"c": {"diffusion": "1 + c^2", "rate": "-c^3", "exact": "1 + x*y*cos(t)"}},
    "capacity": {"c": {"capacity": "2 + y", "velocity": ["-y*t", "x*t"], "exact": "x*exp(-t)"}},
    "stiff": {
        "c": {"rate": "1e5*(b - c)", "exact": "2 + x*cos(t)"},
        "b": {"diffusion": 0.1, "rate": "1e5*(c - b)", "exact": "2 + x*cos(t)"},
    },
    "cross-diffusion": {
        "c": {"cross_diffusion": {"b": "c/4"}, "exact": "1 + x*exp(-t)"},
        "b": {"capacity": 0, "rate": "c - b", "exact": "y*(1 + t)"},
    },
}


@pytest.mark.parametrize("name", EQUATIONS)
def test_convergence_on_a_curve_that_moves_and_deforms(name):
    problem = moving("(x - t/2)^2/(1 + t) + y^2 - 1", EQUATIONS[name], 32, step=1 / 8, end=0.5)
    for table in cutfem.convergence(problem, 2).summary["tables"]:
        last = table["rows"][-1]
        assert last["step"] == 1 / 32
        assert 1.7 < last["l2_eoc"] < 2.7
        assert 0.85 < last["h1_eoc"] < 1.5
        assert last["l2_error"] < 5e-3


def test_convergence_with_fibres_and_with_no_exact_solution():
    surface = "x^2/(1 + t) + y^2 + z^2 - 1"
    for keys in {"diffusion": FIBRES, "exact": "x*z*exp(-t)"}, {"initial": "2 + z"}:
        found = cutfem.convergence(moving(surface, keys, 10, step=0.1, end=0.2), 2).summary
        assert 1.7 < found["tables"][0]["rows"][-1]["l2_eoc"] < 2.4


def test_two_spheres_merge_and_tend_to_a_constant():
    drops = pair("1.5*max(1 - t, 0)")
    keys = {"diffusion": 4, "initial": "(x > 0)*(3 - x)"}
    found = cutfem.evolve(moving(drops, keys, 44, step=0.05, end=3)).summary
    run = found["species"]["c"]
    merger = found["times"][found["piece_counts"].index(1)]
    assert found["piece_counts"][0] == 2
    assert 0.09 < merger < 0.21  # they touch at 0.16005
    assert drift(run) < 1e-10
    assert run["mass"][0] == pytest.approx(19.6174, rel=0.015)
    constant = 19.6174 / (4 * math.pi * 2 ** (2 / 3))
    assert [run["min"][-1], run["max"][-1]] == pytest.approx([constant, constant], rel=0.015)


def test_a_drop_splits_and_each_half_keeps_its_own():
    keys = {"diffusion": 0, "initial": "1 + (x > 0)"}
    result = cutfem.evolve(moving(pair("1.5*t"), keys, 48, save_interval=0.5))
    assert result.summary["piece_counts"] == [1, 1, 2]
    assert drift(result.summary["species"]["c"]) < 1e-10
    a, b, c = result.points[result.triangles.T]
    amounts = np.linalg.norm(np.cross(b - a, c - a), axis=1) * result.values()[
        result.triangles
    ].sum(1)
    assert amounts[a[:, 0] > 0].sum() / amounts[a[:, 0] < 0].sum() == pytest.approx(2, rel=0.05)


def test_cahn_hilliard_keeps_its_mass():
    species = {
        "c": {"diffusion": 0, "cross_diffusion": {"mu": 1}, "initial": "0.2 + 0.1*noise"},
        "mu": {"capacity": 0, "diffusion": 0, "cross_diffusion": {"c": -0.03}},
    }
    species["mu"]["rate"] = "c^3 - c - mu"
    run = history(moving(f"{BALL} - 1 - t", species, 18, end=1, tolerance=0.003))
    assert drift(run) < 1e-9
    assert run["min"][-1] < -0.8 < 0.8 < run["max"][-1] < 1.2


def test_a_surface_that_stands_still_gives_the_fixed_answer():
    keys = {"rate": "-c^2", "initial": "1 + z"}
    fixed, named = (
        cutfem.evolve(moving(surface, keys, 24, BOX, step=0.02, end=0.4))
        for surface in (f"{BALL} - 1", f"({BALL} - 1)*(1 + t)")
    )
    assert np.ptp(named.summary["areas"]) < 1e-12
    assert fixed.summary["areas"] == [fixed.summary["area"]] * 21
    assert named.sample(fixed.points)[0]["c"] == pytest.approx(fixed.values(), abs=4e-3)


def test_a_step_that_would_outrun_the_band_is_shortened():
    keys = {"exact": "1 + (x - 3*t)*exp(-2*t)"}
    found = cutfem.evolve(moving("(x - 3*t)^2 + y^2 - 1", keys, 100, None, [3, 0], step=1)).summary
    assert found["times"] == [0, 1]
    assert 30 < found["steps"] < 130
    assert found["species"]["c"]["l2_error"][-1] < 0.01


@pytest.mark.parametrize("width", [0.05, 0.005])
def test_no_step_passes_over_a_brief_swelling(width):
    """The source adds the length of the curve to the mass."""
    surface = f"sqrt(x^2 + y^2) - 1 - exp(-((t - 6.9)/{width})^2)/2"
    keys = {"initial": 0, "rate": 1}
    runs = [
        history(moving(each, keys, 64, [-2, 2], end=10, save_interval=10, tolerance=1e-4))
        for each in (surface, "sqrt(x^2 + y^2) - 1 - 1e-9*t")
    ]
    added = runs[0]["mass"][-1] - runs[1]["mass"][-1]
    assert added == pytest.approx(math.pi**1.5 * width, rel=0.1)


def test_a_jump_keeps_the_mass_and_is_reported():
    found = cutfem.evolve(moving("x^2 + y^2 - 1 - 3*(t > 0.5)", {"initial": 2}, 64)).summary
    assert drift(found["species"]["c"]) < 1e-10
    assert found["species"]["c"]["max"][-1] == pytest.approx(1, abs=0.01)
    assert "jumps" in found["warnings"][0]


def test_pieces_that_vanish_and_appear_are_reported():
    shapes = "x^2 + y^2 - 1", "(x - 2)^2 + y^2 - 0.25 + t", "(x + 2)^2 + y^2 + 0.3 - t/2"
    found = cutfem.evolve(moving(f"min({', '.join(shapes)})", {"initial": 1}, 100)).summary
    vanishing, appearing = (each for each in found["warnings"] if "a piece" in each)
    assert "t = 0.2" in vanishing
    assert "vanishes near (2" in vanishing or "vanishes near (1.99" in vanishing
    assert "the mass 3.14" in vanishing
    assert "t = 0.6" in appearing
    assert "appears near (-" in appearing
    assert [found["piece_counts"][k] for k in (0, 25, 50)] == [2, 1, 2]
    run = found["species"]["c"]
    assert run["mass"][-1] == pytest.approx(2 * math.pi, rel=1e-3)
    assert [run["min"][-1], run["max"][-1]] == pytest.approx([0, 1], abs=1e-6)


@pytest.mark.parametrize(
    ("surface", "cause"),
    [
        ("(x - t)^2 + y^2 - 1", "t = 0.5: the surface leaves the box through the side +x"),
        ("x^2 + y^2 - 1 + 1.98*t", "the last piece of the surface vanishes"),
        ("(x^2 + y^2 - 1)*(0.53 - t)", "changes its sign on all sides of the box"),
        ("x^2 + y^2 - 1 - 9*(t > 0.5)", "the box must hold the whole motion"),
        (
            "x^2 + y^2 - 0.5 - sqrt(0.51 - t)",
            "t = 0.51: 'x^2 + y^2 - 0.5 - sqrt(0.51 - t)' becomes",
        ),
    ],
)
def test_a_run_that_cannot_go_on_keeps_its_frames(cli, surface, cause):
    write(json.dumps(moving(surface, {"initial": 1}, 30, BOX, step=0.07)))
    assert cause in cli("evolve", "p.yaml", status=1).stderr
    result = cutfem.read_result("p-evolve.h5")
    assert result.times[-1] == pytest.approx(0.49)
    assert np.isfinite(result.values()).all()


def test_a_run_that_ends_before_its_second_frame(cli):
    write(json.dumps(moving("x^2 + y^2 - 1 + 2*t", {"initial": 1}, 30, BOX, save_interval=1)))
    assert "the last piece of the surface vanishes" in cli("evolve", "p.yaml", status=1).stderr
    assert cutfem.read_result("p-evolve.h5").times.tolist() == [0]
    assert "vanishes" in cli("evolve", "p.yaml", "--resume", status=1).stderr
    assert "Wrote" in cli("export", "p-evolve.h5", "copy.vtkhdf").stdout


def test_the_automatic_box_holds_a_brief_swing():
    found = cutfem.evolve(moving("(x - 2*sin(8*pi*t)^9)^2 + y^2 - 1", {"initial": 1}, 40)).summary
    (left, right), (low, high) = found["box"]
    assert -3.7 < left < -3 < 3 < right < 3.8
    assert high - low < 3.3


def test_no_step_is_kept_in_memory():
    """The command line collects cycles of references rarely, so there must be none."""
    gc.collect()
    gc.disable()
    try:
        cutfem.evolve(moving(TRANSLATING, cells=10, step=0.05), output="r.h5")
        assert sum(isinstance(each, Model) for each in gc.get_objects()) < 4
    finally:
        gc.enable()


def test_the_same_bits_on_any_number_of_threads():
    found = []
    for count in 1, 2:
        cutfem.set_threads(count)
        found.append(cutfem.evolve(moving(pair("1.5*(1 - t)"), cells=30, end=0.3)).values())
    assert np.array_equal(*found)


FILM = {"image": film([4, 5], side=14), "frame": "all", "voxel_size": 1}
EMPTY = np.stack([FILM["image"][..., 0] < 0, FILM["image"][..., 0] < -9], axis=3)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"method": {"order": 2}}, "takes the order 1"),
        ({"surface": {"level_set": SHRINKING, "where": "z > 0"}}, "cannot have an edge"),
        ({"surface": {"level_set": SHRINKING, "keep": "largest"}}, "Remove 'keep'"),
        ({"equation": {"source": 1}}, "needs species"),
        ({"time": None}, "'time' is missing"),
        ({"surface": FILM, "time": {"end": 1.5}}, "last until t = 1"),
        ({"surface": FILM | {"as": "facets"}}, "boundary of a solid"),
        ({"surface": FILM | {"frame": 0, "frame_interval": 2}}, "is for a film"),
        ({"surface": FILM | {"image": FILM["image"][..., 0]}}, "is no film"),
        ({"surface": FILM | {"image": EMPTY}}, "That is in frame 1"),
        ({"surface": {"level_set": f"{BALL} + 0.1 - t"}}, "at t = 0"),
    ],
)
def test_refusals(changes, cause):
    with pytest.raises(cutfem.InputError, match=cause):
        cutfem.evolve(moving(SHRINKING) | changes)


@pytest.mark.parametrize("command", ["solve", "eigen", "condition"])
def test_other_commands_refuse_it(cli, command):
    write(json.dumps(moving(SHRINKING)))
    assert "this surface moves" in cli.refusal(command, "p.yaml")


def test_a_parameter_named_t_moves_nothing():
    problem = {"parameters": {"t": 2}, "surface": {"level_set": f"{BALL} - t^2"}}
    found = cutfem.eigen(problem | {"grid": {"cells": 20}}, 2).summary
    assert found["eigenvalues"][1] == pytest.approx(0.5, rel=0.05)
