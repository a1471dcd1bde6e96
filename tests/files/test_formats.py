"""One shape with known values, through the writers of each format's library, reads back equal."""

import gzip
import itertools
import re
from pathlib import Path

import meshio
import mrcfile
import nibabel
import nrrd
import numpy as np
import pytest
import SimpleITK
import tifffile
import trimesh
from nibabel.gifti import GiftiDataArray, GiftiImage
from PIL import Image
from scipy.spatial.transform import Rotation
from vtkmodules import vtkCommonDataModel as model
from vtkmodules.vtkFiltersCore import vtkAppendFilter, vtkStripper, vtkTriangleFilter
from vtkmodules.vtkFiltersSources import vtkCellTypeSource, vtkSphereSource
from vtkmodules.vtkIOXML import vtkXMLPolyDataWriter, vtkXMLUnstructuredGridWriter

import vtk_files
from cutfem_cli import CutfemWarning, InputError
from cutfem_cli.config.specs import DataSpec
from cutfem_cli.files import formats
from cutfem_cli.files.companions import files_of
from cutfem_cli.files.image_readers import IMAGE_READERS
from cutfem_cli.files.images import read_image
from cutfem_cli.files.meshes import MESH_READERS, read_mesh
from cutfem_cli.runtime.errors import Place
from shapes import area_of, as_text, cuboid, sphere

RANDOM = np.random.default_rng(7)
VERTICES, TRIANGLES = sphere(60)
VERTICES = (VERTICES * (1, 2, 3) + RANDOM.normal(size=3)).astype("f4").astype(float)
VALUES = {f"a_{k}": RANDOM.normal(size=60).astype("f4") for k in range(3)}
VALUES["wall thickness"] = RANDOM.integers(0, 99, 60).astype("i4")

VOXELS = RANDOM.integers(0, 30_000, (5, 6, 7)).astype("i2")
ALIGNED = np.array([[0.5, 0, 0, 3], [0, 0.75, 0, -4], [0, 0, 2, 5], [0, 0, 0, 1]])
OBLIQUE = ALIGNED.copy()
OBLIQUE[:3, :3] = Rotation.from_rotvec([0.3, -0.5, 0.8]).as_matrix() @ ALIGNED[:3, :3]
IN_LPS = np.diag([-1, -1, 1, 1]) @ OBLIQUE


def assert_is_the_mesh(name, values=VALUES):
    mesh = read_mesh(Path(name))
    np.testing.assert_allclose(mesh.vertices, VERTICES, rtol=1e-5, atol=1e-6)
    assert sorted(map(sorted, mesh.triangles.tolist())) == sorted(map(sorted, TRIANGLES.tolist()))
    for key, expected in values.items():
        np.testing.assert_allclose(mesh.arrays[key].ravel(), expected, rtol=1e-5)


def image_in(name, **keys):
    return read_image(DataSpec(Place("test"), file=Path(name), **keys))


def assert_is_the_image(name, affine, voxels=VOXELS, **keys):
    image = image_in(name, **keys)
    np.testing.assert_array_equal(image.voxels, voxels)
    np.testing.assert_allclose(image.affine, affine[:3], atol=2e-5)


def assert_truncation_is_named(name, read, named=None):
    path = Path(name)
    whole = path.read_bytes()
    for share in 0.55, 0.8:
        path.write_bytes(whole[: int(share * len(whole))])
        with pytest.raises(InputError, match="is truncated"):
            read(Path(named or name))
    path.write_bytes(whole)


def test_each_kind_has_a_reader():
    assert set(MESH_READERS) == set(formats.MESHES)
    assert set(IMAGE_READERS) == set(formats.IMAGES)


