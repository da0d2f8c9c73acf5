"""A real scanner's faults, made here by SciPy on a finer grid, and found again by `auto`."""

import numpy as np
import pytest
from scipy import fft, ndimage

import fewview
from fewview import filters
from fewview.filters.segmentation.phases import find_phases
from fewview.geometry import ConeBeamGeometry, DataWarning, Grid
from fewview.pipeline import Image

GRID, GEOMETRY = Grid((64, 12, 64), 0.04), ConeBeamGeometry.parallel(20)
BONE, MARROW, BLUR, WOBBLE = 0.4, 0.07, 0.7, 0.4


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
    assert auto.calibration.wobble is None


def test_terms_are_kept_as_given_or_switched_off():
    auto = filters.AutoReconstruction(scan(True)[0], GEOMETRY, GRID, iterations=20)
    auto = auto(scanner="blur=0.7, fringes=off, rings=off")
    auto.update()
    found = auto.calibration
    assert (found.blur, found.fringes, found.rings) == (0.7, 0, 0)
    assert found.wobble == pytest.approx(WOBBLE, abs=0.06)


def test_tvbox_estimates_the_scanner_when_asked(run):
    auto, truth, _ = run
    plain = filters.TVBoxADMM(auto.projections, GEOMETRY, GRID, box=(0, BONE))
    through = plain(scanner="auto")
    wrong = [np.mean((tv.update().array > (BONE + MARROW) / 2) != truth) for tv in (plain, through)]
    assert wrong[1] < 0.8 * wrong[0]
    assert through.calibration.wobble == pytest.approx(WOBBLE, abs=0.08)
    assert through.calibration.blur == pytest.approx(BLUR, abs=0.15)


THIN = Grid((64, 4, 64), 0.04)


def three_phases(geometry, radius=0.15, excess=0.2):
    z, _, x = np.ogrid[-1:1:64j, :4, -1:1:64j]
    levels = 0.25 * (np.hypot(x, z) < 0.8) + excess * (np.hypot(x - 0.3, z) < radius)
    levels = levels - 0.25 * (np.hypot(x + 0.3, z - 0.2) < 0.2)
    volume = Image(np.broadcast_to(levels, THIN.shape), grid=THIN)
    stack = filters.ForwardProjector(volume, geometry, Grid((76, 4), 0.04))
    return volume, filters.GaussianNoise(stack, 0.003).update()


@pytest.mark.filterwarnings("error::fewview.geometry.DataWarning")
def test_three_phases_on_a_wobbling_stage_come_out_whole_and_unblamed():
    shifts = 0.06 * np.cos(7 * np.radians(GEOMETRY.angles))
    volume, stack = three_phases(GEOMETRY.replace(detector_offset_x=shifts))
    auto = filters.AutoReconstruction(stack, GEOMETRY, THIN)
    assert filters.relative_error(auto, volume) < 0.1
    assert auto.calibration.wobble == pytest.approx(1.5 / 2**0.5, abs=0.1)
    assert np.mean((auto.update().array > auto.threshold) != (volume.array > 0.3)) < 0.003


def test_views_that_contradict_each_other_are_not_called_too_few():
    stack = three_phases(GEOMETRY)[1]
    gains = 1 + 0.3 * np.random.default_rng(0).normal(size=(20, 1, 1))
    auto = filters.AutoReconstruction(Image(gains * stack.array, grid=stack.grid), GEOMETRY, THIN)
    with pytest.warns(DataWarning, match="cannot explain") as warned:
        auto(iterations=20, scanner="ideal").update()
    assert not any("too few" in str(warning.message) for warning in warned)


def test_photon_weights_are_taken_for_a_dark_sample_with_counted_noise():
    z, _, x = np.ogrid[-1:1:64j, :4, -1:1:64j]
    rod = Image(np.broadcast_to(1.5 * (np.hypot(x, z) < 0.8), THIN.shape), grid=THIN)
    clean = filters.ForwardProjector(rod, GEOMETRY, Grid((76, 4), 0.04))
    for noisy, expected in (
        (filters.PoissonNoise(clean, 2000), True),
        (filters.GaussianNoise(clean, 0.05), False),
    ):
        tv = filters.TVBoxADMM(noisy, GEOMETRY, THIN, 30, (0, 1.5), scanner="photon_weights=auto")
        tv.update()
        assert tv.calibration.photon_weights is expected


def test_a_run_gives_delta_beta_and_intervals_that_hold_the_truth(tmp_path):
    fine = Grid((128, 16, 128), 0.015)
    z, _, x = np.ogrid[-1:1:128j, :1, -1:1:128j]
    bone = filters.TrabecularPhantom(fine, pore_size=0.5).update().array > 0.5
    bone &= np.hypot(x, z) < 0.85
    p = filters.ForwardProjector(Image(BONE * bone, grid=fine), GEOMETRY, Grid((144, 16), 0.015))
    light = np.exp(-p.update().array).reshape(20, 8, 2, 72, 2).mean(axis=(2, 4))
    # Paganin's equation, for δ/β = 400 at 25 keV and 400 mm
    k2 = (np.pi / 0.03) ** 2 * np.add.outer(np.arange(8) ** 2 / 8**2, np.arange(72) ** 2 / 72**2)
    gain = 1 + 1.24e-6 / 25 * 400 * 400 / (4 * np.pi) * k2
    light = fft.idctn(fft.dctn(light, axes=(1, 2)) * gain, axes=(1, 2))
    counts, flat = np.random.default_rng(0).poisson(3000 * light)[:, ::-1], np.full((8, 72), 3000)
    known = {"angles": "0:180", "pixel_size": 0.03, "energy": 25, "distance": 400, "center": 35.5}
    fewview.reconstruct(counts, flats=flat, size=(64, 8, 64), output=tmp_path, **known)
    result = fewview.load(tmp_path)
    assert result.calibration.delta_beta == pytest.approx(400, rel=0.35)
    found = result.morphometry
    low, high = np.multiply(found.bv_tv_interval, found.tv)
    assert 0.9 * high < low < bone.sum() * 0.015**3 < high
    assert found.tb_th_interval[0] < found.tb_th < found.tb_th_interval[1]
    assert "BV/TV, interval" in (tmp_path / "report.html").read_text(encoding="utf-8")
