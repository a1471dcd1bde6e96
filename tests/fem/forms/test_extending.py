"""What docs/development.md promises to those who add a stabilization or a term."""

import numpy as np
import pytest

import cutfem_cli as cutfem
from cutfem_cli.fem.assembly.assembler import Assembler
from cutfem_cli.fem.diagnostics import norms
from cutfem_cli.fem.forms.stabilization import STABILIZATIONS, Stabilization
from cutfem_cli.fem.forms.terms import (
    Coefficient,
    Term,
    derivative_along,
    gradient,
    normal_derivative,
    normal_jump,
    tangential_gradient,
    value,
)
from cutfem_cli.fem.spaces.measures import BAND, FACES, FACETS
from helpers import CONFIGS, operator_of, problem, settings

PURE = CONFIGS / "laplace_beltrami.yaml"


@pytest.fixture
def new_stabilization(monkeypatch):
    """Face jumps with the normal derivative on Γ_h itself. This is the one place that knows it."""
    entry = Stabilization(
        terms=(
            Term(1.0, normal_jump, normal_jump, over=FACES),
            Term(1.0, normal_derivative, normal_derivative, over=FACETS),
        ),
        h_power=0.0,
        tau=0.05,
        length_power=0,
    )
    monkeypatch.setitem(STABILIZATIONS, "face_and_surface", entry)
    return settings("method={stabilization: Face and surface, extension: closest_point}")


@pytest.mark.parametrize("solver", ["direct", "multigrid"])
def test_a_new_stabilization_in_solve(cli, new_stabilization, solver):
    found = cli.json("solve", PURE, *new_stabilization, "--set", f"solver.kind={solver}")
    assert (found["stabilization"], found["tau"]) == ("face_and_surface", 0.05)
    assert found["warnings"] == []
    assert found["l2_error"] < 0.02
    assert "face and surface stabilization, τ = 0.05" in cli("info", found["output"]).stdout


def test_a_new_stabilization_in_convergence(cli, new_stabilization):
    study = "convergence", PURE, "--levels", 2, "--set", "grid.cells=16", *new_stabilization
    new, _ = cli.json(*study, "--stabilization", "face_and_surface,face")["tables"]
    finest = new["rows"][2]
    assert finest["l2_eoc"] == pytest.approx(2, abs=0.15)
    assert finest["h1_eoc"] == pytest.approx(1, abs=0.1)
    assert finest["energy_eoc"] == pytest.approx(1, abs=0.1)
    assert finest["l2_error"] < 0.01


def test_a_new_stabilization_in_condition(cli, new_stabilization):
    found = cli.json(
        "condition",
        *new_stabilization,
        "--sweep",
        "h",
        "--cells",
        40,
        "--cells",
        80,
        "--samples",
        3,
    )
    assert found["curves"][0]["exponent"] == pytest.approx(-2, abs=0.15)
    assert all(max(series["kappa"]) < 2 * min(series["kappa"]) for series in found["series"])


@pytest.mark.parametrize("name", ["face_and_surface", "full_gradient", "face", "normal_gradient"])
def test_the_energy_norm_is_that_of_the_matrix(new_stabilization, name):
    """Against an `exact` of zero, the error is u_h itself."""
    setting = problem(
        equation={"reaction": 2, "source": "exp(x)*sin(3*z)", "exact": 0},
        method={"stabilization": name, "tau": 0.7, "extension": "closest_point"},
    )
    result = cutfem.solve(setting)
    u = result.coefficients()
    parts = cutfem.matrices(setting)
    assert u @ parts.stabilization @ u > 1e-4 * u @ parts.system @ u
    assert result.summary["energy_error"] ** 2 == pytest.approx(u @ parts.system @ u, rel=1e-10)


@pytest.mark.parametrize("order", [1, 2])
def test_terms_are_the_integrals_that_they_read_as(order):
    """On the unit sphere n = (x, y, z), and the coordinates are in the space."""
    space = operator_of(problem(cells=48 // order, method={"order": order})).space
    x, y, z = space.node_points()
    one = np.ones(space.size)

    def integral(term, trial, test):
        return test @ (Assembler(space).matrix([term]) @ trial)

    height = Coefficient(lambda points: points[2])
    rotation = derivative_along(lambda p: np.stack([-p[1], p[0], 0 * p[2]]))
    third = pytest.approx(4 * np.pi / 3, rel=0.01)
    assert integral(Term(height, value, value, over=FACETS), z, one) == third
    assert integral(Term(1.0, normal_derivative, value, over=FACETS), z, z) == third
    assert integral(Term(1.0, value, normal_derivative, over=FACETS), x, x) == third
    assert integral(Term(1.0, rotation, value, over=FACETS), y, x) == third
    assert integral(Term(0.5, tangential_gradient, tangential_gradient, over=FACETS), y, y) == third
    volume = integral(Term(1.0, value, value, over=BAND), one, one)
    assert volume == pytest.approx(space.mesh.volume, rel=0.05)
    assert integral(Term(1.0, gradient, gradient, over=BAND), x, x) == pytest.approx(volume, 1e-3)

    def jet_of_x(points):
        return np.stack([points[0], *np.outer([1, 0, 0], np.ones(points.shape[1]))])

    streamline = [Term(1.0, rotation, rotation, over=FACETS)]
    assert norms.energy_error(space, streamline, 0 * x, jet_of_x) ** 2 == third
    assert norms.energy_error(space, streamline, x, jet_of_x) < 1e-10


def test_terms_that_mean_nothing_are_refused():
    with pytest.raises(ValueError, match="over FACES"):
        Term(1.0, value, value, over=FACES)
    with pytest.raises(ValueError, match="same components"):
        Assembler(operator_of(problem()).space).matrix([Term(1.0, value, gradient, over=FACETS)])
