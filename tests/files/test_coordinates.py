"""A surface and the data of one subject line up, and values go back onto the vertices unmoved."""

from pathlib import Path

import nibabel
import numpy as np
import pytest
import SimpleITK
import tifffile
from nibabel import cifti2
from nibabel.gifti import GiftiCoordSystem, GiftiDataArray, GiftiImage
from scipy.spatial.transform import Rotation

import cutfem_cli as cutfem
import vtk_files
from cutfem_cli import InputError
from cutfem_cli.files.meshes import read_mesh
from shapes import as_text, distances, save, sphere

CENTRE = np.array([-11.0, -17.0, 19.0])
BALL, TRIANGLES = sphere(600, radius=30)
AFFINE = np.array([[-2, 0, 0, 40], [0, 0, 2, -70], [0, -2, 0, 70], [0, 0, 0, 1.0]])
RADII = distances((52, 52, 52), AFFINE, CENTRE).astype("f4")
MIRRORED = (BALL + CENTRE) * (-1, -1, 1)


def on(surface, **fields):
    """u equals the field g wherever that is constant on the surface."""
    surface = surface if isinstance(surface, dict) else {"file": surface}
    equation = {"reaction": 1, "source": "g"}
    return cutfem.solve(
        {"surface": surface, "fields": fields, "grid": {"cells": 16}, "equation": equation}
    )


def gifti(name, vertices, **options):
    points = GiftiDataArray(vertices.astype("f4"), "pointset", **options)
    GiftiImage(darrays=[points, GiftiDataArray(TRIANGLES.astype("i4"), "triangle")]).to_filename(
        name
    )
    return name


def freesurfer(name="lh.white", turn=(0, 0, 0), vertices=BALL):
    axes = Rotation.from_rotvec(turn).as_matrix() @ [[-1, 0, 0], [0, 0, 1], [0, -1, 0]]
    volume = {"head": [2, 0, 20], "valid": "1", "filename": "T1.mgz", "volume": [256] * 3}
    volume |= {"voxelsize": [1] * 3, "cras": CENTRE}
    volume |= dict(zip(("xras", "yras", "zras"), axes.T, strict=True))
    nibabel.freesurfer.write_geometry(name, vertices, TRIANGLES, volume_info=volume)
    return name


def marked_lps(kind):
    if kind == "vtp":
        data = vtk_files.dataset(MIRRORED, TRIANGLES)
        vtk_files.add_text(data.GetFieldData(), "SPACE", "LPS")
        return vtk_files.write_xml(data, "m.vtp")
    text = as_text(kind, MIRRORED, TRIANGLES).replace("test", "3D Slicer output. SPACE=LPS", 1)
    Path(f"m.{kind}").write_text(text.replace("ascii 1.0", "ascii 1.0\ncomment SPACE=LPS"))
    return f"m.{kind}"


def shifted_by_its_matrix():
    matrix = np.eye(4)
    matrix[:3, 3] = CENTRE
    return gifti("m.gii", BALL, coordsys=GiftiCoordSystem(0, 1, matrix))


def converted_from_freesurfer():
    """Its matrix leads to an atlas."""
    notes = {f"VolGeomC_{axis}": str(along) for axis, along in zip("RAS", CENTRE, strict=True)}
    return gifti(
        "m.gii", BALL, meta=notes, coordsys=GiftiCoordSystem(0, 3, np.diag([2, 2, 2, 1.0]))
    )


SURFACES = {
    "FreeSurfer": freesurfer,
    "GIfTI with a matrix": shifted_by_its_matrix,
    "GIfTI from FreeSurfer": converted_from_freesurfer,
    **{
        f"Slicer's {kind}": lambda k=kind: marked_lps(k)
        for kind in ["stl", "obj", "ply", "vtk", "vtp"]
    },
}


@pytest.fixture
def radii():
    nibabel.MGHImage(RADII, AFFINE).to_filename("T1.mgz")
    return "T1.mgz"


@pytest.mark.parametrize("surface", SURFACES.values(), ids=SURFACES)
def test_a_surface_lines_up_with_its_image_and_gets_its_values_back(cli, radii, surface):
    name = surface()
    result = on(name, g=radii)
    assert np.abs(result.values() - 30).max() < 0.2
    assert not result.summary["warnings"]

    cli("solve", name, "--set", "equation={reaction: 1, source: x, diffusion: 1e-3}", "-o", "x.h5")
    assert cli.json("sample", "x.h5", name, "-o", "back.vtp")["max_distance"] < 1e-9
    given, back = read_mesh(Path(name)), read_mesh(Path("back.vtp"))
    assert np.array_equal(back.vertices, given.vertices)
    x = given.vertices[:, 0]
    np.testing.assert_allclose(
        back.arrays["u"], -x if "m." in name and "gii" not in name else x + CENTRE[0], atol=0.01
    )