@pytest.mark.parametrize("extension", ["vtp", "vtu"])
@pytest.mark.parametrize("extras", [False, True])
def test_vtk_xml(extension, extras):
    for options in [*vtk_files.XML_OPTIONS, {"big_endian": True}]:
        data = vtk_files.dataset(VERTICES, TRIANGLES, 5 if extension == "vtu" else None, **VALUES)
        data = vtk_files.with_extras(data) if extras else data
        assert_is_the_mesh(vtk_files.write_xml(data, f"m.{extension}", **options))
    assert_truncation_is_named(f"m.{extension}", read_mesh)


@pytest.mark.parametrize(
    ("kinds", "binary", "version", "extras"),
    list(itertools.product((None, 5), (False, True), (42, 51), (False, True))),
)
def test_legacy_vtk(kinds, binary, version, extras):
    data = vtk_files.dataset(VERTICES, TRIANGLES, kinds, **VALUES)
    data = vtk_files.with_extras(data) if extras else data
    name = vtk_files.write_legacy(data, "m.vtk", binary, version, title="labels 1,2 of case 7")
    assert_is_the_mesh(name)
    if not extras:
        assert_truncation_is_named(name, read_mesh)


@pytest.mark.parametrize("name", ["pieces.vtp", "pieces.vtu", "strips.vtp", "strips.vtk"])
def test_pieces_and_strips(name):
    source = vtkSphereSource()
    source.SetThetaResolution(24)
    source.SetPhiResolution(24)
    if name.startswith("strips"):
        strips = vtkStripper()
        strips.SetInputConnection(source.GetOutputPort())
        strips.Update()
        write = vtk_files.write_xml if name.endswith("p") else vtk_files.write_legacy
        write(strips.GetOutput(), name)
    else:
        step = vtkTriangleFilter() if name.endswith("p") else vtkAppendFilter()
        step.SetInputConnection(source.GetOutputPort())
        writer = vtkXMLPolyDataWriter() if name.endswith("p") else vtkXMLUnstructuredGridWriter()
        writer.SetInputConnection(step.GetOutputPort())
        writer.SetNumberOfPieces(3)
        writer.SetFileName(name)
        writer.Write()
    mesh = read_mesh(Path(name))
    assert area_of(mesh.vertices, mesh.triangles) == pytest.approx(12.47 / 4, rel=1e-3)


@pytest.mark.parametrize(
    "kind", ["TETRA", "HEXAHEDRON", "WEDGE", "PYRAMID", "QUADRATIC_TETRA", "LAGRANGE_HEXAHEDRON"]
)
@pytest.mark.parametrize("pieces", [1, 2])
def test_a_volume_mesh_gives_its_boundary(kind, pieces):
    source = vtkCellTypeSource()
    source.SetCellType(getattr(model, f"VTK_{kind}"))
    source.SetBlocksDimensions(2, 3, 4)
    writer = vtkXMLUnstructuredGridWriter()
    writer.SetInputConnection(source.GetOutputPort())
    writer.SetNumberOfPieces(pieces)
    writer.SetFileName("volume.vtu")
    writer.Write()
    mesh = read_mesh(Path("volume.vtu"))
    assert area_of(mesh.vertices, mesh.triangles) == pytest.approx(52)


@pytest.mark.parametrize(
    ("version", "binary"), list(itertools.product(("2.2", "4.1"), (False, True)))
)
def test_gmsh(version, binary):
    values = {key: column.astype(float) for key, column in VALUES.items()}
    surface = meshio.Mesh(VERTICES, [("triangle", TRIANGLES)], point_data=values)
    with np.printoptions(legacy="1.25"):  # or meshio writes "np.float64(1.0)"
        meshio.gmsh.write("m.msh", surface, version, binary=binary)
    assert_is_the_mesh("m.msh")
    assert_truncation_is_named("m.msh", read_mesh)


