"""Images, geometries and filters to and from ITK, RTK and SimpleITK."""

import itk
import numpy as np
import pytest
import rtk_peer
import SimpleITK as sitk
from itk import RTK
from scenes import random_geometry
from scipy import ndimage
from scipy.sparse.linalg import lsqr
from scipy.spatial.transform import Rotation

from fewview import filters
from fewview.filters import itk_filter
from fewview.geometry import ConeBeamGeometry, DataWarning, Grid, InputError
from fewview.pipeline import Image

OBLIQUE = Rotation.from_euler("xyz", [20, -35, 50], degrees=True).as_matrix()
DIRECTIONS = {
    "oblique": OBLIQUE,
    "mirrored": np.diag([1.0, -1, 1]),
    "swapped": np.eye(3)[[1, 2, 0]],
}
GEOMETRY, DETECTOR = ConeBeamGeometry.circular(12, 100, 150), Grid((40, 36), 1.5)
FLOATS = rtk_peer.IMAGE


def blob(direction=None):
    grid = Grid((20, 18, 22), (1.0, 1.2, 0.9), None, direction)
    core = ndimage.gaussian_filter(np.random.default_rng(0).random((14, 10, 12)), 1)
    return Image(np.pad(core, 4), grid=grid)


@pytest.mark.parametrize("convert", [Image.to_itk, Image.to_simpleitk])
@pytest.mark.parametrize("dtype", ["f4", "u1", "i2"])
def test_images_go_there_and_back(convert, dtype):
    grid = Grid((4, 3, 2), (1, 2, 3), (5, -6, 7), OBLIQUE)
    image = Image(np.arange(24, dtype=dtype).reshape(2, 3, 4), grid=grid)
    theirs = convert(image)
    assert theirs.GetPixel([3, 1, 0]) == 7
    assert tuple(theirs.TransformIndexToPhysicalPoint([3, 1, 0])) == pytest.approx(
        grid.points([3, 1, 0])
    )
    for back in (Image(theirs), filters.Crop(theirs, np.s_[:]).update()):
        assert back.grid == grid and back.array.dtype == dtype
        assert np.array_equal(back.array, image.array)
    field = filters.Gradient(theirs).update()
    assert np.array_equal(Image(convert(field)).array, field.array)


def test_a_2d_image_is_a_slice_and_a_crop_stays_in_place():
    flat = sitk.GetImageFromArray(np.ones((3, 5), "f4"))
    flat.SetSpacing((0.5, 2))
    assert Image(flat).grid == Grid((5, 1, 3), (0.5, 0.5, 2), 0)
    crop = itk.CropImageFilter[FLOATS, FLOATS].New(
        Input=blob(OBLIQUE).to_itk(), LowerBoundaryCropSize=[1, 2, 3]
    )
    assert Image(crop.GetOutput()).grid.matches(blob(OBLIQUE).update(np.s_[3:, 2:, 1:]).grid)


def test_geometry_goes_there_and_back():
    ours = random_geometry(1)
    theirs = ours.to_rtk()
    assert itk.array_from_matrix(theirs.GetMatrix(2)) == pytest.approx(ours.matrices[2])
    assert ConeBeamGeometry.from_rtk(theirs).matrices == pytest.approx(ours.matrices)
    assert filters.ForwardProjector(blob(), theirs, DETECTOR).geometry.matrices == pytest.approx(
        ours.matrices
    )


@pytest.mark.parametrize("name", DIRECTIONS)
def test_a_volumes_direction_is_honoured_as_by_rtk(name, tmp_path):
    volume, zeros = blob(DIRECTIONS[name]), filters.Constant(DETECTOR.stack(12))
    joseph = RTK.JosephForwardProjectionImageFilter[FLOATS, FLOATS].New()
    expected = itk_filter(joseph, zeros, volume, geometry=GEOMETRY).update()
    R = filters.ForwardProjector(volume, GEOMETRY, DETECTOR)
    assert (
        filters.relative_error(R().update(np.s_[:, 15:20]), expected.update(np.s_[:, 15:20])) < 1e-4
    )
    assert filters.relative_error(R, expected) < 1e-4

    fdk = itk_filter(
        RTK.FDKConeBeamReconstructionFilter[FLOATS].New(), 0 * volume, R, geometry=GEOMETRY
    )
    assert filters.relative_error(filters.FDK(R, GEOMETRY, volume.grid), fdk) < 0.02
    for method in (
        filters.ART(R, GEOMETRY, volume.grid),
        filters.TVBoxADMM(R, GEOMETRY, volume.grid, 50, (0, 1), iterations=20),
    ):
        assert filters.relative_error(method, volume) < 0.2
    filters.write_image(volume, tmp_path / "v.mha", piece=1000)
    assert Image(sitk.ReadImage(tmp_path / "v.mha")).grid.matches(volume.grid)


