"""Scans in the NeXus layout NXtomo."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from fewview.geometry.errors import InputError

from ..angles import in_degrees
from ..formats import hdf5
from ..frames import Frames, ReducedFrames
from ..scan import Scan
from ..units import ENERGIES, LENGTHS
from .hdf5_entries import read_entry

PROJECTION, FLAT, DARK, RETURN = 0, 1, 2, -1
_DETECTOR = "instrument/detector"


def read(path: Path, entry: str | None, angle_unit: str | None, **_: object) -> Scan | None:
    return read_entry(_entries, _scan, path, entry, angle_unit)


def _entries(group: Any, depth: int = 3) -> list[str]:
    found = []
    for name in sorted(group):
        item = group.get(name)
        if item is None or hdf5.is_dataset(item):
            continue
        definition = hdf5.text(item.attrs.get("definition", item.get("definition", "")))
        if definition == "NXtomo" or item.get(f"{_DETECTOR}/image_key") is not None:
            found.append(name)
        elif depth > 1:
            found += [f"{name}/{inner}" for inner in _entries(item, depth - 1)]
    return found


def _scan(path: Path, file: Any, name: str, angle_unit: str | None) -> Scan:
    entry = file[name]
    if not hdf5.is_dataset(data := hdf5.find(entry, f"{_DETECTOR}/data")):
        raise InputError(f"{path} has no {name}/{_DETECTOR}/data, so it holds no projections.")
    frames = hdf5.Hdf5Frames(path, data, f"{name}/{_DETECTOR}/data")
    keys = _per_frame(entry, frames, f"{_DETECTOR}/image_key_control", f"{_DETECTOR}/image_key")
    keys = np.zeros(len(frames)) if keys is None else keys
    if not len(views := np.flatnonzero(keys == PROJECTION)):
        raise InputError(f"{path}: no frame of {name} has the image key of a projection.")
    angles = _angles(entry, frames, keys, angle_unit)
    currents = hdf5.numbers(entry, "control/data")
    currents = currents if currents is not None and len(currents) == len(frames) else None

    runs = _runs(keys == FLAT)
    flats = {int(run[0]): frames.take(run) for run in runs}
    flat_beam = None if currents is None else [float(np.median(currents[run])) for run in runs]
    if not flats:
        flats, flat_beam = _side_file(path, name, "flats")
    darks = [frames.take(run) for run in _runs(keys == DARK)]
    darks = darks or list(_side_file(path, name, "darks")[0].values())
    left_right, up_down = _flips(entry)
    energies = ["instrument/beam/incident_energy", "beam/incident_energy"]
    distance = hdf5.quantity(entry, ["sample/propagation_distance"], LENGTHS, "m")
    du, dv = _pixel_size(entry, "x"), _pixel_size(entry, "y")
    scan = Scan(
        path,
        "NXtomo",
        frames,
        name=f"{hdf5.text(entry.get('sample/name', ''))} ({name})".strip(),
        pixel_size=(du, dv or du) if du else None,
        energy=hdf5.quantity(entry, energies, ENERGIES, "keV"),
        distance=distance or hdf5.quantity(entry, [f"{_DETECTOR}/distance"], LENGTHS, "mm"),
        flip_rows=not up_down,
        flip_columns=left_right,
        flats=ReducedFrames(list(flats.values()), median=True) if flats else None,
        dark=darks[0] if darks else None,
        flat_positions=list(flats),
        flat_beam=flat_beam,
        return_views=int(np.sum(keys == RETURN)),
    )

    def with_views(chosen: np.ndarray) -> Scan:
        return replace(
            scan,
            frames=frames.take(chosen),
            positions=chosen,
            angles=None if angles is None else angles[chosen],
            beam=None if currents is None else currents[chosen].tolist(),
        )

    turned = np.zeros(len(keys)) if angles is None else (angles - angles[views[0]]) % 360
    closing = np.flatnonzero((keys == RETURN) & (abs(turned - 180) < 0.01))[:1]
    closed = with_views(np.append(views, closing)) if len(closing) else None
    return replace(with_views(views), closed=closed)


def _angles(entry: Any, frames: Frames, keys: np.ndarray, unit: str | None) -> np.ndarray | None:
    if (angles := _per_frame(entry, frames, "sample/rotation_angle")) is not None:
        unit = unit or hdf5.unit_of(entry["sample/rotation_angle"])
        used = np.isin(keys, (PROJECTION, RETURN)) & (np.isfinite(angles) | (keys == PROJECTION))
        angles[used] = in_degrees(angles[used], unit, str(frames.path))
    return angles


def _pixel_size(entry: Any, axis: str) -> float | None:
    names = [f"{group}/{axis}_pixel_size" for group in ("sample", _DETECTOR)]
    return hdf5.quantity(entry, names, LENGTHS, "um")


def _per_frame(entry: Any, frames: Frames, *names: str) -> np.ndarray | None:
    for name in names:
        if (values := hdf5.numbers(entry, name)) is not None:
            if len(values) != len(frames):
                raise InputError(
                    f"{frames.path} has {len(frames)} frames but {len(values)} values in {name}. "
                    "Was the scan aborted? Convert it again."
                )
            return values
    return None


def _runs(mask: np.ndarray) -> list[np.ndarray]:
    indices = np.flatnonzero(mask)
    return [run for run in np.split(indices, np.flatnonzero(np.diff(indices) > 1) + 1) if len(run)]


def _side_file(path: Path, entry: str, kind: str) -> tuple[dict[int, Any], list[float] | None]:
    """The reduced flats or darks that tomoscan keeps beside a scan, and their ring currents."""
    for side in (path.with_name(f"{path.stem}_{kind}{ending}") for ending in (".hdf5", ".h5")):
        if not side.exists():
            continue
        with hdf5.opened(side) as file:
            if (group := hdf5.find(file, f"{entry}/{kind}")) is None:
                raise InputError(f"{side} has no {entry}/{kind}. It belongs to another entry.")
            names = sorted((name for name in group if name.isdecimal()), key=int)
            key = "machine_current" if "machine_current" in group else "machine_electric_current"
            currents = hdf5.numbers(group, key)
            found = {int(n): hdf5.Hdf5Frames(side, group[n], f"{entry}/{kind}/{n}") for n in names}
            if currents is None or len(currents) != len(names):
                return found, None
            return found, currents.tolist()
    return {}, None


def _flips(entry: Any) -> tuple[bool, bool]:
    """Whether the frames are stored flipped left to right, and upside down."""
    turns = hdf5.find(entry, f"{_DETECTOR}/transformations")
    if turns is None:
        flags = (hdf5.numbers(entry, f"{_DETECTOR}/{axis}_flipped") for axis in "xy")
        left_right, up_down = (flag is not None and bool(flag[0]) for flag in flags)
        return left_right, up_down
    old = float(hdf5.text(entry.attrs.get("version", 2)) or 2) < 2
    system = hdf5.text(entry.attrs.get("NeXus_Coordinate_System", "ESRF" if old else "McStas"))
    vertical, across, beam = (1, 0, 2) if system.lower() == "mcstas" else (2, 1, 0)
    half_turns = np.zeros(3, bool)
    for name, turn in turns.items():
        if hdf5.text(turn.attrs.get("transformation_type", "")) == "rotation":
            angles, unit = hdf5.numbers(turns, name), hdf5.unit_of(turn)
            [angle] = in_degrees(0 if angles is None else angles[0], unit, entry.file.filename)
            half_turns[np.argmax(np.abs(turn.attrs["vector"]))] ^= abs(angle % 360 - 180) < 1
    left_right, up_down = half_turns[[vertical, across]] ^ half_turns[beam]
    return bool(left_right), bool(up_down)
