import json
import re
import struct
import sys
from pathlib import Path

import meshio
import nibabel
import numpy as np
import pytest

from cutfem_cli import load_problem
from cutfem_cli.files.meshes import read_mesh
from helpers import ROOT, area_and_volume, euler_characteristic, settings, solved, write
from shapes import as_text, cuboid, save, sphere, together

REAL = ROOT.parent / "shared" / "geometry"
BALL = sphere()
TEXT_KINDS = ["obj", "off", "ply", "vtk", "stl"]


def on(file, cells=24, box=(-1.3, 1.3), **surface):
    config = {"surface": {"file": str(file), **surface}, "grid": {"cells": cells, "box": box}}
    return solved(
        load_problem(config | {"equation": {"reaction": 1, "source": "3*z", "exact": "z"}})
    )


def config(file, **surface):
    return write(
        json.dumps(
            {
                "surface": {"file": str(file), **surface},
                "grid": {"cells": 16},
                "equation": {"source": "z"},
            }
        )
    )


@pytest.fixture
def plain():
    return on(save("plain.obj", *BALL)).summary


def write_binary(name):
    vertices, triangles = BALL[0].astype("f4"), BALL[1].astype("i4")
    if name.endswith(".gii"):
        arrays = (
            nibabel.gifti.GiftiDataArray(a, intent)
            for a, intent in ((vertices, "pointset"), (triangles, "triangle"))
        )
        nibabel.save(nibabel.GiftiImage(darrays=list(arrays)), name)
    elif name == "lh.white":
        nibabel.freesurfer.write_geometry(name, vertices, triangles, create_stamp="a test")
    elif name.startswith("poly"):
        from vtkmodules.vtkIOLegacy import vtkPolyDataReader, vtkPolyDataWriter

        reader, writer = vtkPolyDataReader(), vtkPolyDataWriter()
        reader.SetFileName(save("source.vtk", *BALL))
        writer.SetInputConnection(reader.GetOutputPort())
        writer.SetFileName(name)
        writer.SetFileVersion(int(name[4:6]))
        writer.SetFileType(1 if "text" in name else 2)
        writer.Write()
    else:
        meshio.write(name, meshio.Mesh(vertices, [("triangle", triangles)]), binary=True)
    return name


BINARY = [
    "b.stl",
    "b.ply",
    "b.vtk",
    "b.vtu",
    "b.surf.gii",
    "lh.white",
    "poly42.vtk",
    "poly51.vtk",
    "poly51text.vtk",
]


@pytest.mark.parametrize("name", BINARY + [f"t.{kind}" for kind in TEXT_KINDS])
def test_every_format_gives_the_same_and_notices_truncation(cli, plain, name):
    path = Path(save(name, *BALL) if name.startswith("t.") else write_binary(name))
    found = on(path).summary
    assert (found["area"], found["l2_error"]) == pytest.approx(
        (plain["area"], plain["l2_error"]), rel=1e-4
    )
    assert found["area"] == pytest.approx(4 * np.pi, rel=0.01)
    assert found["l2_error"] < 0.02
    whole = path.read_bytes()
    for share in 0.002, 0.3, 0.9:
        path.write_bytes(whole[: int(share * len(whole))])
        assert re.search("truncated|boundary edges", cli.refusal("solve", config(name)))
    path.write_bytes(b"")
    assert "empty" in cli.refusal("solve", "p.yaml")


SAVED_AS = {
    "bom": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.encode("utf-16"),
    "crlf": lambda text: text.replace("\n", "\r\n").encode(),
    "cr": lambda text: text.replace("\n", "\r").encode(),
    "tabs": lambda text: text.replace(" ", "\t").replace("#\tvtk", "# vtk").encode(),
    "blank lines": lambda text: text.replace("\n", " \n\n").encode(),
    "upper case": lambda text: text.upper().encode(),
    "decimal commas": lambda text: re.sub(r"(?<!ascii 1)\.", ",", text).encode(),
    "no last line end": lambda text: text.rstrip().encode(),
}


@pytest.mark.parametrize("way", SAVED_AS)
@pytest.mark.parametrize("kind", TEXT_KINDS)
def test_text_meshes_read_the_same_however_they_are_saved(kind, way):
    mesh = cuboid((-0.9, -0.75, -0.5), (0.85, 1.0, 0.55))
    Path(f"m.{kind}").write_bytes(SAVED_AS[way](as_text(kind, *mesh)))
    assert on(f"m.{kind}").summary["area"] == pytest.approx(
        on(save("plain.obj", *mesh)).summary["area"], rel=1e-12
    )


