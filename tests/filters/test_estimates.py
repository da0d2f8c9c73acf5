import numpy as np
import pytest
from scenes import circular, parallel

from fewview import filters
from fewview.filters import EstimateMu, ForwardProjector, GaussianNoise, TVBoxADMM
from fewview.filters.calibration import subsets
from fewview.filters.calibration.two_phase import TwoPhaseSearch
from fewview.geometry import Grid, InputError
from fewview.pipeline import Image

SIGMA, GEOMETRY, GRID = 0.03, parallel(16), Grid((64, 6, 64), 0.5)
TRUTH = filters.TrabecularPhantom(GRID, density=0.07)
CLEAN = ForwardProjector(TRUTH, GEOMETRY, Grid((80, 6), 0.5))
SCAN = GaussianNoise(CLEAN, SIGMA), GEOMETRY, GRID


def test_the_noise_is_found_beside_an_object():
    head = filters.EllipsoidProjections(filters.shepp_logan(40), GEOMETRY, Grid((128, 64)))
    assert filters.EstimateNoise(GaussianNoise(head, 2.0)).update() == pytest.approx(2, rel=0.05)
    detail = filters.EstimateNoise(CLEAN).update()
    assert filters.EstimateNoise(SCAN[0]).update() == pytest.approx(
        np.hypot(SIGMA, detail), rel=0.1
    )


def test_morozovs_mu_leaves_the_noise_to_one_percent():
    mu = EstimateMu(*SCAN, rule="morozov", sigma=SIGMA, box=(0, 0.07)).update()
    residual = CLEAN(TVBoxADMM(*SCAN, mu, (0, 0.07))) - SCAN[0]
    assert np.sqrt(np.mean(residual.update().array ** 2)) == pytest.approx(SIGMA, rel=0.01)


def test_held_out_views_land_near_the_mu_of_least_error():
    weights = 10 * 2.0 ** np.arange(8)
    errors = [filters.relative_error(TVBoxADMM(*SCAN, mu, (0, 0.07)), TRUTH) for mu in weights]
    best = weights[np.argmin(errors)]
    assert weights[0] < best < weights[-1]
    found = EstimateMu(*SCAN, box=(0, 0.07), rule="held-out-best").update()
    assert 0.5 < found / best < 2
    assert 0.707 < EstimateMu(*SCAN, box=(0, 0.07)).update() / found < 1
    with pytest.raises(InputError, match="mu must be a number or one of"):
        TVBoxADMM(*SCAN, mu="best")


def test_the_l_curve_rule_takes_the_tightest_circle_through_three_neighbours():
    """With few views the curve bends alike over many doublings of mu, so this scan has many."""
    geometry, grid = parallel(48), Grid((32, 4, 32), 0.5)
    bone = filters.TrabecularPhantom(grid, density=0.07, pore_size=7)
    clean = ForwardProjector(bone, geometry, Grid((40, 4), 0.5))
    scan = GaussianNoise(clean, SIGMA), geometry, grid
    mu = EstimateMu(*scan, rule="l-curve", box=(0, 0.07)).update()
    points = []
    for factor in 2.0 ** np.arange(-4, 4):
        f = TVBoxADMM(*scan, factor * mu, (0, 0.07), tolerance=2e-4).update()
        misfit = np.linalg.norm((clean(f) - scan[0]).update().array)
        variation = np.linalg.norm(filters.Gradient(f).update().array, axis=0).sum()
        points.append(np.log(misfit) + 1j * np.log(variation))
    a, b, c = (np.array(points[n : n + 6]) for n in range(3))
    curvatures = -((b - a).conj() * (c - b)).imag / abs((b - a) * (c - b) * (c - a))
    assert abs(curvatures.argmax() - 3) <= 1 and curvatures.max() > 0


def test_tvbox_finds_its_own_box_and_mu_with_no_random_field(monkeypatch):
    assert filters.EstimateLevels(*SCAN).update() == pytest.approx((0, 0.07), rel=0.05)
    monkeypatch.delattr(TwoPhaseSearch, "run")
    own = TVBoxADMM(*SCAN)
    own.update()
    assert own.estimates["levels"] == own.estimates["box"] == pytest.approx((0, 0.07), rel=0.05)
    given = TVBoxADMM(*SCAN, own.estimates["mu"], own.estimates["box"], tolerance=1e-5)
    given.update()
    assert own.history[-1]["cost"] == pytest.approx(given.history[-1]["cost"], rel=1e-3)
    assert own.history[1]["cost"] < given.history[1]["cost"]  # It went on from a pilot.


def own_tvbox(values):
    own = TVBoxADMM(GaussianNoise(CLEAN(Image(values, grid=GRID)), SIGMA), GEOMETRY, GRID)
    return own.update().array, own.estimates


@pytest.mark.parametrize(("radius", "density"), [(2, 0.3), (4, 0.14), (12, 0.1)])
def test_tvboxs_own_box_does_not_clip_a_denser_part(radius, density):
    z, _, x = np.indices(GRID.shape)
    distance = np.hypot(z - 25, x - 38)
    volume, found = own_tvbox(np.where(distance < radius, density, TRUTH.update().array))
    assert found["box"][1] > density and "levels" not in found
    assert volume[distance < radius / 2].mean() == pytest.approx(density, rel=0.15)


def test_tvbox_finds_a_lower_level_that_is_not_air_and_sees_a_third():
    bone = TRUTH.update().array
    assert own_tvbox(0.05 + bone)[1]["levels"] == pytest.approx((0.05, 0.12), rel=0.08)
    z, _, x = np.indices(GRID.shape)
    tissue = 0.03 * (np.hypot(z - 31.5, x - 31.5) < 30)
    assert "levels" not in own_tvbox(np.maximum(bone, tissue))[1]


def test_the_hardening_of_bone_is_found():
    hardened = Image(np.sqrt(1 + 2 * CLEAN.update().array) - 1, grid=CLEAN.grid)  # p + p² / 2
    estimate = filters.EstimateBeamHardening(GaussianNoise(hardened, 0.005), GEOMETRY, GRID)
    assert estimate.update() == pytest.approx(0.5, rel=0.25)


@pytest.mark.parametrize("geometry", [parallel(6), circular(6, 200, 300)])
def test_a_slab_holds_all_that_its_rays_cross(geometry, monkeypatch):
    monkeypatch.setattr(subsets, "_VOXELS", 10_000)
    bone = filters.TrabecularPhantom(Grid((32, 60, 32))).update()
    stack = ForwardProjector(bone, geometry, geometry.default_detector(bone.grid)).update()
    part = subsets.slab_of(filters.Problem(stack, geometry, bone.grid))
    first = round(part.grid.origin[1] - bone.origin[1])
    assert part.grid.size[1] < 24
    assert abs(part.residual(bone.update(np.s_[:, first : first + part.grid.size[1]]))).max() < 1e-3
