"""Surfaces that move as the frames of a 4D image do."""

import json
import math
import re

import nibabel
import nrrd
import numpy as np
import pytest
import SimpleITK
import tifffile

import cutfem_cli as cutfem
from helpers import write
from moving import drift, film, history, moving


def test_a_film_passes_through_its_frames_and_dilutes():
    radii = 5 + np.arange(4) ** 2 / 3
    surface = {"image": film(radii), "frame": "all", "frame_interval": 2, "voxel_size": 0.5}
    problem = moving(surface, {"diffusion": 0.1, "initial": 1}, 32, end=6)
    assert cutfem.evolve(problem).times.tolist() == [0, 2, 4, 6]
    problem["time"]["save_interval"] = 1
    found = cutfem.evolve(problem).summary
    exact = math.pi * (5 + np.arange(7) ** 2 / 12) ** 2
    assert found["areas"] == pytest.approx(exact, rel=0.025)
    assert found["species"]["c"]["max"][-1] == pytest.approx(25 / 64, rel=0.03)
    assert drift(found["species"]["c"]) < 1e-10


def test_a_film_of_masks_in_a_file_can_leave_its_specks_out(cli):
    masks = film([6, 6, 6], np.outer([-2, 0, 2], [1, 0, 0]), 28) < 0
    masks[2:7, 2:7, 2:7, 1] = True
    tifffile.imwrite("f.tif", masks.T.astype(np.uint8), imagej=True, metadata={"axes": "TZYX"})
    surface = {"file": "f.tif", "frame": "all", "keep": "largest"}
    write(json.dumps(moving(surface, {"initial": 1}, 24, end=2)))
    found = cli.json("evolve", "p.yaml")
    assert found["piece_counts"] == [1, 1, 1]
    assert sum("how large a voxel" in each for each in found["warnings"]) == 1
    result = cutfem.read_result(found["output"])
    centres = [result.surface(frame)[0][:, 0].mean() for frame in range(3)]
    assert centres == pytest.approx([11.5, 13.5, 15.5], abs=0.15)


def test_no_step_passes_over_a_frame_of_a_film():
    masses = []
    for radius in 5, 8:
        surface = {"image": film([5] * 6 + [radius, 5, 5]), "frame": "all", "voxel_size": 1}
        problem = moving(surface, {"initial": 0, "rate": 1}, 24, [0, 23], step=4, end=8)
        masses.append(history(problem)["mass"][-1])
    assert masses[1] - masses[0] == pytest.approx(4 * math.pi * (30 + 9 * 0.81), rel=0.1)


@pytest.mark.thorough
def test_a_growing_mask_dilutes_evenly():
    """With the smoothing of a single mask, the steps of the voxels leave spots of 60% and more."""
    radii = np.linspace(15, 21, 5)
    masks = film(radii, np.tile([0.1, 0.3, 0.2], (5, 1)), 50) < 0
    surface = {"image": masks, "frame": "all", "voxel_size": 1}
    result = cutfem.evolve(moving(surface, {"diffusion": 0.05, "initial": 1}, 32, end=4, step=0.5))
    relative = result.values() * (21 / 15) ** 2
    assert relative == pytest.approx(1, abs=0.25)
    assert np.std(relative) < 0.04


# [x, y, z, time, channel]
TWO_CHANNELS = np.stack([film([4, 5, 6], side=18), film([3, 3, 3], side=18)], axis=4).astype("f4")


def save_two_channels(name):
    if name.endswith(".tif"):
        kind = {"ome": True} if "ome" in name else {"imagej": True}
        axes = "CTZYX" if "ome" in name else "TZCYX"
        voxels = np.einsum(f"XYZTC->{axes}", TWO_CHANNELS)
        tifffile.imwrite(name, voxels, metadata={"axes": axes}, photometric="minisblack", **kind)
    elif name.endswith(".nii"):
        nibabel.Nifti1Image(TWO_CHANNELS, np.eye(4)).to_filename(name)
    elif name.endswith(".nrrd"):
        kinds = ["vector", "space", "space", "space", "time"]
        nrrd.write(name, np.moveaxis(TWO_CHANNELS, 4, 0), {"kinds": kinds})
    elif name.endswith(".mha"):
        voxels = TWO_CHANNELS.transpose(3, 2, 1, 0, 4)
        SimpleITK.WriteImage(SimpleITK.GetImageFromArray(voxels, isVector=True), name)
    else:
        np.save(name, TWO_CHANNELS)
    return name


