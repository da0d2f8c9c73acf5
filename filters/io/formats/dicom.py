"""A folder of DICOM slices."""

from pathlib import Path

import numpy as np

from fewview.geometry import InputError
from fewview.pipeline import Image
from fewview.pipeline.image import upright

from .itk import errors_named

_UNEVEN = 0.05  # of the step between slices: more than rounded positions make, less than a gap


def is_dicom(path: Path) -> bool:
    """Whether the path is a DICOM file or a folder with one. Their names often have no ending."""
    for file in path.iterdir() if path.is_dir() else [path]:
        if file.is_file():
            with file.open("rb") as opened:
                if opened.read(132)[128:] == b"DICM" or file.suffix.lower() == ".dcm":
                    return True
    return False


def read_series(path: Path) -> Image:
    """The volume in the patient's frame, in the file's units: Hounsfield's, for CT."""
    with errors_named(path, "read as DICOM") as sitk:
        if path.is_file():
            return upright(Image.from_itk(sitk.ReadImage(str(path))))
        reader = sitk.ImageSeriesReader()
        series = [
            reader.GetGDCMSeriesFileNames(str(path), n) for n in reader.GetGDCMSeriesIDs(str(path))
        ]
        # Scouts and dose reports come as series of an image or two.
        stacks = [files for files in series if len(files) > 2] or series
        if len(stacks) != 1:
            raise InputError(f"{path} holds {len(stacks)} DICOM series. Put one in a folder alone.")
        [files] = stacks
        if len(files) == 1:
            return upright(Image.from_itk(sitk.ReadImage(files[0])))
        reader.SetFileNames(files)
        reader.MetaDataDictionaryArrayUpdateOn()
        reader.SetOutputPixelType(sitk.sitkFloat32)  # Each slice may have its own rescaling.
        image = reader.Execute()
        places = [reader.GetMetaData(n, "0020|0032").split("\\") for n in range(len(files))]
        steps = np.diff(np.array(places, float), axis=0)
        step = np.median(steps, axis=0)
        if (uneven := np.linalg.norm(steps - step, axis=1) > _UNEVEN * np.linalg.norm(step)).any():
            raise InputError(
                f"The slices are unevenly spaced after {files[uneven.argmax()]}. "
                "Complete the series, or keep one even part of it."
            )
        # A tilted gantry shears the stack, so the third axis follows the positions.
        direction, step = np.reshape(image.GetDirection(), (3, 3)), steps.mean(axis=0)
        direction[:, 2] = step / np.linalg.norm(step)
        image.SetDirection(direction.ravel().tolist())
        image.SetSpacing([*image.GetSpacing()[:2], float(np.linalg.norm(step))])
        return upright(Image.from_itk(image))
