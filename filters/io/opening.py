"""Choosing the reader by looking at the input, and completing what it found."""

from __future__ import annotations

import os
from dataclasses import replace
from importlib.metadata import entry_points
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fewview.geometry import ConeBeamGeometry, Poses
from fewview.geometry.errors import InputError, existing, warn
from fewview.geometry.pose_files import is_pose_file
from fewview.geometry.text import parse_number
from fewview.pipeline import Node
from fewview.pipeline.foreign import is_foreign
from fewview.pipeline.parameter import as_node

from . import arrays, data_exchange, edf, edf_scan, hdf5, itk, nxtomo, tiff, tiff_scan
from .angles import in_degrees, read_angles
from .frames import ArrayFrames, Frames, check_same_size
from .scan import Scan
from .series import expand, files_in, names_in

PathLike = str | os.PathLike[str]


def open_scan(
    path: PathLike | ArrayLike | Node,
    *,
    geometry: ConeBeamGeometry | Poses | PathLike | None = None,
    angles: ArrayLike | PathLike | None = None,
    angle_unit: str | None = None,
    flats: PathLike | ArrayLike | None = None,
    darks: PathLike | ArrayLike | None = None,
    pixel_size: float | None = None,
    energy: float | None = None,
    distance: float | None = None,
    entry: str | None = None,
) -> Scan:
    """Describe the scan in a file or folder, without reading its projections.

    It may be an EDF folder, NXtomo, Data Exchange, TIFF, .npy, .mat, or a stack in an ITK format.
    The other arguments supply or override what the files say. `angles` is a list, a file of them,
    or "START:STOP" with the end left out. `flats` and `darks` are each a file, a folder or a
    pattern. `pixel_size` and the propagation `distance` are in mm, `energy` in keV. `entry`
    chooses among several scans in one file. A `geometry` file is RTK's XML, or one of `Poses`.
    """
    if isinstance(path, str | os.PathLike):
        scan = _recognise(Path(path), entry, angle_unit)
    elif isinstance(path, Node) or is_foreign(path):
        scan = arrays.open_image(as_node(path).update())
        if flats is None and darks is None and scan.frames.dtype.kind == "f":
            scan = replace(scan, line_integrals=True)
    else:
        scan = arrays.open_array(path)
    scan = replace(scan, energy=energy or scan.energy, distance=distance or scan.distance)
    if entry is not None and scan.format not in ("NXtomo", "Data Exchange", "MATLAB"):
        warn(f"{scan.source} has no entries, so --entry has no use.")
    if flats is not None:
        frames = _given_frames(flats, "flats", scan)
        scan = replace(scan, flats=frames, flat_positions=None, flat_beam=None, closed=None)
    if darks is not None:
        scan = replace(scan, dark=_given_frames(darks, "darks", scan), closed=None)
    for frames in filter(None, (scan.flats, scan.dark)):
        check_same_size(frames, scan.frames)
    if pixel_size is not None:
        if not 0 < pixel_size < np.inf:
            raise InputError(f"The pixel size must be above 0 mm, not {pixel_size}.")
        origin = scan.origin and tuple(np.divide(scan.origin, scan.detector.spacing) * pixel_size)
        scan = replace(scan, pixel_size=(pixel_size, pixel_size), origin=origin)
    if geometry is not None:
        if angles is not None:
            raise InputError(
                "The geometry holds the angles. Give --geometry or --angles, not both."
            )
        if isinstance(geometry, Poses):
            return _with_poses(scan, geometry)
        if not isinstance(geometry, ConeBeamGeometry) and is_pose_file(geometry):
            return _with_poses(scan, Poses.read(geometry))
        return _with_geometry(scan, geometry)
    if angles is None and scan.angles is None and scan.path and Path(scan.path).is_dir():
        angles = next(
            iter(files_in(Path(scan.path), ("angles.txt", "angles.csv", "theta.txt"))), None
        )
    if angles is not None:
        return _with_angles(scan, *_given_angles(angles, angle_unit, scan))
    return scan if scan.angles is None else _check_count(scan, len(scan.angles), scan.source)


def _recognise(path: Path, entry: str | None, angle_unit: str | None) -> Scan:
    if scan := _by_other_packages(path):
        return scan
    name = path.name.lower()
    if path.is_dir():
        if names_in(path, edf.ENDINGS):
            return edf_scan.read(path)
        inside = files_in(path, (".nx", ".nxs")) or files_in(path, hdf5.ENDINGS)
        if len(inside) == 1 and not files_in(path, tiff.ENDINGS):
            return _hdf5_scan(inside[0], entry, angle_unit)
        if tiff_scan.files_below(path):
            return tiff_scan.read(path)
        hint = (
            f"Name one of {', '.join(f.name for f in inside[:8])}"
            if inside
            else "Name the scan's own folder or file"
        )
        raise InputError(f"{path} holds no EDF or TIFF projections. {hint}.")
    if name.endswith(tiff.ENDINGS):
        return tiff_scan.read(path)
    existing(path)
    if name.endswith((*edf.ENDINGS, ".info", ".xml")):
        return edf_scan.read(path)
    if name.endswith(".npy"):
        return arrays.open_npy(path)
    if name.endswith(".mat"):
        return arrays.open_mat(path, entry)
    if name.endswith(hdf5.ENDINGS) or _starts_with(path, b"\x89HDF"):
        return _hdf5_scan(path, entry, angle_unit)
    stack = itk.ItkFrames(path)
    # RTK takes views by index, wherever the third axis points.
    frames = stack.take(range(len(stack))[::-1]) if stack.direction[-1, -1] < 0 else stack
    (du, dv, *_), (u, v, *_) = stack.grid.spacing, stack.grid.origin
    return Scan(path, "ITK", frames, pixel_size=(du, dv), origin=(u, v), flip_rows=False)


