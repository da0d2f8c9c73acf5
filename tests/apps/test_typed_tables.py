"""Tables of angles and poses, from the file to the volume."""

import numpy as np
import pytest

from fewview import filters
from fewview.geometry import ConeBeamGeometry, Grid, Poses

pytestmark = pytest.mark.usefixtures("quick_reports")
DEGREES, PIXEL, COLUMNS, ROWS = np.arange(24) * 7.5, 0.5, 24, 6


@pytest.fixture(scope="module")
def stack(tmp_path_factory):
    path = tmp_path_factory.mktemp("tables") / "stack.mha"
    bone = filters.TrabecularPhantom(Grid((16, ROWS, 16), PIXEL), pore_size=3)
    detector = Grid((COLUMNS, ROWS), PIXEL)
    filters.write_image(
        filters.ForwardProjector(bone, ConeBeamGeometry.parallel(24), detector), path
    )
    return path


@pytest.fixture
def volume(fewview, stack, tmp_path):
    def reconstruct(*flags):
        where = "--size", f"16,{ROWS},16", "--spacing", PIXEL, "-o", tmp_path / "out", "--overwrite"
        fewview("reconstruct", stack, "--method", "fdk", *where, *flags)
        return filters.ImageReader(tmp_path / "out" / "volume.mha").update().array

    return reconstruct


def test_angles_with_remarks_and_a_total(volume, tmp_path):
    remarks = {0: "start", 9: "beam refill", 17: '"door opened, view repeated"'}
    rows = [f"{n},{angle},{remarks.get(n, '')}" for n, angle in enumerate(DEGREES)]
    table = tmp_path / "table.csv"
    table.write_bytes("\r\n".join(["view,angle,remarks", *rows, "Total,,24 views"]).encode())
    flags = "--center", (COLUMNS - 1) / 2, "--angles"
    assert np.array_equal(volume(*flags, table), volume(*flags, "0:180"))


def write_poses(path, **shared):
    sines, cosines = np.sin(np.radians(DEGREES)), np.cos(np.radians(DEGREES))
    normal, down = np.c_[sines, 0 * sines, cosines], np.tile([0, 1, 0], (len(DEGREES), 1))
    corner = -9 * normal - PIXEL / 2 * (COLUMNS * np.cross(down, normal) + ROWS * down)
    names = [f"{name}_{axis}" for name in ("corner", "normal", "down") for axis in "xyz"]
    values = np.c_[corner, normal, down, np.tile([*shared.values()], (len(DEGREES), 1))]
    np.savetxt(path, values, delimiter=",", header=",".join([*names, *shared]))
    return path


def test_corners_become_xml_only_with_the_size_of_the_images(fewview, volume, tmp_path):
    whole = write_poses(tmp_path / "whole.csv", pixel_size=PIXEL, columns=COLUMNS, rows=ROWS)
    lacking = write_poses(tmp_path / "lacking.csv", pixel_size=PIXEL, columns=COLUMNS)
    xml = tmp_path / "poses.xml"
    said = fewview("geometry", lacking, "-o", xml, status=2).err
    assert "rows" in said and "--detector" in said and not xml.exists()
    fewview("geometry", lacking, "-o", xml, "--detector", f"{COLUMNS},{ROWS}")
    expected = Poses.read(whole).geometry.matrices
    assert ConeBeamGeometry.read(xml).matrices == pytest.approx(expected, abs=1e-9)
    assert volume("--geometry", xml) == pytest.approx(volume("--geometry", lacking), abs=1e-4)


def test_corners_without_a_pixel_are_refused(fewview, tmp_path):
    poses = write_poses(tmp_path / "poses.csv", columns=COLUMNS, rows=ROWS)
    said = fewview("geometry", poses, "-o", tmp_path / "poses.xml", status=2).err
    assert "Add pixel_size to the poses, or give --pixel-size" in said
