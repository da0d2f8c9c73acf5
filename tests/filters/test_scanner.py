"""Each term of a `Scanner`, against SciPy or a formula, and the methods that solve through it."""

import numpy as np
import pytest
from scipy import linalg, ndimage, optimize

import fewview
from fewview import filters
from fewview.filters import Problem, Scanner
from fewview.filters.model.spectra import shifted, spectra
from fewview.geometry import ConeBeamGeometry, Grid, InputError
from fewview.pipeline import Image

GRID, GEOMETRY, DETECTOR = Grid((24, 10, 24)), ConeBeamGeometry.parallel(9), Grid((40, 10))
RANDOM = np.random.default_rng(0)
z, y, x = np.indices(GRID.shape)
BLOB = np.exp(-((x - 13) ** 2 + (z - 10) ** 2) / 14 - (y - 4.5) ** 2 / 4).astype("f4") / 5
RINGS, SHIFTS = RANDOM.normal(0, 0.1, (10, 40)), RANDOM.normal(0, 0.4, (9, 2)) * (1, 0.3)
EVERYTHING = Scanner(
    blur=0.6,
    halo=0.1,
    fringes=0.5,
    rings=RINGS,
    shifts=SHIFTS,
    drift=(2, 1),
    noise_spectrum=(2, 1, 0.5),
    photon_weights=True,
)


def ideal(volume=BLOB):
    return filters.ForwardProjector(Image(volume), GEOMETRY, DETECTOR).update().array.astype(float)


def problem(views, scanner, **more):
    return Problem(Image(views, grid=DETECTOR.stack(9)), GEOMETRY, GRID, scanner=scanner, **more)


def laplacian(views):
    """By differences of the fourth order."""
    stencil = np.array([-1, 16, -30, 16, -1]) / 12
    return sum(ndimage.convolve1d(views, stencil, axis) for axis in (1, 2))


def with_halo(views):
    """A tenth of the light diffuses: (1 - w² ∇²) halo = light, solved with a matrix."""
    matrix = np.eye(400) - 3**2 * laplacian(np.eye(400).reshape(400, 10, 40)).reshape(400, 400)
    return 0.9 * views + 0.1 * linalg.solve(matrix, views.reshape(9, -1).T).T.reshape(views.shape)


def moved(views):
    pairs = zip(views, SHIFTS, strict=True)
    return np.array([ndimage.shift(view, s[::-1], order=5, mode="reflect") for view, s in pairs])


TERMS = {
    "blur": (Scanner(blur=1.1), lambda p: ndimage.gaussian_filter(p, (0, 1.1, 1.1))),
    "halo": (Scanner(halo=0.1, halo_width=3), with_halo),
    "fringes": (Scanner(fringes=0.8), lambda p: p - 0.8**2 * laplacian(p)),
    "hardening": (Scanner(beam_hardening=0.3), lambda p: (np.sqrt(1 + 1.2 * p) - 1) / 0.6),
    "air": (Scanner(air_offset=-0.05), lambda p: p - 0.05),
    "rings": (Scanner(rings=RINGS), lambda p: p + RINGS),
    "shifts": (Scanner(shifts=SHIFTS), moved),
}


@pytest.mark.parametrize("name", TERMS)
def test_a_term_explains_its_fault(name):
    scanner, fault = TERMS[name]
    measured = fault(ideal())
    assert problem(measured, scanner).cost(BLOB) < 1e-3 * problem(measured, None).cost(BLOB)


def test_a_shift_moves_a_smooth_view_as_its_formula_does():
    v, u = np.indices((30, 41))

    def spot(du, dv):
        return np.exp(-((u - 18 - du) ** 2 + (v - 14 - dv) ** 2) / 12, dtype=np.float32)

    shifts = np.array([[1.3, -0.4], [-0.25, 0.0]])
    found = shifted(spectra(np.stack([spot(0, 0)] * 2)), shifts)
    assert np.allclose(found, [spot(*shift) for shift in shifts], atol=1e-5)


def test_a_noise_spectrum_makes_blurred_noise_white():
    noise = ndimage.gaussian_filter(RANDOM.normal(size=(9, 10, 40)), (0, 0, 0.8))
    one_row = Grid((40, 1)).stack(90)
    spectrum = np.exp(-((0.8 * np.linspace(0, np.pi, 12)) ** 2))
    stack, views = Image(noise.reshape(90, 1, 40), grid=one_row), ConeBeamGeometry.parallel(90)
    white = Problem(stack, views, GRID, scanner=Scanner(noise_spectrum=spectrum)).measured
    assert np.std(white[..., :30].reshape(90, 3, 10), axis=(0, 2)) == pytest.approx(1, rel=0.1)


def test_drift_costs_what_its_covariance_says():
    left = RANDOM.normal(size=(9, 10, 40)) + RANDOM.normal(0, 3, (9, 10, 1))
    covariance = np.eye(40) + 3**2 * np.ones((40, 40))
    expected = np.einsum("vri,ij,vrj", left, linalg.inv(covariance), left) / 2
    assert problem(left, Scanner(drift=[3])).cost(0 * BLOB) == pytest.approx(expected, rel=1e-4)


def test_photon_weights_are_the_transmission():
    dark = problem(np.full((9, 10, 40), 2.0), Scanner(photon_weights=True))
    assert dark.cost(0 * BLOB) == pytest.approx(3600 * np.exp(-2) * 2.0**2 / 2, rel=1e-4)