@pytest.mark.parametrize("version", ["2.2", "4.1"])
def test_gmsh_with_padded_lines_and_without_nodes(version):
    surface = meshio.Mesh(VERTICES, [("triangle", TRIANGLES)])
    meshio.gmsh.write("m.msh", surface, version, binary=False)
    path = Path("m.msh")
    path.write_bytes(path.read_bytes().replace(b"\n", b"  \r\n"))
    mesh = read_mesh(path)
    assert area_of(mesh.vertices, mesh.triangles) == pytest.approx(area_of(VERTICES, TRIANGLES))
    path.write_bytes(path.read_bytes().replace(b"$Nodes", b"$Points"))
    with pytest.raises(InputError, match=r"no line \$Nodes"):
        read_mesh(path)


def write_gmsh(*sections):
    Path("m.msh").write_text("".join(f"${name}\n{text}\n$End{name}\n" for name, text in sections))
    return read_mesh(Path("m.msh"))


def test_the_data_of_gmsh_go_by_the_tags_of_their_nodes():
    """In version 4.0, with a label, and with two steps of which one leaves out a node."""
    mesh = write_gmsh(
        ("MeshFormat", "4 0 8"),
        ("PhysicalNames", '1\n2 1 "inlet"'),
        ("Nodes", "1 3\n1 2 0 3\n7 0 0 0\n2 1 0 0\n5 0 1 0"),
        ("Elements", "1 1\n1 2 2 1\n1 2 5 7"),
        ("NodeData", '1\n"T"\n1\n0\n3\n0\n1\n3\n2 20\n5 50\n7 70'),
        ("NodeData", '1\n"T"\n1\n1\n3\n1\n1\n2\n5 5\n7 7'),
    )
    assert area_of(mesh.vertices, mesh.triangles) == 0.5
    np.testing.assert_array_equal(mesh.arrays["0"].ravel(), [70, 20, 50])
    np.testing.assert_array_equal(mesh.arrays["1"].ravel(), [7, np.nan, 5])


def test_a_cell_in_two_groups_counts_once_and_a_sheet_beside_a_volume_stays():
    mesh = write_gmsh(
        ("MeshFormat", "2.2 0 8"),
        ("Nodes", "5\n1 0 0 0\n2 1 0 0\n3 0 1 0\n4 0 0 1\n5 0 -2 0"),
        ("Elements", "3\n1 4 2 1 1 1 2 3 4\n2 4 2 2 1 1 2 3 4\n3 2 2 3 1 1 2 5"),
    )
    assert area_of(mesh.vertices, mesh.triangles) == pytest.approx(2.5 + 3**0.5 / 2)


@pytest.mark.parametrize("kind", ["u1", "i1", "u4", "i8", "u8", "f4", "f8"])
def test_metaimage_of_every_type_and_with_frames(kind):
    voxels = (VOXELS % 100).astype(kind)
    frames = [SimpleITK.GetImageFromArray(each.T) for each in (0 * voxels, voxels)]
    SimpleITK.WriteImage(SimpleITK.JoinSeries(frames), "i.mha")
    assert_is_the_image("i.mha", np.diag([-1, -1, 1, 1]), voxels, frame=1)


def test_nrrd_with_only_spacings():
    header = {"spacings": [np.nan, 0.5, 0.75, 2], "axis mins": [np.nan, 2.75, -4.375, 4]}
    nrrd.write("i.nrrd", np.stack([0 * VOXELS, VOXELS]), header | {"kinds": ["???"] * 4})
    assert_is_the_image("i.nrrd", ALIGNED, frame=1)


def test_what_else_a_tiff_says():
    voxels = VOXELS.T.astype("u2")
    origin = {"xorigin": -6, "yorigin": 16 / 3, "zorigin": -2.5}
    metadata = {"axes": "ZYX", "unit": "um", "spacing": 2} | origin
    tifffile.imwrite("origin.tif", voxels, **IMAGEJ, metadata=metadata)
    assert_is_the_image("origin.tif", ALIGNED)

    tifffile.imwrite("film.tif", voxels, **IMAGEJ, metadata={"axes": "TYX", "unit": "um"})
    with pytest.warns(CutfemWarning, match="its times are taken as the slices"):
        image_in("film.tif")

    for name, stack in ("nuclei", 0 * voxels), ("membrane", voxels):
        tifffile.imwrite("named.tif", stack, append=True, metadata={"axes": "ZYX", "name": name})
    assert_is_the_image("named.tif", np.eye(4), array="membrane")