def test_a_flipped_stack_is_honoured():
    stack = filters.ForwardProjector(blob(), GEOMETRY, DETECTOR).update()
    flipped = stack.to_simpleitk()[::-1, ::-1, :]
    assert flipped.GetDirection()[0] == -1
    found, expected = (filters.FDK(p, GEOMETRY, blob().grid) for p in (flipped, stack))
    assert filters.relative_error(found, expected) < 1e-6


@pytest.mark.parametrize(
    "tool",
    [
        lambda: itk.median_image_filter,
        lambda: itk.MedianImageFilter[FLOATS, FLOATS].New(),
        lambda: sitk.Median,
        sitk.MedianImageFilter,
    ],
)
def test_their_filters_are_lazy_steps(tool):
    source, runs = blob() * 2, []
    median = itk_filter(tool(), source, radius=[1, 1, 1])
    median.observe(runs.append, "start")
    assert median.grid == source.grid and source.stale
    assert np.array_equal(median.update().array, ndimage.median_filter(source.update().array, 3))
    median.update()
    assert len(runs) == 1
    median.settings["radius"] = [2, 2, 2]
    assert np.array_equal(median.update().array, ndimage.median_filter(source.update().array, 5))


def test_a_simpleitk_object_that_is_changed_runs_again():
    image, threshold = blob(), sitk.BinaryThresholdImageFilter()
    step, twin = itk_filter(threshold, image, inside_value=3), itk_filter(threshold, 2 * image)
    step.update()
    threshold.SetLowerThreshold(0.5)
    assert np.array_equal(step.update().array, 3 * (image.array >= 0.5))
    twin.update()
    assert not step.stale and not twin.stale
    threshold.SetLowerThreshold(0.5 + 1e-9)  # Its printed form does not show this.
    assert step.stale

    relabel = sitk.ChangeLabelImageFilter()
    changed = itk_filter(relabel, step)
    assert changed.update().array.max() == 3 and not changed.stale
    relabel.SetChangeMap({3: 7})
    assert changed.update().array.max() == 7


@pytest.mark.parametrize("as_object", [False, True])
def test_a_changed_transform_is_noticed(as_object):
    image, shift, resample = blob(), sitk.TranslationTransform(3), sitk.ResampleImageFilter()
    resample.SetReferenceImage(image.to_simpleitk())
    if as_object:
        step = itk_filter(resample, image)
    else:
        step = itk_filter(sitk.Resample, image, transform=shift)
    assert np.allclose(step.update().array, image.array) and not step.stale
    shift.SetOffset((1, 0, 0))
    resample.SetTransform(shift)
    assert np.allclose(step.update().array, np.roll(image.array, -1, axis=2))


def test_filters_of_other_pixel_types():
    image, BYTES, DOUBLES = blob(), itk.Image[itk.UC, 3], itk.Image[itk.D, 3]
    inside = image.array >= 0.5
    threshold = itk.BinaryThresholdImageFilter[FLOATS, BYTES].New()
    labels = itk_filter(threshold, image, lower_threshold=0.5)
    assert labels.update().array.dtype == "u1" and np.array_equal(labels.update().array > 0, inside)
    floats = itk_filter(itk.CastImageFilter[BYTES, FLOATS].New(), labels).update().array
    assert floats.dtype == "f4" and np.array_equal(floats, 255 * inside)
    masked = itk_filter(itk.MaskImageFilter[FLOATS, BYTES, FLOATS].New(), image, 1 * labels)
    assert np.array_equal(masked.update().array, image.array * inside)
    for kind in (BYTES, FLOATS, DOUBLES):
        shrink = itk.ShrinkImageFilter[kind, kind].New()
        step = itk_filter(shrink, labels, shrink_factors=[1, 3, 1])
        assert step.grid.size == (20, 6, 22)
        assert np.array_equal(step.update().array, 255 * inside[:, 1::3])
    assert itk_filter(sitk.Cast, labels, pixelID=sitk.sitkInt16).update().array.dtype == "i2"
    with pytest.raises(InputError, match="uint8, which cannot hold"):
        itk_filter(itk.MedianImageFilter[BYTES, BYTES].New(), image).update()


