"""`surface.where`: what it keeps, the box that follows it, and fields with gaps."""

import re

import numpy as np
import pytest

import cutfem_cli as cutfem
from helpers import SPHERE, write
from shapes import as_surface, cuboid, save, sheet, sphere

PI = np.pi
GYROID = "sin(x)*cos(y) + sin(y)*cos(z) + sin(z)*cos(x)"


def described(surface, cells=48, **sections):
    config = {
        "surface": surface,
        "grid": {"cells": cells},
        "equation": {"reaction": 1, "source": 1},
    }
    return cutfem.solve(config | sections).summary


@pytest.mark.parametrize(
    ("level_set", "where", "area", "lengths"),
    [
        ("z", "x^2 + y^2 < 1", PI, [2 * PI]),
        ("x - y", "x^2 + y^2 + z^2 < 1e-6", 1e-6 * PI, [2e-3 * PI]),
        ("z", "(x - 1000)^2 + y^2 <= 1", PI, [2 * PI]),
        ("z", ["x > 0", "y > 0", "x + y < 1"], 0.5, [2 + 2**0.5]),
        ("z", "max(abs(x), abs(y)) < 1", 4, [8]),
        ("z", "(x^2 + y^2 > 1)*(x^2 + y^2 < 4)", 3 * PI, [4 * PI, 2 * PI]),
        ("z", ["x > 0", "x < 100", "y > 0", "y < 0.1"], 10, [200.2]),
        ("x^2 + y^2 - 1", "abs(z) < 1", 4 * PI, [2 * PI, 2 * PI]),
        (SPHERE, "z >= 0", 2 * PI, [2 * PI]),
        (SPHERE, "z > 0.999", 0.002 * PI, [2 * PI * (1 - 0.999**2) ** 0.5]),
        (SPHERE, "z > -2", 4 * PI, []),
    ],
)
def test_the_box_follows_what_is_kept(level_set, where, area, lengths):
    found = described({"level_set": level_set, "where": where})
    assert found["area"] == pytest.approx(area, rel=2e-3)
    assert [loop["length"] for loop in found["edge_loops"]] == pytest.approx(lengths, rel=2e-3)
    assert found["boundary_length"] == pytest.approx(sum(lengths), rel=2e-3)
    assert not any("cells" in warning for warning in found["warnings"])


def test_a_cell_of_the_gyroid_has_its_known_area():
    """The formula is close to the minimal gyroid, which has 3.09 times its period squared."""
    found = described({"level_set": GYROID, "where": [f"abs({a} - 0.3) < pi" for a in "xyz"]}, 64)
    assert found["area"] / (2 * PI) ** 2 == pytest.approx(3.092, rel=2e-3)


def test_a_coarse_mesh_is_cut_along_a_curved_line():
    vertices, faces = cuboid()
    config = {"file": save("m.obj", vertices, faces), "where": ["z > 0.5", "x^2 + y^2 < 0.25"]}
    found = described(config, 16)
    assert (found["area"], found["boundary_length"]) == pytest.approx((PI / 4, PI), rel=2e-4)


def test_an_image_is_trimmed_too():
    image = np.linalg.norm(np.indices((30, 30, 30)) - 14.3, axis=0) - 11
    for reading in "facets", "solid":
        found = described({"image": image, "level": 0, "as": reading, "where": "z > 14.3"})
        assert found["area"] == pytest.approx(2 * PI * 11**2, rel=5e-3)


@pytest.mark.parametrize("order", [1, 2])
def test_parts_of_a_level_set_that_nearly_touch_stay_apart(order):
    surface = {"level_set": "z", "where": ["abs(x - 0.01) > 1e-4", "abs(x) < 1", "abs(y) < 1"]}
    found = cutfem.eigen({"surface": surface, "grid": {"cells": 32}, "method": {"order": order}}, 3)
    assert found.summary["eigenvalues"] == pytest.approx([0, 0, PI**2 / 4], rel=0.01)


def test_the_largest_piece_is_chosen_after_trimming():
    found = described({"level_set": SPHERE, "where": "abs(z - 0.2) > 0.3", "keep": "largest"})
    assert (found["components"], found["area"]) == (1, pytest.approx(1.8 * PI, rel=2e-3))


@pytest.mark.parametrize("gap", ["nan", "NaN", "NA", "#N/A", "-inf"])
def test_a_field_may_have_gaps_where_it_is_trimmed_away(cli, gap):
    vertices, triangles = sphere()
    save("m.ply", vertices, triangles)
    write("\n".join(gap if z < -0.5 else "2.5" for z in vertices[:, 2]), "g.txt")
    config = write("surface: {file: m.ply}\nfields: {g: g.txt}\nequation: {reaction: 1, source: g}")
    advice = re.search("'where: (.*?)' will do", cli.refusal("solve", config))[1]
    for where in advice, "g > 0", "z > -0.4":
        found = cli.json(
            "solve", config, "--set", f"surface.where={where}", "--set", "grid.cells=16"
        )
        assert 2.7 * PI < found["area"] < 3 * PI
        np.testing.assert_allclose(cutfem.read_result("p.h5").values(), 2.5)


