"""Arrays in a problem, where a file would stand."""

import pickle
import sys

import nibabel
import numpy as np
import pytest

from cutfem_cli import InputError, load_problem
from helpers import solved
from shapes import distances, save, sphere

VERTICES, TRIANGLES = sphere(400)
MESH = {"vertices": VERTICES, "triangles": TRIANGLES}
HEIGHTS = VERTICES[:, 2]
RADII = distances((18, 17, 16), np.eye(4), (8.3, 8.1, 7.6))
MASK = RADII < 5.5
RAMP = np.indices(MASK.shape)[0] + 0.25 * np.indices(MASK.shape)[2]
IMAGE = {"image": MASK, "voxel_size": [1, 0.5, 2]}
BALL = {"level_set": "(x - 8)^2 + (y - 8)^2 + (z - 8)^2 - 25"}
UNIT_BALL = {"level_set": "x^2 + y^2 + z^2 - 1"}
TYPES = [bool, np.uint8, np.int64, np.float16, np.float32, np.longdouble, ">f8"]


def problem(surface, field=None):
    config = {"surface": surface, "grid": {"cells": 12}}
    if field is None:
        return load_problem(config | {"equation": {"reaction": 1, "source": "x + y*z"}})
    equation = {"reaction": 1, "source": "g"}
    return load_problem(config | {"fields": {"g": field}, "equation": equation})


def assert_same_bits(first, second):
    a = solved(first)
    b = solved(second)
    assert np.ptp(a.values()) > 0
    assert np.array_equal(a.points, b.points)
    assert np.array_equal(a.values(), b.values())
    assert len(a.summary["warnings"]) == len(b.summary["warnings"])


def npy(array, name="a.npy"):
    np.save(name, array)
    return name


def with_gap(array, where):
    return np.where(where, np.nan, array)


def test_a_mesh_and_its_values_in_every_form():
    mesh_file = save("m.obj", VERTICES, TRIANGLES)
    np.savetxt("list.txt", HEIGHTS)
    from_files = problem({"file": mesh_file}, "list.txt")
    for surface, field in [
        (MESH, HEIGHTS),
        (MESH, HEIGHTS[:, None]),
        (MESH, {"values": HEIGHTS.tolist()}),
        (MESH, "list.txt"),
        ({"file": mesh_file}, HEIGHTS),
    ]:
        assert_same_bits(problem(surface, field), from_files)

    from_files = problem(UNIT_BALL, {"file": "list.txt", "mesh": mesh_file})
    for field in [
        {"values": HEIGHTS, "mesh": mesh_file},
        {"values": HEIGHTS, **MESH},
        {"file": "list.txt", **MESH},
    ]:
        assert_same_bits(problem(UNIT_BALL, field), from_files)


def test_a_fields_own_mesh_wins_over_the_surfaces():
    backwards = {"vertices": VERTICES[::-1], "triangles": len(VERTICES) - 1 - TRIANGLES}
    assert_same_bits(problem(MESH, {"values": HEIGHTS[::-1], **backwards}), problem(MESH, HEIGHTS))


def test_holes_are_closed_as_in_a_file():
    in_arrays = {"vertices": VERTICES, "triangles": TRIANGLES[1:], "close_holes": True}
    in_file = {"file": save("m.obj", VERTICES, TRIANGLES[1:]), "close_holes": True}
    assert_same_bits(problem(in_arrays), problem(in_file))


@pytest.mark.parametrize(
    ("voxels", "keys"),
    [
        (MASK, {}),
        (MASK, {"voxel_size": [1, 0.5, 2], "smoothing": 0}),
        (np.asfortranarray(RADII), {"voxel_size": 1, "level": 5, "smoothing": 0.7}),
        (with_gap(RADII, RADII > 9), {"voxel_size": 1, "level": 5}),
        (3 * MASK + 4 * (RADII < 3), {"voxel_size": 1, "label": [3, 7]}),
        (np.stack([RADII < 4, MASK], axis=3), {"voxel_size": 1, "frame": 1}),
    ],
)
def test_an_image_with_each_key(voxels, keys):
    assert_same_bits(problem({"image": voxels, **keys}), problem({"file": npy(voxels), **keys}))


@pytest.mark.parametrize("keys", [{}, {"voxel_size": 1.1, "smoothing": 1}])
def test_an_image_as_a_field(keys):
    film = np.stack([-RAMP, RAMP], axis=3)
    from_file = problem(BALL, {"file": npy(RAMP), **keys})
    assert_same_bits(problem(BALL, {"image": film, "frame": 1, **keys}), from_file)
    assert_same_bits(problem(BALL, {"values": RAMP, **keys}), from_file)


def test_an_array_lies_on_the_voxels_of_the_surfaces_image():
    ramp_file = {"file": npy(RAMP), "voxel_size": IMAGE["voxel_size"]}
    assert_same_bits(problem(IMAGE, RAMP), problem(IMAGE, ramp_file))

    affine = np.array([[0, 0, -2, 100], [1, 0, 0, -50], [0, 0.5, 0, 7], [0, 0, 0, 1]])
    nibabel.save(nibabel.Nifti1Image(MASK.astype(np.uint8), affine), "mask.nii")
    nibabel.save(nibabel.Nifti1Image(RAMP, affine), "ramp.nii")
    surface = {"file": "mask.nii"}
    assert_same_bits(problem(surface, RAMP), problem(surface, "ramp.nii"))


def test_an_array_with_a_voxel_size_has_voxels_of_its_own():
    from_file = problem(IMAGE, {"file": npy(RAMP), "voxel_size": 2})
    assert_same_bits(problem(IMAGE, {"image": RAMP, "voxel_size": 2}), from_file)


