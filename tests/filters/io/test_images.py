import locale

import h5py
import numpy as np
import pytest
import SimpleITK as sitk
import tifffile

from fewview.filters import ImageReader, write_image
from fewview.geometry import InputError
from fewview.pipeline import Image

VOLUME = Image(np.random.default_rng(0).random((6, 5, 7)), (0.5, 0.25, 2), (1, -2, 3))
ENDINGS = [".mha", ".MHA", ".mhd", ".nrrd", ".nii", ".nii.gz", ".tif", ".h5"]


@pytest.mark.parametrize("dtype", ["f4", "u1"])
@pytest.mark.parametrize("ending", ENDINGS)
def test_a_volume_comes_back_whole_or_in_part(tmp_path, ending, dtype):
    volume, path = (
        Image((200 * VOLUME.array).astype(dtype), grid=VOLUME.grid),
        tmp_path / f"é 1{ending}",
    )
    write_image(volume, path)
    part = np.s_[1:4, 0:2, 3:6]
    np.testing.assert_array_equal(ImageReader(path).update(part).array, volume.array[part])
    np.testing.assert_array_equal(ImageReader(path).update().array, volume.array, strict=True)
    assert ImageReader(path).grid.matches(volume.grid)


def test_other_programs_see_slices_from_the_top_and_the_voxel_size(tmp_path):
    for ending in (".tif", ".h5", ".nrrd"):
        write_image(VOLUME, tmp_path / f"v{ending}")
    with tifffile.TiffFile(tmp_path / "v.tif") as file:
        np.testing.assert_array_equal(file.asarray()[0], VOLUME.array[:, -1])
        assert (file.imagej_metadata["spacing"], *file.pages[0].resolution) == (0.25, 2, 0.5)
    with h5py.File(tmp_path / "v.h5") as file:
        np.testing.assert_array_equal(file["volume"][0], VOLUME.array[:, -1])
        assert file["volume"].attrs["element_size_um"].tolist() == [250, 2000, 500]
    image = sitk.ReadImage(tmp_path / "v.nrrd")
    assert image[image.TransformPhysicalPointToIndex((1.5, -1.5, 9))] == VOLUME.array[3, 2, 1]


def test_an_image_with_turned_axes_keeps_its_place_in_space(tmp_path):
    write_image(VOLUME, tmp_path / "v.mha")
    sitk.WriteImage(sitk.DICOMOrient(sitk.ReadImage(tmp_path / "v.mha"), "SAL"), tmp_path / "t.mha")
    turned = ImageReader(tmp_path / "t.mha").update()
    np.testing.assert_array_equal(turned.array, VOLUME.array)
    assert turned.grid.matches(VOLUME.grid)


@pytest.mark.parametrize("region", [None, np.s_[:, :2]])
@pytest.mark.parametrize("ending", [".mha", ".nrrd", ".nii", ".nii.gz", ".tif", ".h5"])
def test_a_truncated_volume_is_named(tmp_path, ending, region):
    write_image(VOLUME, path := tmp_path / f"v{ending}")
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])
    with pytest.raises(InputError, match=path.name):
        ImageReader(path).update(region)


def test_a_folder_of_slices_must_be_complete(tmp_path):
    for number in range(5):
        tifffile.imwrite(tmp_path / f"s{number + 8}.tif", VOLUME.array[:, 4 - number])
    np.testing.assert_array_equal(ImageReader(tmp_path).update().array, VOLUME.array)
    (tmp_path / "s10.tif").unlink()
    with pytest.raises(InputError, match=r"missing after .*s9\.tif"):
        ImageReader(tmp_path).update()


def test_a_file_written_again_is_read_again(tmp_path):
    write_image(VOLUME, tmp_path / "v.mha")
    reader = ImageReader(tmp_path / "v.mha")
    reader.update()
    write_image(2 * VOLUME, tmp_path / "v.mha")
    np.testing.assert_array_equal(reader.update().array, 2 * VOLUME.array)


def test_a_newer_format_is_refused(tmp_path):
    write_image(VOLUME, tmp_path / "v.h5")
    with h5py.File(tmp_path / "v.h5", "r+") as file:
        file["volume"].attrs["fewview_format"] = 2
    with pytest.raises(InputError, match="newer fewview"):
        ImageReader(tmp_path / "v.h5").update()


def test_vtk_leaves_the_programs_text_encoding_alone(tmp_path):
    before = locale.setlocale(locale.LC_CTYPE)
    try:
        locale.setlocale(locale.LC_CTYPE, "C.UTF-8")
        write_image(Image(np.ones((2, 2, 2), "f4")), tmp_path / "cube.vtk")
        ImageReader(tmp_path / "cube.vtk").update()
        assert locale.getencoding() == "UTF-8"
    finally:
        locale.setlocale(locale.LC_CTYPE, before)
