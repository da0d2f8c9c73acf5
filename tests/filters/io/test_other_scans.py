import h5py
import numpy as np
import pytest
import SimpleITK as sitk
import tifffile
from scans import BEAM, DARK, random_counts, stored, transmission, write
from scipy.io import savemat

from fewview.filters import open_scan, prepare
from fewview.geometry import ConeBeamGeometry, DataWarning, InputError

COUNTS, ANGLES = random_counts(12), np.arange(12) * 15.0
EXPECTED = (COUNTS - DARK) / BEAM


@pytest.mark.parametrize("chunks", [None, (5, 5, 4)])
@pytest.mark.parametrize("axes", ["theta:y:x", "y:theta:x", "x:theta:y"])
def test_data_exchange_in_any_order_of_axes(tmp_path, axes, chunks):
    path = write(tmp_path, "data-exchange", COUNTS, ANGLES)
    order = [["theta", "y", "x"].index(name) for name in axes.split(":")]
    with h5py.File(path, "r+") as file:
        del file["exchange/data"]
        data = file.create_dataset("exchange/data", data=COUNTS.transpose(order), chunks=chunks)
        data.attrs["axes"] = axes
    part = transmission(path, views=4, rows=slice(1, 4))
    np.testing.assert_allclose(part, EXPECTED[::3, 1:4], rtol=1e-5)


def test_data_exchange_with_only_its_acquisition_to_go_by(tmp_path):
    with h5py.File(path := tmp_path / "scan.h5", "w") as file:
        file["exchange/data"], file["exchange/data_white"] = COUNTS, 0 * COUNTS[:1]
    with pytest.warns(DataWarning, match="no angles"):
        assert open_scan(path).angles[-1] == 180
    with h5py.File(path, "r+") as file:
        taken = file.create_group("process/acquisition")
        taken["rotation/rotation_start"], taken["rotation/rotation_step"] = 0, 15
        taken["flat_fields/flat_field_value"] = BEAM + DARK
        taken["dark_fields/dark_field_value"] = DARK
    assert open_scan(path).angles.tolist() == ANGLES.tolist()
    np.testing.assert_allclose(transmission(path), EXPECTED, rtol=1e-5)


def test_a_tiff_series_is_in_numeric_order_and_a_gap_takes_its_angle_along(tmp_path):
    folder = write(tmp_path, "tiff", COUNTS, ANGLES, name="os d'été 2")
    (folder / "p10.tif").rename(folder / "p10.TIF")
    (folder / "notes.info").write_text("")
    (folder / "p4.tif").unlink()
    with pytest.warns(DataWarning, match="1 of 12 views are missing.*: 4"):
        scan = open_scan(folder)
    np.testing.assert_array_equal(stored(scan.frames), np.delete(COUNTS, 4, axis=0))
    assert scan.angles.tolist() == np.delete(ANGLES, 4).tolist()


@pytest.mark.parametrize(
    "options", [{}, {"compression": "zlib"}, {"byteorder": ">"}, {"tile": (16, 16)}]
)
def test_a_tiff_stack_with_flats_and_darks_given(tmp_path, options):
    tifffile.imwrite(tmp_path / "stack.tif", COUNTS, **options)
    for number, level in enumerate([900, 1000, 60_000]):
        tifffile.imwrite(tmp_path / f"open{number}.tif", np.full((5, 8), level, "u2"))
    np.save(tmp_path / "black.npy", np.full((5, 8), 7))
    given = {"flats": tmp_path / "open*.tif", "darks": tmp_path / "black.npy", "angles": "0:180"}
    scan = open_scan(tmp_path / "stack.tif", **given)
    np.testing.assert_array_equal(stored(scan.frames), COUNTS)
    assert (scan.flats.frame(0) == 1000).all() and (scan.dark.frame(0) == 7).all()


def test_a_truncated_tiff_is_named(tmp_path):
    folder = write(tmp_path, "tiff", COUNTS, ANGLES)
    (folder / "p4.tif").write_bytes((folder / "p4.tif").read_bytes()[:-9])
    with pytest.raises(InputError, match=r"p4\.tif"):
        transmission(folder)


@pytest.mark.parametrize("count", [11, 13])
def test_too_few_or_too_many_angles(tmp_path, count):
    folder = write(tmp_path, "tiff", COUNTS, np.arange(count) * 15)
    with pytest.raises(InputError, match=f"12 projections.*{count} angles"):
        open_scan(folder)


def test_a_matlab_sinogram_with_views_in_its_columns(tmp_path):
    savemat(tmp_path / "s.mat", {"R": EXPECTED[:, 0].T, "theta": ANGLES})
    scan = open_scan(tmp_path / "s.mat")
    np.testing.assert_array_equal(stored(scan.frames), EXPECTED[:, :1])
    assert scan.angles.tolist() == ANGLES.tolist()
    savemat(tmp_path / "s.mat", {"R": EXPECTED, "other": EXPECTED[0]})
    with pytest.raises(InputError, match=r"`entry`.*R, other"):
        open_scan(tmp_path / "s.mat")
    assert open_scan(tmp_path / "s.mat", entry="R").frames.shape == COUNTS.shape


@pytest.mark.filterwarnings("ignore:.*no pixel size")
@pytest.mark.parametrize("ending", [".mha", ".mhd", ".nrrd", ".nii.gz", ".npy", ".tif"])
def test_a_float_stack_with_a_geometry_is_placed_as_rtk_places_it(tmp_path, ending):
    path, stack = tmp_path / f"stack{ending}", EXPECTED.astype("f4")
    image = sitk.GetImageFromArray(stack)
    image.SetSpacing((0.5, 0.25, 1)), image.SetOrigin((-1, 3, 0))
    if own := {".npy": np.save, ".tif": tifffile.imwrite}.get(ending):
        own(path, stack)
    else:
        sitk.WriteImage(image, path)
    geometry = ConeBeamGeometry.circular(12, 100, 150)
    ready = prepare(open_scan(path, geometry=geometry), views=4)
    np.testing.assert_array_equal(ready.projections.update().array, stack[::3])
    assert ready.geometry == geometry[::3]
    grid = ready.projections.grid
    assert own or (grid.spacing[:2], grid.origin[:2]) == ((0.5, 0.25), (-1, 3))


@pytest.mark.parametrize("name", ["a.edf", "a.nx", "a.tif", "a.npy", "a.mat", "a.mha", "a.pdf"])
@pytest.mark.parametrize("content", [b"", b"not an image\n" * 40])
def test_a_file_that_is_no_scan_is_named(tmp_path, name, content):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(InputError, match=name):
        open_scan(tmp_path / name)
