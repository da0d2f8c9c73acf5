import tracemalloc

import numpy as np
import pytest
from scans import FORMATS, bytes_read, counts_of, nxtomo_of, sample, views_of, write

from fewview.filters import EllipsoidProjections, FindAxis, SimulatedScanner, open_scan, prepare
from fewview.filters.preprocessing import scan_stages
from fewview.geometry import ConeBeamGeometry, DataWarning, Grid, InputError
from fewview.pipeline import Image

HALF_TURN = np.arange(180.0)


def noisy(integrals):
    return integrals + np.random.default_rng(1).normal(0, 0.01, integrals.shape)


@pytest.mark.parametrize("offset", [3.25, -20])
@pytest.mark.parametrize(
    ("angles", "tolerance"),
    [
        (HALF_TURN, 0.25),
        (np.arange(181.0), 0.25),
        (-2 * HALF_TURN, 0.25),
        (np.arange(181) * 360 / 181, 0.25),
        (np.arange(20) * 9.0, 0.5),
    ],
    ids=["without 180", "with 180", "full turn", "odd full turn", "20 views"],
)
def test_the_axis_is_found_and_known_to_be(angles, tolerance, offset):
    stack = noisy(views_of(sample(45), angles, 128, 4, center=63.5 + offset))
    axis = FindAxis(Image(stack), ConeBeamGeometry.parallel(angles=angles)).update()
    assert axis.sure and abs(axis.column - 63.5 - offset) < tolerance


@pytest.mark.parametrize("views", [20, 180])
@pytest.mark.parametrize("offset", [3.25, -20])
@pytest.mark.parametrize("radius", [70, 120])
def test_the_axis_of_a_wide_object_is_right_or_said_to_be_uncertain(radius, offset, views):
    geometry = ConeBeamGeometry.parallel(views)
    stack = noisy(views_of(sample(radius), geometry.angles, 128, 4, center=63.5 + offset))
    axis = FindAxis(Image(stack), geometry).update()
    assert not axis.sure or abs(axis.column - 63.5 - offset) < (0.5 if views == 20 else 0.25)


@pytest.mark.parametrize("seed", range(4))
def test_the_axis_is_found_though_the_beam_fades_and_the_stage_wobbles(seed):
    geometry = ConeBeamGeometry.parallel(20)
    ideal = views_of(sample(45), geometry.angles, 128, 4, center=66.75)
    faults = {"drift": 0.1, "wobble": 0.7, "photons": 1e5, "seed": seed}
    stack = SimulatedScanner(Image(0.7 * ideal / ideal.max()), geometry, **faults)
    assert FindAxis(stack, geometry).update().column == pytest.approx(66.75, abs=0.25)


def test_the_axis_of_a_cone_beam():
    geometry = ConeBeamGeometry.circular(180, 200, 400)
    stack = EllipsoidProjections(
        sample(25), geometry.replace(detector_offset_x=-5.25), Grid((128, 2))
    )
    assert FindAxis(stack, geometry).update().column == pytest.approx(68.75, abs=0.25)


def test_noise_alone_gives_a_warning(tmp_path):
    path = write(tmp_path, "data-exchange", counts_of(noisy(np.zeros((180, 2, 64)))), HALF_TURN)
    with pytest.warns(DataWarning, match="uncertain.*`center`"):
        prepare(open_scan(path))


@pytest.mark.parametrize("turn", [180, 360])
@pytest.mark.parametrize("flipped", [False, True])
def test_center_counts_in_the_file_whatever_is_kept(tmp_path, flipped, turn):
    angles = np.arange(1000) * turn / 1000
    counts = counts_of(views_of(sample(20), angles, 64, 2, center=34.75))
    frames = np.concatenate([counts_of(0 * counts[:1].astype(float)), counts])
    scan = nxtomo_of(frames[..., :: -1 if flipped else 1], [1, *[0] * 1000], [0, *angles])
    scan.instrument.detector.set_transformation_from_lr_flipped(flipped)
    scan.save(str(tmp_path / "scan.nx"), "entry")
    ready = prepare(open_scan(tmp_path / "scan.nx"), views=20, columns=slice(5, 61), bin=2)
    assert ready.center == pytest.approx(63 - 34.75 if flipped else 34.75, abs=0.1)
    exact = EllipsoidProjections(sample(20), ready.geometry, ready.projections.grid).update().array
    assert abs(ready.projections.update().array - exact).mean() < 0.006


