"""What a grid does not resolve is named with its place and a spacing, and nothing else is."""

import re

import numpy as np
import pytest

import cutfem_cli as cutfem
from problems import BALL, CIRCLE, posed

DISK = {"region": "inside"}
NAGUMO = {"diffusion": 1e-3, "rate": "20*u*(1 - u)*(u - 0.3)", "initial": "x > 0"}
SPEED = (2 * 20 * 1e-3) ** 0.5 * (0.5 - 0.3)


def run(keys, cells, place=CIRCLE, end=1):
    time = {"end": end, "save_interval": end, "tolerance": 1e-3}
    return cutfem.evolve(posed({"u": keys}, place, cells, time=time))


def advice(summary):
    """The place and the cells of its first warning."""
    text = summary["warnings"][0]
    assert set(summary["warning_kinds"]) == {"unresolved"}
    place = re.search(r" at \(([-\d., ]+)\)", text)[1].split(",")
    return np.array(place, float), int(re.search(r"more cells, ([\d,]+)", text)[1].replace(",", ""))


def test_a_front_that_stands_still_moves_at_its_speed_on_the_grid_that_is_advised():
    pinned = run(NAGUMO, 40, end=10).summary
    place, cells = advice(pinned)
    assert not pinned["resolved"]
    assert np.abs(place) == pytest.approx([0, 1], abs=0.15)
    found = run(NAGUMO, cells, end=10).summary
    assert found["warnings"] == []
    assert np.diff(found["species"]["u"]["mass"]) == pytest.approx(2 * SPEED * 10, rel=0.03)


def test_a_front_in_a_bulk_and_one_that_has_arrived_by_the_end():
    assert "front" in run(NAGUMO | DISK, 12, BALL).summary["warnings"][0]
    swept = run({"diffusion": 1e-3, "rate": "50*u*(1 - u)", "initial": "x > 0"}, 40, end=9).summary
    assert swept["species"]["u"]["min"][-1] > 0.99
    assert "front" in swept["warnings"][0]


def test_a_resumed_run_still_knows_of_a_front_in_its_earlier_frames():
    keys = {"diffusion": 1e-3, "rate": "50*u*(1 - u)", "initial": "x > 0"}
    for end in 9, 10:
        time = {"end": end, "save_interval": 0.25, "tolerance": 0.01}
        found = cutfem.evolve(
            posed({"u": keys}, CIRCLE, 40, time=time), output="r.h5", resume=end > 9
        )
        assert "front" in found.summary["warnings"][0]


def test_a_layer_has_its_amount_on_the_grid_that_is_advised():
    """In a half space it is √D/(1 + √D)·exp(−depth/√D)."""
    keys = DISK | {"diffusion": 0.03**2, "rate": "-u", "flux": "1 - u", "initial": 0}
    coarse = run(keys, 24, end=10).summary
    place, cells = advice(coarse)
    assert "layer" in coarse["warnings"][0]
    assert np.hypot(*place) == pytest.approx(1, abs=0.15)
    found = cutfem.solve(posed({"u": keys}, CIRCLE, cells)).summary
    assert found["warnings"] == []
    assert found["species"]["u"]["mass"] == pytest.approx(2 * np.pi * 0.03 / 1.03, rel=0.04)


@pytest.mark.parametrize(
    "diffusion", ["abs(0.6*x + 0.8*y) > 0.02", "1 - exp(-((0.6*x + 0.8*y)/0.02)^8)"]
)
def test_a_barrier_holds_on_the_grid_that_is_advised(diffusion):
    keys = {"diffusion": diffusion, "initial": "0.6*x + 0.8*y > 0.3"}
    leaking = run(keys, 30, end=5).summary
    place, cells = advice(leaking)
    assert "barrier" in leaking["warnings"][0]
    assert place @ (0.6, 0.8) == pytest.approx(0, abs=0.03)
    holding = run(keys, cells, end=5)
    assert holding.summary["warnings"] == []
    assert abs(holding.sample([[-0.6, -0.8]])[0]["u"][0]) < 0.01


def test_a_barrier_on_a_sphere_and_in_a_stationary_problem():
    ring = "1e-6 + (abs(0.6*x + 0.8*z) > 0.01)"
    for equation in (
        {"diffusion": ring, "reaction": 1, "source": "z"},
        {"u": {"diffusion": ring, "rate": "z - u", "initial": 0}},
    ):
        found = cutfem.solve(posed(equation)).summary
        assert 300 < advice(found)[1] < 500  # 2.5 cells across 0.02


def test_a_barrier_in_an_image_is_named_and_noise_in_a_source_is_not():
    place = {"surface": {"level_set": "(x - 20)^2 + (y - 20)^2 + (z - 20)^2 - 19^2"}, "grid": {}}
    wall = np.broadcast_to(np.abs(np.arange(41) - 22.5) > 1, (41, 41, 41))
    fields = {"wall": wall, "rough": np.random.default_rng(0).random((41, 41, 41))}
    fields = {name: {"image": image, "voxel_size": 1} for name, image in fields.items()}
    equation = {"diffusion": "1e-6 + wall", "reaction": 0.01, "source": "rough"}
    found = cutfem.solve(posed(equation, place, 12, fields=fields)).summary
    assert len(found["warnings"]) == 1
    assert advice(found)[0][2] == pytest.approx(22.5, abs=0.6)


def test_a_narrow_source_is_named():
    source = "1 + 1e4*exp(-(x^2 + y^2 + (z - 1)^2)/0.02^2)"
    place, cells = advice(cutfem.solve(posed({"reaction": 1, "source": source})).summary)
    assert place == pytest.approx([0, 0, 1], abs=0.02)
    assert 3.08 / cells == pytest.approx(0.0333 / 2.5, rel=0.25)  # its width at half its height


def test_a_stimulus_that_is_too_narrow_to_ignite_on_the_grid():
    keys = NAGUMO | {"diffusion": 1e-5, "initial": "(x > 0)*(abs(y - 0.04) < 0.008)"}
    found = run(keys, 30, end=3).summary
    assert found["species"]["u"]["max"][-1] < 0.01
    assert advice(found)[0] == pytest.approx([1, 0.04], abs=0.02)


@pytest.mark.parametrize(
    "keys",
    [
        {"initial": "z > 0.1"},
        {"initial": "x^2 + y^2 + (z - 1)^2 < 0.01^2"},
        {"initial": "z > 0.1", "diffusion": 0, "rate": "u*(1 - u)*(u - 0.3)"},
        {"initial": "z", "rate": "1e6*(z - u^3 - u)"},
        {"initial": 0, "rate": "(z > 0)*(x > 0) - u"},
        {"initial": "z", "diffusion": "0.05 + (x^2 + y^2 + (z - 1)^2 > 0.8^2)"},
        {"initial": "1/(1 + exp(5*z))", "diffusion": 0.1, "rate": "5*u*(1 - u)*(u - 0.3)"},
    ],
)
def test_what_is_resolved_gets_no_warning(keys):
    found = run(keys, 20, BALL, end=0.5).summary
    assert (found["warnings"], found["resolved"], found["estimated_error"]) == ([], True, None)


def test_convergence_gives_no_estimate_where_a_front_is_pinned():
    problem = posed({"u": NAGUMO}, CIRCLE, 10, time={"end": 2, "step": 0.5})
    study = cutfem.convergence(problem, 2).summary
    rows = study["tables"][0]["rows"]
    assert [(row["resolved"], row["l2_error"], row["l2_eoc"]) for row in rows] == 3 * [
        (False, None, None)
    ]
    assert "front" in study["warnings"][-1]