def flawed(flaw):
    vertices, triangles = BALL
    random = np.random.default_rng(0)
    a, b, c = triangles[0]
    split = (
        np.concatenate([vertices, [(vertices[a] + vertices[b]) / 2]]),
        [*triangles[1:], (a, 1500, c), (1500, b, c)],
    )
    loose = vertices[triangles].reshape(-1, 3), np.arange(triangles.size).reshape(-1, 3)
    return {
        "flipped": (vertices, random.permuted(triangles, axis=1)),
        "unwelded": loose,
        "unwelded and rounded": (loose[0] + random.uniform(-4e-7, 4e-7, loose[0].shape), loose[1]),
        "duplicated": (vertices, [*triangles, *triangles[::3, ::-1]]),
        "degenerate": (vertices, [*triangles, (a, a, b), (c, c, c)]),
        "needle": (split[0], [*split[1], (a, b, 1500)]),
        "crack": split,
        "overlapping": together(
            BALL,
            (
                np.array([[0.6, 0.2, 0.2], [0.2, 0.6, 0.2], [0.2, 0.2, 0.6]]) @ vertices[[a, b, c]],
                [[0, 1, 2]],
            ),
        ),
        "covered twice": (split[0], [*triangles, *split[1][-2:]]),
        "stray vertex": (np.concatenate([vertices, [[1e6, 0, 0]]]), triangles),
    }[flaw]


@pytest.mark.parametrize(
    "flaw",
    [
        "flipped",
        "unwelded",
        "unwelded and rounded",
        "duplicated",
        "degenerate",
        "needle",
        "crack",
        "overlapping",
        "covered twice",
        "stray vertex",
    ],
)
def test_flaws_do_not_matter(plain, flaw):
    found = on(save("flawed.obj", *flawed(flaw))).summary
    assert (found["area"], found["l2_error"]) == pytest.approx(
        (plain["area"], plain["l2_error"]), rel=1e-4
    )


@pytest.mark.parametrize(
    ("meshes", "area", "volume", "characteristic"),
    [
        (
            [sphere(radius=0.8, centre=(0.4, 0, 0)), sphere(radius=0.8, centre=(-0.4, 0, 0))],
            12.06,
            3.62,
            2,
        ),
        ([BALL, sphere(radius=0.5)], 15.71, 3.665, 4),
        ([cuboid(high=(0, 1, 1)), cuboid(low=(0, -1, -1))], 24, 8, 2),
        ([cuboid(high=(0.5, 1, 1)), cuboid(low=(-0.5, -1, -1))], 24, 8, 2),
        ([cuboid()], 24, 8, 2),
    ],
    ids=["crossing", "hollow", "sharing a wall", "coplanar overlap", "on grid faces"],
)
def test_several_shells_make_one_solid(meshes, area, volume, characteristic):
    result = on(save("m.obj", *together(*meshes)), 80, (-1.25, 1.25))
    assert area_and_volume(result.points, result.triangles) == pytest.approx(
        (area, volume), rel=0.02
    )
    assert euler_characteristic(result.points, result.triangles) == characteristic


def test_an_open_mesh_stays_open_until_closing_is_asked_for(cli):
    vertices, faces = cuboid()
    name = save("open.obj", vertices, faces[1:])
    advice = "4 boundary edges.*close_holes: true"
    assert re.search(advice, cli.refusal("solve", config(name), "--set", "surface.as=solid"))
    found = cli.json("solve", config(name))
    assert re.search(advice, found["warnings"][0])
    assert (found["area"], found["boundary_length"]) == pytest.approx((20, 8))
    closed = on(name, close_holes=True).summary
    assert closed["area"] == pytest.approx(on(save("whole.obj", vertices, faces)).summary["area"])
    assert "were closed" in closed["warnings"][0]
    assert "no volume" in cli.refusal(
        "solve", config(save("sheet.obj", vertices, faces[:1]), close_holes=True)
    )


def test_scaling_a_mesh_scales_its_eigenvalues(cli):
    small, large = (
        cli.json("eigen", config(save("m.off", BALL[0] * [s, 0.7 * s, 0.5 * s] + 3 * s, BALL[1])))[
            "eigenvalues"
        ]
        for s in (1, 1000)
    )
    assert np.multiply(large, 1e6) == pytest.approx(small, rel=1e-7)