def test_a_volume_mesh_that_labels_some_faces():
    """Two tetrahedra, with the face between them and one outer face."""
    vertices = np.array([[0, 0, 0], [1, 0, 0], [0, 1, 0], [0, 0, 1], [0, 0, -1.0]])
    faces, solids = [[0, 1, 2], [1, 2, 3]], [[0, 1, 2, 3], [0, 2, 1, 4]]
    mesh = meshio.Mesh(vertices, [("triangle", faces), ("tetra", solids)])
    meshio.gmsh.write("m.msh", mesh, "2.2")
    vtk_files.write_xml(vtk_files.dataset(vertices, faces + solids, [5, 5, 10, 10]), "m.vtu")
    for name in "m.msh", "m.vtu":
        mesh = read_mesh(Path(name))
        assert len(mesh.triangles) == 6
        assert area_of(mesh.vertices, mesh.triangles) == pytest.approx(2 + 3**0.5)


@pytest.mark.parametrize("encoding", ["ASCII", "B64BIN", "B64GZ"])
@pytest.mark.parametrize("order", ["C", "F"])
def test_gifti(encoding, order):
    options = {"encoding": encoding, "ordering": order if encoding != "ASCII" else "C"}
    arrays = [
        GiftiDataArray(VERTICES.astype("f4"), "pointset", **options),
        GiftiDataArray(TRIANGLES.astype("i4"), "triangle", **options),
        *(GiftiDataArray(column, meta={"Name": key}) for key, column in VALUES.items()),
    ]
    GiftiImage(darrays=arrays).to_filename("m.gii")
    Path("m.gii.gz").write_bytes(gzip.compress(Path("m.gii").read_bytes()))
    for name in "m.gii", "m.gii.gz":
        assert_is_the_mesh(name)
        assert_truncation_is_named(name, read_mesh)


@pytest.mark.parametrize("encoding", ["ascii", "binary"])
def test_ply(encoding):
    values = {"T": VALUES["a_0"], "xy": VALUES["a_1"]}
    mesh = trimesh.Trimesh(VERTICES, TRIANGLES, vertex_attributes=values, process=False)
    mesh.export("m.ply", encoding=encoding, vertex_normal=True)
    assert_is_the_mesh("m.ply", values)
    assert_truncation_is_named("m.ply", read_mesh)


@pytest.mark.parametrize("kind", ["obj", "off", "glb", "3mf"])
def test_what_trimesh_writes(kind):
    trimesh.Trimesh(VERTICES, TRIANGLES, process=False).export(f"m.{kind}")
    assert_is_the_mesh(f"m.{kind}", {})
    if kind != "obj":  # which does not say how long it is
        assert_truncation_is_named(f"m.{kind}", read_mesh)


@pytest.mark.parametrize("kind", ["glb", "3mf"])
def test_all_meshes_of_a_scene_are_taken_at_their_places(kind):
    scene = trimesh.Scene()
    scene.add_geometry(trimesh.creation.box(), geom_name="a")
    placed = np.array([[2, 0, 0, 10], [0, 2, 0, 0], [0, 0, 2, 0], [0, 0, 0, 1.0]])
    scene.add_geometry(trimesh.creation.box(), geom_name="b", transform=placed)
    scene.export(f"m.{kind}")
    mesh = read_mesh(Path(f"m.{kind}"))
    assert area_of(mesh.vertices, mesh.triangles) == pytest.approx(30)
    assert (mesh.vertices[:, 0].min(), mesh.vertices[:, 0].max()) == (-0.5, 11)


