import json
import re
from pathlib import Path

import nibabel
import numpy as np
import pytest
import tifffile
from scipy.spatial.transform import Rotation

from cutfem_cli import load_problem, read_result
from helpers import area_and_volume, domain_of, euler_characteristic, solved, write
from shapes import distances

CENTRE = np.array([24.3, 23.6, 24.9])


def ball(sizes=(1, 1, 1), radius=20):
    affine = np.diag([*sizes, 1.0])
    return (distances(tuple(int(51 / size) for size in sizes), affine, CENTRE) < radius).astype(
        np.uint8
    ), affine


def nifti(voxels, affine, name="i.nii.gz"):
    nibabel.save(
        (nibabel.MGHImage if name.endswith(".mgz") else nibabel.Nifti1Image)(voxels, affine), name
    )
    return name


def config(file, cells=48, **surface):
    return write(
        json.dumps(
            {
                "surface": {"file": file, **surface},
                "grid": {"cells": cells},
                "equation": {"reaction": 1, "source": 1},
            }
        )
    )


def on(file, cells=48, **surface):
    return solved(load_problem(config(file, cells, **surface)))


def centroid(result):
    a, b, c = (result.points[result.triangles[:, v]] for v in range(3))
    return np.average((a + b + c) / 4, axis=0, weights=(a * np.cross(b, c)).sum(axis=1))


@pytest.mark.parametrize("sizes", [(1, 1, 1), (1, 1, 3)])
def test_the_mask_of_a_ball(cli, sizes):
    mask, affine = ball(sizes)
    found, result = (
        cli.json("eigen", config(nifti(mask, affine), 96), "--count", 4),
        read_result("p-eigen.h5"),
    )
    assert found["area"] == pytest.approx(1600 * np.pi, rel=0.01)
    assert found["eigenvalues"][1:] == pytest.approx([2 / 400] * 3, rel=0.02)
    assert area_and_volume(result.points, result.triangles)[1] == pytest.approx(
        mask.sum() * sizes[2], rel=2e-3
    )


@pytest.mark.parametrize("radius", [2.5, 4])
def test_a_small_mask_keeps_its_volume(radius):
    mask, affine = ball(radius=radius)
    result = on(nifti(mask, affine))
    assert area_and_volume(result.points, result.triangles)[1] == pytest.approx(
        mask.sum(), rel=0.01
    )


@pytest.mark.parametrize("name", ["i.nii", "i.mgz"])
@pytest.mark.parametrize(
    "turn",
    [np.diag([-1, 1, 1]), Rotation.from_rotvec([0.3, -0.5, 0.8]).as_matrix()],
    ids=["flipped", "oblique"],
)
def test_results_are_in_world_coordinates(turn, name):
    mask, affine = ball((1, 1, 2))
    affine[:3] = np.column_stack([turn @ affine[:3, :3], [100, -50, 7]])
    result = on(nifti(mask, affine, name))
    assert np.abs(centroid(result) - turn @ CENTRE - affine[:3, 3]).max() < 0.1
    assert result.summary["area"] == pytest.approx(1600 * np.pi, rel=0.01)


def test_tiff_and_npy_axes_and_voxel_sizes():
    mask, _ = ball((1, 0.5, 2))
    np.save("i.npy", mask.astype(bool))
    tifffile.imwrite("plain.tif", mask.T)
    tifffile.imwrite(
        "sized.tif", mask.T, imagej=True, resolution=(1, 2), metadata={"spacing": 2, "axes": "ZYX"}
    )
    tifffile.imwrite(
        "ome.tif",
        mask.T,
        ome=True,
        metadata={"axes": "ZYX", "PhysicalSizeX": 1, "PhysicalSizeY": 0.5, "PhysicalSizeZ": 2},
    )
    for page in mask.T:
        tifffile.imwrite("pages.tiff", page, append=True)
    given = [on(name, voxel_size=[1, 0.5, 2]) for name in ("i.npy", "plain.tif", "pages.tiff")]
    for result in *given, on("sized.tif"), on("ome.tif"):
        assert np.abs(centroid(result) - CENTRE).max() < 0.1
        assert result.summary["warnings"] == []
    assert "1 × 1 × 1 is assumed" in on("plain.tif").summary["warnings"][0]


