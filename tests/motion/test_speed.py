"""Surfaces that a `speed` moves."""

from pathlib import Path

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.special import i0, i1

import cutfem_cli as cutfem
from moving import BALL, driven, radius, rates, total_drift
from shapes import as_surface, sphere

pytestmark = pytest.mark.filterwarnings("ignore::cutfem_cli.CutfemWarning")
CIRCLE = "x^2 + y^2 - 1"
MIXED = {"region": "inside", "initial": 1, "diffusion": 1e4}
DUMBBELL = "min(hypot(abs(x) - 1.3, y, z) - 0.8, max(hypot(y, z) - 0.3, abs(x) - 1.3))"


def summary(*arguments, **keys):
    return cutfem.evolve(driven(*arguments, **keys)).summary


@pytest.mark.parametrize(
    ("speed", "species", "shape", "end", "right"),
    [
        ("-curvature", None, f"{BALL} - 1", 0.15, 0.4 ** (1 / 2)),
        ("-curvature", None, CIRCLE, 0.3, 0.4 ** (1 / 2)),
        ("c", {"initial": 1}, f"{BALL} - 1", 0.5, 2.5 ** (1 / 3)),
        ("c", MIXED, f"{BALL} - 1", 0.5, 3 ** (1 / 4)),
        ("1/curvature", None, CIRCLE, 0.5, np.exp(0.5)),
        ("2*volume/area", None, CIRCLE, 0.5, np.exp(0.5)),
        ("x*nx + y*ny", None, CIRCLE, 0.5, np.exp(0.5)),
        ("integral(c)/area^2", {"initial": "2*pi"}, CIRCLE, 1, 4 ** (1 / 3)),
    ],
)
def test_a_ball_has_the_right_radius_at_rate_two(speed, species, shape, end, right):
    sizes = (32, 64) if shape == CIRCLE else (14, 28)
    found = [radius(summary(speed, species, shape, n, end=end, step=2 * end / n)) for n in sizes]
    errors = np.abs(np.divide(found, right) - 1)
    assert errors[-1] < 0.002
    assert 1.3 < rates(errors)[0] < 2.7


def test_any_curve_loses_area_at_the_rate_two_pi():
    flower = "hypot(x, y) - 1 - 0.3*cos(5*atan2(y, x))"
    found = summary("-curvature", None, flower, 100, end=0.3, save_interval=0.1)
    assert -np.diff(found["volumes"]) == pytest.approx([0.2 * np.pi] * 3, rel=0.004)


@pytest.mark.parametrize(
    ("degree", "ripple", "cells"),
    [
        (2, "(3*Z^2 - 1)/2", 48),
        pytest.param(3, "(5*Z^3 - 3*Z)/2", 64, marks=pytest.mark.thorough),
    ],
)
def test_a_ripple_decays_at_its_rate_with_the_volume_kept(degree, ripple, cells):
    ripple = ripple.replace("Z", f"(z/sqrt({BALL} + 1e-30))")
    rate = (degree - 1) * (degree + 2)
    moments = []
    for sign in "+-":  # their difference has no square of the ripple
        shape = f"sqrt({BALL}) - 1 {sign} 0.02*{ripple}"
        problem = driven("-curvature", None, shape, cells, True, end=0.5 / rate, step=0.04 / rate)
        problem["time"]["save_every"] = 99
        problem["observe"] = {"moment": {"mean": f"(sqrt({BALL}) - 1)*{ripple}"}}
        moments.append(cutfem.evolve(problem).summary["observed"]["moment"])
    first, *_, last = np.subtract(*moments)
    assert np.log(first / last) == pytest.approx(0.5, rel=0.005)


def test_an_ellipsoid_becomes_the_ball_of_its_volume_in_long_steps():
    shape = "x^2/4 + y^2 + 2*z^2 - 1"
    result = cutfem.evolve(driven("-curvature", None, shape, 36, True, end=16, save_interval=4))
    found, middle = result.summary, (result.points.min(axis=0) + result.points.max(axis=0)) / 2
    assert np.linalg.norm(result.points - middle, axis=1) == pytest.approx(2 ** (1 / 6), rel=0.005)
    assert np.ptp(found["volumes"]) < 3e-4 * found["volumes"][0]
    assert found["step_sizes"][-1] > 10 * found["spacing"] ** 2


def test_a_dumbbell_pinches_into_two_pieces_which_vanish():
    problem = driven("-curvature", None, DUMBBELL, 44, end=0.3, save_interval=0.02)
    with pytest.raises(cutfem.ComputationError, match=r"t = 0\.1[5-7].*last piece"):
        cutfem.evolve(problem, output="r.h5")
    found = cutfem.read_result("r.h5").summary
    assert [found["piece_counts"][k] for k in (0, -1)] == [1, 2]
    assert any("pinches off" in each for each in found["warnings"])