def test_every_bare_input_of_their_filters_is_warned_of():
    with pytest.warns(DataWarning, match="1 mm"):
        itk_filter(sitk.Add, Image(np.ones((2, 2))), np.ones((2, 2)))


def test_filters_that_change_the_grid():
    shrink = itk.BinShrinkImageFilter[FLOATS, FLOATS].New(ShrinkFactors=2)
    step = itk_filter(shrink, blob())
    assert step.grid.size == (10, 9, 11) == step.update().size
    shrink.SetShrinkFactors([2, 1, 1])
    assert step.update().size == (10, 18, 22)
    with pytest.raises(InputError, match=r"grid=Grid\(size=\(10, 18, 22\)"):
        itk_filter(sitk.BinShrink, blob(), shrinkFactors=[2, 1, 1]).update()


@pytest.mark.parametrize(
    ("method", "settings"),
    [
        (filters.TVBoxADMM, {"mu": 3, "box": (0, 1), "exact": True}),
        (filters.SART, {}),
        (filters.CGLS, {}),
        (filters.ARTUR, {"smoothness": 5, "edge": 0.02}),
        (filters.ConvexConcave, {"mu": 3, "levels": (0, 0.5), "inner_steps": 3}),
    ],
)
def test_rtks_projectors_stand_in(method, settings, monkeypatch):
    volume, calls, compute = blob(), [], filters.RTKBackProjector.compute
    stack = filters.ForwardProjector(volume, GEOMETRY[::3], DETECTOR)
    ours = method(stack, GEOMETRY[::3], volume.grid, iterations=2, **settings)
    monkeypatch.setattr(
        filters.RTKBackProjector, "compute", lambda *a, **k: calls.append(1) or compute(*a, **k)
    )
    assert filters.relative_error(ours(projector=filters.RTKForwardProjector), ours) < 5e-3
    assert calls


def test_alpha_converts_to_mu():
    """RTK's ADMM and ours end at one volume if mu = 2 h / alpha, and not at half or twice that."""
    grid, alpha, h = Grid((14, 12, 14), 2.0), 30.0, 2.0
    truth = filters.EllipsoidPhantom(filters.Ellipsoid(0, (7, 5, 6)), grid)
    stack = filters.ForwardProjector(truth, GEOMETRY, Grid((20, 16), 3.0)).update()
    admm = RTK.ADMMTotalVariationConeBeamReconstructionFilter[FLOATS].New()
    settings = {"alpha": alpha, "beta": 600, "AL_iterations": 60, "cg_iterations": 5}
    settings |= {"forward_projection_filter": 0, "BackProjectionFilter": 1}
    theirs = itk_filter(admm, 0 * truth, stack, grid=grid, geometry=GEOMETRY, **settings).update()
    errors = [
        filters.relative_error(
            filters.TVADMM(stack, GEOMETRY, grid, factor * 2 * h / alpha), theirs
        )
        for factor in (1, 0.5, 2)
    ]
    assert errors[0] < 0.01 and min(errors[1:]) > 3 * errors[0]


def test_a_linear_filter_as_a_scipy_operator():
    volume = blob()
    R = filters.ForwardProjector(volume, GEOMETRY, DETECTOR)
    found = lsqr(R.to_scipy(), R.update().to_numpy().ravel(), iter_lim=5)[0]
    expected = filters.CGLS(R, GEOMETRY, volume.grid, iterations=5, sigma=0).update()
    assert found == pytest.approx(expected.array.ravel(), abs=1e-3)
    assert filters.Gradient(volume).to_scipy().shape == (3 * volume.grid.count, volume.grid.count)


def test_images_and_geometries_show_themselves():
    for shown in (
        blob(OBLIQUE),
        filters.Gradient(blob()).update(),
        Image(np.zeros((3, 3))),
        GEOMETRY,
    ):
        assert shown._repr_png_().startswith(b"\x89PNG")