def test_an_oblique_volume_turns_a_freesurfer_surface():
    turn = (0.2, -0.1, 0.3)
    placed = Rotation.from_rotvec(turn).apply(BALL * (1, 0.5, 0.3)) + CENTRE
    result = on(freesurfer(turn=turn, vertices=BALL * (1, 0.5, 0.3)), g=np.ones(len(BALL)))
    assert result.sample(placed)[1].max() < 1e-4


def test_the_key_coordinates_overrules_the_file(cli, radii):
    unmarked = {"file": save("m.obj", MIRRORED, TRIANGLES), "coordinates": "lps"}
    assert np.abs(on(unmarked, g=radii).values() - 30).max() < 0.2

    result = on({"file": freesurfer(), "coordinates": "as_written"}, g=np.ones(len(BALL)))
    assert np.abs(result.points.mean(axis=0)).max() < 1
    result.save("r.h5")
    assert cli.json("sample", "r.h5", "lh.white")["max_distance"] < 1e-9
    other = cli("sample", "r.h5", freesurfer("lh.other"))
    assert "taken with the coordinates 'as_written'" in other.stderr

    on({"vertices": BALL, "triangles": TRIANGLES}, g=np.ones(len(BALL))).save("r.h5")
    assert "taken as they are written" in cli("sample", "r.h5", "lh.white").stderr


def test_an_image_in_lps_lines_up_with_one_in_ras(radii):
    nibabel.Nifti1Image(RADII, AFFINE).to_filename("r.nii")
    for name in "r.nrrd", "r.mha":
        SimpleITK.WriteImage(SimpleITK.ReadImage("r.nii"), name)
        assert np.abs(on({"file": name, "level": 30}, g=radii).values() - 30).max() < 0.05


def test_a_field_takes_the_unit_of_the_surface():
    radii = distances((30, 30, 30), np.eye(4), 14.5).astype("f4")
    for name, unit, side in ("um.ome.tif", "µm", 0.5), ("nm.ome.tif", "nm", 500):
        sizes = {f"PhysicalSize{axis}": side for axis in "XYZ"}
        units = {f"PhysicalSize{axis}Unit": unit for axis in "XYZ"}
        tifffile.imwrite(name, radii, metadata={"axes": "ZYX"} | sizes | units)
    result = on({"file": "um.ome.tif", "level": 10}, g="nm.ome.tif")
    assert result.summary["area"] == pytest.approx(4 * np.pi * 25, rel=0.01)
    assert np.abs(result.values() - 10).max() < 0.05


def test_a_field_that_barely_overlaps_the_surface_is_reported():
    surface = save("m.obj", BALL + CENTRE, TRIANGLES)
    nibabel.Nifti1Image(RADII[:, :, :39], AFFINE).to_filename("cut.nii")
    beside = {"values": np.ones(len(BALL)), "mesh": save("o.obj", BALL + CENTRE + 5, TRIANGLES)}
    for field in "cut.nii", beside:
        (warning,) = on(surface, g=field).summary["warnings"]
        assert "the field 'g' barely overlaps the surface" in warning


WITHIN = BALL[:, 2] < 20


@pytest.mark.parametrize("way", ["named", "from where", "CIFTI"])
def test_values_within_a_mask(way):
    np.savetxt("mask.txt", WITHIN, "%d")
    np.savetxt("short.txt", BALL[WITHIN, 0])
    places = cifti2.BrainModelAxis.from_mask(WITHIN, "CortexLeft")
    image = cifti2.Cifti2Image(BALL[None, WITHIN, 0], (cifti2.ScalarAxis(["x"]), places))
    image.to_filename("x.dscalar.nii")
    field = {
        "named": {"file": "short.txt", "mask": "mask.txt"},
        "from where": "short.txt",
        "CIFTI": "x.dscalar.nii",
    }[way]
    surface = {"file": gifti("m.gii", BALL), "where": "cortex > 0.5"}
    found = on(surface, g=field, cortex="mask.txt")
    expected = on(surface, g=np.where(WITHIN, BALL[:, 0], np.nan), cortex="mask.txt")
    np.testing.assert_allclose(found.values(), expected.values(), atol=1e-5)
    assert np.ptp(found.values()) > 50

    with pytest.raises(InputError, match="name that with 'mask: FILE'"):
        on("m.gii", g="short.txt")
    with pytest.raises(InputError, match="CIFTI file, which has values but no surface"):
        on("x.dscalar.nii", g="mask.txt")