@pytest.mark.parametrize("extension", ["nii", "nii.gz", "hdr", "nrrd", "nhdr", "mha", "mhd"])
@pytest.mark.parametrize("compressed", [False, True])
def test_what_itk_writes_lies_in_one_place(extension, compressed):
    image = SimpleITK.GetImageFromArray(VOXELS.T)
    sides = np.linalg.norm(IN_LPS[:3, :3], axis=0)
    image.SetSpacing(sides.tolist())
    image.SetOrigin(IN_LPS[:3, 3].tolist())
    image.SetDirection((IN_LPS[:3, :3] / sides).ravel().tolist())
    name = f"i.{extension}"
    SimpleITK.WriteImage(image, name, useCompression=compressed)
    assert_is_the_image(name, OBLIQUE)
    voxels = files_of(Path(name))[-1]
    assert_truncation_is_named(voxels, image_in, named=name)
    if voxels.name != name:
        voxels.unlink()
        with pytest.raises(InputError, match=f"second file, which is missing.*{voxels.name}"):
            image_in(name)


@pytest.mark.parametrize(
    "name", ["1.nii", "2.nii.gz", "pair.hdr", "pair.img", "big.nii", "i.mgh", "i.mgz"]
)
def test_what_nibabel_writes(name):
    kinds = {"2": nibabel.Nifti2Image, "pair": nibabel.Nifti1Pair, "i": nibabel.MGHImage}
    kind = kinds.get(name.partition(".")[0], nibabel.Nifti1Image)
    header = nibabel.Nifti1Header(endianness=">") if name == "big.nii" else None
    kind(VOXELS, OBLIQUE, header).to_filename(name)
    assert_is_the_image(name, OBLIQUE)


@pytest.mark.parametrize("encoding", ["raw", "ascii", "gzip", "bzip2"])
@pytest.mark.parametrize(
    ("space", "signs"),
    [("left-posterior-superior", (-1, -1, 1)), ("RAS", (1, 1, 1)), ("LAS", (-1, 1, 1))],
)
def test_nrrd(encoding, space, signs):
    written = np.diag(signs) @ OBLIQUE[:3]
    header = {"space": space, "space directions": written[:, :3].T, "space origin": written[:, 3]}
    nrrd.write("i.nrrd", VOXELS, header | {"encoding": encoding})
    assert_is_the_image("i.nrrd", OBLIQUE)


def test_the_layers_of_a_slicer_segmentation_are_frames():
    header = {
        "space": "left-posterior-superior",
        "kinds": ["list", "domain", "domain", "domain"],
        "space directions": np.vstack([np.full(3, np.nan), IN_LPS[:3, :3].T]),
        "space origin": IN_LPS[:3, 3],
    }
    nrrd.write("s.seg.nrrd", np.stack([0 * VOXELS, VOXELS]), header)
    assert_is_the_image("s.seg.nrrd", OBLIQUE, frame=1)
    with pytest.raises(InputError, match="has 2 frames"):
        image_in("s.seg.nrrd")


@pytest.mark.parametrize("order", list(itertools.permutations(range(3))), ids=str)
@pytest.mark.parametrize("name", ["i.mrc", "i.map.gz"])
def test_mrc(order, name):
    """`order` has the axes of the columns, the rows and the sections."""
    starts = np.array([4, -2, 1])
    with mrcfile.new(name, compression="gzip" if name.endswith("gz") else None) as file:
        file.set_data(np.ascontiguousarray(VOXELS.transpose(order[::-1])))
        header = file.header
        header.mapc, header.mapr, header.maps = np.add(order, 1)
        header.mx, header.my, header.mz = VOXELS.shape
        file.voxel_size = 0.5, 0.75, 2
        if name.endswith("gz"):
            header.nxstart, header.nystart, header.nzstart = starts[list(order)]
        else:
            header.origin = tuple(starts * (0.5, 0.75, 2))
    expected = ALIGNED.copy()
    expected[:3, 3] = starts * (0.5, 0.75, 2)
    assert_is_the_image(name, expected)
    assert_truncation_is_named(name, image_in)


