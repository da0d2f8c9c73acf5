import numpy as np
import pytest
from scenes import random_geometry, relative_difference

from fewview import filters
from fewview.filters import (
    Constant,
    Ellipsoid,
    EllipsoidPhantom,
    GaussianNoise,
    PoissonNoise,
    TrabecularPhantom,
)
from fewview.geometry import Grid, InputError
from fewview.pipeline import Image


def test_an_ellipsoid_has_its_volume_and_its_turn():
    grid = Grid(60, 0.5)
    volume = (
        EllipsoidPhantom(Ellipsoid((1, 2, 0), (12, 5, 3), 2, 45), grid, samples=2).update().array
    )
    assert volume.sum() * 0.5**3 == pytest.approx(2 * 4 / 3 * np.pi * 12 * 5 * 3, rel=0.005)
    assert volume[44, 34, 46] == 2 and volume[16, 34, 46] == 0


def test_exact_projections_of_the_head_agree_with_those_of_its_voxels():
    head, geometry, detector = filters.shepp_logan(30), random_geometry(0), Grid((60, 60), 2.0)
    voxels = EllipsoidPhantom(head, Grid(128, 0.5))
    exact = filters.EllipsoidProjections(head, geometry, detector).update().array
    assert (
        relative_difference(
            filters.ForwardProjector(voxels, geometry, detector).update().array, exact
        )
        < 0.03
    )
    assert voxels.update().array.max() == 2 and voxels.update().array[64, 90, 64] == pytest.approx(
        1.02
    )


def test_the_trabecular_phantom_is_seeded_and_has_its_fraction():
    bone = TrabecularPhantom(Grid((48, 9, 48)), fraction=0.3, density=0.5, cylinder=False)
    first = bone.update().array
    assert set(np.unique(first)) == {0, 0.5} and np.mean(first > 0) == pytest.approx(0.3, abs=1e-3)
    assert np.array_equal(bone().update().array, first)
    assert not np.array_equal(bone(seed=1).update().array, first)


def test_noise_has_its_variance_and_parts_agree_with_the_whole():
    clean = Constant(Grid((100, 50, 20)), 2.0)
    for noisy, sigma in [(GaussianNoise(clean, 0.1), 0.1), (PoissonNoise(clean, 1e4), np.e / 100)]:
        part, whole = noisy.update(np.s_[3:5, 7:9]).array, noisy.update().array
        assert whole.mean() == pytest.approx(2, abs=2e-3) and whole.std() == pytest.approx(
            sigma, rel=0.02
        )
        assert np.array_equal(part, whole[3:5, 7:9]) and not np.array_equal(whole[0], whole[1])
    assert np.isfinite(PoissonNoise(50 * clean, 10).update().array).all()


def test_measures_by_hand():
    truth, found = np.array([[1, 1, 1, 0, 0]]), np.array([[1, 0, 0, 1, 0]])
    for mask in (truth, truth.astype(bool), Image((255 * truth).astype(np.uint8)), 0.3 * truth):
        assert filters.misclassification_rate(found, mask) == 60
        assert filters.negative_misclassification_rate(found, mask) == 40
        assert filters.positive_misclassification_rate(found, mask) == 20
        assert filters.dice(found, mask) == 0.4
    assert filters.DifferenceMap(Image(found), truth).update().array.ravel().tolist() == [
        0,
        1,
        1,
        1,
        0,
    ]
    assert filters.relative_error(found, truth) == pytest.approx(1)
    assert filters.rmse(found, truth) == pytest.approx(0.6**0.5)
    assert filters.ppsnr(truth + 0.1 * found, truth) == pytest.approx(20)
    with pytest.raises(InputError, match="Segment them"):
        filters.dice(np.array([[0, 0.2, 0.5, 1, 1]]), truth)
    with pytest.raises(InputError, match="shape"):
        filters.rmse(found, truth.T)