@pytest.fixture(scope="module")
def tall(tmp_path_factory):
    """Scans of 60 views of 512 × 512, by format."""
    angles = np.arange(60) * 3.0
    counts = np.repeat(counts_of(views_of(sample(200, 0.003), angles, 512)), 512, axis=1)
    scans = {f: write(tmp_path_factory.mktemp(f), f, counts, angles, 0.01) for f in FORMATS}
    scans["no flat"] = write(tmp_path_factory.mktemp("bare"), "edf", counts, angles, 0.01)
    (scans["no flat"] / "refHST0000.edf").unlink()
    return scans


@pytest.mark.filterwarnings("ignore:.*has no flat")
@pytest.mark.parametrize(
    ("format", "choices", "views", "rows"),
    [
        *((format, {}, 12, 64) for format in FORMATS),
        ("edf", {"rings": True}, 62, 64),
        ("edf", {"delta_beta": 100}, 12, 64 + 2 * 12),
        ("edf", {"center": None}, 74, 64),
        ("no flat", {}, 11, 64 + 8),
    ],
)
def test_only_the_views_and_rows_that_are_needed_are_read(tall, format, choices, views, rows):
    def run():
        scan = open_scan(tall[format], energy=20, distance=100)
        prepare(
            scan, views=10, rows=slice(100, 164), **{"center": 255.5, "trust": True} | choices
        ).projections.update()

    assert 10 * 64 * 1024 <= bytes_read(run) < 1.6 * views * rows * 1024


def test_the_examination_reads_no_other_rows_and_few_views(tall):
    scan = open_scan(tall["edf"])
    read = bytes_read(lambda: prepare(scan, views=10, rows=slice(100, 164), center=255.5))
    assert 35 * 64 * 1024 < read < 1.2 * 60 * 64 * 1024


@pytest.mark.filterwarnings("ignore:.*has no flat")
@pytest.mark.parametrize(
    ("format", "choices"),
    [
        ("edf", {"columns": slice(0, 16)}),
        ("edf", {"bin": 8, "delta_beta": 100}),
        ("edf", {"views": 2, "rings": True, "bin": 4}),
        ("no flat", {"bin": 8}),
    ],
)
def test_a_small_result_never_holds_the_scan(tall, monkeypatch, format, choices):
    monkeypatch.setattr(scan_stages, "_BATCH_PIXELS", 512 * 512)
    monkeypatch.setattr(scan_stages, "thread_count", lambda: 1)
    scan = open_scan(tall[format], energy=20, distance=100)
    prepare(scan, center=255.5, **choices | {"rows": slice(0, 32)}).projections.update()
    tracemalloc.start()
    prepare(scan, center=255.5, trust=True, **choices).projections.update()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 4 * 60 * 512 * 512 / 3


def test_a_change_upstream_reaches_through_the_batches(tall):
    ready = prepare(open_scan(tall["edf"]), center=255, rows=slice(0, 2), beam_hardening=(0.0,))
    p = ready.projections.update().array
    ready.projections.projections.coefficients = (0.5,)
    np.testing.assert_allclose(ready.projections.update().array, p + 0.5 * p**2, rtol=1e-6)


def test_phase_retrieval_says_what_it_lacks(tall):
    with pytest.raises(InputError, match="`energy`"):
        prepare(open_scan(tall["edf"]), delta_beta=100)
