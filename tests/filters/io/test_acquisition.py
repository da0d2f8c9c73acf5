"""What HDF5 scans say of their flats, darks, exposures, stage and axis."""

import h5py
import numpy as np
import pytest
from letter import TURN, VOXEL, WHITE, photographs
from scans import BEAM, DARK, random_counts, stored, transmission, write, write_hdf5

from fewview.filters import open_scan
from fewview.geometry import DataWarning, InputError

pytestmark = pytest.mark.filterwarnings("error::fewview.geometry.DataWarning")

COUNTS, ANGLES = random_counts(), np.arange(6) * 30.0
EXPECTED = (COUNTS - DARK) / BEAM
LEVEL = np.ones(COUNTS.shape[1:], np.uint16)
CAMERA = "entry/instrument/detector"


def nexus(folder, flats=(BEAM + DARK,), darks=(DARK,), counts=COUNTS, camera=CAMERA, **stated):
    keys = [2] * len(darks) + [1] * len(flats) + [0] * len(counts)
    frames = [*(0 * counts[0] + level for level in (*darks, *flats)), *counts]
    items = {f"{camera}/data": frames, f"{camera}/image_key": keys}
    items[f"{camera}/x_pixel_size"] = VOXEL, "mm"
    items["entry/sample/rotation_angle"] = 7.5 * np.arange(len(keys))
    classes = {camera: {"NX_class": "NXdetector"}, "entry": stated}
    classes[camera.rpartition("/")[0]] = {"NX_class": "NXinstrument"}
    return write_hdf5(folder / "scan.nx", items, classes)


@pytest.mark.parametrize("stated", [{}, {"definition": "NXtomo"}])
def test_a_detector_of_any_name_beside_a_diode(tmp_path, stated):
    path = nexus(tmp_path, camera="entry/I12/pco_edge", **stated)
    diode = "entry/I12/detector"
    write_hdf5(path, {f"{diode}/data": np.ones(8)}, {diode: {"NX_class": "NXdetector"}})
    np.testing.assert_allclose(transmission(path), EXPECTED, rtol=1e-5)
    assert open_scan(path).pixel_size == (VOXEL, VOXEL)


