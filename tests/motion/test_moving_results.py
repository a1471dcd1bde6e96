"""The file of a surface that moves, and all that reads it."""

import json
import shutil
import signal
import time
from pathlib import Path

import h5py
import numpy as np
import pytest

import cutfem_cli as cutfem
from helpers import DATA, read_with_vtk, wait_for, write
from moving import BALL, growth_in_film, moving

pytestmark = pytest.mark.filterwarnings("ignore::cutfem_cli.CutfemWarning")
GROWING = {3: f"{BALL} - (1 + t)^2", 2: "x^2 + y^2 - (1 + t)^2"}
SPECIES = {"a": {"diffusion": 0, "initial": 4}, "b": {"initial": "x", "rate": "a - b"}}


def growing(dimension=3, **time):
    return moving(GROWING[dimension], SPECIES, 20, **({"save_interval": 0.25} | time))


@pytest.mark.parametrize("dimension", [2, 3])
def test_vtk_and_we_read_each_frames_own_surface(dimension):
    in_memory = cutfem.evolve(growing(dimension))
    in_memory.export("copy.vtkhdf")
    stored = cutfem.evolve(growing(dimension), output="r.h5")
    assert stored.summary["areas"] == in_memory.summary["areas"]
    for frame, now in enumerate(stored.times):
        own_points, own_cells = stored.surface(frame)
        assert np.linalg.norm(own_points, axis=1) == pytest.approx(1 + now, abs=0.03)
        assert np.array_equal(own_points, in_memory.surface(frame)[0])
        for path in "r.h5", "copy.vtkhdf":
            points, cells, fields, reader = read_with_vtk(path, frame, corners=dimension)
            assert reader.GetNumberOfSteps() == 5
            assert np.array_equal(points, own_points)
            assert np.array_equal(cells, own_cells)
            assert np.array_equal(fields["b"], stored.values("b", frame))
    assert np.array_equal(stored.points, own_points)
    with h5py.File("r.h5") as file:
        assert len(file["VTKHDF/Points"]) == file["VTKHDF/NumberOfPoints"][()].sum()


def test_export_and_sample_follow_the_frames(cli):
    cutfem.evolve(growing(), output="r.h5")
    cli("export", "r.h5", "f.vtu", "--frame", 2)
    points, _, fields, _ = read_with_vtk("f.vtu")
    assert np.linalg.norm(points, axis=1) == pytest.approx(1.5, abs=0.02)
    assert fields["a"] == pytest.approx(4 / 1.5**2, rel=0.08)
    assert "each frame has its own" in cli.refusal("export", "r.h5", "all.vtp", "--frame", "all")
    cli("export", "r.h5", "history.csv", "--tables")
    assert "area" in Path("history.csv").read_text()

    write("x,y,z\n0,0,1.5\n", "at.csv")
    assert cli.json("sample", "r.h5", "at.csv", "--frame", 2)["max_distance"] < 0.02
    cli("sample", "r.h5", "at.csv", "--frame", "all", "--field", "a")
    table = np.genfromtxt("r-sample.csv", delimiter=",", names=True)
    found = [float(table[f"a_{k}"]) for k in range(5)]
    assert found == pytest.approx(4 / np.linspace(1, 2, 5) ** 2, rel=0.03)


@pytest.mark.parametrize("dimension", [2, pytest.param(3, marks=pytest.mark.thorough)])
def test_the_pictures_show_the_growth(cli, dimension):
    cutfem.evolve(growing(dimension), output="r.h5")
    cli("plot", "r.h5", "strip.png")
    cli("plot", "r.h5", "one.png", "--frame", 1)
    cli("plot", "r.h5", "r.gif", "--field", "a")
    assert growth_in_film("r.gif", 4) == pytest.approx(2, rel=0.06)


@pytest.mark.parametrize(
    "stepping",
    [
        pytest.param({"step": 0.01, "save_every": 2}, marks=pytest.mark.thorough),
        {"save_interval": 0.02},
    ],
)
def test_a_run_killed_at_arbitrary_moments_resumes_to_the_same_bits(cli, start, stepping):
    species = {"rate": "c - c^3", "initial": "noise"}
    config = write(json.dumps(moving(GROWING[3], species, 12, **stepping)))
    whole = cli.json("evolve", config, "-o", "whole.h5")
    random, path, frames = np.random.default_rng(0), Path("p-evolve.h5"), 0
    for number in signal.SIGKILL, signal.SIGINT, signal.SIGKILL:
        process = start("evolve", config, "--resume")
        wait_for(
            lambda n=frames: path.exists() and len(cutfem.read_result(path).times) > n + 2, process
        )
        time.sleep(random.uniform(0, 0.03))
        process.send_signal(number)
        assert process.wait(20) in (130, -9)
        result = cutfem.read_result(path)
        frames = len(result.times)
        points, _, fields, reader = read_with_vtk(path, frames - 1)
        assert frames <= reader.GetNumberOfSteps() <= frames + 1 < len(whole["times"])
        assert np.array_equal(points, result.points)
        assert np.array_equal(fields["c"], result.values())
    assert cli.json("evolve", config, "--resume")["species"] == whole["species"]
    assert np.array_equal(*(cutfem.read_result(each).values() for each in (path, "whole.h5")))


def test_a_later_end_keeps_the_automatic_grid_and_the_events():
    surface = "min(x^2 + y^2 - 1 - t/9, (x - 2)^2 + y^2 - 0.2 + t)"
    first = cutfem.evolve(moving(surface, {"initial": 1}, None, end=0.5, step=0.05), output="r.h5")
    problem = moving(surface, {"initial": 1}, None, step=0.05)
    found = cutfem.evolve(problem, output="r.h5", resume=True).summary
    assert found["times"][-1] == 1
    assert found["box"] == first.summary["box"]
    assert any("vanishes" in each for each in cutfem.read_result("r.h5").summary["warnings"])


@pytest.mark.parametrize("name", ["surface", "curve"])
def test_the_files_of_format_4_open_and_resume(cli, name):
    shutil.copyfile(DATA / "format4" / f"{name}.h5", "r.h5")
    stored = cutfem.read_result("r.h5")
    again = cutfem.evolve(stored.config)
    assert cli.json("info", "r.h5")["format_version"] == 4
    for frame in range(3):
        assert stored.values("b", frame) == pytest.approx(again.values("b", frame), abs=1e-3)
    cli("plot", "r.h5")
    later = stored.config | {"time": stored.config["time"] | {"end": 0.3}}
    mass = cutfem.evolve(later, output="r.h5", resume=True).summary["species"]["a"]["mass"]
    assert mass == pytest.approx([mass[0]] * 4, rel=1e-10)


@pytest.mark.parametrize("dataset", ["mesh/nodes", "mesh/level_set", "history/dof_counts"])
def test_a_damaged_mesh_is_found(cli, dataset):
    shutil.copyfile(DATA / "format4" / "surface.h5", "r.h5")
    with h5py.File("r.h5", "r+") as file:
        file[dataset][...] = abs(file[dataset][()]) // 2 + 1
    assert "damaged" in cli.refusal("plot", "r.h5")
