"""TIFF series by their names, and sinograms in MATLAB's files."""

import h5py
import numpy as np
import pytest
import SimpleITK as sitk
import tifffile
from scans import random_counts, stored
from scipy.io import savemat
from scipy.ndimage import gaussian_filter

from fewview.filters import FDK, ImageReader, open_scan, prepare
from fewview.geometry import ConeBeamGeometry, DataWarning, InputError

pytestmark = pytest.mark.filterwarnings("error::fewview.geometry.DataWarning")

COUNTS, UNEVEN = random_counts(6), np.array([-60, -7.5, 0, 2.25, 12.5, 100])


def series(folder, pattern, angles=UNEVEN):
    for number, (angle, frame) in enumerate(zip(angles, COUNTS, strict=True)):
        tifffile.imwrite(folder / f"{pattern.format(a=angle, n=number)}.tif", frame)
    return folder


@pytest.mark.parametrize(
    ("pattern", "angles"),
    [
        ("proj_{a:06.2f}deg", UNEVEN),
        ("rat2_{a:+g}°", UNEVEN),
        ("proj-{a:g}deg", UNEVEN),
        ("proj-{a:g}deg", UNEVEN + 60),
        ("p{n:03}_60kV_theta={a:g}", UNEVEN[[0, 5, 2, 3, 1, 4]]),
        ("p_{a:g}deg", np.array([0, 2, 4, 6, 20, 90])),
    ],
)
def test_angles_in_the_names_are_used(tmp_path, pattern, angles):
    tifffile.imwrite(series(tmp_path, pattern, angles) / "flat_000.00deg.tif", COUNTS[0])
    tifffile.imwrite(tmp_path / "p_preview_0deg.tif", COUNTS[0, :2])
    for path in (tmp_path, tmp_path / "[pr]*.tif"):
        scan = open_scan(path)
        assert scan.angles.tolist() == angles.tolist()
        np.testing.assert_array_equal(stored(scan.frames), COUNTS)


def test_a_bare_number_is_an_angle_only_with_a_warning_and_a_list_overrules_it(tmp_path):
    with pytest.warns(DataWarning, match="taken for the angle"):
        assert open_scan(series(tmp_path, "ts_{n:02}_{a:.2f}")).angles.tolist() == UNEVEN.tolist()
    np.savetxt(tmp_path / "angles.txt", -UNEVEN)
    assert open_scan(tmp_path).angles.tolist() == (-UNEVEN).tolist()


@pytest.mark.parametrize("pattern", ["tilted_45deg_{n:04}", "angle_{n:04}", "rat_0.5mm_{n}"])
def test_other_numbers_are_no_angles(tmp_path, pattern):
    assert open_scan(series(tmp_path, pattern)).angles is None


@pytest.mark.parametrize("strays", [["p"], ["p_preview"], ["scout1", "scout2"], ["p0003 - Copy"]])
def test_stray_files_are_left_out(tmp_path, strays):
    for name in strays:
        tifffile.imwrite(tmp_path / f"{name}.tif", COUNTS[0])
    np.testing.assert_array_equal(stored(open_scan(series(tmp_path, "p{n:04}")).frames), COUNTS)


def test_a_preview_beside_a_stack_is_left_out_but_a_second_series_is_not(tmp_path):
    tifffile.imwrite(tmp_path / "stack.tif", COUNTS)
    tifffile.imwrite(tmp_path / "thumbnail.tif", COUNTS[0])
    np.testing.assert_array_equal(stored(open_scan(tmp_path).frames), COUNTS)
    with pytest.raises(InputError, match=r"one series.*a0\.tif, b0\.tif"):
        open_scan(series(series(tmp_path, "a{n}"), "b{n}"))


@pytest.mark.parametrize("compressor", ["LZW", "PackBits", "Deflate"])
def test_tiffs_that_libtiff_compressed(tmp_path, compressor):
    for number, frame in enumerate(COUNTS):
        name = tmp_path / f"p{number}.tif"
        sitk.WriteImage(sitk.GetImageFromArray(frame), name, True, compressor=compressor)
    with tifffile.TiffFile(name) as file:
        assert compressor.upper() in file.pages.first.compression.name
    np.testing.assert_array_equal(stored(open_scan(tmp_path).frames), COUNTS)


def save_version_7_3(path, variables):
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, array in variables.items():
            file[name] = np.atleast_2d(array).T
        file.create_dataset("notes", (4, 3), "u2").attrs["MATLAB_class"] = b"char"


@pytest.mark.parametrize("save", [savemat, save_version_7_3])
@pytest.mark.parametrize("array", [COUNTS, COUNTS[:, 0], COUNTS[:, 0].T])
def test_matlab_files_with_their_own_angles_or_the_users(tmp_path, save, array):
    save(tmp_path / "own.mat", {"R": array, "theta": UNEVEN})
    save(tmp_path / "bare.mat", {"R": array})
    views = {"angles": UNEVEN}, {"geometry": ConeBeamGeometry.parallel(angles=UNEVEN)}
    bare = (open_scan(tmp_path / "bare.mat", **given) for given in views)
    for scan in (open_scan(tmp_path / "own.mat"), *bare):
        np.testing.assert_array_equal(
            stored(scan.frames), COUNTS[:, : None if array.ndim > 2 else 1]
        )
        assert scan.angles.tolist() == UNEVEN.tolist()


@pytest.mark.parametrize("image", [COUNTS[:, 0], COUNTS[:, 0].T])
def test_the_number_of_angles_finds_the_views_of_any_sinogram(tmp_path, image):
    tifffile.imwrite(tmp_path / "sinogram.tif", image)
    for source in (image, tmp_path / "sinogram.tif"):
        np.testing.assert_array_equal(
            stored(open_scan(source, angles=UNEVEN).frames), COUNTS[:, :1]
        )
        with pytest.raises(InputError, match="5 angles"):
            open_scan(source, angles=UNEVEN[:5])


def test_the_quail_is_read_with_its_fan_beam(data):
    [path] = (data / "quail").glob("*.mat")
    scan, known = open_scan(path), ImageReader(data / "quail/fbp-720.mha").update()
    assert (scan.frames.shape, scan.pixel_size) == ((720, 1, 552), (0.2, 0.2))
    assert scan.geometry == ConeBeamGeometry.circular(720, 252, 420)
    ready = prepare(scan)
    found = FDK(ready.projections, ready.geometry, known.grid).update().array
    # The reference has less of the finest noise, so both are smoothed.
    ours, theirs = (gaussian_filter(v[:, 0], 2)[80:-80, 80:-80] for v in (found, known.array))
    assert np.corrcoef(ours.ravel(), theirs.ravel())[0, 1] > 0.99
