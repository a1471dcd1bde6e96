"""Films that have a file for each frame."""

import json
from pathlib import Path

import numpy as np
import pytest
import trimesh

import cutfem_cli as cutfem
from helpers import write
from moving import film, moving

pytestmark = pytest.mark.filterwarnings("ignore::cutfem_cli.CutfemWarning")
NUMBERS = 8, 9, 10


@pytest.fixture
def names():
    """Balls of radius 1 to 1.5, with different triangles. One is inside out."""
    Path("a [b]").mkdir()
    for k, number in enumerate(NUMBERS):
        ball = trimesh.creation.icosphere(3 + k % 2, 1 + k / 4)
        trimesh.Trimesh(ball.vertices, ball.faces[:, :: (1, 1, -1)[k]]).export(
            f"a [b]/{number}.ply"
        )
    return [f"a [b]/{number}.ply" for number in NUMBERS]


def test_a_list_of_meshes_dilutes_the_membrane_and_the_bulk(names):
    species = {"c": {"initial": 1}, "u": {"region": "inside", "initial": 1, "diffusion": 100}}
    problem = moving({"file": names, "frame": "all"}, species, 20, end=2, step=0.2)
    result = cutfem.evolve(problem, output="r.h5")
    assert list(result.times) == [0, 1, 2]
    assert result.values("c") == pytest.approx(1.5**-2, rel=0.02)
    assert result.values("u") == pytest.approx(1.5**-3, rel=0.02)
    assert [Path(each).name for each in result.config["surface"]["file"]] == [
        "8.ply",
        "9.ply",
        "10.ply",
    ]
    trimesh.creation.icosphere(3, 2).export(names[-1])
    with pytest.raises(cutfem.InputError, match="another problem"):
        cutfem.evolve(problem, output="r.h5", resume=True)


def test_a_pattern_is_in_natural_order_and_relative_to_the_problem(names):
    Path("a [b]/p.yaml").write_text(
        "surface: {file: '*.ply', frame: all}\n"
        "equation: {species: {c: {initial: 1}}}\ntime: {end: 2}\n"
    )
    assert list(map(str, cutfem.load_problem("a [b]/p.yaml").files())) == names


def test_decimals_in_the_names_are_taken_as_such_with_a_warning():
    names = [f"t_{time}.ply" for time in ("0", "0.25", "0.5", "1")]
    for name in names:
        Path(name).touch()
    with pytest.warns(cutfem.CutfemWarning, match="as decimals"):
        problem = cutfem.load_problem(moving({"file": "t_*.ply", "frame": "all"}))
    assert list(map(str, problem.files())) == names


def test_volumes_in_files_of_their_own_are_the_film_that_they_make():
    frames = film([5, 6, 7])
    for k in range(3):
        np.save(f"{k}.npy", frames[..., k])
    keys = {"frame": "all", "level": 0}
    apart, together = (
        cutfem.evolve(moving(keys | given, cells=12, step=0.5)).summary["areas"]
        for given in ({"file": "?.npy"}, {"image": frames})
    )
    assert apart == pytest.approx(together, rel=1e-12)


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"frame": None}, "Add 'frame: all'"),
        ({"file": "a*/*.ply", "frame": None}, "Add 'frame: all'"),
        ({"file": "*.stl"}, "no file matches"),
        ({"file": "a [b]/8.ply"}, "is one mesh"),
        ({"file": ["a [b]/8.ply", "open.ply"]}, "is open.*in frame 1"),
        ({"file": ["a [b]/8.ply", "missing.ply"]}, "missing.ply.*in frame 1"),
        ({"speed": 1}, "Choose one frame"),
    ],
)
def test_refusals(names, keys, cause):
    ball = trimesh.creation.icosphere(2)
    trimesh.Trimesh(ball.vertices, ball.faces[9:]).export("open.ply")
    with pytest.raises(cutfem.InputError, match=cause):
        cutfem.evolve(moving({"file": names, "frame": "all"} | keys))


def test_a_batch_takes_a_list_for_one_film(cli, names):
    write(json.dumps(moving({"file": names, "frame": "all"}, cells=10, step=0.5)))
    films = ",".join(json.dumps(names[k : k + 2]) for k in (0, 1))
    found = cli.json("batch", "evolve", "p.yaml", "--vary", f"surface.file={films}")
    areas = [case["summary"]["areas"][-1] for case in found["cases"]]
    assert areas == pytest.approx(4 * np.pi * np.array([1.25, 1.5]) ** 2, rel=0.02)