def test_every_command_takes_a_file(cli):
    path = config(save("m.ply", *BALL))
    assert (
        cli.json("convergence", path, "--levels", 2, "--set", "grid.cells=8")["tables"][0]["rows"][
            2
        ]["l2_eoc"]
        > 1.5
    )
    assert max(cli.json("condition", path, "--samples", 3)["series"][0]["kappa"]) < 1e5
    heat = settings(
        "equation={species: {c: {initial: z}}}", "time={end: 0.5, step: 0.05}", "method.order=2"
    )
    assert cli.json("evolve", path, *heat)["species"]["c"]["max"][-1] == pytest.approx(
        np.exp(-1), rel=0.02
    )
    closest = settings("method.extension=closest_point", "equation={source: 2*z, exact: z}")
    assert cli.json("solve", path, *closest)["energy_error"] < 0.4


def test_files_that_are_not_what_they_claim(cli):
    Path("huge.stl").write_bytes(bytes(80) + struct.pack("<I", 4_000_000_000) + bytes(500))
    Path("huge.off").write_text("OFF\n9000000000 9000000000 0\n0 0 0\n")
    Path("huge.ply").write_text(as_text("ply", *cuboid()).replace("vertex 8", "vertex 9000000000"))
    Path("huge.vtk").write_text(as_text("vtk", *cuboid()).replace("POINTS 8", "POINTS 9000000000"))
    Path("named.stl").write_text(as_text("ply", *cuboid()))
    Path("words.obj").write_text("Dear reader,\nthis is a letter.\n")
    Path("nan.obj").write_text(as_text("obj", *cuboid()).replace("1.0", "nan", 1))
    Path("beyond.obj").write_text(as_text("obj", *cuboid()) + "f 1 2 99\n")
    Path("shape.step").write_text("ISO-10303-21;")
    causes = {
        "named.stl": "content is .ply",
        "words.obj": "no faces",
        "nan.obj": "not finite",
        "beyond.obj": "beyond the 8",
        "shape.step": "formats are",
        "absent.stl": "no such file",
    }
    for name, cause in (
        causes | {f"huge.{kind}": "claims" for kind in ("stl", "off", "ply", "vtk")}
    ).items():
        assert re.search(f"{name}.*{cause}", cli.refusal("solve", config(name)))
    assert "curvature" in cli.refusal(
        "solve", config(save("m.obj", *BALL)), "--set", "equation={exact: z}"
    )
    assert "is for images" in cli.refusal("solve", config("m.obj", level=0))


def test_a_missing_extra_gives_the_install_command(cli, monkeypatch):
    monkeypatch.setitem(sys.modules, "trimesh.exchange.stl", None)
    assert 'pip install ".[geometry]"' in cli.refusal("solve", config(save("m.stl", *cuboid())))


@pytest.mark.skipif(not REAL.is_dir(), reason="needs other people's meshes")
@pytest.mark.parametrize(
    ("name", "area", "expected"),  # LaPy's, on subdivided triangles
    [
        (
            "spot_low_resolution.obj",
            5.52801,
            [0, 1.45048, 5.03009, 7.15238, 8.37232, 11.14586, 11.5494, 12.69855],
        ),
        ("torus.off", 8.42315, [0, 2.17651, 2.17651, 7.23963, 7.24013, 10.06255, 11.24052, 12.469]),
        (
            "wingnut.obj",
            62.4298,
            [0, 0.12552, 0.32086, 0.80374, 0.86166, 1.00228, 1.41717, 1.61079],
        ),
    ],
)
def test_real_meshes(cli, name, area, expected):
    mesh = read_mesh(REAL / name)
    mesh.triangles[::2] = mesh.triangles[::2, ::-1]
    paths = REAL / name, save("flipped.obj", mesh.vertices, mesh.triangles)
    found, flipped = (
        cli.json("eigen", config(path), "--count", 8, "--set", "grid.cells=128") for path in paths
    )
    assert found["area"] == pytest.approx(area, rel=0.02)
    assert found["eigenvalues"] == pytest.approx(expected, rel=0.03)
    assert flipped["eigenvalues"] == pytest.approx(found["eigenvalues"], rel=1e-9)


@pytest.mark.parametrize("name", ["m.off", "m.ply", "m.vtk", "binary.ply", "binary.vtu"])
def test_mixed_polygons(name):
    vertices, quads = cuboid((-0.9, -0.75, -0.5), (0.85, 1.0, 0.55))
    halves = np.array([quads[0, :3], quads[0, [0, 2, 3]]], "i4")
    if name.startswith("binary"):
        cells = [("triangle", halves), ("quad", quads[1:].astype("i4"))]
        meshio.write(name, meshio.Mesh(vertices, cells), binary=True)
    else:
        save(name, vertices, [*halves, *quads[1:]])
    expected = on(save("plain.obj", vertices, quads)).summary["area"]
    assert on(name).summary["area"] == pytest.approx(expected, rel=1e-12)
