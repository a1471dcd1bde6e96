"""Conditions on the edge of an open surface."""

import re

import numpy as np
import pytest

import cutfem_cli as cutfem
from helpers import SPHERE, rate, write
from shapes import as_surface, sheet

PI = np.pi
CAP = {"level_set": SPHERE, "where": "z > 0.3 + 0.2*x"}
TUBE = {"level_set": "x^2 + y^2 - 0.09", "where": ["z > 0", "z < 1"]}
HELD = [{"value": 0}]
KINDS = {
    "unmatched": [],
    "value": [{"value": "exact"}],
    "flux": [{"flux": "exact"}],
    "transfer": [{"flux": "exact", "transfer": "2 + x"}],
    "mixed": [
        {"where": "x > 0", "value": "exact"},
        {"where": "y > 0", "flux": "exact", "transfer": 3},
    ],
}


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(("order", "cells", "cap"), [(1, 32, 2.5e-3), (2, 24, 3e-5)])
@pytest.mark.parametrize(
    "more", [{"reaction": 1}, {"diffusion": "2 + x", "reaction": 1, "velocity": [3, 1, 0]}]
)
def test_rates(kind, order, cells, cap, more):
    config = {
        "surface": CAP,
        "equation": {"exact": "sin(2*x)*exp(y) + z^2"} | more,
        "boundary": KINDS[kind],
        "method": {"order": order},
    }
    coarse, fine = (
        cutfem.solve(config | {"grid": {"cells": n}}).summary for n in (cells, 2 * cells)
    )
    assert order + 0.85 < rate(coarse, fine) < order + 1.45
    assert order - 0.1 < rate(coarse, fine, "h1_error") < order + 0.25
    assert fine["l2_error"] < cap


def test_a_study_shares_its_edge_among_methods_and_needs_no_reaction():
    config = {"surface": CAP, "equation": {"exact": "x*y + z"}, "grid": {"cells": 16}}
    stabilizations = ["full_gradient", "normal_gradient", "face"]
    for boundary in [], KINDS["value"]:
        found = cutfem.convergence(config | {"boundary": boundary}, 2, stabilization=stabilizations)
        for table in found.summary["tables"]:
            assert 1.8 < table["rows"][-1]["l2_eoc"] < 2.4
            assert table["rows"][-1]["l2_error"] < 1e-3


@pytest.mark.parametrize(("order", "cells", "tolerance"), [(1, 64, 4e-3), (2, 24, 3e-4)])
@pytest.mark.parametrize(
    ("level_set", "where", "boundary", "values"),
    [
        (SPHERE, "z > 0", [], [0, 2, 2, 6, 6, 6]),
        (SPHERE, "z > 0", HELD, [2, 6, 6, 12]),
        (SPHERE, "z > 0.5", [], [0, 3.622974, 3.622974, 10.32933, 10.32933, 13.408133]),
        (SPHERE, "z > 0.5", HELD, [4.936042, 13.408133, 13.408133, 25.173291]),
        ("z", "x^2 + y^2 < 1", [], [0, 3.389958, 3.389958, 9.328363, 9.328363, 14.681971]),
        ("z", "x^2 + y^2 < 1", HELD, [5.783186, 14.681971, 14.681971]),
        ("z", "x^2 + y^2 < 1", [{"transfer": 1}], [1.255784**2]),  # κ·J₁(κ) = J₀(κ)
    ],
)
def test_eigenvalues(level_set, where, boundary, values, order, cells, tolerance):
    config = {"surface": {"level_set": level_set, "where": where}, "boundary": boundary}
    config |= {"grid": {"cells": cells}, "method": {"order": order}}
    assert cutfem.eigen(config, len(values)).summary["eigenvalues"] == pytest.approx(
        values, rel=tolerance
    )


def test_only_a_free_piece_has_a_zero_eigenvalue():
    config = {"surface": {"level_set": SPHERE, "where": "abs(z) > 0.5"}, "grid": {"cells": 64}}
    found = cutfem.eigen(config | {"boundary": [{"where": "z > 0", "value": 5}]}, 4).summary
    assert found["eigenvalues"] == pytest.approx([0, 3.622974, 3.622974, 4.936042], rel=4e-3)


