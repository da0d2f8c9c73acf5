"""ARTUR and the sparse multigrid, against another optimiser and exact values."""

import itertools
import runpy
from pathlib import Path

import numpy as np
import pytest
from optimisers import difference_matrices, projector_matrix
from scenes import random_geometry
from scipy import optimize, sparse

from fewview import filters
from fewview.filters.projection.matrix import matrix
from fewview.filters.solvers.radiographs.blocks import Blocks
from fewview.geometry import ConeBeamGeometry, DataWarning, Grid, InputError
from fewview.geometry.field_of_view import rays
from fewview.pipeline import Image

EXAMPLES = Path(__file__).parents[2] / "examples"
GRID, DETECTOR, GEOMETRY = Grid((7, 5, 6)), Grid((9, 8), 1.5), random_geometry(4, views=4, tilt=40)
TRUTH = np.pad(np.ones((3, 2, 3)), [(1, 2), (2, 1), (1, 3)])
D = sparse.vstack(difference_matrices(GRID.shape)).tocsr()
# Each potential as the papers write it, with its derivative.
PHI = {
    "tikhonov": lambda t, _: (t**2, 2 * t),
    "huber": lambda t, a: (np.where(abs(t) <= a, t**2, 2 * a * abs(t) - a**2), 2 * t.clip(-a, a)),
    "hyperbolic": lambda t, T: (2 * T * (np.hypot(t, T) - T), 2 * T * t / np.hypot(t, T)),
    "charbonnier": lambda t, s: (2 * s * s * (np.hypot(1, t / s) - 1), 2 * t / np.hypot(1, t / s)),
}


def least(H, d, potential, smoothness, edge, sparsity=0.0, differences=D, box=(0, None)):
    """The cost function, and its minimum by L-BFGS-B."""

    def cost(f):
        residual, (values, slopes) = H @ f - d, PHI[potential](differences @ f, edge)
        total = residual @ residual + smoothness * values.sum() + sparsity * f.sum()
        return total, 2 * H.T @ residual + smoothness * differences.T @ slopes + sparsity

    limits, options = [box] * GRID.count, {"ftol": 1e-14, "gtol": 1e-9}
    found = optimize.minimize(cost, np.zeros(GRID.count), jac=True, bounds=limits, options=options)
    return lambda volume: cost(volume.array.ravel().astype(float))[0], found.fun


def noisy(H):
    d = H @ TRUTH.ravel() + np.random.default_rng(0).normal(0, 0.3, H.shape[0])
    return Image(d.reshape(DETECTOR.stack(4).shape), grid=DETECTOR.stack(4))


def exact_lengths(geometry, grid, detector):
    """By sorting each ray's crossings of the planes between voxels (Siddon 1985)."""
    pixels = np.array([(u, v) for v in detector.coordinates(1) for u in detector.coordinates(0)])
    points, ways = (a.reshape(-1, 3) for a in rays(geometry, pixels))
    low, H = np.subtract(grid.origin, np.divide(grid.spacing, 2)), np.zeros((len(ways), grid.count))
    for ray, (point, way) in enumerate(zip(points, ways, strict=True)):
        planes = (low[a] + grid.spacing[a] * np.arange(grid.size[a] + 1) for a in range(3))
        times = np.sort(np.concatenate([(p - point[a]) / way[a] for a, p in enumerate(planes)]))
        for a, b in itertools.pairwise(times):
            voxel = np.floor((point + (a + b) / 2 * way - low) / grid.spacing).astype(int)
            if ((voxel >= 0) & (voxel < grid.size)).all():
                H[ray, np.ravel_multi_index(voxel[::-1], grid.shape)] += (b - a) * np.linalg.norm(
                    way
                )
    return H


def never_rises(method):
    costs = np.array([record["cost"] for record in method.history])
    return (np.diff(costs) <= 1e-9 * costs[0]).all()


@pytest.fixture(scope="module")
def joseph():
    return projector_matrix(GEOMETRY, GRID, DETECTOR)


@pytest.mark.parametrize("solver", [filters.ARTUR, filters.RegularisedSIRT])
@pytest.mark.parametrize("potential", PHI)
def test_artur_reaches_the_minimum_and_never_rises(joseph, solver, potential):
    stack = noisy(joseph)
    cost, minimum = least(joseph, stack.array.ravel(), potential, 3.0, 0.05)
    method = solver(stack, GEOMETRY, GRID, potential=potential, smoothness=3, edge=0.05)
    volume = method.update()
    assert cost(volume) == pytest.approx(minimum, rel=1e-3)
    assert method.history[-1]["cost"] == pytest.approx(cost(volume), rel=1e-5)
    assert never_rises(method) and volume.array.min() >= 0