@pytest.mark.parametrize("name", ["f.tif", "f.ome.tif", "f.nii", "f.nrrd", "f.mha", "f.npy"])
def test_channels_are_not_played_as_times(name):
    def areas(**keys):
        surface = {"file": save_two_channels(name), "frame": "all", "voxel_size": 1} | keys
        return cutfem.evolve(moving(surface, {"initial": 1}, 16, end=2, step=0.5)).summary["areas"]

    for wrong in {}, {"channel": 2}:
        with pytest.raises(cutfem.InputError, match=r"has 2 channels.*'channel: 0'"):
            areas(**wrong)
    assert areas(channel=0) == pytest.approx(4 * math.pi * np.array([16, 25, 36]), rel=0.04)
    assert areas(channel=1) == pytest.approx([4 * math.pi * 9] * 3, rel=0.06)


def test_a_channel_and_a_frame_choose_one_volume():
    chosen = {"file": save_two_channels("f.tif"), "voxel_size": 1, "frame": 2}
    problem = {
        "surface": chosen | {"channel": 0},
        "fields": {"inner": chosen | {"channel": 1}},
        "grid": {"cells": 12},
        "equation": {"reaction": 1, "source": "inner"},
    }
    assert cutfem.solve(problem).values() == pytest.approx(6 - 3, rel=0.02)


@pytest.mark.parametrize("axes", ["ZCYX", "TYX"])
def test_channels_or_planes_alone_are_no_film(axes):
    voxels = np.einsum("XYZC->ZCYX", TWO_CHANNELS[..., 0, :])
    voxels = voxels if axes == "ZCYX" else voxels[:, 0]
    tifffile.imwrite("f.tif", voxels, imagej=True, metadata={"axes": axes})
    with pytest.raises(cutfem.InputError, match="needs a volume for each time"):
        cutfem.evolve(moving({"file": "f.tif", "frame": "all"}, {"initial": 1}, 16))


@pytest.mark.parametrize(
    ("name", "stated"), [("f.nii", "2.5 msec"), ("f.tif", "2.5 s"), ("f.ome.tif", "2.5 min")]
)
def test_the_files_own_interval_is_pointed_out(name, stated):
    voxels = TWO_CHANNELS[..., 0]
    if name == "f.nii":
        image = nibabel.Nifti1Image(voxels, np.eye(4))
        image.header.set_zooms((1, 1, 1, 2.5))
        image.header.set_xyzt_units("mm", "msec")
        image.to_filename(name)
    elif name == "f.tif":
        tifffile.imwrite(name, voxels.T, imagej=True, metadata={"axes": "TZYX", "finterval": 2.5})
    else:
        metadata = {"axes": "TZYX", "TimeIncrement": 2.5, "TimeIncrementUnit": "min"}
        tifffile.imwrite(name, voxels.T, metadata=metadata)

    def notices(**keys):
        surface = {"file": name, "frame": "all"} | keys
        return " ".join(cutfem.evolve(moving(surface, {"initial": 1}, 12)).summary["warnings"])

    assert f"its frames are {stated} apart" in notices()
    assert "apart" not in notices(frame_interval=1)


def test_levels_that_differ_between_frames_are_named():
    grey = 100 + 900 / (1 + np.exp(2 * film([6, 6, 6])))
    grey[..., 1] *= 3
    surface = {"image": grey, "frame": "all", "voxel_size": 1}
    found = cutfem.evolve(moving(surface, {"initial": 1}, 16, end=2)).summary
    assert found["areas"] == pytest.approx([found["areas"][0]] * 3, rel=1e-3)
    (notice,) = found["warnings"]
    low, high = map(float, re.findall(r"from (\S+) in frame 0 to (\S+) in frame 1", notice)[0])
    assert high == pytest.approx(3 * low, rel=1e-3)


def test_the_largest_piece_must_not_become_another():
    left, right = (np.tile([x, 0, 0], (3, 1)) for x in (-7, 7))
    two = np.minimum(film([5, 4.6, 4], left, 30), film([4, 4.2, 5], right, 30))
    surface = {"image": two, "frame": "all", "voxel_size": 1, "keep": "largest"}
    with pytest.raises(cutfem.InputError, match=r"becomes the largest.*That is in frame 2"):
        cutfem.evolve(moving(surface, {"initial": 1}, 24, end=2))
