import pickle

import numpy as np
import pytest

from fewview.filters import Divergence, ForwardProjector, Gradient
from fewview.geometry import ConeBeamGeometry, DataWarning, Grid, InputError
from fewview.pipeline import Diagonal, Filter, Identity, Image, Operator, check_filter
from fewview.pipeline.runtime import pixelwise


def images(count, shape=(4, 3, 5)):
    return [Image(a) for a in np.random.default_rng(0).uniform(1, 2, (count, *shape))]


@pytest.mark.parametrize(
    "expression",
    [
        lambda a, b: 2 * a - b / 4 + 1,
        lambda a, b: 3 - (a + b) * 2 - (a - b) + a + b + a,
        lambda a, b: -a * b / (b + 1),
        lambda a, b: 2 / a + np.float32(2) * b,
        lambda a, b: abs(a - b) ** 0.5 + a**b,
        lambda a, b: 1.0 * (a < b) + 2 * (a >= 1.5) - (np.float32(1.3) > b) * 4.0,
        lambda a, b: 1.0 * (a <= a) + 2 * (a < a) + 4 * (b >= b) + 8 * (b > b),
    ],
)
def test_arithmetic_is_lazy_and_equals_numpy(expression):
    a, b = images(2)
    lazy = expression(a, b)
    assert isinstance(lazy, Filter) and lazy.stale
    assert np.allclose(lazy.update().array, expression(a.array, b.array), atol=1e-5)


def test_integers_do_not_wrap_and_scalars_spread_over_vectors():
    counts, [f] = Image(np.full((4, 3, 5), 200, np.uint8)), images(1)
    assert (counts * counts - 300 * counts).update().array.max() == -20_000
    assert np.allclose((Gradient(f) + f).update().array, Gradient(f).update().array + f.array)


def test_operators_follow_the_algebra_of_matrices():
    [f], D = images(1), Gradient()

    def dense(operator):
        return np.transpose(
            [operator(Image(e.reshape(4, 3, 5))).update().array.ravel() for e in np.eye(60)]
        )

    d = dense(D)
    A = (2 * D).T @ D / 4 - 3 * D.T @ Gradient(f) @ (D.T @ D) + Identity()
    assert isinstance(A, Operator)
    assert np.allclose(dense(A), d.T @ d / 2 - 3 * (d.T @ d) @ (d.T @ d) + np.eye(60))
    assert np.allclose(dense(A.T), dense(A).T)


@pytest.mark.parametrize("shape", [(2, 3, 5), (7, 70, 100), (3, 16, 1001)])
def test_the_layout_equals_its_numpy_twin(shape):
    array = np.random.default_rng(0).random(shape, np.float32)
    image = Image(array, spacing=(1, 2, 3))
    assert np.array_equal(image.array, array) and image.array.swapaxes(1, 2).flags.c_contiguous
    assert np.array_equal(image.to_numpy(), array) and image.to_numpy().flags.c_contiguous
    assert pixelwise.dot(image.array, image.array) == pytest.approx(
        np.sum(array.astype(float) ** 2), rel=1e-12
    )
    copy = pickle.loads(pickle.dumps(image))
    assert copy.grid == image.grid and np.array_equal(copy.array, array)


def test_an_array_that_does_not_fit_its_grid_is_refused():
    with pytest.raises(InputError, match="the reverse"):
        Image(np.ones((2, 3, 4)), grid=Grid((2, 3, 4)))


def test_a_diagonal_matches_its_weights_by_index():
    f, w = images(2)
    f = Image(f.array, spacing=0.5)
    weighted = (Diagonal(weights=w.array) @ Gradient())(f).update()
    assert np.allclose(weighted.array, w.array * Gradient(f).update().array)
    assert weighted.grid == f.grid
    check_filter(Diagonal(f, w))
    for wrong in (np.ones((4, 1, 5)), Gradient(w)):
        with pytest.raises(InputError, match="one weight for each pixel"):
            Diagonal(f, wrong).update()


def test_a_comparison_is_a_mask_and_no_truth_value():
    a, b = images(2)
    assert (a > b).update().array.dtype == np.uint8
    assert a != b and len({a, b, a}) == 2 and a * b
    with pytest.raises(TypeError, match="not one truth value"):
        bool(a > b)


def projector():
    return ForwardProjector(*images(1), ConeBeamGeometry.circular(5, 30, 45), Grid((9, 4)))


def matrix(linear):
    return linear @ np.eye(linear.shape[1])


def test_a_multiple_of_a_connected_filter_is_an_image_and_an_operator():
    R = projector()
    r, grid = matrix(R.to_scipy()), R.volume.grid
    assert np.array_equal((2 * R).update().array, 2 * R.update().array)
    assert np.allclose(matrix((2 * R).T.to_scipy(R.grid)), 2 * r.T, atol=1e-5)
    assert np.allclose(matrix((-R / 2 @ (3 * Identity())).to_scipy(grid)), -1.5 * r, atol=1e-5)
    assert np.allclose(matrix((R.T @ (R + 2 * R)).to_scipy(grid)), 3 * r.T @ r, atol=1e-4)
    assert not hasattr(2 * R + 1, "T") and not hasattr(R + R.update(), "T")
    with pytest.warns(DataWarning, match="Operator.of"):
        (2 * R)(R.volume)


def test_the_norm_is_the_largest_singular_value():
    f, w = images(2)
    R, D = projector(), Gradient(f)
    for linear in (R, -3 * R, D, Divergence(D), Diagonal(f, w), 0 * D):
        assert linear.norm() == pytest.approx(np.linalg.norm(matrix(linear.to_scipy()), 2), 1e-4)
    A = R.T @ R - 40 * D.T @ D
    assert A.norm(f.grid) == pytest.approx(np.linalg.norm(matrix(A.to_scipy(f.grid)), 2), 1e-4)
    assert Identity().norm(Grid(1)) == pytest.approx(1)


def test_the_norm_is_found_among_crowded_singular_values():
    exact = np.sqrt(3 * (2 + 2 * np.cos(np.pi / 48)))
    assert Operator.of(Gradient()).norm(Grid(48)) == pytest.approx(exact, 1e-3)