@pytest.mark.parametrize("boundary", [[], HELD])
@pytest.mark.parametrize(("order", "cells", "spread"), [(1, 12, 6), (2, 6, 25)])
@pytest.mark.parametrize(
    ("level_set", "margin"),
    [(SPHERE, "z"), (SPHERE, "x - y"), (SPHERE, "x + y + z"), ("z", "1 - abs(x) - abs(y)")],
)
def test_the_matrix_stays_definite_and_conditioned_as_the_edge_moves(
    level_set, margin, order, cells, spread, boundary
):
    """At the offset 0 the edge runs through nodes and along faces of the grid."""
    kappas = []
    for offset in 0, 1e-12, -1e-12, 1e-6, -1e-6, 1e-2, -1e-2, 0.3, -0.5:
        config = {
            "surface": {"level_set": level_set, "where": f"{margin} > {offset * 3 / cells}"},
            "grid": {"box": [-1.5, 1.5], "cells": cells},
            "equation": {"reaction": 1},
            "boundary": boundary,
            "method": {"order": order},
        }
        values = np.linalg.eigvalsh(cutfem.matrices(config).system.toarray())
        assert values[0] > 0
        kappas.append(values[-1] / values[0])
    assert max(kappas) < spread * min(kappas)


def test_condition_grows_as_h_to_the_minus_two():
    config = {"surface": CAP, "boundary": HELD}
    (curve,) = cutfem.condition(config, "h", cells=[16, 32, 64], samples=4).summary["curves"]
    assert -2.3 < curve["exponent"] < -1.7


def along_tube(boundary, cells=48, **equation):
    config = {"surface": TUBE, "boundary": boundary, "grid": {"cells": cells}, "equation": equation}
    result = cutfem.solve(config)
    return result.points[:, 2], result.values()


def test_the_signs_of_flux_and_transfer_and_the_order_of_entries():
    """2·u′ + 3·u = 10 at the top, and u = 0 at the foot, give u = 2z."""
    z, u = along_tube([{"where": "z > 0.5", "flux": 10, "transfer": 3}, {"value": 0}], diffusion=2)
    np.testing.assert_allclose(u, 2 * z, atol=3e-3)


def test_fluxes_alone_must_balance():
    z, u = along_tube([{"loop": 0, "flux": -1}, {"loop": 1, "flux": 1}])
    np.testing.assert_allclose(u, z - 0.5, atol=3e-3)
    with pytest.warns(match="must balance the flux"):
        along_tube([{"flux": 1}])


@pytest.mark.parametrize("diffusion", [0.1, 1e-6])
def test_what_flows_in_has_its_value_and_flows_out_freely(diffusion):
    inlet = [{"where": "z <= 0", "value": 1}]
    z, u = along_tube(inlet, 64, diffusion=diffusion, reaction=1, velocity=[0, 0, 2])
    slow, fast = np.sort(np.roots([diffusion, -2, -1]))
    layer = -slow / fast * np.exp(slow + fast * (z - 1))  # which makes u′(1) = 0
    np.testing.assert_allclose(u, np.exp(slow * z) + layer, atol=3e-3)


def test_nothing_flows_in_through_an_unmatched_edge():
    z, u = along_tube([], 64, diffusion=0.01, source=1, velocity=[0, 0, 1])
    np.testing.assert_allclose(u[z < 0.9], z[z < 0.9] + 0.01, atol=3e-3)


def evolved(surface, species, boundary=(), end=0.5, cells=32, **equation):
    config = {"surface": surface, "boundary": list(boundary), "grid": {"cells": cells}}
    return cutfem.evolve(
        config | {"equation": {"species": species} | equation, "time": {"end": end}}
    )


def test_each_species_has_its_own_conditions():
    species = {name: {"initial": 1} for name in "abc"}
    boundary = [{"species": "a", "value": 0}, {"species": ["a", "b"], "flux": "2*t"}]
    found = evolved(TUBE, species, boundary).summary
    masses = {name: history["mass"][-1] for name, history in found["species"].items()}
    assert masses["a"] == pytest.approx(found["area"] * 8 / PI**2 * np.exp(-(PI**2) / 2), rel=0.02)
    assert masses["b"] == pytest.approx(found["area"] + 0.25 * found["boundary_length"], rel=1e-9)
    assert masses["c"] == pytest.approx(found["area"], rel=1e-12)