def test_lists_of_values_in_volumes_and_with_one_name():
    surface = gifti("m.gii", BALL)
    x = BALL[:, 0].astype("f4")
    expected = on(surface, g=x).values()
    nibabel.Nifti1Image(x.reshape(-1, 1, 1), np.eye(4)).to_filename("plain.nii")
    nibabel.Nifti1Image(x.reshape(100, 1, 6, order="F"), np.eye(4)).to_filename("folded.nii.gz")
    nibabel.MGHImage(np.stack([0 * x, x], 1).reshape(-1, 1, 1, 2), np.eye(4)).to_filename("two.mgz")
    maps = [GiftiDataArray(values, meta={"Name": "bold"}) for values in (0 * x, x)]
    GiftiImage(darrays=maps).to_filename("two.func.gii")
    np.savetxt("two.csv", np.stack([0 * x, x], 1), delimiter=",", header="t,t", comments="")
    several = "two.mgz", "two.func.gii", "two.csv"
    for field in "plain.nii", "folded.nii.gz", *({"file": name, "array": 1} for name in several):
        np.testing.assert_allclose(on(surface, g=field).values(), expected, atol=1e-6)
    for name in several:
        with pytest.raises(InputError, match=r"arrays 0, 1\. Choose which with the key 'array'"):
            on(surface, g=name)


def test_a_field_on_the_surfaces_voxels_takes_its_voxel_size():
    both = np.stack([RADII, RADII]).transpose(3, 0, 2, 1)
    tifffile.imwrite("i.tif", both, imagej=True, metadata={"axes": "ZCYX", "spacing": 1.0})
    tifffile.imwrite("g.tif", RADII.T, imagej=True, metadata={"axes": "ZYX", "spacing": 1.0})
    surface = {"file": "i.tif", "channel": 0, "level": 30, "voxel_size": [1, 1, 0.8]}
    for field in {"file": "i.tif", "channel": 1}, "g.tif":
        assert on(surface, g=field).values() == pytest.approx(30, rel=0.002)


def test_a_lists_mesh_that_is_the_surfaces_file_takes_its_coordinates():
    surface = {"file": save("m.off", BALL, TRIANGLES), "coordinates": "lps"}
    np.save("x.npy", BALL[:, 0])
    named, unnamed = (on(surface, g={"file": "x.npy"} | keys) for keys in ({"mesh": "m.off"}, {}))
    assert np.array_equal(named.values(), unnamed.values())


def test_sample_says_which_coordinates_it_takes_another_file_with(cli):
    surface = {"file": save("m.off", BALL, TRIANGLES), "coordinates": "lps"}
    np.save("x.npy", BALL[:, 0])
    on(surface, g="x.npy").save("r.h5")
    save("copy.off", BALL, TRIANGLES)
    for target, options, sign, warns in (
        ("m.off", [], 1, False),
        ("copy.off", [], 1, True),
        ("copy.off", ["--coordinates", "lps"], 1, False),
        ("copy.off", ["--coordinates", "ras"], -1, False),
    ):
        done = cli("sample", "r.h5", target, "-o", "u.npy", *options)
        assert ("--coordinates" in done.stderr) == warns
        assert np.load("u.npy") == pytest.approx(sign * BALL[:, 0], abs=1)


def test_gifti_values_go_by_their_vertex_numbers_and_keep_their_hemisphere(cli):
    gifti("s.surf.gii", BALL, meta={"AnatomicalStructurePrimary": "CortexLeft"})
    order = np.random.default_rng(0).permutation(len(BALL)).astype("i4")

    def listed(numbers):
        values = GiftiDataArray(BALL[numbers, 0].astype("f4"))
        GiftiImage(darrays=[GiftiDataArray(numbers, "node index"), values]).to_filename("g.gii")
        return on("s.surf.gii", g="g.gii")

    listed(order).save("r.h5")
    cli("sample", "r.h5", "s.surf.gii", "-o", "u.func.gii")
    written = nibabel.load("u.func.gii")
    assert written.agg_data() == pytest.approx(BALL[:, 0], abs=1)
    assert written.meta["AnatomicalStructurePrimary"] == "CortexLeft"
    with pytest.raises(InputError, match=r"some vertices only.*a value for each vertex"):
        listed(order[:100])


def test_an_array_on_cells_is_not_passed_over_silently():
    mesh = vtk_files.dataset(BALL, TRIANGLES, s=np.ones(len(BALL)))
    vtk_files.with_arrays(mesh.GetCellData(), {"c": np.ones(len(TRIANGLES))})
    name = vtk_files.write_xml(mesh, "m.vtp")
    assert "'c' on its cells" in on(name, g=name).summary["warnings"][0]
    assert on(name, g={"file": name, "array": "s"}).summary["warnings"] == []
    with pytest.raises(InputError, match="is on cells"):
        on(name, g={"file": name, "array": "c"})
