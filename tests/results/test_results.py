"""The result file, and what is made from it."""

import json
import os
import shutil
from pathlib import Path

import h5py
import meshio
import numpy as np
import pytest
import scipy.io
from PIL import Image

import cutfem_cli
from cutfem_cli import InputError, read_result
from cutfem_cli.results import surface_groups
from helpers import (
    CONFIGS,
    DATA,
    area_and_volume,
    euler_characteristic,
    read_with_vtk,
    solved,
    write,
)
from shapes import cuboid, save

EXAMPLE = CONFIGS / "example1.yaml"


@pytest.fixture
def found(cli):
    return cli.json("solve", EXAMPLE, "--set", "grid.cells=20")


def test_the_json_keys(found):
    keys = (
        "output dofs tetrahedra h tau area components iterations residual l2_error h1_error seconds"
    )
    assert set(keys.split()) <= set(found)
    assert list(found["seconds"]) == ["geometry", "assemble", "solve", "errors", "write"]
    assert (found["output"], found["dofs"], found["h"]) == (
        "example1.h5",
        1300,
        pytest.approx(3**0.5 * 0.154),
    )


@pytest.mark.parametrize("suffix", [".h5", ".vtkhdf", ".vtu"])
def test_vtk_reads_it(cli, found, suffix):
    if suffix != ".h5":
        cli("export", "example1.h5", f"example1{suffix}")
    points, triangles, fields, _ = read_with_vtk(f"example1{suffix}")
    assert euler_characteristic(points, triangles) == 2
    assert area_and_volume(points, triangles) == pytest.approx((found["area"], 4.12), rel=1e-2)
    assert area_and_volume(points, triangles)[0] == pytest.approx(found["area"], rel=1e-12)
    assert np.abs(fields["u"] - np.sin(np.pi / 2 * points).prod(axis=1)).max() < 0.03


def test_ply_and_csv(cli, found):
    result = read_result("example1.h5")
    cli("export", "example1.h5", "u.ply")
    cli("export", "example1.h5", "u.CSV")
    mesh, table = meshio.read("u.ply"), np.genfromtxt("u.CSV", delimiter=",", names=True)
    assert np.array_equal(mesh.points, result.points)
    assert np.array_equal(mesh.cells_dict["triangle"], result.triangles)
    assert np.array_equal(mesh.point_data["u"], result.values())
    assert np.array_equal(table["u"], result.values())
    assert table.dtype.names == ("x", "y", "z", "u")


def test_the_stored_mesh_is_as_documented(found):
    with h5py.File("example1.h5") as file:
        mesh = file["mesh"]
        nodes = mesh.attrs["origin"] + mesh.attrs["spacing"] * mesh["nodes"][()]
        np.testing.assert_allclose(mesh["level_set"], (nodes**2).sum(axis=1) - 1, atol=1e-14)
        assert mesh["tetrahedra"].shape == (found["tetrahedra"], 4)
        assert file["coefficients/u"].shape == (found["dofs"],)
        assert file.attrs["format_version"] == 1
        assert json.loads(file.attrs["versions"])["numpy"] == np.__version__


def test_the_stored_config_gives_the_same_result(cli):
    first = cli.json(
        "solve", write("surface: {level_set: x^2 + 2*y^2 + z^4 - 1}\nequation: {exact: z}")
    )
    again = cli.json("solve", write(cli("info", "p.h5", "--config").stdout, "again.yaml"))
    assert (again["l2_error"], again["tau"]) == (first["l2_error"], first["tau"])


def test_info(cli, found):
    assert "1,300 unknowns" in cli("info", "example1.h5").stdout
    assert cli.json("info", "example1.h5")["l2_error"] == found["l2_error"]