@pytest.mark.parametrize("solver", [filters.ARTUR, filters.RegularisedSIRT])
def test_artur_reaches_the_minimum_within_a_box(joseph, solver):
    stack, box = noisy(joseph), (0.02, 0.6)
    cost, minimum = least(joseph, stack.array.ravel(), "huber", 3.0, 0.05, box=box)
    method = solver(stack, GEOMETRY, GRID, smoothness=3, edge=0.05, box=box)
    volume = method.update()
    assert cost(volume) == pytest.approx(minimum, rel=1e-3) and never_rises(method)
    assert (volume.array.min(), volume.array.max()) == pytest.approx(box)


def test_art_and_sirt_take_turns(joseph):
    given, once = (noisy(joseph), GEOMETRY, GRID), {"sigma": 0, "iterations": 1}
    expected = filters.SIRT(*given, initial=filters.ART(*given, **once), **once).update()
    found = filters.AlternatingARTSIRT(*given, sigma=0, iterations=2).update()
    assert found.array == pytest.approx(expected.array, abs=1e-6)


@pytest.mark.parametrize("cone", [True, False])
def test_the_matrix_holds_exact_lengths(cone):
    geometry, grid = (
        random_geometry(5, 3, cone, tilt=40),
        Grid((5, 4, 6), (1, 1.5, 0.8), (-2, -3, -1)),
    )
    H = Blocks.complete(matrix(geometry, grid, DETECTOR), 1).columns().toarray()
    ours = H.reshape(3, 9, 8, 5, 4, 6).transpose(0, 2, 1, 5, 4, 3).reshape(H.shape)
    assert ours == pytest.approx(exact_lengths(geometry, grid, DETECTOR), abs=1e-5)


def test_a_ray_along_a_face_is_counted_once():
    H = Blocks.complete(matrix(ConeBeamGeometry.parallel(2), Grid(4), Grid((3, 3))), 1).columns()
    assert H.sum(axis=1) == pytest.approx(4)


@pytest.mark.parametrize(("smoothness", "sparsity"), [(3, 0), (0, 2), (3, 2)])
def test_ssu_reaches_the_minimum_and_never_rises(smoothness, sparsity):
    H = exact_lengths(GEOMETRY, GRID, DETECTOR)
    stack = noisy(H)
    cost, minimum = least(H, stack.array.ravel(), "hyperbolic", smoothness, 0.05, sparsity)
    weights = {"smoothness": smoothness, "sparsity": sparsity, "edge": 0.05}
    method = filters.SingleSiteUpdate(stack, GEOMETRY, GRID, **weights)
    assert cost(method.update()) == pytest.approx(minimum, rel=1e-3)
    assert method.history[-1]["cost"] == pytest.approx(cost(method.update()), rel=1e-5)
    assert never_rises(method)


def test_ssu_and_multigrid_keep_below_a_bound():
    H = exact_lengths(GEOMETRY, GRID, DETECTOR)
    given = noisy(H), GEOMETRY, GRID
    cost, minimum = least(H, given[0].array.ravel(), "hyperbolic", 3, 0.05, 2, box=(0, 0.6))
    settings = {"smoothness": 3, "sparsity": 2, "edge": 0.05, "box": (0, 0.6)}
    ssu = filters.SingleSiteUpdate(*given, **settings)
    assert cost(ssu.update()) == pytest.approx(minimum, rel=1e-3)
    for method in (ssu, filters.SparseMultigrid(*given, grids=2, **settings)):
        assert method.update().array.max() == pytest.approx(0.6)
        costs = np.array([record["cost"] for record in method.history])
        assert (np.diff(costs) < 1e-6 * costs[0]).all()  # Between grids, float32 rounds.
    with pytest.warns(DataWarning, match="keeps 0 as its lower bound"):
        assert ssu(box=(0.1, 0.6)).update().array.min() == 0
    with pytest.raises(InputError, match="must reach above 0"):
        ssu(box=(-1, 0)).update()


def test_without_smoothing_in_depth():
    geometry = ConeBeamGeometry(50, 80, [-11, -3, 4, 12], out_of_plane_angle=[5, -5, 7, -3])
    H = exact_lengths(geometry, GRID, DETECTOR)
    across = sparse.vstack(difference_matrices(GRID.shape)[1:])
    cost, minimum = least(H, noisy(H).array.ravel(), "hyperbolic", 3, 0.05, 2, across)
    weights = {"smoothness": 3, "sparsity": 2, "edge": 0.05, "tolerance": 1e-4}
    method = filters.SingleSiteUpdate(noisy(H), geometry, GRID, depth_smoothing=False, **weights)
    assert cost(method.update()) == pytest.approx(minimum, rel=1e-3)


