"""With no grid given, `solve` and `eigen` reach `grid.accuracy`, and estimate their error well."""

import re

import numpy as np
import pytest

import cutfem_cli as cutfem
from cutfem_cli.studies import accuracy
from helpers import SPHERE, TORUS, TORUS_EIGENVALUES, write
from shapes import as_surface, hairpin

L_SHAPE = {"level_set": "z", "where": ["max(abs(x), abs(y)) < 1", "max(-x, y) > 0"]}
CORNER = "(x^2 + y^2)^(1/3)*sin(2/3*atan2(-x - y, y - x) + pi/2)"


def check(found, error, asked):
    assert found["estimated_error"] <= asked
    assert found["estimated_error"] / 4 <= error <= 1.5 * found["estimated_error"]
    assert not any("cells" in warning for warning in found["warnings"])


def l2_norm(result):
    corners = result.triangles if len(result.triangles) else result.segments
    a, b, *c = result.points[corners.T]
    sizes = np.linalg.norm(np.cross(b - a, c[0] - a) / 2 if c else b - a, axis=1)
    return np.sqrt(sizes @ (result.values()[corners] ** 2).mean(axis=1))


@pytest.mark.parametrize(
    ("surface", "equation", "asked", "more"),
    [
        (SPHERE, {"exact": "x*y + z"}, 2e-4, {}),
        (SPHERE, {"exact": "sin(12*x)*cos(9*y)"}, 0.01, {}),
        (SPHERE, {"exact": "exp(-200*((x - 1)^2 + y^2 + z^2))"}, 0.01, {}),
        (SPHERE, {"exact": "x*z", "velocity": ["-20*y", "20*x", 0]}, 0.01, {}),
        (SPHERE, {"exact": "sin(3*x)"}, 0.01, {"method": {"order": 3}}),
        (TORUS, {"exact": "x*y", "reaction": 0}, 0.01, {}),
        ("x^4 + y^4 + z^4 - 1", {"exact": "x*y*z", "diffusion": "2 + x"}, 2e-3, {}),
        ("x^2/4 + y^2 - 1", {"exact": "sin(5*x)"}, 1e-5, {"grid": {"dimension": 2}}),
        (
            L_SHAPE,
            {"exact": CORNER, "reaction": 0, "source": 0},
            1e-3,
            {"boundary": [{"value": "exact"}]},
        ),
    ],
)
def test_solutions(surface, equation, asked, more):
    surface = {"level_set": surface} if isinstance(surface, str) else surface
    config = {"surface": surface, "equation": {"reaction": 1} | equation} | more
    result = cutfem.solve(cutfem.load_problem(config, {"grid.accuracy": asked}))
    check(result.summary, result.summary["l2_error"] / l2_norm(result), asked)


@pytest.mark.filterwarnings("ignore:.*is open, with")
@pytest.mark.parametrize(
    ("surface", "values", "asked", "more"),
    [
        (
            {"level_set": SPHERE},
            [n * (n + 1) for n in range(8) for _ in range(2 * n + 1)],
            0.01,
            {},
        ),
        ({"level_set": TORUS}, TORUS_EIGENVALUES, 2e-3, {}),
        ({"level_set": TORUS}, TORUS_EIGENVALUES, 1e-4, {"method": {"order": 2}}),
        ({"level_set": "z", "where": "x^2 + y^2 < 1"}, [0, 3.389958, 3.389958, 9.328363], 0.01, {}),
        (L_SHAPE, [9.6397238, 15.197252, 19.739209], 0.01, {"boundary": [{"value": 0}]}),
        (
            as_surface(*hairpin()),
            (np.pi * np.arange(4) / 2.004) ** 2,
            0.01,
            {"method": {"order": 1}},
        ),
    ],
)
def test_eigenvalues(surface, values, asked, more):
    config = {"surface": surface, "grid": {"accuracy": asked}} | more
    found = cutfem.eigen(config, len(values)).summary
    check(
        found,
        max(abs(a / b - 1) for a, b in zip(found["eigenvalues"], values, strict=True) if b),
        asked,
    )


def test_the_estimate_is_printed_and_the_chosen_grid_is_kept(cli):
    config = write(
        f"surface: {{level_set: {SPHERE}}}\nequation: {{source: sin(8*x)}}\n"
        "grid: {accuracy: 0.003}"
    )
    assert re.search(r"Accuracy estimated error 0\.\d+% of", cli("solve", config).stdout)
    result = cutfem.read_result("p.h5")
    assert result.summary["cells"] & (result.summary["cells"] - 1)  # not by doubling
    again = cutfem.solve(result.config)
    assert again.summary["estimated_error"] is None
    assert np.array_equal(again.coefficients(), result.coefficients())
    assert len(cutfem.matrices(config).load) == result.summary["dofs"]


def test_it_stops_and_says_what_it_reached(cli, monkeypatch):
    monkeypatch.setattr(accuracy, "_BUDGET", 2e7)
    config = write(
        f"surface: {{level_set: {SPHERE}}}\nequation: {{source: z}}\ngrid: {{accuracy: 1e-9}}"
    )
    found = cli.json("solve", config)
    assert 40_000 < found["dofs"] < 70_000
    assert re.search(
        r"the error is about 0\.0\d+% at \d+ cells.*asks for 1e-07%", found["warnings"][0]
    )


def test_a_solution_that_every_grid_holds_needs_no_refining():
    for source in 0, 3:
        found = cutfem.solve(
            {"surface": {"level_set": SPHERE}, "equation": {"reaction": 1, "source": source}}
        ).summary
        assert found["estimated_error"] < 1e-9
        assert found["cells"] == 64


def test_an_accuracy_that_cannot_apply_is_not_passed_over(cli):
    config = write(
        f"surface: {{level_set: {SPHERE}}}\nequation: {{exact: z}}\ngrid: {{accuracy: 0.1}}"
    )
    assert "is not used" in cli.json("convergence", config, "--levels", 0)["warnings"][0]
    assert "For 1%, write 0.01" in cli.refusal("solve", config, "--set", "grid.accuracy=1%")
    assert cli.json("solve", config, "--set", "grid.cells=9")["cells"] == 9
