"""Flats and darks that the user gives apart from the scan."""

import os
from pathlib import Path
from typing import Any

from fewview.geometry.errors import InputError

from .formats import edf, itk, npy, tiff
from .frames import ArrayFrames, Frames
from .scan import Scan
from .scans.arrays import unshared
from .series import expand, is_file_of


def given_frames(given: Any, name: str, scan: Scan) -> Frames:
    """Flats or darks, from an array, a file, a folder or a pattern."""
    if not isinstance(given, str | os.PathLike):
        array = unshared(given, f"the {name}")
        if scan.frames.shape[1] == 1 and array.ndim in (1, 2):  # A sinogram's frames are lines.
            array = array.reshape(-1, 1, array.shape[-1])
        return ArrayFrames(f"the array of {name}", array)
    files = expand(Path(given), (*tiff.ENDINGS, *edf.ENDINGS))
    if is_file_of(files[0], edf.ENDINGS):
        return edf.EdfFrames(files)
    if is_file_of(files[0], tiff.ENDINGS):
        return tiff.TiffFrames(files)
    if len(files) > 1:
        raise InputError(f"{given} matches {len(files)} files. Only TIFF and EDF make a series.")
    [file] = files
    return npy.NpyFrames(file, lacking=0) if is_file_of(file, (".npy",)) else itk.ItkFrames(file)