def test_back_and_the_operator_are_the_transpose_and_the_twin_of_forward():
    through, values = problem(ideal(), EVERYTHING), RANDOM.normal(size=(9, 10, 40)).astype("f4")
    forward = through.forward(BLOB)
    assert np.sum(forward * values) == pytest.approx(np.sum(BLOB * through.back(values)), rel=1e-4)
    assert np.allclose(through.operator(Image(BLOB)).update().array, forward, atol=1e-5)
    assert np.allclose(through.views([2, 7]).residual(BLOB), through.residual(BLOB)[[2, 7]])


def test_a_ray_of_weight_0_is_not_spread_by_a_shift():
    weights, spoilt = np.ones((9, 10, 40)), moved(ideal())
    weights[3, 4, 2], spoilt[3, 4, 2] = 0, np.nan
    left_out = problem(spoilt, Scanner(shifts=SHIFTS, blur=0.01), weights=Image(weights))
    assert left_out.cost(BLOB) < 1e-2


def test_both_forms_of_tvbox_reach_the_minimum_that_lbfgs_finds():
    grid, views, detector = Grid((12, 1, 12)), ConeBeamGeometry.parallel(6), Grid((18, 1))
    scanner = Scanner(blur=0.7, drift=[2], noise_spectrum=(1, 0.3), photon_weights=True)
    disc = Image(np.float32(np.hypot(*np.ogrid[-5.5:6, -5.5:6]) < 4)[:, None] / 8)
    stack = filters.GaussianNoise(filters.ForwardProjector(disc, views, detector), 0.03).update()
    through, mu = Problem(stack, views, grid, scanner=scanner), 20
    A = np.array([through.forward(e.reshape(grid.shape)).ravel() for e in np.eye(144, dtype="f4")])
    D = np.diff(np.eye(12), axis=0, append=np.eye(12)[-1:])
    D = np.array([np.kron(D, np.eye(12)), np.kron(np.eye(12), D)])

    def cost(f):
        r, slopes = f @ A - through.measured.ravel(), D @ f
        lengths = np.sqrt((slopes**2).sum(axis=0) + 1e-10)
        gradient = mu * A @ r + np.einsum("aij,ai->j", D, slopes / lengths)
        return mu / 2 * r @ r + lengths.sum(), gradient

    options = {"maxiter": 3000, "ftol": 1e-12}
    best = optimize.minimize(cost, np.zeros(144), jac=True, bounds=[(0, 1)] * 144, options=options)
    for exact in (False, True):
        tv = filters.TVBoxADMM(stack, views, grid, mu, (0, 1), scanner=scanner, exact=exact)
        assert cost(tv(tolerance=1e-5).update().array.ravel())[0] < 1.003 * best.fun


@pytest.mark.filterwarnings("ignore::fewview.geometry.DataWarning")
@pytest.mark.parametrize("method", ["tvbox", "sirt", "cgls"])
def test_methods_given_the_scanner_come_out_as_from_an_ideal_one(method):
    faulty = moved(ndimage.gaussian_filter(ideal(), (0, 0.8, 0.8))) + RINGS
    scanner = {"blur": 0.8, "rings": RINGS, "shifts": SHIFTS}
    more = {"mu": 300, "box": (0, 1)} if method == "tvbox" else {"iterations": 20}

    def error(views, **given):
        stack = Image(views, grid=DETECTOR.stack(9))
        call = {"geometry": GEOMETRY, "like": GRID, "method": method, "extend": False}
        return np.linalg.norm(
            fewview.reconstruct(stack, **call, **more, **given).volume.array - BLOB
        )

    clean, ignored = error(ideal()), error(faulty)
    assert error(faulty, scanner=scanner) < 1.1 * clean + 0.03 * ignored < 0.6 * ignored


def test_slabs_take_their_own_rows_of_the_rings(tmp_path):
    stack = Image(ideal() + RINGS, grid=DETECTOR.stack(9))
    tv = filters.TVBoxADMM(stack, GEOMETRY, GRID, 300, (0, 1), scanner=Scanner(rings=RINGS))
    slabs = filters.reconstruct_in_slabs(tv, tmp_path, slices=3)
    assert len(slabs.slabs) > 2 and abs(slabs.volume.update().array - BLOB).max() < 0.03
    with pytest.raises(InputError, match="scanner"):
        filters.reconstruct_in_slabs(tv(scanner=Scanner(rings=RINGS[::-1])), tmp_path, slices=3)


@pytest.mark.parametrize(
    ("setting", "cause"),
    [
        ("perfect", "auto, ideal, or terms"),
        ("blurr=1", "no term blurr"),
        ("blur=-1", "`blur` must be a number, 0 or more"),
        ("blur=0,8", "cannot read"),
        ("blur=wide", "a value, auto or off"),
        ("rings=3", "2D array"),
        ("halo=1", "below 1"),
        ("halo_width=auto", "cannot be estimated"),
        ({"shifts": SHIFTS[1:]}, r"need \(9, 2\)"),
        (7, "scanner"),
    ],
)
def test_a_wrong_setting_is_refused_with_its_cause(setting, cause):
    with pytest.raises(InputError, match=cause):
        fewview.reconstruct(Image(ideal()), geometry=GEOMETRY, scanner=setting)
