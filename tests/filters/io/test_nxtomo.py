"""ESRF's nxtomo writes these files, and tomoscan is the witness for what they hold."""

import h5py
import numpy as np
import pint
import pytest
from nxtomo.utils import transformation as turns
from scans import BEAM, DARK, nxtomo_of, random_counts, stored, transmission
from silx.io.utils import get_data
from tomoscan.esrf.scan.nxtomoscan import NXtomoScan

from fewview.filters import open_scan, write_scan
from fewview.geometry import ConeBeamGeometry, DataWarning, InputError
from fewview.pipeline import Image

pytestmark = pytest.mark.filterwarnings("error::fewview.geometry.DataWarning")

UNITS = pint.get_application_registry()
COUNTS, ANGLES = random_counts(), np.arange(6) * 30.0
EXPECTED = (COUNTS - DARK) / BEAM
LEVEL = np.ones(COUNTS.shape[1:], np.uint16)
FRAMES = np.array([LEVEL * DARK, LEVEL * (BEAM + DARK), *COUNTS])


@pytest.fixture
def path(tmp_path):
    return tmp_path / "scan.nx"


def plain(frames=FRAMES):
    return nxtomo_of(frames, [2, 1, *[0] * 6], [0, 0, *ANGLES])


def images(urls):
    return np.array([get_data(urls[index]) for index in sorted(urls)])


def assert_agrees_with_tomoscan(path, entry):
    ours, theirs = open_scan(path), NXtomoScan(str(path), entry)
    np.testing.assert_array_equal(stored(ours.frames), images(theirs.projections))
    angles = theirs.rotation_angle
    angles = np.array(getattr(angles, "magnitude", angles))[sorted(theirs.projections)]
    np.testing.assert_allclose(ours.angles, -angles, atol=1e-5)
    assert ours.return_views == len(theirs.alignment_projections)
    assert ours.pixel_size[0] == pytest.approx(1000 * theirs.sample_x_pixel_size)
    assert ours.flip_columns == bool(theirs.detector_is_lr_flip)
    assert ours.flip_rows != bool(theirs.detector_is_ud_flip)
    flats, darks = theirs.compute_reduced_flats("median"), theirs.compute_reduced_darks("mean")
    assert list(ours.flat_positions) == sorted(flats)
    np.testing.assert_allclose(stored(ours.flats), [flats[n] for n in sorted(flats)], atol=0.5)
    np.testing.assert_allclose(stored(ours.dark), list(darks.values()), atol=0.5)
    return ours


def test_keys_sort_the_frames(path):
    keys = [2, 2, 1, 1, 1, 0, 0, 3, 0, 1, 1, 1, 0, -1, -1]
    angles = [0, 0, 0, 0, 0, 0, 45, 60, 90, 90, 90, 90, 135, 180, 0]
    nxtomo_of(random_counts(15), keys, angles).save(str(path), "entry")
    scan = assert_agrees_with_tomoscan(path, "entry")
    assert scan.closed.angles.tolist() == [0, 45, 90, 135, 180]


def test_flats_are_interpolated_by_frame_and_scaled_by_ring_current(path):
    frames = np.array([*FRAMES, LEVEL * (12_000 + DARK)])
    scan = nxtomo_of(frames, [2, 1, *[0] * 6, 1], [0, 0, *ANGLES, 150])
    currents = np.array([0, 200, 190, 180, 170, 160, 150, 140, 130])
    scan.control.data = currents * UNITS.milliampere
    scan.save(str(path), "entry")
    flat, current = (np.interp(range(2, 8), [1, 8], ends) for ends in ([BEAM, 12_000], [200, 130]))
    expected = (COUNTS - DARK) * (current / currents[2:8] / flat)[:, None, None]
    np.testing.assert_allclose(transmission(path), expected, rtol=1e-5)


@pytest.mark.parametrize("system", ["McStas", "ESRF", "ESRF by version", "booleans"])
@pytest.mark.parametrize("up_down", [False, True])
@pytest.mark.parametrize("left_right", [False, True])
def test_flips_are_undone(path, left_right, up_down, system):
    scan = plain(FRAMES[:, :: -1 if up_down else 1, :: -1 if left_right else 1])
    detector = scan.instrument.detector
    if system == "McStas":
        detector.set_transformation_from_lr_flipped(left_right)
        detector.set_transformation_from_ud_flipped(up_down)
    elif system != "booleans":
        detector.transformations.add_transformation(turns.DetZFlipTransformation(left_right))
        detector.transformations.add_transformation(turns.DetYFlipTransformation(up_down))
    scan.save(str(path), "entry")
    with h5py.File(path, "r+") as file:
        entry = file["entry"]
        if system == "ESRF":
            entry.attrs["NeXus_Coordinate_System"] = "ESRF"
        elif system != "McStas":
            del entry.attrs["NeXus_Coordinate_System"]
            entry.attrs["version"] = 1.2 if system == "booleans" else 1.5
        if system == "booleans":
            entry["instrument/detector/x_flipped"] = left_right
            entry["instrument/detector/y_flipped"] = up_down
    theirs = NXtomoScan(str(path), "entry")
    assert (theirs.detector_is_lr_flip, theirs.detector_is_ud_flip) == (left_right, up_down)
    np.testing.assert_allclose(transmission(path), EXPECTED, rtol=1e-5)
    part = transmission(path, rows=slice(0, 2), columns=slice(1, 4))
    first = EXPECTED[:, 3:] if up_down else EXPECTED[:, :2]  # They count as the file does.
    np.testing.assert_allclose(part, first[..., 4:7] if left_right else first[..., 1:4], rtol=1e-5)