def test_grey_values_scaling_and_frames(cli):
    radii = distances((40, 40, 40), np.eye(4), (20, 19, 19.5))
    image = nibabel.Nifti1Image(np.stack([50 - radii, 45 - radii], axis=3), np.eye(4))
    image.set_data_dtype(np.int16)  # stored with a slope and an intercept
    nibabel.save(image, "i.nii")
    assert re.search("2 frames.*'frame'", cli.refusal("solve", config("i.nii", level=35)))
    for frame, radius in (0, 15), (1, 10):
        assert on("i.nii", level=35, frame=frame).summary["area"] == pytest.approx(
            4 * np.pi * radius**2, rel=0.01
        )
    assert "Choose a 'level' between" in cli.refusal("solve", config("i.nii", level=99, frame=0))
    np.save("distance.npy", radii - 12)
    noise = np.random.default_rng(0).normal(0, 8, radii.shape)
    np.save("noisy.npy", 120 - 80 * np.tanh(radii - 12) + noise)
    for name, keys in ("distance.npy", {}), ("noisy.npy", {"smoothing": 0.7}):
        found = on(name, voxel_size=1, **keys).summary
        assert found["area"] == pytest.approx(4 * np.pi * 144, rel=0.04)
        assert "is assumed" in found["warnings"][0]


def test_labels_and_specks(cli):
    labels = 3 * ball(radius=12)[0] + 4 * ball(radius=6)[0]
    labels[2:7, 2:7, 2:7] = 3
    name = nifti(labels, np.eye(4))
    assert re.search("label map.*0, 3, 7", cli.refusal("solve", config(name)))
    assert re.search("label 5.*0, 3, 7", cli.refusal("solve", config(name, label=5)))
    assert on(name, label=7).summary["area"] == pytest.approx(4 * np.pi * 36, rel=0.03)
    assert on(name, label=3).summary["components"] == 3
    assert on(name, label=[3, 7], keep="largest").summary["area"] == pytest.approx(
        4 * np.pi * 144, rel=0.02
    )


@pytest.mark.parametrize("grey", [False, True])
def test_a_shape_at_the_edge_is_closed(grey):
    radii = distances((15, 40, 40), np.eye(4), (14.5, 20, 20))
    result = on(
        nifti(20 - radii if grey else (radii < 12).astype(np.uint8), np.eye(4)),
        **({"level": 8} if grey else {}),
    )
    assert "closed there" in result.summary["warnings"][0]
    assert euler_characteristic(result.points, result.triangles) == 2
    assert area_and_volume(result.points, result.triangles)[1] == pytest.approx(
        2 / 3 * np.pi * 12**3, rel=0.02
    )


@pytest.mark.parametrize("smoothing", [0, 1])
def test_dropping_blocks_is_safe(smoothing):
    affine = np.eye(4)
    affine[:3, :3] = Rotation.from_rotvec([0.3, -0.5, 0.8]).as_matrix() * [1, 2, 0.7]
    speckle = (np.random.default_rng(0).random((12, 9, 14)) < 0.1).astype(np.uint8)
    with pytest.warns(match="edge|thin"):
        surface = domain_of(
            load_problem(
                config(nifti(speckle, affine), smoothing=smoothing), {"surface.as": "solid"}
            )
        ).surface
    random = np.random.default_rng(1)
    lower = np.array([random.uniform(*side, 20_000) for side in surface.extent()])
    size = 10 ** random.uniform(-1.5, 0.5, 20_000)
    inside = np.array(
        [surface.values(lower + size * random.random(lower.shape)) < 0 for _ in range(12)]
    )
    cut, may = inside.any(axis=0) & ~inside.all(axis=0), surface.may_cut(lower, lower + size)
    assert cut.any()
    assert may[cut].all()
    assert may.mean() < 0.6


def test_files_that_hold_no_shape(cli):
    mask, affine = ball()
    nifti(0 * mask, affine, "empty.nii")
    nifti(mask[25], affine, "flat.nii")
    np.save("flat.npy", mask[25])
    tifffile.imwrite("flat.tif", np.stack([mask[25]] * 3, axis=2), photometric="rgb")
    np.save("objects.npy", np.array([{}]), allow_pickle=True)
    header = nibabel.Nifti1Image(mask, affine).header
    header.set_data_shape((30_000,) * 3)
    header["vox_offset"] = 352
    Path("huge.nii").write_bytes(header.binaryblock + bytes(1000))
    np.save("whole.npy", mask)
    tifffile.imwrite("whole.tif", mask)
    tifffile.imwrite("imagej.tif", mask, imagej=True)
    Path("named.nii").write_bytes(Path("whole.tif").read_bytes())
    causes = {
        "empty.nii": "is empty",
        "huge.nii": "claims 30,000",
        "named.nii": "content is .tif",
        "objects.npy": "Python objects",
    }
    causes |= dict.fromkeys(["flat.nii", "flat.npy", "flat.tif"], "2D image")
    for name in (
        nifti(mask, affine),
        nifti(mask, affine, "i.nii"),
        nifti(mask, affine, "i.mgz"),
        "whole.npy",
        "whole.tif",
        "imagej.tif",
    ):
        Path(name).write_bytes(Path(name).read_bytes()[: Path(name).stat().st_size * 2 // 3])
        causes[name] = "truncated"
    for name, cause in causes.items():
        assert re.search(f"{name}.*{cause}", cli.refusal("solve", config(name)))
