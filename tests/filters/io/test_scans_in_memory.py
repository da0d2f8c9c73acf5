import numpy as np
import pytest
from scans import BEAM, DARK, random_counts

from fewview.filters import ArrayFrames, Scan, open_scan, prepare, write_image
from fewview.geometry import ConeBeamGeometry, DataWarning, InputError
from fewview.pipeline import Image

COUNTS, ANGLES = random_counts(12), np.arange(12) * 15.0
INTEGRALS = -np.log((COUNTS - DARK) / BEAM)
IN_AIR = np.pad(INTEGRALS, [(0, 0), (0, 0), (1, 1)])
FLATS = np.full((3, 5, 8), BEAM + DARK) + np.reshape([-900, 0, 5000], (3, 1, 1))
DARKS = np.full((2, 5, 8), DARK) + np.reshape([-3, 3], (2, 1, 1))
PLACEMENTS = [{"angles": ANGLES}, {"geometry": ConeBeamGeometry.circular(12, 100, 150)}]


def corrected(scan):
    return prepare(scan, center=None if scan.geometry else 3).projections.update()


@pytest.mark.parametrize("placement", PLACEMENTS)
@pytest.mark.parametrize("array", [IN_AIR, IN_AIR[:, 0]])
def test_an_array_is_treated_as_its_npy_file(tmp_path, array, placement):
    np.save(tmp_path / "a.npy", array)
    ours, theirs = (
        corrected(open_scan(source, pixel_size=0.5, **placement))
        for source in (array, tmp_path / "a.npy")
    )
    assert ours.grid == theirs.grid
    np.testing.assert_array_equal(ours.array, theirs.array)


@pytest.mark.parametrize("placement", PLACEMENTS)
def test_an_image_is_placed_as_its_mha_file(tmp_path, placement):
    image = Image(INTEGRALS, (0.5, 0.25, 1), (-1, 3, 0))
    write_image(image, tmp_path / "a.mha")
    ours, theirs = (corrected(open_scan(s, **placement)) for s in (image, tmp_path / "a.mha"))
    assert ours.grid == theirs.grid and ours.origin[:2] == (-1, 3)
    np.testing.assert_array_equal(ours.array, image.array)


@pytest.mark.parametrize("rows", [slice(None), 0])
def test_counts_flats_and_darks_as_arrays(rows):
    counts, flats, darks = (array[:, rows].copy() for array in (COUNTS, FLATS, DARKS))
    scan = open_scan(counts, flats=flats, darks=darks, angles=ANGLES, pixel_size=1)
    counts[:], flats[:] = 1, 1  # The scan has its own copies.
    expected = INTEGRALS[:, rows].reshape(scan.frames.shape)
    np.testing.assert_allclose(corrected(scan).array[:, ::-1], expected, rtol=1e-5)


@pytest.mark.parametrize(
    ("source", "given", "message"),
    [
        (COUNTS, {"angles": ANGLES[1:]}, "the array has 12 projections"),
        (COUNTS, {"flats": FLATS[:, 1:]}, "the array of flats has 8 × 4"),
        (COUNTS[0, 0], {}, "2 or 3 axes"),
        (None, {}, "a path or an array"),
    ],
)
def test_wrong_arrays_are_named(source, given, message):
    with pytest.raises(InputError, match=message):
        open_scan(source, **given)


@pytest.mark.filterwarnings("error::fewview.geometry.DataWarning")
def test_a_short_arc_is_doubted_unless_its_unit_is_given():
    known = {"angles": ANGLES / 30, "pixel_size": (1, 1)}
    with pytest.warns(DataWarning, match="radians"):
        corrected(Scan(None, "X", ArrayFrames("mine", IN_AIR), **known))
    scan = open_scan(IN_AIR, angles=ANGLES / 30, angle_unit="deg", pixel_size=1)
    assert prepare(scan, center=3).geometry.angles[-1] == 5.5


def made_by_a_reader(path, **more):
    counts, flats, dark = (ArrayFrames(path, array) for array in (COUNTS, FLATS, DARKS))
    return Scan(
        path, "X", counts, angles=list(ANGLES), pixel_size=(1, 1), flats=flats, dark=dark, **more
    )


def test_a_readers_flats_are_one_series(tmp_path):
    scan = made_by_a_reader(tmp_path)
    assert (scan.flats.count, scan.dark.count) == (3, 2)
    assert scan.angles[[0, -1]].tolist() == [0, 165]
    np.testing.assert_allclose(corrected(scan).array[:, ::-1], INTEGRALS, rtol=1e-5)


def test_a_readers_flats_with_positions_are_interpolated(tmp_path):
    scan = made_by_a_reader(tmp_path, flat_positions=[0, 4, 11])
    beam = np.interp(range(12), [0, 4, 11], FLATS[:, 0, 0] - DARK)[:, None, None]
    expected = -np.log((COUNTS - DARK) / beam)
    np.testing.assert_allclose(corrected(scan).array[:, ::-1], expected, rtol=1e-5)
