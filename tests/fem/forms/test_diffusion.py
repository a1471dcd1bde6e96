"""Tensors, fibres and large contrasts in stationary problems, and the spectrum of an equation."""

import itertools
import json
import math

import numpy as np
import pytest

import cutfem_cli as cutfem
from helpers import write
from problems import BALL, CAP, CIRCLE, posed, rectangle
from shapes import as_surface, sphere

TENSOR = [["2 + z", "x*y/2", 0.3], ["y*x/2", 1, 0], [0.3, 0, "1 + x^2"]]
FIBRES = {"along": ["-y", "x", 2], "parallel": 5, "across": "1 + z^2"}


@pytest.mark.parametrize("diffusion", [TENSOR, FIBRES], ids=["rows", "fibres"])
@pytest.mark.parametrize(
    ("place", "order", "cells", "method"),
    [
        (BALL, 1, 20, {}),
        (BALL, 1, 20, {"form": "full", "stabilization": "face"}),
        (BALL, 2, 10, {}),
        (CAP, 1, 20, {}),
        (CIRCLE, 2, 30, {}),
    ],
)
def test_rates_with_a_tensor(diffusion, place, order, cells, method):
    if place is CIRCLE:
        diffusion = {"along": [1, "x"], "parallel": 3, "across": 1}
    equation = {"diffusion": diffusion, "reaction": 1, "exact": "x*y + x"}
    problem = posed(equation, place, cells, method=method | {"order": order})
    (table,) = cutfem.convergence(problem, 1).summary["tables"]
    row = table["rows"][1]
    assert row["l2_eoc"] == pytest.approx(order + 1, abs=0.35)
    assert row["h1_eoc"] == pytest.approx(order, abs=0.3)
    assert row["l2_error"] < 0.03


def test_only_the_tangential_part_of_a_tensor_acts():
    normal = [
        [f"{int(i == j)} + 50*{a}*{b}" for j, b in enumerate("xyz")] for i, a in enumerate("xyz")
    ]
    plain, tensor = (
        cutfem.solve(posed({"diffusion": diffusion, "reaction": 1, "source": "x*y"}, cells=30))
        for diffusion in (1, normal)
    )
    assert np.abs(plain.values() - tensor.values()).max() < 0.01 * plain.values().max()


def test_multigrid_and_the_condition_number_with_fibres():
    equation = {"diffusion": FIBRES, "reaction": 1, "exact": "x*y"}
    found = cutfem.solve(posed(equation, cells=90, solver={"kind": "multigrid"})).summary
    assert found["iterations"] < 45
    assert found["l2_error"] < 2e-3
    (series,) = cutfem.condition(posed(equation, cells=10), "delta", samples=6).summary["series"]
    assert series["scaled_max"] < 4 * series["scaled_min"]


@pytest.mark.parametrize("diffusion", ["10^(2*z)", "1e-4 + max(z, 0)^2"])
def test_a_contrast_of_1e4_is_solved(diffusion):
    equation = {"diffusion": diffusion, "reaction": diffusion, "exact": "x*y + z"}
    coarse, fine = (cutfem.solve(posed(equation, cells=cells)) for cells in (40, 80))
    errors = []
    for result in coarse, fine:
        x, y, z = result.points.T
        errors.append(np.abs(result.values() - x * y - z).max())
        assert result.summary["warnings"] == []
    assert 2.5 < errors[0] / errors[1] < 6
    assert errors[1] < 0.02
    assert cutfem.solve(fine.config).values() == pytest.approx(fine.values(), abs=1e-12)


def test_the_spectrum_with_an_exponential_diffusion(cli):
    write(json.dumps(posed({"diffusion": "exp(2*z)"}, cells=24, order=3)))
    assert cli.json("eigen", "p.yaml", "--equation", "--count", 2)["eigenvalues"] == pytest.approx(
        [0, 1.02467], abs=1e-5
    )
    assert cli.json("eigen", "p.yaml", "--count", 2)["eigenvalues"][1] == pytest.approx(2, 1e-5)