def test_a_cell_that_divides_keeps_its_total():
    species = {
        "bound": {"initial": 1, "rate": "free - bound"},
        "free": {"region": "inside", "initial": "2 + x", "flux": "bound - free"},
    }
    keys = {"keep_volume": True, "end": 0.5, "tolerance": 0.003}
    found = summary("-2*exp(-9*x^2)", species, "x^2/4 + 2*y^2 - 1", 40, **keys)
    assert found["piece_counts"][-1] == 2
    assert total_drift(found) < 1e-11


def test_discs_that_grow_merge_as_huygens_says():
    found = summary(1, None, "hypot(abs(x) - 1, y) - 0.7", 64, end=0.8)
    lens = 2 * 1.5**2 * np.arccos(1 / 1.5) - np.sqrt(4 * 1.5**2 - 4)
    assert found["volumes"][-1] == pytest.approx(2 * np.pi * 1.5**2 - lens, rel=0.001)
    assert next(each for each in found["warnings"] if "merge" in each).startswith("by t = 0.2")


@pytest.mark.parametrize(("speed", "area"), [(1, 8 + np.pi / 4), (-1, 1)])
def test_a_square_gets_round_corners_outwards_and_keeps_sharp_ones_inwards(speed, area):
    found = summary(speed, None, "max(abs(x), abs(y)) - 1", 64, end=0.5)
    assert found["volumes"][-1] == pytest.approx(area, rel=0.003)


@pytest.mark.parametrize("anisotropy", [0.03, 0.5])
def test_an_anisotropic_speed_gives_the_shape_of_hopfs_formula(anisotropy):
    """That is where x·n ≤ 1 + t·V(n) for all n. The stronger one makes corners."""
    angles = np.linspace(0, 2 * np.pi, 2000, endpoint=False)
    supports = 1 + 2 * (1 + anisotropy * np.cos(4 * angles))
    reaches = 1 / (np.cos(angles[:, None] - angles) / supports).max(axis=1)
    result = cutfem.evolve(
        driven(f"1 + {anisotropy}*cos(4*atan2(ny, nx))", None, CIRCLE, 48, end=2)
    )
    assert result.summary["volumes"][-1] == pytest.approx(np.pi * np.mean(reaches**2), rel=0.002)
    assert result.points[:, 0].max() == pytest.approx(reaches[0], rel=0.01)


def test_a_disc_that_melts_its_way_out_stays_round_with_fast_kinetics():
    """Stefan's problem, in which the area gains what the heat loses."""
    heat = {"region": "inside", "flux": "-1000*c", "initial": "1 - x^2 - y^2"}
    result = cutfem.evolve(driven("1000*c", heat, CIRCLE, 32))
    totals = np.add(result.summary["volumes"], result.summary["species"]["c"]["mass"])
    assert totals == pytest.approx(1.5 * np.pi, rel=0.004)
    assert np.ptp(np.linalg.norm(result.points, axis=1)) < 0.01


def test_a_mean_may_use_the_shape():
    found = summary("mean(curvature) - curvature", None, "x^2/4 + y^2 - 1", 64, end=4)
    assert found["volumes"][-1] == pytest.approx(2 * np.pi, rel=0.004)
    assert found["areas"][-1] == pytest.approx(2 * np.pi * 2**0.5, rel=0.004)


def test_a_study_of_a_bare_shape_has_the_errors_of_that():
    found = cutfem.convergence(driven("-curvature", None, CIRCLE, 24, end=0.2), 2).summary
    finest = found["tables"][0]["rows"][-1]
    error = found["observed_tables"][0]["rows"][-1]["observed"]["volume"] - 0.6 * np.pi
    assert 1.6 < finest["l2_eoc"] < 2.4
    assert abs(error) / 4 < finest["l2_error"] < 1e-3


def test_the_grid_follows_a_shape_for_ten_diameters():
    result = cutfem.evolve(driven("0.6*nx - 0.8*ny", None, CIRCLE, 48, end=20, save_interval=10))
    assert np.linalg.norm(result.points - (12, -16, 0), axis=1) == pytest.approx(1, abs=0.025)
    assert result.summary["cells"] == 48
    assert np.abs(result.summary["box"]).max() < 1.5


def test_a_species_with_no_diffusion_stays_even_on_the_circle_that_it_drives():
    result = cutfem.evolve(driven("c", {"initial": 1, "diffusion": 0}, CIRCLE, 128))
    assert result.values() == pytest.approx(3**-0.5, rel=0.002)


def test_a_speed_of_zero_leaves_a_mesh_alone():
    found = summary(0, None, as_surface(*sphere(60)), 10, step=0.001, save_every=500)
    assert found["steps"] == 1000
    assert found["areas"] == pytest.approx([found["areas"][0]] * 3, rel=1e-12)


def test_a_level_set_with_no_slope_is_a_first_shape():
    found = summary("-curvature", None, "0.5 - (x^2 + y^2 < 1)", 64, box=[-1.2, 1.2], end=0.2)
    assert found["volumes"][-1] == pytest.approx(0.6 * np.pi, rel=0.02)


def test_a_mask_in_the_plane_is_a_first_shape():
    disc = np.hypot(*(np.indices((40, 40)) - 19.5)) < 14
    problem = driven("-curvature", None, {"image": disc}, 48, end=30)
    problem["grid"]["dimension"] = 2
    found = cutfem.evolve(problem).summary
    assert found["volumes"][0] - found["volumes"][-1] == pytest.approx(60 * np.pi, rel=0.005)


