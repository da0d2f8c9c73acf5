"""A real scanner's faults, made here by SciPy on a finer grid, and found again by `auto`."""

import numpy as np
import pytest
from scipy import ndimage

from fewview import filters
from fewview.filters.model.scanner import shifted, spectra
from fewview.filters.segmentation.phases import find_phases
from fewview.geometry import ConeBeamGeometry, Grid
from fewview.pipeline import Image

GRID, GEOMETRY = Grid((64, 12, 64), 0.04), ConeBeamGeometry.parallel(20)
BONE, MARROW, BLUR, WOBBLE = 0.4, 0.07, 0.7, 0.4


def test_a_shift_moves_a_smooth_view_as_its_formula_does():
    v, u = np.indices((30, 41))

    def spot(du, dv):
        return np.exp(-((u - 18 - du) ** 2 + (v - 14 - dv) ** 2) / 12, dtype=np.float32)

    shifts = np.array([[1.3, -0.4], [-0.25, 0.0]])
    moved = shifted(spectra(np.stack([spot(0, 0)] * 2)), shifts)
    assert np.allclose(moved, [spot(*shift) for shift in shifts], atol=1e-5)


def scan(faulty):
    random, fine = np.random.default_rng(3), Grid((128, 24, 128), 0.02)
    z, _, x = np.ogrid[-1:1:128j, :1, -1:1:128j]
    bone = filters.TrabecularPhantom(fine, pore_size=0.6).update().array > 0.5
    bone &= np.hypot(x, z) < 0.8
    volume = np.where(bone, BONE, faulty * MARROW * (np.hypot(x - 0.05, z) < 0.9))
    p = filters.ForwardProjector(Image(volume, grid=fine), GEOMETRY, Grid((152, 24), 0.02))
    light, angles = np.exp(-p.update().array), np.radians(GEOMETRY.angles)
    shifts = faulty * WOBBLE * np.cos(7 * angles + 1) * 2**0.5
    light = [
        ndimage.shift(v, (0, 2 * s), mode="nearest") for v, s in zip(light, shifts, strict=True)
    ]
    light = random.poisson(8000 * np.reshape(light, (20, 12, 2, 76, 2)).mean(axis=(2, 4))) / 8000
    if faulty:
        light = ndimage.gaussian_filter(light, (0, BLUR, BLUR), mode="nearest")
        light *= (1 + 0.01 * random.normal(size=(12, 76))) * (
            1 + 0.02 * random.normal(size=(20, 1, 1))
        )
    truth = bone.reshape(64, 2, 12, 2, 64, 2).mean(axis=(1, 3, 5)) > 0.5
    return Image(-np.log(light), grid=Grid((76, 12), 0.04).stack(20)), truth


@pytest.fixture(scope="module")
def run():
    projections, truth = scan(True)
    auto = filters.AutoReconstruction(projections, GEOMETRY, GRID, iterations=300)
    return auto, truth, np.mean((auto.update().array > auto.threshold) != truth)


def test_the_faults_are_found_and_named(run):
    auto, found = run[0], run[0].calibration
    assert found.blur == pytest.approx(BLUR, abs=0.15)
    assert found.wobble == pytest.approx(WOBBLE, abs=0.06)
    assert found.levels == pytest.approx((MARROW, BONE), abs=0.03)
    assert found.rings == pytest.approx(0.01, rel=0.3)
    assert all(word in auto.reason for word in ("blur", "move", "rings", "drifts", "soft matter"))


def test_it_beats_tvbox_with_every_setting_tuned_against_the_truth(run):
    auto, truth, wrong = run
    tuned = min(
        np.mean((tvbox.update().array > cut) != truth)
        for mu in (100, 300, 1000, 3000)
        for tvbox in [filters.TVBoxADMM(auto.projections, GEOMETRY, GRID, mu, (0, BONE))]
        for cut in np.linspace(0.15, 0.3, 7)
    )
    assert wrong < 0.75 * tuned


def test_slabs_fit_their_own_rows_to_the_stored_calibration(run, tmp_path):
    auto, truth, wrong = run
    again = auto(calibrated=auto.calibration.to_dict())
    result = filters.reconstruct_in_slabs(again, tmp_path, slices=6)
    assert len(result.slabs) == 2 and result.calibration.blur == auto.calibration.blur
    assert np.mean((result.volume.update().array > auto.threshold) != truth) < 1.15 * wrong


def test_air_and_marrow_are_told_apart_below_the_fields_own_cut(run):
    auto = run[0]
    found = find_phases(auto.update(), auto.threshold)
    assert found.levels[:-1] == pytest.approx((0, MARROW), abs=0.015)
    assert found.thresholds[-1] == auto.threshold


def test_a_sound_scanner_is_given_no_faults():
    auto = filters.AutoReconstruction(scan(False)[0], GEOMETRY, GRID, iterations=20)
    auto.update()
    assert auto.calibration.blur is None


@pytest.mark.parametrize(("radius", "excess", "shift"), [(0.15, 0.2, 0.06), (0.1, 0.3, 0.1)])
@pytest.mark.filterwarnings("ignore:.*too few")
def test_a_wobble_does_not_pass_three_phases_off_as_two(radius, excess, shift):
    z, _, x = np.ogrid[-1:1:64j, :4, -1:1:64j]
    levels = 0.25 * (np.hypot(x, z) < 0.8) + excess * (np.hypot(x - 0.3, z) < radius)
    grid, shifts = Grid((64, 4, 64), 0.04), shift * np.cos(7 * np.radians(GEOMETRY.angles))
    volume = Image(np.broadcast_to(levels, grid.shape), grid=grid)
    moved = GEOMETRY.replace(detector_offset_x=shifts)
    scan = filters.GaussianNoise(
        filters.ForwardProjector(volume, moved, Grid((76, 4), 0.04)), 0.003
    )
    auto = filters.AutoReconstruction(scan, GEOMETRY, grid, iterations=20)
    auto.update()
    assert auto.calibration.blur is None