@pytest.mark.parametrize("unit", ["meter", "millimeter", "micrometer", "nanometer"])
def test_units(path, unit):
    scan = plain()
    scan.sample.x_pixel_size = (7.5 * UNITS.micrometer).to(unit)
    scan.instrument.detector.x_pixel_size = 65 * UNITS.micrometer
    scan.instrument.detector.distance = (90 * UNITS.millimeter).to(unit)
    scan.energy = 29_400 * UNITS.eV
    scan.sample.rotation_angle = scan.sample.rotation_angle.to("radian")
    scan.save(str(path), "entry")
    ours = open_scan(path)
    assert (*ours.pixel_size, ours.distance, ours.energy) == pytest.approx((0.0075, 1, 90, 29.4))
    assert ours.angles == pytest.approx(ANGLES)


def test_an_unknown_unit_is_refused(path):
    plain().save(str(path), "entry")
    with h5py.File(path, "r+") as file:
        file["entry/sample/x_pixel_size"].attrs["units"] = "furlong"
    with pytest.raises(InputError, match="x_pixel_size has the unknown unit 'furlong'"):
        open_scan(path)


@pytest.mark.parametrize("fault", ["missing", "renamed", "cut"])
def test_virtual_sources_are_read_and_a_faulty_one_is_named(path, fault):
    sources = []
    for number, frames in enumerate((FRAMES[:3], FRAMES[3:])):
        with h5py.File(path.with_name(f"raw{number}.h5"), "w") as file:
            data = file.create_dataset("data", data=frames, maxshape=(9, 5, 8))
            sources.append(h5py.VirtualSource(data))
    plain(sources).save(str(path), "entry")
    np.testing.assert_allclose(transmission(path), EXPECTED, rtol=1e-5)
    with h5py.File(path.with_name("raw1.h5"), "r+") as file:
        file["data"].resize(2, axis=0) if fault == "cut" else file.move("data", "other")
    if fault == "missing":
        path.with_name("raw1.h5").unlink()
    with pytest.raises(InputError, match=r"raw1\.h5"):
        open_scan(path)


@pytest.mark.parametrize("name", ["entry", "entry/instrument/detector/data"])
def test_a_broken_link_is_named(path, name):
    plain().save(str(path), "entry")
    with h5py.File(path, "r+") as file:
        del file[name]
        file[name] = h5py.ExternalLink("left_behind.h5", "data")
    with pytest.raises(InputError, match=r"left_behind\.h5"):
        open_scan(path)


def test_side_files_stand_in_for_flats_and_darks(path):
    nxtomo_of(COUNTS, [0] * 6, ANGLES).save(str(path), "entry")
    theirs = NXtomoScan(str(path), "entry")
    theirs.save_reduced_darks({0: LEVEL * DARK})
    theirs.save_reduced_flats({0: LEVEL * (BEAM + DARK), 10: LEVEL * (20_000 + DARK)})
    expected = (COUNTS - DARK) / (BEAM - 2000 * np.arange(6))[:, None, None]
    np.testing.assert_allclose(transmission(path), expected, rtol=1e-5)
    np.testing.assert_allclose(transmission(path.parent), expected, rtol=1e-5)


def test_one_of_several_entries_is_named_and_can_be_chosen(path):
    plain().save(str(path), "entry0000")
    plain(FRAMES // 2).save(str(path), "entry0001")
    with pytest.warns(DataWarning, match="entry0000 is used; `entry`"):
        np.testing.assert_array_equal(stored(open_scan(path).frames), COUNTS)
    second = open_scan(path, entry="entry0001")
    np.testing.assert_array_equal(stored(second.frames), COUNTS // 2)
    assert "entry0001" in second.name
    with pytest.raises(InputError, match="entry0000, entry0001"):
        open_scan(path, entry="third")


def test_an_aborted_scan_gives_both_counts(path):
    plain().save(str(path), "entry")
    with h5py.File(path, "r+") as file:
        del file["entry/instrument/detector/data"]
        file["entry/instrument/detector/data"] = FRAMES[:5]
    with pytest.raises(InputError, match="5 frames but 8 values"):
        open_scan(path)


def test_tomoscan_reads_the_file_that_we_write(path):
    write_scan(Image(-np.log(EXPECTED), 0.5), ConeBeamGeometry.parallel(6), path, "nxtomo")
    assert assert_agrees_with_tomoscan(path, "entry0000").pixel_size == (0.5, 0.5)


def test_real_files_are_read_or_refused_with_the_reason(data):
    reasons = {"projections": "which is not there", "scan": "no scan"}
    files = [file for file in (data / "esrf-nxtomo").rglob("*") if file.suffix in (".nx", ".h5")]
    assert len(files) == 22
    for file in files:
        if file.stem.endswith("relocated"):
            scan = assert_agrees_with_tomoscan(file, "entry0000")
            assert (len(scan.frames), scan.return_views, scan.energy) == (11, 5, 26)
            continue
        if file.stem == "TestEwoksTomo_0010" and file.suffix == ".h5":
            assert open_scan(file).format == "Bliss"
            continue
        [reason] = (text for start, text in reasons.items() if file.parent.name.startswith(start))
        with pytest.raises(InputError, match=f"{file.name}.*{reason}"):
            open_scan(file)
