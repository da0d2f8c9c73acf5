"""What decides the hand of an NXtomo scan: its flips, and the way that its angles count."""

from typing import Any

import numpy as np

from ..angles import in_degrees
from ..formats import hdf5
from ..frames import Frames


def flips(entry: Any, detector: Any) -> tuple[bool, bool]:
    """Whether the frames are stored flipped left to right, and upside down."""
    turns = hdf5.find(detector, "transformations")
    if turns is None:
        flags = (hdf5.numbers(detector, f"{axis}_flipped") for axis in "xy")
        left_right, up_down = (flag is not None and bool(flag[0]) for flag in flags)
        return left_right, up_down
    vertical, across, beam = (2, 1, 0) if axes_of(entry) == "esrf" else (1, 0, 2)
    half_turns = np.zeros(3, bool)
    for name, turn in turns.items():
        if hdf5.text(turn.attrs.get("transformation_type", "")) == "rotation":
            angles, unit = hdf5.numbers(turns, name), hdf5.unit_of(turn)
            [angle] = in_degrees(0 if angles is None else angles[0], unit, entry.file.filename)
            half_turns[np.argmax(np.abs(turn.attrs["vector"]))] ^= abs(angle % 360 - 180) < 1
    left_right, up_down = half_turns[[vertical, across]] ^ half_turns[beam]
    return bool(left_right), bool(up_down)


def axes_of(entry: Any) -> str | None:
    """The axes that the entry states or that its version implies: "mcstas" or "esrf"."""
    if system := hdf5.text(entry.attrs.get("NeXus_Coordinate_System", "")).strip():
        return "mcstas" if system.lower() == "mcstas" else "esrf"
    major = hdf5.text(entry.attrs.get("version", "")).partition(".")[0]
    return ("mcstas" if int(major) >= 2 else "esrf") if major.isdecimal() else None


def turns_the_sample(entry: Any, frames: Frames) -> bool:
    """Whether the angles are the sample's, counter-clockwise from above, and not a gantry's."""
    return axes_of(entry) == "mcstas" and not _has_our_gantry_angles(entry, frames)


def _has_our_gantry_angles(entry: Any, frames: Frames) -> bool:
    """fewview 0.1.0 stored gantry angles under McStas axes, and did not sign its files.

    They are known by their second frame, a flat without noise that follows one formula.
    """
    if "program_name" in entry or "data" in entry or len(frames) < 3:
        return False
    across = np.linspace(-1, 1, frames.shape[2])
    top_row = 100 + 50_000 * np.exp(-0.1 * (across - 0.2) ** 2 - 0.2)
    return bool(abs(next(frames.read([1], slice(0, 1), slice(0, len(across)))) - top_row).max() < 1)