@pytest.mark.parametrize("kind", [np.uint8, np.int8])
def test_the_bytes_of_an_mrc_file_have_the_sign_that_its_range_shows(kind):
    voxels = np.linspace(np.iinfo(kind).min, np.iinfo(kind).max, 60).astype(kind).reshape(3, 4, 5)
    if kind is np.uint8:
        SimpleITK.WriteImage(SimpleITK.GetImageFromArray(voxels), "i.mrc")
    else:
        mrcfile.write("i.mrc", voxels)
    assert np.array_equal(image_in("i.mrc").voxels, voxels.T)


def test_vtk_images():
    for options in vtk_files.XML_OPTIONS:
        vtk_files.write_xml(vtk_files.image(VOXELS, OBLIQUE), "i.vti", **options)
        assert_is_the_image("i.vti", OBLIQUE)
    for binary in False, True:
        vtk_files.write_legacy(vtk_files.image(VOXELS, ALIGNED), "i.vtk", binary)
        assert_is_the_image("i.vtk", ALIGNED)
        assert_truncation_is_named("i.vtk", image_in)

    two = vtk_files.image(VOXELS, ALIGNED, other=0 * VOXELS)
    vtk_files.with_arrays(two.GetCellData(), {"cells": VOXELS[1:, 1:, 1:].ravel("F")})
    two.SetExtent(2, 6, 0, 5, 0, 6)
    vtk_files.write_xml(two, "two.vti")
    with pytest.raises(InputError, match=r"images grey, other, cells.*'array: grey'"):
        image_in("two.vti")
    shifted = ALIGNED.copy()
    shifted[:3, 3] += (1.25, 0.375, 1)
    assert_is_the_image("two.vti", shifted, VOXELS[1:, 1:, 1:], array="cells")


SIDES = np.diag([0.5, 0.75, 2, 1])
OME = {"axes": "ZYX", "PhysicalSizeX": 0.5, "PhysicalSizeY": 0.75, "PhysicalSizeZ": 2}
IMAGEJ = {"imagej": True, "resolution": (2, 4 / 3)}


@pytest.mark.parametrize("compression", [None, "zlib", "lzw", "packbits", "zstd", "lzma"])
def test_tiff(compression):
    voxels = VOXELS.astype("u2")
    for options in (
        {"metadata": OME, "ome": True},
        {"metadata": OME, "ome": True, "bigtiff": True, "byteorder": ">", "tile": (16, 16)},
        {"metadata": OME | {"PhysicalSizeZ": 2000, "PhysicalSizeZUnit": "nm"}, "ome": True},
        {"metadata": {"axes": "ZYX", "unit": "um", "spacing": 2}, **IMAGEJ},
        {"metadata": {"axes": "ZYX", "unit": "micron", "spacing": 2000, "zunit": "nm"}, **IMAGEJ},
    ):
        tifffile.imwrite("i.tif", voxels.T, compression=compression, **options)
        assert_is_the_image("i.tif", SIDES)
        assert_truncation_is_named("i.tif", image_in)


def test_tiff_from_pillow_and_in_parts():
    voxels = VOXELS.astype("u2")
    first, *rest = (Image.fromarray(np.ascontiguousarray(page)) for page in voxels.T)
    first.save("lzw.tif", save_all=True, append_images=rest, compression="tiff_lzw")
    for name, parts in ("slices.tif", list(voxels.T)), ("parts.tif", np.split(voxels.T, [2, 5])):
        for part in parts:
            tifffile.imwrite(name, part, append=True, photometric="minisblack")
    for name in "lzw.tif", "slices.tif", "parts.tif":
        assert_is_the_image(name, SIDES, voxel_size=(0.5, 0.75, 2))


