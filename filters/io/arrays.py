"""Sinograms in .npy and .mat files: [view, column], or [view, row from the top, column]."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from fewview.geometry import ConeBeamGeometry, InputError
from fewview.pipeline import Image
from fewview.pipeline.foreign import upright_stack

from .angles import in_degrees
from .frames import ArrayFrames, Frames
from .scan import Scan


class _NpyFrames(Frames):
    """Mapped anew for each frame: a lasting map would count as memory, and go to workers."""

    def __init__(self, path: Path) -> None:
        stored = np.load(path, mmap_mode="r")
        self.describe(path, _frames(path, stored).shape, stored.dtype)
        order = "C" if stored.flags.c_contiguous else "F"
        self._layout = stored.dtype, "r", stored.offset, self.shape, order

    def read(self, indices: Sequence[int], rows: slice, columns: slice) -> Iterator[np.ndarray]:
        return (np.memmap(self.path, *self._layout)[index, rows, columns] for index in indices)  # type: ignore[call-overload]


def npy_frames(path: Path) -> Frames:
    try:
        return _NpyFrames(path)
    except InputError:
        raise
    except (OSError, ValueError, EOFError, AttributeError) as error:
        raise InputError(f"{path} cannot be read as one array of numbers: {error}") from None


def open_npy(path: Path) -> Scan:
    return Scan(path, "NumPy", npy_frames(path))


def open_mat(path: Path, entry: str | None) -> Scan:
    """The array named `entry` or `sinogram`, or else the only one; the Helsinki layout is known."""
    variables = dict(_flattened(_load_mat(path)))
    arrays = [n for n, v in variables.items() if np.ndim(v) in (2, 3) and v.dtype.kind in "iuf"]
    wanted = [n for n in arrays if (entry or "sinogram") in (n, *n.split("."))]
    if len(names := wanted if wanted or entry else arrays) != 1:
        found = ", ".join(arrays) or "none"
        raise InputError(f"{path}: name the sinogram with --entry. The arrays there are: {found}.")
    prefix = names[0][: names[0].rfind(".") + 1]
    near = {n.split(".")[-1].lower(): v for n, v in variables.items() if n.startswith(prefix)}
    sinogram, angles = variables[names[0]], near.get("angles", near.get("theta"))
    if angles is not None:
        angles = in_degrees(np.ravel(angles).astype(float), None, str(path))
        if sinogram.ndim == 2 and len(sinogram) != len(angles) == sinogram.shape[1]:
            sinogram = sinogram.T  # as MATLAB's radon gives it
    geometry, pixel = None, near.get("pixelsizepost")
    if angles is not None and {"distancesourceorigin", "distancesourcedetector"} <= near.keys():
        sid, sdd = near["distancesourceorigin"], near["distancesourcedetector"]
        geometry = ConeBeamGeometry(sid, sdd, angles)
    return Scan(
        path,
        "MATLAB",
        _frames(path, sinogram),
        angles=angles,
        geometry=geometry,
        pixel_size=(float(pixel), float(pixel)) if pixel else None,
    )


def _load_mat(path: Path) -> dict[str, Any]:
    from scipy.io import loadmat

    try:
        return loadmat(path, simplify_cells=True)
    except NotImplementedError:
        raise InputError(f"{path} is a version 7.3 MAT file. Save it again with -v7.") from None
    except Exception as error:  # Its decoders raise many kinds.
        raise InputError(f"{path} cannot be read as a MAT file: {error}.") from None


def _flattened(variables: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for name, value in variables.items():
        if isinstance(value, dict):
            yield from _flattened(value, f"{prefix}{name}.")
        elif isinstance(value, np.ndarray | float | int):
            yield prefix + name, value


def open_array(array: Any) -> Scan:
    return Scan(None, "NumPy", _frames("the array", unshared(array, "The projections")))


def open_image(image: Image) -> Scan:
    """A stack that is placed by its own grid."""
    stack = upright_stack(image)
    (du, dv, _), (u, v, _) = stack.spacing, stack.origin
    frames = ArrayFrames("the image", stack.array)
    return Scan(None, "Image", frames, pixel_size=(du, dv), origin=(u, v), flip_rows=False)


def unshared(given: Any, what: str) -> np.ndarray:
    """An array that the caller's later edits cannot reach. A memory map stands for its file."""
    try:
        array = given if isinstance(given, np.memmap) else np.array(given)
    except ValueError as error:
        raise InputError(f"{what} are no array of numbers: {error}") from None
    if array.dtype.kind == "O":
        raise InputError(f"{what} must be a path or an array, not {type(given).__name__}.")
    return array


def _frames(path: Path | str, array: np.ndarray) -> Frames:
    return ArrayFrames(path, array[:, None] if array.ndim == 2 else array)
