"""The advice in messages is followed, as a user would follow it."""

import re

import numpy as np
import PIL.Image
import pytest
import tifffile
from scans import sample, views_of

from fewview import filters, load
from fewview.geometry import Grid
from fewview.pipeline import Image

pytestmark = pytest.mark.usefixtures("quick_reports")
SHAPES = sample(1.2, 0.5)[:3]
SCAN = "scan.npy", "--angles", "0:180", "--center", 19.5, "--trust"
FDK = "--method", "fdk", "-o", "out", "--overwrite"


@pytest.fixture(autouse=True)
def truth(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("scan.npy", views_of(SHAPES, np.arange(60) * 3, 40, 2, pixel=0.1))
    return filters.EllipsoidPhantom(SHAPES, Grid((30, 1, 30), 0.1)).update().array > 0.25


@pytest.mark.parametrize("name", ["truth.png", "truth.tif", "truth.npy"])
def test_a_truth_with_no_scale_can_be_given_as_like(fewview, truth, name):
    picture = 255 * truth[:, 0].astype(np.uint8)
    PIL.Image.fromarray(picture).save("truth.png")
    tifffile.imwrite("truth.tif", picture)
    np.save("truth.npy", truth.astype(np.uint8))
    command = "reconstruct", *SCAN, *FDK, "--pixel-size", 0.1, "--truth", name
    assert "Give it as --like" in fewview(*command, status=2).err
    assert "taken to be the scan's, 0.1 mm" in fewview(*command, "--like", name).err
    assert load("out").scores["MR"] < 2
    assert not fewview(*command, "--like", name, "--spacing", 0.1).err


def test_a_truth_with_its_corner_at_the_origin_can_be_centred(fewview, truth):
    filters.write_image(Image(truth.astype(np.uint8), 0.1, (0, 0, 0)), "truth.mha")
    command = "reconstruct", *SCAN, *FDK, "--pixel-size", 0.1, "--truth", "truth.mha"
    said = fewview(*command, "--like", "truth.mha").err
    fewview(
        *command, "--like", "truth.mha", *re.search(r"give (--origin) (\S+)\.\n", said).groups()
    )
    assert load("out").scores["MR"] < 2


def test_an_assumed_pixel_is_warned_of_to_the_end(fewview):
    preprocess = "preprocess", *SCAN, "--bin", 2, "-o", "lines", "--overwrite"
    solve = "reconstruct", "lines/projections.mha", "--geometry", "lines/geometry.xml", "--trust"
    assert "no pixel size" in fewview(*preprocess).err
    assert "Preprocess that scan again with --pixel-size" in fewview(*solve, *FDK).err
    for command in (["morphometry", "out"], ["mesh", "out/segmentation.mha", "-o", "a.stl"]):
        assert "voxels of 2 mm are a guess" in fewview(*command).err
    assert "a guess" not in fewview("morphometry", "out", "--spacing", 0.2).err
    fewview(*preprocess, "--pixel-size", 0.1)
    assert not fewview(*solve, *FDK).err and load("out").volume.spacing[0] == pytest.approx(0.2)


def test_a_picture_that_dose_takes_for_a_scan_is_asked_to_be_a_volume(fewview, truth):
    PIL.Image.fromarray(255 * truth[:, 0].astype(np.uint8)).save("truth.png")
    assert "give --volume" in fewview("dose", "truth.png", "-o", "dose", status=2).err
