"""The classical iterations against dense matrices, and single rows and columns of the projector."""

import numpy as np
import pytest
from optimisers import projector_matrix
from scenes import SCENES, joseph_twin
from scipy.sparse.linalg import lsqr

from fewview.filters import ART, CGLS, MLEM, SART, SIRT, ForwardProjector, GaussianNoise
from fewview.filters.projection.matrix import column, matrix, row
from fewview.filters.solvers.algebraic import spread_order
from fewview.geometry import ConeBeamGeometry, Grid
from fewview.pipeline import Image

GRID, DETECTOR = Grid((7, 3, 6), 0.5), Grid((9, 4), 0.9)
GEOMETRY = ConeBeamGeometry.circular(5, 20, 36, first_angle=10)
TRUTH = np.random.default_rng(0).random(GRID.shape) ** 3


@pytest.fixture(scope="module")
def system():
    stack = GaussianNoise(ForwardProjector(Image(TRUTH, grid=GRID), GEOMETRY, DETECTOR), 0.05)
    R = projector_matrix(GEOMETRY, GRID, DETECTOR)
    return stack.update(), R.toarray()


def run(method, stack, iterations, **settings):
    solver = method(stack, GEOMETRY, GRID, iterations=iterations, sigma=0, tolerance=0, **settings)
    return solver.update().array.ravel()


def inverse(sums):
    return np.where(sums > 1e-6 * sums.max(), 1 / np.maximum(sums, 1e-30), 0)


@pytest.mark.parametrize("scene", SCENES)
def test_rows_and_columns_are_those_of_the_projector(scene):
    _, geometry, grid, detector = SCENES[scene]
    random, R = np.random.default_rng(1), matrix(geometry, grid, detector)
    volume = random.random(grid.shape)
    expected = joseph_twin(volume, geometry, grid, detector).swapaxes(1, 2)
    flat, size = volume.swapaxes(1, 2).ravel(), max(expected.size, 4 * max(grid.size) + 1)
    places, weights, by_columns = np.empty(size, np.int64), np.empty(size), np.zeros(expected.size)
    for ray in random.integers(0, expected.shape, (100, 3)):
        n = row(R, *ray, places, weights)
        assert weights[:n] @ flat[places[:n]] == pytest.approx(
            expected[*ray], abs=1e-4 * expected.max()
        )
    for voxel, value in enumerate(flat):
        n = column(R, voxel, places, weights)
        by_columns[places[:n]] += value * weights[:n]
    assert by_columns == pytest.approx(expected.ravel(), abs=1e-4 * expected.max())


@pytest.mark.parametrize(("method", "blocks"), [(SIRT, [slice(None)]), (SART, spread_order(5))])
def test_sirt_and_sart_follow_their_formula(system, method, blocks):
    stack, R = system
    rays, f = np.arange(len(R)).reshape(5, -1), np.zeros(GRID.count)
    for block in [*blocks] * 3:
        A, p = R[rays[block].ravel()], stack.array[block].ravel()
        f = np.maximum(f + 0.8 * inverse(A.sum(0)) * (A.T @ (inverse(A.sum(1)) * (p - A @ f))), 0)
    assert run(method, stack, 3, relaxation=0.8) == pytest.approx(f, abs=1e-4)


def test_art_projects_on_one_ray_after_another(system):
    stack, R = system
    p, f = stack.array.ravel(), np.zeros(GRID.count)
    order = np.arange(len(R)).reshape(stack.shape)[spread_order(5)].swapaxes(1, 2).ravel()
    for i in [*order] * 2:
        if R[i] @ R[i] > 0.5**2:
            f += 0.7 * (p[i] - R[i] @ f) / (R[i] @ R[i]) * R[i]
    assert run(ART, stack, 2, relaxation=0.7, positive=False) == pytest.approx(f, abs=1e-4)


def test_cgls_has_the_iterates_of_lsqr(system):
    stack, R = system
    expected = lsqr(R, stack.array.ravel().astype(float), iter_lim=5, atol=0, btol=0)[0]
    assert run(CGLS, stack, 5) == pytest.approx(expected, abs=1e-3)


def test_mlem_raises_the_likelihood_and_keeps_the_counts(system):
    stack, R = system
    seen = R.sum(1) > 1e-4
    p = stack.array.ravel().clip(0)[seen]
    means = [(R @ run(MLEM, stack, n))[seen] for n in range(1, 7)]
    assert (np.diff([p @ np.log(m + 1e-30) - m.sum() for m in means]) > 0).all()
    assert means[-1].sum() == pytest.approx(p.sum(), rel=1e-4)


@pytest.mark.parametrize("method", [ART, SART, SIRT, CGLS, MLEM])
def test_they_stop_at_the_level_of_the_noise(system, method):
    solver = method(system[0], GEOMETRY, GRID, sigma=0.06)
    solver.update()
    assert solver.converged
    assert solver.history[-1]["misfit"] <= 0.06 < solver.history[-2]["misfit"]