@pytest.mark.parametrize("size", [(16, 16, 16), (19, 13, 17), (21, 1, 18)])
def test_the_cost_is_continuous_across_levels(size):
    ball = filters.Ellipsoid((5, 0, 4), (6, 5, 4))
    volume = filters.EllipsoidPhantom(ball, Grid(size))
    stack = filters.GaussianNoise(filters.ForwardProjector(volume, GEOMETRY, Grid((30, 30))), 0.3)
    method = filters.SparseMultigrid(stack, GEOMETRY, Grid(size), grids=3, smoothness=4, edge=0.1)
    method.update()
    seams = [(a, b) for a, b in itertools.pairwise(method.history) if a["voxel"] != b["voxel"]]
    assert [after["voxel"] for _, after in seams] == [2, 1]
    for before, after in seams:
        assert after["cost"] == pytest.approx(before["cost"], rel=1e-6)
    assert method.history[-1]["cost"] < 0.9 * seams[0][0]["cost"]


def test_the_papers_two_spheres_are_told_apart():
    scene, good = runpy.run_path(str(EXAMPLES / "flaw_inspection.py")), 0
    for seed in range(10):
        given = scene["radiographs"](seed), scene["POSES"].geometry, scene["unit_cube"]()
        method = filters.SparseMultigrid(*given)
        method.update()
        centres = sorted((found.center for found in method.objects), key=lambda c: c[2])
        good += (
            len(centres) == 2
            and np.linalg.norm(
                np.subtract(centres, [f.center for f in scene["FLAWS"]]), axis=1
            ).max()
            < 1 / 64
            and method.estimates["active_voxels"] < 0.01 * 64**3
        )
    assert good >= 8


@pytest.mark.parametrize("denser", [False, True])
def test_a_flaw_in_a_known_part(denser):
    geometry, detector = random_geometry(6, views=6, tilt=30), Grid((50, 50))
    part, flaw = (
        filters.Ellipsoid(0, 14, 0.05),
        filters.Ellipsoid((3, -2, 5), 3, 0.05 * (denser - 0.5) * 2),
    )
    flawless, flawed = (
        filters.EllipsoidProjections(e, geometry, detector) for e in (part, [part, flaw])
    )
    stack = filters.GaussianNoise(flawed, 0.01)
    method = filters.SparseMultigrid(stack, geometry, Grid(32), background=flawless, denser=denser)
    method.update()
    [found] = method.objects
    assert found.center == pytest.approx(flaw.center, abs=0.2)
    assert found.volume * found.mean == pytest.approx(0.05 * 4 / 3 * np.pi * 27, rel=0.1)
    assert found.voxels == method.segmentation.array.sum()
    with pytest.raises(InputError, match="must be projections"):
        method(background=np.zeros((32, 32, 32))).update()


@pytest.mark.parametrize("sigma", [0, 0.1])
def test_nothing_is_found_in_nothing(sigma):
    stack = filters.GaussianNoise(Image(np.zeros((4, 40, 40))), sigma)
    method = filters.SparseMultigrid(stack, GEOMETRY, Grid(32))
    assert np.isfinite(method.update().array).all() and method.objects == ()


@pytest.mark.parametrize("views", [4, 8])
def test_on_the_jaw_edges_beat_plain_sirt(views):
    scene = runpy.run_path(str(EXAMPLES / "dental_radiographs.py"))
    poses = scene["poses"](views, pixel_size=1.5)
    grid = poses.geometry.common_grid(poses.detector())
    given = scene["radiographs"](poses), poses.geometry, grid
    truth = filters.EllipsoidPhantom(scene["JAW"], grid, samples=3).update()
    plain = filters.rmse(filters.SIRT(*given), truth)
    for potential in ("huber", "charbonnier"):
        assert filters.rmse(filters.ARTUR(*given, potential=potential), truth) < plain


@pytest.mark.parametrize(
    ("name", "said"), [("flaw_inspection", "volume 0.000"), ("dental_radiographs", "RMSE")]
)
def test_the_examples_run(name, said, tmp_path, monkeypatch, capsys):
    monkeypatch.setattr("sys.argv", [name, str(tmp_path)])
    runpy.run_path(str(EXAMPLES / f"{name}.py"), run_name="__main__")
    assert said in capsys.readouterr().out
