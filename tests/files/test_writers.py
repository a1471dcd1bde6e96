"""What `export` and `sample` write is read back by the library that defines the format."""

import csv
import re
from pathlib import Path

import nibabel
import numpy as np
import pytest
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkIOPLY import vtkPLYReader
from vtkmodules.vtkIOXML import vtkXMLPolyDataReader, vtkXMLUnstructuredGridReader

import cutfem_cli as cutfem
from helpers import SPHERE, problem, solved, write
from shapes import save, sphere

SPECIES = {"α": {"initial": "z"}, "b": {"initial": "x + 2"}}


def read_back(name):
    """Its vertices, triangles and columns. What a format lacks is None."""
    if name.endswith((".vtp", ".vtu")):
        reader = vtkXMLPolyDataReader() if name.endswith("p") else vtkXMLUnstructuredGridReader()
        reader.SetFileName(name)
        reader.Update()
        data = reader.GetOutput()
        cells = data.GetPolys() if name.endswith("p") else data.GetCells()
        arrays = data.GetPointData()
        columns = [vtk_to_numpy(arrays.GetArray(k)) for k in range(arrays.GetNumberOfArrays())]
        triangles = vtk_to_numpy(cells.GetConnectivityArray()).reshape(-1, 3).copy()
        return vtk_to_numpy(data.GetPoints().GetData()).copy(), triangles, np.array(columns)
    if ".gii" in name:
        image = nibabel.load(name)
        geometry = [image.get_arrays_from_intent(intent) for intent in ("pointset", "triangle")]
        columns = [array.data for array in image.get_arrays_from_intent("none")]
        return *(found[0].data if found else None for found in geometry), np.array(columns)
    if name.endswith((".mgh", ".mgz")):
        volume = np.asarray(nibabel.load(name).dataobj)
        assert volume.shape[1:3] == (1, 1)
        return None, None, volume.reshape(len(volume), -1).T
    if name.endswith(".npy"):
        return None, None, np.atleast_2d(np.load(name).T)
    return None, None, nibabel.freesurfer.read_morph_data(name)[None]


WITH_MESH = ["o.vtp", "o.vtu", "o.gii", "o.gii.gz"]
WITH_VALUES = ["o.func.gii", "o.shape.gii", "o.mgh", "o.mgz", "o.npy"]


@pytest.mark.parametrize("name", WITH_MESH + WITH_VALUES)
def test_all_modes_go_into_one_file(cli, name):
    result = cutfem.eigen(problem(cells=10), 4, output="r.h5")
    cli("export", "r.h5", name)
    vertices, triangles, columns = read_back(name)
    np.testing.assert_allclose(columns, [result.values(mode) for mode in result.names], atol=1e-6)
    if name in WITH_MESH:
        np.testing.assert_allclose(vertices, result.points, atol=1e-6)
        np.testing.assert_array_equal(triangles, result.triangles)


@pytest.mark.parametrize("name", WITH_MESH + WITH_VALUES)
def test_all_frames_go_onto_the_users_vertices(cli, name):
    setting = problem(
        cells=10, equation={"species": SPECIES}, time={"end": 0.2, "step": 0.1, "save_every": 1}
    )
    result = cutfem.evolve(setting, output="r.h5")
    points, faces = sphere(80)
    cli("sample", "r.h5", save("m.obj", points, faces), "-o", name, "--frame", "all")
    vertices, triangles, columns = read_back(name)
    expected = [result.sample(points, k)[0][species] for species in SPECIES for k in range(3)]
    if name in WITH_MESH:
        expected.append(result.sample(points)[1])
        np.testing.assert_allclose(vertices, points, atol=1e-6)
        np.testing.assert_array_equal(triangles, faces)
    np.testing.assert_allclose(columns, expected, atol=1e-6)


@pytest.mark.parametrize("name", ["lh.curv", "lh.mode", "o.curv"])
def test_a_curvature_file_takes_one_field(cli, name):
    result = cutfem.eigen(problem(cells=10), 3, output="r.h5")
    assert re.search(f"{name}: .*Choose one with --field", cli.refusal("export", "r.h5", name))
    cli("export", "r.h5", name, "--field", "mode_2")
    np.testing.assert_allclose(read_back(name)[2][0], result.values("mode_2"), atol=1e-6)


