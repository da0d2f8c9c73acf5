"""From a CT volume and a table of poses to a volume and a table of objects."""

import csv
import json

import numpy as np
import pytest
import SimpleITK as sitk

from fewview import filters
from fewview.geometry import Grid

CENTRE = np.array([110.0, -40, 65])  # Patients' frames seldom have their origin nearby.
NORMALS = np.array([[0, 0, 1], [1, 0, 0], [0.6, 0, 0.8], [0, 0.6, 0.8], [-0.8, 0.6, 0]])
DOWNS = np.array([[0, 1, 0], [0, 1, 0], [0, 1, 0], [1, 0, 0], [0, 0, 1]])


def write_poses(path, shift=0):
    names = [f"{n}_{a}" for n in ("center", "normal", "down", "source") for a in "xyz"]
    rows = np.hstack([CENTRE - 40 * NORMALS, NORMALS, DOWNS, CENTRE + 160 * NORMALS])
    rows[3, [0, 9]] += shift
    rows = np.c_[rows, np.tile([1.25, 36, 32], (5, 1))]
    header = ",".join([*names, "pixel_size", "columns", "rows"])
    np.savetxt(path, rows, delimiter=",", header=header, comments="")


def write_dicom(folder, hounsfield, spacing, origin, skip=None, series="1.2.3.4"):
    folder.mkdir(exist_ok=True)
    writer = sitk.ImageFileWriter()
    writer.KeepOriginalImageUIDOn()
    writer.SetImageIO("GDCMImageIO")
    for k, plane in enumerate(hounsfield):
        image = sitk.GetImageFromArray(plane[None].astype(np.int16))
        image.SetSpacing(spacing)
        place = origin[0], origin[1], origin[2] + k * spacing[2]
        tags = {"0008|0060": "CT", "0020|000e": series, "0020|0037": "1\\0\\0\\0\\1\\0"}
        for tag, value in (tags | {"0020|0032": "\\".join(map(str, place))}).items():
            image.SetMetaData(tag, value)
        if k != skip:  # The names say nothing of the order.
            writer.SetFileName(str(folder / f"IM{series[-1]}{k * 7 % len(hounsfield)}"))
            writer.Execute(image)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_poses("poses.csv")


@pytest.mark.usefixtures("quick_reports")
def test_from_dicom_to_a_volume(fewview, tmp_path):
    grid = Grid((48, 40, 20), (0.5, 0.6, 1.2), CENTRE - (11.75, 11.7, 11.4))
    ball = filters.Ellipsoid(CENTRE + np.array([3, -2, 1]), (7, 6, 8))
    share = filters.EllipsoidPhantom(ball, grid, samples=3).update().array
    write_dicom(tmp_path / "ct", -1000 + 2000 * share, grid.spacing, grid.origin)
    assert filters.ImageReader("ct").grid.matches(grid)

    fewview("project", "ct", "--geometry", "poses.csv", "-o", "p.mha", "--sigma", 0.003)
    stack = filters.ImageReader("p.mha").update()
    assert stack.size == (36, 32, 5) and stack.array[0].max() == pytest.approx(16 * 0.04, rel=0.04)

    fewview("reconstruct", "p.mha", "--geometry", "poses.csv", "--method", "artur", "-o", "out")
    labels = filters.ImageReader("out/segmentation.mha").update()
    expected = filters.EllipsoidPhantom(ball, labels.grid)
    assert labels.spacing == pytest.approx((1, 1, 1), rel=0.02)
    assert filters.dice(labels, expected) > 0.93


def test_a_broken_dicom_folder_is_refused(fewview, tmp_path):
    command = "project", "ct", "--geometry", "poses.csv", "-o", "p.mha"
    write_dicom(tmp_path / "ct", np.zeros((9, 4, 4)), (1, 1, 2), CENTRE, skip=4)
    assert "unevenly spaced" in fewview(*command, status=2).err
    write_dicom(tmp_path / "ct", np.zeros((9, 4, 4)), (1, 1, 2), CENTRE, series="1.2.3.5")
    assert "2 DICOM series" in fewview(*command, status=2).err


def test_a_void_in_a_known_part_gets_a_table(fewview, tmp_path):
    grid, part = Grid(32, 1.0, CENTRE - 15.5), filters.Ellipsoid(CENTRE, 13, 0.05)
    void = filters.Ellipsoid(CENTRE + np.array([4, -3, 2]), 2.5, -0.05)
    for name, shapes in (("part", part), ("cast", [part, void])):
        filters.write_image(filters.EllipsoidPhantom(shapes, grid, samples=2), f"{name}.mha")
    fewview("project", "cast.mha", "--geometry", "poses.csv", "-o", "p.mha", "--sigma", 0.01)
    flags = "--method", "multigrid", "--background", "part.mha", "-o", "out"
    fewview("reconstruct", "p.mha", "--geometry", "poses.csv", *flags)
    [row] = csv.DictReader((tmp_path / "out/objects.csv").read_text().splitlines())
    assert [float(row[f"{a} (mm)"]) for a in "xyz"] == pytest.approx(void.center, abs=0.3)
    assert len(json.loads((tmp_path / "out/result.json").read_text())["objects"]) == 1
    assert "volume (mm³)" in (tmp_path / "out/report.html").read_text(encoding="utf-8")


def test_a_stray_view_is_named_and_drawn(fewview, tmp_path):
    write_poses("stray.csv", shift=200)
    assert "View 3 sees nothing" in fewview("geometry", "stray.csv", "-o", "g.xml", status=2).err
    assert "View 3 sees nothing" in fewview("geometry", "stray.csv", "-o", "g.svg").err
    assert "<svg" in (tmp_path / "g.svg").read_text(encoding="utf-8")
    filters.write_image(filters.Constant(Grid(8, 1.0, CENTRE)) + 1, "v.mha")
    assert (
        "View 3 misses" in fewview("project", "v.mha", "--geometry", "stray.csv", "-o", "p.mha").err
    )
    command = "reconstruct", "p.mha", "--geometry", "stray.csv", "-o", "out"
    assert "View 3 sees nothing" in fewview(*command, status=2).err


def test_poses_become_rtks_xml(fewview):
    filters.write_image(filters.Constant(Grid(8, 1.0, CENTRE)) + 1, "v.mha")
    fewview("geometry", "poses.csv", "-o", "g.xml")
    fewview("project", "v.mha", "--geometry", "poses.csv", "-o", "a.mha")
    fewview(
        "project",
        "v.mha",
        "--geometry",
        "g.xml",
        "--detector",
        "36,32",
        "--pixel-size",
        1.25,
        "-o",
        "b.mha",
    )
    assert filters.relative_error(filters.ImageReader("a.mha"), filters.ImageReader("b.mha")) < 1e-6
