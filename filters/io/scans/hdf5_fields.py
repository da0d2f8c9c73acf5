"""Finding the flats or the darks in an HDF5 file that the user names for them."""

import re
from pathlib import Path
from typing import Any

import numpy as np

from fewview.geometry.errors import InputError

from ..formats import hdf5
from ..frames import Frames
from .keyed_frames import DARK, FLAT, PROJECTION
from .nxtomo import entries_in, keyed_frames_of
from .side_files import fields_in

_WORDS = {"flats": "flat|white|bright|(?<![a-z])ref", "darks": "dark"}
_KEYS = {"flats": FLAT, "darks": DARK}


def hdf5_fields(
    path: Path, dataset: str, kind: str, entry: str | None
) -> tuple[list[Frames], list[int] | None]:
    """The series of "flats" or "darks", and their positions if this is a side file.

    `dataset` is the one that the user chose, or "". `entry` is the scan's own.
    """
    with hdf5.opened(path) as file:
        groups = [dataset] if dataset else [f"{name}/{kind}" for name in file]
        sides = {name: found for name in groups if (found := fields_in(path, file, name))}
        own = next(iter(sides)) if len(sides) == 1 else f"{entry}/{kind}"
        if fields := sides.get(own):
            return [field.frames for field in fields], [field.position for field in fields]
        if not dataset and (entries := entries_in(file)):
            return [_keyed(path, file, entry if entry in entries else entries[0], kind)], None
        name = dataset or _only_dataset(path, file, kind)
        if not hdf5.is_dataset(found := hdf5.find(file, name)):
            raise InputError(f"{path} has no dataset {name}. It has: {_listed(_images(file))}.")
        return [hdf5.Hdf5Frames(path, found, name)], None


def _keyed(path: Path, file: Any, entry: str, kind: str) -> Frames:
    """A scan that was taken for its flats or darks alone may call them projections."""
    _, frames, keys = keyed_frames_of(path, file, entry)
    if _KEYS[kind] not in keys and (keys != PROJECTION).any():
        raise InputError(f"{path}: no frame of {entry} has the image key of {kind}.")
    return frames.take(np.flatnonzero(keys == _KEYS[kind])) if _KEYS[kind] in keys else frames


def _only_dataset(path: Path, file: Any, kind: str) -> str:
    """The one with such a name, or else the only one that is not named as the other kind."""
    images, other = _images(file), _WORDS["darks" if kind == "flats" else "flats"]
    free = [name for name in images if not re.search(other, name, re.IGNORECASE)]
    named = [name for name in free if re.search(_WORDS[kind], name, re.IGNORECASE)]
    for names in (named, free, [name for name in free if file[name].ndim == 3]):
        if len(names) == 1:
            return names[0]
    if not images:
        raise InputError(f"{path} holds no dataset of 2 or 3 axes, so it has no {kind}.")
    raise InputError(
        f"{path} holds {_listed(images)}. Name the {kind} among them by giving `{kind}` as "
        f"{path}::{(named or images)[0]}"
    )


def _images(file: Any) -> list[str]:
    names: list[str] = []

    def note(name: str, item: Any) -> None:
        if getattr(item, "ndim", 0) in (2, 3) and item.dtype.kind in "iuf":
            names.append(name)

    file.visititems(note)
    return names


def _listed(names: list[str]) -> str:
    return ", ".join(names[:8]) or "none"
