"""The default method on real bone, held to what it is known to reach."""

import numpy as np
import pytest
import SimpleITK as sitk

from fewview import filters
from fewview.geometry import ConeBeamGeometry, Grid
from fewview.pipeline import Image

SIGMA = 2.0


@pytest.fixture(scope="module")
def run(data):
    bone = sitk.ReadImage(data / "bone-bonebox" / "isodata_04216_roi_1.nrrd")
    truth = Image(np.float32(sitk.GetArrayFromImage(bone)[40:152, 96:104, 40:152] > 0))
    geometry = ConeBeamGeometry.parallel(14)
    clean = filters.ForwardProjector(truth, geometry, Grid((160, 8)))
    auto = filters.AutoReconstruction(filters.GaussianNoise(clean, SIGMA), geometry, truth.grid)
    auto.update()
    assert auto.method == "field", auto.reason
    wrong = filters.misclassification_rate(auto.update().array > auto.threshold, truth)
    return auto, truth, wrong


def test_a_tenth_more_wrong_voxels_would_show(run):
    auto, _, wrong = run
    assert auto.converged
    assert wrong < 2.0  # Six seeds give 1.81 to 1.97.


def test_the_level_and_the_noise_are_found(run):
    calibration = run[0].calibration
    assert calibration.levels == pytest.approx((0, 1), abs=0.015)
    assert SIGMA < calibration.sigma < 1.1 * SIGMA  # It includes what the field cannot follow.
    assert calibration.beam_hardening == 0


def test_the_samples_spread_as_widely_as_they_err(run):
    """The width is given: on this scan the search ends at either of two, whose spreads differ."""
    auto, truth, _ = run
    field = filters.FieldLevelSet(auto.projections, auto.geometry, auto.grid, width=(1.8, 1.8, 2.6))
    wrong = filters.misclassification_rate(field.update().array > field.threshold, truth)
    assert 0.78 < field.estimates["expected_mr"] / wrong < 0.92


def test_the_probabilities_hold(run):
    auto, truth, _ = run
    bins = np.minimum(auto.probability.array * 5, 4).astype(int)
    for inside in (bins == n for n in range(5)):
        stated = auto.probability.array[inside].mean()
        assert truth.array[inside].mean() == pytest.approx(stated, abs=0.06)
