"""Level sets, PCLS, the convex-concave method and DART."""

import numpy as np
import pytest
from scenes import random_geometry
from scipy import ndimage, special

from fewview import filters
from fewview.filters.model.problem import Problem
from fewview.filters.solvers.discrete.convex_concave import Energy
from fewview.filters.solvers.discrete.dart import boundary
from fewview.filters.solvers.discrete.descent import descend
from fewview.filters.solvers.discrete.level_set import LevelSetEnergy
from fewview.filters.solvers.discrete.normalised import NormalisedProblem
from fewview.filters.solvers.discrete.pcls import Lagrangian
from fewview.geometry import ConeBeamGeometry, InputError
from fewview.pipeline import Image

BINARY = [
    filters.LevelSet,
    filters.PiecewiseConstantLevelSet,
    filters.ConvexConcave,
    filters.DART,
    filters.StochasticTV,
    filters.StochasticLevelSet,
    filters.SimulatedAnnealing,
]


def rings(size, slices=1):
    """Labels 0, 1 and 2, off centre."""
    z, y, x = np.ogrid[-1 : 1 : size * 1j, -0.3 : 0.3 : slices * 1j, -1 : 1 : size * 1j]
    return 1 * (x**2 + z**2 + y**2 < 0.7) + ((x - 0.2) ** 2 + z**2 + y**2 < 0.2)


def scan(truth, geometry, sigma, spacing=1.0):
    volume = Image(np.float32(truth), spacing)
    stack = filters.ForwardProjector(volume, geometry, geometry.default_detector(volume.grid))
    return filters.GaussianNoise(stack, sigma).update(), geometry, volume.grid


def small(levels=(0.0, 1.0)):
    given = scan(rings(10, 3) / 2, ConeBeamGeometry.parallel(4), 0.3, (1.0, 1.5, 1.0))
    return NormalisedProblem(Problem(*given), levels, 0.3)


def slope(cost, x, direction, step=2e-3):
    return (cost(x + step * direction) - cost(x - step * direction)) / (2 * step)


def point_and_direction(shape):
    return np.random.default_rng(0).random((2, *shape), np.float32)


@pytest.mark.parametrize("levels", [(0, 1), (0, 0.4, 1), (0.1, 0.3, 0.6, 1)])
@pytest.mark.parametrize(("h1", "tv"), [(1e-3, 0), (300, 0), (1e-3, 300)])
def test_the_gradient_of_the_level_set_energy(levels, h1, tv):
    energy = LevelSetEnergy(small(levels), h1, tv)
    theta, direction = point_and_direction((len(levels) - 1, *energy.unit.shape))
    gradient, _ = energy.linearised(theta)
    for way in (direction, np.sign(gradient)):
        assert np.vdot(gradient, way) == pytest.approx(slope(energy.cost, theta, way), rel=5e-3)


def test_gauss_newton_is_exact_where_the_residual_vanishes():
    energy = LevelSetEnergy(small((0, 0.4, 1)), h1_weight=2.0)
    theta, direction = point_and_direction((2, *energy.unit.shape))
    exact = Image(0.3 * energy.unit.forward(energy.normalised(theta)).swapaxes(1, 2))
    problem = energy.unit.problem
    exact = Problem(Image(exact, grid=problem.projections.grid), problem.geometry, problem.grid)
    energy.unit = NormalisedProblem(exact, (0, 0.4, 1), 0.3)
    expected = slope(lambda t: energy.linearised(t)[0], theta, direction).ravel()
    found = energy.linearised(theta)[1] @ direction.ravel()
    assert found == pytest.approx(expected, abs=2e-3 * float(abs(expected).max()))


def test_three_levels_are_equation_7_1():
    theta, _ = point_and_direction((2, 10, 10, 3))
    H2, H1 = (1 + 2 * 0.03) / 2 * (special.erf(theta) + 1) - 0.03
    expected = 1.0 * H1 * H2 + 0.4 * H2 * (1 - H1)
    assert LevelSetEnergy(small((0, 0.4, 1)), 1.0).normalised(theta) == pytest.approx(
        expected, abs=1e-6
    )


def functionals():
    unit = small()
    multiplier = 200 * point_and_direction(unit.shape)[1]
    return [Lagrangian(unit, 100.0, 500.0, multiplier), Energy(unit, 100.0, 500.0)]


@pytest.mark.parametrize("functional", functionals(), ids=["pcls", "dc"])
def test_the_gradients_of_pcls_and_dc(functional):
    x, _ = point_and_direction(functional.unit.shape)
    cost, gradient = functional.cost_and_gradient(x)
    way = np.sign(gradient)
    assert cost == functional.cost(x)
    assert np.vdot(gradient, way) == pytest.approx(slope(functional.cost, x, way), rel=2e-3)


@pytest.mark.parametrize("functional", functionals(), ids=["pcls", "dc"])
def test_descent_lowers_them_even_from_too_long_a_step(functional):
    x, _ = point_and_direction(functional.unit.shape)
    ends = [descend(functional, x, 100.0, n, lambda u: u.clip(0, 1))[0] for n in range(0, 60, 4)]
    costs = [functional.cost(end) for end in ends]
    assert (np.diff(costs) <= 0).all() and costs[-1] < 0.7 * costs[0]


def test_the_energy_of_dc_is_equation_3_44():
    unit = small()
    u, _ = point_and_direction(unit.shape)
    smoothness = sum(np.sum((np.diff(u, axis=a) / s) ** 2) for a, s in enumerate((1, 1, 1.5)))
    expected = np.sum(unit.residual(u) ** 2) + 100 * smoothness + 500 * np.sum(u * (1 - u))
    assert Energy(unit, 100.0, 500.0).cost(u) == pytest.approx(expected / 2, rel=1e-5)