def test_a_freesurfer_surface_is_not_replaced_by_a_map(cli):
    solved(cells=8).save("r.h5")
    nibabel.freesurfer.write_geometry("lh.white", *sphere(20))
    assert "left alone" in cli.refusal("export", "r.h5", "lh.white")
    cli("export", "r.h5", "lh.u")
    cli("export", "r.h5", "lh.u")


def test_a_surface_alone_and_ply(cli):
    result = solved(cells=10)
    result.export("o.surf.gii")
    assert len(nibabel.load("o.surf.gii").darrays) == 2
    result.export("o.ply")
    reader = vtkPLYReader()
    reader.SetFileName("o.ply")
    reader.Update()
    assert reader.GetOutput().GetNumberOfPolys() == len(result.triangles)


def test_a_curve_and_points_in_vtp(cli):
    curve = cutfem.solve(
        problem("x^2 + y^2 - 1", grid={"cells": 12, "dimension": 2}, equation={"source": "x"}),
        output="c.h5",
    )
    assert "holds triangles" in cli.refusal("export", "c.h5", "o.gii")
    curve.export("o.vtp")
    solved().save("r.h5")
    cli("sample", "r.h5", write("v 1 0 0\nv 0 0 1\n", "cloud.obj"), "-o", "cloud.vtp")
    for name, counts in ("o.vtp", (len(curve.segments), 0)), ("cloud.vtp", (0, 2)):
        reader = vtkXMLPolyDataReader()
        reader.SetFileName(name)
        reader.Update()
        assert (
            reader.GetOutput().GetNumberOfLines(),
            reader.GetOutput().GetNumberOfVerts(),
        ) == counts


TABLES = {
    "r_table.txt": '"x" "y" "z"\n"1" 1 0 0\n"2" 0 0 1\n',
    "r_unquoted.txt": "z y x\n1 0 0 1\n2 1 0 0\n",
    "paraview.csv": '"u","Points:0","Points:1","Points:2"\n5,1,0,0\n6,0,0,1\n',
    "with_normals.xyz": "1 0 0 0 1 0\n0 0 1 0 1 0\n",
    "atoms.xyz": "2\nwater, nearly\nO 1.0 0.0 0.0\nH 0.0 0.0 1.0\n",
    "fortran.dat": "1.0D+00 0.0D+00 1.0-300\n0.0D+00 0.0d0 0.1D+01\n",
    "total.csv": "name,x,y,z\na,1,0,0\nb,0,0,1\nTotal,1,0,1\n",
    "windows.csv": "name;x;y;z\nRené;1;0;0\nZoë;0;0;1\n",
}


@pytest.mark.parametrize("name", TABLES)
def test_tables_as_other_programs_save_them(cli, name):
    solved().save("r.h5")
    Path(name).write_bytes(TABLES[name].encode("cp1252"))
    done = cli("sample", "r.h5", name, "-o", "-")
    rows = list(csv.DictReader(done.stdout.splitlines()))
    found = [[float(row[axis]) for axis in "xyz"] for row in rows]
    np.testing.assert_allclose(found, [[1, 0, 0], [0, 0, 1]], atol=1e-200)
    assert ("Warning" in done.stderr) == (name in ("total.csv", "windows.csv"))
    if name == "windows.csv":
        assert [row["name"] for row in rows] == ["René", "Zoë"]


def test_a_table_with_no_z_is_refused(cli):
    solved().save("r.h5")
    assert "names no column z" in cli.refusal("sample", "r.h5", write("id,x,y\n1,0,1\n", "p.csv"))


def test_latex_sets_greek_letters_and_powers_as_formulas():
    setting = problem(cells=6, equation={"species": SPECIES}, time={"end": 0.01})
    cutfem.evolve(setting).export("e.tex")
    cutfem.condition({"surface": {"level_set": SPHERE}}, "h", cells=[6, 12], samples=1).export(
        "c.tex"
    )
    evolved, conditioned = Path("e.tex").read_text(), Path("c.tex").read_text()
    assert (evolved + conditioned).isascii()
    assert r"Species $\alpha$" in evolved
    assert re.search(r"grows as \$h\^\{-\d\.\d\d\}\$", conditioned)
