"""Sinograms in MATLAB's .mat files, such as those of the Helsinki Tomography Challenge."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from fewview.geometry import ConeBeamGeometry, InputError
from fewview.pipeline.runtime.memory import require_memory

from ..angles import in_degrees
from ..errors import naming
from ..formats import hdf5
from ..frames import ArrayFrames
from ..scan import Scan
from ..series import is_file_of


def read(path: Path, entry: str | None, **_: object) -> Scan | None:
    """The array named `entry` or `sinogram`, or else the only one."""
    if not is_file_of(path, (".mat",)):
        return None
    import h5py
    from scipy.io import loadmat

    if not h5py.is_hdf5(path):
        with naming(path, "read as a MAT file"):
            variables = dict(_flattened(loadmat(path, simplify_cells=True)))
        return _scan(path, variables, entry)
    with hdf5.opened(path) as file:  # Version 7.3 is HDF5.
        return _scan(path, dict(_datasets(file)), entry)


def _scan(path: Path, variables: dict[str, Any], entry: str | None) -> Scan:
    arrays = [n for n, v in variables.items() if _axes(v) in (2, 3) and v.dtype.kind in "iuf"]
    wanted = [n for n in arrays if (entry or "sinogram") in (n, *n.split("."))]
    if len(names := wanted if wanted or entry else arrays) != 1:
        found = ", ".join(arrays) or "none"
        raise InputError(f"{path}: name the sinogram with `entry`. The arrays there are: {found}.")
    prefix = names[0][: names[0].rfind(".") + 1]
    near = {n.split(".")[-1].lower(): v for n, v in variables.items() if n.startswith(prefix)}
    sinogram, angles = _loaded(variables[names[0]]), near.get("angles", near.get("theta"))
    geometry, pixel = None, near.get("pixelsizepost")
    if angles is not None:
        angles = in_degrees(_loaded(angles), None, str(path))
        if sinogram.ndim == 2 and len(sinogram) != len(angles) == sinogram.shape[1]:
            sinogram = sinogram.T  # as MATLAB's radon gives it
        if {"distancesourceorigin", "distancesourcedetector"} <= near.keys():
            sid, sdd = (_loaded(near[f"distancesource{end}"]) for end in ("origin", "detector"))
            geometry = ConeBeamGeometry(sid, sdd, angles, angle_unit="deg")
            pixel = near.get("pixelsizepost", near.get("pixelsize"))  # as older files name it
    pixel = None if pixel is None else float(_loaded(pixel))
    return Scan(
        path,
        "MATLAB",
        ArrayFrames(path, sinogram[:, None] if sinogram.ndim == 2 else sinogram),
        angles=angles,
        geometry=geometry,
        pixel_size=(pixel, pixel) if pixel else None,
        entry=names[0],
        processed=True,
    )


def _axes(variable: Any) -> int:
    return sum(length > 1 for length in np.shape(variable))


def _loaded(variable: Any) -> np.ndarray:
    """As MATLAB indexes it. In HDF5 the axes are reversed, as its first index runs fastest."""
    if not hasattr(variable, "attrs"):
        return np.asarray(variable)
    require_memory(variable.nbytes, f"{variable.name} of {variable.file.filename}")
    return np.squeeze(variable[()].T)


def _datasets(group: Any, prefix: str = "") -> Iterator[tuple[str, Any]]:
    """The numeric variables, unread. A struct is a group, and #refs# holds the parts of cells."""
    for name, item in group.items():
        if item is None or name.startswith("#") or "MATLAB_sparse" in item.attrs:
            continue
        is_text = hdf5.text(item.attrs.get("MATLAB_class", "")) == "char"
        if not hdf5.is_dataset(item):
            yield from _datasets(item, f"{prefix}{name}.")
        elif item.dtype.kind in "iuf" and not is_text and "MATLAB_empty" not in item.attrs:
            yield prefix + name, item


def _flattened(variables: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for name, value in variables.items():
        if isinstance(value, dict):
            yield from _flattened(value, f"{prefix}{name}.")
        elif isinstance(value, np.ndarray | float | int):
            yield prefix + name, value
