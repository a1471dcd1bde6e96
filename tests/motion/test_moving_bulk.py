"""A bulk inside or outside a surface whose motion is given."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import cutfem_cli as cutfem
from moving import BALL, history, moving, rates, total_drift

pytestmark = pytest.mark.filterwarnings("ignore::cutfem_cli.CutfemWarning")
EXCHANGE = {
    "bound": {"initial": 1, "rate": "free - bound"},
    "free": {"region": "inside", "initial": 2, "flux": "bound - free"},
}
WAVE = "2 + cos(x + t)*sin(y + 0.3)*exp(-t)"


def test_a_cell_that_grows_dilutes_its_cytosol():
    species = {"region": "inside", "diffusion": 100, "initial": 1}
    found = history(moving(f"{BALL} - (1 + t/2)^2", species, 24, step=0.05))
    assert [found["min"][-1], found["max"][-1]] == pytest.approx([1.5**-3] * 2, rel=0.005)


@pytest.mark.parametrize(
    ("shape", "keys"),
    [
        ("(x - 0.3*t)^2 + y^2 - (1 + t/3)^2", {"region": "inside"}),
        ("(x - 0.3*t)^2 + y^2 - (1 - t/3)^2", {"region": "outside", "diffusion": 0.1}),
        ("(x - 0.3*t)^2 + y^2 - (1 + t/3)^2", {"region": "inside", "value": "exact"}),
        ("(x - 0.3*t)^2 + y^2 - 1", {"region": "inside", "capacity": "2 + x", "velocity": [1, 0]}),
        ("(x - 0.3*t)^2 + y^2 - 1", {"region": "inside", "diffusion": "1/c", "rate": "-c^2"}),
    ],
)
def test_an_exact_solution_converges_at_rate_two(shape, keys):
    errors = [
        history(moving(shape, keys | {"exact": WAVE}, n, [-1.8, 1.8], step=2 / n))["l2_error"][-1]
        for n in (16, 32, 64)
    ]
    assert 1.75 < rates(errors).mean() < 2.5
    assert errors[-1] < 2.5e-3


def test_so_it_does_in_space_with_a_membrane():
    species = {
        "u": {"region": "inside", "exact": WAVE, "flux": "v - u"},
        "v": {"exact": "1 + x*z*t", "rate": "u - v"},
    }
    shape = "(x - 0.3*t)^2 + y^2 + z^2 - (1 + t/3)^2"
    runs = [cutfem.evolve(moving(shape, species, n, [-1.8, 1.8], step=2 / n)) for n in (14, 28)]
    for name in species:
        errors = [each.summary["species"][name]["l2_error"][-1] for each in runs]
        assert 1.7 < rates(errors)[0] < 2.7
        assert errors[-1] < 0.03


def test_a_shrinking_disc_against_finite_volumes():
    """In ξ = r/R, the amounts in rings only pass through their common rims."""
    rims = np.linspace(0, 1, 201)
    sizes, diffusion = np.diff(rims**2) / 2, 0.3

    def change(t, amounts):
        size = 1 - t / 2
        c = amounts / (sizes * size**2)
        inner = rims[1:-1]
        flux = -diffusion * inner * np.diff(c) * 200 + inner**2 * size * (c[1:] + c[:-1]) / 4
        return -np.diff(np.concatenate([[0], flux, [0]]))

    c = solve_ivp(change, (0, 1), sizes, "BDF", rtol=1e-8, atol=1e-12).y[:, -1] / (sizes / 4)
    species = {"region": "inside", "initial": 1, "diffusion": diffusion}
    result = cutfem.evolve(moving("hypot(x, y) - 1 + t/2", species, 64, step=0.02))
    found, _ = result.sample([[0, 0], [0.3, 0], [0, 0.45]])
    middles = (rims[1:] + rims[:-1]) / 4
    assert found["c"] == pytest.approx(np.interp([0, 0.3, 0.45], middles, c), rel=0.004)


@pytest.mark.parametrize(
    ("shape", "cells", "pieces"),
    [
        (f"{BALL} - (1 + t)^2", 14, 1),
        ("(x - 20*t)^2 + y^2 - 1", 140, 1),
        ("1 - 1/((x - 2*t)^2 + y^2 + 0.01) - 1/((x + 2*t)^2 + y^2 + 0.01)", 40, 2),
    ],
    ids=["grows", "travels ten diameters", "divides"],
)
def test_an_exchange_keeps_its_total(shape, cells, pieces):
    species = {name: keys | {"diffusion": 20} for name, keys in EXCHANGE.items()}
    found = cutfem.evolve(moving(shape, species, cells, step=0.02)).summary
    assert found["piece_counts"][-1] == pieces
    assert (
        abs(found["species"]["free"]["mass"][-1] / found["species"]["free"]["mass"][0] - 1) > 0.05
    )
    assert total_drift(found) < 1e-11


def test_a_piece_that_vanishes_takes_its_inside_along_and_nothing_of_the_outside():
    species = {
        "a": {"region": "inside", "initial": 2},
        "b": {"region": "outside", "initial": "5 + x"},
    }
    shape = "min(hypot(x - 1, y) - 0.7, hypot(x + 1, y) - 0.5 + t)"
    found = cutfem.evolve(moving(shape, species, 32, [-2, 2], end=0.6, tolerance=1e-3)).summary
    inside, outside = (found["species"][name]["mass"] for name in "ab")
    assert inside[-1] == pytest.approx(2 * np.pi * 0.49, rel=0.005)
    assert np.ptp(outside) < 1e-11 * outside[0]
    assert any(f"with the mass {inside[0] - inside[-1]:.4g} of a." in k for k in found["warnings"])


@pytest.mark.parametrize("diffusion", [0.03, 1e-6])
def test_a_cell_takes_its_contents_along_even_with_a_long_step(diffusion):
    species = {"region": "inside", "initial": "2 + x", "diffusion": diffusion}
    result = cutfem.evolve(moving("hypot(x - t, y) - 1", species, 48, None, [1, 0], step=0.04))
    assert result.sample([[1.25, 0]])[0]["c"] == pytest.approx([2.25], abs=0.01)
    assert 0.95 < result.values().min() < result.values().max() < 3.05


def test_so_an_even_species_stays_even():
    species = {"region": "inside", "initial": 1, "diffusion": 0.001}
    found = history(moving("(x - t)^2 + y^2 - 1", species, 30, None, [1, 0], end=0.5, step=0.01))
    assert [min(found["min"]), max(found["max"])] == pytest.approx([1, 1], abs=0.01)


def test_a_flux_lets_the_surface_pass_through_a_species():
    species = {"region": "inside", "initial": 1, "flux": "c/2"}
    found = history(moving("hypot(x, y) - 1 - t/2", species, 32, step=0.05))
    assert [found["min"][-1], found["max"][-1]] == pytest.approx([1, 1], rel=0.002)


@pytest.mark.parametrize(("diffusion", "is_resolved"), [(0.2, True), (0.005, False)])
def test_a_swept_layer_that_is_thinner_than_a_cell_is_named(diffusion, is_resolved):
    species = {"region": "inside", "initial": 1, "diffusion": diffusion}
    found = cutfem.evolve(moving("hypot(x, y) - 1 + t/2", species, 32, end=0.4)).summary
    assert found["resolved"] is is_resolved
    assert is_resolved or "into a layer at" in found["warnings"][0]


def test_a_species_that_cannot_get_away_is_refused():
    species = {"region": "inside", "initial": 1, "diffusion": 0}
    with pytest.raises(cutfem.InputError, match="layer of no width"):
        cutfem.evolve(moving(f"{BALL} - 1 - t", species))