@pytest.mark.parametrize("kind", ["unmatched", "mixed"])
@pytest.mark.parametrize(("order", "cells", "cap"), [(1, 12, 2e-3), (2, 6, 5e-4)])
def test_rates_in_time(kind, order, cells, cap):
    species = {"u": {"exact": "cos(3*t)*x*z + t*y", "rate": "-u^3"}}
    config = {
        "surface": CAP,
        "boundary": KINDS[kind],
        "grid": {"cells": cells},
        "time": {"end": 0.5},
    }
    config |= {"equation": {"species": species}, "method": {"order": order}}
    last = cutfem.convergence(config, 2).summary["tables"][0]["rows"][-1]
    assert order + 0.75 < last["l2_eoc"] < order + 1.9
    assert last["l2_error"] < cap


def test_a_flow_along_the_edge_keeps_the_mass_and_one_across_it_empties_the_tube():
    blob = {"u": {"diffusion": 1e-3, "initial": "exp(-30*((x - 0.3)^2 + (z - 0.5)^2))"}}
    disk = {"level_set": "z - 0.5", "where": "x^2 + y^2 < 0.25"}
    mass = evolved(disk, blob, velocity=["-y", "x", 0]).summary["species"]["u"]["mass"]
    np.testing.assert_allclose(mass, mass[0], rtol=1e-12)
    mass = evolved(TUBE, blob, end=1.2, velocity=[0, 0, 1]).summary["species"]["u"]["mass"]
    assert abs(mass[-1]) < 1e-3 * mass[0]


@pytest.mark.parametrize(
    ("boundary", "pattern"),
    [
        ("[{where: z > 2, value: 0}]", r"line 3: boundary.*matches no edge"),
        ("[{where: z < 0, value: 0}]", "matches no edge.*use <= or >="),
        ("[{loop: 2, value: 0}]", "no loop 2: the edge has 2 loops"),
        ("[{value: 0}, {loop: 1, flux: 1}]", "earlier entries take all"),
        ("[{value: 0, flux: 1}]", "flux.*value"),
        ("[{loop: 0}]", "'value' is missing"),
        ("[{transfer: -1}]", "must not be negative"),
        ("[{value: exact}]", "has no 'exact'"),
        ("[{value: 1/(z - z)}]", "finite|zero"),
        ("[{species: a, value: 0}]", "has no species"),
        ("[{flux: 0}]\nequation: {velocity: [0, 0, 1]}", "not unique"),
    ],
)
def test_bad_entries_are_refused(cli, boundary, pattern):
    config = write(f"surface: {TUBE}\ngrid: {{cells: 12}}\nboundary: {boundary}")
    assert re.search(pattern, cli.refusal("solve", config))


def test_a_closed_surface_takes_no_entry(cli):
    config = write(f"surface: {{level_set: {SPHERE}}}\nboundary: [{{value: 0}}]")
    for command in "solve", "eigen", "convergence", "condition":
        assert "the surface is closed" in cli.refusal(command, config)


@pytest.mark.parametrize("width", [1e-2, 1e-4])
def test_the_end_of_a_long_channel_lets_the_flow_out(width):
    channel = as_surface(*sheet(lambda s, t: (s, width * t, 0), 10, 2))
    found = cutfem.solve(
        {
            "surface": channel,
            "grid": {"cells": 32},
            "equation": {"diffusion": 0.1, "velocity": [1, 0, 0]},
            "boundary": [{"where": "x <= 0", "value": 1}],
        }
    )
    np.testing.assert_allclose(found.values(), 1, atol=1e-4)


def test_the_sides_of_a_strip_far_narrower_than_a_cell_are_told_apart():
    strip = as_surface(*sheet(lambda s, t: (s, 5e-4 * t, 0), 10, 2))
    boundary = [{"where": "y <= 0", "transfer": 1}]
    found = cutfem.eigen({"surface": strip, "grid": {"cells": 16}, "boundary": boundary}, 1)
    assert found.summary["eigenvalues"][0] == pytest.approx(1 / 5e-4, rel=0.01)


@pytest.mark.parametrize("margin", [1e-10, 1e-6, 1e-3, 0.01])
@pytest.mark.parametrize("on_mesh", [False, True])
def test_a_side_is_chosen_with_a_small_margin(margin, on_mesh):
    surface = {"level_set": "z", "where": ["abs(x - 1) < 1", "abs(y) < 0.5"]}
    if on_mesh:
        surface = as_surface(*sheet(lambda s, t: (2 * s, t, 0), 3, 2))
    ends = [{"where": f"x < {margin}", "value": 0}, {"where": f"x > 2 - {margin}", "value": 2}]
    result = cutfem.solve({"surface": surface, "grid": {"cells": 10}, "boundary": ends})
    assert np.abs(result.values() - result.points[:, 0]).max() < 0.02
