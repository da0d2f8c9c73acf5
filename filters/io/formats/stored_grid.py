"""The grid that fewview stores with a volume in TIFF, HDF5 and Zarr, and its version."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from fewview.geometry import Grid, InputError

IMAGE_FORMAT = 1
GRID_FIELDS = ("size", "spacing", "origin")


def stored_grid(path: Path, version: Any, field: Callable[[str], Any]) -> Grid | None:
    """The grid whose fields `field` looks up; None if there is no version, as in others' files."""
    if version is None:
        return None
    if str(version) not in map(str, range(1, IMAGE_FORMAT + 1)):
        raise InputError(f"{path} has format version {version}, which needs a newer fewview.")
    return Grid(*map(field, GRID_FIELDS))