def test_exposure_and_ring_current_scale_the_flat_but_not_a_single_dark(tmp_path):
    path = nexus(tmp_path, flats=[BEAM // 2 + DARK])
    write_hdf5(path, {f"{CAMERA}/count_time": ([20, 50, *[100] * 6], "ms")})
    np.testing.assert_allclose(transmission(path), EXPECTED, rtol=1e-5)
    currents = np.array([200, 200, 200, 190, 180, 170, 160, 150.0])
    write_hdf5(path, {"entry/control/data": np.where(currents == 180, 0, currents)})  # one unread
    expected = EXPECTED * (200 / currents[2:, None, None])
    np.testing.assert_allclose(transmission(path), expected, rtol=1e-5)


@pytest.mark.parametrize("times", [(1, 4), (4, 1), (0, 2)])
def test_darks_of_two_exposures_give_the_dark_current(tmp_path, times):
    def dark(time):
        return DARK + 300 * time

    counts = COUNTS - DARK + dark(4)
    path = nexus(tmp_path, [BEAM // 4 + dark(1)], [dark(time) for time in times], counts)
    write_hdf5(path, {f"{CAMERA}/count_time": [*times, 1, *[4] * 6]})
    np.testing.assert_allclose(transmission(path), EXPECTED, rtol=1e-5)


def test_side_files_win_over_spoilt_frames(tmp_path):
    path = nexus(tmp_path, flats=[900], darks=[800])
    write_hdf5(path, {f"{CAMERA}/count_time": ([100] * 8, "ms")})
    flats = {"entry/flats/1": LEVEL * (BEAM / 2 + DARK), "entry/flats/count_time": [0.05]}
    side = write_hdf5(tmp_path / "scan_flats.hdf5", flats)
    write_hdf5(tmp_path / "scan_darks.hdf5", {"entry/darks/0": LEVEL * DARK})
    np.testing.assert_allclose(transmission(path), EXPECTED, rtol=1e-5)
    given = open_scan(path, flats=side)
    assert (given.flat_positions, given.flat_beam) == ([1], [0.05])


def test_a_side_file_of_another_entry_or_size_leaves_the_raw_frames(tmp_path):
    path, side = nexus(tmp_path), write_hdf5(tmp_path / "scan_flats.hdf5", {"e/flats/1": LEVEL})
    np.testing.assert_allclose(transmission(path), EXPECTED, rtol=1e-5)
    write_hdf5(side, {"entry/flats/1": LEVEL[:2]})
    with pytest.warns(DataWarning, match="8 × 2 pixels.*used instead"):
        np.testing.assert_allclose(transmission(path), EXPECTED, rtol=1e-5)


@pytest.mark.parametrize("layout", ["own files", "Data Exchange", "NXtomo", "named", "pattern"])
def test_flats_and_darks_given_in_hdf5(tmp_path, layout):
    flat, dark = [LEVEL * (BEAM + DARK)] * 3, LEVEL * DARK
    if layout == "own files":
        flats = write_hdf5(tmp_path / "a.h5", {"entry/data/data": flat, "entry/time": [1, 2, 3]})
        darks = write_hdf5(tmp_path / "b.h5", {"image": dark})
    elif layout == "named":
        path = write_hdf5(tmp_path / "a.h5", {"x/one": flat, "x/two": [dark]})
        with pytest.raises(InputError, match=r"x/one, x/two.*a\.h5::x/one"):
            open_scan(COUNTS, flats=path)
        flats, darks = f"{path}::/x/one", f"{path}::x/two"
    elif layout == "pattern":
        for number, level in enumerate([0, BEAM + DARK, 60_000]):
            write_hdf5(tmp_path / f"open{number}.h5", {"image": LEVEL * level})
        flats, darks = tmp_path / "open*.h5", dark
    else:
        is_nexus = layout == "NXtomo"
        flats = darks = (
            nexus(tmp_path) if is_nexus else write(tmp_path, "data-exchange", COUNTS, ANGLES)
        )
    scan = open_scan(COUNTS, flats=flats, darks=darks)
    np.testing.assert_array_equal(stored(scan.flats), flat[:1])
    np.testing.assert_array_equal(stored(scan.dark), [dark])


@pytest.mark.parametrize(
    ("stated", "column"), [(2.0, 5.5), (-3, 0.5), (6, 6), (0, None), (99, None)]
)
def test_the_hint_of_the_axis_is_an_offset_unless_it_cannot_be(tmp_path, stated, column):
    path = write_hdf5(nexus(tmp_path), {f"{CAMERA}/x_rotation_axis_pixel_position": stated})
    assert open_scan(path).center == column


def centroids(scan):
    """[view, (u, v)] in mm."""
    mass = np.log(WHITE / scan.reader().update().array)
    u, v = scan.detector.coordinates(0), scan.detector.coordinates(1)
    return np.transpose([mass.sum(1) @ u, mass.sum(2) @ v] / mass.sum((1, 2)))


@pytest.mark.parametrize("layout", ["McStas", "ESRF", "flipped", "Data Exchange"])
def test_shifts_say_where_the_sample_is_seen(tmp_path, layout):
    left, up = VOXEL * np.array([[2, -1, 0, 1, -2, 0], [0, 1, -1, 1, 0, -1]])
    still = open_scan(photographs(TURN[:6]), pixel_size=VOXEL)
    counts = photographs(TURN[:6], left=left, up=up)
    if layout == "Data Exchange":
        items = {"exchange/data": counts, "exchange/theta": TURN[:6]}
        items |= {"exchange/data_shift_x": left / VOXEL, "exchange/data_shift_y": -up / VOXEL}
        with pytest.warns(DataWarning, match="the format leaves open"):
            scan = open_scan(write_hdf5(tmp_path / "scan.h5", items), pixel_size=VOXEL)
    else:
        counts = counts[..., ::-1] if layout == "flipped" else counts
        axes = "yz" if layout == "ESRF" else "xy"
        path = nexus(tmp_path, counts=counts, version=1.3 if layout == "ESRF" else 2.0)
        # The sample is out of the beam for the flat, and the motor of its height is far from 0.
        items = {f"entry/sample/{axes[0]}_translation": (1000 * np.r_[0, 9, left], "um")}
        items[f"entry/sample/{axes[1]}_translation"] = np.r_[0, 0, up] - 118
        scan = open_scan(write_hdf5(path, items | {f"{CAMERA}/x_flipped": layout == "flipped"}))
    np.testing.assert_allclose(scan.shifts, centroids(scan) - centroids(still), atol=1e-4)


@pytest.mark.parametrize(
    ("heights", "cause"),
    [
        (np.linspace(0, 12, 6), r"helical.*0\.6 mm \(12 pixels\)"),
        (np.array([0, 9, 0, 9, 0, 9]), "moves vertically"),
        (np.array([0, 1, np.nan, 1, 0, 1]), "view 2 is not a number"),
    ],
)
def test_a_motion_that_cannot_be_followed_is_named(tmp_path, heights, cause):
    path = write_hdf5(nexus(tmp_path), {"entry/sample/y_translation": VOXEL * heights})
    with pytest.raises(InputError, match=cause):
        open_scan(path)


def test_a_stage_at_rest_says_nothing(tmp_path):
    at_rest = {"entry/sample/x_translation": [0, 30, *[2.5] * 6]}
    at_rest["entry/sample/y_translation"] = -118 + 1e-4 * np.arange(8)
    path = write_hdf5(nexus(tmp_path), at_rest)
    assert open_scan(path).shifts is None
    with h5py.File(path, "r+") as file:  # A flat parts two groups, and the sample is off the axis.
        file[f"{CAMERA}/image_key"][4] = 1
        file["entry/sample/x_translation"][5:] = 2.2
    with pytest.warns(DataWarning, match="only between groups"):
        assert open_scan(path).shifts is None