def test_a_mask_cuts_between_the_vertices_and_data_need_no_values_beyond_it():
    vertices, triangles = sphere(4000)
    kept = vertices[:, 2] > 0
    config = {
        "surface": as_surface(vertices, triangles, where="mask > 0.5"),
        "fields": {"mask": kept.astype(float), "data": np.where(kept, 7, np.nan)},
        "grid": {"cells": 24},
    }
    result = cutfem.solve(config | {"equation": {"reaction": 1, "source": "data"}})
    assert result.summary["area"] == pytest.approx(2 * PI, rel=3e-3)
    np.testing.assert_allclose(result.values(), 7)
    species = {"u": {"initial": "data", "rate": "data - u"}}
    series = cutfem.evolve(config | {"equation": {"species": species}, "time": {"end": 1}})
    np.testing.assert_allclose(series.values(), 7)
    assert cutfem.eigen(config, 2).summary["eigenvalues"][1] == pytest.approx(2, rel=0.05)


@pytest.mark.parametrize(
    ("surface", "pattern"),
    [
        (f"{{level_set: {SPHERE}, where: z > 2}}", "no part of the surface .* where 'where' holds"),
        (f"{{level_set: {SPHERE}, where: z > 1}}", "no part of the surface"),
        (f"{{level_set: {SPHERE}, where: z}}", "'z' is no comparison"),
        (f"{{level_set: {SPHERE}, where: 1 > 0}}", "the same everywhere"),
        ("{file: m.obj, where: z == 1}", re.escape("as (a >= b)*(a <= b)")),
        ("{level_set: z, where: x > 0}", "goes on for ever along"),
        ("{file: m.obj, where: z > 2}", "'z > 2' leaves nothing"),
    ],
)
def test_bad_comparisons_are_refused(cli, surface, pattern):
    save("m.obj", *cuboid())
    assert re.search(pattern, cli.refusal("eigen", write(f"surface: {surface}")))


def test_a_box_may_not_trim_in_the_comparisons_place(cli):
    config = write("surface: {level_set: z - 0.1, where: x > 0}\ngrid: {box: [-1, 1], cells: 8}")
    assert "leaves the box through the sides +x" in cli.refusal("eigen", config)


def test_the_summary_and_info_list_the_loops(cli):
    config = write(f"surface: {{level_set: {SPHERE}, where: [z > -0.6, z < 0]}}")
    for done in cli("eigen", config, "-o", "r.h5"), cli("info", "r.h5"):
        assert re.search(r"loop 0: length 6.28\d*, centre \(0, 0, 0\)", done.stdout)
        assert re.search(r"loop 1: length 5.02\d*, centre \(0, 0, -0.6\)", done.stdout)


@pytest.mark.parametrize(
    ("where", "width"),
    [("m >= 7", 0.5), ("m > 3", 0.6), ("m < 7", 0.5), ("m <= 3", 0.4), ("m >= 3", 1)],
)
@pytest.mark.parametrize("kind", ["values", "image"])
def test_a_field_may_equal_the_threshold_on_a_whole_area(kind, where, width):
    if kind == "values":
        mesh = sheet(lambda s, t: (s, 0.6 * t, 0.8 * t), 10, 10)
        field = {"values": np.where(mesh[0][:, 0] < 0.55, 7, 3)}
    else:
        mesh = sheet(lambda s, t: (s, 0.6 * t, 0.8 * t), 1, 1)
        labels = np.where(np.indices((11, 11, 11))[0] <= 5, 7, 3)
        field = {"image": labels, "voxel_size": 0.1}
    summary = described(as_surface(*mesh, where=where), cells=12, fields={"m": field})
    assert summary["area"] == pytest.approx(width, rel=1e-6)
    assert summary["boundary_length"] == pytest.approx(2 + 2 * width, rel=1e-6)


def test_a_large_triangle_keeps_what_lies_before_a_gap():
    square = sheet(lambda s, t: (s, 0.6 * t, 0.8 * t), 1, 1)
    summary = described(as_surface(*square, where="sqrt(x - 0.3) > -1"), cells=12)
    assert summary["area"] == pytest.approx(0.7, rel=1e-6)


def test_smoothing_does_not_widen_the_gaps_of_an_image():
    square = as_surface(*sheet(lambda s, t: (s, 0.6 * t, 0.8 * t), 1, 1), where="f > 1.99")
    image = np.where(np.indices((11, 11, 11))[0] <= 6, 2.0, np.nan)
    field = {"image": image, "voxel_size": 0.1, "smoothing": 1}
    assert described(square, cells=12, fields={"f": field})["area"] == pytest.approx(0.6, rel=1e-4)


@pytest.mark.parametrize("kind", ["level set", "mesh"])
def test_a_strip_or_a_slit_far_narrower_than_a_cell_stays_whole(kind):
    whole = {"level_set": SPHERE} if kind == "level set" else as_surface(*sphere())
    strip = described(whole | {"where": "abs(z - 0.1) < 2e-4"}, cells=24)
    assert strip["area"] == pytest.approx(8e-4 * PI, rel=0.01)
    slit = described(whole | {"where": "abs(z - 0.1) > 2e-4"}, cells=24)
    for found in strip, slit:
        lengths = [loop["length"] for loop in found["edge_loops"]]
        assert lengths == pytest.approx([2 * PI * 0.99**0.5] * 2, rel=0.01)


def test_a_small_part_of_a_large_mesh_has_an_accurate_edge():
    plate = sheet(lambda s, t: (3000 * s, 3000 * t, 0), 1, 1)
    found = described(as_surface(*plate, where="(x - 939)^2 + (y - 1230)^2 < 1"), cells=12)
    assert found["area"] == pytest.approx(PI, rel=1e-4)