@pytest.mark.parametrize("dtype", TYPES)
def test_masks_and_values_of_any_type(dtype):
    stripes = np.indices(MASK.shape)[0] % 2
    typed = problem(IMAGE | {"image": MASK.astype(dtype)}, stripes.astype(dtype))
    assert_same_bits(typed, problem(IMAGE, stripes))
    upper = HEIGHTS > 0
    assert_same_bits(problem(MESH, upper.astype(dtype)), problem(MESH, upper.astype(float)))


@pytest.mark.parametrize("dtype", [np.uint16, np.float16, np.longdouble])
def test_grey_values_and_meshes_of_any_type(dtype):
    grey = np.round(10 * RADII).astype(dtype)
    keys = {"voxel_size": 1, "level": 52.5, "smoothing": 0.7}
    wider = np.float64 if dtype is np.longdouble else np.float32
    from_file = problem({"file": npy(grey.astype(wider)), **keys})
    assert_same_bits(problem({"image": grey, **keys}), from_file)

    vertices = np.round(500 * (VERTICES + 1))
    typed = {"vertices": vertices.astype(dtype), "triangles": TRIANGLES.astype(dtype)}
    assert_same_bits(problem(typed), problem({"vertices": vertices, "triangles": TRIANGLES}))


@pytest.mark.parametrize(
    ("surface", "field"),
    [
        (MESH, HEIGHTS),
        (IMAGE, RAMP),
        (UNIT_BALL, {"values": HEIGHTS, **MESH}),
        (BALL, {"image": RAMP, "voxel_size": 1, "smoothing": 1}),
    ],
)
def test_problems_can_be_copied_and_need_no_extra(surface, field, monkeypatch):
    for name in [*sys.modules, "meshio", "nibabel", "tifffile", "trimesh"]:
        if name.partition(".")[0] in ("meshio", "nibabel", "tifffile", "trimesh"):
            monkeypatch.setitem(sys.modules, name, None)
    original = problem(surface, field)
    reloaded = load_problem(original.as_dict())
    np.testing.assert_equal(reloaded.as_dict(), original.as_dict())
    assert_same_bits(reloaded, original)
    assert_same_bits(pickle.loads(pickle.dumps(original)), original)


def test_gaps_away_from_the_surface_do_not_matter():
    assert_same_bits(problem(IMAGE, with_gap(RAMP, RADII < 1)), problem(IMAGE, RAMP))
    with_unused_vertex = MESH | {"vertices": np.vstack([VERTICES, [0, 0, 0]])}
    padded = problem(with_unused_vertex, np.append(HEIGHTS, np.nan))
    assert_same_bits(padded, problem(MESH, HEIGHTS))


def test_a_missing_voxel_size_gets_one_notice():
    for given in problem({"image": MASK}, RAMP), problem(BALL, RAMP):
        notices = solved(given).summary["warnings"]
        assert sum("1 × 1 × 1 is assumed" in notice for notice in notices) == 1


@pytest.mark.parametrize(
    ("surface", "field", "pattern"),
    [
        (MESH | {"triangles": TRIANGLES[1:], "as": "solid"}, None, "open: it has 3 boundary edges"),
        (MESH | {"triangles": [[0, 0, 1]]}, None, "degenerate"),
        (MESH | {"level": 0}, None, "'level' is for images, and the mesh is none"),
        (IMAGE | {"close_holes": True}, None, "'close_holes' is for meshes"),
        ({"image": MASK[8]}, None, r"surface.image.*2D image \(17 × 16\)"),
        (IMAGE | {"image": 0 * MASK}, None, "the mask is empty.*Check the array"),
        (IMAGE | {"image": np.stack([MASK, MASK], axis=3)}, None, "2 frames"),
        (IMAGE | {"label": 2}, None, "no voxel of the image has the label 2"),
        (MESH, HEIGHTS[1:], "fields.g.*399 values, and the mesh 400 vertices"),
        (MESH, with_gap(HEIGHTS, HEIGHTS > 0.9), "fields.g.*the array has NaN or Inf near"),
        (MESH, VERTICES, r"the shape \(400, 3\)"),
        (MESH, {"values": HEIGHTS, "smoothing": 0}, "'smoothing' is for images"),
        (MESH, {"values": HEIGHTS, "array": "a"}, "'array'.*no file"),
        (UNIT_BALL, HEIGHTS, "'vertices' and 'triangles'"),
        (IMAGE, HEIGHTS, "'vertices' and 'triangles'"),
        (IMAGE, RAMP[1:], "17 × 17 × 16 voxels, and the surface's image 18 × 17 × 16"),
        (IMAGE, RAMP[8], r"the shape \(17, 16\)"),
        (IMAGE, with_gap(RAMP, MASK), "fields.g.*the image has NaN or Inf near"),
        (IMAGE, {"image": RAMP, **MESH}, "'vertices' is for a list of values"),
        (IMAGE, {"image": RAMP, "mesh": "m.obj"}, "'mesh' is for a list of values"),
        (IMAGE, {"image": RAMP, "voxel_size": 0.1}, "far from the data in the image"),
    ],
)
def test_bad_arrays_are_refused(surface, field, pattern):
    with pytest.raises(InputError, match=pattern):
        solved(problem(surface, field))


def test_a_file_with_a_mesh_takes_no_other():
    field = {"file": save("m.obj", VERTICES, TRIANGLES), **MESH}
    with pytest.raises(InputError, match="'vertices' is for a list of values"):
        solved(problem(MESH, field))
