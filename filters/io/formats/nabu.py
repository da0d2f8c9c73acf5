"""Volumes from nabu and PyHST: slices from the top, in 1/cm."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from fewview.geometry import InputError
from fewview.geometry.text import parse_number

from ..frames import Frames
from ..scanner_log import ScannerLog
from . import hdf5
from .raw import RawFrames
from .volume import PER_CM, Scaled, Volume, of_slices

INFOS = "_infos.txt"
RESULT = "/results/data"  # in HDF5, below the name of the process
_VOXEL_KEYS = "voxel_size_cm", "pixel_size_cm"  # the second before nabu 2023.1
_BYTE_ORDERS = {"": "<", "lowbytefirst": "<", "highbytefirst": ">"}


def per_mm(frames: Frames) -> Frames:
    """Integers have been rescaled for display, and are no longer attenuation."""
    return Scaled(frames, PER_CM) if frames.dtype.kind == "f" else frames


def _volume(frames: Frames, voxel: Sequence[float], unit: float) -> Volume:
    steps = [unit * size for size in voxel]
    return of_slices(per_mm(frames), steps if len(steps) == 3 else steps[:1] * 3)


def with_infos(frames: Frames, infos: Path) -> Volume:
    told = ScannerLog(infos)
    if (key := next((key for key in _VOXEL_KEYS if key in told), None)) is None:
        return _volume(frames, [], 10)
    text = re.sub(r"np\.float\d+|[][()]", "", told.word(key)).strip()
    # A lone comma between digits is a decimal one.
    words = re.split(r",?\s+" if " " in text else r",(?=.*\.)", text)
    voxel = [size for size in map(parse_number, words) if size and size > 0]
    if len(voxel) != len(words) or len(voxel) not in (1, 3):
        raise InputError(f"{infos}: {key} must be one or three numbers above 0, not '{text[:40]}'.")
    return _volume(frames, voxel, 10)


def in_hdf5(frames: Frames, file: Any, name: str) -> Volume | None:
    """None unless the dataset `name` is a reconstruction of nabu's."""
    options = f"{name.removesuffix(RESULT)}/configuration/processing_options/reconstruction"
    for key in _VOXEL_KEYS if name.endswith(RESULT) else ():
        if (voxel := hdf5.numbers(file, f"{options}/{key}")) is not None:
            return _volume(frames, voxel.tolist(), 10)
    return None


def info_of(path: Path) -> Path:
    return path.with_name(f"{path.name}.info")


def open_vol(path: Path) -> Volume:
    if not info_of(path).is_file():
        raise InputError(f"{path} needs {info_of(path).name}, which gives its size. Copy that too.")
    told = ScannerLog(info_of(path))
    shape = [told.count(f"NUM_{axis}") or 0 for axis in "ZYX"]
    if not all(shape):
        raise InputError(f"{told.path} lacks NUM_{'ZYX'[shape.index(0)]}. Add that line.")
    if (order := _BYTE_ORDERS.get(told.word("BYTEORDER"))) is None:
        raise InputError(f"{told.path}: BYTEORDER must be LOWBYTEFIRST or HIGHBYTEFIRST. Mend it.")
    frames = RawFrames(path, shape, f"{order}f4")
    if path.stat().st_size > frames.end:
        raise InputError(f"{path} holds more voxels than {told.path} says. Mend NUM_X, Y and Z.")
    voxel = told.positive("voxelSize", 0, "um")
    return _volume(frames, [voxel] if voxel else [], 1e-3)
