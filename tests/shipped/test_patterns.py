"""The shipped examples that make patterns."""

import math
from pathlib import Path

import numpy as np
import pytest
import tifffile
from scipy.integrate import trapezoid
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from cutfem_cli import CutfemWarning, evolve, read_result
from helpers import CONFIGS


def run(cli, name):
    cli("example", name)
    found = cli.json("evolve", f"{name}.yaml", "--plot", "p.png")
    assert found["warnings"] == []
    assert Path("p.png").stat().st_size > 50_000
    return read_result(found["output"])


def patches(result, inside, frame=-1):
    """How many connected sets these vertices make."""
    _, triangles = result.surface(frame)
    triangles = triangles[inside[triangles].all(axis=1)]
    sides = triangles.ravel(), np.roll(triangles, 1, axis=1).ravel()
    graph = coo_array((np.ones(triangles.size), sides), shape=(len(inside),) * 2)
    return len(np.unique(connected_components(graph, directed=False)[1][triangles]))


def test_the_domains_of_the_vesicle_coarsen(cli):
    result = run(cli, "vesicle")
    early, late = (patches(result, result.values("c", frame) > 0) for frame in (4, -1))
    assert 1 < late < early / 1.5
    c = result.summary["species"]["c"]
    assert (c["min"][-1], c["max"][-1]) == pytest.approx((-1, 1), abs=0.06)
    assert np.ptp(c["mass"]) < 1e-10


def test_cells_gather_in_spots(cli):
    result = run(cli, "chemotaxis")
    cells = result.values("cells")
    assert 10 < patches(result, cells > 1.5) < 60
    assert 0 < cells.min() < 0.3 < 2 < cells.max() < 4


def test_the_wave_is_faster_along_the_fibres(cli):
    """A front's speed goes with the root of the diffusion."""
    result = run(cli, "fibres")
    centre = np.array([0.6, -0.7, -0.6])
    normal = centre / [1, 1, 1.8**2]
    across = np.cross(normal, [0.7, 0.6, 0.7])
    axes = np.stack([np.cross(across, normal), across])
    axes /= np.linalg.norm(axes, axis=1, keepdims=True)
    early, late = (
        np.ptp(result.points[result.values("voltage", frame) > 0.5] @ axes.T, axis=0)
        for frame in (2, 4)
    )
    along, sideways = late - early
    assert along / sideways == pytest.approx(math.sqrt(0.009 / 0.0015), rel=0.25)


def test_the_cell_polarizes_and_its_front_is_pinned(cli):
    result = run(cli, "polarization")
    active, x = result.values("active"), result.points[:, 0]
    assert active[x > 1].min() > 1 > 0.25 > active[x < -1].max()
    assert np.abs(active - result.values("active", -2)).max() < 0.05
    masses = [each["mass"] for each in result.summary["species"].values()]
    assert np.ptp(np.sum(masses, axis=0)) < 1e-9


def test_receptors_fill_on_the_side_of_the_release(cli):
    result = run(cli, "receptors")
    bound, x = result.values("bound"), result.points[:, 0]
    assert bound[x > 0.9].min() > 0.7 > 0.1 > bound[x < -0.9].max()
    assert bound + result.values("free") == pytest.approx(1, abs=1e-5)


def test_the_signal_gathers_in_the_nucleus(cli):
    result = run(cli, "nuclear_import")
    labels = tifffile.imread("nuclear_import.tif")
    volumes = [each["volume"] for each in result.summary["regions"].values()]
    assert volumes == pytest.approx(0.08 * np.bincount(labels.ravel())[1:], rel=0.03)
    total = sum(np.array(each["mass"]) for each in result.summary["species"].values())
    assert total / total[-1] == pytest.approx(np.expm1(-result.times / 10) / math.expm1(-4), 2e-3)
    means = result.summary["observed"]
    assert 5 < means["in_nucleus"][-1] / means["in_cytosol"][-1] < 6


def test_a_calcium_wave_runs_along_the_dendrite(cli):
    summary = run(cli, "calcium").summary
    far_end = summary["observed"]["far_end"]
    assert far_end[10] < 0.05 and far_end[-1] > 1.5  # diffusion alone would take 10 s
    total = np.add(*(summary["species"][name]["mass"] for name in ("calcium", "stored")))
    assert np.ptp(total) < 1e-9 * total[0]


def test_the_example_of_smart_has_its_published_area():
    """That is of SMART 2.3.0, with implicit Euler and 2.7% fewer receptors."""
    with pytest.warns(CutfemWarning):
        result = evolve(CONFIGS / "smart5.yaml")
    area = trapezoid(result.summary["observed"]["mean_A"], result.times)
    assert area == pytest.approx(4.579168566, rel=0.02)
    total = np.add(*(result.summary["species"][name]["mass"] for name in ("A", "AER")))
    assert np.ptp(total) < 1e-9 * total[0]


def test_spots_multiply_as_the_shape_grows(cli):
    result = run(cli, "growth")
    early, late = (patches(result, result.values("a", frame) > 2, frame) for frame in (6, -1))
    areas = result.summary["areas"]
    assert late > 2 * early > 12
    assert late / early == pytest.approx(areas[-1] / areas[6], rel=0.35)


def test_the_tumour_grows_where_its_spots_are(cli):
    result = run(cli, "tumour")
    radii, activator = np.linalg.norm(result.points, axis=1), result.values("a")
    assert radii[activator > 1.8].mean() > 1.2 > 1 > radii[activator < 0.25].mean()
    assert 4 <= patches(result, radii > 1.2) <= 14


def test_the_cell_polarizes_and_crawls_at_a_steady_pace(cli):
    found = run(cli, "crawling").summary
    paces = np.diff(found["observed"]["position"])[10:]
    assert paces == pytest.approx(paces.mean(), rel=0.1)
    assert found["observed"]["position"][-1] > 1.5
    assert np.ptp(found["volumes"]) < 1e-3 * found["volumes"][0]
    total = np.add(*(each["mass"] for each in found["species"].values()))
    assert np.ptp(total) < 1e-10 * total[0]


def test_the_drops_merge_and_share_their_surfactant(cli):
    result = run(cli, "drops")
    assert result.summary["piece_counts"][:: len(result.times) - 1] == [2, 1]
    surfactant = result.summary["species"]["surfactant"]
    assert surfactant["mass"] == pytest.approx([19.6174] * len(result.times), rel=0.006)
    assert np.ptp(surfactant["mass"]) < 1e-10
    assert surfactant["min"][0] == 0 < 0.01 < surfactant["min"][-1]


def test_the_paced_wave_goes_round_the_scar(cli):
    cli("example", "paced")
    found = cli.json("evolve", "paced.yaml", "--set", "time.end=50")
    assert found["warnings"] == []
    places = [[0.3, -0.4, -1.3], [0.55, -0.8, -0.3], [0.55, -0.8, 0.3], [-0.8, -0.55, 0.3]]
    start, in_it, behind, beside = read_result(found["output"]).sample(places)[0]["activation"]
    assert start == 0 and np.isnan(in_it) and behind > beside > 5
    at_the_rim = np.array(found["observed"]["at_the_rim"]) > 0.5
    assert np.count_nonzero(at_the_rim[1:] & ~at_the_rim[:-1]) == 2


def test_frap_on_a_mesh_gives_what_its_data_were_made_with(cli):
    cli("example", "frap")
    found = cli.json("fit", "frap.yaml")
    assert found["warnings"] == []
    for name, truth in {"D": 0.25, "mobile": 0.8}.items():
        low, high = found["parameters"][name]["interval"]
        assert 0.9 * truth < low < truth < high < 1.12 * truth
