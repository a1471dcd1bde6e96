import math

import numpy as np
import pytest

from cutfem_cli import load_problem
from cutfem_cli.fem.spaces.quadrature import Batch
from helpers import CONFIGS, SPHERE, euler_characteristic, rate, solved, summary

AREAS = {"example1": 4 * math.pi, "torus": 2 * math.pi**2}


def run(name, order, cells, **method):
    return summary(
        load_problem(
            CONFIGS / f"{name}.yaml", {"grid.cells": cells, "method": {"order": order, **method}}
        )
    )


@pytest.mark.parametrize(
    ("name", "order", "cells", "cap"),
    [
        ("example1", 2, (20, 40), 1.5 * 7.73e-5),  # ngsxfem's errors on this grid, and half again
        ("example1", 3, (20, 40), 1.5 * 3.21e-6),
        ("example1", 4, (20, 40), 1e-7),
        ("torus", 2, (24, 48), 3e-4),
        ("torus", 3, (24, 48), 1.5e-5),
        pytest.param("torus", 4, (36, 60), 2e-7, marks=pytest.mark.thorough),
        ("example2", 2, (40, 80), 1e-3),
    ],
)
def test_rates(name, order, cells, cap):
    coarse, fine = (run(name, order, n) for n in cells)
    assert fine["stabilization"] == "normal_gradient"
    assert rate(coarse, fine) == pytest.approx(order + 1, abs=0.3)
    assert rate(coarse, fine, "h1_error") == pytest.approx(order, abs=0.3)
    assert fine["l2_error"] < cap
    assert fine["warnings"] == []
    if name in AREAS:
        assert abs(fine["area"] / AREAS[name] - 1) < 0.05 * fine["h"] ** (order + 1)


@pytest.mark.parametrize("order", [2, 3])
def test_the_closest_point_extension(order):
    coarse, fine = (run("laplace_beltrami", order, n, extension="closest_point") for n in (16, 32))
    assert rate(coarse, fine) == pytest.approx(order + 1, abs=0.3)
    assert rate(coarse, fine, "energy_error") == pytest.approx(order, abs=0.3)


@pytest.mark.parametrize(
    "method",
    [{"stabilization": "full_gradient"}, {"stabilization": "face"}, {"tau": 0}, {"h_power": -2}],
    ids=str,
)
def test_settings_that_limit_the_order_warn(method):
    found = run("example1", 2, 16, **method)
    assert any("limit" in warning and "order" in warning for warning in found["warnings"])
    assert found["l2_error"] < 0.01


@pytest.mark.parametrize("order", [2, 3, 4])
@pytest.mark.parametrize(
    ("level_set", "cells"),
    [
        ("max(abs(x), abs(y), abs(z)) - 1", 11),
        ("abs(x) + abs(y) + abs(z) - 1", 11),
        (f"{SPHERE} + 0.3*sin(9*x)*cos(8*y)*sin(7*z + 1)", 9),
        (f"({SPHERE})^3", 8),
    ],
)
def test_a_rough_surface_warns_and_never_folds(level_set, cells, order):
    result = solved(
        level_set, cells, equation={"reaction": 1, "source": 1, "exact": 1}, method={"order": order}
    )
    samples = np.random.default_rng(0).dirichlet([0.4] * 4, 200)
    assert (
        Batch(result._functions.space, slice(None)).at_each(samples, np.ones(200)).weights.min() > 0
    )
    assert any("mapping is limited" in warning for warning in result.summary["warnings"])
    assert np.abs(result.values() - 1).max() < 1e-7


def test_the_stored_surface_and_samples_follow_the_curved_one():
    result = solved(cells=16, method={"order": 4})
    assert np.abs(np.linalg.norm(result.points, axis=1) - 1).max() < 2e-5
    assert euler_characteristic(result.points, result.triangles) == 2
    points = np.random.default_rng(0).normal(size=(500, 3))
    x, y, z = (points / np.linalg.norm(points, axis=1, keepdims=True)).T
    values, distances = result.sample(1.01 * np.stack([x, y, z], axis=1))
    assert np.abs(values["u"] - x * y - z).max() < 2e-5
    assert np.abs(distances - 0.01).max() < 2e-5