def test_a_tumour_that_lives_on_a_nutrient_against_its_radial_equation():
    """The nutrient is I₀(r)/I₀(R), and cells grow at its excess over a threshold."""
    right = solve_ivp(lambda _, r: i1(r) / i0(r) - 0.3 * r, (0, 3), [1.0], rtol=1e-9).y[0, -1]
    nutrient = {"region": "inside", "capacity": 0, "rate": "-c", "value": 1}
    found = summary("integral(c - 0.6)/area", nutrient, CIRCLE, 32, end=3, step=0.1)
    assert radius(found) == pytest.approx(right, rel=0.001)


@pytest.mark.parametrize(
    ("speed", "right"),
    [("10*exp(-((t - 0.503)/0.001)^2)", 1 + 0.01 * np.pi**0.5), ("t > 0.3337", 1.6663)],
)
def test_no_step_passes_over_a_pulse_or_a_switch(speed, right):
    assert radius(summary(speed, None, CIRCLE, 32)) == pytest.approx(right, rel=3e-4)


def test_a_given_step_is_shortened_where_it_would_be_unstable():
    found = summary("100*(2 - volume)", None, CIRCLE, 32, end=0.1, step=0.01)
    assert found["volumes"][-1] == pytest.approx(2, rel=0.004)


def test_the_estimate_covers_the_shape():
    problem = driven("-curvature", None, CIRCLE, None, end=0.45)
    problem["grid"]["accuracy"] = 1e-3
    result = cutfem.evolve(problem)
    error = np.sqrt(np.mean((np.linalg.norm(result.points, axis=1) / 0.1**0.5 - 1) ** 2))
    assert 0.5 * error < result.summary["estimated_error"] <= 1e-3
    assert result.summary["estimated_error"] < 6 * error


def test_an_exact_solution_is_only_compared_with():
    species = {"exact": "1/sqrt(1 + 2*t)"}
    right, wrong = (
        summary("c", keys, CIRCLE, 32)["species"]["c"]["l2_error"][-1]
        for keys in (species, {"exact": 1})
    )
    assert right < 2e-3
    assert wrong > 1


def test_a_users_own_name_wins():
    problem = driven("v", {"Volume": {"initial": 0}}, CIRCLE, 32)
    problem["parameters"] = {"area": 0.5, "v": "area*curvature^0 + volume"}
    assert radius(cutfem.evolve(problem).summary) == pytest.approx(1.5, rel=1e-3)


def test_a_fit_finds_the_tension():
    with Path("data.csv").open("w") as table:
        print(
            "t,size",
            *(f"{t},{2 * np.pi * (1 - 0.6 * t) ** 0.5}" for t in (0.5, 1)),
            sep="\n",
            file=table,
        )
    problem = driven("-k*curvature", None, CIRCLE, 24) | {
        "parameters": {"k": 0.1},
        "observe": {"size": {"integral": 1}},
        "fit": {"data": "data.csv", "parameters": {"k": [0.01, 0.45]}},
    }
    assert cutfem.fit(problem).summary["parameters"]["k"]["value"] == pytest.approx(0.3, rel=0.005)


def test_a_speed_that_becomes_ill_posed_ends_the_run():
    with pytest.raises(cutfem.ComputationError, match=r"ill-posed at t = 0\.1.*rises with the"):
        cutfem.evolve(driven("(t - 0.1)*curvature", None, CIRCLE, 24))


def test_an_outside_ends_at_its_box():
    species = {"region": "outside", "initial": 1}
    with pytest.raises(cutfem.ComputationError, match=r"t = 0\.5.*leaves the box"):
        cutfem.evolve(driven(1, species, CIRCLE, 24, box=[-1.5, 1.5], tolerance=0.01))


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"surface.speed": "curvature"}, "rises with the curvature"),
        ({"surface.speed": "sqrt(x)"}, "NaN or Inf"),
        ({"surface.speed": "nz"}, "grid.dimension is 2"),
        ({"surface.speed": None, "surface.keep_volume": True}, "there is none"),
        ({"surface.level_set": "x^2 + y^2 - 1 - t"}, "moves by itself"),
        ({"equation.species.c.rate": "curvature"}, "only a surface's 'speed'"),
        ({"time": None}, "'time' is missing"),
        ({"method.order": 2}, "takes the order 1"),
    ],
)
def test_refusals(changes, cause):
    with pytest.raises(cutfem.InputError, match=cause):
        cutfem.evolve(cutfem.load_problem(driven(1, {"initial": 1}, CIRCLE), changes))


def test_several_membranes_are_refused_if_one_has_a_speed():
    surfaces = {"a": {"level_set": f"{BALL} - 1", "speed": 1}, "b": {"level_set": f"{BALL} - 4"}}
    with pytest.raises(cutfem.InputError, match="only a single surface can move"):
        cutfem.evolve({"surfaces": surfaces, "time": {"end": 1}})
