"""Data in, as `fields`, and out, by `cutfem sample`."""

import csv
import re
from pathlib import Path

import meshio
import nibabel
import numpy as np
import pytest

from cutfem_cli import InputError, read_result
from cutfem_cli.files.tables import read_points
from helpers import CONFIGS, settings, summary, write
from shapes import save, sphere

VERTICES, TRIANGLES = sphere(3000)
Z = VERTICES[:, 2]
POINTS = [[0.6, 0.0, 0.8], [0.0, -1.0, 0.0], [-0.28, 0.96, 0.0], [0.0, 0.0, -1.5]]
ROWS = "".join(f"{x},{y},{z}\n" for x, y, z in POINTS)


def with_field(spec):
    return summary(
        cells=30, fields={"g": spec}, equation={"reaction": 1, "source": "3*g", "exact": "z"}
    )


def test_fields_from_every_kind_of_file():
    mesh = save("mesh.obj", VERTICES, TRIANGLES)
    for name in "both.ply", "both.vtu", "both.vtk":
        meshio.write(
            name,
            meshio.Mesh(
                VERTICES, [("triangle", TRIANGLES.astype("i4"))], {"height": Z, "other": -Z}
            ),
        )
    np.save("z.npy", Z)
    np.savetxt("z.txt", Z)
    write("other;height\n" + "".join(f"0;{z}\n".replace(".", ",") for z in Z), "z.csv")
    nibabel.freesurfer.write_morph_data("lh.thickness", Z)
    nibabel.save(
        nibabel.GiftiImage(darrays=[nibabel.gifti.GiftiDataArray(Z.astype("f4"))]), "z.func.gii"
    )
    affine = np.array([[0, 0, 0.2, -1.5], [0.25, 0, 0, -1.5], [0, -0.3, 0, 1.5], [0, 0, 0, 1]])
    nibabel.save(nibabel.Nifti1Image(1.5 - 0.3 * np.indices((13, 11, 16))[1], affine), "z.nii")
    specs = [{"file": name, "array": "height"} for name in ("both.ply", "both.vtu", "both.vtk")]
    specs += [
        {"file": name, "mesh": mesh} for name in ("z.npy", "z.txt", "lh.thickness", "z.func.gii")
    ]
    for spec in *specs, {"file": "z.csv", "array": "height", "mesh": mesh}, "z.nii":
        assert with_field(spec)["l2_error"] < 0.012, spec

    np.save("short.npy", Z[1:])
    np.save("gaps.npy", np.where(Z > 0.9, np.nan, Z))
    for spec, cause in [
        ("both.ply", "height, other. Choose which"),
        ({"file": "both.ply", "array": "hieght"}, "'height'"),
        ("z.npy", "Name that mesh"),
        ({"file": "short.npy", "mesh": mesh}, "2,999 values, and the mesh 3,000"),
        ({"file": "z.npy", "mesh": save("far.obj", VERTICES + 9, TRIANGLES)}, "same coordinates"),
        (mesh, "no values"),
        ({"file": "both.ply", "array": "height", "mesh": mesh}, "'mesh' is for a list"),
        ({"file": "gaps.npy", "mesh": mesh}, "gaps.npy has NaN or Inf near"),
    ]:
        with pytest.raises(InputError, match=cause):
            with_field(spec)


def test_the_shipped_example_smooths_its_data(cli):
    cli("example", "smoothing")
    cli("solve", "smoothing.yaml")
    cli("sample", "smoothing.h5", "smoothing.ply", "-o", "smooth.ply")
    noisy, smooth = meshio.read("smoothing.ply"), meshio.read("smooth.ply")
    signal = np.sin(2 * noisy.points[:, 0])
    assert np.array_equal(smooth.points, noisy.points)
    assert np.std(smooth.point_data["u"] - signal) < 0.6 * np.std(
        noisy.point_data["measured"] - signal
    )


@pytest.fixture
def result(cli):
    cli("solve", CONFIGS / "example1.yaml", *settings("equation.exact=z + 2*x"), "-o", "r.h5")
    return "r.h5"


def sampled():
    with open("r-sample.csv", encoding="utf-8") as file:
        return list(csv.DictReader(file))


TABLES = {
    "bare": ROWS.encode(),
    "header": f"X (mm),Y (mm),Z (mm)\n{ROWS}".encode("utf-8-sig"),
    "title": f"Probe points, 2026\n\nx,y,z\n{ROWS},,\n".encode("utf-16"),
    "code page": f"# Größe\nx_µm,y_µm,z_µm\n{ROWS}".replace("\n", "\r\n").encode("cp1252"),
    "german": f"x,y,z\n{ROWS}".replace(",", ";").replace(".", ",").encode(),
    "tabs and commas": ROWS.replace(",", "\t").replace(".", ",").encode(),
    "spaces": ("# x y z\n" + ROWS.replace(",", "   ")).encode(),
    "comma and space": ROWS.replace(",", ", ").encode(),
    "quoted commas": "".join(f'"{x}"|"{y}"|"{z}"\n' for x, y, z in POINTS)
    .replace(".", ",")
    .replace("|", ",")
    .encode(),
    "reordered": (
        "id,z,y,x\n" + "".join(f"{k},{z},{y},{x}\n" for k, (x, y, z) in enumerate(POINTS))
    ).encode(),
}


