"""Sinograms in MATLAB's .mat files, such as those of the Helsinki Tomography Challenge."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from fewview.geometry import ConeBeamGeometry, InputError

from ..angles import in_degrees
from ..errors import naming
from ..frames import ArrayFrames
from ..scan import Scan
from ..series import is_file_of


def read(path: Path, entry: str | None, **_: object) -> Scan | None:
    """The array named `entry` or `sinogram`, or else the only one."""
    if not is_file_of(path, (".mat",)):
        return None
    variables = dict(_flattened(_load(path)))
    arrays = [n for n, v in variables.items() if np.ndim(v) in (2, 3) and v.dtype.kind in "iuf"]
    wanted = [n for n in arrays if (entry or "sinogram") in (n, *n.split("."))]
    if len(names := wanted if wanted or entry else arrays) != 1:
        found = ", ".join(arrays) or "none"
        raise InputError(f"{path}: name the sinogram with `entry`. The arrays there are: {found}.")
    prefix = names[0][: names[0].rfind(".") + 1]
    near = {n.split(".")[-1].lower(): v for n, v in variables.items() if n.startswith(prefix)}
    sinogram, angles, geometry = variables[names[0]], near.get("angles", near.get("theta")), None
    if angles is not None:
        angles = in_degrees(angles, None, str(path))
        if sinogram.ndim == 2 and len(sinogram) != len(angles) == sinogram.shape[1]:
            sinogram = sinogram.T  # as MATLAB's radon gives it
        if {"distancesourceorigin", "distancesourcedetector"} <= near.keys():
            sid, sdd = near["distancesourceorigin"], near["distancesourcedetector"]
            geometry = ConeBeamGeometry(sid, sdd, angles, angle_unit="deg")
    pixel = near.get("pixelsizepost")
    return Scan(
        path,
        "MATLAB",
        ArrayFrames(path, sinogram[:, None] if sinogram.ndim == 2 else sinogram),
        angles=angles,
        geometry=geometry,
        pixel_size=(float(pixel), float(pixel)) if pixel else None,
        entry=names[0],
        processed=True,
    )


def _load(path: Path) -> dict[str, Any]:
    from scipy.io import loadmat

    with naming(path, "read as a MAT file"):
        try:
            return loadmat(path, simplify_cells=True)
        except NotImplementedError:
            raise InputError(f"{path} is a version 7.3 MAT file. Save it again with -v7.") from None


def _flattened(variables: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for name, value in variables.items():
        if isinstance(value, dict):
            yield from _flattened(value, f"{prefix}{name}.")
        elif isinstance(value, np.ndarray | float | int):
            yield prefix + name, value