def test_matrix_market(cli):
    cli("solve", EXAMPLE, "--set", "grid.cells=12", "--matrices", "m")
    system, load = (scipy.io.mmread(f"m/{name}.mtx") for name in ("system", "load"))
    np.testing.assert_allclose(
        system @ read_result("example1.h5").coefficients(), load[:, 0], atol=1e-12
    )
    assert sorted(os.listdir("m")) == [
        f"{n}.mtx" for n in ("load", "mass", "nodes", "stabilization", "stiffness", "system")
    ]


def test_the_picture_shows_the_function_the_right_way_up(cli):
    cli("solve", EXAMPLE, "--set", "equation.exact=z", "--plot", "direct.png")
    cli("plot", "example1.h5")
    assert Path("direct.png").read_bytes() == Path("example1.png").read_bytes()
    image = np.asarray(Image.open("example1.png").convert("RGB"), float)
    rows, columns = image.shape[:2]
    top, bottom = image[rows // 5, 2 * columns // 5], image[9 * rows // 10, 2 * columns // 5]
    assert top[0] > 2 * top[2]
    assert bottom[2] > 1.3 * bottom[0]
    cli("plot", "example1.h5", "below.pdf", "--view", 0, -90)
    assert Path("below.pdf").read_bytes().startswith(b"%PDF")


def test_a_failed_write_keeps_the_previous_result(cli, found, monkeypatch):
    def full(*_):
        raise OSError(28, "full")

    before = Path("example1.h5").read_bytes()
    monkeypatch.setattr(surface_groups, "put", full)
    assert "No space left" in cli("solve", EXAMPLE, status=1).stderr
    assert os.listdir() == ["example1.h5"]
    assert Path("example1.h5").read_bytes() == before


def test_files_that_are_not_whole_results(cli, found):
    Path("cut.h5").write_bytes(Path("example1.h5").read_bytes()[:5000])
    for name in "newer.h5", "scrambled.h5":
        shutil.copy("example1.h5", name)
    with h5py.File("newer.h5", "r+") as newer, h5py.File("scrambled.h5", "r+") as scrambled:
        newer.attrs["format_version"] = 99
        scrambled["mesh/tetrahedra"][7] = 4_000_000
    assert "damaged" in cli.refusal("info", "cut.h5")
    assert "Upgrade" in cli.refusal("info", "newer.h5")
    assert "damaged" in cli.refusal("plot", "scrambled.h5")
    assert "not a cutfem result" in cli.refusal("info", EXAMPLE)
    assert "cutfem info" in cli.refusal("solve", "example1.h5")
    assert "'.vtu'" in cli.refusal("export", "example1.h5", "out.vtk")


@pytest.mark.parametrize("order", [1, 3])
def test_a_saved_result_reads_back(order):
    result = solved(cells=8, method={"order": order})
    result.save("r.h5")
    again = read_result("r.h5")
    assert (again.summary, again.config, again.names) == (result.summary, result.config, ("u",))
    assert np.array_equal(again.points, result.points)
    assert np.array_equal(again.values("u"), result.values())
    with pytest.raises(InputError, match="no field 'v'"):
        again.values("v")


@pytest.mark.parametrize("version", [1, 2])
@pytest.mark.parametrize("command", ["solve", "eigen", "evolve", "convergence", "condition"])
def test_every_format_version_opens_whole(cli, command, version):
    path = DATA / f"format{version}" / f"{command}.h5"
    result = read_result(path)
    assert result.command == command
    assert cutfem_cli.load_problem(result.config).grid.dimension == {1: 3, 2: 2}[version]
    assert f"format version {version}" in cli("info", path).stdout
    cli("plot", path)
    cli("export", path, "out.csv")
    with h5py.File(path) as file:
        for name in result.names:
            frames = range(1 if result.times is None else len(result.times))
            values = np.concatenate([result.values(name, frame) for frame in frames])
            np.testing.assert_allclose(values, file["VTKHDF/PointData"][name], atol=1e-12)


def test_a_batch_of_format_version_2_opens_whole(cli):
    path = DATA / "format2" / "batch.h5"
    assert [case["status"] for case in read_result(path).summary["cases"]] == [0, 2]
    assert "Case 1 failed" in cli("info", path).stdout
    cli("plot", path)
    cli("export", path, "out.csv")
    assert "lambda_3" in Path("out.csv").read_text()


@pytest.mark.parametrize("name", ["facets", "trimmed"])
def test_open_surfaces_of_format_version_2_open_whole(cli, name):
    path = DATA / "format2" / f"{name}.h5"
    stored = read_result(path)
    assert "loop 0" in cli("info", path).stdout
    cli("plot", path)
    with h5py.File(path) as file:
        points = file["VTKHDF/Points"][()]
        values = file["VTKHDF/PointData/u"][()]
    for result in stored, cutfem_cli.solve(stored.config):
        np.testing.assert_allclose(result.sample(points)[0]["u"], values, atol=1e-4)
    np.testing.assert_allclose(stored.values(), values, atol=1e-12)


@pytest.mark.parametrize("name", ["vertices", "triangles", "first", "elements"])
def test_damaged_triangles_are_found(cli, name):
    shutil.copyfile(DATA / "format2" / "facets.h5", "r.h5")
    with h5py.File("r.h5", "r+") as file:
        file["mesh/surface"][name][3] = 4_000_000
    assert "damaged" in cli.refusal("plot", "r.h5")


def test_a_series_of_format_version_1_on_a_mesh_goes_on_as_a_solid(cli):
    shutil.copyfile(DATA / "format1_series_on_a_mesh.h5", "old.h5")
    save("box.obj", *cuboid((-1, -0.7, -0.5), (1, 0.7, 0.5)))
    config = write(
        "surface: {file: box.obj}\ngrid: {cells: 8}\nmethod: {order: 2}\n"
        "equation: {species: {c: {initial: x}}}\ntime: {end: 0.1, step: 0.05}"
    )
    for end in 0.15, 0.2:
        cli("evolve", config, "-o", "old.h5", "--resume", "--set", f"time.end={end}")
    cli("evolve", config, "-o", "new.h5", "--set", "time.end=0.2", "--set", "surface.as=solid")
    np.testing.assert_allclose(
        read_result("old.h5").values(), read_result("new.h5").values(), atol=1e-9
    )
    cli("evolve", config, "-o", "facets.h5")
    assert "another problem" in cli.refusal(
        "evolve", config, "-o", "facets.h5", "--resume", "--set", "surface.as=solid"
    )


def test_the_arrays_of_format_version_2_give_the_stored_result():
    stored = read_result(DATA / "format2" / "arrays.h5")
    again = cutfem_cli.solve(cutfem_cli.load_problem(stored.config, {"surface.as": "solid"}))
    np.testing.assert_allclose(again.values(), stored.values(), atol=1e-9)


@pytest.mark.parametrize("version", [1, 2])
def test_a_series_of_every_format_version_resumes(cli, version):
    shutil.copy(DATA / f"format{version}" / "evolve.h5", "old.h5")
    first_frame = read_result("old.h5").values(frame=0)
    longer = write(cli("info", "old.h5", "--config").stdout), "--set", "time.end=0.2"
    resumed = cli("evolve", *longer, "-o", "old.h5", "--resume")
    assert "starts at t = 0" not in resumed.stderr
    cli("evolve", *longer, "-o", "new.h5")
    old, new = read_result("old.h5"), read_result("new.h5")
    assert old.times == pytest.approx([0, 0.05, 0.1, 0.15, 0.2])
    assert np.array_equal(old.values(frame=0), first_frame)
    np.testing.assert_allclose(old.values(), new.values(), atol=1e-9)


def test_the_public_api():
    assert all(getattr(cutfem_cli, name) for name in cutfem_cli.__all__)
    assert cutfem_cli.solve(EXAMPLE).summary["l2_error"] == pytest.approx(
        5.886e-3, rel=2e-4
    )  # as in ngsxfem