@pytest.mark.parametrize(("order", "cells", "error"), [(1, 64, 0.01), (2, 20, 1e-3)])
def test_the_spectrum_of_a_rectangle_with_fibres(order, cells, error):
    fibres = {"along": [3, 0, 4], "parallel": 9, "across": 1}
    result = cutfem.eigen(posed({"diffusion": fibres}, rectangle(), cells, order), 8, equation=True)
    exact = sorted(
        math.pi**2 * (9 * m * m / 4 + n * n) for m, n in itertools.product(range(5), repeat=2)
    )
    assert result.summary["eigenvalues"] == pytest.approx(exact[:8], rel=error, abs=1e-9)


@pytest.mark.parametrize("reaction", [0, 3, -5])
def test_a_reaction_and_a_density_shift_and_scale_the_spectrum(reaction):
    equation = {"diffusion": 2, "reaction": reaction, "density": 4}
    result = cutfem.eigen(posed(equation, cells=12, order=2), 5, equation=True)
    exact = (2 * np.array([0, 2, 2, 2, 6]) + reaction) / 4
    assert result.summary["eigenvalues"] == pytest.approx(exact, abs=5e-3)


def test_a_density_that_varies():
    """A conformal map of the sphere onto itself keeps its spectrum."""
    equation = {"density": "0.75/(1 + z/2)^2"}
    result = cutfem.eigen(posed(equation, cells=16, order=2), 5, equation=True)
    assert result.summary["eigenvalues"] == pytest.approx([0, 2, 2, 2, 6], abs=5e-3)


@pytest.mark.parametrize(
    ("equation", "cause"),
    [
        ({"diffusion": [[1, 0, 0], [0, 1, 0]]}, "3"),
        ({"diffusion": [[1, 2, 0], [0, 1, 0], [0, 0, 1]]}, "symmetric"),
        ({"diffusion": [[1, 0, 0], [0, -1, 0], [0, 0, 1]]}, "positive"),
        ({"diffusion": {"along": [0, 0, 1], "parallel": 2}}, "across"),
        ({"diffusion": {"along": [0, 0, 0], "parallel": 2, "across": 1}}, "along"),
        ({"density": "z"}, "positive"),
    ],
)
def test_refusals(cli, equation, cause):
    write(json.dumps(posed(equation, cells=8)))
    assert cause in cli.refusal("eigen", "p.yaml", "--equation")


@pytest.mark.parametrize("cells", [12, 48])
def test_measured_fibres_with_arbitrary_signs_are_reported(cells):
    vertices, triangles = sphere(1000)
    vectors = np.cross([0, 0, 1], vertices)
    signs = np.random.default_rng(0).choice([-1, 1], (len(vertices), 1))

    def run(diffusion, **fields):
        problem = {"surface": as_surface(vertices, triangles), "grid": {"cells": cells}}
        problem |= {"fields": fields, "equation": {"diffusion": diffusion}}
        return cutfem.eigen(problem, 2, equation=True).summary

    fibres = {"along": ["a", "b", 0], "parallel": 10, "across": 1}
    aligned, flipped = (run(fibres, a=v[:, 0], b=v[:, 1]) for v in (vectors, signs * vectors))
    assert not any("arbitrary signs" in each for each in aligned["warnings"])
    assert any("arbitrary signs" in each for each in flipped["warnings"])

    a, b, _ = (signs * vectors / np.linalg.norm(vectors, axis=1, keepdims=True)).T
    rows = [["1 + 9*aa", "9*ab", 0], ["9*ab", "1 + 9*bb", 0], [0, 0, 1]]
    as_advised = run(rows, aa=a * a, ab=a * b, bb=b * b)
    assert as_advised["eigenvalues"][1] == pytest.approx(aligned["eigenvalues"][1], rel=0.03)