def test_imagej_calibrates_signed_values():
    metadata = {"axes": "ZYX", "unit": "um", "spacing": 2, "cf": 0, "c0": -32768.0, "c1": 1.0}
    tifffile.imwrite(
        "i.tif", (32768 - VOXELS.T.astype(int)).astype("u2"), **IMAGEJ, metadata=metadata
    )
    assert_is_the_image("i.tif", SIDES, -VOXELS)


def test_one_of_several_positions_must_be_chosen():
    with tifffile.TiffWriter("two.ome.tif") as file:
        file.write(VOXELS.T[:5], metadata=OME | {"PhysicalSizeZ": 9})
        file.write(VOXELS.T, metadata=OME)
    with pytest.raises(InputError, match="Choose which with the key 'array'"):
        image_in("two.ome.tif")
    assert_is_the_image("two.ome.tif", SIDES, array="1")


@pytest.mark.parametrize("highest", [3, 7, 41])
def test_labels_that_were_scaled_into_bytes_are_whole_numbers_again(highest):
    labels = VOXELS % (highest + 1)
    labels[0, 0, :2] = 0, highest
    header = nibabel.Nifti1Image(labels.astype("u1"), ALIGNED).header
    nibabel.Nifti1Image(labels.astype(float), ALIGNED, header).to_filename("labels.nii.gz")
    assert_is_the_image("labels.nii.gz", ALIGNED, labels)


def test_sizes_are_refused_from_the_header():
    huge = 3_000_000_000
    vtk_files.write_xml(vtk_files.dataset(VERTICES, TRIANGLES), "m.vtp", mode="Ascii")
    vtk_files.write_xml(vtk_files.image(VOXELS, ALIGNED), "i.vti", mode="Ascii")
    GiftiImage(darrays=[GiftiDataArray(VERTICES.astype("f4"), "pointset")]).to_filename("m.gii")
    Path("m.off").write_text(as_text("off", *cuboid()))
    nrrd.write("i.nrrd", VOXELS)
    for name, old, new in (
        ("m.vtp", 'Points="60"', f'Points="{huge}"'),
        ("i.vti", "0 4 0 5 0 6", "0 4000 0 5000 0 6000"),
        ("m.gii", 'Dim0="60"', f'Dim0="{huge}"'),
        ("m.off", "8 6 0", f"{huge} 6 0"),
        ("i.nrrd", "5 6 7", "5000 6000 7000"),
    ):
        Path(name).write_bytes(Path(name).read_bytes().replace(old.encode(), new.encode()))
        with pytest.raises(InputError, match="and the limit is"):
            (read_mesh if name.startswith("m") else image_in)(Path(name))


def test_an_intact_file_is_not_called_truncated():
    trimesh.PointCloud(VERTICES).export("cloud.ply")
    vtk_files.write_xml(vtk_files.dataset(VERTICES, [[0, 1]], 3), "lines.vtu")
    Path("words.vtp").write_text("<?xml version='1.0'?>\n<letter>Dear reader, good day.</letter>\n")
    Path("beyond.vtk").write_text(as_text("vtk", VERTICES[:50], TRIANGLES))
    Path("commas.obj").write_text(re.sub(r"(?<=\d) (?=[-\d])", ",", as_text("obj", *cuboid())))
    text = Path(vtk_files.write_xml(vtk_files.dataset(VERTICES, TRIANGLES), "t.vtp")).read_text()
    Path("t.vtp").write_text(text.replace("<PolyData>", '<PolyData TimeValues="0 1">'))
    causes = {
        "t.vtp": "several time steps",
        "cloud.ply": "point cloud, with 60 vertices and no faces",
        "lines.vtu": "no faces",
        "words.vtp": "does not start with",
        "beyond.vtk": "beyond the 50",
        "commas.obj": "line 4: a comma here may mark decimals or separate",
    }
    for name, cause in causes.items():
        with pytest.raises(InputError, match=cause) as refusal:
            read_mesh(Path(name))
        assert "truncated" not in str(refusal.value)