def _by_other_packages(path: Path) -> Scan | None:
    for entry in entry_points(group="fewview.readers") if path.exists() else ():
        try:
            read = entry.load()
        except (ImportError, AttributeError) as error:  # One broken package must not stop all.
            warn(f"The reader '{entry.name}' cannot be loaded: {error}.")
            continue
        if scan := read(path):
            return scan
    return None


def _starts_with(path: Path, mark: bytes) -> bool:
    try:
        with open(path, "rb") as file:
            return file.read(len(mark)) == mark
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}.") from None


def _hdf5_scan(path: Path, entry: str | None, angle_unit: str | None) -> Scan:
    with hdf5.opened(path) as file:
        for layout in (data_exchange, nxtomo):
            if names := layout.entries(file):
                chosen, listed = (entry or names[0]).strip("/"), ", ".join(names)
                if chosen not in names:
                    raise InputError(f"{path} has no entry {entry}. Choose --entry from {listed}.")
                if entry is None and len(names) > 1:
                    warn(f"{path} holds {listed}. {chosen} is used; --entry chooses another.")
                return layout.read(path, file, chosen, angle_unit)
        if any(file.get(f"{name}/technique") is not None for name in file if name[0].isdigit()):
            raise InputError(
                f"{path} is a raw Bliss dataset. Convert it to NXtomo with ESRF's nxtomomill, and "
                f'open the result: nxtomomill h52nx "{path}" "{path.stem}.nx"'
            )
        for name in file:
            hdf5.find(file, name)  # The entry may be a link to a file that was left behind.
    raise InputError(
        f"{path} is HDF5, but neither NXtomo nor Data Exchange, so it is no scan. "
        "If it is a detector's file or a side file, name the scan's .nx file."
    )


def _given_frames(given: Any, name: str, scan: Scan) -> Frames:
    if isinstance(given, str | os.PathLike):
        return _images(Path(given))
    array = arrays.unshared(given, f"The {name}")
    if scan.frames.shape[1] == 1 and array.ndim in (1, 2):  # A sinogram's frames are lines.
        array = array.reshape(-1, 1, array.shape[-1])
    return ArrayFrames(f"the array of {name}", array)


def _images(pattern: Path) -> Frames:
    files = expand(pattern, (*tiff.ENDINGS, *edf.ENDINGS))
    name = files[0].name.lower()
    if len(files) > 1 and not name.endswith((*tiff.ENDINGS, *edf.ENDINGS)):
        raise InputError(f"{pattern} matches {len(files)} files. Only TIFF and EDF make a series.")
    if name.endswith(".npy"):
        frames = arrays.npy_frames(files[0])
        whole = np.load(files[0], mmap_mode="r")
        return ArrayFrames(files[0], whole[None]) if whole.ndim == 2 else frames
    if name.endswith(edf.ENDINGS):
        return edf.EdfFrames(files)
    return tiff.TiffFrames(files) if name.endswith(tiff.ENDINGS) else itk.ItkFrames(files[0])


def _given_angles(angles: Any, unit: str | None, scan: Scan) -> tuple[np.ndarray, str]:
    if not isinstance(angles, str | os.PathLike):
        return in_degrees(np.ravel(angles).astype(float), unit, "angles"), "the list of angles"
    start, colon, stop = (str(angles)).partition(":")
    ends = parse_number(start), parse_number(stop)
    if colon and ends[0] is not None and ends[1] is not None:
        spread = np.linspace(
            ends[0], ends[1], scan.planned_views or len(scan.frames), endpoint=False
        )
        return in_degrees(spread, unit, "--angles"), "--angles"
    if colon and ends[0] is not None and not Path(angles).exists():
        raise InputError(f"--angles must be a file, or START:STOP like 0:180, not {angles}.")
    return read_angles(Path(angles), unit), str(angles)


def _places(scan: Scan, count: int) -> Any:
    """Which of `count` angles go with the frames: a missing view takes its angle with it."""
    return scan.places if scan.places is not None and count == scan.planned_views else slice(None)


def _with_angles(scan: Scan, angles: np.ndarray, source: str) -> Scan:
    angles = angles[_places(scan, len(angles))]
    _check_count(scan, len(angles), source)
    geometry = scan.geometry and scan.geometry.replace(angles=angles)
    return replace(scan, angles=angles, geometry=geometry, closed=None)


def _with_geometry(scan: Scan, given: ConeBeamGeometry | PathLike) -> Scan:
    geometry = given if isinstance(given, ConeBeamGeometry) else ConeBeamGeometry.read(given)
    geometry = geometry[_places(scan, len(geometry))]
    _check_count(scan, len(geometry), "the geometry" if given is geometry else str(given))
    logged = scan.frames.dtype.kind == "f" and scan.flats is None
    if logged and scan.format in ("NumPy", "TIFF"):  # As RTK places a stack: v grows with the row.
        scan = replace(scan, flip_rows=False)
    return replace(
        scan, geometry=geometry, angles=geometry.angles, line_integrals=logged, closed=None
    )


def _with_poses(scan: Scan, poses: Poses) -> Scan:
    detector = poses.detector(scan.detector.size, scan.pixel_size)
    placed: dict[str, Any] = {"pixel_size": detector.spacing, "origin": detector.origin}
    scan = _with_geometry(scan, poses.geometry)
    return replace(scan, posed=True, flip_rows=False, flip_columns=False, **placed)


def _check_count(scan: Scan, angles: int, source: str) -> Scan:
    if angles != len(scan.frames):
        raise InputError(
            f"{scan.source} has {len(scan.frames)} projections, but {source} has {angles} angles. "
            "Give one angle for each projection, and none for flats or darks."
        )
    return scan
