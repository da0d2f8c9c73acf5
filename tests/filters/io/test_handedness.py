"""A volume has the hand of the sample, wherever the format tells it."""

import h5py
import numpy as np
import pytest
from letter import TURN, VOXEL, WHITE, assert_shows_the_letter, photographs
from scans import DARK, FORMATS, bliss_sequence, nxtomo_of, write, write_hdf5

from fewview.filters import open_scan, write_scan
from fewview.geometry import ConeBeamGeometry
from fewview.pipeline import Image

pytestmark = pytest.mark.filterwarnings("error::fewview.geometry.DataWarning")

COUNTS = photographs()


def flipped(frames, left_right, up_down):
    return frames[:, :: -1 if up_down else 1, :: -1 if left_right else 1]


@pytest.mark.parametrize("flips", [(False, False), (True, False), (False, True)])
def test_nxtomo_turns_the_sample_counter_clockwise(tmp_path, flips):
    frames = flipped(np.concatenate([0 * COUNTS[:1] + WHITE, COUNTS]), *flips)
    theirs = nxtomo_of(frames, [1, *[0] * len(TURN)], [0, *-TURN], VOXEL)
    assert theirs.sample.rotation_angle.magnitude[1:].tolist() == TURN.tolist()
    theirs.instrument.detector.set_transformation_from_lr_flipped(flips[0])
    theirs.instrument.detector.set_transformation_from_ud_flipped(flips[1])
    theirs.save(str(path := tmp_path / "scan.nx"), "entry0000")
    assert_shows_the_letter(open_scan(path))
    assert_shows_the_letter(open_scan(path, angles="0:360"), mirrored=True)  # a gantry's


@pytest.mark.parametrize(
    ("stated", "sign"),
    [
        ({"version": "2.1"}, -1),
        ({"NeXus_Coordinate_System": "McStas", "version": 1.5}, -1),
        ({"NeXus_Coordinate_System": "ESRF", "version": 2.0}, 1),
        ({"version": 1.2}, 1),
        ({}, 1),
    ],
)
def test_only_mcstas_axes_say_how_a_stage_counts(tmp_path, stated, sign):
    items = {"e/instrument/detector/data": COUNTS, "e/sample/rotation_angle": TURN}
    path = write_hdf5(tmp_path / "scan.nx", items, {"e": {"definition": "NXtomo"} | stated})
    assert open_scan(path).angles.tolist() == (sign * TURN).tolist()


@pytest.mark.parametrize(
    ("clockwise", "told", "flips"),
    [
        (False, ["-z", "y"], (0, 0)),
        (True, ["-z", "-y"], (1, 0)),
        (None, ["z", "y"], (0, 1)),
        (True, None, (0, 1)),
    ],
)
def test_bliss_says_which_way_its_stage_turns(tmp_path, clockwise, told, flips):
    config = {} if clockwise is None else {"rotation_is_clockwise": clockwise}
    motor = -TURN if clockwise else TURN
    items = bliss_sequence(flipped(COUNTS, *flips), motor, white=WHITE, **config)
    items["1.1/technique/detector/pco/flipping"] = [False, True]  # The axes overrule it.
    if told:
        items["1.1/technique/active_tomo_config"] = ["config"]
        items["1.1/instrument/config/tomo_detector"] = ["optic"]
        items["1.1/instrument/optic/data_axes"] = told
    assert_shows_the_letter(open_scan(write_hdf5(tmp_path / "scan.h5", items)))


@pytest.mark.parametrize("format", ["edf", "data-exchange", "tiff"])
def test_formats_that_name_no_direction_have_gantry_angles(tmp_path, format):
    """So they show a sample that turned clockwise, and mirror one that turned the other way."""
    for sign in (-1, 1):
        counts = np.rint(photographs(sign * TURN) * (40_000 / WHITE) + DARK).astype("u2")
        path = write(tmp_path, format, counts, TURN, VOXEL, name="cw" if sign < 0 else "ccw")
        assert_shows_the_letter(open_scan(path), mirrored=sign > 0)


def written(path, format):
    stack = Image(-np.log(COUNTS[:, ::-1] / WHITE), VOXEL)
    write_scan(stack, ConeBeamGeometry.parallel(angles=-TURN), path, format)
    return path


@pytest.mark.parametrize("format", FORMATS)
def test_a_scan_that_we_write_keeps_its_hand(tmp_path, format):
    assert_shows_the_letter(open_scan(written(tmp_path / "scan", format)))


def test_we_write_the_turn_of_the_sample_and_still_read_what_version_0_1_wrote(tmp_path):
    with h5py.File(path := written(tmp_path / "scan.nx", "nxtomo"), "r+") as file:
        angles = file["entry0000/sample/rotation_angle"]
        assert angles[2:].tolist() == TURN.tolist()
        angles[:] = -angles[:]  # That version stored the gantry's, and not its own name.
        del file["entry0000/program_name"]
    assert_shows_the_letter(open_scan(path))
    with h5py.File(path, "r+") as file:  # A flat with noise is a camera's.
        file["entry0000/instrument/detector/data"][1, 0, 3] += 9
    assert_shows_the_letter(open_scan(path), mirrored=True)