@pytest.mark.parametrize("way", TABLES)
def test_points_read_the_same_however_they_are_saved(cli, result, way):
    Path("p.csv").write_bytes(TABLES[way])
    report, rows = cli.json("sample", result, "p.csv"), sampled()
    assert [[float(row[axis]) for axis in "xyz"] for row in rows] == POINTS
    assert [float(row["u"]) for row in rows] == pytest.approx([2, 0, -0.56, -1], abs=0.06)
    assert report["max_distance"] == float(rows[3]["distance"]) == pytest.approx(0.5, abs=0.005)


@pytest.mark.parametrize(
    ("text", "pattern"),
    [
        ("0,6,0,0,0,8\n", "6 columns.*semicolons"),
        ("1,000\t2\t3\n", "line 1.*ambiguous"),
        ("x;y;z\n0,5;1.000;0\n", "line 2.*ambiguous"),
        ("x,y,z\n1,0,0\n0,1\n0,0,1\n", "line 3.*2 cells"),
        ("x,y,z\n1,0,0\n0,one,0\n", "line 3.*'one' is not a number"),
        ("x,y,z\n1,,0\n0,1,0\n", "line 2.*missing"),
        ("x,y\n1,2\n", "three numbers"),
    ],
)
def test_unclear_points_are_refused(cli, result, text, pattern):
    assert re.search(pattern, cli.refusal("sample", result, write(text, "p.csv")))


@pytest.mark.parametrize("way", TABLES)
def test_points_of_a_plane_may_have_a_z(way):
    Path("p.csv").write_bytes(TABLES[way])
    assert read_points(Path("p.csv"), dimension=2)[0].tolist() == POINTS


@pytest.mark.parametrize(
    "text",
    [
        "1,0.5\n-2,3\n",
        "1, 0.5\n-2, 3\n",
        "1 0.5\n-2 3\n",
        "1 0,5\n-2 3\n",
        "1;0,5\n-2;3\n",
        "1\t0,5\n-2\t3\n",
        '"1","0,5"\n"-2","3"\n',
        "2\n1 0.5\n-2 3\n",
        "# x y\n1 0.5\n-2 3\n",
        "east,north\n1,0.5\n-2,3\n",
        "Y (mm),X (mm)\n0.5,1\n3,-2\n",
        "Probe points, 2026\n\nx,y\n1,0.5\n-2,3\n,\n",
    ],
)
def test_points_of_a_plane_need_two_columns(text):
    points, others = read_points(Path(write(text, "p.csv")), dimension=2)
    assert points.tolist() == [[1, 0.5], [-2, 3]]
    assert others == {}


@pytest.mark.parametrize("text", ["x,y\n1,5\n2,7\n", "1, 5\n2, 7\n", "1;5\n2;7\n"])
def test_whole_numbers_that_cannot_be_decimals_are_points(text):
    assert read_points(Path(write(text, "p.csv")), dimension=2)[0].tolist() == [[1, 5], [2, 7]]


def test_a_third_named_column_is_no_z():
    path = Path(write("x,y,2026\n1,5,7\n2,6,8\n", "p.csv"))
    points, others = read_points(path, dimension=2)
    assert points.tolist() == [[1, 5], [2, 6]]
    assert {name: list(column) for name, column in others.items()} == {"2026": ["7", "8"]}


@pytest.mark.parametrize(
    ("text", "pattern"),
    [
        ("1,5\n", "line 1.*'1,5' is ambiguous.*header 'x,y'"),
        ("length, mm\n1,5\n-2,25\n", "line 2.*'1,5' is ambiguous"),
        ("x,y\n1,5,2\n3,5,4\n", "line 2.*3 cells, and the header 2"),
        ("0,6,0,8\n", "4 columns.*x and y.*semicolons"),
        ("x,z\n0.5,1\n", "which are x and y"),
        ("1,000\t2\n", "line 1.*ambiguous"),
        ("x,y\n1,\n0,1\n", "line 2.*missing"),
        ("0.5,one\n0.5,1\n", "line 1.*'one' is not a number"),
        ("0.5\n0.5 1\n", "line 1.*1 cells"),
        ("1.5\n2.5\n", "two numbers"),
    ],
)
def test_unclear_points_of_a_plane_are_refused(text, pattern):
    with pytest.raises(InputError, match=pattern):
        read_points(Path(write(text, "p.csv")), dimension=2)


def test_a_users_text_stays_text(cli, result):
    cli("sample", result, write('name,x,y,z,u\n=1+1,1,0,0,007\n"a, b",0,1,0,-2\n', "p.csv"))
    assert [(row["name"], row["u_"]) for row in sampled()] == [("'=1+1", "007"), ("a, b", "-2")]
    assert "also an input" in cli.refusal("sample", result, "p.csv", "-o", "p.csv")


def test_sampling_at_the_surfaces_own_vertices_is_exact(cli, result):
    cli("export", result, "own.ply")
    done = cli("sample", result, "own.ply", "-o", "-")
    table = np.loadtxt(done.stdout.splitlines(), delimiter=",", skiprows=1)
    np.testing.assert_allclose(table[:, 3], read_result(result).values(), atol=1e-11)
    assert table[:, 4].max() < 1e-12
