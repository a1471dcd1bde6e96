"""The file of a surface that has a speed or a bulk, and all that reads it."""

import shutil

import h5py
import nibabel
import numpy as np
import pytest

import cutfem_cli as cutfem
from cutfem_cli.pictures import page
from helpers import DATA, read_with_vtk, volume_in
from moving import BALL, driven, growth_in_film, moving, total_drift

pytestmark = pytest.mark.filterwarnings("ignore::cutfem_cli.CutfemWarning")
SPECIES = {
    "a": {"initial": "1 + y/2", "rate": "b - a"},
    "b": {"region": "inside", "initial": 2, "flux": "a - b"},
}
SHAPES = {2: "x^2/2 + y^2 - 1", 3: "x^2/2 + y^2 + z^2 - 1"}


def crawling(dimension, **time):
    time = {"end": 0.4, "save_interval": 0.1, "tolerance": 0.002} | time
    return driven("a - 0.3*curvature + 2*nx", SPECIES, SHAPES[dimension], 12, True, **time)


@pytest.mark.parametrize("dimension", [2, 3])
def test_a_run_resumes_to_the_same_bits(dimension):
    events = [{"at": 0.2, "set": {"a": "2*a"}}] if dimension == 2 else None
    whole = cutfem.evolve(crawling(dimension, events=events))
    for end in 0.1, 0.2, 0.4:
        problem = crawling(dimension, end=end, events=events)
        resumed = cutfem.evolve(problem, output="r.h5", resume=end > 0.1)
    assert resumed.summary["volumes"] == whole.summary["volumes"]
    for name in SPECIES:
        assert np.array_equal(resumed.coefficients(name), whole.coefficients(name))
    with pytest.raises(cutfem.InputError, match="another problem"):
        other = cutfem.load_problem(crawling(dimension, events=events), {"surface.speed": "a"})
        cutfem.evolve(other, output="r.h5", resume=True)


def test_each_frame_has_its_own_bulk_in_files_and_pictures(cli):
    species = {"region": "inside", "initial": 1, "diffusion": 1e4}
    result = cutfem.evolve(driven(1, species, cells=12, save_interval=0.5, step=0.1), output="r.h5")
    for frame, size in enumerate([1, 1.5, 2]):
        values, _ = result.sample([[0, 0, 0], [0, 1.8, 0]], frame)
        assert values["c"][0] == pytest.approx(size**-3, rel=0.01)
        assert np.isnan(values["c"][1]) == (size < 1.8)
        assert np.array_equal(read_with_vtk("r.h5", frame)[2]["c"], result.values("c", frame))
    cli("export", "r.h5", "all.nii", "--frame", "all")
    image = nibabel.load("all.nii")
    volumes = np.isfinite(image.get_fdata()).sum(axis=(0, 1, 2)) * np.linalg.det(image.affine)
    assert volumes == pytest.approx(result.summary["volumes"], rel=0.05)
    middle = nibabel.affines.apply_affine(image.affine, (np.array(image.shape[:3]) - 1) / 2)
    assert middle == pytest.approx([0, 0, 0], abs=0.2)
    cli("export", "r.h5", "one.vtu", "--frame", 1)
    assert np.abs(volume_in("one.vtu").GetBounds()) == pytest.approx(1.5, rel=0.02)
    assert "each frame has its own" in cli.refusal("export", "r.h5", "a.vtu", "--frame", "all")
    cli("plot", "r.h5", "r.png")


def test_a_page_has_a_mesh_for_each_region_in_each_frame():
    functions = cutfem.read_result(DATA / "format7" / "driven.h5")._content.surface
    meshes = page._Meshes(functions, (30, 20))
    keys = {meshes.values(name, frame)[0] for name in "ba" for frame in (0, 1)}
    assert len(keys) == 4


def test_a_film_in_the_plane_shows_the_growth_of_a_bulk(cli):
    species = {"region": "inside", "initial": 1}
    problem = moving("hypot(x, y) - 1 - t", species, 20, step=0.1, save_interval=1)
    cutfem.evolve(problem).plot("r.gif")
    assert growth_in_film("r.gif", 1) == pytest.approx(2, rel=0.06)


def test_named_regions_keep_their_names():
    problem = moving(f"{BALL} - 1 - t", {"region": "bath", "initial": 1}, 12, end=0.1, step=0.05)
    problem["surfaces"] = {"membrane": problem.pop("surface")}
    problem["regions"] = {"bath": {"outside": "membrane"}}
    stored = cutfem.evolve(problem, output="r.h5")
    assert list(cutfem.read_result("r.h5").surfaces) == ["membrane"]
    assert np.array_equal(stored.values(), cutfem.evolve(problem).values())


@pytest.mark.parametrize("name", ["driven", "curve", "given"])
def test_the_files_of_format_7_open_and_resume(cli, name):
    shutil.copyfile(DATA / "format7" / f"{name}.h5", "r.h5")
    stored = cutfem.read_result("r.h5")
    again = cutfem.evolve(stored.config)
    assert cli.json("info", "r.h5")["format_version"] == 7
    for frame in range(2):
        points = again.surface(frame)[0]
        assert stored.sample(points, frame)[0]["b"] == pytest.approx(
            again.values("b", frame), rel=0.01
        )
    later = stored.config | {"time": stored.config["time"] | {"end": 0.2}}
    found = cutfem.evolve(later, output="r.h5", resume=True).summary
    assert len(found["times"]) == 3
    assert total_drift(found) < 1e-11


@pytest.mark.parametrize("dataset", ["bulk/inside/counts", "band/keys", "band/phi"])
def test_damage_is_found(dataset):
    shutil.copyfile(DATA / "format7" / "driven.h5", "r.h5")
    config = cutfem.read_result("r.h5").config
    with h5py.File("r.h5", "r+") as file:
        file[dataset][...] = abs(file[dataset][()]) // 2 + 1
    with pytest.raises(cutfem.InputError, match="damaged"):
        cutfem.evolve(config | {"time": config["time"] | {"end": 0.2}}, output="r.h5", resume=True)