@pytest.mark.parametrize("tv_weight", [0, 0.5])
def test_the_level_set_lowers_its_cost(tv_weight):
    given = scan(rings(32), ConeBeamGeometry.parallel(10), 0.5)
    method = filters.MultiLevelSet(*given, levels=(0, 1, 2), h1_weight=1, tv_weight=tv_weight)
    method.update()
    costs = [record["cost"] for record in method.history]
    assert (np.diff(costs) <= 0).all() and costs[-1] < costs[0] / 2


def test_a_restart_goes_on_from_the_signed_distances():
    given = scan(rings(24), ConeBeamGeometry.parallel(10), 0.5)
    method = filters.MultiLevelSet(*given, levels=(0, 1, 2), sigma=0.5, h1_weight=1, tv_weight=0.5)
    labels = method(iterations=4).update().array.swapaxes(1, 2).round()
    edt = ndimage.distance_transform_edt
    theta = [np.where(side, edt(side) - 0.5, 0.5 - edt(~side)) for side in (labels > 0, labels > 1)]
    energy = LevelSetEnergy(NormalisedProblem(Problem(*given), (0, 1, 2), 0.5), 1, 0.5)
    expected = energy.normalised(energy.improved(np.float32(theta).clip(-2, 2))[0]).clip(0, 1)
    found = method(iterations=5, restart=4).update().array.swapaxes(1, 2)
    assert found == pytest.approx(2 * expected, abs=1e-3)


def test_the_stochastic_level_set_mends_three_levels():
    truth = rings(32)
    given, start = scan(truth, ConeBeamGeometry.parallel(10), 0.5), np.roll(truth, 2, axis=0)
    known = {"levels": (0, 1, 2), "sigma": 0.5, "h1_weight": 1, "tv_weight": 1}
    search = filters.StochasticLevelSet(*given, initial=Image(start), samples=30, **known)
    assert np.sum(search.update().array != truth) < 0.15 * np.sum(start != truth)


def test_a_boundary_voxel_has_a_neighbour_that_differs():
    labels = ndimage.zoom(np.random.default_rng(0).integers(0, 3, (3, 3, 3)), 4, order=0)
    expected = ndimage.maximum_filter(labels, 3) != ndimage.minimum_filter(labels, 3)
    assert np.array_equal(boundary(labels), expected)


@pytest.mark.parametrize("method", BINARY)
def test_a_shell_in_tilted_cone_views_at_two_scales(method):
    truth, found = rings(24, 6) == 1, []
    for level, voxel in ((1.0, 1.0), (3e-4, 7.5)):
        geometry = ConeBeamGeometry.circular(11, 80 * voxel, 120 * voxel, out_of_plane_angle=8)
        given = scan(level * truth, geometry, 0.4 * level * voxel, voxel)
        solver = method(*given, levels=(0, level), iterations=12)
        solver = solver(samples=20) if hasattr(solver, "samples") else solver
        found.append(solver.update().array > solver.threshold)
    assert np.mean(found[0] != truth) < 0.02
    assert np.mean(found[0] != found[1]) < 0.01


@pytest.mark.parametrize("method", [filters.MultiLevelSet, filters.DART])
def test_three_levels_with_nothing_given(method):
    truth = rings(48)
    solver = method(*scan(np.array([0, 0.02, 0.05])[truth], ConeBeamGeometry.parallel(16), 0.01))
    labels = filters.MultiThreshold(solver.update(), solver.thresholds).update()
    assert solver.estimates["levels"] == pytest.approx((0, 0.02, 0.05), rel=0.03)
    assert np.mean(labels.array != truth) < 0.015


def test_dart_with_four_levels_in_any_pose():
    truth = rings(20, 8)
    truth[:, :, :8] *= 3 * (truth[:, :, :8] == 1)
    given = scan(truth, random_geometry(1, views=14), 0.2)
    volume = filters.DART(*given, levels=(0, 1, 2, 3)).update()
    assert np.mean(volume.array != truth) < 0.01


def test_too_many_levels_and_blank_projections_are_refused():
    given = scan(np.zeros((8, 1, 8)), ConeBeamGeometry.parallel(4), 0)
    with pytest.raises(InputError, match=r"two levels, not 3\. Use multilevel"):
        filters.LevelSet(*given, levels=(0, 1, 2)).update()
    with pytest.raises(InputError, match="blank"):
        filters.DART(*given).update()


def test_thresholds_are_otsus():
    from skimage.filters import threshold_multiotsu

    random = np.random.default_rng(0)
    grey = random.choice([0, 1, 3, 4.5], (60, 1, 60), p=[0.6, 0.2, 0.1, 0.1])
    grey += random.normal(0, 0.35, grey.shape)
    split = filters.MultiThreshold(Image(grey), classes=4)
    labels = split.update().array
    assert split.values == pytest.approx(threshold_multiotsu(grey, 4), abs=0.06)
    assert np.array_equal(labels, np.digitize(np.float32(grey), split.values))
    assert not filters.MultiThreshold(Image(np.ones((3, 3, 3)))).update().array.any()


def test_outliers_do_not_capture_the_threshold():
    grey = np.float32(rings(100) > 0)
    grey[0, 0, :3] = 8
    assert np.array_equal(filters.GlobalThreshold(Image(grey)).update().array, grey > 0)
